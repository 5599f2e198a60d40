"""The figures and tables of Varga and Zempléni, "Weighted bootstrap in GARCH models"."""

from functools import partial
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
PAPER_TABLE_1 = {
    (500, "residual"): (94.93, 95.07),
    (500, "weighted"): (94.19, 94.23),
    (1000, "residual"): (95.47, 95.52),
    (1000, "weighted"): (94.81, 94.88),
    (2000, "residual"): (95.29, 94.77),
    (2000, "weighted"): (94.74, 95.07),
}
PAPER_TABLE_2 = {
    (500, "residual"): (95.84, 99.12),
    (500, "weighted"): (95.67, 99.02),
    (1000, "residual"): (95.97, 99.19),
    (1000, "weighted"): (95.91, 99.13),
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


def _bootstrapped(scheme, replicates, ends, trials):
    """Each trial's replicates: their moments about the truth, and their share in each set."""
    n, rows = trials.returns.shape[1], np.arange(len(trials.numbers))
    groups = np.array_split(rows, max(1, len(rows) * replicates // 2000))
    errors = (
        np.concatenate(
            [
                replicated_estimates(trials, group, scheme, "multinomial", replicates)
                for group in groups
            ]
        )
        - TRUTH
    )
    found = {
        name: n * np.nanmean(errors[..., i] * errors[..., j], axis=1) / LIMIT[i, j]
        for name, (i, j) in ENTRIES.items()
    }
    distance = n * np.sum(errors @ np.linalg.inv(2 * LIMIT) * errors, axis=-1)
    found.update(
        {
            f"set {level}": np.mean(distance <= stats.chi2.ppf(level, 2), axis=1)
            for level in (0.95, 0.99)
        }
    )
    # About the estimate a replicate has the estimator's own spread, so the Monte Carlo interval
    # applies.
    own = errors - (trials.estimates - TRUTH)[:, None]
    found.update(
        {
            f"interval {k}": np.mean(
                (own[..., k] >= ends[0, k]) & (own[..., k] <= ends[1, k]), axis=1
            )
            for k in (0, 1)
        }
    )
    return {
        **found,
        "failed": np.isnan(errors[..., 0]).sum(axis=1),
        "first omega": errors[:, 0, 0],
        "first alpha": errors[:, 0, 1],
    }


def bootstraps(run):
    sizes = (500,) if run.quick else (100, 500, 1000, 2000)
    schemes = ("weighted", "residual")
    designs = (
        (run.count(1000, 4), 20 if run.quick else 1000),
        (run.count(10_000, 8), 20 if run.quick else 100),
    )
    found = {}
    plain = {n: _errors(n, run.count(20_000, 64), seed=1)[0] for n in sizes}
    for n, scheme, (k, (samples, replicates)) in product(sizes, schemes, enumerate(designs)):
        method = partial(
            _bootstrapped, scheme, replicates, np.quantile(plain[n], [0.025, 0.975], axis=0)
        )
        table = jg.study(MODEL, TRUTH, n=n, trials=samples, methods=[method], raw=True, burn=24)
        found[n, scheme, k] = table.rename(columns=lambda name: name.partition("/")[2] or name)

    figure, axes = plt.subplots(2, 2, figsize=(9, 6), layout="constrained", sharey=True)
    for ax, (scheme, k) in zip(axes.flat, product(schemes, (0, 1)), strict=True):
        ax.plot(
            sizes,
            [found[n, scheme, k][list(ENTRIES)].mean() for n in sizes],
            "o-",
            label=list(ENTRIES),
        )
        ax.axhline(2, color="k", lw=0.5)
        ax.set(
            title=f"{scheme}, R = {designs[k][0]}, B = {designs[k][1]}",
            xlabel="n",
            ylabel="second moment over the limit",
        )
    axes[0, 0].legend(frameon=False)
    run.figure("varga-bootstrap", figure)
    run.figure(
        "varga-ellipses",
        _ellipses(
            {
                n: (plain[n], found[n, "weighted", 1][["first omega", "first alpha"]].to_numpy())
                for n in sizes[-3:]
            }
        ),
    )

    def cell(column, paper):
        return f"{100 * column.mean():.2f} ({100 * column.sem():.2f}) [{paper}]"

    rows = []
    for n, scheme in (key for key in PAPER_TABLE_1 if key[0] in sizes):
        table = found[n, scheme, 0]
        papers = (*PAPER_TABLE_1[n, scheme], *PAPER_TABLE_2[n, scheme])
        columns = zip(
            ("omega", "alpha", "95% set", "99% set"),
            ("interval 0", "interval 1", "set 0.95", "set 0.99"),
            papers,
            strict=True,
        )
        rows.append(
            {
                "n": n,
                "Bootstrap": scheme,
                **{title: cell(table[key], paper) for title, key, paper in columns},
                "failed": table.failed.sum(),
            }
        )
    run.section(
        "varga-tables",
        f"R = {designs[0][0]:,} samples with B = {designs[0][1]:,} replicates.",
        pd.DataFrame(rows),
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
    Run(__doc__, "reproductions.md").parts(limit, convergence, boxplots, bootstraps)
