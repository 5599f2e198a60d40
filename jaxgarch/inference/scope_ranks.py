"""ScoPe's test of single points: their ranks, or just their membership."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from jaxgarch.core._blocks import Pool
from jaxgarch.core._scope import Orders, Setup
from jaxgarch.core._statistics import statistic_for
from jaxgarch.engine.batches import outranked_at, profiled
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import current
from jaxgarch.engine.draws import orders_for
from jaxgarch.engine.launch import join
from jaxgarch.inference.ellipsoid import full_covariance
from jaxgarch.inference.fit import fit_sample
from jaxgarch.inference.region import Criterion, Verdicts
from jaxgarch.inference.sample import Sample, fewest_for
from jaxgarch.models.model import Model

_STEPS_IN_CHUNK = 2e8


def decide(
    setup: Setup, table: np.ndarray, pool: Pool, series: Any, orders: Orders, accepted: int
) -> np.ndarray:
    """Membership, comparing each point only until its decision is certain.

    A point is in once m - accepted permutations stand above it, and out once it outranks
    `accepted`.
    """
    m = int(orders.last)
    counts, compared = np.zeros(len(table), int), np.ones(len(table), int)

    def compare(chosen: np.ndarray, first: int, last: int) -> None:
        undecided = (counts < accepted) & (compared - 1 - counts < m - accepted)
        if first < last and len(rows := np.flatnonzero(chosen & undecided & (compared == first))):
            part = orders._replace(first=np.int32(first), last=np.int32(last))
            counts[rows] += outranked_at(
                setup, table[rows], pool, None if series is None else series[rows], part
            )
            compared[rows] = last

    # Each stage filters the data again, so there are few: one that admits the clear members, one
    # just long enough to reject a point that has outranked all so far, and the rest.
    everyone, early = (
        np.ones(len(table), bool),
        m if current().target.wide else min(m, 2 * (m - accepted) + 1),
    )
    compare(everyone, 1, early)
    compare(counts == early - 1, early, accepted + 1)
    compare(everyone, early, m)
    compare(everyone, accepted + 1, m)
    return counts < accepted


def _judge_chunk(
    setup: Setup, pools: list[Pool], orders: Orders, how: Any, table: np.ndarray
) -> Verdicts:
    """With several pools, one for each presample, a point keeps its lowest rank."""
    accepted, profile, ranks = how
    best: Verdicts = {}
    for pool in pools:
        params = profiled(setup.model, table, pool) if profile else table
        if ranks:
            rank = 1 + outranked_at(setup, params, pool, None, orders)
        else:
            rank = np.where(
                decide(setup, params, pool, None, orders, accepted), 1, int(orders.last)
            )
        better = rank < best.get("rank", np.inf)
        best = {
            "params": np.where(better[:, None], params, best.get("params", params)),
            "rank": np.minimum(rank, best.get("rank", rank)),
        }
    inside = best["rank"] <= accepted
    return {**best, "inside": inside} if ranks else {"params": best["params"], "inside": inside}


def amplified(model: Model, table: np.ndarray, factor: float) -> np.ndarray:
    """The points that give `factor` times the variance on the same returns."""
    p = model._amplify(model._named(table), factor)
    return np.stack([np.asarray(p[name]) for name in model.names], axis=-1)


@dataclass(frozen=True, eq=False)
class ScopeRanks(Criterion):
    """`accepted` is the highest rank inside. With `profile`, a point stands for its whole ray.

    `scale_range` holds the factors by which a profiled point is moved along that ray for
    quantities that depend on the scale.
    """

    model: Model
    sample: Sample
    statistic: Any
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

    @property
    def names(self) -> tuple[str, ...]:
        return self.model.names

    @cached_property
    def _orders(self) -> Orders:
        return orders_for(len(self.sample), self.m, self.hold, (self.seed, 0), self.permutations)

    def judge(self, table: np.ndarray) -> Verdicts:
        model = self.model._with(init=1.0) if self.presamples else self.model
        pool, length = self.sample.pool(model), len(self.sample)
        origins = [pool.origin._replace(variance=np.array([value])) for value in self.presamples]
        pools = [pool._replace(origin=origin) for origin in origins] or [pool]
        setup = Setup(model, statistic_for(self.statistic, self.hold, length), self.standardize)
        task = partial(
            _judge_chunk, setup, pools, self._orders, (self.accepted, self.profile, self.ranks)
        )
        blocks = int(np.clip(_STEPS_IN_CHUNK / (64 * length * self.m * len(pools)), 1, 16))
        return map_chunks(
            task, table, size=64 * blocks * (16 if current().target.wide else 1), unit="points"
        )

    def scale_free(self, table: np.ndarray) -> dict[str, np.ndarray]:
        with np.errstate(all="ignore"):
            found = self.model.variance.scale_free(self.model._named(table))
        return {name: x for name, x in found.items() if name not in dict(self.model.fixed)}

    def quantities(self, table: np.ndarray) -> dict[str, np.ndarray]:
        found = super().quantities(table)
        found = {
            k: x for k, x in found.items() if k in (*self.model._variance_names, "persistence")
        }
        exact = self.scale_free(table) if self.profile else {}
        return {**exact, **found}

    def widened(self, table: np.ndarray) -> np.ndarray:
        return join(
            [amplified(self.model, table, factor) for factor in self.scale_range] or [table]
        )

    def bounds_exactly(self, quantity: str | None) -> bool:
        return not self.profile or quantity in self.scale_free(np.ones((1, len(self.names))))

    def reference(self) -> tuple[np.ndarray, np.ndarray | None] | None:
        if len(self.sample) < fewest_for(self.model):
            return None
        fit = fit_sample(self.sample, self.model)
        return fit._point, full_covariance(fit)[0]
