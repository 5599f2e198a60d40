import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import jaxgarch as jg
from jaxgarch.models.special import fast_log, log_gamma


def test_names_run_from_mean_to_variance_to_law():
    mean = jg.ARMA(2, 1, regressors=["x"], in_mean="variance")
    model = jg.Model(jg.APARCH(2, 1), mean=mean, dist="skewt", variance_regressors=["v"])
    assert " ".join(model.names) == (
        "mu ar1 ar2 ma1 in_mean mean_x omega alpha1 alpha2 gamma1 gamma2 beta1 delta "
        "variance_v nu skew"
    )


def test_models_are_frozen_values():
    one = jg.Model(dist="t", fixed={"nu": 5, "mu": 0}, bounds={"beta1": (0.5, None)})
    same = jg.Model(
        jg.GARCH(1, 1),
        mean=jg.ARMA(),
        dist="t",
        fixed={"mu": 0.0, "nu": 5.0},
        bounds={"beta1": (0.5, np.inf)},
    )
    assert one == same == pickle.loads(pickle.dumps(one))
    assert hash(one) == hash(same)
    assert jg.Model(jg.GJR()) != jg.Model(jg.GARCH())
    with pytest.raises(AttributeError):
        one.init = "zero"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jg.GARCH(21, 1), "limit of 20"),
        (lambda: jg.Model(jg.GARCH(0, 1)), "unidentified"),
        (lambda: jg.GARCH(1.5, 1), "whole number"),
        (lambda: jg.IGARCH(1, 0), "garch >= 1"),
        (lambda: jg.Model(dist="cauchy"), "'normal', 't'"),
        (lambda: jg.Model(init=-1), "positive"),
        (lambda: jg.Model(jg.EGARCH(), init="zero"), "not defined for EGARCH"),
        (lambda: jg.Model(dist="t", fixed={"nu": 2}), "above 2"),
        (lambda: jg.Model(fixed={"nu": 5}), "parameters are mu"),
        (lambda: jg.Model(fixed={"alpha1": 0.5, "beta1": 0.6}), "stationary=False"),
        (lambda: jg.Model(bounds={"beta1": (0.9, 0.1)}), "lower < upper"),
        (lambda: jg.ARMA(regressors=np.ones(5)), "column names"),
    ],
)
def test_a_bad_model_names_its_fault(make, message):
    with pytest.raises(jg.InputError, match=message):
        make()


@pytest.mark.slow
def test_special_functions_match_scipy(x64):
    x = np.r_[np.geomspace(1e-300, 1e300, 4001), 1 + np.linspace(-1e-3, 1e-3, 101)]
    np.testing.assert_allclose(fast_log(x), np.log(x), rtol=5e-16)
    np.testing.assert_array_equal(
        fast_log(np.array([0, -1, np.inf, np.nan])), [-np.inf, np.nan, np.inf, np.nan]
    )
    x = np.geomspace(1e-3, 1e4, 200)
    np.testing.assert_allclose(log_gamma(x), special.gammaln(x), rtol=1e-14, atol=2e-14)


@given(st.lists(st.floats(0, 1), min_size=5, max_size=5))
def test_scanned_points_are_valid_and_stationary(unit):
    point = jg.GARCH(2, 3).scan_point(unit)
    assert point["omega"] > 0
    assert min(point.values()) >= 0
    assert sum(point.values()) == pytest.approx(1)


def test_a_number_may_be_an_array_with_no_axes():
    options = {"fixed": {"beta1": 0.75}, "init": 2.0, "hold_back": 3, "max_persistence": 0.875}
    wanted = jg.Model(jg.APARCH(power=1.5), **options)
    for array in (jnp.asarray, np.asarray):
        assert jg.Model(jg.APARCH(power=array(1.5)), **jax.tree.map(array, options)) == wanted
    with pytest.raises(jg.InputError, match="not one plain number"):
        jg.Model(fixed={"beta1": "0.85"})
