"""Finding the ends of each aim's region, for several series in step.

The observed order's statistic costs 1 / m of a rank, and the critical value moves slowly with the
point. So the search runs on that statistic, and permutes only at a ladder of points across each
end. Between those points the critical value is interpolated.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxgarch.engine.batches import aimed_sums
from jaxgarch.engine.draws import shuffles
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
from jaxgarch.inference.aimed.statistic import AimedTest, Evidence, distances, dot, product
from jaxgarch.kernels.backend import CPU_LANES
from jaxgarch.kernels.loops import Tree
from jaxgarch.kernels.scope.aimed import Orderings
from jaxgarch.kernels.scope.aims import Standing
from jaxgarch.kernels.scope.alternatives import default_hold
from jaxgarch.models.parameter import Params

ROUND = 512
_ENDS_IN_ROUND, _FURTHEST = 18, 4
_LOWEST_RUNG, _HIGHEST_RUNG = 0.8, 1.6


class Cloud(NamedTuple):
    """Tested points, as arrays (series, points, ...). `state` and `level` are as in `Standing`."""

    points: np.ndarray
    evidence: Evidence
    state: np.ndarray
    level: np.ndarray


class Aims(NamedTuple):
    """`at` gives values (series, points, aims) and their gradients."""

    at: Callable[[np.ndarray, Standing], tuple[np.ndarray, np.ndarray]]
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


_Known = tuple[Cloud, _Readings]
_Critical = Callable[[np.ndarray], np.ndarray | float]


def _joined(parts: list[Tree]) -> Tree:
    return jax.tree.map(lambda *pieces: np.concatenate(pieces, axis=1), *parts)


def _guard(evidence: Evidence) -> np.ndarray:
    return np.nan_to_num(np.maximum(evidence.guard, evidence.scale_guard), nan=np.inf)


class AimedSearch:
    """`coming` holds the variance regressors' values beyond the sample, one for each series."""

    def __init__(self, space: Space, test: AimedTest, seed: int, coming: Params) -> None:
        self.space, self.test, self.seed, self._coming = space, test, seed, coming
        length = space.batch.inputs.returns.shape[1]
        hold = default_hold(space.model, "robust", length, None)
        self._observed = Orderings(None, np.int32(hold), np.int32(length))
        rows = np.tile(np.arange(length, dtype=np.int32), (test.m - 1, 1))
        rows[:, hold:] = hold + shuffles(range(1, test.m), length - hold, (seed, 0))
        self._permuted = self._observed._replace(
            rows=padded(rows, (len(rows), capacity(length, 1024)))
        )
        self._count = length - hold
        self.cloud = self._survey()
        self._level_at_estimate = np.zeros_like(self.cloud.level[:, :1])
        self._level_at_estimate[..., 0] = (
            self.cloud.level[:, :1, 0] - self.cloud.evidence.gap[:, :1]
        )

    def observe(self, points: np.ndarray) -> Cloud:
        space = self.space
        noise, sums = aimed_sums(space.model, space.whole(points), space.batch, self._observed)
        sums = jax.tree.map(lambda x: x[:, :, 0], sums)
        level = np.concatenate([np.log(noise.typical)[..., None], -sums.totals / self._count], -1)
        return Cloud(points, self.test.evidence(noise, sums, self._count), sums.state, level)

    def critical_values(
        self, points: np.ndarray, gradients: np.ndarray, scale_free: np.ndarray
    ) -> np.ndarray:
        """At each point, for one aim each."""
        space, found = self.space, []
        for first in range(0, points.shape[1], CPU_LANES):
            part = slice(first, first + CPU_LANES)
            params = space.whole(points[:, part])
            noise, sums = aimed_sums(space.model, params, space.batch, self._permuted)
            noise = jax.tree.map(lambda x: x[:, :, None], noise)
            permuted = self.test.evidence(noise, sums, self._count)
            found.append(self.test.critical_values(permuted, gradients[:, part], scale_free[part]))
        return np.concatenate(found, axis=1)

    def _survey(self) -> Cloud:
        """Scan the whole space, lest a far piece be missed, and score from the best points."""
        space, random = self.space, np.random.default_rng(0)
        cloud = self.observe(np.concatenate([space.estimate, space.scan(ROUND - 1)], axis=1))
        for count in (128, 8):
            guard = np.nan_to_num(
                cloud.evidence.guard + 0.1 * cloud.evidence.scale_guard, nan=np.inf
            )
            rows = np.argsort(guard, axis=1, kind="stable")[:, :count]
            rows[:, -1] = 0
            at, known = pick((cloud.points, cloud.evidence), rows.repeat(ROUND // count, axis=1))
            damping = np.exp(random.uniform(1, 7, (ROUND, 1)))
            root, score = damped_root(space, known, damping)
            move = score * random.uniform(0.3, 1.2, (ROUND, 1))
            if count < 64:
                move += random.uniform(size=(ROUND, 1)) * random.standard_normal(score.shape[1:])
            moved = space.searchable(at + product(root.swapaxes(-1, -2), move))
            cloud = _joined([cloud, self.observe(moved)])
        return cloud

    def _read(self, cloud: Cloud, aims: Aims) -> _Readings:
        def each(columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {name: x[:, None].repeat(count, axis=1) for name, x in columns.items()}

        space, count = self.space, cloud.points.shape[1]
        values, gradients = aims.at(
            cloud.points,
            Standing(
                space.whole(cloud.points),
                space.scale[:, None].repeat(count, axis=1),
                cloud.state,
                cloud.level - self._level_at_estimate,
                each({name: x.mean(axis=1) for name, x in space.regressors.items()}),
                each(self._coming),
            ),
        )
        distance, error = distances(cloud.evidence, gradients, aims.scale_free)
        return _Readings(
            values,
            gradients,
            distance,
            error,
            self.test.nuisance(cloud.evidence, distance, aims.scale_free),
        )

    def _ends(self, known: _Known, critical: np.ndarray | float) -> Ends:
        """Lower ends first. Where no point fits well, the region grows, which keeps its promise.

        It would otherwise shrink to nothing, and a wrong model would seem precisely known.
        """
        cloud, readings = known
        values, distance, error, nuisance = (
            x.swapaxes(1, 2) for x in (readings.values, *readings[2:])
        )
        guard, half = _guard(cloud.evidence)[:, None], self.test.usual_critical / 2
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
        (cloud, readings), ends = known, self._ends(known, self.test.usual_critical)
        series, count, _ = ends.load.shape
        rungs = np.geomspace(_LOWEST_RUNG, _HIGHEST_RUNG, int(np.clip(CPU_LANES // count, 3, 6)))
        rows = np.concatenate([highest(ends.height, ends.load <= x, 1) for x in rungs], axis=-1)
        rows = np.concatenate(np.split(rows, 2, axis=1), axis=-1)
        aim = np.arange(count // 2).repeat(rows.shape[-1])
        chosen = (np.arange(series)[:, None], rows.reshape(series, -1), aim)
        found = self.critical_values(
            cloud.points[chosen[:2]], readings.gradients[chosen], aims.scale_free[aim]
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
            cloud, readings = pool
            ends = self._ends(pool, critical_at(readings.values))
            parents = parents_of(ends)
            tried = self.observe(
                proposals(
                    self.space,
                    (cloud.points, cloud.evidence, readings.gradients),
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
        known = (self.cloud, self._read(self.cloud, aims))
        known = self._push(known, aims, lambda _: 1.15 * usual, effort * (2 + size), 1)
        critical_at = self._ladder(known, aims)
        cloud, readings = known = self._push(known, aims, critical_at, effort * (1 + size), 2)
        if keep:
            self.cloud = cloud
        ends, evidence = self._ends(known, critical_at(readings.values)), cloud.evidence
        rows = highest(ends.height, ends.load <= 1, _FURTHEST)
        heights = np.take_along_axis(ends.height, rows[..., :1], -1).reshape(len(rows), 2, -1)
        furthest = self.space.in_own_units(pick(cloud.points, rows.reshape(len(rows), -1)))
        step = evidence.step + evidence.ray * evidence.gap[..., None]
        guard, left = _guard(evidence), dot(step, product(evidence.information, step))
        least = guard.min(axis=1)
        best = highest(-left, guard <= least[:, None] + usual / 2, 1)
        return Extent(
            furthest.reshape(*heights.shape, _FURTHEST, -1),
            heights * np.array([[-1.0], [1.0]]),
            self.space.in_own_units(pick(cloud.points, best))[:, 0],
            pick(readings.values, best[:, 0]),
            readings.values[:, 0],
            least / usual,
        )
