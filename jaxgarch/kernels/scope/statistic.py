"""What ScoPe needs of a statistic. The theorem holds if all m trajectories get the same one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import jax

from jaxgarch.kernels.loops import Index, over_time, row, set_row
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Scalar

Sums = TypeVar("Sums")
UnitConversion = Callable[[Sequence[Scalar]], list[Scalar]]


class Periods(NamedTuple):
    """Periods `hold` to `stop` - 1 are permuted. Loops skip the later rows, which are padding."""

    hold: Index
    stop: Index
    like: jax.Array

    def mean(self, function: Callable[[Scalar], Scalar], source: jax.Array) -> jax.Array:
        """Each lane's mean of `function(source)` over the permuted periods."""
        total = over_time(
            lambda t, s: s + function(row(source, t)), 0 * self.like, self.hold, self.stop
        )
        return total / (self.stop - self.hold)

    def map(self, function: Callable[[Scalar], Scalar], source: jax.Array) -> jax.Array:
        return over_time(lambda t, x: set_row(x, t, function(row(x, t))), source, 0, self.stop)


@dataclass(frozen=True)
class Statistic(ABC, Generic[Sums]):
    """It is folded over a trajectory, one period at a time. Arrays have lanes last."""

    elementwise = True
    level = "keep"
    """What becomes of omega's slope where ScoPe cannot see the scale: "keep", "drop", or "contrast"
    with the next parameter's, which stays informative as either of the two goes to zero."""

    def marks(self, residuals: jax.Array, squares: jax.Array, periods: Periods) -> jax.Array:
        """What `update` gets for each residual."""
        return residuals

    @abstractmethod
    def begin(self, size: int, residuals: jax.Array) -> Sums:
        """The sums before the first period, for `size` parameters."""

    @abstractmethod
    def update(
        self, sums: Sums, t: Index, mark: Scalar, variance: Scalar, slopes: Sequence[Scalar]
    ) -> Sums:
        """The sums after one more period. `slopes` holds d variance / d parameter."""

    @abstractmethod
    def finish(self, sums: Sums, in_unit_scale: UnitConversion, periods: Periods) -> Scalar:
        """The statistic. `in_unit_scale` converts a gradient to unit presample variance."""


class ScopeSpec(NamedTuple):
    """All that a ScoPe kernel is compiled for."""

    model: Model
    statistic: Statistic
    standardize: bool
