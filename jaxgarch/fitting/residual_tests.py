"""Classical tests on a series of residuals."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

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
    return chi_square(
        len(x) * (np.mean(z**3) ** 2 / 6 + (np.mean(z**4) - 3) ** 2 / kurtosis_variance), 2
    )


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
        "is in doubt. Gaussian standard errors and the usual bootstraps need it; ScoPe does not.",
    )
