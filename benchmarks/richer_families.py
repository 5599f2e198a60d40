"""Accuracy, speed, search and backtests of the score-driven, switching and MIDAS models."""

import os
import re
import subprocess
import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd

import jaxgarch as jg
from benchmarks.common import REFERENCE_DATA, ROOT, Run, fastest
from benchmarks.real_series import halves
from jaxgarch.engine.batches import batch_widths
from jaxgarch.engine.context import running
from jaxgarch.engine.launch import launch
from jaxgarch.fitting.cautions import unsound_fits
from jaxgarch.fitting.fit_many import panel_evaluation_of
from jaxgarch.kernels.solver.fitting import descent_kernel
from jaxgarch.kernels.solver.newton import CONVERGED
from jaxgarch.models.structure import stacked, start_values

WINDOW = 1000
GJR_T = jg.Model(jg.GJR(), dist="t")
# Each model with the most time that it should take, in fits of GJR-t.
MODELS = {
    "Score-driven, t": (jg.Model(jg.ScoreDriven(), dist="t"), 3),
    "MIDAS, realized variance": (jg.Model(jg.MIDAS()), 4),
    "MIDAS, 12 lags of a series": (jg.Model(jg.MIDAS("nfci")), 4),
    "MIDAS, 52 lags of a series": (jg.Model(jg.MIDAS("nfci", 52)), 4),
    "Two GARCH regimes": (jg.Model(jg.Switching()), 25),
    "Two GARCH regimes, t": (jg.Model(jg.Switching(), dist="t"), 25),
    "Two GJR regimes, t": (jg.Model(jg.Switching(jg.GJR()), dist="t"), 25),
    "Two EGARCH regimes": (jg.Model(jg.Switching(jg.EGARCH())), 25),
    "Three GARCH regimes": (jg.Model(jg.Switching(regimes=3)), None),
}


def _table(name):
    return pd.read_csv(REFERENCE_DATA / name, index_col=0, parse_dates=True)


def conditions():
    """The Chicago Fed's weekly index, each value dated the day before its week begins to count."""
    weekly = _table("sp500_nfci.csv").groupby("week").nfci.first()
    return weekly.set_axis(pd.to_datetime(weekly.index) - pd.Timedelta(days=1))


def reference_cases():
    """Each peer's returns, model and regressors, its point and log-likelihood, and its seconds."""
    nasdaq, smi, sp500 = (
        _table(f"{name}.csv")["return"] for name in ("nasdaq_2001", "smi", "sp500_nfci")
    )
    score = partial(jg.Model, jg.ScoreDriven(), mean="zero", init="unconditional")
    switching = partial(jg.Model, mean="zero", init="msgarch")
    calm, wild = (0.021631876, 0.087024444, 0.881493723), (0.020659836, 0.005396011, 0.994040727)
    tilted = (0.207132, 0.0005, 0.213706, 0.526374, 0.092181, 0.005163, 0.151622, 0.871554)
    return {
        "betategarch, t": (
            (nasdaq, score(dist="t"), None),
            (0.904603 * (1 - 0.992856), 0.055226, 0.058544, 0.992856, 9.14361),
            -5608.89440,
            (0.2, 0.6),
        ),
        "betategarch, skewed t": (
            (nasdaq, score(dist="sstd"), None),
            None,
            -5586.66689,
            (0.2, 0.6),
        ),
        "MSGARCH, GARCH": (
            (smi, switching(jg.Switching()), None),
            (*calm, *wild, 0.978348087, 0.001296702),
            -3389.29624,
            (2.5, 3.5),
        ),
        "MSGARCH, GJR-t": (
            (smi, switching(jg.Switching(jg.GJR()), dist="t"), None),
            (*tilted, 0.997704, 0.997296, 9.2469),
            -3350.84673,
            (2.5, 3.5),
        ),
        "mfGARCH": (
            (sp500, jg.Model(jg.MIDAS("nfci", 52), init=sp500.var()), {"nfci": conditions()}),
            (0.03162, 0.0179178, 0.1156, 0.9003056, -0.0668332, 0.2317394, 3.058906),
            -14483.99296,
            (17, 17),
        ),
    }


def _in_new_process(code):
    cold = os.environ | {"JAXGARCH_CACHE": ""}
    return subprocess.check_output([sys.executable, "-Wignore", "-c", code], cwd=ROOT, env=cold)


def _first_call(name):
    code = (
        "from benchmarks.richer_families import *\n"
        "from benchmarks.common import timed\n"
        f"returns, model, columns = reference_cases()[{name!r}][0]\n"
        "print(timed(lambda: jg.fit(returns, model, regressors=columns))[0])"
    )
    return float(_in_new_process(code))


def _chosen(run, items):
    return list(items.items())[: 1 if run.quick else None]


def references(run):
    rows = []
    for name, ((returns, model, columns), point, loglik, peer) in _chosen(run, reference_cases()):
        fit = partial(jg.fit, returns, model, regressors=columns)
        gain, (seconds,) = fit().loglik - loglik, fastest([fit], run.count(7, 1))
        at = point and jg.evaluate(returns, model, point, regressors=columns).loglik - loglik
        ratios = " to ".join(dict.fromkeys(f"{x / seconds:.0f}" for x in peer))
        first = "" if run.quick else f"{_first_call(name):.0f}"
        rows.append(
            [name, f"{at:.0e}" if point else "", f"{gain:.4f}", f"{seconds:.3f}", ratios, first]
        )
    names = ["Gap at its point", "Our fit's gain", "Warm fit, s", "Times as fast", "First call, s"]
    run.table("r-packages", pd.DataFrame(rows, columns=["Peer", *names]), timings=True)


def windows(count):
    """Windows of the series on which no start was chosen, all given the same dates."""
    series, random = list(halves()[1].values()), np.random.default_rng(1)
    each = (np.asarray(series[k % len(series)]) for k in range(count))
    rows = [x[(first := random.integers(len(x) - WINDOW)) : first + WINDOW] for x in each]
    return pd.DataFrame(np.transpose(rows), pd.bdate_range("2005", periods=WINDOW))


def _columns(model):
    return {"nfci": conditions()} if getattr(model.variance, "column", None) else None


def speed(run):
    panel, rows = windows(run.count(512, 2)), []
    for name, (model, target) in _chosen(run, MODELS):
        calls = [partial(jg.fit_many, panel, x, regressors=_columns(x)) for x in (model, GJR_T)]
        converged = [call() for call in calls][0].converged.mean()
        ours, usual = fastest(calls, run.count(5 if target else 1, 1))
        each = f"{1000 * ours / panel.shape[1]:.2f}"
        rows.append([name, each, f"{ours / usual:.1f}", target or "", f"{converged:.1%}"])
    names = ["Model", "ms for each fit", "Times GJR-t's", "Target", "Converged"]
    run.table("family-speed", pd.DataFrame(rows, columns=names), timings=True)


def _best_of_random_starts(fits, count):
    """Each window's highest maximum with no collapsed regime, from full descents."""
    model, data, random = fits.model, panel_evaluation_of(fits), np.random.default_rng(2)

    def descents(params, batch):
        best, size = np.full(len(params), -np.inf), np.sqrt(batch.moments.variance)
        for unit in random.uniform(size=(count, model.variance.scan_size)):
            point = start_values(model) | model.variance.scan_point(list(unit))
            starts = stacked(model, point | model.variance.rescale(point, size))
            widths = (batch_widths(batch, 1024), 0)
            ends = launch(descent_kernel, model, (batch, starts), size=256, widths=widths)
            sound = (ends.status == CONVERGED) & ~unsound_fits(model, ends, batch)
            best = np.fmax(best, np.where(sound, ends.loglik, -np.inf))
        return {"best": best}

    with running({"threads": 1}):
        return data.mapped(descents, data.usable)["best"]


def search(run):
    panel, rows = windows(run.count(216, 2)), []
    slow = ("MIDAS, 52 lags of a series", "Three GARCH regimes")
    for name, (model, _) in _chosen(run, {k: x for k, x in MODELS.items() if k not in slow}):
        fits = jg.fit_many(panel, model, regressors=_columns(model))
        gap = _best_of_random_starts(fits, run.count(60, 2)) - fits.loglik.to_numpy()
        notes = panel_evaluation_of(fits).regime_notes.values()
        noted = [
            f"{np.mean([any(word in x for x in own) for own in notes]):.1%}" if notes else ""
            for word in ("collapsed", "empty")
        ]
        missed = [f"{np.mean(gap > x):.1%}" for x in (0.1, 1, 3)]
        rows.append([name, *missed, f"{max(gap.max(), 0):.1f}", *noted])
    names = ["Model", "Missed by 0.1", "By 1", "By 3", "Largest miss", "Collapsed", "Empty"]
    run.table("family-maxima", pd.DataFrame(rows, columns=names))


def backtests(run):
    series = [x.iloc[-2500:] for x in list(halves()[1].values())[: run.count(27, 1)]]
    panel = {k: x.to_numpy() for k, x in enumerate(series)}
    models = {"GJR-t": (GJR_T, None), **MODELS}
    names = ["GJR-t", "Score-driven, t", "MIDAS, realized variance", "Two GARCH regimes"]
    rows, usual = [], None
    for name in [*names, "Two GJR regimes, t"][: 1 if run.quick else None]:
        rolls = [
            jg.rolling(panel, models[name][0], window=WINDOW, step=100, method=method)
            for method in ("analytic", "pareto")
        ]
        tables = [x.to_frame() for x in rolls]
        variance, square = tables[0].volatility ** 2, (tables[0]["return"] - tables[0]["mean"]) ** 2
        qlike = (np.log(variance) + square / variance).groupby(level="series").mean()
        usual = qlike if usual is None else usual
        breached = [f"{(x['return'] < -x['var']).mean():.2%}" for x in tables]
        gaps = [f"{(qlike - usual).median():+.4f}", (qlike < usual).sum()]
        rows.append([name, *breached, *gaps, f"{tables[0].degenerate.mean():.1%}"])
    names = ["Analytic VaR exceeded", "Pareto VaR exceeded", "QLIKE less GJR-t's", "Series won"]
    run.table(
        "family-backtests", pd.DataFrame(rows, columns=["Model", *names, "Marked degenerate"])
    )


def network(run):
    """The guide's own example, in a new process with no stored kernel."""
    page = (ROOT / "docs" / "guide" / "extending.md").read_text()
    blocks = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    code = (
        f"{blocks[0].partition('@dataclass')[0]}{blocks[-1].partition('with warnings')[0]}"
        "from benchmarks.common import timed\n"
        "returns = 100 * jg.example_returns()\n"
        "seconds, fit = timed(lambda: jg.fit(returns[:1000], model, **search))\n"
        "fits = fit, jg.fit(returns[:1000], jg.Model(jg.GJR(), dist='t'))\n"
        "later = [jg.evaluate(returns[:1500], x.model, x.params).loglik - x.loglik for x in fits]\n"
        "print(seconds, *(x.loglik for x in fits), *later)"
    )
    seconds, *logliks = map(float, _in_new_process(code).split())
    table = pd.DataFrame(np.reshape(logliks, (2, 2)).T.round(1), columns=["Fitted", "Next 500"])
    table.insert(0, "Model", ["The network", "GJR-t"])
    table["First fit, seconds"] = [round(seconds), None]
    run.table("network", table, timings=True)


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        Run(__doc__).parts(references, speed, search, backtests, network)
