"""Coverage and width of `jg.intervals` at 90% for the families with longer or richer memory."""

import numpy as np
import pandas as pd
from scipy import signal

import jaxgarch as jg
from benchmarks.common import Run
from benchmarks.coverage import LEVEL, NOISES, coverage_and_width

_KEY = ("Model", "Innovations", "Quantity")
# Each family with its parameters after mu, which is zero, its noises and its trials.
DESIGNS = [
    (jg.NAGARCH(), (0.03, 0.07, 0.7, 0.865), ["t5"], 400),
    (jg.FIGARCH(), (0.03, 0.2, 0.45, 0.55), ["t5"], 200),
    (jg.HARCH(), (0.15, 0.1, 0.3, 0.45), ["t5"], 400),
    (jg.Component(), (0.01, 0.1, 0.6, 0.99, 0.04), ["t5"], 300),
    (jg.Realized("rv"), (0.06, 0.4, 0.55, -0.15, 1, -0.06, 0.03, 0.4), ["normal", "t5"], 400),
]


def slow_series():
    """A monthly AR(1) with a variance of 1."""
    values = signal.lfilter([0.436], [1, -0.9], np.random.default_rng(0).normal(size=400))
    return pd.Series(values, pd.date_range("2000-01-31", periods=400, freq="ME"))


# Each label has a truth, its noises and its trials. A mixture's noise is its own law.
RICHER = {
    "Score-driven, t": (
        (jg.Model(jg.ScoreDriven(), dist="t"), (0, 0, 0.08, 0.04, 0.97, 5)),
        ["t5", "skewed"],
        300,
    ),
    "MIDAS, a series": (
        (jg.Model(jg.MIDAS("x")), (0, 0.03, 0.1, 0.85, 0, 0.5, 4), {"x": slow_series()}),
        ["t5"],
        200,
    ),
    "MIDAS, realized": ((jg.Model(jg.MIDAS()), (0, 0.03, 0.12, 0.8, 0.4, 0.6, 4)), ["t5"], 200),
    "Lasting regimes": (
        (jg.Model(jg.Switching()), (0, 0.02, 0.04, 0.9, 0.25, 0.12, 0.8, 0.99, 0.98)),
        ["normal", "t5"],
        150,
    ),
    "Brief regimes": (
        (jg.Model(jg.Switching()), (0, 0.01, 0.03, 0.93, 0.2, 0.15, 0.83, 0.85, 0.3)),
        ["normal"],
        150,
    ),
}


def _measured(run, label, truth, noises, trials, burn, seed):
    model = truth[0]
    rows = [*model.names, "persistence", "volatility", "var", "es"]
    design = {"noise": {x: NOISES[x] for x in noises}, "n": 1000, "burn": burn, "level": LEVEL}
    methods, trials = {"name": "intervals", "quantities": rows}, run.count(trials, 2)
    results = run.study({label: truth}, **design, methods=methods, trials=trials, seed=seed)
    errors = run.study({label: truth}, **design, trials=run.count(1000, 2), raw=True)
    errors = errors.set_index("noise").filter(like="fit/bias:").groupby("noise")
    spread = (errors.quantile(0.95) - errors.quantile(0.05)).stack()
    table = coverage_and_width(results, ["noise"]).set_index(["noise", "row", "method"])
    table = pd.DataFrame(
        {
            f"{prefix}{metric}".capitalize(): table[metric].xs(method, level="method")
            for prefix, method in (("", "intervals"), ("asymptotic ", "asymptotic"))
            for metric in ("coverage", "width")
        }
    ).reindex(pd.MultiIndex.from_product([noises, rows], names=["Innovations", "Quantity"]))
    table["Spread"] = [spread.get((noise, f"fit/bias:{row}"), np.nan) for noise, row in table.index]
    table = table.dropna(subset="Coverage").round(2).reset_index()
    table.insert(0, "Model", label)
    return table.assign(Trials=trials)


def families(run):
    tables = [
        _measured(run, type(family).__name__, (jg.Model(family), [0, *params]), *rest, 3000, 0)
        for family, params, *rest in (DESIGNS[-1:] if run.quick else DESIGNS)
    ]
    run.table("family-coverage", pd.concat(tables), key=_KEY)


def richer(run):
    designs = list(RICHER.items())[: 1 if run.quick else None]
    tables = [_measured(run, label, *design, 500, 7) for label, design in designs]
    run.table("family-coverage", pd.concat(tables), key=_KEY)


if __name__ == "__main__":
    Run(__doc__).parts(families, richer)
