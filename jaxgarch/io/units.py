"""The units of returns and of weights, where the caller does not say."""

import numpy as np
import pandas as pd

from jaxgarch.labels import listing
from jaxgarch.notes import Note

UNITS = ("decimal", "percent", "plain")
_MOST_DECIMAL = 0.15
_MOST_PERCENT = 50.0
# Past ten times the others' size, a column is nearer to them once it is divided by 100.
_UNLIKE = 10
# A few calm assets among percentages are ordinary, so a minority must be further off.
_UNLIKE_A_MINORITY = 30
# No share of a portfolio is larger, even with leverage.
_LARGEST_SHARE = 3
_WHOLE_IN_PERCENT = (90, 110)


def likely_units(*columns: pd.Series) -> str:
    """One of `UNITS`, by the returns' size. "plain" is for figures such as a profit in dollars.

    A file's columns are judged together, lest a calm one in percent pass for decimals.
    """
    typical = np.median([column.std() for column in columns])
    return UNITS[int(np.searchsorted([_MOST_DECIMAL, _MOST_PERCENT], typical))]


def mixed_unit_notes(returns: pd.DataFrame) -> list[Note]:
    """Whether some columns look like percentages, and others like decimals."""
    # An interest rate is small in any unit, and seldom changes sign.
    deviation = returns.std()[(returns < 0).sum() > 0.1 * (returns > 0).sum()].dropna()
    small, large = deviation[deviation <= _MOST_DECIMAL], deviation[deviation > _MOST_DECIMAL]
    factor = _UNLIKE if len(small) >= len(large) else _UNLIKE_A_MINORITY
    if not len(small) or not len(large := large[large > factor * small.median()]):
        return []
    times = _UNLIKE_A_MINORITY if large.min() > _UNLIKE_A_MINORITY * small.median() else _UNLIKE
    return [
        Note(
            "mixed_units",
            f"The returns of {listing(large.index)} are over {times} times as large as those of "
            f"{listing(small.index)}. A portfolio needs one unit, so check that percentages and "
            "decimals are not mixed.",
        )
    ]


def likely_weight_unit(weights: np.ndarray) -> str:
    """One of "share", "percent" or "amount", by the numbers' size."""
    sizes, (low, high) = np.abs(weights), _WHOLE_IN_PERCENT
    # Many holdings of exactly 1 are no percentages.
    if any(low <= total <= high for total in (weights.sum(), sizes.sum())) and sizes.max() > 1:
        return "percent"
    return "share" if sizes.max() <= _LARGEST_SHARE else "amount"
