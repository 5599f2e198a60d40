"""Berkowitz's tests that the model's whole density is right.

They follow "Testing density forecasts, with applications to risk management". Under a right
density, the normal scores of the outcomes are independent and standard normal.
"""

import numpy as np
from scipy import special

from jaxgarch.engine.context import running
from jaxgarch.engine.launch import launch
from jaxgarch.errors import InputError
from jaxgarch.fitting.residual_tests import Outcome, chi_square
from jaxgarch.kernels.traits import cdf_kernel
from jaxgarch.models.laws import Normal
from jaxgarch.models.model import Model


def normal_scores(model: Model, table: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """The normal quantile of each residual's probability, under its own row of parameters."""
    if isinstance(model.dist, Normal):
        return residuals
    points = np.broadcast_to(table, (len(residuals), len(model.names)))
    with running():
        shares = np.asarray(launch(cdf_kernel, model, (points, residuals), size=1024))
    # A probability that rounds to 0 or 1 would have an infinite score.
    return special.ndtri(shares.clip(1e-300, 1 - 2**-53))


def autoregression_test(scores: np.ndarray, lags: int) -> Outcome:
    """The likelihood ratio against any mean, variance and autoregression, as rugarch forms it."""
    centred, count = scores - scores.mean(), len(scores) - lags
    windows = np.lib.stride_tricks.sliding_window_view(np.r_[np.zeros(lags), centred], lags + 1)
    errors = centred - windows[:, :-1] @ np.linalg.lstsq(windows[:, :-1], centred)[0]
    variance = errors @ errors / count
    free = count * np.log(variance) + errors[lags:] @ errors[lags:] / variance
    return chi_square(max(scores[lags:] @ scores[lags:] - free, 0.0), 2 + lags)


def tail_test(scores: np.ndarray, tail: float) -> Outcome:
    """The same against any mean and variance, with the scores above the `tail` censored."""
    edge = special.ndtri(tail)
    low = scores[scores < edge]
    censored = len(scores) - len(low)
    if len(low) < 2 or not np.ptp(low):
        return Outcome(np.nan, 2, np.nan)

    def loglik(shift: float, precision: float) -> float:
        below = np.log(precision) - (precision * low - shift) ** 2 / 2
        return below.sum() + censored * special.log_ndtr(shift - precision * edge)

    def step(shift: float, precision: float) -> np.ndarray:
        gap, errors = shift - precision * edge, precision * low - shift
        hazard = np.sqrt(2 / np.pi) / special.erfcx(-gap / np.sqrt(2))
        rows, last = np.c_[np.ones(len(low)), -low], np.array([1, -edge])
        slope = errors @ rows + censored * hazard * last + [0, len(low) / precision]
        bend = censored * hazard * (hazard + gap) * np.outer(last, last)
        return np.linalg.solve(rows.T @ rows + bend + np.diag([0, len(low) / precision**2]), slope)

    # In the mean over the deviation and one over the deviation, the likelihood is concave.
    point = np.array([0.0, 1.0])
    for _ in range(50):
        move = step(*point)
        while point[1] + move[1] <= 0 or loglik(*(point + move)) < loglik(*point) - 1e-9:
            move /= 2
        point += move
    return chi_square(max(2 * (loglik(*point) - loglik(0.0, 1.0)), 0.0), 2)


def berkowitz_tests(
    model: Model, table: np.ndarray, residuals: np.ndarray, lags: int, tail: float
) -> dict[str, Outcome]:
    """None of them if the law has no cdf, or a residual is not finite."""
    try:
        scores = normal_scores(model, table, residuals)
    except InputError:
        return {}
    if not np.isfinite(scores).all():
        return {}
    return {
        "berkowitz": autoregression_test(scores, lags),
        "berkowitz_tail": tail_test(scores, tail),
    }
