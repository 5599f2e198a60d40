"""Figures and tables of Luger, "Finite-sample bootstrap inference in GARCH models"."""

from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import jaxgarch as jg
from benchmarks.common import Run

MODEL = jg.Model(dist="skewt", hold_back=1, bounds={"nu": (2, 30)})
TESTS = ("asymptotic", "bootstrap", "hybrid")
ALL_TESTS = [{"name": "lr", "test": "all"}]
# Rejection rates in percent: a row for each test, and nu 3, 4, 5 by skew 0, -0.4, -0.8 along it.
PAPER_TABLE_1 = {
    (120, 0.07, 0.92): (
        "4.4 8.9 52.9 6.2 6.6 29.5 7.9 8.1 22.5; 5.1 5.2 5.0 4.5 5.1 5.1 5.0 5.1 4.8; "
        "3.4 4.2 4.8 4.0 3.9 4.7 4.3 3.9 4.0"
    ),
    (120, 0.03, 0.92): (
        "6.9 5.7 28.5 3.1 4.1 17.2 2.4 2.7 14.7; 4.0 5.0 5.1 5.0 4.9 5.2 5.1 4.8 4.9; "
        "3.1 3.6 4.6 2.6 3.1 4.8 2.0 2.2 4.0"
    ),
    (120, 0.03, 0.96): (
        "4.1 11.3 57.1 4.2 7.3 35.2 3.2 4.5 22.1; 4.5 5.1 5.3 5.0 5.2 4.8 4.6 4.7 5.1; "
        "2.6 4.0 5.0 3.3 3.4 4.1 2.5 2.9 4.2"
    ),
    (520, 0.03, 0.96): (
        "2.8 7.1 34.0 4.5 3.6 12.3 5.1 3.2 7.8; 4.6 4.8 4.8 4.4 4.6 4.7 5.0 4.5 4.9; "
        "2.2 4.1 3.9 3.0 2.8 3.1 2.6 2.4 4.0"
    ),
}
PAIRS = list(product((0.1, 0.05, 0.01), (0.8, 0.85, 0.89)))
NULLS = [[0, 0.01, *pair, 5, 0] for pair in PAIRS]
# Alpha 0.10, 0.05, 0.01 by beta 0.80, 0.85, 0.89 along a row. Our copy lacks some hybrid entries.
PAPER_TABLE_2 = {
    120: (
        "3.9 17.2 77.1 18.2 5.8 31.7 60.3 29.5 22.8; 5.0 23.3 78.6 22.6 10.5 37.6 65.0 36.6 30.3; "
        "2.8 - - 15.3 5.3 28.8 58.7 - -"
    ),
    240: (
        "4.0 42.1 99.4 36.6 9.0 64.1 89.0 54.5 40.8; 5.1 45.9 98.1 41.0 14.7 67.9 91.0 61.2 48.1; "
        "3.0 - 97.8 32.1 7.3 59.4 87.3 - 37.1"
    ),
}
PAPER_TABLE_3 = {
    "monthly": (-0.0015, 0.0483, 0.0897, -0.1856, -0.7871, 4.0376),
    "weekly": (-0.0003, 0.0272, 0.1135, -0.2008, -0.8841, 10.3310),
    "daily": (-6.46e-5, 0.0138, 0.1095, -0.0946, -0.1143, 10.9414),
}
# Lower and upper ends. For weekly and daily returns they are the hybrid set's.
PAPER_MONTHLY_ASYMPTOTIC = (
    (-0.0080, 1.52e-7, 0.0533, 0.4485, 3.8184, -0.9635),
    (0.0146, 0.0005, 0.5086, 0.9279, 29.9908, -0.0244),
)
# The estimate, then the hybrid set's lower and upper ends.
PAPER_TABLE_4 = {
    "monthly": (
        (0.0070, 4.42e-5, 0.0893, 0.8692, 13.8476, -0.7139),
        (-0.0080, 1.52e-7, 0.0068, 0.4485, 2.0817, -0.9635),
        (0.0146, 0.0009, 0.5086, 0.9923, 29.9908, -0.0244),
    ),
    "weekly": (
        (0.0008, 9.87e-6, 0.0586, 0.9176, 6.7949, -0.2216),
        (-0.0016, 2.68e-6, 0.0536, 0.7683, 3.7968, -0.4208),
        (0.0039, 5.80e-5, 0.2029, 0.9187, 19.9257, -0.0095),
    ),
    "daily": (
        (0.0002, 1.04e-6, 0.0735, 0.9237, 6.5881, -0.1442),
        (-0.0003, 3.93e-7, 0.0560, 0.8982, 6.3878, -0.1781),
        (0.0010, 2.16e-6, 0.0983, 0.9404, 9.6365, -0.0037),
    ),
}
PAPER_MONTHLY_SEARCH = {
    "mu": (-0.0149, 0.0149),
    "omega": (1.51e-7, 9.99e-4),
    "alpha1": (2.9e-6, 0.5893),
    "beta1": (0.3692, 0.998),
    "nu": (2.0001, 29.9987),
    "skew": (-0.9899, 0.0998),
}
YEAR = {"monthly": 12, "weekly": 52, "daily": 250}


def index_returns(frequency):
    """S&P 500 log returns for the paper's ten years."""
    from arch.data import sp500

    prices = sp500.load()["Adj Close"][:"2010-10-27"]
    if frequency != "daily":
        prices = prices[~prices.index.to_period(frequency[0].upper()).duplicated(keep="last")]
    return np.log(prices).diff().iloc[-10 * YEAR[frequency] :].rename("S&P 500")


def _rates(table, metric):
    return [
        100 * table[(table.method == f"lr {test}") & (table.metric == metric)].value.to_numpy()
        for test in TESTS
    ]


def _beside(rates, printed, first, columns):
    papers = [line.split() for line in printed.split(";")]
    return [
        {
            **first,
            "Test": test,
            **{name: f"{x:.1f} [{y}]" for name, x, y in zip(columns, ours, paper, strict=False)},
        }
        for test, ours, paper in zip(TESTS, rates, papers, strict=True)
    ]


def table_1(run):
    shapes = list(product((3, 4, 5), (0, -0.4, -0.8)))[: 1 if run.quick else None]
    rows = []
    trials = run.count(1000, 4)
    failed = 0
    for seed, ((n, alpha, beta), printed) in enumerate(PAPER_TABLE_1.items()):
        found = [
            jg.study(
                MODEL,
                [0, 0.01, alpha, beta, *shape],
                n=n,
                methods=ALL_TESTS,
                trials=trials,
                level=0.95,
                seed=9 * seed + k,
            )
            for k, shape in enumerate(shapes)
        ]
        failed += sum(x[x.metric == "failed_refits"].value.sum() * trials for x in found)
        rows += _beside(
            np.hstack([_rates(x, "size") for x in found]),
            printed,
            {"T, alpha, beta": f"{n}, {alpha}, {beta}"},
            [f"{a}, {b}" for a, b in shapes],
        )
    run.section(
        "luger-1",
        f"{trials:,} trials a cell; {failed:.0f} refits failed in all. Columns are nu and skew.",
        pd.DataFrame(rows),
    )


def table_2(run):
    rows = []
    trials = run.count(1000, 2)
    for n, printed in PAPER_TABLE_2.items():
        found = jg.study(
            MODEL, NULLS[0], n=n, methods=ALL_TESTS, trials=trials, level=0.95, null=NULLS[1:]
        )
        rows += _beside(
            np.hstack([_rates(found, "size"), _rates(found, "power")]),
            printed,
            {"T": n},
            [f"{a}, {b}" for a, b in PAIRS],
        )
    run.section(
        "luger-2", f"{trials:,} trials. Columns are the null's alpha and beta.", pd.DataFrame(rows)
    )


def table_3(run):
    figure, axes = plt.subplots(3, 2, figsize=(10, 6), layout="constrained")
    rows = []
    names = ("Mean", "Std. dev.", "Max.", "Min.", "Skewness", "Kurtosis")
    for (frequency, printed), (left, right) in zip(PAPER_TABLE_3.items(), axes, strict=True):
        y = index_returns(frequency)
        ours = (y.mean(), y.std(), y.max(), y.min(), stats.skew(y), stats.kurtosis(y, fisher=False))
        rows.append(
            {
                "Returns": frequency,
                **{
                    name: f"{a:.4g} [{b:.4g}]"
                    for name, a, b in zip(names, ours, printed, strict=True)
                },
            }
        )
        for ax, values, what in ((left, y, "returns"), (right, y**2, "squared returns")):
            ax.plot(values, lw=0.6)
            ax.set_title(f"{frequency} {what}")
    run.figure("luger-returns", figure)
    run.section("luger-3", pd.DataFrame(rows))


def _ranges(lower, upper):
    return [f"{a:.3g} to {b:.3g}" for a, b in zip(lower, upper, strict=True)]


def table_4(run):
    figure, axes = plt.subplots(2, 2, figsize=(12, 7), layout="constrained")
    panels, rows, lines, names = iter(axes.flat), [], [], list(MODEL.names)
    for frequency, (printed, lower, upper) in list(PAPER_TABLE_4.items())[
        : 1 if run.quick else None
    ]:
        returns = index_returns(frequency)
        fit = jg.fit(returns, MODEL)
        resolution = 64 if run.quick else 256
        cells = {
            "estimate": [f"{x:.3g}" for x in fit.params],
            "paper's estimate": [f"{x:.3g}" for x in printed],
        }
        monthly = frequency == "monthly"
        searches = {"asymptotic": {"method": "asymptotic"}, "hybrid": {}}
        if monthly:
            searches["hybrid, in the paper's box"] = {"box": PAPER_MONTHLY_SEARCH}
        for label, options in list(searches.items())[: 1 if run.quick else None]:
            region = jg.lr_region(returns, MODEL, resolution=resolution, **options)
            found = region.intervals().loc[names]
            cells[label] = _ranges(found.lower, found.upper)
            if monthly and label == "asymptotic":
                cells["paper's asymptotic"] = _ranges(*PAPER_MONTHLY_ASYMPTOTIC)
            if (label == "hybrid") != monthly:
                ax = next(panels)
                jg.forecast(fit, YEAR[frequency], uncertainty=region).plot(ax)
                ax.set_title(f"{frequency} volatility, {label}")
        cells["paper's hybrid"] = _ranges(lower, upper)
        rows += [
            {"Returns": frequency, "Row": label, **dict(zip(names, values, strict=True))}
            for label, values in cells.items()
        ]
        lines.append(
            f"- {frequency.capitalize()}: log-likelihood {fit.loglik:.2f} at our estimate and "
            f"{jg.evaluate(returns, MODEL, printed).loglik:.2f} at the paper's; "
            f"{region.details['refits'].sum():,} refits, {region.details['failed'].sum()} failed; "
            f"homoskedasticity is {'' if region.rejects_homoskedasticity() else 'not '}rejected."
        )
    run.figure("luger-forecasts", figure)
    run.section("luger-4", pd.DataFrame(rows), "\n".join(lines))


if __name__ == "__main__":
    Run(__doc__, "reproductions/luger.md").parts(table_1, table_2, table_3, table_4)
