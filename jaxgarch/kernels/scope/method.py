"""ScoPe, in the order of section 6 of Csáji, "Score Permutation Based Finite Sample Inference for
Generalized AutoRegressive Conditional Heteroskedasticity (GARCH) Models".

Arrays have time first and a lane for each parameter vector theta, last. Beyond the paper, the
first `hold` residuals may stay in place, and another `Statistic` may replace the score.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxgarch.kernels.autodiff.jets import Jet
from jaxgarch.kernels.backend import Layout
from jaxgarch.kernels.batch import SeriesLanes
from jaxgarch.kernels.loops import Index, row, set_row
from jaxgarch.kernels.ranking import outranks, sort_keys
from jaxgarch.kernels.scope.comparisons import Permutations, count_comparisons
from jaxgarch.kernels.scope.statistic import Periods, ScopeSpec, Statistic, Sums, UnitConversion
from jaxgarch.kernels.scope.trajectory import (
    FULL_PRECISION,
    Precision,
    VarianceRecursion,
    fold_observed,
)
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Params, Scalar, State
from jaxgarch.models.structure import by_name
from jaxgarch.models.variance.base import Shock


def residuals_at(model: Model, p: Params, lanes: SeriesLanes) -> tuple[jax.Array, jax.Array]:
    """Step 1. Invert the system: e[t] = X[t] / sigma[t]. Also says where every sigma is sound."""
    like = lanes.like

    def keep(t: Index, found: State, shock: Scalar, variance: Scalar) -> State:
        sound = found[1] & (variance > 0) & (variance < jnp.inf)
        return set_row(found[0], t, shock / jnp.sqrt(variance) + 0 * like), sound

    blank = jnp.zeros((len(lanes.inputs.returns), len(like)), like.dtype)
    residuals, sound = fold_observed(model, p, lanes, keep, (blank, like == like))
    return residuals, sound


def draw_permutations(key: jax.Array, length: int, m: int, hold: int) -> Permutations:
    """Step 2. The identity pi_0, m - 1 random permutations pi_i, and nu, which breaks ties.

    For batches, `engine.draws.permutations_for` sorts the same keys on the host.
    """

    def shuffled(index: Index, size: int) -> jax.Array:
        return jnp.lexsort(sort_keys(key, index, size).T).astype(jnp.int32)

    moved = hold + jax.vmap(lambda i: shuffled(i, length - hold))(jnp.arange(1, m))
    pi = jnp.tile(jnp.arange(length, dtype=jnp.int32), (m, 1)).at[1:, hold:].set(moved)
    nu = shuffled(0, m)
    return Permutations(pi, nu[0] > nu, jnp.int32(hold), jnp.int32(1), jnp.int32(m))


def standardised(residuals: jax.Array, periods: Periods, centred: bool) -> jax.Array:
    """Step 3, optional. Subtract the residuals' mean and divide by their standard deviation."""
    centre = periods.mean(lambda e: e, residuals) if centred else 0.0
    spread = periods.mean(lambda e: (e - centre) ** 2, residuals)
    factor = 1 / jnp.sqrt(jnp.where(spread > 0, spread, 1.0))
    return periods.map(lambda e: (e - centre) * factor, residuals)


@dataclass(frozen=True)
class Score(Statistic[State]):
    """Step 4. |B|^2, where n B = sum of (1 - e[pi(t)]^2) / sigma[t]^2 times d sigma[t]^2 / d theta.

    B is taken for returns with unit presample variance, so that no rank depends on their units.
    """

    def marks(self, residuals: jax.Array, squares: jax.Array, periods: Periods) -> jax.Array:
        return squares

    def begin(self, size: int, residuals: jax.Array) -> State:
        return (0.0,) * size

    def update(
        self, sums: State, t: Index, mark: Scalar, variance: Scalar, slopes: Sequence[Scalar]
    ) -> State:
        weight = (1 - mark) / variance
        return tuple(total + weight * slope for total, slope in zip(sums, slopes, strict=True))

    def finish(self, sums: State, in_unit_scale: UnitConversion, periods: Periods) -> Scalar:
        return sum(entry * entry for entry in in_unit_scale(sums))


def perturbed_period(
    recursion: VarianceRecursion, t: Index, state: State, e: jax.Array, square: jax.Array
) -> tuple[State, Jet]:
    """Step 5. The perturbed variance, and equation (5): X[t] = sigma[t] e[pi(t)].

    The trajectory is data, so X is built from the variance's value and has no derivative.
    """
    state, variance = recursion.variance(t, state)
    shock = Shock(jnp.sqrt(variance.value) * e, variance.value * square, (e < 0).astype(e.dtype))
    return recursion.step(state, shock), variance


def statistic_at(
    spec: ScopeSpec,
    layout: Layout,
    params: jax.Array,
    lanes: SeriesLanes,
    hold: Index,
    precision: Precision = FULL_PRECISION,
) -> tuple[Callable[..., jax.Array], jax.Array]:
    """Steps 1 to 5 together: the function from pi to |B(theta, pi)|^2, and the sound lanes."""
    p, periods = by_name(spec.model, params), Periods(hold, lanes.longest, lanes.like, layout.wide)
    residuals, sound = residuals_at(spec.model, p, lanes)
    if spec.standardize:
        residuals = standardised(residuals, periods, spec.statistic.centred)
    squares = periods.map(jnp.square, residuals)
    marks = spec.statistic.marks(residuals, squares, periods)

    recursion = VarianceRecursion(spec, p, lanes, precision)
    marks, noise = precision.cast((marks, (residuals, squares)))
    start = recursion.state_after(
        hold, lambda t, state: perturbed_period(recursion, t, state, *row(noise, t))[0]
    )

    def statistic_under(pi: jax.Array, statistic: Statistic = spec.statistic) -> jax.Array:
        def period(t: Index, state: State, sums: Sums) -> tuple[State, Sums]:
            source = row(pi, t)
            state, variance = perturbed_period(recursion, t, state, *row(noise, source))
            slopes = recursion.slopes(variance)
            return state, statistic.update(sums, t, row(marks, source), variance.value, slopes)

        sums = statistic.begin(recursion.slope_count, noise[0])
        _, sums = recursion.fold(period, start, sums, periods, layout.unroll)
        return statistic.finish(sums, recursion.in_unit_scale, periods) + jnp.zeros_like(lanes.like)

    return statistic_under, sound


def outranked(
    spec: ScopeSpec, layout: Layout, params: jax.Array, lanes: SeriesLanes, pis: Permutations
) -> jax.Array:
    """Step 6. How many of the pi_i the identity outranks, in the total order that nu completes.

    A point whose own variance overflows or vanishes outranks them all.
    """
    statistic_under, sound = statistic_at(spec, layout, params, lanes, pis.hold)
    reference, count = count_comparisons(layout, statistic_under, pis, outranks, lanes.like)
    return jnp.where(sound & ~jnp.isnan(reference), count, pis.last - pis.first)


def rank(outranked: Scalar) -> Scalar:
    """Step 7. R_m(theta), from 1 to m."""
    return 1 + outranked


def in_region(rank: np.ndarray, accepted: int) -> np.ndarray:
    """Step 8. With `accepted` = m - r, the true theta is in with probability 1 - r / m."""
    return rank <= accepted
