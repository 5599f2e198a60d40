"""Intervals and ellipsoids from replicates' deviations about the estimate."""

import math

import numpy as np
from scipy.special import ndtri

from jaxgarch.errors import InputError
from jaxgarch.inference.regions.geometry import squared_distances
from jaxgarch.wording import offered, option

INTERVAL_KINDS = ("basic", "percentile", "normal", "studentized")


def has_enough(count: int, tail: float) -> bool:
    """A quantile at `tail` needs at least one draw beyond it."""
    return (count + 1) * tail >= 1 - 1e-9


def check_enough(count: int, tail: float) -> None:
    if not has_enough(count, tail):
        needed = math.ceil(1 / tail - 1 - 1e-9)
        raise InputError(
            f"{count} usable replicates are too few for a tail of {tail:g}. "
            + (
                f"Use at least {option('replicates', needed)}."
                if offered("replicates")
                else "Lower --level."
            )
        )


def two_sided(draws: np.ndarray, level: float) -> np.ndarray:
    """The lower and upper quantiles along the first axis, at the (B + 1) p order statistics."""
    tail = (1 - level) / 2
    check_enough(len(draws), tail)
    return np.quantile(draws, [tail, 1 - tail], axis=0, method="weibull")


def interval_ends(
    estimate: np.ndarray, deviations: np.ndarray, level: float, kind: str
) -> np.ndarray:
    """(lower, upper) from deviations that have the estimator's own spread, replicates first."""
    if kind == "normal":
        reach = ndtri((1 + level) / 2) * deviations.std(axis=0, ddof=1)
        return np.array([estimate - reach, estimate + reach])
    ends = two_sided(deviations, level)
    return estimate + ends if kind == "percentile" else estimate - ends[::-1]


def ellipsoid_of(deviations: np.ndarray, level: float) -> tuple[np.ndarray, float]:
    """The deviations' covariance, and the squared distance that holds `level` of them."""
    check_enough(len(deviations), 1 - level)
    cov = np.atleast_2d(np.cov(deviations.T))
    return cov, float(np.quantile(squared_distances(deviations, cov), level, method="weibull"))
