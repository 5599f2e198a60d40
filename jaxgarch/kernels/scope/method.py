"""ScoPe, in the order of section 6 of Csáji, "Score Permutation Based Finite Sample Inference for
Generalized AutoRegressive Conditional Heteroskedasticity (GARCH) Models".

Arrays have time first and a lane for each parameter vector theta, last. Beyond the paper, the
first `hold` residuals may stay in place, and another `Statistic` may replace the score.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxgarch.kernels.autodiff.jets import Jet
from jaxgarch.kernels.backend import CACHED_PERIODS, Layout, computed_once
from jaxgarch.kernels.batch import SeriesLanes
from jaxgarch.kernels.loops import Index, Tree, reading_ahead, row
from jaxgarch.kernels.ranking import orderings, outranks, sort_keys
from jaxgarch.kernels.scope.comparisons import Permutations, count_comparisons
from jaxgarch.kernels.scope.statistic import Marking, Periods, ScopeSpec, Statistic, UnitConversion
from jaxgarch.kernels.scope.trajectory import (
    FULL_PRECISION,
    Precision,
    VarianceRecursion,
    fold_observed,
)
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Params, Scalar, State
from jaxgarch.models.process import Conditional, Shock
from jaxgarch.models.structure import by_name


def residuals_at(
    model: Model, layout: Layout, p: Params, lanes: SeriesLanes
) -> tuple[jax.Array, jax.Array]:
    """Step 1. Invert the system: e[t] = X[t] / sigma[t]. Also says where every sigma is sound."""
    like = lanes.like

    def keep(t: Index, sound: Scalar, shock: Scalar, given: Conditional) -> tuple[Scalar, Scalar]:
        sound = sound & (given.variance > 0) & (given.variance < jnp.inf)
        return sound, given.innovation(p, model.dist, shock) + 0 * like

    blank = jnp.zeros((lanes.width, len(like)), like.dtype)
    sound, residuals = fold_observed(model, layout, p, lanes, keep, like == like, blank)
    return residuals, sound


def draw_permutations(key: jax.Array, length: int, m: int, hold: int) -> Permutations:
    """Step 2. The identity pi_0, m - 1 random permutations pi_i, and nu, which breaks ties.

    For batches, `engine.draws.permutations_for` sorts the same keys on the host.
    """

    keys = jax.vmap(lambda i: sort_keys(key, i, length - hold))(jnp.arange(1, m))
    moved = hold + orderings(keys)
    pi = jnp.tile(jnp.arange(length, dtype=jnp.int32), (m, 1)).at[1:, hold:].set(moved)
    nu = orderings(sort_keys(key, 0, m))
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

    def marking(self, residuals: jax.Array, periods: Periods) -> Marking:
        return lambda e, square: square

    def begin(self, size: int, residuals: jax.Array, marking: Marking, periods: Periods) -> State:
        return (0.0,) * size

    def update(
        self, sums: State, t: Index, mark: Scalar, variance: Scalar, slopes: Sequence[Scalar]
    ) -> State:
        weight = (1 - mark) / variance
        return tuple(total + weight * slope for total, slope in zip(sums, slopes, strict=True))

    def finish(self, sums: State, in_unit_scale: UnitConversion, periods: Periods) -> Scalar:
        return sum(entry * entry for entry in in_unit_scale(sums))


def permuted(layout: Layout, tables: Tree, pi: jax.Array, t: Index) -> Tree:
    """Row pi(t) of each table, in the form that each back end reads fastest."""
    source = row(pi, t)
    if layout.tiled:
        return jax.tree.map(
            lambda x: x.at[source[None]].get(mode="promise_in_bounds", wrap_negative_indices=False)[
                0
            ],
            tables,
        )
    return row(tables, computed_once(source.astype(jnp.uint32)))


def perturbed_period(
    recursion: VarianceRecursion, t: Index, state: State, e: jax.Array, square: jax.Array
) -> tuple[State, Jet]:
    """Step 5. The perturbed variance, and equation (5): X[t] = sigma[t] e[pi(t)].

    The trajectory is data, so X is built from the variance's value and has no derivative.
    """
    state, variance, shock = recursion.predict(t, state, Shock(e, square, (e < 0).astype(e.dtype)))
    return recursion.step(t, state, shock), variance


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
    residuals, sound = residuals_at(spec.model, layout, p, lanes)
    if spec.standardize:
        residuals = standardised(residuals, periods, spec.statistic.centred)
    marking = spec.statistic.marking(residuals, periods)
    noise = precision.cast((residuals, periods.map(jnp.square, residuals)))
    tabled = spec.statistic.costly_marks and (layout.wide or lanes.width <= CACHED_PERIODS)
    remote = not layout.wide and lanes.width > 4 * CACHED_PERIODS
    marks = periods.map(lambda e: marking(e, e * e), residuals) if tabled else None

    recursion = VarianceRecursion(spec, layout, p, lanes, precision)
    fold = recursion.folder(
        periods, lambda t, state: perturbed_period(recursion, t, state, *row(noise, t))[0]
    )
    no_sums = spec.statistic.begin(recursion.slope_count, residuals, marking, periods)

    def statistic_under(pi: jax.Array, statistic: Statistic = spec.statistic) -> jax.Array:
        def period(t: Index, state: State) -> tuple[State, Scalar, Jet]:
            *drawn, mark = permuted(layout, (*noise, marks), pi, t)
            state, variance = perturbed_period(recursion, t, state, *drawn)
            return state, marking(*drawn) if mark is None else mark, variance

        how = {"loop": partial(reading_ahead, noise[1], pi)} if remote else {}
        _, sums = fold(period, statistic.update, no_sums, **how)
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
