"""The samples that the bootstraps refit, for one fit or for a study's many."""

from typing import NamedTuple

import numpy as np

from jaxgarch.engine.batches import series_batch
from jaxgarch.engine.draws import Seeds, innovations, simulated_batch, uniforms
from jaxgarch.kernels.batch import SeriesBatch
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.models.model import Model
from jaxgarch.series.regressors import Columns

SCHEMES = ("residual", "weighted", "parametric")
WEIGHTS = ("multinomial", "exponential", "gamma")


class Scheme(NamedTuple):
    """One of `SCHEMES`. `weights` is one of `WEIGHTS`, or has a row for each replicate number."""

    name: str
    weights: str | np.ndarray | None
    burn: int
    seeds: Seeds


class Originals(NamedTuple):
    """The fits to bootstrap, a row each. Only the residual scheme needs `residuals`.

    With a realized measure these have a last axis, of each period's two noises.
    """

    model: Model
    params: np.ndarray
    returns: np.ndarray
    residuals: np.ndarray | None
    regressors: Columns | None = None


def bootstrap_samples(scheme: Scheme, fits: Originals, numbers: np.ndarray) -> SeriesBatch:
    """A series like the fit's own for each replicate number. `numbers` has a row for each fit."""
    model, length = fits.model, fits.returns.shape[1]
    if scheme.name == "weighted":
        if isinstance(scheme.weights, str):
            counted = length - model.hold_back
            weights = _drawn_weights(scheme.weights, numbers.ravel(), counted, scheme.seeds)
        else:
            weights = np.asarray(scheme.weights)[numbers.ravel()]
        return _weighted(model, fits.returns, weights, fits.regressors)
    if scheme.name == "residual":
        noise = _resampled(np.asarray(fits.residuals), numbers, scheme.burn + length, scheme.seeds)
    else:
        noise = innovations(model, fits.params, numbers, scheme.burn + length, scheme.seeds)
    return simulated_batch(model, fits.params, noise, scheme.burn, fits.regressors)


def _drawn_weights(law: str, numbers: np.ndarray, length: int, seeds: Seeds) -> np.ndarray:
    """A row of weights for each replicate."""
    if law == "gamma":
        states = (uniforms(numbers, 1, seeds)[:, 0] * 2**52).astype(np.int64)
        return np.array(
            [np.random.default_rng(state).gamma(length, 1 / length, length) for state in states]
        )
    u = uniforms(numbers, length, seeds)
    if law == "exponential":
        return -np.log(u)
    cells = (u * length).astype(np.int64) + length * np.arange(len(u))[:, None]
    return np.bincount(cells.ravel(), minlength=u.size).reshape(u.shape).astype(float)


def weight_spread(law: str, length: int) -> float:
    """The weights' standard deviation, which is the replicates' spread over the estimator's."""
    return {"multinomial": 1 - 1 / length, "exponential": 1.0, "gamma": 1 / length}[law] ** 0.5


def _weighted(
    model: Model, returns: np.ndarray, weights: np.ndarray, regressors: Columns | None
) -> SeriesBatch:
    """Each row of `returns` under its share of the rows of `weights`.

    Weights for the terms that are held back may be left out.
    """
    count, length = returns.shape
    if weights.shape[1] < length:
        weights = np.pad(weights, ((0, 0), (model.hold_back, 0)))
    copies = np.broadcast_to(returns[:, None], (count, len(weights) // count, length))
    return series_batch(model, Inputs(copies.reshape(weights.shape), weights, regressors))


def _resampled(residuals: np.ndarray, numbers: np.ndarray, length: int, seeds: Seeds) -> np.ndarray:
    """Noise (fits, replicates, draws), drawn from each fit's standardised residuals."""
    residuals = np.atleast_3d(residuals)
    centred = residuals - residuals.mean(axis=1, keepdims=True)
    standard = centred / residuals.std(axis=1, keepdims=True)
    picks = (uniforms(numbers.ravel(), length, seeds) * residuals.shape[1]).astype(np.intp)
    drawn = np.take_along_axis(standard, picks.reshape(len(numbers), -1, 1), axis=1)
    return drawn.reshape(*numbers.shape, -1)
