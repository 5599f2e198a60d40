"""What ScoPe needs of a statistic. The theorem holds if all m trajectories get the same one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxgarch.kernels.loops import Index, Tree, over_time, row, set_row
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Scalar

Sums = TypeVar("Sums")
Marking = Callable[[Scalar, Scalar], Scalar]
UnitConversion = Callable[[Sequence[Scalar]], list[Scalar]]


class Periods(NamedTuple):
    """Periods `hold` to `stop` - 1 are permuted, and the later rows are padding.

    A fused CPU loop cannot hold a reduction, so only the `wide` shape does without loops.
    """

    hold: Index
    stop: Index
    like: jax.Array
    wide: bool

    @property
    def size(self) -> jax.Array:
        return jnp.asarray(self.stop - self.hold, self.like.dtype)

    def mean(self, function: Callable[[Scalar], Tree], source: jax.Array) -> Tree:
        """Each lane's means of `function(source)` over the permuted periods."""
        if self.wide:
            time = jnp.arange(len(source))[:, None]
            moved = (time >= self.hold) & (time < self.stop)
            totals = jax.tree.map(lambda x: jnp.where(moved, x, 0).sum(axis=0), function(source))
        else:
            totals = over_time(
                lambda t, sums: jax.tree.map(jnp.add, sums, function(row(source, t))),
                jax.tree.map(jnp.zeros_like, function(self.like)),
                self.hold,
                self.stop,
            )
        return jax.tree.map(lambda x: x / self.size, totals)

    def map(self, function: Callable[[Scalar], Scalar], source: jax.Array) -> jax.Array:
        if self.wide:
            return function(source)
        return over_time(lambda t, x: set_row(x, t, function(row(x, t))), source, 0, self.stop)


def typical_square(residuals: jax.Array, periods: Periods) -> jax.Array:
    """Near the median square, and like it unmoved by a few residuals, but found in one pass."""
    return periods.mean(lambda e: jnp.sqrt(jnp.abs(e)), residuals) ** 4


@dataclass(frozen=True)
class Statistic(ABC, Generic[Sums]):
    """It is folded over a trajectory, one period at a time. Arrays have lanes last."""

    elementwise = True
    centred = True
    """Whether standardising subtracts the residuals' mean, as well as scaling them."""
    level = "keep"
    """What becomes of omega's slope where ScoPe cannot see the scale: "keep", "drop", or "contrast"
    with the next parameter's, which stays informative as either of the two goes to zero."""
    unroll = 4
    """The periods in one pass of a CPU's loop."""
    costly_marks = False
    """Whether marks are worth a table, where the cache has room for it."""

    def marking(self, residuals: jax.Array, periods: Periods) -> Marking:
        """The function from a residual and its square to what `update` gets for them."""
        return lambda e, square: e

    @abstractmethod
    def begin(self, size: int, residuals: jax.Array, marking: Marking, periods: Periods) -> Sums:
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
