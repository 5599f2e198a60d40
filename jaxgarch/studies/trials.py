"""A batch of simulated samples, as each method of a study sees it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxgarch.engine.batches import fit_pool, pool_of
from jaxgarch.engine.draws import Seeds
from jaxgarch.kernels.batch import Pool
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.kernels.solver.fitting import Estimates
from jaxgarch.kernels.solver.newton import CONVERGED
from jaxgarch.models.model import Model


@dataclass(frozen=True, eq=False)
class Trials:
    """What a study's method receives. It returns a dict of arrays with one value for each trial.

    Attributes:
        returns: The samples, a row for each trial.
        numbers: Each trial's number. Seed any randomness from it, so that chunks do not matter.
        model: The model to fit.
        truth: The true parameters, in `model.names` order.
        nulls: False points, a row each, against which power is measured.
        points: Points over which relative areas and widths are measured.
        level: The nominal coverage.
        seed: The study's seed.
    """

    returns: np.ndarray
    numbers: np.ndarray
    model: Model
    truth: np.ndarray
    nulls: np.ndarray
    points: np.ndarray
    level: float
    seed: int
    _burn: int

    @property
    def estimates(self) -> np.ndarray:
        """Each trial's maximum likelihood estimate. All methods share the one batch of fits."""
        return self._fits.params

    @property
    def converged(self) -> np.ndarray:
        """Whether each of those fits converged."""
        return self._fits.status == CONVERGED

    @cached_property
    def _pool(self) -> Pool:
        return pool_of(self.model, Inputs(self.returns))

    @cached_property
    def _fits(self) -> Estimates:
        return fit_pool(self.model, self._pool)

    @property
    def _candidates(self) -> np.ndarray:
        return np.vstack([self.truth, self.nulls, self.points])

    def _seeds(self, purpose: int) -> Seeds:
        return self.seed, 16 * self.returns.shape[1] + purpose

    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Every (trial, candidate) pair: the candidates repeated, and each row's trial."""
        candidates = self._candidates
        return np.tile(candidates, (len(self.numbers), 1)), np.repeat(
            np.arange(len(self.numbers)), len(candidates)
        )

    def _region_metrics(self, inside: np.ndarray) -> dict[str, np.ndarray]:
        """Coverage, size, power, relative area and widths, from each pair's membership."""
        inside = inside.reshape(len(self.numbers), -1)
        covered = inside[:, 0]
        accepted = inside[:, 1 : 1 + len(self.nulls)]
        members = inside[:, 1 + len(self.nulls) :]
        found = {"coverage": covered, "size": ~covered}
        found.update({f"power:null {k}": ~column for k, column in enumerate(accepted.T)})
        if len(self.points):
            found["relative_area"] = members.mean(axis=1)
            for name, values in zip(self.model.names, self.points.T, strict=True):
                if np.ptp(values):
                    high = np.where(members, values, -np.inf).max(axis=1)
                    low = np.where(members, values, np.inf).min(axis=1)
                    found[f"width:{name}"] = np.maximum(high - low, 0.0)
        return found

    def _interval_metrics(self, lower: np.ndarray, upper: np.ndarray) -> dict[str, np.ndarray]:
        found = {}
        for k, name in enumerate(self.model.names):
            if name in self.model.free_names:
                found[f"interval_coverage:{name}"] = (lower[:, k] <= self.truth[k]) & (
                    self.truth[k] <= upper[:, k]
                )
                found[f"interval_width:{name}"] = upper[:, k] - lower[:, k]
        return found


Method = Callable[[Trials], dict[str, Any]]
