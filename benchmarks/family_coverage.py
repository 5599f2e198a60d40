"""Coverage and width of `jg.intervals` at 90% for the families with longer or richer memory."""

import pandas as pd

import jaxgarch as jg
from benchmarks.common import Run
from benchmarks.coverage import LEVEL, NOISES, coverage_and_width, paired

# Each family with its parameters after mu, which is zero, its noises and its trials.
DESIGNS = [
    (jg.NAGARCH(), (0.03, 0.07, 0.7, 0.865), ["t5"], 400),
    (jg.FIGARCH(), (0.03, 0.2, 0.45, 0.55), ["t5"], 200),
    (jg.HARCH(), (0.15, 0.1, 0.3, 0.45), ["t5"], 400),
    (jg.Component(), (0.01, 0.1, 0.6, 0.99, 0.04), ["t5"], 300),
    (jg.Realized("rv"), (0.06, 0.4, 0.55, -0.15, 1, -0.06, 0.03, 0.4), ["normal", "t5"], 400),
]


def families(run):
    tables = []
    for family, params, noises, trials in DESIGNS[-1:] if run.quick else DESIGNS:
        model = jg.Model(family)
        rows = [*model.names, "persistence", "volatility", "var", "es"]
        design = {"noise": {x: NOISES[x] for x in noises}, "n": 1000, "burn": 3000, "level": LEVEL}
        methods, trials = {"name": "intervals", "quantities": rows}, run.count(trials, 2)
        results = run.study(model, [0, *params], **design, methods=methods, trials=trials)
        errors = run.study(model, [0, *params], **design, trials=run.count(1000, 2), raw=True)
        errors = errors.set_index("noise").filter(like="fit/bias:").groupby("noise")
        spread = (errors.quantile(0.95) - errors.quantile(0.05)).map("{:.2f}".format).stack()
        table = coverage_and_width(results, ["noise"])
        table = table.assign(text=paired(table)).pivot(
            index=["noise", "row"], columns="method", values="text"
        )
        table = table.reindex(pd.MultiIndex.from_product([noises, rows], names=["Noise", "Row"]))
        table["Spread"] = [spread.get((noise, f"fit/bias:{row}")) for noise, row in table.index]
        table = table.reset_index().assign(Model=type(family).__name__, Trials=trials).fillna("")
        tables.append(
            table[["Model", "Noise", "Trials", "Row", "intervals", "asymptotic", "Spread"]]
        )
    run.section("families", pd.concat(tables))


if __name__ == "__main__":
    Run(__doc__, "coverage.md").parts(families)
