"""A batch of simulated samples, as each method of a study sees it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgarch.defaults import DEFAULT_TAIL
from jaxgarch.engine.batches import fit_batch, series_batch
from jaxgarch.engine.draws import Seeds
from jaxgarch.fitting.fit import labelled_fit
from jaxgarch.fitting.fit_result import Fit
from jaxgarch.kernels.batch import SeriesBatch
from jaxgarch.kernels.loops import rows_of
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.kernels.solver.fitting import Estimates
from jaxgarch.kernels.solver.newton import CONVERGED
from jaxgarch.limits import check_probability
from jaxgarch.models.model import Model
from jaxgarch.models.structure import observed_columns
from jaxgarch.series.regressors import Columns
from jaxgarch.series.sample import Sample


class Stream(IntEnum):
    """What a stream of random numbers is for."""

    RETURNS = 0
    SCOPE = 1
    LR = 2
    BOOTSTRAP = 3
    GENERATOR = 4
    TESTS = 5


def stream_seeds(seed: int, length: int, purpose: Stream) -> Seeds:
    """Each sample size has its own streams, so that its results are independent of the others'."""
    return seed, 16 * length + purpose


def own_entropy(seeds: Seeds, number: int) -> np.random.SeedSequence:
    """For a trial, or a fixed group of them, whatever its chunk."""
    return np.random.SeedSequence(seeds, spawn_key=(int(number),))


class TrueRisk(NamedTuple):
    """What the truth knows of some trials. `variance` may have the next period as a last column.

    `losses(tail)` gives that period's VaR and ES, and `next_columns` holds its regressors.
    """

    variance: np.ndarray | None = None
    losses: Callable[[float], tuple[ArrayLike, ArrayLike]] | None = None
    next_columns: Columns | None = None


@dataclass(frozen=True, eq=False)
class TrialSamples:
    """The trials as the kernels take them, with the fits that all methods share."""

    model: Model
    batch: SeriesBatch
    burn: int
    seed: int
    true_risk: Callable[[], TrueRisk]
    stated: Mapping[str, float]

    @cached_property
    def fits(self) -> Estimates:
        return fit_batch(self.model, self.batch)

    @cached_property
    def labelled(self) -> dict[int, Fit]:
        """The fits that have a likelihood, by row."""
        index, fits = pd.RangeIndex(self.batch.inputs.returns.shape[1]), {}
        for row in np.flatnonzero(np.isfinite(self.fits.loglik)).tolist():
            returns = self.batch.inputs.returns[row]
            sample = Sample(returns, index, None, self.columns_of(row), len(index))
            fits[row] = labelled_fit(self.model, sample, rows_of(self.fits, slice(row, row + 1)))
        return fits

    def columns_of(self, row: int) -> Columns | None:
        return {name: x[row] for name, x in (self.batch.inputs.regressors or {}).items()} or None

    def seeds(self, purpose: Stream) -> Seeds:
        return stream_seeds(self.seed, self.batch.inputs.returns.shape[1], purpose)


@dataclass(frozen=True, eq=False)
class Trials:
    """What a study's method receives. It returns a dict of arrays with one value for each trial.

    Attributes:
        returns: The samples, a row for each trial.
        numbers: Each trial's number. Seed any randomness from it, so that chunks do not matter.
        model: The model to fit.
        truth: The true parameters, in `model.names` order, with NaN where there is none.
        nulls: False points, a row each, against which power is measured.
        points: Points over which relative areas and widths are measured.
        level: The nominal coverage.
        seed: The study's seed.
        regressors: The truth's columns by name, each with a row for each trial, or None.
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
    regressors: Columns | None = None
    _true_risk: Callable[[], TrueRisk] = TrueRisk
    _stated: Mapping[str, float] = field(default_factory=dict)

    @property
    def variance(self) -> np.ndarray | None:
        """Each return's true conditional variance, or None if the truth states none."""
        variance = self._true_risk().variance
        return None if variance is None else variance[:, : self.returns.shape[1]]

    def true_risk(self, tail: float = DEFAULT_TAIL) -> dict[str, np.ndarray]:
        """The next period's true "volatility", "var" and "es", as far as the truth states them."""
        (variance, losses, _), known = self._true_risk(), {}
        if variance is not None and variance.shape[1] > self.returns.shape[1]:
            known["volatility"] = np.sqrt(variance[:, -1])
        if losses is not None:
            known["var"], known["es"] = np.asarray(losses(check_probability("tail", tail)), float)
        return known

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
        columns = {name: (self.regressors or {})[name] for name in observed_columns(self.model)}
        batch = series_batch(self.model, Inputs(self.returns, None, columns or None))
        return TrialSamples(self.model, batch, self._burn, self.seed, self._true_risk, self._stated)


def samples_of(trials: Trials) -> TrialSamples:
    """The built-in methods' way to the trials' workings, which stay out of their public members."""
    return trials._samples  # noqa: SLF001


def is_check(trials: Trials) -> bool:
    """Before a study runs, each built-in method gets no trials, and only checks its options."""
    return not len(trials.numbers)


Metrics = dict[str, np.ndarray]
Method = Callable[[Trials], Mapping[str, ArrayLike]]
