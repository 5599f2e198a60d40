"""Coverage and width of `jg.intervals` at 90%, beside the sandwich and the residual bootstrap."""

import numpy as np
import pandas as pd

import jaxgarch as jg
from benchmarks.common import Run
from jaxgarch.engine.batches import filtered, series_batch, trait_at
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.studies.methods import replicated_estimates

LEVEL, REPLICATES = 0.9, 39
NOISES = {
    "normal": "normal",
    "t5": {"dist": "t", "nu": 5},
    "t3": {"dist": "t", "nu": 3},
    "skewed": {"dist": "skewt", "nu": 5, "skew": -0.5},
}
GARCH = {
    ("GARCH", round(alpha + beta, 2)): (jg.Model(), [0, 1 - alpha - beta, alpha, beta])
    for alpha, beta in ((0.2, 0.5), (0.13, 0.83), (0.07, 0.92))
}
GJR = {("GJR", 0.97): (jg.Model(jg.GJR()), [0, 0.03, 0.04, 0.12, 0.87])}
EGARCH = {("EGARCH", 0.96): (jg.Model(jg.EGARCH()), [0, 0, 0.2, -0.08, 0.96])}
AR = {("GARCH + AR", 0.96): (jg.Model(mean=jg.ARMA(ar=1)), [0, 0.3, 0.04, 0.13, 0.83])}
# The truths, the noises and the sample sizes of each design, and then any other fitted model.
DESIGNS = [
    (GARCH, NOISES, [250, 1000, 2500]),
    (GJR, ["t5", "normal"], [1000]),
    (GJR, ["t3"], [250]),
    (EGARCH | AR, ["t5"], [1000]),
    (EGARCH, ["normal"], [250]),
    (AR, ["skewed"], [250]),
    ({("GARCH, t fit", 0.96): GARCH["GARCH", 0.96]}, ["t5"], [1000], jg.Model(dist="t")),
    ({("GARCH, skewt fit", 0.96): GARCH["GARCH", 0.96]}, ["skewed"], [250], jg.Model(dist="skewt")),
]
HEADLINE = ["alpha1", "beta1", "persistence", "volatility"]
CELL = ["Model", "Persistence", "Noise", "n"]
_FACTORS = ["truth", "noise", "n"]


def _headline(trials, params):
    """The `HEADLINE` at points (trials, points, parameters), less their true values.

    The volatility is the trial's own series' at each point, and a share of the true one.
    """
    model, table = trials.model, params.reshape(-1, params.shape[-1])
    longer = np.pad(trials.returns, ((0, 0), (0, 1))).repeat(params.shape[1], axis=0)
    batch = series_batch(model, Inputs(longer), np.full(len(table), trials.returns.shape[1]))
    volatility = np.sqrt(filtered(model, table, batch).variance[:, -1]).reshape(params.shape[:2])
    persistence = trait_at(model, "persistence", np.vstack([trials.truth, table]))
    errors = dict(zip(model.names, np.moveaxis(params - trials.truth, 2, 0), strict=True))
    errors["persistence"] = (persistence[1:] - persistence[0]).reshape(params.shape[:2])
    errors["volatility"] = volatility / trials.true_risk()["volatility"][:, None] - 1
    return {name: errors[name] for name in HEADLINE}


def bootstrap(trials):
    """The residual bootstrap's percentile intervals."""
    rows, metrics = np.arange(len(trials.numbers)), {}
    refits = replicated_estimates(trials, rows, "residual", None, REPLICATES)
    for name, errors in _headline(trials, refits).items():
        shares = [(1 - LEVEL) / 2, (1 + LEVEL) / 2]
        lower, upper = np.nanquantile(errors, shares, axis=1, method="weibull")
        metrics[f"interval_coverage:{name}"] = (lower <= 0) & (upper >= 0)
        metrics[f"{'relative' if name == 'volatility' else 'interval'}_width:{name}"] = (
            upper - lower
        )
    return metrics


def error(trials):
    return {name: x[:, 0] for name, x in _headline(trials, trials.estimates[:, None]).items()}


def coverage_and_width(results, keys):
    """From a study's table. The widths of volatility and losses are shares of the truth."""
    table = results.pivot_table("value", [*keys, "method", "parameter"], "metric", sort=False)
    width = table.median_relative_width.fillna(table.median_interval_width)
    table = pd.DataFrame({"coverage": table.interval_coverage, "width": width}).dropna()
    table = table.reset_index().rename(columns={"parameter": "row"})
    return table.replace({"method": {"intervals asymptotic": "asymptotic"}})


def measured(study, truths, trials, methods, **design):
    """A row for each cell, quantity and method. The `HEADLINE`'s widths are over their spread."""
    results = study(truths, **design, methods=methods, trials=trials, level=LEVEL, seed=1000)
    errors = study(truths, **design, methods=error, trials=4 * trials, seed=99, raw=True)
    cells = errors.drop(columns="trial").groupby(_FACTORS)
    spread = (cells.quantile(0.95) - cells.quantile(0.05)).stack().to_dict()
    table = coverage_and_width(results, _FACTORS)
    keys = zip(table.truth, table.noise, table.n, "error/" + table.row, strict=True)
    table["width"] /= [spread.get(key, 1.0) for key in keys]
    table[CELL[:2]] = table.truth.tolist()
    table = table.assign(Noise=table.noise, trials=trials)
    return table[[*CELL, "trials", "row", "method", "coverage", "width"]]


def cells(run):
    tables, trials = [], run.count(500, 4)
    for truths, noises, sizes, *fitted in [(GARCH, ["t5"], [250])] if run.quick else DESIGNS:
        design = {"noise": {x: NOISES[x] for x in noises}, "n": sizes}
        design |= {"fit_model": fitted[0]} if fitted else {}
        tables.append(measured(run.study, truths, trials, ["intervals", bootstrap], **design))
    run.table("interval-coverage", pd.concat(tables).round(3))


if __name__ == "__main__":
    Run(__doc__).parts(cells)
