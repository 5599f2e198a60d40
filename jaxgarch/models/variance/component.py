"""Engle and Lee's component GARCH."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp

from jaxgarch.models.parameter import (
    PERSISTENCE_CAP,
    Constraint,
    Expectation,
    Parameter,
    Params,
    Scalar,
    State,
)
from jaxgarch.models.process import DATA_RULES, RUGARCH, Hints, Presample, Remarks, Shock
from jaxgarch.models.variance.base import Variance
from jaxgarch.models.variance.garch import OMEGA

# alpha1, beta1, rho and phi. GARCH(1,1) lies in this family twice, at alpha = 0 and at phi = 0, and
# most series have a maximum near each.
_STARTS = (
    (0.06, 0.4, 0.97, 0.06),
    (0.12, 0.85, 0.999, 0.02),
    (0.12, 0.85, 0.999, 0.0),
    (0.02, 0.93, 0.97, 0.06),
    (0.12, 0.7, 0.999, 0.12),
)


@dataclass(frozen=True)
class Component(Variance):
    """A variance h that reverts to a slower level q, which has a recursion of its own.

    q = omega + rho q + phi (shock^2 - h), and h - q = alpha (shock^2 - q) + beta (h - q), with each
    right-hand side from the period before. The state holds q and h - q.

    The limits alpha + beta <= rho < 1 and 0 <= phi <= beta keep h positive. The model is GARCH(1,1)
    both at alpha = 0 and at phi = 0, and most series have a maximum near each. So a fit takes five
    starts, and a few thousand returns seldom tell the components apart.
    """

    init_rules: ClassVar[tuple[str, ...]] = (*DATA_RULES, "unconditional", "zero", RUGARCH)

    @property
    def parameters(self) -> Sequence[Parameter]:
        names = ("alpha1", "beta1", "rho", "phi")
        return OMEGA, *(Parameter(x, y, lower=0) for x, y in zip(names, _STARTS[0], strict=True))

    @property
    def label(self) -> str:
        return "Component GARCH"

    @property
    def state_size(self) -> int:
        return 2

    def variance(self, p: Params, state: State) -> Scalar:
        return state[0] + state[1]

    def step(self, p: Params, state: State, shock: Shock) -> State:
        level, excess = state
        above = shock.square - level
        return (
            p["omega"] + p["rho"] * level + p["phi"] * (above - excess),
            p["alpha1"] * above + p["beta1"] * excess,
        )

    def start(self, p: Params, presample: Presample) -> State:
        if presample.rule in ("unconditional", RUGARCH):
            excess = presample.variance if presample.rule == RUGARCH else 0.0
            return p["omega"] / (1 - p["rho"]), excess
        return p["omega"] + p["rho"] * (
            0.0 if presample.rule == "zero" else presample.variance
        ), 0.0

    def resting_state(self, p: Params) -> State:
        return p["omega"] / jnp.where(p["rho"] < 1, 1 - p["rho"], 1.0), 0.0

    def constraints(self) -> Sequence[Constraint]:
        return (
            Constraint("persistence", {"rho": 1.0}, upper=PERSISTENCE_CAP, stationarity=True),
            Constraint("rho - alpha1 - beta1", {"rho": 1.0, "alpha1": -1.0, "beta1": -1.0}, 0.0),
            Constraint("beta1 - phi", {"beta1": 1.0, "phi": -1.0}, 0.0),
        )

    def starts(self) -> Sequence[Params]:
        names = [item.name for item in self.parameters]
        return [dict(zip(names, (1 - start[2], *start), strict=True)) for start in _STARTS]

    def persistence(self, p: Params, expect: Expectation | None) -> Scalar:
        return p["rho"]

    def long_run_variance(self, p: Params, expect: Expectation) -> Scalar:
        return jnp.where(p["rho"] < 1 - 1e-12, jnp.divide(p["omega"], 1 - p["rho"]), jnp.inf)

    def expected_variances(
        self, p: Params, state: State, horizon: int, expect: Expectation
    ) -> Scalar | None:
        def powers(rate: Scalar) -> Scalar:
            return jnp.append(1.0, jnp.full(horizon - 1, rate)).cumprod()

        slow, fast = powers(p["rho"]), powers(p["alpha1"] + p["beta1"])
        return p["omega"] * jnp.append(0.0, slow[:-1].cumsum()) + slow * state[0] + fast * state[1]

    def scan_point(self, unit: Sequence[Scalar]) -> Params:
        level, news, inertia, memory, pull = unit
        rho = PERSISTENCE_CAP * (1 - (1 - memory) ** 3)
        alpha = rho * inertia * news**2
        beta = rho * inertia - alpha
        omega = 1e-8 + (1 - rho) * 100 ** (2 * level - 1)
        return {"omega": omega, "alpha1": alpha, "beta1": beta, "rho": rho, "phi": beta * pull**2}

    @property
    def _solver_hints(self) -> Hints:
        return Hints(targetable=True, narrow_maxima=True, weak_maxima=True, flat_score=True)

    @property
    def _own_remarks(self) -> Remarks:
        return Remarks(
            broken_constraint=", or the variance can turn negative",
            unmoved="no shock moves the short-run component",
        )

    def _spread_starts(self) -> list[Params]:
        constant = {"omega": 1.0, **{item.name: 0.0 for item in self.parameters[1:]}}
        return [*super()._spread_starts(), constant]

    def _unidentified_stems(self, p: Params, driven: bool) -> tuple[str, ...]:
        return () if p["alpha1"] else ("beta",)

    def _long_run_component(self, p: Params, state: State) -> Scalar:
        return state[0]

    def _state_at(self, p: Params, variance: Scalar) -> State:
        return variance, 0.0

    def _long_run_angle(self, p: Params, added: Scalar, expect: Expectation) -> Scalar:
        return jnp.arctan2(p["omega"], 1 - p["rho"])

    def _surprises(self, p: Params, shock: Shock, variance: Scalar, expect: Expectation) -> Scalar:
        echoes = p["phi"] / (1 - p["rho"]) + p["alpha1"] / (1 - p["alpha1"] - p["beta1"])
        return (shock.square - variance) * (1 + echoes)
