import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import KNOWN_START, ZERO_MEAN, central_differences, garch_variances

import jaxgarch as jg
from jaxgarch import core

pytestmark = pytest.mark.usefixtures("x64")
POINT = np.array([0.05, 0.1, 0.85])


@pytest.mark.parametrize(
    "init", ["sample", "unconditional", "omega", "zero", "first", "backcast", "truncated", 2.5]
)
def test_every_presample_rule_matches_a_plain_loop(b, init):
    y, decay = b[:200], 0.94 ** np.arange(75)
    shocks = y - 0.1
    square, variance = {
        "sample": [np.mean(shocks**2)] * 2,
        "unconditional": [0.06 / 0.05] * 2,
        "omega": [0.06] * 2,
        "zero": [0.0] * 2,
        "first": [shocks[0] ** 2] * 2,
        "backcast": [decay @ (y - y.mean())[:75] ** 2 / decay.sum()] * 2,
        "truncated": [0.0, 0.06 / 0.2],
        2.5: [2.5] * 2,
    }[init]
    expected = garch_variances(shocks, 0.06, [0.1, 0.05], [0.4, 0.3, 0.1], square, variance)
    model, point = jg.Model(jg.GARCH(2, 3), init=init), [0.1, 0.06, 0.1, 0.05, 0.4, 0.3, 0.1]
    np.testing.assert_allclose(jg.evaluate(y, model, point).variance, expected, rtol=1e-12)


def test_weights_multiply_terms_and_held_terms_are_left_out(b):
    y, weights = b[:100], np.random.default_rng(0).exponential(size=100)
    h = garch_variances(y, 0.05, [0.1], [0.85], 1.0, 1.0)
    terms = -0.5 * (np.log(2 * np.pi * h) + y**2 / h)
    model = jg.Model(mean="zero", init=1.0, hold_back=7)
    np.testing.assert_allclose(core.variance(model, POINT, y), h, rtol=1e-12)
    assert core.loglik(model, POINT, y, weights) == pytest.approx((weights * terms)[7:].sum())


@pytest.mark.slow
def test_score_and_hessian_work_under_jit_and_vmap(b):
    rows, loglik = b[:600].reshape(2, 300), jax.jit(core.loglik, static_argnums=0)
    both = jax.jit(
        jax.vmap(
            lambda p, y: (core.score(ZERO_MEAN, p, y), core.hessian(ZERO_MEAN, p, y)), (None, 0)
        )
    )
    score, hessian = both(POINT, rows)
    np.testing.assert_allclose(
        score[1],
        central_differences(lambda p: loglik(ZERO_MEAN, p, rows[1]), POINT, 1e-6),
        rtol=1e-6,
    )
    np.testing.assert_allclose(
        hessian[1], central_differences(lambda p: both(p, rows)[0][1], POINT, 1e-6), rtol=1e-6
    )


@pytest.mark.slow
def test_simulation_is_the_labelled_one_and_differentiable():
    def path(params, i):
        return core.simulate(ZERO_MEAN, params, jax.random.fold_in(jax.random.key(3), i), 50)

    paths = jax.jit(jax.vmap(path, (None, 0)))(POINT, jnp.arange(3))
    np.testing.assert_allclose(
        paths.T, jg.simulate(ZERO_MEAN, POINT, 50, paths=3, seed=3), rtol=1e-12
    )
    energy = jax.jit(lambda params: jnp.sum(path(params, 0) ** 2))
    np.testing.assert_allclose(
        jax.grad(energy)(POINT), central_differences(energy, POINT, 1e-7), rtol=1e-5
    )


@pytest.mark.slow
def test_the_rank_is_the_labelled_one(b):
    points = POINT * np.random.default_rng(0).uniform(0.7, 1.05, (12, 3))
    ranks = jax.jit(
        jax.vmap(lambda p: core.scope_rank(KNOWN_START, p, b[:300], jax.random.key(5), 20))
    )(points)
    np.testing.assert_array_equal(
        ranks, jg.scope(b[:300], KNOWN_START, points=points, m=20, seed=5).ranks
    )
    assert len(set(ranks.tolist())) > 3


@pytest.mark.slow
def test_the_fit_is_differentiable_inside_and_on_bounds(b):
    """The three series end in the interior, on the persistence cap, and with beta at zero."""
    random = np.random.default_rng(4)
    arch_only = jg.simulate(ZERO_MEAN, [0.5, 0.5, 0.0], 500, paths=8)
    arch_only = arch_only[:, jg.fit_many(arch_only, ZERO_MEAN).at_bound.beta1.argmax()]
    data = (np.array([b[:500], b[:500] * np.linspace(1, 10, 500), arch_only]), np.ones((3, 500)))
    change = (0.1 * random.normal(size=(3, 500)), 0.1 * random.normal(size=(3, 500)))

    def estimates(step):
        moved = (x + step * dx for x, dx in zip(data, change, strict=True))
        return jax.vmap(lambda y, w: core.fit(ZERO_MEAN, y, w).params)(*moved)

    with_slopes = jax.jit(
        lambda step: jax.jacrev(lambda s: (estimates(s),) * 2, has_aux=True)(step)
    )
    slopes, found = with_slopes(0.0)
    np.testing.assert_allclose(found, jg.fit_many(data[0].T, ZERO_MEAN).params, rtol=1e-6)
    assert found[1, 1:].sum() == pytest.approx(1 - 1e-6, abs=1e-12)
    assert found[2, 2] == 0
    np.testing.assert_allclose(
        slopes, (with_slopes(1e-3)[1] - with_slopes(-1e-3)[1]) / 2e-3, rtol=2e-3, atol=2e-5
    )


def test_outside_terms_enter_the_mean_and_the_variance(b):
    y, term = b[:100], np.linspace(0, 1, 100)
    found = core.variance(
        KNOWN_START, POINT, y + term, mean_term=term, variance_term=np.full(100, 0.02)
    )
    np.testing.assert_allclose(found, garch_variances(y, 0.07, [0.1], [0.85], 1.0, 1.0), rtol=1e-12)


@pytest.mark.slow
def test_float32_follows_its_inputs(b, b_fit):
    with jax.enable_x64(False):
        found = core.fit(ZERO_MEAN, b.astype(np.float32))
        assert found.params.dtype == found.loglik.dtype == np.float32
        assert core.STATUS_NAMES[found.status] == "converged"
    assert (abs(np.asarray(found.params) - b_fit.params) < 0.2 * b_fit.std_errors()).all()


def test_paths_take_a_table_of_points(b):
    table, key = np.array([POINT, [0.1, 0.2, 0.5]]), jax.random.key(0)
    for path in (
        lambda p: core.variance(ZERO_MEAN, p, b[:30]),
        lambda p: core.simulate(ZERO_MEAN, p, key, 5),
    ):
        np.testing.assert_allclose(path(table).T, [path(p) for p in table], rtol=1e-12)


def test_a_wrong_shape_is_named(b):
    with pytest.raises(jg.InputError, match="3 parameters"):
        core.loglik(ZERO_MEAN, POINT[:2], b)
    with pytest.raises(jg.InputError, match="weights has shape"):
        core.loglik(ZERO_MEAN, POINT, b, np.ones(5))
