"""Whether a point is in an LR confidence set: steps 2 and 3 of Luger's Algorithm 2."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from jaxgarch.engine.batches import loglik_at
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.inference.lr.point_test import (
    Design,
    check_nulls,
    count_exceedances,
    likelihood_ratio,
)
from jaxgarch.inference.regions.region import Criterion, Verdicts
from jaxgarch.models.model import Model
from jaxgarch.series.points import as_points
from jaxgarch.series.sample import Sample


def _logliks(model: Model, pool: Any, table: np.ndarray) -> Verdicts:
    return {"loglik": loglik_at(model, table, pool)}


@dataclass(frozen=True, eq=False)
class LikelihoodRatio(Criterion):
    """A point is in if its statistic is below `critical`, or `enough` simulated ones reach it."""

    model: Model
    sample: Sample
    estimate: np.ndarray
    cov: np.ndarray
    maximum: float
    method: str
    critical: float
    enough: int
    replicates: int
    burn: int
    seed: int

    @property
    def names(self) -> tuple[str, ...]:
        return self.model.names

    def checked(self, points: Any, what: str = "points") -> np.ndarray:
        table = as_points(self.model, points, what)
        check_nulls(self.model, table, what)
        return table

    def judge(self, table: np.ndarray) -> Verdicts:
        model, length = self.model, len(self.sample)
        task = partial(_logliks, model, self.sample.pool(model))
        ratios = likelihood_ratio(
            self.maximum, map_chunks(task, table, size=8192, unit="points", least=1024)["loglik"]
        )
        inside = (ratios <= self.critical) & (self.method != "bootstrap")
        refits, failed = np.zeros((2, len(table)), int)
        if self.method != "asymptotic" and len(
            rest := np.flatnonzero(~inside & np.isfinite(ratios))
        ):
            design = Design(model, length, self.burn, self.sample.regressors, (self.seed, 0))
            simulate = partial(count_exceedances, design, self.enough, self.replicates)
            size = max(1, 4096 // self.replicates)
            found = map_chunks(
                simulate,
                (table[rest], ratios[rest], 0 * rest),
                size=size,
                unit="candidates",
                least=8,
            )
            inside[rest] = found["count"] >= self.enough
            refits[rest] = found["refits"]
            failed[rest] = found["failed"]
        return {"params": table, "inside": inside, "lr": ratios, "refits": refits, "failed": failed}

    def reference(self) -> tuple[np.ndarray, np.ndarray | None]:
        return self.estimate, self.cov
