"""The regressors that a command's model names, read from a file and lined up with the returns."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgarch.errors import InputError
from jaxgarch.io.options import ReadOptions
from jaxgarch.io.returns import read_columns


class Outside(NamedTuple):
    """`past` has the returns' labels, and `future` holds the values that follow them.

    `past` holds the `dated` series too, on their own dates.
    """

    past: pd.DataFrame | None = None
    future: dict[str, np.ndarray] | None = None
    dated: dict[str, pd.Series] | None = None

    def series(self, name: str) -> pd.Series:
        assert self.past is not None
        return self.past[name].dropna()

    def ahead(self, horizon: int) -> dict[str, Any] | None:
        if self.future is None:
            return self.dated
        if (known := min(map(len, self.future.values()))) < horizon:
            raise InputError(
                f"The forecast needs the regressors for {horizon} more row{'s' * (horizon > 1)}, "
                f"and the file gives {known}. Add rows for later dates"
                f"{', or lower --horizon' * (horizon > 1)}. With --regressor-lag 1 the first of "
                "them is known."
            )
        return {**{name: x[:horizon] for name, x in self.future.items()}, **(self.dated or {})}


def read_outside(
    path: str,
    names: Sequence[str],
    lag: int,
    returns: pd.Series | pd.DataFrame,
    options: ReadOptions,
) -> Outside:
    table, index = read_columns(path, names, **options), returns.index
    dated = isinstance(index, pd.DatetimeIndex)
    if dated != isinstance(table.index, pd.DatetimeIndex):
        raise InputError("The returns and the regressors must both have dates, or both have none.")
    if not dated:
        # The first price gives no return.
        spare = len(table) - len(index)
        if spare != (returns.attrs.get("kind") == "prices"):
            raise InputError(
                f"Without dates, the {len(table)} rows of regressors cannot be matched with the "
                f"{len(index)} returns. Add a column of dates."
            )
        table.index = table.index - spare
    table = table.dropna(how="all")
    known = int(table.index.searchsorted(index[-1], side="right"))
    later = table.iloc[max(0, known - lag) :]
    return Outside(table.shift(lag), {name: later[name].to_numpy() for name in names})
