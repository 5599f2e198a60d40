"""Coverage and width of `jg.intervals` at 90%, beside the sandwich and the residual bootstrap.

Each finished cell's rows go to coverage.csv, and the summaries to the docs. `--first N` resumes
after N cells.
"""

from itertools import product

import numpy as np
import pandas as pd

import jaxgarch as jg
from benchmarks.common import ROOT, Run, in_processes, markdown
from benchmarks.truths import Setting, headline, simulate, spreads

LEVEL, REPLICATES = 0.9, 39
RESULTS = ROOT / "benchmarks" / "coverage.csv"
NOISES = ((None, 0.0), (5, 0.0), (3, 0.0), (5, -0.5))
DYNAMICS = ((0.2, 0.5), (0.13, 0.83), (0.07, 0.92))
GJR = {"alpha": 0.04, "beta": 0.87, "gamma": 0.12, "family": "GJR"}
EGARCH = {"alpha": 0.2, "beta": 0.96, "gamma": -0.08, "family": "EGARCH"}
SETTINGS = [
    *(Setting(n, *x, *noise) for x, noise, n in product(DYNAMICS, NOISES, (250, 1000, 2500))),
    Setting(1000, nu=5, **GJR),
    Setting(1000, **GJR),
    Setting(250, nu=3, **GJR),
    Setting(1000, nu=5, **EGARCH),
    Setting(250, **EGARCH),
    Setting(1000, 0.13, 0.83, 5, ar=0.3),
    Setting(250, 0.13, 0.83, 5, -0.5, ar=0.3),
    Setting(1000, 0.13, 0.83, 5, law="t"),
    Setting(250, 0.13, 0.83, 5, -0.5, law="skewt"),
]
HEADLINE = ["alpha1", "beta1", "persistence", "volatility"]
BOOTSTRAP_ENDS = ["bootstrap_lower", "bootstrap_upper"]
CELL = ["Model", "Persistence", "Noise", "n"]


def _bootstrap_ends(setting, fit, seed):
    """Percentile intervals. The volatility is the observed series', at each replicate's point."""
    refits = jg.bootstrap(fit, replicates=REPLICATES, seed=seed, threads=1)
    params = refits.params[refits.converged]
    if params.empty:
        return pd.DataFrame(np.nan, HEADLINE, BOOTSTRAP_ENDS)
    series = np.tile(fit.returns.to_numpy()[:, None], len(params))
    found = params.assign(**headline(setting, params, series))
    found["volatility"] = np.exp(found.volatility)
    ends = np.quantile(found, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0, method="weibull")
    return pd.DataFrame(ends.T, found.columns, BOOTSTRAP_ENDS)


def measured(setting, table, truth, spread, methods):
    """A row for each quantity and method. A missing interval counts as a miss."""
    rows = []
    for (method, prefix), name in product(methods.items(), truth.columns):
        lower, upper = (table[prefix + end].xs(name, level=1) for end in ("lower", "upper"))
        width = upper - lower
        if name == "volatility":
            width = np.log(upper / lower.clip(lower=1e-300))
        width = width / (truth[name] if name in ("var", "es") else spread.get(name, 1.0))
        label = setting.family + " + AR" * bool(setting.ar)
        label += f", {setting.law} fit" * (setting.law != "normal")
        cell = (label, round(setting.persistence, 2), setting.noise, setting.n)
        covered = ((lower <= truth[name]) & (truth[name] <= upper)).mean()
        if lower.notna().any():
            rows.append((*cell, len(truth), name, method, covered, width.median()))
    return pd.DataFrame(rows, columns=[*CELL, "trials", "row", "method", "coverage", "width"])


def _cell(number, trials):
    setting = SETTINGS[number]
    panel, truth = simulate(setting, trials, seed=1000 + number)
    fits = jg.fit_many(panel, setting.model, threads=1)
    # A batch shares its permutations, so every 48 series get their own.
    parts = [
        jg.intervals(
            jg.fit_many(pd.DataFrame(panel).iloc[:, k : k + 48], setting.model, threads=1),
            level=LEVEL,
            seed=k,
            threads=1,
        ).to_frame()
        for k in range(0, trials, 48)
    ]
    refits = pd.concat({k: _bootstrap_ends(setting, fits[k], k) for k in fits})
    table = pd.concat(parts).join(refits.rename_axis(["series", "quantity"]))
    methods = {"intervals": "", "asymptotic": "asymptotic_", "bootstrap": "bootstrap_"}
    return measured(setting, table, truth, spreads(setting, 4 * trials), methods)


def paired(table):
    return table.coverage.map("{:.2f}".format) + " / " + table.width.map("{:.2f}".format)


def summaries(run, table):
    ours = table[table.method == "intervals"]
    cells = ours.assign(text=paired(ours)).pivot(index=CELL, columns="row", values="text")
    lowest = ours.loc[ours.groupby(CELL).coverage.idxmin()].set_index(CELL)
    cells = cells[[*HEADLINE, "var", "es"]].assign(
        **{"Lowest of all rows": lowest.coverage.map("{:.3f}".format) + " " + lowest.row}
    )
    order = pd.MultiIndex.from_frame(ours[CELL].drop_duplicates())
    run.write("cells", markdown(cells.loc[order].reset_index()))

    plain = table[(table.Model == "GARCH") & table.row.isin(HEADLINE)]
    groups = plain.assign(
        Noise=np.where(plain.Noise == "normal", "normal", "heavy"),
        n=np.where(plain.n < 1000, "250", "1000, 2500"),
    ).groupby(["Noise", "n", "row", "method"], sort=False)
    text = groups.apply(
        lambda x: f"{x.coverage.min():.2f} to {x.coverage.max():.2f} / {x.width.median():.2f}"
    )
    compared = text.unstack(sort=False).reset_index().rename(columns={"row": "Row"})
    run.write("compared", markdown(compared), ROOT / "docs" / "intervals.md")


def cells(run):
    first, trials = int(run.options.first), run.count(500, 4)
    found = []
    if first:
        found = [rows for _, rows in pd.read_csv(RESULTS).groupby(CELL, sort=False)][:first]
    numbers = range(len(found), 1 if run.quick else len(SETTINGS))
    for table in in_processes(run, _cell, [(number, trials) for number in numbers]):
        found.append(table.round(3))
        print(found[-1].to_string(header=False), flush=True)
        if not run.quick:
            pd.concat(found).to_csv(RESULTS, index=False)
    summaries(run, pd.concat(found, ignore_index=True))


if __name__ == "__main__":
    Run(__doc__, "coverage.md", first=0).parts(cells)
