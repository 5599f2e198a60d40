"""The figures and tables of Varga and Zempléni, "Weighted bootstrap in GARCH models"."""

from functools import cache, partial
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import jaxgarch as jg
from benchmarks.common import Run
from jaxgarch.studies.methods import replicated_estimates

MODEL = jg.Model(jg.GARCH(1, 0), mean="zero", init="first", stationary=False)
TRUTH = np.array([1.0, 0.5])
LIMIT = np.array([[4.893, -2.148], [-2.148, 3.926]])
ENTRIES = {"var(omega)": (0, 0), "cov": (0, 1), "var(alpha)": (1, 1)}
SIDES = [f"{name} {side}" for side in ("inside", "below", "above") for name in ("omega", "alpha")]
LEVELS = (0.95, 0.99)
PAPER_TABLE_1 = {
    (500, "residual"): (94.93, 95.07, 2.12, 2.35, 2.94, 2.58),
    (500, "weighted"): (94.19, 94.23, 2.66, 2.29, 3.15, 3.47),
    (1000, "residual"): (95.47, 95.52, 2.61, 1.99, 1.92, 2.49),
    (1000, "weighted"): (94.81, 94.88, 3.06, 1.93, 2.13, 3.19),
    (2000, "residual"): (95.29, 94.77, 2.26, 2.18, 2.44, 3.06),
    (2000, "weighted"): (94.74, 95.07, 2.62, 2.21, 2.64, 2.72),
}
PAPER_TABLE_2 = {
    (500, "empirical"): (95.40, 99.20),
    (500, "residual"): (95.84, 99.12),
    (500, "weighted"): (95.67, 99.02),
    (1000, "empirical"): (96.20, 98.90),
    (1000, "residual"): (95.97, 99.19),
    (1000, "weighted"): (95.91, 99.13),
    (2000, "empirical"): (95.90, 99.20),
    (2000, "residual"): (96.02, 99.24),
    (2000, "weighted"): (95.98, 99.23),
}


def _limit(alpha, paths):
    """2 J^-1 at omega = 1 from 1,000 periods of each path, and its Monte Carlo error."""
    matrices = []
    for seed in range(10):
        squares = (
            jg.simulate(MODEL, [1.0, alpha], 1000, paths=paths // 10, seed=seed, burn=24).ravel(
                order="K"
            )
            ** 2
        )
        slopes = np.array([np.ones_like(squares), squares]) / (1 + alpha * squares)
        matrices.append(2 * np.linalg.inv(slopes @ slopes.T / len(squares)))
    return np.mean(matrices, axis=0), np.std(matrices, axis=0, ddof=1) / np.sqrt(10)


def limit(run):
    paths = run.count(100_000, 10)
    matrix, error = _limit(0.5, paths)
    alphas = np.linspace(0.05, 0.95, 10)
    omegas = np.linspace(0.1, 3, 30)[:, None]
    along = np.array([_limit(alpha, max(10, paths // 100))[0] for alpha in alphas])
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
    for ax, (name, (i, j)) in zip(axes, ENTRIES.items(), strict=True):
        # omega is a scale, so it enters each entry as a power.
        ax.clabel(
            ax.contour(alphas, omegas.ravel(), along[:, i, j] * omegas ** (2 - i - j)), fontsize=8
        )
        ax.set(title=name, xlabel="alpha", ylabel="omega")
    run.figure("varga-contours", figure)
    run.section(
        "varga-limit",
        f"{1000 * paths:,} periods.",
        pd.DataFrame(
            [
                {
                    name: f"{matrix[k]:.4f} ({error[k]:.4f}) [{LIMIT[k]}]"
                    for name, k in ENTRIES.items()
                }
            ]
        ),
    )


def _errors(n, trials, **options):
    found = jg.study(
        options.pop("model", MODEL),
        options.pop("params", TRUTH),
        n=n,
        trials=trials,
        fit_model=MODEL,
        raw=True,
        burn=24,
        **options,
    )
    return found[["fit/bias:omega", "fit/bias:alpha1"]].to_numpy(), (~found["fit/converged"]).sum()


def convergence(run):
    trials = run.count(1_000_000, 64)
    rows = []
    sizes = (100,) if run.quick else (100, 250, 500, 1000, 2000, 5000)
    figure, ax = plt.subplots(figsize=(6, 3.4), layout="constrained")
    curves = []
    for n in sizes:
        errors, failed = _errors(n, trials)
        centred = errors - errors.mean(axis=0)
        products = {name: n * centred[:, i] * centred[:, j] for name, (i, j) in ENTRIES.items()}
        rows.append(
            {
                "n": n,
                **{
                    name: f"{x.mean():.3f} ({x.std() / trials**0.5:.3f})"
                    for name, x in products.items()
                },
                "failed": failed,
            }
        )
        curves.append([products[name].mean() / LIMIT[k] for name, k in ENTRIES.items()])
    ax.semilogx(sizes, curves, "o-", label=list(ENTRIES))
    ax.axhline(1, color="k", lw=0.5)
    ax.set(xlabel="n", ylabel="n times covariance, over its limit")
    ax.legend(frameon=False)
    run.figure("varga-convergence", figure)
    run.section("varga-convergence", f"{trials:,} samples of each size.", pd.DataFrame(rows))


def boxplots(run):
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained", sharey=True)
    trials, rows = run.count(50_000, 64), []
    for ax, n in zip(axes, (500, 1000, 2000)[: 1 if run.quick else 3], strict=False):
        heavy = jg.Model(MODEL.variance, mean="zero", dist="t")
        laws = {
            "normal": {},
            "t5": {"model": heavy, "params": [*TRUTH, 5]},
            "t3": {"model": heavy, "params": [*TRUTH, 3]},
        }
        sums = {
            name: np.abs(_errors(n, trials, **options)[0]).sum(axis=1)
            for name, options in laws.items()
        }
        ax.boxplot(list(sums.values()), tick_labels=list(sums), flierprops={"ms": 1})
        ax.set(title=f"n = {n}", yscale="log", ylim=(1e-3, None))
        rows.append(
            {"n": n, **{name: f"{np.median(x):.3f}, {x.max():.1f}" for name, x in sums.items()}}
        )
    axes[0].set_ylabel("sum of absolute errors")
    run.figure("varga-errors", figure)
    run.section(
        "varga-errors",
        f"The median and the largest sum of absolute errors, in {trials:,} samples.",
        pd.DataFrame(rows),
    )


def _in_ellipses(errors, cov):
    distance = np.sum(errors @ np.linalg.inv(cov) * errors, axis=-1)
    return {level: distance <= stats.chi2.ppf(level, 2) for level in LEVELS}


def _replicates(scheme, replicates, ends, trials):
    """Each trial's replicates: their moments about the truth, and their share in each set."""
    n, rows = trials.returns.shape[1], np.arange(len(trials.numbers))
    groups = np.array_split(rows, max(1, len(rows) * replicates // 2000))
    draws = [replicated_estimates(trials, x, scheme, "multinomial", replicates) for x in groups]
    errors = np.concatenate(draws) - TRUTH
    found = {
        name: n * np.nanmean(errors[..., i] * errors[..., j], axis=1) / LIMIT[i, j]
        for name, (i, j) in ENTRIES.items()
    }
    found |= {f"set {k}": x.mean(axis=1) for k, x in _in_ellipses(errors, 2 * LIMIT / n).items()}
    plain = trials.estimates - TRUTH
    found |= {f"empirical {k}": x for k, x in _in_ellipses(plain, LIMIT / n).items()}
    # About the estimate a replicate has the estimator's own spread, so the Monte Carlo interval
    # applies.
    own = errors - plain[:, None]
    shares = [(ends[0] <= own) & (own <= ends[1]), own < ends[0], own > ends[1]]
    found |= dict(zip(SIDES, np.hstack([x.mean(axis=1) for x in shares]).T, strict=True))
    return {
        **found,
        "failed": np.isnan(errors[..., 0]).sum(axis=1),
        "first omega": errors[:, 0, 0],
        "first alpha": errors[:, 0, 1],
    }


@cache
def _plain_errors(run, n):
    return _errors(n, run.count(20_000, 64), seed=1)[0]


@cache
def _bootstrapped(run, n, scheme, samples, replicates):
    ends = np.quantile(_plain_errors(run, n), [0.025, 0.975], axis=0)
    method = partial(_replicates, scheme, 20 if run.quick else replicates, ends)
    table = jg.study(
        MODEL, TRUTH, n=n, trials=run.count(samples, 4), methods=[method], raw=True, burn=24
    )
    return table.rename(columns=lambda name: name.partition("/")[2] or name)


def moments(run):
    sizes = (500,) if run.quick else (100, 500, 1000, 2000)
    figure, axes = plt.subplots(2, 2, figsize=(9, 6), layout="constrained", sharey=True)
    designs = product(("weighted", "residual"), ((1000, 1000), (10_000, 100)))
    for ax, (scheme, design) in zip(axes.flat, designs, strict=True):
        found = [_bootstrapped(run, n, scheme, *design)[list(ENTRIES)].mean() for n in sizes]
        ax.plot(sizes, found, "o-", label=list(ENTRIES))
        ax.axhline(2, color="k", lw=0.5)
        ax.set(
            title=f"{scheme}, R = {design[0]}, B = {design[1]}",
            xlabel="n",
            ylabel="second moment over the limit",
        )
    axes[0, 0].legend(frameon=False)
    run.figure("varga-bootstrap", figure)
    firsts = ["first omega", "first alpha"]
    clouds = {
        n: (_plain_errors(run, n), _bootstrapped(run, n, "weighted", 10_000, 100)[firsts].values)
        for n in sizes[-3:]
    }
    run.figure("varga-ellipses", _ellipses(clouds))


def tables(run):
    def row(n, method, columns, printed):
        table = _bootstrapped(run, n, "residual" if method == "empirical" else method, 1000, 1000)
        cells = {
            title: f"{100 * table[key].mean():.2f} ({100 * table[key].sem():.2f}) [{paper:.2f}]"
            for (title, key), paper in zip(columns.items(), printed, strict=True)
        }
        return {"n": n, "Method": method, **cells}

    def wanted(paper):
        return [(*key, x) for key, x in paper.items() if key[0] == 500 or not run.quick]

    first = [row(n, method, {x: x for x in SIDES}, x) for n, method, x in wanted(PAPER_TABLE_1)]
    second = []
    for n, method, printed in wanted(PAPER_TABLE_2):
        key = "empirical" if method == "empirical" else "set"
        second.append(row(n, method, {f"{x:.0%} set": f"{key} {x}" for x in LEVELS}, printed))
    used = [_bootstrapped(run, n, method, 1000, 1000) for n, method, _ in wanted(PAPER_TABLE_1)]
    run.section(
        "varga-tables",
        f"R = {len(used[0]):,} samples with B = {20 if run.quick else 1000:,} replicates; "
        f"{sum(x.failed.sum() for x in used):.0f} refits failed.",
        pd.DataFrame(first),
        pd.DataFrame(second),
    )


def _ellipses(clouds):
    figure, axes = plt.subplots(
        2, 3, figsize=(10, 6), layout="constrained", sharex=True, sharey=True
    )
    circle = np.array([np.cos(angles := np.linspace(0, 2 * np.pi, 200)), np.sin(angles)])
    for column, (n, pair) in zip(axes.T, clouds.items(), strict=False):
        for ax, errors, factor, name in zip(
            column, pair, (1, 2), ("estimates", "weighted replicates"), strict=True
        ):
            ax.plot(*(TRUTH + errors[:2000]).T, ".", ms=1.5)
            for level in (0.95, 0.99):
                ax.plot(
                    *(
                        TRUTH[:, None]
                        + np.linalg.cholesky(factor * LIMIT / n * stats.chi2.ppf(level, 2)) @ circle
                    ),
                    "k",
                    lw=0.8,
                )
            ax.set(title=f"{name}, n = {n}", xlabel="omega", ylabel="alpha")
    return figure


if __name__ == "__main__":
    Run(__doc__, "reproductions/varga.md").parts(limit, convergence, boxplots, tables, moments)
