"""The statistics that ScoPe ranks. Each is folded over a trajectory, one period at a time.

Any statistic keeps the theorem, provided that all m trajectories get the same one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from jaxgarch.errors import InputError
from jaxgarch.kernels.backend import set_row
from jaxgarch.limits import check_choice, check_count
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Scalar

Mapper = Callable[[Callable[[Scalar], Scalar], jax.Array], jax.Array]


@dataclass(frozen=True)
class Statistic(ABC):
    """Arrays have lanes last. `slopes` holds d variance / d parameter for the trajectory."""

    elementwise = True
    level = "keep"
    """What becomes of omega's slope where ScoPe cannot see the scale: "keep", "drop", or "contrast"
    with the next parameter's, which stays informative as either of the two goes to zero."""

    def marks(
        self, residuals: jax.Array, squares: jax.Array, mean_of: Mapper, each: Mapper
    ) -> jax.Array:
        """What `update` gets for each residual. `mean_of(f, x)` averages f(x); `each` maps it."""
        return residuals

    @abstractmethod
    def begin(self, size: int, residuals: jax.Array) -> Any:
        """The sums before the first period, for `size` parameters."""

    @abstractmethod
    def update(
        self, sums: Any, t: Any, mark: Scalar, variance: Scalar, slopes: Sequence[Scalar]
    ) -> Any:
        """The sums after one more period."""

    @abstractmethod
    def finish(
        self, sums: Any, standardised: Callable[[Any], Any], span: tuple[Any, Any]
    ) -> Scalar:
        """The statistic. `standardised` converts a gradient to unit presample variance."""


@dataclass(frozen=True)
class Score(Statistic):
    """Csáji's statistic: the squared norm of the Gaussian score."""

    def marks(
        self, residuals: jax.Array, squares: jax.Array, mean_of: Mapper, each: Mapper
    ) -> jax.Array:
        return squares

    def begin(self, size: int, residuals: jax.Array) -> Any:
        return (0.0,) * size

    def update(
        self, sums: Any, t: Any, mark: Scalar, variance: Scalar, slopes: Sequence[Scalar]
    ) -> Any:
        weight = (1 - mark) / variance
        return tuple(total + weight * slope for total, slope in zip(sums, slopes, strict=True))

    def finish(
        self, sums: Any, standardised: Callable[[Any], Any], span: tuple[Any, Any]
    ) -> Scalar:
        return sum(entry * entry for entry in standardised(sums))


@dataclass(frozen=True)
class Robust(Statistic):
    """The larger of a studentised score with bounded weights and a test for leftover clustering.

    The weight is the score of a Student t with `nu` degrees of freedom, centred and scaled.
    Clustering is measured against an average of past weights with this `memory`, and its term is
    multiplied by `balance`.
    """

    nu: float = 6.0
    memory: float = 0.85
    balance: float = 1.0
    level: str = "contrast"

    def marks(
        self, residuals: jax.Array, squares: jax.Array, mean_of: Mapper, each: Mapper
    ) -> jax.Array:
        knee = (self.nu - 2) * mean_of(lambda x: x, squares)
        bounded = each(lambda x: x / (knee + x), squares)
        centre = mean_of(lambda x: x, bounded)
        return each(lambda x: x - centre, bounded)

    def begin(self, size: int, residuals: jax.Array) -> Any:
        outer = tuple((0.0,) * (i + 1) for i in range(size))
        return (0.0,) * size, (0.0,) * size, outer, (0.0, 0.0, 0.0)

    def update(
        self, sums: Any, t: Any, mark: Scalar, variance: Scalar, slopes: Sequence[Scalar]
    ) -> Any:
        score, totals, outer, (past, cross, square) = sums
        inverse = 1 / variance
        x = [slope * inverse for slope in slopes]
        return (
            tuple(entry + mark * x[i] for i, entry in enumerate(score)),
            tuple(entry + x[i] for i, entry in enumerate(totals)),
            tuple(
                tuple(e + x[i] * x[j] for j, e in enumerate(line)) for i, line in enumerate(outer)
            ),
            (self.memory * past + mark, cross + mark * past, square + past * past),
        )

    def finish(
        self, sums: Any, standardised: Callable[[Any], Any], span: tuple[Any, Any]
    ) -> Scalar:
        score, totals, outer, (_, cross, square) = sums
        count, score = (span[1] - span[0]).astype(cross.dtype), list(score)
        table = [
            [e - totals[i] * totals[j] / count for j, e in enumerate(line)]
            for i, line in enumerate(outer)
        ]
        studentised, tiny = 0.0, float(jnp.finfo(cross.dtype).eps) ** 0.6
        for j in range(len(score)):
            # A direction in which the regressors do not vary holds no evidence and is skipped.
            usable = table[j][j] > tiny * outer[j][j]
            inverse = jnp.where(usable, 1 / jnp.where(usable, table[j][j], 1.0), 0.0)
            studentised = studentised + score[j] * score[j] * inverse
            for i in range(j + 1, len(score)):
                score[i] = score[i] - table[i][j] * inverse * score[j]
                for k in range(j + 1, i + 1):
                    table[i][k] = table[i][k] - table[i][j] * inverse * table[k][j]
        clustering = cross * cross / jnp.where(square > 0, square, 1.0)
        return jnp.maximum(studentised, self.balance * clustering)


@dataclass(frozen=True)
class Custom(Statistic):
    """A caller's `function(residuals, gradients)`, which needs the whole trajectory kept."""

    function: Callable[[jax.Array, jax.Array], Scalar]
    first: int
    last: int
    elementwise = False

    def begin(self, size: int, residuals: jax.Array) -> Any:
        return (jnp.zeros_like(residuals),) * (size + 1)

    def update(
        self, sums: Any, t: Any, mark: Scalar, variance: Scalar, slopes: Sequence[Scalar]
    ) -> Any:
        return set_row(sums, t, (mark, *(slope / variance for slope in slopes)))

    def finish(
        self, sums: Any, standardised: Callable[[Any], Any], span: tuple[Any, Any]
    ) -> Scalar:
        residuals, *gradients = (path[self.first : self.last] for path in sums)
        stacked = jnp.stack(standardised(gradients), axis=1)
        return jax.vmap(self._checked, in_axes=-1)(residuals, stacked).astype(residuals.dtype)

    def _checked(self, residuals: jax.Array, gradients: jax.Array) -> jax.Array:
        value = jnp.asarray(self.function(residuals, gradients))
        if value.shape:
            raise InputError(
                f"statistic gave shape {value.shape}, but a scalar, of shape (), is expected. "
                "It is "
                f"called with residuals {residuals.shape} and gradients {gradients.shape}."
            )
        return value


_NAMED = {"score": Score(), "robust": Robust()}
_ROBUST_HOLD = 50


def statistic_for(statistic: Any, hold: int, length: int) -> Statistic:
    if isinstance(statistic, Statistic):
        return statistic
    if callable(statistic):
        return Custom(statistic, hold, length)
    check_choice("statistic", statistic, _NAMED)
    return _NAMED[statistic]


def default_hold(model: Model, statistic: Any, length: int, hold: int | None) -> int:
    """How many first residuals stay in place. Studentising magnifies a wrong presample."""
    if hold is None:
        hold = min(_ROBUST_HOLD, length // 5) if statistic == "robust" else 0
    hold = max(check_count("hold", hold, 0, 2**31), model.hold_back)
    if length - hold < 2:
        raise InputError(
            f"Holding {hold} of {length} residuals in place leaves nothing to permute."
        )
    return hold
