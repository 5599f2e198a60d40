"""Both stages on a batch of panels: fitting them, and a portfolio's path under each."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxgarch.engine.batches import fit_batch, series_batch
from jaxgarch.engine.launch import close_capacity, launch, slots
from jaxgarch.fitting.cautions import unsound_fits
from jaxgarch.fitting.prediction import OneStep, one_step_at
from jaxgarch.kernels.batch import SeriesBatch
from jaxgarch.kernels.correlation.paths import Dynamics, exposure_kernel
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.kernels.solver.newton import CONVERGED
from jaxgarch.models.model import Model
from jaxgarch.multivariate.estimation.second_stage import estimate
from jaxgarch.multivariate.spec import DCCSpec


class Panels(NamedTuple):
    """Arrays (panels, assets, periods). The first `length` periods of each panel are fitted."""

    inputs: Inputs
    length: np.ndarray

    def batch(self, model: Model) -> SeriesBatch:
        shape = self.inputs.returns.shape
        rows = jax.tree.map(lambda x: np.broadcast_to(x, shape).reshape(-1, shape[2]), self.inputs)
        return series_batch(model, rows, self.length.repeat(shape[1]))


class PanelEstimates(NamedTuple):
    """`params` are the margins'. `status` is that of the first part that failed, if one did."""

    params: np.ndarray
    margins: OneStep
    dynamics: Dynamics
    status: np.ndarray
    unsound: Any = False


def margins_at(model: Model, params: np.ndarray, batch: SeriesBatch) -> OneStep:
    """As (panels, periods, assets), for parameters (panels, assets, count)."""
    rows = one_step_at(model, params.reshape(-1, params.shape[2]), batch)
    return OneStep(*(x.reshape(*params.shape[:2], -1).mT for x in rows))


def refit(spec: DCCSpec, panels: Panels) -> PanelEstimates:
    model, shape = spec.model, panels.inputs.returns.shape[:2]
    first = fit_batch(model, batch := panels.batch(model))
    params = first.params.reshape(*shape, -1)
    margins = margins_at(model, params, batch)
    second = estimate(spec, margins.residuals, panels.length)
    worst = first.status.reshape(shape).max(axis=1)
    status = np.where(worst == CONVERGED, second.status, worst)
    unsound = unsound_fits(model, first, batch).reshape(shape).any(axis=1)
    return PanelEstimates(params, margins, second.dynamics, status, unsound)


def refit_slots(periods: int, assets: int) -> int:
    """How many panels a chunk of refits holds."""
    return slots(320 * periods * assets, 64)


@np.errstate(all="ignore")
def portfolio_of(
    spec: DCCSpec, dynamics: Dynamics, margins: OneStep, weights: np.ndarray
) -> OneStep:
    count, periods, assets = margins.residuals.shape
    width, exposure = close_capacity(periods), margins.volatility * weights
    size = 1 if count == 1 else slots(64 * assets * (width + 64 * assets), 16)
    items = (dynamics, margins.residuals, exposure)
    widths = (jax.tree.map(lambda _: 0, dynamics), width, width)
    variance = launch(exposure_kernel, spec.form, items, size=size, widths=widths, serial=True)
    volatility = np.sqrt(variance[:, :periods])
    shock = (exposure * margins.residuals).sum(axis=2)
    return OneStep(margins.mean @ weights, volatility, shock / volatility)
