"""Both stages on a batch of panels, and a portfolio's path under each."""

from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from jaxgarch.engine.batches import filtered, fit_batch, series_batch
from jaxgarch.engine.launch import close_capacity, launch, slots
from jaxgarch.kernels.batch import SeriesBatch
from jaxgarch.kernels.correlation.paths import Dynamics, exposure_kernel
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.kernels.solver.newton import CONVERGED
from jaxgarch.models.model import Model
from jaxgarch.multivariate.estimation import estimate
from jaxgarch.multivariate.recipe import Recipe

FIGURES = ("volatility", "var", "es")


class Panels(NamedTuple):
    """Arrays (panels, assets, periods). The first `length` periods of each panel are fitted."""

    inputs: Inputs
    length: np.ndarray

    def batch(self, model: Model) -> SeriesBatch:
        shape = self.inputs.returns.shape
        rows = jax.tree.map(lambda x: np.broadcast_to(x, shape).reshape(-1, shape[2]), self.inputs)
        return series_batch(model, rows, self.length.repeat(shape[1]))


class Margins(NamedTuple):
    """Each asset's conditional mean, volatility and residual, as (panels, periods, assets)."""

    mean: np.ndarray
    volatility: np.ndarray
    residuals: np.ndarray


class Refit(NamedTuple):
    """`params` are the margins'. `status` is that of the first part that failed, if one did."""

    params: np.ndarray
    margins: Margins
    dynamics: Dynamics
    status: np.ndarray


@np.errstate(all="ignore")
def margins_at(model: Model, params: np.ndarray, batch: SeriesBatch) -> Margins:
    """For parameters (panels, assets, count)."""
    shock, variance, _ = filtered(model, params.reshape(-1, params.shape[2]), batch)
    volatility = np.sqrt(variance)
    found = (batch.inputs.returns - shock, volatility, shock / volatility)
    return Margins(*(x.reshape(*params.shape[:2], -1).mT for x in found))


def refit(recipe: Recipe, panels: Panels) -> Refit:
    model, shape = recipe.model, panels.inputs.returns.shape[:2]
    first = fit_batch(model, batch := panels.batch(model))
    params = first.params.reshape(*shape, -1)
    margins = margins_at(model, params, batch)
    second = estimate(recipe, margins.residuals, panels.length)
    worst = first.status.reshape(shape).max(axis=1)
    status = np.where(worst == CONVERGED, second.status, worst)
    return Refit(params, margins, second.dynamics, status)


def refit_slots(periods: int, assets: int) -> int:
    """How many panels a chunk of refits holds."""
    return slots(320 * periods * assets, 64)


class Portfolio(NamedTuple):
    """A portfolio's conditional mean, volatility and residual, as (panels, periods)."""

    mean: np.ndarray
    volatility: np.ndarray
    residuals: np.ndarray


@np.errstate(all="ignore")
def portfolio_of(
    recipe: Recipe, dynamics: Dynamics, margins: Margins, weights: np.ndarray
) -> Portfolio:
    count, periods, assets = margins.residuals.shape
    width, exposure = close_capacity(periods), margins.volatility * weights
    size = 1 if count == 1 else slots(64 * assets * (width + 64 * assets), 16)
    items = (dynamics, margins.residuals, exposure)
    widths = (jax.tree.map(lambda _: 0, dynamics), width, width)
    variance = launch(exposure_kernel, recipe.form, items, size=size, widths=widths, serial=True)
    volatility = np.sqrt(variance[:, :periods])
    shock = (exposure * margins.residuals).sum(axis=2)
    return Portfolio(margins.mean @ weights, volatility, shock / volatility)


def law_tails(recipe: Recipe, points: np.ndarray, tail: float) -> np.ndarray:
    """The quantile and the tail mean of any portfolio's residual, as (points, 2)."""
    if not recipe.form.student:
        quantile = special.ndtri(tail)
        density = np.exp(-(quantile**2) / 2) / np.sqrt(2 * np.pi)
        return np.tile([quantile, -density / tail], (len(points), 1))
    nu = points[:, -1]
    t = special.stdtrit(nu, tail)
    density = (1 + t * t / nu) ** (-(nu + 1) / 2) / (np.sqrt(nu) * special.beta(0.5, nu / 2))
    return np.c_[t, -density * (nu + t * t) / (nu - 1) / tail] * np.sqrt(1 - 2 / nu)[:, None]


def figures_at(portfolio: Portfolio, periods: np.ndarray, tails: np.ndarray) -> np.ndarray:
    """The `FIGURES` as (panels, periods, 3), in each panel's row of `periods`."""
    mean, volatility = (np.take_along_axis(x, periods, 1)[..., None] for x in portfolio[:2])
    return np.concatenate([volatility, -mean - volatility * tails[:, None]], axis=2)
