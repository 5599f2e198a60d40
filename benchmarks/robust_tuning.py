"""How the robust statistic's settings were chosen. docs/intervals.md reports on other settings."""

from dataclasses import replace

import numpy as np
import pandas as pd

import jaxgarch as jg
from benchmarks.common import Run
from jaxgarch.inference.regions.search import spread_points
from jaxgarch.kernels.scope.alternatives import Robust

SETTINGS = (
    (500, "t", {"omega": 0.05, "alpha1": 0.1, "beta1": 0.85, "nu": 6}),
    (1500, "t", {"omega": 0.02, "alpha1": 0.05, "beta1": 0.93, "nu": 4}),
    (300, "normal", {"omega": 0.25, "alpha1": 0.25, "beta1": 0.5}),
    (800, "skewt", {"omega": 0.02, "alpha1": 0.08, "beta1": 0.9, "nu": 8, "skew": -0.3}),
)
FIRST_GUESS = Robust(nu=6.0, memory=0.85, balance=1.0, level="drop")
CHANGES = (
    {},
    {"level": "contrast"},
    *(
        {"level": "contrast", **change}
        for change in (
            {"nu": 4.0},
            {"nu": 12.0},
            {"memory": 0.7},
            {"memory": 0.93},
            {"balance": 0.0},
            {"balance": 2.0},
        )
    ),
)


def scan_points(count, model):
    """Points over the scanned square, denser where daily returns put their regions."""
    share, beta = (1 - (1 - 0.999 * spread_points(count, 2)) ** 2).T
    return pd.DataFrame(
        {"mu": 0.0, "omega": (1 - beta) * (1 - share), "alpha1": (1 - beta) * share, "beta1": beta}
    )[list(model.names)]


def _studies(run, methods, trials, settings=SETTINGS, **options):
    for n, dist, truth in settings[: 1 if run.quick else None]:
        yield jg.study(
            jg.Model(dist=dist),
            {"mu": 0, **truth},
            n=n,
            fit_model=jg.Model(),
            methods=methods,
            trials=trials,
            seed=7,
            **options,
        )


def statistic(run):
    changes = CHANGES[: 1 if run.quick else None]
    methods = [
        {
            "name": "scope",
            "label": str(k),
            "statistic": replace(FIRST_GUESS, **x),
            "m": 30,
            "hold": 50,
        }
        for k, x in enumerate(changes)
    ]
    table = pd.concat(_studies(run, methods, run.count(32, 2), points=scan_points(384, jg.Model())))
    areas = table.query("metric == 'relative_area'").pivot(
        index="method", columns="n", values="value"
    )
    widths = (
        table.query("metric == 'width' and parameter == 'beta1'").groupby("method").value.mean()
    )
    labels = [", ".join(f"{k} {v}" for k, v in x.items()) or "first guess" for x in changes]
    ratios = np.exp(np.log(areas / areas.iloc[0]).mean(axis=1))
    run.section(
        "tuning",
        pd.DataFrame(
            {
                "Change": labels,
                "Relative area": ratios.round(2).to_numpy(),
                "Mean width for beta": widths.round(3).to_numpy(),
            }
        ),
    )


def holding(run):
    methods = [
        {"name": "scope", "label": str(hold), "statistic": "robust", "hold": hold}
        for hold in (0, 20, 50, 100)
    ]
    settings = [
        (n, "t", {"omega": 0.01, "alpha1": 0.1, "beta1": 0.89, "nu": 4}) for n in (150, 400, 1500)
    ]
    table = pd.concat(_studies(run, methods, run.count(3000, 8), settings)).query(
        "metric == 'coverage'"
    )
    wide = table.pivot(index="n", columns="method", values="value")[["0", "20", "50", "100"]]
    run.section("holding", wide.add_prefix("hold ").map("{:.3f}".format).reset_index())


if __name__ == "__main__":
    Run(__doc__, "intervals.md").parts(statistic, holding)
