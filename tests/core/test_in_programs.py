"""The core inside other people's programs: their derivatives, settings, batches and meshes."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from reference import KNOWN_START, ZERO_MEAN, run_python
from scipy import stats

import jaxgarch as jg
from jaxgarch import core
from jaxgarch.kernels.ranking import orderings

pytestmark = pytest.mark.usefixtures("x64")
POINT = np.array([0.05, 0.1, 0.85])


def nested_slopes(function, count):
    """The function's value and its first `count` derivatives, from one trace."""
    if not count:
        return lambda x: [function(x)]
    lower = nested_slopes(function, count - 1)

    def found(x):
        values, slopes = jax.jvp(lower, (x,), (1.0,))
        return [*values, slopes[-1]]

    return found


@pytest.mark.slow
def test_the_fit_scales_with_the_data_to_every_order(b):
    """omega(c y) = c^2 omega(y), inside the bounds and on the persistence cap."""
    rows = np.array([b[:500], b[:500] * np.linspace(1, 10, 500)])

    def estimates(c):
        return jax.vmap(lambda y: core.fit(ZERO_MEAN, c * y).params)(rows)

    value, first, second, third = jax.jit(nested_slopes(estimates, 3))(1.0)
    assert value[1, 1:].sum() == pytest.approx(1 - 1e-6)
    expected = value * np.array([2, 0, 0])
    np.testing.assert_allclose([first, second, third], [expected, expected, 0 * value], atol=1e-4)


@pytest.mark.slow
def test_second_derivatives_in_reverse_equal_differences_of_the_first(b):
    change = np.random.default_rng(0).normal(size=500)

    def beta(step):
        return core.fit(ZERO_MEAN, b[:500], 1 + step * change).params[2]

    both = jax.jit(jax.value_and_grad(jax.grad(beta)))
    np.testing.assert_allclose(both(0.0)[1], (both(1e-3)[0] - both(-1e-3)[0]) / 2e-3, rtol=1e-2)


@pytest.mark.slow
def test_an_estimate_on_a_kink_follows_it_and_a_failed_fit_has_no_derivative(b):
    """Under the Laplace law the mean is a weighted median, so it is one of the returns."""
    model, change = jg.Model(dist="laplace"), np.random.default_rng(1).normal(size=400)
    moved = jax.jit(
        lambda y: jax.jvp(lambda y: core.fit(model, y).params, (y,), (change,)),
    )
    params, slopes = moved(b[:400])
    assert slopes[0] == pytest.approx(change[np.abs(b[:400] - params[0]).argmin()], rel=1e-3)
    differences = (moved(b[:400] + 2e-4 * change)[0] - moved(b[:400] - 2e-4 * change)[0]) / 4e-4
    np.testing.assert_allclose(slopes, differences, atol=0.01)
    assert np.isnan(moved(np.r_[b[:399], np.inf])[1]).all()


@pytest.mark.slow
def test_calls_without_jit_compile_once(b):
    def calls(k):
        core.loglik(ZERO_MEAN, POINT + k / 1e3, b[k : k + 50])
        core.score(ZERO_MEAN, POINT, b[k : k + 50])
        core.variance(ZERO_MEAN, POINT, b[k : k + 50])
        core.forecast_variance(ZERO_MEAN, POINT, b[k : k + 50], 3)
        core.simulate(ZERO_MEAN, POINT, jax.random.key(k), 50)
        jax.grad(core.loglik, 1)(ZERO_MEAN, POINT, b[k : k + 50])

    calls(0)
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    for k in range(1, 4):
        calls(k)
    assert not [name for name in events if "backend_compile" in name]


@pytest.mark.exhaustive
@pytest.mark.slow
def test_strict_promotion_changes_nothing(b):
    model, point = jg.Model(jg.GARCH(1, 0), mean="zero", dist="t"), np.array([0.5, 0.3, 6.0])
    y, key = b[:137], jax.random.key(0)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        fit = jg.fit(y, model)
        omega = jax.value_and_grad(lambda c: core.fit(model, c * y).params[0])(1.0)
        rank = core.scope_rank(model, point, y, key, 10, statistic="robust")
        slopes = [
            core.score(model, point, y),
            jax.grad(lambda p: core.simulate(model, p, key, 20).sum())(point),
            jax.grad(lambda p: core.forecast_variance(model, p, y, 3).sum())(point),
        ]
    np.testing.assert_allclose(omega, [fit.params.omega, 2 * fit.params.omega], rtol=1e-5)
    assert rank == jg.scope(y, model, points=point, m=10, statistic="robust").ranks[0]
    assert np.isfinite(slopes).all()


@dataclass(frozen=True)
class Stepped(jg.Variance):
    """Its integer arithmetic gives other values when it is taken for real arithmetic."""

    parameters = (
        jg.Parameter("omega", 0.1, lower=0, strict=True, units=2),
        jg.Parameter("alpha1", 0.1, lower=0, upper=1),
    )

    def step(self, p, state, shock):
        count = 3 + 2 * shock.negative.astype(jnp.int32)
        factor = lax.div(lax.max(count, jnp.int32(4)) ** 2 + 1, jnp.int32(7))
        return (p["omega"] + p["alpha1"] * factor * shock.square + 0.7 * state[0],)


def test_integers_in_a_step_keep_their_own_arithmetic(b):
    model = jg.Model(Stepped(), mean="zero")
    fit = jg.fit(b[:400], model)
    assert fit.loglik == pytest.approx(float(core.loglik(model, fit.params, b[:400])), abs=1e-8)
    np.testing.assert_allclose(core.score(model, fit.params.to_numpy(), b[:400]), 0, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("dist", ["t", "skewt"])
def test_the_t_likelihood_keeps_its_digits_at_any_nu(b, dist):
    model = jg.Model(mean="zero", dist=dist)
    sigma = np.sqrt(core.variance(ZERO_MEAN, POINT, b))
    for nu in (2.1, 7.0, 1e4, 1e6, 1e12):
        expected = stats.t.logpdf(b, nu, scale=sigma * np.sqrt(1 - 2 / nu)).sum()
        point = np.r_[POINT, nu, 0.0][: len(model.names)]
        assert core.loglik(model, point, b) == pytest.approx(expected, rel=1e-10)
        with jax.enable_x64(False):
            assert core.loglik(model, point, b) == pytest.approx(expected, rel=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_batch_of_fits_is_fit_many(dtype):
    panel = jg.simulate(ZERO_MEAN, POINT, 300, paths=12)
    fit = jax.vmap(jax.vmap(partial(core.fit, ZERO_MEAN), 1), 1)
    with jax.enable_x64(dtype == np.float64):
        found = fit(panel.reshape(300, 3, 4).astype(dtype))
    assert found.params.shape == (3, 4, 3) and found.params.dtype == dtype
    expected = jg.fit_many(panel, ZERO_MEAN).loglik
    np.testing.assert_allclose(
        np.ravel(found.loglik), expected, atol=1e-6 if dtype == np.float64 else 0.02
    )


@pytest.mark.slow
def test_ranks_may_be_batched_over_points_series_and_keys_at_once(b):
    points = POINT * np.random.default_rng(0).uniform(0.7, 1.05, (5, 3))
    rows = b[:400].reshape(2, 200)
    rank = partial(core.scope_rank, KNOWN_START, m=20, statistic="robust")
    by_key = jax.vmap(rank, (None, None, 0))
    found = jax.vmap(jax.vmap(by_key, (0, None, None)), (None, 0, None))(
        points, rows, jax.vmap(jax.random.key)(jnp.arange(3))
    )
    scan = partial(jg.scope, model=KNOWN_START, points=points, m=20, statistic="robust")
    expected = [[scan(y, seed=seed).ranks for seed in range(3)] for y in rows]
    np.testing.assert_array_equal(found, np.swapaxes(expected, 1, 2))


@pytest.mark.parametrize("high", [2, 2**32])
def test_orderings_sort_by_the_whole_key(high):
    words = np.random.default_rng(0).integers(0, [high, 2], (3, 40, 2)).astype(np.uint32)
    np.testing.assert_array_equal(orderings(words), np.lexsort(np.moveaxis(words, -1, 0)))


def test_forecasts_are_the_labelled_ones(b):
    x, ahead = np.linspace(0, 1, 300), np.array([0.5, 2.0, 1.0])
    model = jg.Model(mean="zero", variance_regressors=["x"])
    point = dict(zip(ZERO_MEAN.names, POINT, strict=True), variance_x=0.1)
    fit = jg.evaluate(b[:300], model, point, regressors={"x": x})
    forecast = partial(
        core.forecast_variance,
        *(model, fit.params.to_numpy(), b[:300], 3),
        regressors={"x": x},
        future_regressors={"x": ahead},
    )
    expected = jg.forecast(fit, 3, paths=500, seed=4, regressors={"x": ahead}).variance
    np.testing.assert_allclose(forecast(key=jax.random.key(4), paths=500), expected, rtol=1e-10)
    with pytest.raises(jg.InputError, match="Pass a key"):
        forecast()

    last = core.variance(ZERO_MEAN, POINT, b[:300])[-1]
    first = POINT @ [1, b[299] ** 2, last]
    closed = core.forecast_variance(ZERO_MEAN, POINT, b[:300], 9)
    np.testing.assert_allclose(closed, 1 + 0.95 ** np.arange(9) * (first - 1), rtol=1e-12)
    heavy = jg.Model(jg.EGARCH(), mean="zero", dist="t")
    found = core.forecast_variance(heavy, [0.0, 0.2, 0.0, 0.9, 5.0], b[:300], 2)
    assert np.isfinite(found).tolist() == [True, False]


def test_the_lr_test_is_the_labelled_one(b):
    nulls = np.array([POINT, [0.3, 0.3, 0.4]])
    found = jax.vmap(lambda p: core.lr_test(ZERO_MEAN, p, b[:300], jax.random.key(2), 39))(nulls)
    expected = [jg.lr_test(b[:300], ZERO_MEAN, p, replicates=39, seed=2) for p in nulls]
    np.testing.assert_allclose(found.p_value, [x.p_value for x in expected], rtol=1e-12)
    np.testing.assert_allclose(found.statistic, [x.statistic for x in expected], atol=1e-6)
    assert found.p_value[0] > found.p_value[1] and not found.failed.any()


SHARDED = """
import jax, numpy as np, jaxgarch as jg
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
from jaxgarch import core
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
model, point = jg.Model(jg.GARCH(1, 0), mean="zero"), np.array([0.5, 0.4])
rows = jg.simulate(model, point, 150, paths=16).T
key = jax.random.key(1)

def simple(y):
    return core.fit(model, y).params[0], core.scope_rank(model, point, y, key, 10)

def more(y):
    state = core.filter_state(model, point, y)
    omega, slope = jax.value_and_grad(lambda c: core.fit(model, c * y).params[0])(1.0 + 0 * y[0])
    return [
        omega,
        core.scope_rank(model, point, y, key, 10),
        slope,
        core.loglik(model, point, y),
        core.forecast_variance(model, point, y, 2),
        core.simulate(model, point * (1 - y[0] ** 2 / 100), key, 2),
        core.covariance(model, point, y, length=100 + (y[0] > 0)),
        core.residuals(model, point, y, length=y.size - 1)[:-1],
        *core.value_at_risk(model, point, y, method="pareto", tail=0.05),
        core.simulate(model, point, key, 2, state=core.update(model, point, state, 1.0)),
    ]

def placed(kind):
    mesh = jax.make_mesh((2, 2), ("rows", "other"), (kind, kind))
    return jax.device_put(rows, NamedSharding(mesh, P("rows")))

found, explicit = [jax.jit(jax.vmap(simple))(placed(AxisType.Auto))], placed(AxisType.Explicit)
with jax.set_mesh(explicit.sharding.mesh):
    work = jax.vmap(more)
    found += [jax.jit(work)(explicit), jax.jit(jax.shard_map(work, out_specs=P("rows")))(explicit)]
    assert found[1][0].sharding.spec == P("rows")
    omega = jg.fit(rows[0], model).params.omega
ranks = [jg.scope(y, model, points=point, m=10, seed=1, device="cpu:0").ranks[0] for y in rows]
for answers in found:
    np.testing.assert_allclose(np.asarray(answers[0])[0], omega, rtol=1e-6)
    np.testing.assert_allclose(answers[0], found[0][0], rtol=1e-6)
    np.testing.assert_array_equal(answers[1], ranks)
np.testing.assert_allclose(found[1][2], 2 * np.asarray(found[1][0]), rtol=1e-4)
for one, other in zip(found[1], found[2]):
    np.testing.assert_allclose(one, other, rtol=1e-6, equal_nan=False)
print(len(found))
"""


@pytest.mark.slow
def test_every_kind_of_sharding_gives_the_labelled_answers():
    assert run_python(SHARDED).strip() == "3"
