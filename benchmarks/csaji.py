"""Figures and tables of Csáji, "Score Permutation Based Finite Sample Inference"."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxgarch as jg
from benchmarks.common import REFERENCE_DATA, Run
from jaxgarch.inference.regions.search import spread_points

MODEL = jg.Model(mean="zero", init="unconditional")
TRUTH = {"omega": 0.23, "alpha1": 0.44, "beta1": 0.33}
METHODS = {
    "Ellipsoid": {"name": "ellipsoid", "kind": "kurtosis"},
    "Residual bootstrap": {"name": "bootstrap", "replicates": 99},
    "LR bootstrap": {"name": "lr", "test": "bootstrap"},
    "ScoPe": {"name": "scope", "scale": "given"},
}
PAPER_TABLE_1 = {
    ("normal", "coverage"): (0.8656, 0.8567, 0.9655, 0.8961),
    ("normal", "relative_area"): (0.4715, 0.7051, 0.6623, 0.5324),
    ("logistic", "coverage"): (0.8264, 0.8152, 0.9762, 0.9147),
    ("logistic", "relative_area"): (0.5446, 0.6139, 0.7681, 0.6727),
}
PAPER_TABLE_2 = {
    "ndx": (0.3426, 0.3791, 0.8150, 0.3801),
    "sp500_2014": (0.1679, 0.2549, 0.7919, 0.2862),
    "ftse100": (0.1535, 0.2850, 0.8326, 0.2412),
}


def triangle(count):
    """Points spread over the stationary models with unit variance."""
    low, high = np.sort(spread_points(count, 2), axis=1).T
    return np.c_[1 - high, low, high - low]


def figures(run):
    figure, (left, right) = plt.subplots(1, 2, figsize=(13, 5.6), layout="constrained")
    axis = np.linspace(0.002, 0.998, 12 if run.quick else 160)
    alpha, beta = (x.ravel() for x in np.meshgrid(axis, axis))
    points = np.c_[1 - alpha - beta, alpha, beta][alpha + beta < 0.9995]
    returns = jg.simulate(jg.Model(mean="zero", dist="logistic"), TRUTH, 100, burn=1000)[:, 0]
    jg.scope(returns, MODEL, points=points).plot(ax=left)
    left.plot(0.44, 0.33, "k*", ms=10)
    left.set_title("Figure 1: logistic noise, n = 100 (star: truth)")
    returns = jg.simulate(
        jg.Model(mean="zero", dist="laplace"), {**TRUTH, "omega": 0.22}, 1000, burn=1000
    )[:, 0]
    jg.scope(returns, MODEL, grid={"beta1": axis * 0.9, "omega": axis * 0.6}).plot(
        "beta1", "omega", ax=right
    )
    right.plot(0.33, 0.22, "k*", ms=10)
    right.set_title("Figure 2: Laplace noise, n = 1000, alpha at its estimate")
    run.figure("csaji", figure)


def table_1(run):
    methods = [{**options, "label": label} for label, options in METHODS.items()]
    columns = {}
    for dist in ("normal", "logistic"):
        found = jg.study(
            jg.Model(mean="zero", dist=dist),
            TRUTH,
            n=100,
            fit_model=MODEL,
            methods=methods,
            trials=run.count(1000, 2),
            points=triangle(32),
            burn=1000,
        )
        for metric in ("coverage", "relative_area"):
            rows = found[found.metric == metric].itertuples()
            columns[f"{dist}, {metric.replace('_', ' ')}"] = [
                f"{x.value:.3f} ({x.std_error:.3f}) [{paper:.3f}]"
                for x, paper in zip(rows, PAPER_TABLE_1[dist, metric], strict=True)
            ]
    run.section(
        "csaji-1",
        f"{found.trials.max():,} trials.",
        pd.DataFrame({"Method": list(METHODS), **columns}),
    )


def table_2(run):
    points, columns = triangle(run.count(1000, 16)), {}
    for name, printed in PAPER_TABLE_2.items():
        returns = jg.read_returns(Path(run.options.data) / f"{name}.csv", start="2014", end="2014")
        returns = (returns - returns.mean()) / returns.std()
        fit = jg.fit(returns, MODEL)
        regions = (
            jg.ellipsoid(fit, points=points, kind="kurtosis"),
            jg.bootstrap(fit, replicates=run.count(999, 19)).region(0.9, points=points),
            jg.lr_region(returns, MODEL, points=points, level=0.9, method="bootstrap"),
            jg.scope(returns, MODEL, points=points),
        )
        columns[name.removesuffix("_2014")] = [
            f"{x.relative_area:.3f} [{paper:.3f}]"
            for x, paper in zip(regions, printed, strict=True)
        ]
    run.section(
        "csaji-2", f"{len(points):,} points.", pd.DataFrame({"Method": list(METHODS), **columns})
    )


if __name__ == "__main__":
    Run(__doc__, "reproductions.md", data=REFERENCE_DATA).parts(figures, table_1, table_2)
