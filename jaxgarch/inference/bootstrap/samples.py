"""The samples that the bootstraps refit, for one fit or for many at once.

`numbers` holds replicate numbers, with a row for each fit. Pools have a row for each replicate.
"""

from typing import Any

import numpy as np

from jaxgarch.engine.batches import pool_of
from jaxgarch.engine.draws import Seeds, simulated, uniforms
from jaxgarch.kernels.batch import Pool
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.models.model import Model

METHODS = ("residual", "weighted", "parametric")
WEIGHTS = ("multinomial", "exponential", "gamma")


def draw_weights(scheme: str, numbers: Any, length: int, seeds: Seeds) -> np.ndarray:
    """A row of weights for each replicate."""
    numbers = np.ravel(numbers)
    if scheme == "gamma":
        states = (uniforms(numbers, 1, seeds)[:, 0] * 2**52).astype(np.int64)
        return np.array(
            [np.random.default_rng(state).gamma(length, 1 / length, length) for state in states]
        )
    u = uniforms(numbers, length, seeds)
    if scheme == "exponential":
        return -np.log(u)
    cells = (u * length).astype(np.int64) + length * np.arange(len(u))[:, None]
    return np.bincount(cells.ravel(), minlength=u.size).reshape(u.shape).astype(float)


def weight_spread(scheme: str, length: int) -> float:
    """The weights' standard deviation, which is the replicates' spread over the estimator's."""
    return {"multinomial": 1 - 1 / length, "exponential": 1.0, "gamma": 1 / length}[scheme] ** 0.5


def weighted_pool(
    model: Model, returns: np.ndarray, weights: np.ndarray, regressors: Any = None
) -> Pool:
    """Each row of `returns` under its share of the rows of `weights`.

    Weights for the terms that are held back may be left out.
    """
    count, length = returns.shape
    if weights.shape[1] < length:
        weights = np.pad(weights, ((0, 0), (model.hold_back, 0)))
    copies = np.broadcast_to(returns[:, None], (count, len(weights) // count, length))
    return pool_of(model, Inputs(copies.reshape(weights.shape), weights, regressors))


def resampled(residuals: np.ndarray, numbers: np.ndarray, length: int, seeds: Seeds) -> np.ndarray:
    """Noise (fits, replicates, length), drawn from each fit's standardised residuals."""
    centred = residuals - residuals.mean(axis=1, keepdims=True)
    standard = centred / residuals.std(axis=1, keepdims=True)
    picks = (uniforms(numbers.ravel(), length, seeds) * residuals.shape[1]).astype(np.intp)
    drawn = np.take_along_axis(standard, picks.reshape(len(numbers), -1), axis=1)
    return drawn.reshape(*numbers.shape, length)


def simulated_pool(
    model: Model, params: np.ndarray, noise: np.ndarray, burn: int, regressors: Any = None
) -> Pool:
    """Samples from each row of `params` and its noise (fits, replicates, length)."""
    points = np.repeat(params, noise.shape[1], axis=0)
    returns = simulated(model, points, noise.reshape(len(points), -1), burn, regressors)
    return pool_of(model, Inputs(returns, None, regressors))
