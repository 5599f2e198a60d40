"""Whether returns are decimals or percentages, where the file does not say."""

import numpy as np
import pandas as pd

UNITS = ("decimal", "percent", "plain")
_MOST_DECIMAL, _MOST_PERCENT = 0.15, 50.0


def likely_units(*columns: pd.Series) -> str:
    """One of `UNITS`, by the returns' size. "plain" is for figures such as a profit in dollars.

    A file's columns are judged together, lest a calm one in percent pass for decimals.
    """
    typical = np.median([column.std() for column in columns])
    return UNITS[int(np.searchsorted([_MOST_DECIMAL, _MOST_PERCENT], typical))]
