"""Tests on the losses of competing forecasts. Each table has a row for each period.

They follow Diebold and Mariano, "Comparing predictive accuracy", and Hansen, Lunde and Nason, "The
model confidence set".
"""

import numpy as np
from scipy import special

from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.draws import uniforms
from jaxgarch.fitting.covariance import long_run_outer

STATISTICS = ("range", "max")
_STREAM = 1


def _ratio(gaps: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Forecasts that never differ have a ratio of zero."""
    return gaps / np.where(errors > 0, errors, np.inf)


def diebold_mariano(gaps: np.ndarray) -> tuple[float, float, float, float]:
    """The mean of the losses' differences, its HAC error, their ratio and a two-sided p-value."""
    mean = gaps.mean()
    error = np.sqrt(long_run_outer((gaps - mean)[:, None], None)[0, 0]) / len(gaps)
    ratio = _ratio(mean, error)
    return float(mean), float(error), float(ratio), float(2 * special.ndtr(-abs(ratio)))


def block_indices(numbers: range, length: int, block: int, seed: int) -> np.ndarray:
    """Rows of Politis and Romano's stationary bootstrap, whose blocks have a mean of `block`."""
    turns, places = np.split(uniforms(numbers, 2 * length, (seed, _STREAM)), 2, axis=1)
    time = np.arange(length)
    begun = np.maximum.accumulate(np.where(turns < 1 / block, time, 0), axis=1)
    first = np.take_along_axis((places * length).astype(int), begun, axis=1)
    return (first + time - begun) % length


def resampled_means(losses: np.ndarray, block: int, seed: int, numbers: range) -> Outputs:
    length = len(losses)
    cells = block_indices(numbers, length, block, seed) + length * np.arange(len(numbers))[:, None]
    counts = np.bincount(cells.ravel(), minlength=cells.size).reshape(cells.shape)
    return {"means": np.einsum("rt,tm->rm", counts / length, losses)}


def confidence_set_p_values(means: np.ndarray, resampled: np.ndarray, statistic: str) -> np.ndarray:
    """Drop the worst model in turn. Its p-value is the largest of the tests up to its own.

    "range" studentises each pair's difference, and "max" each model's gap to the average.
    """
    left, found, largest = list(range(len(means))), np.ones(len(means)), 0.0
    while len(left) > 1:
        gaps, noise = means[left], resampled[:, left] - means[left]
        if statistic == "range":
            gaps, noise = gaps[:, None] - gaps, noise[:, :, None] - noise[:, None]
        else:
            gaps, noise = (gaps - gaps.mean())[:, None], (noise.T - noise.mean(axis=1)).T[..., None]
        errors = np.sqrt((noise**2).mean(axis=0))
        worst = _ratio(gaps, errors).max(axis=1)
        largest = max(largest, np.mean(_ratio(noise, errors).max(axis=(1, 2)) >= worst.max()))
        found[left.pop(int(worst.argmax()))] = largest
    return found
