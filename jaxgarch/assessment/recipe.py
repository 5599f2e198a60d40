"""The model and the tail that `assess` picks, for a whole series and for each window of its past.

docs/evidence/risk.md has the evidence for them.
"""

import warnings

import jax
import numpy as np
import pandas as pd

from jaxgarch.engine.batches import fit_batch
from jaxgarch.errors import InputError, JaxgarchWarning
from jaxgarch.fitting.fit import fit_sample
from jaxgarch.fitting.fit_many import fit_many, panel_and_model, with_read_faults
from jaxgarch.fitting.fit_result import Fit, check_fit, evaluation_of
from jaxgarch.kernels.batch import SeriesBatch
from jaxgarch.kernels.loops import rows_of
from jaxgarch.kernels.solver.fitting import Estimates
from jaxgarch.kernels.solver.newton import CONVERGED
from jaxgarch.models.model import Model
from jaxgarch.models.variance import family_named
from jaxgarch.notes import Note
from jaxgarch.risk.one_series import SeriesHistory, SeriesRefits
from jaxgarch.series.panel import Panel
from jaxgarch.series.sample import Sample

METHOD = "pareto"
FIRST_CHOICE = Model(family_named("gjr")(), dist="skewt")
NORMAL_GJR = Model(FIRST_CHOICE.variance)
# The skewed t's nu and skew at which it is as good as normal.
_AS_NORMAL = (500.0, 0.0)
# Nearer to 2, the variance barely exists, and its fitted level is far too high.
_LEAST_NU = 2.2
_NU = FIRST_CHOICE.names.index("nu")
# Fitting this many windows one at a time takes less than compiling the batch's kernel.
_FEW_WINDOWS = 128


def _is_usable(converged: np.ndarray | bool, params: np.ndarray) -> np.ndarray:
    return converged & (params[..., _NU] > _LEAST_NU)


def settled(first: Fit, named: bool) -> Fit:
    """The first choice's fit, or the second's where it fails. A `named` model always stays."""
    if not named and not _is_usable(first.converged, first.params.to_numpy()):
        return check_fit(fit_sample(evaluation_of(first).sample, NORMAL_GJR))
    return check_fit(first)


def choice_notes(fit: Fit, named: bool) -> list[Note]:
    text = (
        "The fit with skewed t innovations failed, or found tails too heavy to have a variance. It "
        "is left out, and the figures come from the normal quasi-likelihood's fit."
    )
    return [] if named or fit.model == FIRST_CHOICE else [Note("part_left_out", text)]


def panel_fits(
    panel: Panel, model: Model | None
) -> tuple[pd.DataFrame, list[Fit | None], list[str]]:
    """The panel as numbers, and each column's fit and "ok", or None and the reason."""
    with warnings.catch_warnings(action="ignore", category=JaxgarchWarning.of("series_failed")):
        first = with_read_faults(fit_many(panel, model or FIRST_CHOICE, skip_missing=True), panel)
    fits: list[Fit | None] = []
    status = first.status.tolist()
    for k, name in enumerate(first):
        try:
            fits.append(settled(first[name], model is not None))
            status[k] = "ok"
        except InputError:
            fits.append(None)
    return panel_and_model(first, None, None)[0], fits, status


class RecipeHistory(SeriesHistory):
    """Fits each window as `assess` would, and keeps the fits for other tails and horizons."""

    def __init__(self, sample: Sample, model: Model | None, windows: int) -> None:
        """`windows` is about how many fits the whole call makes."""
        super().__init__(sample, model or FIRST_CHOICE)
        self._named, self._alone = model is not None, windows <= _FEW_WINDOWS
        self._kept: dict[bytes, SeriesRefits] = {}

    def refitted(self, periods: np.ndarray, length: np.ndarray) -> SeriesRefits:
        if (key := np.c_[periods[:, [0, -1]], length].tobytes()) not in self._kept:
            self._kept[key] = super().refitted(periods, length)
        return self._kept[key]

    def _estimates(self, batch: SeriesBatch) -> Estimates:
        fits = fit_batch(self.model, batch, alone=self._alone)
        if self._named or (usable := _is_usable(fits.status == CONVERGED, fits.params)).all():
            return fits
        second = fit_batch(NORMAL_GJR, rows_of(batch, ~usable), alone=True)
        fits = jax.tree.map(np.array, fits)
        fits.params[~usable] = np.c_[second.params, np.tile(_AS_NORMAL, (len(second.params), 1))]
        fits.loglik[~usable], fits.status[~usable] = second.loglik, second.status
        return fits
