"""`jg.Process` carries recursions that are not the law times a volatility of past shocks."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jaxgarch as jg
from jaxgarch.fitting.fit_result import evaluation_of
from jaxgarch.models.process import ScaledLaw

RETURNS = 100 * jg.example_returns().to_numpy()[:300]
SLOW = np.repeat(np.random.default_rng(0).normal(size=15), 20)
OMEGA = jg.Parameter("omega", 0.05, lower=0, strict=True, units=2)


@dataclass(frozen=True)
class FollowsScore(jg.Process):
    parameters = (OMEGA, jg.Parameter("alpha1", 0.05, lower=0, upper=0.4))

    def start(self, p, presample):
        return (presample.variance,)

    def update(self, p, state, shock, law):
        score = jax.grad(lambda h: law.log_term(shock.value, h, p))(state[0])
        return (p["omega"] + state[0] * (0.95 + 2 * p["alpha1"] * state[0] * score),)

    @staticmethod
    def by_loop(p):
        h, nu = np.mean(RETURNS**2), p["nu"]
        for y in RETURNS:
            yield stats.t.logpdf(y, nu, scale=np.sqrt(h * (nu - 2) / nu))
            h = p["omega"] + h * (
                0.95 + p["alpha1"] * ((nu + 1) * y * y / ((nu - 2) * h + y * y) - 1)
            )


@dataclass(frozen=True)
class TwoRegimes(jg.Process):
    parameters = (OMEGA, jg.Parameter("stay", 0.9, lower=0.5, upper=0.999))
    state_size = 2

    def start(self, p, presample):
        return p["omega"], 0.5

    def predict(self, p, state):
        return jg.Mixture((state[1], 1 - state[1]), (state[0], 6 * state[0]))

    def update(self, p, state, shock, law):
        calm, wild = self.predict(p, state).posterior(p, law, shock.value)
        return p["omega"], p["stay"] * calm + (1 - p["stay"]) * wild

    @staticmethod
    def by_loop(p):
        shares, moves = np.full(2, 0.5), np.where(np.eye(2), p["stay"], 1 - p["stay"])
        for y in RETURNS:
            joint = shares * stats.norm.pdf(y, scale=np.sqrt(p["omega"] * np.array([1, 6])))
            yield np.log(joint.sum())
            shares = moves @ joint / joint.sum()


@dataclass(frozen=True)
class SlowFactor(jg.Process):
    parameters = (OMEGA, jg.Parameter("theta", 0.0))
    state_size = 2
    columns = ("slow",)

    def variance(self, p, state):
        return state[0] * state[1]

    def start(self, p, presample):
        return presample.variance, 1.0

    def read(self, p, state, given):
        return state[0], jnp.exp(p["theta"] * given["slow"])

    def update(self, p, state, shock, law):
        return p["omega"] + 0.1 * shock.square / state[1] + 0.8 * state[0], state[1]

    @staticmethod
    def by_loop(p):
        short = np.mean(RETURNS**2)
        for y, factor in zip(RETURNS, np.exp(p["theta"] * SLOW), strict=True):
            yield stats.norm.logpdf(y, scale=np.sqrt(short * factor))
            short = p["omega"] + 0.1 * y * y / factor + 0.8 * short


@pytest.mark.slow
@pytest.mark.parametrize("kind", [FollowsScore, TwoRegimes, SlowFactor])
def test_the_fit_is_a_maximum_of_a_plain_loops_likelihood(kind):
    model = jg.Model(kind(), mean="zero", dist="t" if kind is FollowsScore else "normal")
    fit = jg.fit(RETURNS, model, regressors={"slow": SLOW} if kind is SlowFactor else None)
    assert fit.converged and not fit.at_bound
    assert fit.loglik == pytest.approx(sum(kind.by_loop(fit.params)), rel=1e-10)
    for name, value in fit.params.items():
        for factor in (0.998, 1.002):
            assert sum(kind.by_loop({**fit.params, name: factor * value})) < fit.loglik


def test_a_scaled_law_undoes_its_own_shock():
    conditional, law = ScaledLaw(4.0), jg.Model().dist
    shock = conditional.shock({}, law, (-1.5, 2.25, 1.0))
    assert shock == (-3.0, 9.0, 1.0)
    assert conditional.innovation({}, law, shock.value) == -1.5


@dataclass(frozen=True)
class InArrays(jg.Process):
    """GJR, with a weight for each sign in one array."""

    parameters = (
        OMEGA,
        jg.Parameter("news", np.full((1, 2), 0.05), lower=0),
        jg.Parameter("beta1", 0.85, lower=0, upper=1),
    )

    def start(self, p, presample):
        return (p["omega"] + (p["news"].mean() + p["beta1"]) * presample.variance,)

    def update(self, p, state, shock, law):
        sides = jnp.array([1 - shock.negative, shock.negative])
        return (p["omega"] + (p["news"] @ sides).sum() * shock.square + p["beta1"] * state[0],)


@dataclass(frozen=True)
class SumsAnArray(jg.Variance):
    parameters = jg.GARCH().parameters

    def step(self, p, state, shock):
        terms = [p["omega"] + 0 * state[0], p["alpha1"] * shock.square, p["beta1"] * state[0]]
        return (jnp.array(terms).sum(),)


ARRAYS, GJR = jg.Model(InArrays(), mean="zero"), jg.Model(jg.GJR(), mean="zero")


def test_a_steps_own_arrays_never_mix_the_paths():
    own, usual = (
        jg.simulate(jg.Model(x, mean="zero"), [0.1, 0.1, 0.8], 30, paths=3)
        for x in (SumsAnArray(), jg.GARCH())
    )
    # The two start apart, and the burn-in forgets that.
    np.testing.assert_allclose(own, usual, rtol=1e-6)


@pytest.mark.slow
def test_array_parameters_filter_and_forecast_as_their_entries_do(tmp_path):
    assert ARRAYS.names == ("omega", "news[0,0]", "news[0,1]", "beta1")
    own = jg.evaluate(RETURNS, ARRAYS, [0.1, 0.03, 0.1, 0.9])
    jg.save(own, tmp_path / "fit.jg")
    own = jg.load(tmp_path / "fit.jg", custom=[InArrays])
    usual = jg.evaluate(RETURNS, GJR, [0.1, 0.03, 0.07, 0.9])
    np.testing.assert_allclose(own.variance, usual.variance)
    ahead = [jg.simulate(x, 5, paths=3) for x in (own, usual)]
    np.testing.assert_allclose(*ahead)


@dataclass(frozen=True)
class Padded(InArrays):
    parameters = (*InArrays.parameters, jg.Parameter("unused", np.zeros(20)))


@pytest.mark.slow
def test_many_entries_have_the_right_hessian_but_no_newton_steps():
    model = jg.Model(Padded(), mean="zero")
    own = evaluation_of(jg.evaluate(RETURNS, model, [0.1, 0.03, 0.1, 0.9, *[0] * 20]))
    usual = evaluation_of(jg.evaluate(RETURNS, GJR, [0.1, 0.03, 0.07, 0.9]))
    change = np.eye(4) - np.outer(np.eye(4)[2], np.eye(4)[1])
    expected = change.T @ usual.sums.hessian[0] @ change
    np.testing.assert_allclose(own.sums.hessian[0, :4, :4], expected, rtol=1e-8)
    with pytest.raises(jg.InputError, match="24 parameters, past the limit"):
        jg.fit(RETURNS, model)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxgarch.errors.JaxgarchWarning")
def test_an_optimiser_takes_the_same_steps_alone_in_a_batch_and_in_windows():
    search = {"optimizer": optax.adam(0.01), "max_steps": 5}
    alone = jg.fit(RETURNS[:200], ARRAYS, **search)
    assert alone.status == "iteration limit"
    assert alone.loglik < jg.fit(RETURNS[:200], GJR).loglik - 0.01
    fits = jg.fit_many(np.c_[RETURNS[:200], RETURNS[50:250]], ARRAYS, **search)
    np.testing.assert_allclose(fits.params.iloc[0], alone.params)
    windows = jg.rolling(RETURNS, ARRAYS, window=200, step=50, **search)
    np.testing.assert_allclose(windows.params, fits.params)


def test_a_limit_on_steps_needs_an_optimiser_that_takes_them():
    with pytest.raises(jg.InputError, match="max_steps needs"):
        jg.fit(RETURNS, max_steps=10)
    with pytest.raises(jg.InputError, match="max_steps"):
        jg.fit_many(np.c_[RETURNS, RETURNS], optimizer="lbfgs", max_steps=0)


def test_a_variance_may_use_the_wider_bases_names():
    @dataclass(frozen=True)
    class Clashing(jg.GARCH):
        columns = read = predict = update = "my own"

    own, usual = (jg.evaluate(RETURNS, jg.Model(x), [0, 1, 0.1, 0.8]) for x in (Clashing(), None))
    assert own.loglik == usual.loglik
