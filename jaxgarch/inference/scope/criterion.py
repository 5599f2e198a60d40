"""ScoPe's test of single points: their ranks, or just their membership."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from jaxgarch.engine.batches import outranked_at, profiled
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import current
from jaxgarch.engine.draws import orders_for
from jaxgarch.engine.launch import join
from jaxgarch.fitting.fit import fit_sample
from jaxgarch.inference.regions.ellipsoid import full_covariance
from jaxgarch.inference.regions.region import Criterion, Verdicts
from jaxgarch.inference.scope.membership import decide, decide_screened
from jaxgarch.kernels.batch import Pool
from jaxgarch.kernels.scope.alternatives import statistic_for
from jaxgarch.kernels.scope.screen import can_screen
from jaxgarch.kernels.scope.trajectory import Orders, Setup
from jaxgarch.models.model import Model
from jaxgarch.series.sample import Sample, fewest_for

_STEPS_IN_CHUNK = 2e8
# Below this much work, compiling the float32 screen takes longer than it saves.
_STEPS_TO_SCREEN = 1e9


class _Request(NamedTuple):
    accepted: int
    profile: bool
    ranks: bool
    screen: bool


def _ranks(setup: Setup, params: np.ndarray, pool: Pool, orders: Orders, asked: _Request) -> Any:
    """Each point's rank, or for membership alone 1 inside and m outside."""
    if asked.ranks:
        return 1 + outranked_at(setup, params, pool, None, orders)
    if asked.screen:
        inside = decide_screened(setup, params, pool, orders, asked.accepted)
    else:
        inside = decide(setup, params, pool, None, orders, asked.accepted)
    return np.where(inside, 1, int(orders.last))


def _judge_chunk(
    setup: Setup, pools: list[Pool], orders: Orders, asked: _Request, table: np.ndarray
) -> Verdicts:
    """With several pools, one for each presample, a point keeps its lowest rank."""
    tables = [profiled(setup.model, table, pool) if asked.profile else table for pool in pools]
    ranks = [_ranks(setup, x, pool, orders, asked) for x, pool in zip(tables, pools, strict=True)]
    params = np.array(tables)[np.argmin(ranks, axis=0), np.arange(len(table))]
    rank = np.min(ranks, axis=0)
    found = {"params": params, "inside": rank <= asked.accepted}
    return {**found, "rank": rank} if asked.ranks else found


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
        steps = length * self.m * len(pools)
        large = steps * len(table) >= _STEPS_TO_SCREEN
        screen = large and not self.ranks and can_screen(setup, length)
        asked = _Request(self.accepted, self.profile, self.ranks, screen)
        size = 64 * int(np.clip(_STEPS_IN_CHUNK / (64 * steps), 1, 16))
        # The few close calls of a screened chunk cost a whole block, so such chunks are larger.
        size *= 16 if current().target.wide else 4 if screen else 1
        task = partial(_judge_chunk, setup, pools, self._orders, asked)
        return map_chunks(task, table, size=size, unit="points")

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
