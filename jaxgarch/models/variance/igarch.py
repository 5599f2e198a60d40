"""Engle and Bollerslev's integrated GARCH, and the exponentially weighted moving average."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from jaxgarch.errors import InputError
from jaxgarch.models.parameter import Constraint, Parameter, Params, Scalar, numbered
from jaxgarch.models.process import DATA_RULES, RUGARCH, Hints
from jaxgarch.models.variance.base import Variance
from jaxgarch.models.variance.garch import GARCH, OMEGA
from jaxgarch.models.variance.lagged import Spread, break_stick
from jaxgarch.wording import either, option


@dataclass(frozen=True)
class IGARCH(GARCH):
    """GARCH with persistence 1. The last beta is implied by the others and is not a parameter."""

    init_rules: ClassVar[tuple[str, ...]] = (*DATA_RULES, "omega", "zero", "truncated", RUGARCH)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.arch and self.garch):
            raise InputError(
                f"An integrated model needs {option('arch')} >= 1 and {option('garch')} >= 1."
            )

    @property
    def _coefficients(self) -> tuple[str, ...]:
        return numbered("alpha", self.arch) + numbered("beta", self.garch - 1)

    @property
    def parameters(self) -> Sequence[Parameter]:
        alphas = self.coefficients("alpha", self.arch, 0.08, lower=0)
        return OMEGA, *alphas, *self.coefficients("beta", self.garch - 1, 0.4, lower=0)

    def betas(self, p: Params) -> list[Scalar]:
        given = [p[name] for name in numbered("beta", self.garch - 1)]
        return [*given, 1 - sum(p[name] for name in self._coefficients)]

    def constraints(self) -> Sequence[Constraint]:
        names = self._coefficients
        return (Constraint(" + ".join(names), dict.fromkeys(names, 1.0), upper=1.0),)

    def starts(self) -> Sequence[Params]:
        return [
            {**self.start_at(alpha, 1 - alpha), "omega": omega}
            for alpha, omega in ((0.08, 0.01), (0.4, 0.2), (0.0, 1e-6), (0.9, 0.3))
        ]

    def amplify(self, p: Params, factor: Scalar) -> Params | None:
        return None

    def scale_free(self, p: Params) -> Params:
        return Variance.scale_free(self, p)

    @property
    def scan_size(self) -> int:
        return len(self.parameters)

    def scan_point(self, unit: Sequence[Scalar]) -> Params:
        count = len(self._coefficients)
        point = dict(zip(self._coefficients, break_stick(unit[-count:]), strict=True))
        return {**point, "omega": 1e-8 + unit[0] ** 2}

    @property
    def _solver_hints(self) -> Hints:
        return super()._solver_hints._replace(integrated=True)

    def _spread_totals(self, at: Spread) -> dict[str, Scalar]:
        alpha = min(1.2 * at.news, 1.0)
        return {**super()._spread_totals(at), "alpha": alpha, "beta": 1 - alpha}


@dataclass(frozen=True)
class EWMA(IGARCH):
    """IGARCH without omega. The decay is 1 - alpha1, so RiskMetrics is `fixed={"alpha1": 0.06}`.

    It has no level of its own. To simulate it, as LR tests and bootstraps do, give the model a
    number for `init` and use `burn=0`.
    """

    init_rules: ClassVar[tuple[str, ...]] = (*DATA_RULES, RUGARCH)

    @property
    def parameters(self) -> Sequence[Parameter]:
        return super().parameters[1:]

    def intercept(self, p: Params) -> Scalar:
        return 0.0

    def starts(self) -> Sequence[Params]:
        return [self.start_at(alpha, 1 - alpha) for alpha in (0.08, 0.0, 0.01, 0.4)]

    def scan_point(self, unit: Sequence[Scalar]) -> Params:
        return dict(zip(self._coefficients, break_stick(unit), strict=True))

    def resting_state(self, p: Params) -> tuple[Scalar, ...]:
        raise InputError(
            "EWMA has no level of its own to start a simulation from. "
            + either(
                "Give the model a starting variance, as in init=1e-4, and use burn=0.",
                "Use --family igarch.",
            )
        )

    @property
    def _solver_hints(self) -> Hints:
        return super()._solver_hints._replace(always_restart=True)
