"""The log-linear Realized GARCH of Hansen, Huang and Shek."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxgarch.errors import InputError
from jaxgarch.models.laws.base import Law
from jaxgarch.models.parameter import (
    PERSISTENCE_CAP,
    Constraint,
    Expectation,
    Parameter,
    Params,
    Scalar,
    State,
)
from jaxgarch.models.process import (
    DATA_RULES,
    RUGARCH,
    Hints,
    Measure,
    Observation,
    Presample,
    Shock,
)
from jaxgarch.models.variance.base import Variance
from jaxgarch.wording import either

_LONG_RUN_STEPS = 2000


@dataclass(frozen=True)
class Realized(Variance):
    """log h[t] = omega + alpha log x[t - 1] + beta log h[t - 1], for a realized measure x.

    log x[t] = xi + phi log h[t] + tau1 z[t] + tau2 (z[t]^2 - 1) + sigma_u u[t], where z is the
    standardised shock and u is standard normal. The likelihood is that of the returns and log x.

    This is the model of Hansen, Huang and Shek. Its persistence is beta + phi alpha. Compare it
    with other families by `compare`, since AIC counts the measure's likelihood too. Forecasts and
    simulations generate the measure. Unless the tails are as light as the normal's, a positive tau2
    makes the expected variance infinite beyond one step.

    Args:
        measure: The name of x's column in the call's `regressors=`. Row t measures the variance of
            return t, in the returns' units squared. Do not lag it.
    """

    measure: str

    init_rules: ClassVar[tuple[str, ...]] = (*DATA_RULES, "unconditional", RUGARCH)

    def __post_init__(self) -> None:
        if not isinstance(self.measure, str) or not self.measure:
            raise InputError(
                either(
                    "measure is the name of a column, such as 'rv'. Pass the values themselves to "
                    "the call, as regressors=.",
                    "Name the realized measure's column with --measure.",
                )
            )

    @property
    def parameters(self) -> Sequence[Parameter]:
        return (
            Parameter("omega", 0.0),
            Parameter("alpha1", 0.35, search=(0.0, math.inf)),
            Parameter("beta1", 0.6, search=(0.0, math.inf)),
            Parameter("xi", 0.0),
            Parameter("phi", 1.0),
            Parameter("tau1", 0.0),
            Parameter("tau2", 0.0),
            Parameter("sigma_u", 0.7, lower=0, strict=True),
        )

    @property
    def label(self) -> str:
        return f"Realized GARCH on {self.measure}"

    @property
    def state_size(self) -> int:
        return 2

    def variance(self, p: Params, state: State) -> Scalar:
        return jnp.exp(state[0])

    def step(self, p: Params, state: State, shock: Shock) -> State:
        """The state's second entry holds the log of this period's measure."""
        return p["omega"] + p["alpha1"] * state[1] + p["beta1"] * state[0], state[1]

    def start(self, p: Params, presample: Presample) -> State:
        """There is no measure before the first, so the presample is the first variance itself."""
        if presample.rule == "unconditional":
            return self.resting_state(p)
        return jnp.log(presample.variance), 0.0

    def presample_variance(self, p: Params, presample: Presample) -> Scalar:
        return self.variance(p, self.start(p, presample))

    def resting_state(self, p: Params) -> State:
        gap = 1 - self.persistence(p, None)
        return _drift(p) / jnp.where(gap > 0, gap, 1.0), 0.0

    def constraints(self) -> Sequence[Constraint]:
        # Persistence is not linear in these parameters, so a wall caps it.
        return (Constraint("sum of betas", {"beta1": 1.0}, -math.inf, PERSISTENCE_CAP, True),)

    def starts(self) -> Sequence[Params]:
        return [{"alpha1": a, "beta1": b} for a, b in ((0.35, 0.6), (0.05, 0.93), (0.5, 0.05))]

    def rescale(self, p: Params, factor: Scalar) -> Params:
        """The measure keeps its units."""
        shift = 2 * jnp.log(factor)
        return {
            **p,
            "omega": p["omega"] + shift * (1 - p["beta1"]),
            "xi": p["xi"] - shift * p["phi"],
        }

    def persistence(self, p: Params, expect: Expectation | None) -> Scalar:
        return p["beta1"] + p["phi"] * p["alpha1"]

    def expected_variances(
        self, p: Params, state: State, horizon: int, expect: Expectation
    ) -> Scalar | None:
        """The log variance is linear in independent shocks, so E exp of it is a product."""
        rate = self.persistence(p, None)
        levels = lax.scan(lambda x, _: (_drift(p) + rate * x, x), state[0], length=horizon)[1]
        spread = jnp.cumsum(_log_moments(p, rate, horizon, expect)[:-1])
        return jnp.exp(levels + jnp.append(0.0, spread))

    def long_run_variance(self, p: Params, expect: Expectation) -> Scalar:
        rate = self.persistence(p, None)
        terms = _log_moments(p, rate, _LONG_RUN_STEPS, expect)
        # The later terms shrink with the square of the rate.
        log_mean = _drift(p) / (1 - rate) + terms.sum() + terms[-1] * rate**2 / (1 - rate**2)
        return jnp.where(jnp.abs(rate) < 1, jnp.exp(log_mean), jnp.inf)

    def amplify(self, p: Params, factor: Scalar) -> Params | None:
        return self.rescale(p, factor**0.5)

    def scale_free(self, p: Params) -> Params:
        return {name: p[name] for name in ("alpha1", "beta1")}

    @property
    def scan_size(self) -> int:
        return 2

    def scan_point(self, unit: Sequence[Scalar]) -> Params:
        """For a measure whose log has a mean of zero."""
        beta = PERSISTENCE_CAP * unit[1]
        return {"omega": 0 * beta, "alpha1": 2 * unit[0] * (1 - beta), "beta1": beta}

    @property
    def _explained(self) -> Measure | None:
        return _MeasurementEquation(self.measure)

    def _update_state(self, p: Params, state: State, seen: Observation, law: Law) -> State:
        return self.step(p, (state[0], jnp.log(seen.measure)), seen.shock)

    @property
    def _solver_hints(self) -> Hints:
        names = ("alpha1", "beta1", "phi")
        return Hints(
            curved_persistence=names,
            walled_persistence=True,
            watched=("beta1",),
            unbounded_sets=True,
        )

    def _lacks_moment(self, p: Params, law: Law) -> Scalar:
        """The variance holds exp(c z^2), whose mean needs tails that fall as the normal's do."""
        weight = p["alpha1"] * p["tau2"]
        heavy = p["nu"] <= 2 if law.label in ("ged", "sged") else law.label != "normal"
        return ((weight > 0) & heavy) | ((weight >= 0.5) & (law.label == "normal"))


@dataclass
class _MeasurementEquation:
    column: str
    names: ClassVar[tuple[str, ...]] = ("xi", "phi", "tau1", "tau2", "sigma_u")

    def log_density(self, p: Params, shock: Scalar, variance: Scalar, value: Scalar) -> Scalar:
        """That of the measure's log."""
        u = self.noise(p, shock, variance, value)
        return -0.5 * u * u - jnp.log(p["sigma_u"] * math.sqrt(2 * math.pi))

    def value(self, p: Params, variance: Scalar, innovation: Scalar, noise: Scalar) -> Scalar:
        return jnp.exp(_expected_log_measure(p, variance, innovation) + p["sigma_u"] * noise)

    def noise(self, p: Params, shock: Scalar, variance: Scalar, value: Scalar) -> Scalar:
        expected = _expected_log_measure(p, variance, shock * lax.rsqrt(variance))
        return (jnp.log(value) - expected) * (1 / p["sigma_u"])

    def rescale(self, p: Params, log_factor: Scalar) -> dict[str, Scalar]:
        return {**p, "omega": p["omega"] - p["alpha1"] * log_factor, "xi": p["xi"] + log_factor}


def _expected_log_measure(p: Params, variance: Scalar, z: Scalar) -> Scalar:
    return p["xi"] + p["phi"] * jnp.log(variance) + _leverage(p, z)


def _drift(p: Params) -> Scalar:
    return p["omega"] + p["alpha1"] * p["xi"]


def _leverage(p: Params, z: Scalar) -> Scalar:
    return p["tau1"] * z + p["tau2"] * (z * z - 1)


def _log_moments(p: Params, rate: Scalar, steps: int, expect: Expectation) -> jax.Array:
    """log E exp of what one period's noise adds to the log variance 1 to `steps` periods later."""

    def log_moment(weight: Scalar) -> Scalar:
        # The cap only stops overflow at far nodes, whose weight is zero.
        own = expect(lambda z: jnp.expm1(jnp.minimum(weight * _leverage(p, z), 700)))
        return jnp.log1p(own) + (weight * p["sigma_u"]) ** 2 / 2

    return jax.vmap(log_moment)(jnp.append(p["alpha1"], jnp.full(steps - 1, rate)).cumprod())
