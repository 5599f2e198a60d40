"""Inputs that are probably slips. Each could be meant, so it gets a warning and a note."""

import numpy as np

from jaxgarch.errors import InputError, warn
from jaxgarch.models.mean import longest_lag
from jaxgarch.models.model import Model
from jaxgarch.notes import Note
from jaxgarch.wording import either, option

_LARGE_DEVIATION = 0.08
STALE_SHARE = 0.2
# A measure of trading hours alone can be a third of a whole day's variance.
OTHER_UNITS = 8.0
_FEWEST, _CLEAR_LEAD = 200, 2.0


def look_like_prices(columns: np.ndarray, model: Model) -> np.ndarray:
    """Which series along the first axis move by small steps, or all but never change sign."""
    if len(columns) <= 10:
        return np.zeros(columns.shape[1:], bool)
    with np.errstate(all="ignore"):
        roughness = np.diff(columns, axis=0).var(axis=0) / columns.var(axis=0)
    positive = (columns > 0).mean(axis=0)
    # A model with lags or regressors in its mean may be meant for a series of levels.
    if longest_lag(model.mean) or model.mean.regressors:
        return (positive == 1) & (roughness < 0.5)
    one_sign = np.maximum(positive, (columns < 0).mean(axis=0))
    return ((one_sign > 0.9) & (roughness < 0.5)) | (
        (len(columns) >= 30) & ((one_sign > 0.98) | (roughness < 0.2))
    )


def suspicions(values: np.ndarray, model: Model) -> list[Note]:
    found = []
    if look_like_prices(values, model):
        found.append(
            Note(
                "prices_as_returns",
                "These look like prices, not returns: each is close to the last, or nearly all "
                "have one sign. "
                + either(
                    "Pass np.diff(np.log(prices)), or read the file with jg.read_returns.",
                    "Use --kind prices.",
                ),
            )
        )
    if len(values) > 10 and (zeros := np.mean(values == 0)) > STALE_SHARE:
        found.append(
            Note(
                "many_zeros",
                f"{zeros:.0%} of the returns are exactly zero. Such ties can drive omega to zero "
                "and make the likelihood misleading; drop days without trading or use "
                + either("a longer period.", "--frequency weekly."),
            )
        )
    return found


def tail_notes(tail: float) -> list[Note]:
    if tail <= 0.5:
        return []
    note = Note(
        "tail_is_level",
        f"{option('tail')} is the probability of a larger loss, so {tail:g} gives a gain, as a "
        f"negative loss. For a {100 * tail:g}% value at risk, use {option('tail', 1 - tail)}.",
    )
    warn(note)
    return [note]


def unit_notes(values: np.ndarray) -> list[Note]:
    """For a result that holds for decimal returns only."""
    if values.std() < _LARGE_DEVIATION and np.abs(values).max() < 1:
        return []
    note = Note(
        "mixed_units",
        "simple=True takes the returns as decimals, so their standard deviation is "
        f"{values.std():.0%} a period. If they are in percent, divide them by 100.",
    )
    warn(note)
    return [note]


def variance_ratio(measure: np.ndarray, returns: np.ndarray) -> float:
    """The measure over the returns' variance, from sizes, since a few squares would decide it."""
    size = np.abs(returns - np.median(returns)).mean()
    return float((np.sqrt(measure).mean() / size) ** 2 * 2 / np.pi) if size else np.inf


def measure_notes(
    name: str, measure: np.ndarray, returns: np.ndarray, *, fitting: bool
) -> list[Note]:
    if fitting and np.ptp(measure) <= 1e-13 * measure[0]:
        raise InputError(f"The realized measure {name} does not vary: it is always {measure[0]:g}.")
    if len(returns) < 20:
        return []
    notes, sizes = [], np.abs(returns - np.median(returns))
    if not 1 / OTHER_UNITS < (ratio := variance_ratio(measure, returns)) < OTHER_UNITS:
        notes.append(
            Note(
                "measure_units",
                f"The realized measure {name} is about {ratio:.2g} times the returns' variance, so "
                "it seems to be in other units: a volatility, annualised, or in percent beside "
                "decimals. The fitted volatility is unaffected, but the parameters are not the "
                "usual ones.",
            )
        )
    if len(returns) >= _FEWEST:
        logs = np.log(measure)
        with np.errstate(all="ignore"):
            lagged, own = (np.corrcoef(sizes[:-1], x)[0, 1] for x in (logs[1:], logs[:-1]))
            early = np.corrcoef(sizes[1:], logs[:-1])[0, 1]
        if max(lagged, early) - own > _CLEAR_LEAD / np.sqrt(len(returns)):
            notes.append(
                Note(
                    "measure_misaligned",
                    f"The realized measure {name} moves more with the "
                    f"{'previous' if lagged > early else 'next'} row's return than with its own, "
                    "so it seems misaligned. Row t must measure the period of return t, with no "
                    "lag.",
                )
            )
    return notes
