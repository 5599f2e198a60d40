"""How the intervals, the specification test and `assess` fare when the model is wrong.

The test's and the widening's constants were chosen on other seeds than the one here, and the
recipe on the first half of the real series.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from arch import arch_model

import jaxgarch as jg
from benchmarks import wrong_models
from benchmarks.common import TRUTH, Run, in_processes, processor_seconds
from benchmarks.real_series import halves
from jaxgarch.engine.context import current, using
from jaxgarch.inference.aimed.aims import sharing_searches

_FIGURES = ["volatility", "var", "es"]
_SKEWED_GJR = jg.Model(jg.GJR(), dist="skewt")


def _ends(returns, seed, picked):
    """The (lower, upper) ends of each figure, without the test, with it, and from `assess`."""
    fit, asked = jg.fit(returns), {"level": 0.9, "seed": seed}
    with sharing_searches():
        # Work that was begun in format 2 is finished by that release's method.
        with using(replace(current(), begun=2)):
            tables = [jg.intervals(fit, quantities=_FIGURES, **asked).to_frame()]
        tables.append(jg.intervals(fit, quantities=_FIGURES, **asked).to_frame())
    ends = [x[["lower", "upper"]].to_numpy() for x in tables]
    own = picked and jg.assess(returns, tails=0.01, horizons=1, **asked)
    ends.append(own.to_frame()[["lower", "upper"]].to_numpy() if picked else np.nan * ends[0])
    return ends


def allowance(trials):
    """A study's method: whether each of the three kinds of interval covers, and its width."""
    rows = zip(trials.returns, trials.numbers.tolist(), strict=True)
    ends, truth, metrics = (
        np.array([_ends(x, k, k % 2 == 0) for x, k in rows]),
        trials.true_risk(),
        {},
    )
    for kind, own in zip(("plain", "widened", "assess"), ends.transpose(1, 2, 3, 0), strict=True):
        for name, (lower, upper) in zip(_FIGURES, own, strict=True):
            covered = (lower <= truth[name]) & (truth[name] <= upper)
            metrics[f"{kind} coverage:{name}"] = np.where(np.isnan(lower), np.nan, covered)
            metrics[f"{kind} width:{name}"] = upper - lower
    return metrics


def _wrong_truths(run):
    return dict(list(wrong_models.GENERATORS.items())[: 2 if run.quick else None])


def wrong_model(run):
    design = {"noise": wrong_models.NOISE, "n": 1000, "trials": run.count(300, 1), "seed": 4}
    values = run.study(_wrong_truths(run), **design, methods=allowance, raw=True, chunk_size=10)
    rows = []
    for truth, own in values.groupby("truth", sort=False):
        coverage, width = (
            {
                kind: own[[f"allowance/{kind} {metric}:{name}" for name in _FIGURES]].to_numpy()
                for kind in ("plain", "widened", "assess")
            }
            for metric in ("coverage", "width")
        )
        medians = {kind: np.median(x, axis=0) for kind, x in width.items()}
        ratios = {kind: np.nanmedian(x / width["plain"], axis=0) for kind, x in width.items()}
        columns = {
            "Truth": truth,
            "Quantity": _FIGURES,
            "Coverage without the test": coverage["plain"].mean(axis=0),
            "Coverage of intervals": coverage["widened"].mean(axis=0),
            "Median width ratio": ratios["widened"],
            "Ratio of median widths": medians["widened"] / medians["plain"],
            "Coverage of assess": np.nanmean(coverage["assess"], axis=0),
            "Median width ratio of assess": ratios["assess"],
        }
        rows.append(pd.DataFrame(columns).round(2))
    run.table("wrong-model", pd.concat(rows))


def rejections(run):
    skewed = {"dist": "skewt", "nu": 5, "skew": -0.4}
    noises = {"normal": "normal", "t3": {"dist": "t", "nu": 3}, "skewed t5": skewed}
    leverage = (jg.Model(jg.GJR()), {**TRUTH, "alpha1": 0.03, "gamma1": 0.12})
    wrong = {f"Wrong: {name}": x for name, x in _wrong_truths(run).items() if name != "GARCH"}
    designs = [
        ({"GARCH": (jg.Model(), TRUTH)}, noises, [1000, 250], 1000),
        ({"GJR": leverage}, {"skewed t5": skewed}, 1000, 1000),
        (wrong, {"t7": wrong_models.NOISE}, 1000, 300),
    ]
    options = {"methods": "specification_test", "level": 0.95, "seed": 4}
    table = pd.concat(
        run.study(truths, noise=noise, n=n, trials=run.count(trials, 2), **options)
        for truths, noise, n, trials in designs
    )
    table = table.query("metric == 'rejection'").replace({"parameter": {"": "Together"}})
    table = table.pivot_table("value", ["truth", "noise", "n"], "parameter", sort=False)
    table = table[["leverage", "clustering", "break", "Together"]].round(3)
    run.table("specification-test", table.rename_axis(["Truth", "Noise", "n"]).reset_index())


def _forecasts(returns):
    """Each recipe's forecasts by tail, and the backtests that the command prints."""
    assessment, asked = jg.assess(returns, threads=1), {"window": 1000, "step": 20, "threads": 1}
    recipes = {
        "GARCH, normal": lambda tail: jg.rolling(returns, tail=tail, **asked),
        "GJR, skewed t": lambda tail: jg.rolling(returns, _SKEWED_GJR, tail=tail, **asked),
        "jaxgarch risk": lambda tail: assessment.history(tail=tail, **asked),
    }
    tables = {(x, p): made(p).forecasts for x, made in recipes.items() for p in (0.01, 0.025)}
    rejected = any(note.code == "misspecified" for note in assessment.notes)
    return tables, assessment.backtests(threads=1), assessment.to_frame(), rejected


def fissler_ziegel(table, tail):
    """Fissler and Ziegel's, times 100."""
    beyond = np.maximum(-table["return"] - table["var"], 0)
    return 100 * ((beyond / tail + table["var"]) / table.es + np.log(table.es) - 1).mean()


def _scored(tables, benchmarks, tail):
    tests = [jg.backtest(x["return"], x["var"], tail=tail).tests.p_value for x in tables]
    passed = (pd.DataFrame(tests) > 0.05).sum()
    days = pd.concat(tables, ignore_index=True)
    hits = days[-days["return"] > days["var"]]
    gaps = [
        fissler_ziegel(x, tail) - fissler_ziegel(y, tail)
        for x, y in zip(tables, benchmarks, strict=True)
    ]
    return {
        "Count": len(tables),
        "Exceeded": f"{len(hits) / len(days):.2%}",
        "Pass Kupiec": passed.kupiec,
        "Pass dynamic quantile": passed.dynamic_quantile,
        "Loss over ES": f"{(-hits['return'] / hits.es).mean():.3f}",
        "Fissler-Ziegel loss less GJR's": f"{np.mean(gaps):+.1f}",
        "Its standard error": f"{np.std(gaps) / len(gaps) ** 0.5:.1f}",
    }


def pooled(backtests):
    """Sums over several `backtests()` tables, for each horizon and tail."""
    return (
        pd.concat(backtests)
        .assign(beyond=lambda x: x.loss_over_es * x.violations, passed=lambda x: x.kupiec > 0.05)
        .groupby(["horizon", "tail"])[["forecasts", "violations", "beyond", "passed"]]
        .sum()
    )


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
        ("Reported half", reported, 0.01, list),
        ("Reported half", reported, 0.025, list),
        ("Tuning half", slice(len(second), None), 0.01, list),
        ("All", slice(None), 0.01, list),
        ("2008 alone", slice(None), 0.01, _of_2008),
    ):
        own = {x: chosen(y[x, p] for y in tables[part]) for x, p in tables[0] if p == tail}
        rows += [
            {"Series": label, "Tail": tail, "Forecast": name}
            | _scored(x, own["GJR, skewed t"], tail)
            for name, x in own.items()
        ]
    by_row = pooled(backtests[reported])
    ends = pd.concat(figures[reported]).query("measure == 'var'")
    widths = ((ends.upper - ends.lower) / ends.estimate).groupby([ends.horizon, ends["tail"]])
    expanding = pd.DataFrame(
        {
            "Exceeded": (by_row.violations / by_row.forecasts).map("{:.2%}".format),
            "Count": len(second),
            "Pass Kupiec": by_row.passed,
            "Loss over ES": (by_row.beyond / by_row.violations).round(3),
            "Median width of the last VaR's 95% interval": widths.median().map("{:.0%}".format),
        }
    )
    expanding["Models rejected, of all series"] = f"{np.mean(rejected):.0%}"
    run.table("real-returns", rows)
    run.table("real-returns-backtests", expanding.rename_axis(["Days", "Tail"]).reset_index())


def speed(run):
    returns = 100 * jg.example_returns().iloc[-2500:]
    fit, assessment = jg.fit(returns), jg.assess(returns)
    longer = jg.simulate(jg.Model(dist="t"), {**TRUTH, "nu": 5}, run.count(25_000, 2500), seed=1)
    calls = {
        "An arch fit with standard errors": lambda: arch_model(returns).fit(disp="off").std_err,
        "specification_test": lambda: jg.specification_test(fit),
        "intervals": lambda: jg.intervals(fit),
        "intervals, on 25,000 simulated returns": partial(jg.intervals, jg.fit(longer)),
        "assess": lambda: jg.assess(returns),
        "Its backtests": assessment.backtests,
    }
    rounds = [list(map(processor_seconds, calls.values())) for _ in range(1 + run.count(5, 1))]
    seconds = np.median(rounds[1:], axis=0)
    table = {
        "Call, on 2,500 oil returns": list(calls),
        "Processor seconds": seconds.round(3),
        "In arch fits": (seconds / seconds[0]).round(1),
    }
    run.table("call-speed", table, timings=True)


if __name__ == "__main__":
    Run(__doc__).parts(wrong_model, rejections, real_returns, speed)
