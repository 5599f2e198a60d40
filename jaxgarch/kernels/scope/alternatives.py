"""The statistics other than the paper's, and the choice among them all."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgarch.errors import InputError
from jaxgarch.kernels.loops import Index, set_row
from jaxgarch.kernels.scope.method import Score
from jaxgarch.kernels.scope.statistic import (
    Marking,
    Periods,
    Statistic,
    UnitConversion,
    typical_square,
)
from jaxgarch.limits import check_choice, check_count
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Scalar, State
from jaxgarch.wording import option

StatisticFunction = Callable[[jax.Array, jax.Array], Scalar]
StatisticChoice = str | StatisticFunction | Statistic


class RobustSums(NamedTuple):
    """`outer` is a lower triangle. `clustering` holds E, the sum of u E, and all periods' u^2."""

    score: State
    totals: State
    outer: tuple[State, ...]
    clustering: State


@dataclass(frozen=True)
class Robust(Statistic[RobustSums]):
    """The larger of a studentised score with bounded weights and a test for leftover clustering.

    The weight is the score of a Student t, centred. It bends at `knee` times the typical square.
    Clustering is measured against an average of past weights with this `memory`, and its term is
    multiplied by `balance`.
    """

    knee: float = 12.0
    memory: float = 0.85
    balance: float = 1.0
    level: str = "contrast"
    # A few huge residuals would move the mean, and taking it away would then bury the rest.
    centred = False
    costly_marks = True
    unroll = 3

    def bend(self, residuals: jax.Array, periods: Periods) -> jax.Array:
        # The floor serves residuals that are all zero.
        return self.knee * typical_square(residuals, periods) + 1e-30

    def marking(self, residuals: jax.Array, periods: Periods) -> Marking:
        knee = self.bend(residuals, periods)
        centre = periods.mean(lambda e: e * e / (knee + e * e), residuals)
        return lambda e, square: square / (knee + square) - centre

    def begin(
        self, size: int, residuals: jax.Array, marking: Marking, periods: Periods
    ) -> RobustSums:
        outer = tuple((0.0,) * (i + 1) for i in range(size))
        energy = periods.mean(lambda e: marking(e, e * e) ** 2, residuals) * periods.size
        return RobustSums((0.0,) * size, (0.0,) * size, outer, (0.0, 0.0, energy))

    def update(
        self, sums: RobustSums, t: Index, mark: Scalar, variance: Scalar, slopes: Sequence[Scalar]
    ) -> RobustSums:
        score, totals, outer, (past, cross, energy) = sums
        # A few divisions are faster than a reciprocal that each sum must multiply out again.
        inverse = 1 / variance
        x = [slope / variance if len(slopes) <= 2 else slope * inverse for slope in slopes]
        return RobustSums(
            tuple(entry + mark * x[i] for i, entry in enumerate(score)),
            tuple(entry + x[i] for i, entry in enumerate(totals)),
            tuple(
                tuple(e + x[i] * x[j] for j, e in enumerate(line)) for i, line in enumerate(outer)
            ),
            (self.memory * past + mark, cross + mark * past, energy),
        )

    def clustering_term(self, sums: RobustSums) -> Scalar:
        """(sum of u E)^2 / sum of E^2. The divisor follows from squaring E's own recursion."""
        past, cross, energy = sums.clustering
        square = (energy + 2 * self.memory * cross - past * past) / (1 - self.memory**2)
        return cross * cross / jnp.where(square > 0, square, 1.0)

    def finish(self, sums: RobustSums, in_unit_scale: UnitConversion, periods: Periods) -> Scalar:
        totals, outer, count, score = sums.totals, sums.outer, periods.size, list(sums.score)
        table = [
            [e - totals[i] * totals[j] / count for j, e in enumerate(line)]
            for i, line in enumerate(outer)
        ]
        studentised, tiny = 0.0, float(jnp.finfo(count.dtype).eps) ** 0.6
        for j in range(len(score)):
            # A direction in which the regressors do not vary holds no evidence and is skipped.
            usable = table[j][j] > tiny * outer[j][j]
            inverse = jnp.where(usable, 1 / jnp.where(usable, table[j][j], 1.0), 0.0)
            studentised = studentised + score[j] * score[j] * inverse
            for i in range(j + 1, len(score)):
                score[i] = score[i] - table[i][j] * inverse * score[j]
                for k in range(j + 1, i + 1):
                    table[i][k] = table[i][k] - table[i][j] * inverse * table[k][j]
        return jnp.maximum(studentised, self.balance * self.clustering_term(sums))


@dataclass(frozen=True)
class MeanScaledRobust(Robust):
    """The robust statistic of format 1's regions and checkpoints, which answer as they were made.

    A few huge residuals can set its scale and hide all others, so it accepts absurd points.
    """

    centred = True

    def bend(self, residuals: jax.Array, periods: Periods) -> jax.Array:
        return 4 * periods.mean(jnp.square, residuals)


@dataclass(frozen=True)
class Custom(Statistic[State]):
    """A caller's `function(residuals, gradients)`, which needs the whole trajectory kept."""

    function: StatisticFunction
    first: int
    last: int
    elementwise = False

    def begin(self, size: int, residuals: jax.Array, marking: Marking, periods: Periods) -> State:
        return (jnp.zeros_like(residuals),) * (size + 1)

    def update(
        self, sums: State, t: Index, mark: Scalar, variance: Scalar, slopes: Sequence[Scalar]
    ) -> State:
        return set_row(sums, t, (mark, *(slope / variance for slope in slopes)))

    def finish(self, sums: State, in_unit_scale: UnitConversion, periods: Periods) -> Scalar:
        residuals, *gradients = (path[self.first : self.last] for path in sums)
        stacked = jnp.stack(in_unit_scale(gradients), axis=1)
        return jax.vmap(self._checked, in_axes=-1)(residuals, stacked).astype(residuals.dtype)

    def _checked(self, residuals: jax.Array, gradients: jax.Array) -> jax.Array:
        value = jnp.asarray(self.function(residuals, gradients))
        if value.shape:
            raise InputError(
                f"statistic gave shape {value.shape}, but a scalar, of shape (), is expected. "
                f"It is called with residuals {residuals.shape} and gradients {gradients.shape}."
            )
        return value


_NAMED: dict[str, Statistic] = {"score": Score(), "robust": Robust()}
_ROBUST_HOLD = 50


def statistic_for(
    statistic: StatisticChoice, hold: int, length: int, *, mean_scaled: bool = False
) -> Statistic:
    if mean_scaled and statistic == "robust":
        return MeanScaledRobust()
    if isinstance(statistic, Statistic):
        return statistic
    if callable(statistic):
        return Custom(statistic, hold, length)
    check_choice("statistic", statistic, _NAMED)
    return _NAMED[statistic]


def usual_hold(statistic: StatisticChoice, length: Scalar) -> Scalar:
    robust = statistic == "robust" or isinstance(statistic, Robust)
    least = jnp.minimum if isinstance(length, jax.Array) else min
    return least(_ROBUST_HOLD, length // 5) if robust else 0


def default_hold(model: Model, statistic: StatisticChoice, length: int, hold: int | None) -> int:
    """How many first residuals stay in place. Studentising magnifies a wrong presample."""
    if hold is None:
        hold = usual_hold(statistic, length)
    hold = max(check_count("hold", hold, 0, 2**31), model.hold_back)
    if length - hold < 2:
        raise InputError(
            f"Holding {hold} of {length} residuals in place leaves nothing to permute. "
            f"Lower {option('hold')}."
        )
    return hold
