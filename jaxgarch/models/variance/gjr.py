"""The threshold GARCH of Glosten, Jagannathan and Runkle."""

from collections.abc import Sequence
from dataclasses import dataclass

from jaxgarch.models.parameter import Constraint, Expectation, Parameter, Params, Scalar, numbered
from jaxgarch.models.process import Hints, Shock
from jaxgarch.models.variance.garch import GARCH, OMEGA
from jaxgarch.models.variance.lagged import Spread


@dataclass(frozen=True)
class GJR(GARCH):
    """GARCH in which a negative shock's square has the weight alpha_k + gamma_k."""

    @property
    def parameters(self) -> Sequence[Parameter]:
        return (
            OMEGA,
            *self.coefficients("alpha", self.arch, 0.09, lower=0),
            *self.coefficients("gamma", self.arch, 0.0),
            *self.coefficients("beta", self.garch, 0.87, lower=0),
        )

    def news(self, p: Params, lag: int, shock: Shock, level: Scalar) -> Scalar:
        return (p[f"alpha{lag}"] + p[f"gamma{lag}"] * shock.negative) * shock.square

    def loading(self, p: Params, lag: int, expect: Expectation | None) -> Scalar:
        downside = 0.5 if expect is None else expect(lambda z: z * z * (z < 0))
        return p[f"alpha{lag}"] + p[f"gamma{lag}"] * downside

    @property
    def amplified(self) -> tuple[str, ...]:
        return numbered("alpha", self.arch) + numbered("gamma", self.arch)

    def constraints(self) -> Sequence[Constraint]:
        halves = dict.fromkeys(numbered("gamma", self.arch), 0.5)
        caps = [cap._replace(weights={**cap.weights, **halves}) for cap in super().constraints()]
        pairs = [(f"alpha{lag}", f"gamma{lag}") for lag in self.lags]
        return *caps, *(Constraint(f"{a} + {g}", {a: 1.0, g: 1.0}, lower=0) for a, g in pairs)

    @property
    def scan_size(self) -> int:
        return 2 * self.arch + self.garch

    def scan_point(self, unit: Sequence[Scalar]) -> Params:
        point = dict(super().scan_point(unit))
        for lag, downside in enumerate(unit[self.arch + self.garch :], 1):
            both = 2 * point[f"alpha{lag}"]
            point[f"alpha{lag}"] = both * (1 - downside)
            point[f"gamma{lag}"] = both * downside - point[f"alpha{lag}"]
        return point

    @property
    def _solver_hints(self) -> Hints:
        return super()._solver_hints._replace(targetable=True)

    def _spread_totals(self, at: Spread) -> dict[str, Scalar]:
        alpha = (point := super()._spread_totals(at))["alpha"]
        return {**point, "alpha": alpha * (1 - at.tilt), "gamma": 2 * alpha * at.tilt}
