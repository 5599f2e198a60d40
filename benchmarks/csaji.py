"""Figures and tables of Csáji, "Score Permutation Based Finite Sample Inference"."""

import warnings
from itertools import product
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import jaxgarch as jg
from benchmarks.common import REFERENCE_DATA, Run
from jaxgarch.fitting.fit_result import evaluation_of
from jaxgarch.inference.regions.geometry import squared_distances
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


def _index(run, name):
    returns = jg.read_returns(Path(run.options.data) / f"{name}.csv", start="2014", end="2014")
    return (returns - returns.mean()) / returns.std()


def table_2(run):
    points, columns = triangle(run.count(1000, 16)), {}
    for name, printed in PAPER_TABLE_2.items():
        returns = _index(run, name)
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


def _plain_scope(returns, points, seed):
    """The paper's section 6 in NumPy, with a presample of 1 that has no derivative."""
    omega, alpha, beta = points.T[..., None]
    random, n = np.random.default_rng(seed), len(returns)
    orders = np.array([np.arange(n), *(random.permutation(n) for _ in range(99))])
    variance, square, residuals = 1.0, 1.0, []
    for value in returns:
        variance, square = omega + alpha * square + beta * variance, value**2
        residuals.append(value / np.sqrt(variance[:, 0]))
    squares = stats.zscore(residuals).T ** 2
    variance = square = np.ones((len(points), 100))
    slopes = score = 0.0
    for column in orders.T:
        slopes = np.array([np.ones_like(square), square, variance]) + beta * slopes
        variance = omega + alpha * square + beta * variance
        score += (1 - squares[:, column]) * slopes / variance
        square = variance * squares[:, column]
    size = np.sum(score**2, axis=0)
    return np.sum(size[:, :1] > size[:, 1:], axis=1) < 90


def _other_readings(returns, points, replicates, seed):
    """Which points each region holds, if the first two are made for alpha and beta alone."""
    fit = jg.fit(returns, MODEL)
    cov = evaluation_of(fit).full_covariance("kurtosis")[0][1:, 1:]
    distances = squared_distances((points - fit.params.to_numpy())[:, 1:], cov)
    draws = jg.bootstrap(fit, replicates=replicates, seed=seed).params.to_numpy()
    low, high = np.nanquantile(draws, [0.025, 0.975], axis=0)
    return [
        distances <= stats.chi2.ppf(0.9, 3),
        ((low <= points) & (points <= high))[:, 1:].all(axis=1),
        jg.scope(returns, MODEL, points=points, seed=seed).inside,
        _plain_scope(np.asarray(returns), points, seed),
    ]


def readings(run):
    """Choices that the paper leaves open, each made the other way."""
    labels = ("Ellipsoid's shadow", "Box of 95% bootstrap intervals", "ScoPe", "ScoPe, plain loop")
    points = np.vstack([list(TRUTH.values()), triangle(run.count(256, 8))])
    trials, seeds, replicates = run.count(500, 2), run.count(10, 1), run.count(199, 19)
    # Drawing alpha first, and then beta below 1 - alpha, favours a large alpha.
    drawings = {"evenly": np.ones(len(points) - 1), "alpha first": 1 / (1 - points[1:, 1])}
    found = {}
    with warnings.catch_warnings(action="ignore"):
        for dist in ("normal", "logistic"):
            model = jg.Model(mean="zero", dist=dist)
            samples = jg.simulate(model, TRUTH, 100, paths=trials, burn=1000).T
            found[dist] = [_other_readings(y, points, replicates, k) for k, y in enumerate(samples)]
        for name in PAPER_TABLE_2:
            returns = _index(run, name)
            found[name] = [_other_readings(returns, points, replicates, k) for k in range(seeds)]
    rows = []
    for (drawing, weights), (k, label) in product(drawings.items(), enumerate(labels)):
        paper = (0, 1, 3, 3)[k]
        for name, inside in found.items():
            inside = np.array(inside)[:, k]
            areas = np.average(inside[:, 1:], axis=1, weights=weights)
            row = {"Points": drawing, "Method": label, "Data": name.removesuffix("_2014")}
            row |= {"Trials or seeds": len(areas), "Area": round(areas.mean(), 2)}
            if name in PAPER_TABLE_2:
                row["Paper's area"] = round(PAPER_TABLE_2[name][paper], 2)
                row["Standard deviation of the area"] = round(areas.std(), 2)
            else:
                row["Paper's area"] = round(PAPER_TABLE_1[name, "relative_area"][paper], 2)
                row["Coverage"] = round(inside[:, 0].mean(), 2)
                row["Paper's coverage"] = round(PAPER_TABLE_1[name, "coverage"][paper], 2)
            rows.append(row)
    run.table("csaji-readings", rows)


if __name__ == "__main__":
    Run(__doc__, "reproductions/csaji.md", data=REFERENCE_DATA).parts(
        figures, table_1, table_2, readings
    )
