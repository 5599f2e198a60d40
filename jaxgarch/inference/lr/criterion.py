"""An LR confidence set's test of candidate points, run in chunks.

It takes step 3 of Algorithm 2 with fewer refits: a point stops once its p-value is sure to pass.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from jaxgarch.engine.batches import fit_slots, loglik_at
from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import current, running
from jaxgarch.engine.fingerprint import Identity, identity
from jaxgarch.inference.lr.algorithms import (
    NullSimulation,
    confidence_set,
    likelihood_ratio,
    simulated_ratios,
)
from jaxgarch.inference.lr.nulls import check_nulls
from jaxgarch.inference.regions.criterion import SampleCriterion, Verdicts
from jaxgarch.kernels.batch import SeriesBatch
from jaxgarch.models.model import Model
from jaxgarch.series.points import PointsLike, as_points
from jaxgarch.wording import either


def count_exceedances(
    simulation: NullSimulation,
    enough: int,
    replicates: int,
    items: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> Outputs:
    """For each point, how many simulated statistics reach the observed one, stopping at `enough`.

    `items` holds the points, their observed statistics and their first replicate numbers.
    """
    table, observed, offsets = items
    counts, refits, failed = np.zeros((3, len(table)), int)
    done, step = 0, 2 * enough
    while done < replicates and len(pending := np.flatnonzero(counts < enough)):
        numbers = np.arange(done, min(replicates, done + min(step, 1024)))
        group = max(1, 4 * fit_slots(simulation.length) // len(numbers))
        for rows in np.split(pending, range(group, len(pending), group)):
            found = simulated_ratios(simulation, (table[rows], offsets[rows, None] + numbers))
            counts[rows] += (found["ratios"] >= observed[rows, None]).sum(axis=1)
            failed[rows] += found["failed"].sum(axis=1)
        refits[pending] += len(numbers)
        done, step = done + len(numbers), replicates
    return {"count": counts, "refits": refits, "failed": failed}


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

    def judge(self, table: np.ndarray, furthest: float = np.inf) -> Verdicts:
        """A point whose statistic passes `furthest` critical values is left out unsimulated."""
        with running(
            fitted=len(table) * self.replicates // 4 * bool(self.enough) * len(self.sample)
        ):
            return self._verdicts(table, furthest)

    def _verdicts(self, table: np.ndarray, furthest: float) -> Verdicts:
        task = partial(_logliks, self.model, self.sample.batch(self.model))
        at_null = map_chunks(task, table, size=8192, unit="points", least=1024)["loglik"]
        ratios = likelihood_ratio(self.maximum, at_null)
        counts, refits, failed = np.zeros((3, len(table)), int)

        def passes_monte_carlo(rows: np.ndarray) -> np.ndarray:
            if len(finite := rows[ratios[rows] < furthest * self.critical]):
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
        # Most points stop after a few replicates, so a GPU needs many of them to fill its lanes.
        refits = max(4096, fit_slots(len(sample)) * (8 if current().target.one_launch else 1))
        return map_chunks(
            partial(count_exceedances, simulation, self.enough, self.replicates),
            (table, ratios, np.zeros(len(table), int)),
            size=max(1, refits // self.replicates),
            unit="candidates",
            least=2,
        )

    def reference(self) -> tuple[np.ndarray, np.ndarray]:
        return self.estimate, self.cov
