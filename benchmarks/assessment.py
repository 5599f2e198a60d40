"""How the intervals, the specification test and `assess` fare when the model is wrong.

The test's and the widening's constants were chosen on other seeds than the one here, and the
recipe on the first half of the real series.
"""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace

import numpy as np
import pandas as pd
from arch import arch_model

import jaxgarch as jg
from benchmarks import wrong_models
from benchmarks.common import TRUTH, Run, hardware, in_processes, processor_seconds
from benchmarks.real_series import halves
from jaxgarch.engine.context import current, using
from jaxgarch.inference.aimed.aims import sharing_searches

_FIGURES = ["volatility", "var", "es"]
_SKEWED_GJR = jg.Model(jg.GJR(), dist="skewt")
_TRIALS_IN_CALL = 10


def _cells(values, form="{:.2f}"):
    return " / ".join(form.format(x) for x in values)


def _trial(returns, seed, picked):
    """The (lower, upper) ends of each figure, without the test, with it, and from `assess`."""
    fit, asked = jg.fit(returns), {"level": 0.9, "seed": seed, "threads": 1}
    with sharing_searches():
        # Work that was begun in format 2 is finished by that release's method.
        with using(replace(current(), begun=2)):
            tables = [jg.intervals(fit, quantities=_FIGURES, **asked).to_frame()]
        tables.append(jg.intervals(fit, quantities=_FIGURES, **asked).to_frame())
    ends = [x[["lower", "upper"]].to_numpy() for x in tables]
    own = picked and jg.assess(returns, tails=0.01, horizons=1, **asked)
    ends.append(own.to_frame()[["lower", "upper"]].to_numpy() if picked else np.nan * ends[0])
    return ends


def _trials(returns, first):
    return [_trial(x, first + k, k % 2 == 0) for k, x in enumerate(returns.T)]


def wrong_model(run):
    count, rows = run.count(300, 1), []
    for design in wrong_models.DESIGNS[: 2 if run.quick else None]:
        returns, truth = wrong_models.trials(design, 1000, count, seed=4)
        calls = [(returns[:, k : k + _TRIALS_IN_CALL], k) for k in range(0, count, _TRIALS_IN_CALL)]
        ends = np.concatenate(list(in_processes(run, _trials, calls)))
        covered = (ends[..., 0] <= truth[:, None]) & (truth[:, None] <= ends[..., 1])
        width = np.diff(ends)[..., 0]
        rows.append(
            {
                "Truth": design,
                "Without the test": _cells(covered[:, 0].mean(axis=0)),
                "`intervals`": _cells(covered[:, 1].mean(axis=0)),
                "Median of the widths' ratios": _cells(
                    np.median(width[:, 1] / width[:, 0], axis=0)
                ),
                "Ratio of their medians": _cells(np.divide(*np.median(width[:, 1::-1], axis=0))),
                "`assess`": _cells(covered[::2, 2].mean(axis=0)),
                "Its ratio": _cells(np.median(width[::2, 2] / width[::2, 0], axis=0)),
            }
        )
    run.section("wrong-model", pd.DataFrame(rows))


def _rejections(panel, family=None):
    fits = jg.fit_many(panel, jg.Model(family), threads=1)
    # Series of one call share their permutations, so each gets its own seed.
    tests = [jg.specification_test(fits[k], seed=k) for k in fits]
    return np.mean([np.r_[x.to_frame().p_value, x.p_value] <= 0.05 for x in tests], axis=0)


def rejections(run):
    skewed = {"nu": 5, "skew": -0.4}
    truths = [
        ("GARCH, normal", jg.Model(), TRUTH, 1000),
        ("GARCH, t3", jg.Model(dist="t"), {**TRUTH, "nu": 3}, 1000),
        ("GARCH, skewed t5", jg.Model(dist="skewt"), TRUTH | skewed, 1000),
        ("GARCH, normal", jg.Model(), TRUTH, 250),
        ("GARCH, t3", jg.Model(dist="t"), {**TRUTH, "nu": 3}, 250),
        ("GARCH, skewed t5", jg.Model(dist="skewt"), TRUTH | skewed, 250),
        ("GJR, skewed t5", _SKEWED_GJR, {**TRUTH, "alpha1": 0.03, "gamma1": 0.12, **skewed}, 1000),
    ][: 1 if run.quick else None]
    count = run.count(1000, 2)
    calls = {
        (name, n): (jg.simulate(model, params, n, paths=count, seed=4), model.variance)
        for name, model, params, n in truths
    }
    for design in wrong_models.DESIGNS[1 : 2 if run.quick else None]:
        calls[f"Wrong: {design}", 1000] = wrong_models.trials(design, 1000, run.count(300, 2), 4)[
            :1
        ]
    rates = zip(calls, in_processes(run, _rejections, calls.values()), strict=True)
    columns = ["Truth", "n", "leverage", "clustering", "break", "Together"]
    rows = pd.DataFrame([[*key, *own] for key, own in rates], columns=columns)
    run.section("rejections", rows.round(3))


def _forecasts(returns):
    """Each recipe's forecasts by tail, and the backtests that the command prints."""
    assessment, asked = jg.assess(returns, threads=1), {"window": 1000, "step": 20, "threads": 1}
    recipes = {
        "GARCH, normal": lambda tail: jg.rolling(returns, tail=tail, **asked),
        "GJR, skewed t": lambda tail: jg.rolling(returns, _SKEWED_GJR, tail=tail, **asked),
        "`assess`": lambda tail: assessment.history(tail=tail, **asked),
    }
    tables = {(x, p): made(p).forecasts for x, made in recipes.items() for p in (0.01, 0.025)}
    rejected = any(note.code == "misspecified" for note in assessment.notes)
    return tables, assessment.backtests(threads=1), assessment.to_frame(), rejected


def _losses(table, tail):
    """Fissler and Ziegel's, times 100."""
    beyond = np.maximum(-table["return"] - table["var"], 0)
    return 100 * ((beyond / tail + table["var"]) / table.es + np.log(table.es) - 1).mean()


def _scored(tables, benchmarks, tail):
    tests = [jg.backtest(x["return"], x["var"], tail=tail).tests.p_value for x in tables]
    passed = (pd.DataFrame(tests) > 0.05).sum()
    days = pd.concat(tables, ignore_index=True)
    hits = days[-days["return"] > days["var"]]
    gaps = [_losses(x, tail) - _losses(y, tail) for x, y in zip(tables, benchmarks, strict=True)]
    return {
        "Breached": f"{len(hits) / len(days):.2%}",
        "Pass Kupiec, DQ": f"{passed.kupiec}, {passed.dynamic_quantile} of {len(tables)}",
        "Loss over ES": f"{(-hits['return'] / hits.es).mean():.3f}",
        "FZ loss (s.e.)": f"{np.mean(gaps):+.1f} ({np.std(gaps) / len(gaps) ** 0.5:.1f})",
    }


def _of_2008(tables):
    dated = (x for x in tables if isinstance(x.index, pd.DatetimeIndex))
    return [year for x in dated if len(year := x[x.index.year == 2008]) > 200]


def real_returns(run):
    first, second = (list(half.values()) for half in halves())
    if run.quick:
        first, second = ([half[0].iloc[-1400:]] for half in (first, second))
    results = list(in_processes(run, _forecasts, [(x,) for x in (*second, *first)]))
    tables, backtests, figures, rejected = zip(*results, strict=True)
    reported, rows = slice(len(second)), []
    for label, part, tail, chosen in (
        ("Reported half, 1%", reported, 0.01, list),
        ("Reported half, 2.5%", reported, 0.025, list),
        ("Tuning half, 1%", slice(len(second), None), 0.01, list),
        ("All, 1%", slice(None), 0.01, list),
        ("2008 alone, 1%", slice(None), 0.01, _of_2008),
    ):
        own = {x: chosen(y[x, p] for y in tables[part]) for x, p in tables[0] if p == tail}
        rows += [
            {"Series and tail": label, "Recipe": name, **_scored(x, own["GJR, skewed t"], tail)}
            for name, x in own.items()
        ]
    by_row = (
        pd.concat(backtests[reported])
        .assign(beyond=lambda x: x.loss_over_es * x.violations, passed=lambda x: x.kupiec > 0.05)
        .groupby(["horizon", "tail"])[["forecasts", "violations", "beyond", "passed"]]
        .sum()
    )
    ends = pd.concat(figures[reported]).query("measure == 'var'")
    widths = ((ends.upper - ends.lower) / ends.estimate).groupby([ends.horizon, ends["tail"]])
    expanding = pd.DataFrame(
        {
            "Breached": (by_row.violations / by_row.forecasts).map("{:.2%}".format),
            "Pass Kupiec": by_row.passed.map(f"{{}} of {len(second)}".format),
            "Loss over ES": (by_row.beyond / by_row.violations).round(3),
            "Median width of the last VaR's 95% interval": widths.median().map("{:.0%}".format),
        }
    )
    run.section(
        "real-returns",
        pd.DataFrame(rows),
        "The reported half again, as `backtests()` tests it:",
        expanding.rename_axis(["Days", "Tail"]).reset_index(),
        f"The test rejects the picked model on {np.mean(rejected):.0%} of all the series.",
    )


def _first_run(command):
    """Seconds on the clock and of the processor, with no kernel on disk."""
    with tempfile.TemporaryDirectory() as folder:
        words = [sys.executable, "-m", "jaxgarch", *command.split(), "--example"]
        before, start = os.times(), time.perf_counter()
        settings = {"cwd": folder, "env": {**os.environ, "JAXGARCH_CACHE": folder}}
        subprocess.run(words, check=True, capture_output=True, **settings)
        return time.perf_counter() - start, sum(os.times()[2:4]) - sum(before[2:4])


def speed(run):
    returns = 100 * jg.example_returns().iloc[-2500:]
    fit, assessment = jg.fit(returns), jg.assess(returns)
    calls = {
        "An `arch` fit with standard errors": lambda: arch_model(returns).fit(disp="off").std_err,
        "`specification_test`": lambda: jg.specification_test(fit),
        "`intervals`, with its test": lambda: jg.intervals(fit),
        "`assess`": lambda: jg.assess(returns),
        "Its `backtests()`": assessment.backtests,
    }
    rounds = [list(map(processor_seconds, calls.values())) for _ in range(1 + run.count(5, 1))]
    seconds = np.median(rounds[1:], axis=0)
    rows = [[x, f"{t:.3f} s", f"{t / seconds[0]:.0f}"] for x, t in zip(calls, seconds, strict=True)]
    firsts = [
        "`jaxgarch {}` takes {:.0f} s on its first run, and {:.0f} s of processor time.".format(
            x, *_first_run(x)
        )
        for x in (() if run.quick else ("risk", "report", "report --family garch"))
    ]
    table = pd.DataFrame(rows, columns=["Work, warm", "Processor time", "`arch` fits"])
    run.section("assessment-speed", table, " ".join([*firsts, f"{hardware()}."]))


if __name__ == "__main__":
    Run(__doc__, "real-returns.md").parts(wrong_model, rejections, real_returns, speed)
