"""Signs that a realized measure does not belong to its returns."""

import numpy as np

from jaxgarch.errors import InputError
from jaxgarch.notes import Note

# A measure of trading hours alone can be a third of a whole day's variance.
OTHER_UNITS = 8.0
_FEWEST, _CLEAR_LEAD = 200, 2.0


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
