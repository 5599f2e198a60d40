from dataclasses import dataclass
from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from arch.univariate import SkewStudent
from reference import B_PARAMS
from scipy import stats

import jaxgarch as jg

pytestmark = pytest.mark.slow


def unit_variance(family, *shape):
    return family(*shape, scale=1 / family(*shape).std())


SCIPY = {
    "normal": [({}, stats.norm())],
    "laplace": [({}, unit_variance(stats.laplace))],
    "logistic": [({}, unit_variance(stats.logistic))],
    "t": [({"nu": nu}, unit_variance(stats.t, nu)) for nu in (2.05, 3.0, 7.5, 60.0, 500.0)],
    "ged": [
        ({"nu": nu}, unit_variance(stats.gennorm, nu))
        for nu in (0.25, 0.6, 1.0, 1.5, 2.0, 6.0, 20.0)
    ],
}
PROBABILITIES = np.r_[np.geomspace(1e-80, 0.4, 60), 0.4999, 0.6, 0.9, 1 - 2.0**-40]


@pytest.mark.parametrize("name", SCIPY)
def test_laws_match_scipy_far_into_the_tails(name, x64):
    law = jg.Model(dist=name).dist
    functions = jax.jit(lambda u, z, p: (law.quantile(u, p), law.cdf(z, p), law.log_density(z, p)))
    for p, peer in SCIPY[name]:
        z = np.where(PROBABILITIES < 0.5, -peer.isf(PROBABILITIES), peer.isf(1 - PROBABILITIES))
        quantile, cdf, log_density = functions(PROBABILITIES, z, p)
        np.testing.assert_allclose(quantile, z, rtol=1e-9)
        np.testing.assert_allclose(cdf, PROBABILITIES, rtol=1e-9)
        np.testing.assert_allclose(log_density, peer.logpdf(z), rtol=1e-9)


def test_skewed_t_matches_arch(x64):
    law, peer = jg.Model(dist="skewt").dist, SkewStudent()
    functions = jax.jit(
        lambda u, z, p: (
            law.quantile(u, p),
            law.cdf(z, p),
            law.log_density(z, p),
            law.expect(lambda x: x * x, p),
        )
    )
    u = np.r_[np.geomspace(1e-40, 0.4, 40), 0.6, 0.95, 1 - 1e-6]
    for shape in ((3.0, -0.8), (5.0, 0.4), (40.0, 0.0)):
        z = peer.ppf(u, shape)
        quantile, cdf, log_density, variance = functions(
            u, z, dict(zip(("nu", "skew"), shape, strict=True))
        )
        np.testing.assert_allclose(quantile, z, rtol=1e-9)
        np.testing.assert_allclose(cdf, u, rtol=1e-9)
        np.testing.assert_allclose(
            log_density, peer.loglikelihood(shape, z, np.ones_like(z), True), rtol=1e-9
        )
        assert variance == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(("name", "nu"), [("t", 5.0), ("ged", 1.3)])
def test_quantiles_are_differentiable_in_the_shape(name, nu, x64):
    law, family = jg.Model(dist=name).dist, {"t": stats.t, "ged": stats.gennorm}[name]
    slope = jax.jit(jax.jacfwd(lambda nu: law.quantile(0.01, {"nu": nu})))(nu)
    above, below = (unit_variance(family, nu + step).ppf(0.01) for step in (1e-5, -1e-5))
    assert slope == pytest.approx((above - below) / 2e-5, rel=1e-6)


def test_the_geds_quantile_has_second_derivatives_and_serves_float32(x64):
    law, u = jg.Model(dist="ged").dist, np.array([1e-6, 0.01, 0.3, 0.49])
    slopes = jax.jit(
        jax.vmap(
            jax.value_and_grad(jax.grad(lambda u, nu: law.quantile(u, {"nu": nu}), 1), (0, 1)),
            (0, None),
        )
    )
    _, (mixed, second) = slopes(u, 1.3)
    peers = [unit_variance(stats.gennorm, 1.3 + step) for step in (-1e-3, 0, 1e-3)]
    below, here, above = (peer.ppf(u) for peer in peers)
    np.testing.assert_allclose(second, (above - 2 * here + below) / 1e-6, rtol=1e-4)
    np.testing.assert_allclose(
        mixed, (1 / peers[2].pdf(above) - 1 / peers[0].pdf(below)) / 2e-3, rtol=1e-4
    )
    single = jax.jit(law.quantile)(u.astype(np.float32), {"nu": np.float32(1.3)})
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, here, rtol=1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "shape"), [("laplace", {}), ("logistic", {}), ("ged", {"nu": 0.7})]
)
def test_simulated_series_have_the_law_and_their_fits_converge(name, shape):
    model, truth = jg.Model(dist=name), {"mu": 0.1, **B_PARAMS, **shape}
    panel = jg.simulate(model, truth, 1500, paths=12)
    peer = unit_variance(stats.gennorm, 0.7) if shape else SCIPY[name][0][1]
    assert stats.kstest(jg.evaluate(panel[:, 0], model, truth).residuals, peer.cdf).pvalue > 1e-3
    fits = jg.fit_many(panel, model)
    assert fits.converged.all()
    assert (abs(fits.params.mean() - list(truth.values())) < 4 * fits.params.sem()).all()
    for column in range(3):
        assert fits.loglik[column] == pytest.approx(
            jg.evaluate(panel[:, column], model, fits.params.loc[column]).loglik, abs=1e-4
        )
        assert fits.loglik[column] >= jg.evaluate(panel[:, column], model, truth).loglik


def in_scipy(name, shape, skew):
    if name == "jsu":
        plain = partial(stats.johnsonsu, -skew, shape)
    else:
        steepness = shape / np.sqrt(1 - skew**2)
        plain = partial(stats.norminvgauss, steepness, skew * steepness)
    return plain(loc=-plain().mean() / plain().std(), scale=1 / plain().std())


@pytest.mark.parametrize("name", ["sstd", "sged", "jsu", "nig"])
def test_the_skewed_laws_match_rugarch_and_hold_together(name, references, x64):
    law = jg.Model(dist=name).dist
    size = law.parameters[0].name
    functions = jax.jit(lambda u, z, p: (law.quantile(u, p), law.cdf(z, p), law.log_density(z, p)))
    for theirs in (entry for entry in references["laws"] if entry["law"] == name):
        p, better = {size: float(theirs["shape"]), "skew": theirs["skew"]}, theirs["check"]
        found = functions(np.resize(theirs["p"], 8), np.array(theirs["x"], float), p)
        quantile = np.resize(better.get("quantile_accurate", theirs["quantile"]), 8)
        expected = quantile, better.get("cdf_accurate", theirs["cdf"]), theirs["logpdf"]
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)

    u = np.array([1e-12, 1e-6, 0.01, 0.2, 0.5, 0.7, 0.99, 1 - 1e-6])
    ends = {"sstd": (2.01, 60), "sged": (0.5, 60), "jsu": (0.5, 10), "nig": (0.01, 25)}[name]
    skews = {"jsu": (-3, 0, 3), "nig": (-0.99, 0, 0.99)}.get(name, (0.1, 1, 30))
    for shape, skew in product(ends, skews):
        p = {size: float(shape), "skew": float(skew)}
        z = functions(u, u, p)[0]
        np.testing.assert_allclose(functions(u, z, p)[1], u, rtol=1e-6, err_msg=str(p))
        if name in ("jsu", "nig"):
            expected = in_scipy(name, shape, skew).logpdf(z)
            np.testing.assert_allclose(functions(u, z, p)[2], expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(("name", "shape"), [("jsu", 1.5), ("nig", 1.2)])
def test_expected_shortfall_and_its_slope_match_scipy(name, shape, x64):
    def theirs(shape):
        peer = in_scipy(name, shape, -0.3)
        return -peer.expect(ub=peer.ppf(0.025), epsabs=1e-12) / 0.025

    law = jg.Model(dist=name).dist
    ours = jax.value_and_grad(lambda x: law.expected_shortfall(0.025, {"shape": x, "skew": -0.3}))
    value, slope = map(float, jax.jit(ours)(shape))
    assert value == pytest.approx(theirs(shape), rel=1e-7)
    assert slope == pytest.approx((theirs(shape + 0.01) - theirs(shape - 0.01)) / 0.02, rel=1e-3)


def test_a_law_of_ones_own_needs_only_a_density(b, b_fit):
    @dataclass(frozen=True)
    class Gaussian(jg.Law):
        def log_density(self, z, p):
            # Arrays inside take the general path of the differentiation.
            return jnp.array([z * z, np.log(2 * np.pi)]).sum() / -2

    model = jg.Model(mean="zero", dist=Gaussian())
    np.testing.assert_allclose(jg.fit(b, model).params, b_fit.params, rtol=1e-7)
    with pytest.raises(jg.InputError, match="quantile"):
        jg.simulate(model, B_PARAMS, 10)
