"""A book's figures: out of sample on real prices, with gaps, their intervals, and their speed."""

import os
import subprocess
import sys
import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import jaxgarch as jg
from benchmarks.assessment import fissler_ziegel, pooled
from benchmarks.common import REFERENCE_DATA, ROOT, Run, fastest, in_processes
from benchmarks.panels import dcc_panel, random_books, summed_ahead, with_holidays

# The recipe's settings were chosen on the books of the first seed.
_TUNING_SEED = 1
_REPORTED_SEED = 2
_FIRST_TRIAL = 1000
_MAJOR_CURRENCIES = ("USD", "JPY", "GBP", "SEK", "NOK", "AUD", "CAD", "PLN")
_MARKETS = (
    *("yahoo_qqq", "yfinance_spy_3row", "investing_ibex_es", "investing_ibovespa_pt"),
    *("stooq_wig20_pl", "yahoo_n225_null", "fred_dexjpus_blank", "bundesbank_usd_eur"),
)
_ARCH_SCRIPT = """
import arch, pandas
print(arch.arch_model(100 * pandas.read_csv("wide.csv").iloc[:, 1]).fit(disp="off").summary())
"""
_PEAK_SCRIPT = """
import atexit, sys
from benchmarks.common import peak_megabytes
from jaxgarch.cli.main import main
atexit.register(lambda: print(peak_megabytes()))
main(sys.argv[1:])
"""


@cache
def _returns(name):
    wild = REFERENCE_DATA / "wild"
    if name == "dow":
        return jg.read_panel(REFERENCE_DATA / "dji30ret.csv")
    if name == "rates":
        codes = (*_MAJOR_CURRENCIES, "CZK", "HUF", "TRY", "ZAR", "BRL", "KRW", "MXN", "NZD")
        return jg.read_panel(wild / "ecb_eurofxref_hist.csv", columns=codes)
    files = [wild / f"{file}.csv" for file in _MARKETS]
    return jg.read_panel(files, start="2013-01-08", end="2022-04-14")


def _past(name, book, window, with_rivals):
    returns = _returns(name)[book.index]
    result = jg.assess(returns, positions=book)
    tables = {
        "history()": result.history(window),
        "history(expanding=True)": result.history(window, expanding=True),
    }
    if with_rivals:
        rolled = partial(jg.rolling, window=window, step=20)
        own, model = np.expm1(returns) @ book, jg.Model(jg.GJR(), dist="skewt")
        tables["GJR on the book's own profit"] = rolled(own, model, method="pareto")
        fit = jg.fit_dcc(returns)
        tables["DCC, historical"] = rolled(fit, weights=book, method="historical", step=100)
    came = tables["history()"].forecasts["return"]
    return {
        k: x.forecasts.assign(**{"return": came}) for k, x in tables.items()
    }, result.backtests()


def _breached(tables):
    days = pd.concat(tables)
    return f"{(days['return'] < -days['var']).mean():.2%}"


def _scored(tables, baseline):
    kupiec = [jg.backtest(x["return"], x["var"]).tests.p_value["kupiec"] for x in tables]
    gaps = [
        fissler_ziegel(x, 0.01) - fissler_ziegel(y, 0.01)
        for x, y in zip(tables, baseline, strict=True)
    ]
    return {
        "Exceeded": _breached(tables),
        "Long only": _breached(tables[::2]),
        "Long and short": _breached(tables[1::2]),
        "Pass Kupiec": f"{np.mean(np.array(kupiec) > 0.05):.0%}",
        "Fissler-Ziegel loss less history's": f"{np.mean(gaps):+.1f}",
    }


def holds(run):
    rows, longer = [], []
    for label, name, seed, count, window, with_rivals in (
        ("Dow", "dow", _REPORTED_SEED, 60, 1000, True),
        ("Dow, tuning books", "dow", _TUNING_SEED, 40, 1000, False),
        ("Euro rates", "rates", _REPORTED_SEED, 30, 500, False),
        ("World markets", "markets", _REPORTED_SEED, 30, 750, False),
    )[: 1 if run.quick else None]:
        books = random_books(
            _returns(name).columns[: 4 if run.quick else None], seed, run.count(count, 2)
        )
        calls = [(name, book, window, with_rivals and not run.quick) for book in books]
        tables, backtests = zip(*in_processes(run, _past, calls), strict=True)
        for recipe in tables[0]:
            own, baseline = ([x[key] for x in tables] for key in (recipe, "history()"))
            rows.append({"Books": label, "Count": len(books), "Forecast": recipe})
            rows[-1] |= _scored(own, baseline)
            if with_rivals:
                spans = {"2003 to 2006": slice("2006"), "2007 to 2009": slice("2007", None)}
                rows[-1] |= {k: _breached([x.loc[span] for x in own]) for k, span in spans.items()}
        if seed == _REPORTED_SEED:
            longer += [
                {
                    "Books": label,
                    "Days": horizon,
                    "Tail": tail,
                    "Exceeded": f"{x.violations / x.forecasts:.2%}",
                    "Loss over ES": f"{x.beyond / max(x.violations, 1):.2f}",
                }
                for (horizon, tail), x in pooled(backtests).iterrows()
            ]
    run.table("books", rows)
    run.table("book-backtests", longer)


def _gapped(seed):
    random, dow = np.random.default_rng(seed), _returns("dow")
    returns = dow.iloc[: random.integers(1500, 2500), random.choice(30, 11, replace=False)]
    book = pd.Series(1e6 * (random.choice([-1, 1], 11) if seed % 2 else 1), returns.columns)
    holidays, late, halted = with_holidays(returns, 0.02, random), returns.copy(), returns.copy()
    late.iloc[:-208, 0], halted.iloc[-300:-100, 0] = np.nan, 0.0

    def var(panel):
        return jg.assess(panel, positions=book, tails=0.01, horizons=1).to_frame().estimate[1]

    merged = jg.fit_dcc(holidays)
    whole = jg.fit_dcc(returns.loc[: merged.returns.index[-1]])
    dcc = [jg.value_at_risk(x, weights=book, method="historical").var for x in (merged, whole)]
    return [*(np.array(list(map(var, (holidays, late, halted)))) / var(returns)), dcc[0] / dcc[1]]


def gaps(run):
    errors = (
        np.array(
            list(in_processes(run, _gapped, [(k,) for k in range(100, 100 + run.count(40, 1))]))
        )
        - 1
    )
    table = {
        "Gap": [
            "Each asset misses 2% of days",
            "One asset has only 208 days",
            "One asset is halted for 200 days",
            "Each misses 2% of days, by fit_dcc",
        ],
        "Mean change": [f"{x:+.1%}" for x in errors.mean(axis=0)],
        "Within 4%": [f"{x:.0%}" for x in (np.abs(errors) < 0.04).mean(axis=0)],
        "Largest": [f"{x:.1%}" for x in np.abs(errors).max(axis=0)],
    }
    run.table("book-gaps", table)


def _covered(days, signs, late, seed):
    """For the volatility, the VaR and the ES of each horizon: the ends and estimate, over truth."""
    truth = {"a": 0.03, "b": 0.95, "nu": 6.0}
    drawn, amounts = dcc_panel(len(signs), days, seed=seed, **truth), 1e6 * np.array(signs)
    returns = pd.DataFrame(drawn.returns / 100)
    returns.iloc[: days - (late or days), 0] = np.nan
    table = jg.assess(returns, positions=dict(enumerate(amounts)), tails=0.01, seed=seed).to_frame()
    true = []
    for horizon, paths in ((1, 200_000), (10, 50_000)):
        profits = np.expm1(summed_ahead(drawn, horizon, paths, seed=seed, **truth) / 100) @ amounts
        worst = np.sort(profits)[: paths // 100]
        true += [profits.std(), -worst[-1], -worst.mean()]
    return table[["lower", "estimate", "upper"]].to_numpy().T / true


def coverage(run):
    rows, hedged = [], (1, -1, 1, -1, 0.5)
    for label, *setting in (
        ("Long, 1,000 days", 1000, (1, 1, 1, 1, 1), 0),
        ("Long and short, 1,000 days", 1000, hedged, 0),
        ("Long and short, 2,500 days", 2500, hedged, 0),
        ("Long and short, 500 days", 500, hedged, 0),
        ("Half in an asset of 208 days", 1000, (4, 1, 1, 1, 1), 208),
    )[: 1 if run.quick else None]:
        calls = [(*setting, _FIRST_TRIAL + k) for k in range(run.count(150, 1))]
        lower, estimate, upper = np.array(list(in_processes(run, _covered, calls))).swapaxes(0, 1)
        columns = {
            "Book": label,
            "Quantity": ["volatility", "var", "es"] * 2,
            "Days": np.repeat([1, 10], 3),
            "Coverage": ((lower <= 1) & (upper >= 1)).mean(axis=0),
            "Median width": np.median(upper - lower, axis=0),
            "Spread": np.ptp(np.quantile(estimate, [0.025, 0.975], axis=0), axis=0),
        }
        rows.append(pd.DataFrame(columns).round(2))
    run.table("book-coverage", pd.concat(rows))


def speed(run):
    dow, random = _returns("dow"), np.random.default_rng(0)
    # Real returns, each in another order of its 25 blocks of days, give as many assets as needed.
    shuffled = [
        dow.to_numpy().reshape(25, 100, 30)[random.permutation(25)].reshape(2500, 30)
        for _ in range(17)
    ]
    large = pd.DataFrame(np.hstack(shuffled)[:, : 31 if run.quick else 500], dow.index).add_prefix(
        "S"
    )
    panels = {"wide": dow, "large": large, "holidays": with_holidays(large, 0.02, random)}
    books = {
        k: pd.Series(random.normal(4e5, 1e6, x.shape[1]).round(), x.columns)
        for k, x in panels.items()
    }
    saved, repeats = jg.assess(dow[:-1], positions=books["wide"]), run.count(6, 1)
    calls = {
        "assess, 30 assets": partial(jg.assess, dow, positions=books["wide"]),
        "update": partial(saved.update, dow[-1:]),
        "update, with trades": partial(saved.update, dow[-1:], positions=books["wide"] + 1e4),
        "what_if": partial(saved.what_if, {"C": 1e6}),
        "backtests": saved.backtests,
        "assess, 500 assets": partial(jg.assess, large, positions=books["large"]),
    }
    seconds = fastest(list(calls.values()), repeats)
    table = {"Call": list(calls), "Seconds": seconds.round(3)}
    run.table("book-call-speed", table, timings=True)
    if run.quick:
        return
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "files").mkdir()
        for name, panel in panels.items():
            panel.to_csv(f"{folder}/{name}.csv")
            books[name].rename("amount").to_csv(f"{folder}/{name}-book.csv", index_label="asset")
        for name, returns in dow.items():
            np.exp(returns.cumsum()).rename("Close").to_csv(f"{folder}/files/{name}.csv")
        jg.save(saved, f"{folder}/saved.jg")
        where = {**os.environ, "JAXGARCH_CACHE": f"{folder}/cache", "PYTHONPATH": str(ROOT)}

        def python(*words):
            settings = {"cwd": folder, "env": where, "capture_output": True, "check": True}
            return subprocess.run([sys.executable, *words], **settings).stdout

        lines = {
            "30 assets in one file": (usual := "wide.csv --positions wide-book.csv"),
            "30 files": "files --positions wide-book.csv",
            "With a page and a workbook": f"{usual} -o a.html --csv a.xlsx",
            "--load": "wide.csv --load saved.jg",
            "--load --no-backtest": "wide.csv --load saved.jg --no-backtest",
            "500 assets": "large.csv --positions large-book.csv",
            "500 assets, each missing 2% of days": "holidays.csv --positions holidays-book.csv",
        }
        commands = [partial(python, "-m", "jaxgarch", "risk", *x.split()) for x in lines.values()]
        peaks = [
            [python("-c", _PEAK_SCRIPT, "risk", *x.split()).split()[-1] for x in lines.values()]
            for _ in range(2)
        ]
        peer, *seconds = fastest([partial(python, "-c", _ARCH_SCRIPT), *commands], 3)
    rows = [
        [name, f"{x:.1f}", f"{x / peer:.1f}", f"{max(map(float, peak)):.0f}"]
        for name, x, *peak in zip(lines, seconds, *peaks, strict=True)
    ]
    columns = ["Command, with its backtest", "Seconds", "Times an arch script", "Peak MB"]
    run.table("book-speed", pd.DataFrame(rows, columns=columns), timings=True)


if __name__ == "__main__":
    Run(__doc__).parts(holds, gaps, coverage, speed)
