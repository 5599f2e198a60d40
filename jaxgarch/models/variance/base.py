"""What a variance family provides."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from jaxgarch.models.parameter import Constraint, Expectation, Parameter, Params, Scalar, State

DATA_RULES = ("sample", "first", "backcast")
RUGARCH = "rugarch"
INIT_RULES = (*DATA_RULES, "unconditional", "omega", "zero", "truncated", RUGARCH)
RULES_FROM_DATA = (*DATA_RULES, RUGARCH)


class Shock(NamedTuple):
    """A return less its conditional mean: its value, its square, and 1 if it is negative, else 0.

    A step that reads only `square` and `negative` spares the kernels a square root.
    """

    value: Scalar
    square: Scalar
    negative: Scalar


class Presample(NamedTuple):
    """What an `init` rule knows before the first observation.

    `variance` is set by the rules that read the data and by "number". `averages` holds the sample
    means of `Variance.averaged` under "sample".
    """

    rule: str
    variance: Scalar = None
    averages: State = ()


@dataclass(frozen=True)
class Variance(ABC):
    """A variance family. A subclass gives `parameters` and `step`; the rest has defaults.

    The state is a tuple of scalars whose first entry gives the coming variance.
    """

    init_rules: ClassVar[tuple[str, ...]] = (*DATA_RULES, "zero")

    @property
    @abstractmethod
    def parameters(self) -> Sequence[Parameter]:
        """The family's parameters, in order."""

    @abstractmethod
    def step(self, p: Params, state: State, shock: Shock) -> State:
        """The state for the next period, once this period's shock is seen."""

    @property
    def state_size(self) -> int:
        return 1

    @property
    def label(self) -> str:
        return type(self).__name__

    def variance(self, p: Params, state: State) -> Scalar:
        return state[0]

    def start(self, p: Params, presample: Presample) -> State:
        """The state at the first observation: one step on from the presample."""
        level = 0.0 if presample.rule == "zero" else presample.variance
        return self.step(
            p, (level,) * self.state_size, Shock(jnp.sqrt(level), level, jnp.asarray(0.5))
        )

    def presample_variance(self, p: Params, presample: Presample) -> Scalar:
        """The variance before the first observation, or omega where that is zero."""
        known = 0.0 if presample.variance is None else presample.variance
        return jnp.where(known > 0, known, p.get("omega", 1.0))

    def averaged(self, p: Params, shock: Shock) -> State:
        """Terms whose sample means `start` needs under init="sample", beside the mean square."""
        return ()

    def resting_state(self, p: Params) -> State:
        """Where a burn-in begins when there are no data to start from."""
        return self.start(p, Presample("number", p.get("omega", 1.0)))

    def starts(self) -> Sequence[Params]:
        """Start values for returns with unit variance. Later ones are tried when needed."""
        return ({item.name: item.start for item in self.parameters},)

    def constraints(self) -> Sequence[Constraint]:
        return ()

    def rescale(self, p: Params, factor: Scalar) -> Params:
        """The parameters of the same process with its returns multiplied by `factor`."""
        return {item.name: p[item.name] * factor**item.units for item in self.parameters}

    def persistence(self, p: Params, expect: Expectation) -> Scalar:
        return jnp.nan

    def long_run_variance(self, p: Params, expect: Expectation) -> Scalar:
        return jnp.nan

    def expected_variances(
        self, p: Params, state: State, horizon: int, expect: Expectation
    ) -> Scalar | None:
        """Variance forecasts 1 to `horizon` steps ahead, or None if they must be simulated."""
        return None

    def moment_order(self, p: Params) -> float:
        """The innovations' moment that multi-step forecasts need; inf means exponential moments."""
        return 2.0

    def amplify(self, p: Params, factor: Scalar) -> Params | None:
        """Parameters that give `factor` times the variance on the same returns, if there are any.

        ScoPe cannot tell such points apart, so its default scan profiles this direction out.
        """
        return None

    def scale_free(self, p: Params) -> Params:
        """The functions of the parameters that `amplify` leaves unchanged, by name."""
        return {item.name: p[item.name] for item in self.parameters}

    @property
    def scan_size(self) -> int:
        return len(self.parameters)

    def scan_point(self, unit: Sequence[Scalar]) -> Params:
        """Map the unit cube onto the set that ScoPe scans, for returns with unit variance."""
        point = {}
        for item, u in zip(self.parameters, unit, strict=True):
            low, high = item.box
            reach = max(1.0, abs(item.start))
            low, high = max(low, item.start - reach), min(high, item.start + reach)
            point[item.name] = low + u * (high - low)
        return point
