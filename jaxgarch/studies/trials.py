"""A batch of simulated samples, as each method of a study sees it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from jaxgarch.engine.batches import fit_batch, series_batch
from jaxgarch.engine.draws import Seeds
from jaxgarch.kernels.batch import SeriesBatch
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.kernels.solver.fitting import Estimates
from jaxgarch.kernels.solver.newton import CONVERGED
from jaxgarch.models.model import Model


class Stream(IntEnum):
    """What a stream of random numbers is for."""

    RETURNS = 0
    SCOPE = 1
    LR = 2
    BOOTSTRAP = 3


def stream_seeds(seed: int, length: int, purpose: Stream) -> Seeds:
    """Each sample size has its own streams, so that its results are independent of the others'."""
    return seed, 16 * length + purpose


@dataclass(frozen=True, eq=False)
class TrialSamples:
    """The trials as the kernels take them, with the fits that all methods share."""

    model: Model
    batch: SeriesBatch
    burn: int
    seed: int

    @cached_property
    def fits(self) -> Estimates:
        return fit_batch(self.model, self.batch)

    def seeds(self, purpose: Stream) -> Seeds:
        return stream_seeds(self.seed, self.batch.inputs.returns.shape[1], purpose)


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
        return self._samples.fits.params

    @property
    def converged(self) -> np.ndarray:
        """Whether each of those fits converged."""
        return self._samples.fits.status == CONVERGED

    @cached_property
    def _samples(self) -> TrialSamples:
        batch = series_batch(self.model, Inputs(self.returns))
        return TrialSamples(self.model, batch, self._burn, self.seed)


def samples_of(trials: Trials) -> TrialSamples:
    """The built-in methods' way to the trials' workings, which stay out of their public members."""
    return trials._samples  # noqa: SLF001


Method = Callable[[Trials], Mapping[str, ArrayLike]]
