"""ScoPe's test of single points: their ranks, or just their membership.

Membership needs fewer and rougher comparisons. Of m - 1, a point is in once it has lost
m - accepted, and out once it has won `accepted`. Each stage filters the data again, so there are
few stages.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from jaxgarch.engine.batches import outranked_at, profiled, scope_slots, screened_at
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import current, running
from jaxgarch.engine.draws import permutations_for
from jaxgarch.engine.fingerprint import Identity, identity
from jaxgarch.engine.launch import join
from jaxgarch.fitting.fit_result import evaluation_of
from jaxgarch.inference.regions.criterion import SampleCriterion, Verdicts
from jaxgarch.kernels.batch import SeriesBatch
from jaxgarch.kernels.scope.alternatives import StatisticChoice, statistic_for
from jaxgarch.kernels.scope.comparisons import Permutations
from jaxgarch.kernels.scope.method import in_region, rank
from jaxgarch.kernels.scope.screen import can_screen
from jaxgarch.kernels.scope.statistic import ScopeSpec
from jaxgarch.models.model import Model
from jaxgarch.models.scale import amplify
from jaxgarch.models.structure import by_name, is_scaled, stacked, variance_names, with_changes
from jaxgarch.notes import Note
from jaxgarch.series.sample import fewest_for

MEAN_SCALED_NOTE = Note(
    "earlier_version",
    "This work was begun with the robust statistic's earlier weight, and is finished with it. That "
    "weight can accept absurd points. Start a new checkpoint for the present one.",
)
_STEPS_IN_CHUNK = 2e8
_TRIAL_POINTS, _CLEAR_ENOUGH = 128, 0.6
# Below this much work, compiling the float32 screen takes longer than it saves.
_STEPS_TO_SCREEN = 1e9


def _between(permutations: Permutations, first: int, last: int) -> Permutations:
    return permutations._replace(first=np.int32(first), last=np.int32(last))


def decide(
    spec: ScopeSpec,
    table: np.ndarray,
    batch: SeriesBatch,
    series: np.ndarray | None,
    permutations: Permutations,
    accepted: int,
) -> np.ndarray:
    """Whether each point is inside, comparing it only until that is certain."""
    m = int(permutations.last)
    wins, compared = np.zeros(len(table), int), np.ones(len(table), int)

    def compare(chosen: bool | np.ndarray, first: int, last: int) -> None:
        undecided = (wins < accepted) & (compared - 1 - wins < m - accepted)
        if first < last and len(rows := np.flatnonzero(chosen & undecided & (compared == first))):
            own = None if series is None else series[rows]
            wins[rows] += outranked_at(
                spec, table[rows], batch, own, _between(permutations, first, last)
            )
            compared[rows] = last

    # One stage admits the clear members, one is just long enough to reject a point that has won
    # all so far, and the rest finish.
    early = m if current().target.wide else min(m, 2 * (m - accepted) + 1)
    compare(True, 1, early)
    compare(wins == early - 1, early, accepted + 1)
    compare(True, early, m)
    compare(True, accepted + 1, m)
    return in_region(rank(wins), accepted)


def decide_screened(
    spec: ScopeSpec,
    table: np.ndarray,
    batch: SeriesBatch,
    permutations: Permutations,
    accepted: int,
) -> np.ndarray:
    """The same answer from float32, with float64 for each point that a close call could turn."""
    m = int(permutations.last)
    enough = np.array([[accepted], [m - accepted]])
    split = m if current().target.wide else accepted + 1
    counts = np.zeros((2, len(table)), int)
    for first, last in ((1, split), (split, m)):
        if first < last and len(rows := np.flatnonzero((counts < enough).all(axis=0))):
            counts[:, rows] += screened_at(
                spec, table[rows], batch, _between(permutations, first, last)
            )
    inside = (counts >= enough)[1]
    if len(rows := np.flatnonzero((counts < enough).all(axis=0))):
        wins = outranked_at(spec, table[rows], batch, None, permutations)
        inside[rows] = in_region(rank(wins), accepted)
    return inside


def outranked_screened(
    spec: ScopeSpec, table: np.ndarray, batch: SeriesBatch, permutations: Permutations
) -> np.ndarray:
    """`outranked_at`, from float32 wherever every comparison is clear.

    Real returns can leave so many close calls that the screen does not pay, so it stops at those.
    """
    wins, clear = np.zeros(len(table), int), np.zeros(len(table), bool)
    tried = np.arange(len(table)) % -(-len(table) // _TRIAL_POINTS) == 0
    for rows in (tried, ~tried):
        if rows.any() and (rows is tried or clear[tried].mean() > _CLEAR_ENOUGH):
            wins[rows], above = screened_at(spec, table[rows], batch, permutations)
            clear[rows] = wins[rows] + above == permutations.last - 1
    if not clear.all():
        wins[~clear] = outranked_at(spec, table[~clear], batch, None, permutations)
    return wins


class _Request(NamedTuple):
    accepted: int
    profile: bool
    ranks: bool
    screen: bool


def _ranks(
    spec: ScopeSpec,
    params: np.ndarray,
    batch: SeriesBatch,
    permutations: Permutations,
    asked: _Request,
) -> np.ndarray:
    """Each point's rank, or for membership alone 1 inside and m outside."""
    if asked.ranks and asked.screen:
        return rank(outranked_screened(spec, params, batch, permutations))
    if asked.ranks:
        return rank(outranked_at(spec, params, batch, None, permutations))
    if asked.screen:
        inside = decide_screened(spec, params, batch, permutations, asked.accepted)
    else:
        inside = decide(spec, params, batch, None, permutations, asked.accepted)
    return np.where(inside, 1, int(permutations.last))


def _judge_chunk(
    spec: ScopeSpec,
    batches: list[SeriesBatch],
    permutations: Permutations,
    asked: _Request,
    table: np.ndarray,
) -> Verdicts:
    """With several batches, one for each presample, a point keeps its lowest rank."""
    tables = [profiled(spec.model, table, batch) if asked.profile else table for batch in batches]
    ranks = [
        _ranks(spec, x, batch, permutations, asked)
        for x, batch in zip(tables, batches, strict=True)
    ]
    params = np.array(tables)[np.argmin(ranks, axis=0), np.arange(len(table))]
    lowest = np.min(ranks, axis=0)
    found = {"params": params, "inside": in_region(lowest, asked.accepted)}
    return {**found, "rank": lowest} if asked.ranks else found


def _amplified(model: Model, table: np.ndarray, factor: float) -> np.ndarray:
    """The points that give `factor` times the variance on the same returns."""
    return stacked(model, amplify(model, by_name(model, table), factor))


@dataclass(frozen=True, eq=False)
class ScopeCriterion(SampleCriterion):
    """`accepted` is the highest rank inside. With `profile`, a point stands for its whole ray.

    `scale_range` holds the factors by which a profiled point is moved along that ray for
    quantities that depend on the scale. `mean_scaled` marks work begun in format 1. It is no part
    of the identity, since a checkpoint says by itself when it was begun.
    """

    statistic: StatisticChoice
    standardize: bool
    m: int
    accepted: int
    hold: int
    seed: int
    permutations: np.ndarray | None
    presamples: tuple[float, ...]
    ranks: bool
    profile: bool = False
    scale_range: tuple[float, ...] = ()
    mean_scaled: bool = False

    @property
    def holds_for_any_law(self) -> bool:
        return is_scaled(self.model)

    @property
    def top_rank(self) -> int:
        return self.m

    def identity(self) -> Identity:
        fields = {
            "model": self.model,
            "sample": self.sample.identity(),
            "statistic": self.statistic,
            "standardize": self.standardize,
            "m": self.m,
            "accepted": self.accepted,
            "hold": self.hold,
            "seed": self.seed,
            "permutations": self.permutations,
            "presamples": self.presamples,
            "ranks": self.ranks,
        }
        return identity("ScopeRanks", fields, profile=self.profile, scale_range=self.scale_range)

    @cached_property
    def _drawn(self) -> Permutations:
        return permutations_for(
            len(self.sample), self.m, self.hold, (self.seed, 0), self.permutations
        )

    def judge(self, table: np.ndarray) -> Verdicts:
        steps = len(self.sample) * self.m * max(1, len(self.presamples))
        with running(steps=steps * len(table)):
            return self._verdicts(table, steps)

    def _verdicts(self, table: np.ndarray, steps: int) -> Verdicts:
        model = with_changes(self.model, init=1.0) if self.presamples else self.model
        batch, length = self.sample.batch(model), len(self.sample)
        presampled = [
            batch.moments._replace(presample=np.array([value])) for value in self.presamples
        ]
        batches = [batch._replace(moments=moments) for moments in presampled] or [batch]
        statistic = statistic_for(self.statistic, self.hold, length, mean_scaled=self.mean_scaled)
        spec = ScopeSpec(model, statistic, self.standardize)
        large = steps * len(table) >= _STEPS_TO_SCREEN
        # A card that runs single launches has fast float64, so a screen would save it little.
        screen = large and can_screen(spec, length) and not current().target.one_launch
        asked = _Request(self.accepted, self.profile, self.ranks, screen)
        size = 64 * int(np.clip(_STEPS_IN_CHUNK / (64 * steps), 1, 16))
        # The few close calls of a screened chunk fill all the lanes, so such chunks are larger.
        size *= 4 if screen else 1
        if current().target.wide:
            size = 4 * scope_slots(spec, self._drawn)
        task = partial(_judge_chunk, spec, batches, self._drawn, asked)
        return map_chunks(task, table, size=size, unit="points")

    def scale_free(self, table: np.ndarray) -> dict[str, np.ndarray]:
        with np.errstate(all="ignore"):
            found = self.model.variance.scale_free(by_name(self.model, table))
        return {name: x for name, x in found.items() if name not in dict(self.model.fixed)}

    def quantities(self, table: np.ndarray) -> dict[str, np.ndarray]:
        found = super().quantities(table)
        found = {
            k: x for k, x in found.items() if k in (*variance_names(self.model), "persistence")
        }
        exact = self.scale_free(table) if self.profile else {}
        return {**exact, **found}

    def held(self, points: np.ndarray) -> tuple[str, ...]:
        """An in-mean term moves along a profiled ray, but that is no range of its own."""
        rides = self.profile and "in_mean" in self.model.free_names
        return tuple(dict.fromkeys((*super().held(points), *["in_mean"] * rides)))

    def widened(self, table: np.ndarray) -> np.ndarray:
        return join(
            [_amplified(self.model, table, factor) for factor in self.scale_range] or [table]
        )

    def bounds_exactly(self, quantity: str | None) -> bool:
        return not self.profile or quantity in self.scale_free(np.ones((1, len(self.names))))

    def reference(self) -> tuple[np.ndarray, np.ndarray] | None:
        if len(self.sample) < fewest_for(self.model):
            return None
        fitted = evaluation_of(self.fit)
        return fitted.point, fitted.full_covariance()[0]
