"""Each asset's own fit, and the scenarios that follow from them. Positions play no part here."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from jaxgarch.assessment.book.gaps import filled_residuals
from jaxgarch.assessment.recipe import NORMAL_GJR
from jaxgarch.engine.batches import batch_widths, fit_batch, fit_slots, series_batch
from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.draws import uniforms
from jaxgarch.engine.launch import capacity, launch, padded
from jaxgarch.fitting.prediction import OneStep, one_step_at
from jaxgarch.kernels.batch import SeriesBatch
from jaxgarch.kernels.book import replay_kernel
from jaxgarch.kernels.loops import rows_of
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.kernels.solver.newton import CONVERGED, NOT_FINITE
from jaxgarch.models.model import Model
from jaxgarch.series.sample import fewest_for

FEWEST_FITTED = 100
# Near the medians of the Dow's stocks. They serve an asset that cannot be fitted.
_TYPICAL = {"mu": 0.0, "alpha1": 0.03, "gamma1": 0.07, "beta1": 0.92}
_ASSETS_IN_REPLAY = 8


class Margins(NamedTuple):
    """A row for each asset. One whose fit failed has `typical` parameters, or else NaN."""

    params: np.ndarray
    loglik: np.ndarray
    status: np.ndarray
    typical: np.ndarray


def _closed_up(returns: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Each asset's own returns from the first column on, and how many precede each period."""
    present = ~np.isnan(returns)
    before = np.pad(present.cumsum(axis=1), ((0, 0), (1, 0)))
    own = np.zeros((len(returns), width))
    own[np.arange(width) < before[:, -1:]] = returns[present]
    return own, before


def _fit_rows(model: Model, items: tuple[np.ndarray, np.ndarray]) -> Outputs:
    fits = fit_batch(model, series_batch(model, Inputs(items[0]), items[1]))
    return {"params": fits.params, "loglik": fits.loglik, "status": fits.status}


def fit_margins(model: Model | None, returns: np.ndarray) -> Margins:
    """For returns (assets, periods). With no `model`, ours stands in for any fit that fails."""
    chosen, (own, before) = model or NORMAL_GJR, _closed_up(returns, returns.shape[1])
    count, length = len(returns), before[:, -1]
    params, loglik = np.full((count, len(chosen.names)), np.nan), np.full(count, np.nan)
    status = np.full(count, NOT_FINITE)
    if len(rows := np.flatnonzero(length >= (fewest_for(model) if model else FEWEST_FITTED))):
        task, size = partial(_fit_rows, chosen), fit_slots(own.shape[1])
        fits = map_chunks(task, (own[rows], length[rows]), size=size, unit="fits")
        params[rows], loglik[rows], status[rows] = fits["params"], fits["loglik"], fits["status"]
    typical = (status != CONVERGED) & (length > 0) & (model is None)
    for k in np.flatnonzero(typical):
        fading = 1 - _TYPICAL["alpha1"] - _TYPICAL["gamma1"] / 2 - _TYPICAL["beta1"]
        point = {**_TYPICAL, "omega": fading * np.mean(own[k, : length[k]] ** 2)}
        params[k] = [point[name] for name in chosen.names]
    return Margins(params, loglik, status, typical)


def replayed_dates(count: int, horizon: int, paths: int, seed: int) -> np.ndarray:
    """As (steps, paths), from the first `count` periods."""
    return (uniforms(range(horizon), paths, (seed, 0)) * count).astype(np.int32)


@dataclass(frozen=True, eq=False)
class Market:
    """`returns` are (assets, periods), with the `held` assets first.

    The first `fitted` periods gave the `params`. No period from `known` on may tell of another.
    """

    model: Model
    returns: np.ndarray
    params: np.ndarray
    held: int
    fitted: int
    known: int

    @cached_property
    def _series(self) -> tuple[SeriesBatch, np.ndarray]:
        own, before = _closed_up(self.returns, self.returns.shape[1] + 1)
        return series_batch(self.model, Inputs(own), before[:, self.fitted]), before

    @cached_property
    def one_step(self) -> OneStep:
        """Through the period after the last. An asset's state waits on the dates that it lacks."""
        batch, before = self._series
        path = one_step_at(self.model, self.params, batch)
        mean, volatility, residuals = (np.take_along_axis(x, before, 1) for x in path)
        return OneStep(
            mean, volatility, np.where(np.isnan(self.returns), np.nan, residuals[:, :-1])
        )

    @cached_property
    def residuals(self) -> np.ndarray:
        """As (assets, periods), with every gap filled."""
        return filled_residuals(self.one_step.residuals, self.held, self.fitted, self.known)

    def replayed(self, assets: np.ndarray, stop: int, dates: np.ndarray) -> np.ndarray:
        """Their summed log returns (assets, paths), from the state before period `stop`."""
        batch, before = self._series
        residuals = self.residuals[assets]
        items = (
            self.params[assets],
            rows_of(batch, assets),
            before[assets, stop].astype(np.int32),
            padded(residuals, (len(assets), capacity(residuals.shape[1], 1024))),
        )
        widths = (0, batch_widths(batch, 1024), 0, 0)
        return np.asarray(
            launch(replay_kernel, self.model, items, dates, size=_ASSETS_IN_REPLAY, widths=widths)
        )
