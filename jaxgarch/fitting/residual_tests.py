"""Classical tests on a series of residuals.

Berkowitz's follow "Testing density forecasts, with applications to risk management". Under a right
density, the normal scores of the outcomes are independent and standard normal.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxgarch.engine.context import running
from jaxgarch.engine.launch import launch
from jaxgarch.errors import InputError
from jaxgarch.kernels.traits import cdf_kernel
from jaxgarch.models.laws import Normal
from jaxgarch.models.model import Model
from jaxgarch.notes import Note


class Outcome(NamedTuple):
    statistic: float
    df: float
    p_value: float


def outcome_table(outcomes: Mapping[str, Outcome]) -> pd.DataFrame:
    return pd.DataFrame(list(outcomes.values()), list(outcomes))


def chi_square(statistic: float, df: int) -> Outcome:
    return Outcome(float(statistic), df, float(special.chdtrc(df, statistic)))


def autocorrelations(x: np.ndarray, lags: int) -> np.ndarray:
    centred = x - x.mean()
    products = [centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1)]
    with np.errstate(invalid="ignore"):
        return np.array(products) / (centred @ centred)


def ljung_box(x: np.ndarray, lags: int, estimated: int = 0) -> Outcome:
    n = len(x)
    statistic = n * (n + 2) * np.sum(autocorrelations(x, lags) ** 2 / (n - np.arange(1, lags + 1)))
    return chi_square(statistic, max(1, lags - estimated))


def engle_lm(x: np.ndarray, lags: int) -> Outcome:
    """T R^2 from the regression of the squares on their own lags."""
    windows = np.lib.stride_tricks.sliding_window_view(x * x, lags + 1)
    centred = windows - windows.mean(axis=0)
    past, now = centred[:, :-1], centred[:, -1]
    explained = past @ np.linalg.lstsq(past, now)[0]
    return chi_square(len(now) * (explained @ explained) / (now @ now), lags)


def _normality(x: np.ndarray, scale: float, kurtosis_variance: float) -> Outcome:
    z = (x - x.mean()) / scale
    squares = z * z
    skewness, excess = squares @ z / len(x), squares @ squares / len(x) - 3
    return chi_square(len(x) * (skewness**2 / 6 + excess**2 / kurtosis_variance), 2)


def jarque_bera(x: np.ndarray) -> Outcome:
    return _normality(x, x.std(), 24)


def robust_jarque_bera(x: np.ndarray) -> Outcome:
    """Gel and Gastwirth's version, scaled by the mean absolute deviation from the median."""
    return _normality(x, math.sqrt(math.pi / 2) * np.abs(x - np.median(x)).mean(), 64)


def tail_index(x: np.ndarray) -> tuple[float, float]:
    """Hill's estimate from the sqrt(n) largest sizes, and its standard error."""
    count = max(2, int(math.sqrt(len(x))))
    top = np.sort(np.abs(x - np.median(x)))[-count - 1 :]
    with np.errstate(all="ignore"):
        estimate = float(1 / np.mean(np.log(top[1:] / top[0])))
    return estimate, estimate / math.sqrt(count)


def heavy_tail_note(residuals: np.ndarray) -> Note | None:
    """A warning if the tail index is not clearly above 4, and the tails are not near normal."""
    if len(residuals) < 30 or not np.isfinite(residuals).all():
        return None
    estimate, error = tail_index(residuals)
    kurtosis = np.mean((residuals - residuals.mean()) ** 4) / residuals.var() ** 2
    if not (estimate - error < 4 and kurtosis > 4.5):
        return None
    return Note(
        "fourth_moment",
        f"The residuals' tail index is about {estimate:.1f} (s.e. "
        f"{error:.1f}), so their fourth moment "
        "is in doubt. The usual standard errors and bootstraps need it, but permutation tests do "
        "not.",
    )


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
        if np.abs(move).max() < 1e-9:
            break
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
