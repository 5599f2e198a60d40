"""Finding the ends of each aim's region, for several series in step.

The observed order's statistic costs 1 / m of a rank, and the critical value moves slowly with the
point. So the search runs on that statistic, and permutes only at a ladder of points across each
end. Between those points the critical value is interpolated.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from jaxgarch.engine.batches import aimed_sums
from jaxgarch.engine.draws import orderings
from jaxgarch.engine.launch import capacity, padded
from jaxgarch.inference.aimed.proposals import (
    Ends,
    damped_root,
    highest,
    parents_of,
    pick,
    proposals,
)
from jaxgarch.inference.aimed.space import Space
from jaxgarch.inference.aimed.statistic import AimedTest, Evidence, distances, product
from jaxgarch.kernels.backend import CPU_LANES
from jaxgarch.kernels.loops import Tree
from jaxgarch.kernels.scope.aimed import Noise, Orderings, Trajectory
from jaxgarch.kernels.scope.aims import FilteredPoint
from jaxgarch.kernels.scope.alternatives import default_hold
from jaxgarch.models.parameter import Params
from jaxgarch.models.structure import hints_of

ROUND = 512
_ENDS_IN_ROUND, _FURTHEST = 18, 4
_LOWEST_RUNG, _HIGHEST_RUNG = 0.8, 1.6
# In large samples, the truth falls this far behind the fit less than once in 100,000 times.
_LIKELIHOOD_MARGIN = 12.0


class TestedPoints(NamedTuple):
    """As arrays (series, points, ...). `state` and `level` are as in `FilteredPoint`."""

    points: np.ndarray
    evidence: Evidence
    state: np.ndarray
    level: np.ndarray


class Aims(NamedTuple):
    """`at` gives values (series, points, aims) and their gradients."""

    at: Callable[[np.ndarray, FilteredPoint], tuple[np.ndarray, np.ndarray]]
    scale_free: np.ndarray


class Extent(NamedTuple):
    """What the search found for each series.

    `furthest` holds the points furthest inside at each end, as (2, aims, few, parameters), and
    `ends` the aims' values there. `centre` is the point that fits best, with the aims' `middle`
    values. Its `misfit` is above 1 where even it is rejected. The search's first point is the
    estimate.
    """

    furthest: np.ndarray
    ends: np.ndarray
    centre: np.ndarray
    middle: np.ndarray
    at_estimate: np.ndarray
    misfit: np.ndarray


class _Readings(NamedTuple):
    values: np.ndarray
    gradients: np.ndarray
    distance: np.ndarray
    error: np.ndarray
    nuisance: np.ndarray


_Known = tuple[TestedPoints, _Readings]
_Critical = Callable[[np.ndarray], np.ndarray | float]


def _joined(parts: list[Tree]) -> Tree:
    return jax.tree.map(lambda *pieces: np.concatenate(pieces, axis=1), *parts)


def _likelihood_margin(space: Space, test: AimedTest) -> float:
    """How far a point's log-likelihood may lie below the fit's.

    Where the score nearly vanishes along whole faces of far worse points, no row is exact, so the
    search spends a tenth of the error rate on a profile likelihood's limit.
    """
    if hints_of(space.model).flat_score:
        return float(special.chdtri(1, test.error_rate / 10)) / 2
    return _LIKELIHOOD_MARGIN + len(space.names)


def _guard(evidence: Evidence) -> np.ndarray:
    return np.nan_to_num(np.maximum(evidence.guard, evidence.scale_guard), nan=np.inf)


def _best_fitting(evidence: Evidence, critical: float) -> tuple[np.ndarray, np.ndarray]:
    """The row nearest to the score's root, of those that the guard likes, and the least guard."""
    guard = _guard(evidence)
    least = guard.min(axis=1)
    return highest(-evidence.joint, guard <= least[:, None] + critical / 2, 1), least


class AimedSearch:
    """`coming` holds the variance regressors' values beyond the sample, one for each series."""

    def __init__(self, space: Space, test: AimedTest, seed: int, coming: Params) -> None:
        self.space, self.test, self.seed, self._coming = space, test, seed, coming
        length = space.batch.inputs.returns.shape[1]
        hold = default_hold(space.model, "robust", length, None)
        hold = space.model.hold_back if hints_of(space.model).misleads_search else hold
        self._observed = Orderings(None, np.int32(hold), np.int32(length))
        rows = orderings(length, test.m, hold, seed)[1:]
        self._permuted = self._observed._replace(
            rows=padded(rows, (len(rows), capacity(length, 1024)))
        )
        self._count, self._margin = length - hold, _likelihood_margin(space, test)
        self._at_estimate = self._noise_and_sums(space.estimate, self._observed)[0]
        self.tested = self._survey()

    def _noise_and_sums(self, points: np.ndarray, orders: Orderings) -> tuple[Noise, Trajectory]:
        return aimed_sums(self.space.model, self.space.whole(points), self.space.batch, orders)

    def observe(self, points: np.ndarray) -> TestedPoints:
        noise, sums = self._noise_and_sums(points, self._observed)
        sums = jax.tree.map(lambda x: x[:, :, 0], sums)
        # A filter that breaks down leaves a few huge residuals, in which no order can be seen.
        fitted = self._at_estimate
        allowed = self._margin * np.maximum(fitted.second / fitted.size**2 - 1, 1)
        broken = self._count * (noise.loss - fitted.loss) > allowed
        typical = noise.typical * fitted.second / fitted.typical
        noise = noise._replace(typical=np.where(broken, np.nan, noise.typical))
        level = np.concatenate([np.log(typical)[..., None], -sums.totals / self._count], axis=-1)
        return TestedPoints(points, self.test.evidence(noise, sums, self._count), sums.state, level)

    def critical_values(
        self, points: np.ndarray, gradients: np.ndarray, scale_free: np.ndarray
    ) -> np.ndarray:
        """At each point, for one aim each."""
        found = []
        for first in range(0, points.shape[1], CPU_LANES):
            part = slice(first, first + CPU_LANES)
            noise, sums = self._noise_and_sums(points[:, part], self._permuted)
            noise = jax.tree.map(lambda x: x[:, :, None], noise)
            permuted = self.test.evidence(noise, sums, self._count)
            found.append(self.test.critical_values(permuted, gradients[:, part], scale_free[part]))
        return np.concatenate(found, axis=1)

    def _survey(self) -> TestedPoints:
        """Scan the whole space, lest a far piece be missed, and score from the best points."""
        space, random = self.space, np.random.default_rng(0)
        tested = self.observe(np.concatenate([space.estimate, space.scan(ROUND - 1)], axis=1))
        for count in (128, 8):
            guard = np.nan_to_num(
                tested.evidence.guard + 0.1 * tested.evidence.scale_guard, nan=np.inf
            )
            rows = np.argsort(guard, axis=1, kind="stable")[:, :count]
            rows[:, -1] = 0
            at, known = pick((tested.points, tested.evidence), rows.repeat(ROUND // count, axis=1))
            damping = np.exp(random.uniform(1, 7, (ROUND, 1)))
            root, score = damped_root(space, known, damping)
            move = score * random.uniform(0.3, 1.2, (ROUND, 1))
            if count < 64:
                move += random.uniform(size=(ROUND, 1)) * random.standard_normal(score.shape[1:])
            moved = space.searchable(at + product(root.swapaxes(-1, -2), move))
            tested = _joined([tested, self.observe(moved)])
        return tested

    def _read(self, tested: TestedPoints, aims: Aims) -> _Readings:
        def each(columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {name: x[:, None].repeat(count, axis=1) for name, x in columns.items()}

        space, count = self.space, tested.points.shape[1]
        values, gradients = aims.at(
            tested.points,
            FilteredPoint(
                space.whole(tested.points),
                space.scale[:, None].repeat(count, axis=1),
                tested.state,
                tested.level,
                each({name: x.mean(axis=1) for name, x in space.regressors.items()}),
                each(self._coming),
            ),
        )
        distance, error = distances(tested.evidence, gradients, aims.scale_free)
        return _Readings(
            values,
            gradients,
            distance,
            error,
            self.test.nuisance(tested.evidence, distance, aims.scale_free),
        )

    def _ends(self, known: _Known, critical: np.ndarray | float) -> Ends:
        """Lower ends first. Where no point fits well, the region grows, which keeps its promise.

        It would otherwise shrink to nothing, and a wrong model would seem precisely known.
        """
        tested, readings = known
        values, distance, error, nuisance = (
            x.swapaxes(1, 2) for x in (readings.values, *readings[2:])
        )
        guard, half = _guard(tested.evidence)[:, None], self.test.usual_critical / 2
        guard = guard - np.clip(guard.min(axis=-1, keepdims=True) - half, 0, 1e300)
        statistic = np.maximum(distance**2 + nuisance, guard)
        critical = np.maximum(critical, statistic.min(axis=-1, keepdims=True) + half)
        critical, guard = (np.broadcast_to(x, values.shape) for x in (critical, guard))
        return Ends(
            np.concatenate([-values, values], axis=1),
            np.concatenate([-distance, distance], axis=1),
            *(
                np.tile(x, (1, 2, 1))
                for x in (error, guard, np.maximum(critical - nuisance, 0), statistic / critical)
            ),
        )

    def _ladder(self, known: _Known, aims: Aims) -> _Critical:
        """Permute across each end. Gives the map from aims' values to their critical values."""
        (tested, readings), ends = known, self._ends(known, self.test.usual_critical)
        series, count, _ = ends.load.shape
        rungs = np.geomspace(_LOWEST_RUNG, _HIGHEST_RUNG, int(np.clip(CPU_LANES // count, 3, 6)))
        rows = np.concatenate([highest(ends.height, ends.load <= x, 1) for x in rungs], axis=-1)
        rows = np.concatenate(np.split(rows, 2, axis=1), axis=-1)
        aim = np.arange(count // 2).repeat(rows.shape[-1])
        chosen = (np.arange(series)[:, None], rows.reshape(series, -1), aim)
        found = self.critical_values(
            tested.points[chosen[:2]], readings.gradients[chosen], aims.scale_free[aim]
        ).reshape(rows.shape)
        places = readings.values[chosen].reshape(rows.shape)

        def interpolated(values: np.ndarray) -> np.ndarray:
            critical = np.empty((series, count // 2, values.shape[1]))
            for i, k in np.ndindex(series, count // 2):
                order = np.argsort(places[i, k])
                critical[i, k] = np.interp(values[i, :, k], places[i, k, order], found[i, k, order])
            return critical

        return interpolated

    def _push(
        self, known: _Known, aims: Aims, critical_at: _Critical, rounds: int, seed: int
    ) -> _Known:
        """`known` with the points of some more rounds. Only the best points take part in each."""
        count, random = 2 * len(aims.scale_free), np.random.default_rng(seed)
        each, pool, found = ROUND * -(-count // _ENDS_IN_ROUND) // count, known, [known]
        for _ in range(rounds):
            tested, readings = pool
            ends = self._ends(pool, critical_at(readings.values))
            parents = parents_of(ends)
            tried = self.observe(
                proposals(
                    self.space,
                    (tested.points, tested.evidence, readings.gradients),
                    ends,
                    parents,
                    each,
                    random,
                )
            )
            found.append((tried, self._read(tried, aims)))
            best = (ends.load.argmin(axis=-1), ends.guard[:, :1].argmin(axis=-1))
            kept = np.concatenate([parents.reshape(len(parents), -1), *best], axis=1)
            pool = _joined([pick(pool, kept), found[-1]])
        return _joined(found)

    def extent(self, aims: Aims, *, keep: bool = False) -> Extent:
        """Push both ends of every aim outward. With `keep`, later searches start from this one."""
        usual, effort, size = (
            self.test.usual_critical,
            self.test.tuning.effort,
            len(self.space.names),
        )
        known = (self.tested, self._read(self.tested, aims))
        known = self._push(known, aims, lambda _: 1.15 * usual, effort * (4 + size), 1)
        # Chosen before any permutation is used, the centre does not depend on the seed.
        best, least = _best_fitting(known[0].evidence, usual)
        critical_at = self._ladder(known, aims)
        tested, readings = known = self._push(known, aims, critical_at, effort * max(size, 3), 2)
        if keep:
            self.tested = tested
        ends = self._ends(known, critical_at(readings.values))
        rows = highest(ends.height, ends.load <= 1, _FURTHEST)
        heights = np.take_along_axis(ends.height, rows[..., :1], -1).reshape(len(rows), 2, -1)
        furthest = self.space.in_own_units(pick(tested.points, rows.reshape(len(rows), -1)))
        return Extent(
            furthest.reshape(*heights.shape, _FURTHEST, -1),
            heights * np.array([[-1.0], [1.0]]),
            self.space.in_own_units(pick(tested.points, best))[:, 0],
            pick(readings.values, best[:, 0]),
            readings.values[:, 0],
            least / usual,
        )
