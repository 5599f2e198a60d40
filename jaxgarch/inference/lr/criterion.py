"""An LR confidence set's test of candidate points, run in chunks."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from jaxgarch.engine.batches import fit_slots, loglik_at
from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.fingerprint import Identity, identity
from jaxgarch.inference.lr.algorithms import NullSimulation, confidence_set, likelihood_ratio
from jaxgarch.inference.lr.early_stopping import count_exceedances
from jaxgarch.inference.lr.nulls import check_nulls
from jaxgarch.inference.regions.criterion import SampleCriterion, Verdicts
from jaxgarch.kernels.batch import SeriesBatch
from jaxgarch.models.model import Model
from jaxgarch.series.points import PointsLike, as_points
from jaxgarch.wording import either


def _logliks(model: Model, batch: SeriesBatch, table: np.ndarray) -> Outputs:
    return {"loglik": loglik_at(model, table, batch)}


@dataclass(frozen=True, eq=False)
class LRCriterion(SampleCriterion):
    """A point is in if its statistic is below `critical`, or `enough` simulated ones reach it."""

    estimate: np.ndarray
    cov: np.ndarray
    maximum: float
    method: str
    critical: float
    enough: int
    replicates: int
    burn: int
    seed: int

    def identity(self) -> Identity:
        fields = {
            "model": self.model,
            "sample": self.sample.identity(),
            "estimate": self.estimate,
            "cov": self.cov,
            "maximum": self.maximum,
            "method": self.method,
            "critical": self.critical,
            "enough": self.enough,
            "replicates": self.replicates,
            "burn": self.burn,
            "seed": self.seed,
        }
        return identity("LikelihoodRatio", fields)

    def checked(self, points: PointsLike, what: str = "points") -> np.ndarray:
        what = either(what, "--grid")
        table = as_points(self.model, points, what)
        check_nulls(self.model, table, what)
        return table

    def judge(self, table: np.ndarray) -> Verdicts:
        task = partial(_logliks, self.model, self.sample.batch(self.model))
        at_null = map_chunks(task, table, size=8192, unit="points", least=1024)["loglik"]
        ratios = likelihood_ratio(self.maximum, at_null)
        counts, refits, failed = np.zeros((3, len(table)), int)

        def passes_monte_carlo(rows: np.ndarray) -> np.ndarray:
            if len(finite := rows[np.isfinite(ratios[rows])]):
                found = self._exceedances(table[finite], ratios[finite])
                counts[finite] = found["count"]
                refits[finite] = found["refits"]
                failed[finite] = found["failed"]
            return counts[rows] >= self.enough

        inside = confidence_set(ratios, self.critical, self.method, passes_monte_carlo)
        return {"params": table, "inside": inside, "lr": ratios, "refits": refits, "failed": failed}

    def _exceedances(self, table: np.ndarray, ratios: np.ndarray) -> Outputs:
        sample, seeds = self.sample, (self.seed, 0)
        simulation = NullSimulation(self.model, len(sample), self.burn, sample.regressors, seeds)
        return map_chunks(
            partial(count_exceedances, simulation, self.enough, self.replicates),
            (table, ratios, np.zeros(len(table), int)),
            size=max(1, max(4096, fit_slots(len(sample))) // self.replicates),
            unit="candidates",
            least=2,
        )

    def reference(self) -> tuple[np.ndarray, np.ndarray]:
        return self.estimate, self.cov
