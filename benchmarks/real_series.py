"""The daily series of the reference data and of `arch.data`, as percent log returns."""

import numpy as np
import pandas as pd
from arch.data import nasdaq, sp500, wti

import jaxgarch as jg
from benchmarks.common import REFERENCE_DATA

_SHORTEST = 1500


def real_series():
    """Every series of at least 1,500 returns, by name. Some cover one index in different years."""
    dow = pd.read_csv(REFERENCE_DATA / "dji30ret.csv", index_col=0, parse_dates=True)
    series = dict((100 * dow).items())
    for name, column, factor in (
        ("dem2gbp", None, 1),
        ("nasdaq_2001", None, 1),
        ("nikkei_returns", None, 1),
        ("smi", None, 1),
        ("sp500_nfci", "return", 1),
        ("spyreal", "SPY_OC", 100),
    ):
        path = REFERENCE_DATA / f"{name}.csv"
        series[name] = factor * jg.read_returns(path, column=column, kind="returns")
    for file in pd.read_csv(REFERENCE_DATA / "wild" / "expected.csv").itertuples():
        if file.count > _SHORTEST:
            column = file.column if file.kind == "returns" else None
            returns = jg.read_returns(REFERENCE_DATA / "wild" / file.file, column=column)
            series[file.file] = returns if file.kind == "returns" else 100 * returns
    for source, column in ((nasdaq, "Adj Close"), (sp500, "Adj Close"), (wti, "DCOILWTICO")):
        series[source.__name__] = 100 * np.log(source.load()[column].dropna()).diff().dropna()
    return series


def halves():
    """The series on which settings are chosen, and those on which figures are reported."""
    ordered = sorted(real_series().items())
    return dict(ordered[::2]), dict(ordered[1::2])
