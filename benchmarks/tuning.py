"""Prints what other constants would do to the statistics, on settings that no table reports."""

from functools import partial
from unittest import mock

import numpy as np
import pandas as pd

import jaxgarch as jg
from benchmarks.common import Run, in_processes
from benchmarks.coverage import HEADLINE, measured
from jaxgarch.inference.aimed import aims
from jaxgarch.inference.aimed.statistic import Tuning
from jaxgarch.inference.regions.search import spread_points
from jaxgarch.kernels.scope.alternatives import Robust

SETTINGS = (
    (500, "t", {"omega": 0.05, "alpha1": 0.1, "beta1": 0.85, "nu": 6}),
    (1500, "t", {"omega": 0.02, "alpha1": 0.05, "beta1": 0.93, "nu": 4}),
    (300, "normal", {"omega": 0.25, "alpha1": 0.25, "beta1": 0.5}),
    (800, "skewt", {"omega": 0.02, "alpha1": 0.08, "beta1": 0.9, "nu": 8, "skew": -0.3}),
)
CHANGES = ({}, {"knee": 6.0}, {"knee": 36.0}, {"memory": 0.93}, {"balance": 0.0})
AIMED_NOISES = {"normal": "normal", "t3.3": {"dist": "t", "nu": 3.3}}
AIMED_CHANGES = (
    {},
    {"nuisance_weight": 0.0},
    {"nuisance_weight": 1.0},
    {"tail_allowance": 0.0},
    {"joint_share": 0.05, "clustering_share": 0.02},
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


def _label(change):
    return ", ".join(f"{k} {v:g}" for k, v in change.items()) or "none"


def robust(run):
    changes = CHANGES[: 1 if run.quick else None]
    methods = [
        {
            "name": "scope",
            "label": str(k),
            "statistic": Robust(**x),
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
    labels = list(map(_label, changes))
    ratios = np.exp(np.log(areas / areas.iloc[0]).mean(axis=1))
    columns = {"Relative area": ratios.to_numpy(), "Mean width for beta": widths.to_numpy()}
    print(pd.DataFrame(columns, labels).round(3))


def _aimed(change, noise, trials):
    truth = {("GARCH", 0.98): (jg.Model(), [0, 0.02, 0.08, 0.9])}
    method, study = {"name": "intervals", "quantities": HEADLINE}, partial(jg.study, threads=1)
    with mock.patch.object(aims, "Tuning", partial(Tuning, **change)):
        table = measured(study, truth, trials, method, noise={noise: AIMED_NOISES[noise]}, n=1200)
    table = table[table.method == "intervals"].set_index("row").loc[HEADLINE]
    return table[["coverage", "width"]].assign(noise=noise, change=_label(change))


def aimed(run):
    calls = [(x, y, run.count(160, 2)) for y in AIMED_NOISES for x in AIMED_CHANGES]
    rows = in_processes(run, _aimed, calls[:1] if run.quick else calls)
    print(pd.concat(rows).round(2).to_string())


if __name__ == "__main__":
    Run(__doc__).parts(aimed, robust)
