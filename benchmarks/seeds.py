"""How far the seed moves the ends of `jg.intervals` on real series, as a share of the width."""

import warnings

import numpy as np
import pandas as pd
from arch.data import sp500

import jaxgarch as jg
from benchmarks.common import REFERENCE_DATA, Run

SEEDS, STEADY = 5, 0.25


def _groups(run):
    yield "The example", {"": jg.example_returns()}
    if run.quick:
        return
    for label, name in (("DEM/GBP", "dem2gbp"), ("Nikkei", "nikkei_returns")):
        yield label, {"": jg.read_returns(REFERENCE_DATA / f"{name}.csv")}
    returns = 100 * np.log(sp500.load()["Adj Close"]).diff().dropna()
    for years in (10, 3, 1):
        starts = range(1999, 2020 - years)
        windows = {f", from {x}": returns[str(x) : str(x + years - 1)] for x in starts}
        yield f"S&P 500, {years}-year windows", windows


def _moves(returns):
    """Each row's largest move. An end that is open for some seeds only moves without limit."""
    fit = jg.fit(returns)
    tables = [jg.intervals(fit, seed=seed).to_frame() for seed in range(SEEDS)]
    lower, upper = ends = np.array([table[["lower", "upper"]] for table in tables]).transpose(
        2, 0, 1
    )
    moved = np.where((ends == ends[:, :1]).all(axis=1), 0, np.ptp(ends, axis=1)).max(axis=0)
    shares = moved / np.median(upper - lower, axis=0)
    return pd.Series(np.where(np.isinf(moved), np.inf, shares), tables[0].index)


def seeds(run):
    rows = []
    for label, windows in _groups(run):
        with warnings.catch_warnings(action="ignore"):
            moves = pd.DataFrame({start: _moves(returns) for start, returns in windows.items()})
        largest = moves.max()
        start = largest.idxmax()
        worst = f"{largest[start]:.2f}: {moves[start].idxmax()}{start}"
        rows.append((label, len(windows), f"{largest.median():.2f}", worst, sum(largest > STEADY)))
    columns = ["Series", "Count", "Median", "Worst", f"Above {STEADY}"]
    run.table("seed-sensitivity", pd.DataFrame(rows, columns=columns))


if __name__ == "__main__":
    Run(__doc__).parts(seeds)
