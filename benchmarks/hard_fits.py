"""Fits of hard series, against the best of many descents from random starts."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

import jaxgarch as jg
from benchmarks.common import TRUTH, Run
from jaxgarch.engine.batches import batch_widths, series_batch
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import running
from jaxgarch.engine.launch import launch
from jaxgarch.kernels.loops import rows_of
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.kernels.solver.fitting import descent_kernel
from jaxgarch.models.scale import rescale

MISS = 0.1
MODELS = {
    "GARCH normal": jg.Model(),
    "GARCH t": jg.Model(dist="t"),
    "GARCH skewed t": jg.Model(dist="skewt"),
    "GARCH GED": jg.Model(dist="ged"),
    "GARCH Laplace": jg.Model(dist="laplace"),
    "GARCH(2,2) normal": jg.Model(jg.GARCH(2, 2)),
    "GJR normal": jg.Model(jg.GJR()),
    "GJR logistic": jg.Model(jg.GJR(), dist="logistic"),
    "EGARCH normal": jg.Model(jg.EGARCH()),
    "EGARCH t": jg.Model(jg.EGARCH(), dist="t"),
    "TARCH normal": jg.Model(jg.APARCH(power=1)),
    "APARCH normal": jg.Model(jg.APARCH()),
    "IGARCH normal": jg.Model(jg.IGARCH()),
    "EWMA t": jg.Model(jg.EWMA(), dist="t"),
}
FURTHER_MODELS = {
    "NAGARCH normal": jg.Model(jg.NAGARCH()),
    "Component normal": jg.Model(jg.Component()),
    "FIGARCH normal": jg.Model(jg.FIGARCH()),
    "HARCH normal": jg.Model(jg.HARCH()),
    "Realized normal": jg.Model(jg.Realized("rv")),
    "GARCH sstd": jg.Model(dist="sstd"),
    "GARCH sged": jg.Model(dist="sged"),
    "GARCH jsu": jg.Model(dist="jsu"),
    "GARCH nig": jg.Model(dist="nig"),
}
MEAN_MODELS = {
    "ARMA(1,1)": jg.Model(mean=jg.ARMA(1, 1)),
    "ARMA(2,2)": jg.Model(mean=jg.ARMA(2, 2)),
}


def garch(random, count, n, **changes):
    params = {**TRUTH, "nu": 8.0, **changes}
    seed = int(random.integers(2**32))
    return jg.simulate(jg.Model(dist="t"), params, n, paths=count, seed=seed).T.copy()


def outliers(random, count):
    rows = garch(random, count, 1000)
    sizes = random.uniform(8, 40, count) * random.choice([-1, 1], count)
    rows[np.arange(count), random.integers(1000, size=count)] = sizes
    return rows


def runs_of_zeros(random, count):
    rows = garch(random, count, 750)
    for row in rows:
        for first in random.integers(700, size=random.integers(1, 4)):
            row[first : first + random.integers(3, 20)] = 0
    return rows


def short_windows(random, count):
    return garch(random, count, 100)


def near_unit_roots(random, count):
    return garch(random, count, 750, omega=0.002, alpha1=0.05, beta1=0.948)


def breaks_in_level(random, count):
    rows = garch(random, count, 750)
    for row in rows:
        at = random.integers(100, 650)
        row[at:] = row[at:] * random.choice([0.25, 1, 4]) + random.choice([-1, 0, 1])
    return rows


@cache
def _real_windows():
    from arch.data import nasdaq, sp500, wti

    closes = (sp500.load()["Adj Close"], nasdaq.load()["Adj Close"], wti.load().iloc[:, 0].dropna())
    returns = [100 * np.diff(np.log(x)) for x in closes]
    return np.vstack([np.lib.stride_tricks.sliding_window_view(x, 250) for x in returns])


def real_windows(random, count):
    return random.choice(_real_windows(), count, replace=False)


def cancelling_roots(random, count):
    return garch(random, count, 500)


def near_unit_ar_root(random, count):
    return lfilter([1, -0.3], [1, -0.995], garch(random, count, 500))


KINDS = (outliers, runs_of_zeros, short_windows, near_unit_roots, breaks_in_level, real_windows)
MEAN_KINDS = (cancelling_roots, near_unit_ar_root, real_windows)


def _stable(random, order, count):
    """Coefficients of stable polynomials, from random partial autocorrelations."""
    found = np.zeros((0, count))
    for _ in range(order):
        last = 0.98 * np.sin(random.uniform(-np.pi / 2, np.pi / 2, count))
        found = np.vstack([found - last * found[::-1], last])
    return found


def random_starts(model, count, random):
    """Points for returns with unit variance. The solver's far starts cover much the same space."""

    def between(low, high):
        return random.uniform(low, high, count)

    def shared_out(stem, amount):
        names = [name for name in model.names if name.startswith(stem)]
        shares = random.dirichlet(np.full(max(len(names), 1), 0.5), count).T
        return dict(zip(names, amount * shares, strict=False))

    persistence, share = 1 - between(0, 1) ** 2.5, between(0, 1) ** 2
    alpha, beta = persistence * share, persistence * (1 - share)
    p = {"mu": 0.05 * between(-1, 1), "omega": (1 - persistence) * np.exp(between(-2, 0.5))}
    if isinstance(model.variance, jg.EGARCH):
        alpha, beta, p["omega"] = between(-0.1, 1) * share, persistence, np.zeros(count)
        p |= shared_out("gamma", between(-0.6, 0.6) * share)
    elif isinstance(model.variance, jg.APARCH):
        p |= shared_out("gamma", between(-0.95, 0.95)) | {"delta": between(0.5, 3.5)}
    elif isinstance(model.variance, jg.GJR):
        alpha, gamma = alpha * (1 - (tilt := between(-1, 1))), 2 * alpha * tilt
        p |= shared_out("gamma", gamma)
    elif isinstance(model.variance, jg.NAGARCH):
        p["gamma1"] = 5 * between(-1, 1) ** 3
        alpha = alpha / (1 + p["gamma1"] ** 2)
    elif isinstance(model.variance, jg.HARCH):
        alpha = persistence
    elif isinstance(model.variance, jg.Component):
        alpha, beta = np.array([alpha, beta]) * between(0, 1) ** 0.5
        p |= {"rho": persistence, "phi": beta * between(0, 1) ** 2}
    elif isinstance(model.variance, jg.FIGARCH):
        p["d"] = between(0, 1)
        p["phi1"] = (1 - p["d"]) / 2 * between(0, 1)
        beta = (p["d"] + p["phi1"]) * between(0, 1) ** 0.5
        p["omega"] = (1 - beta) * np.exp(between(-4, 0))
    elif isinstance(model.variance, jg.Realized):
        p |= {x: between(-0.2, 0.2) for x in ("omega", "xi", "tau1", "tau2")}
        p |= {"phi": between(0.5, 1.0), "sigma_u": between(0.3, 1.5)}
    p |= shared_out("alpha", alpha) | shared_out("beta", beta)
    law = model.dist.label
    p["nu"] = between(0.8, 2.5) if law.endswith("ged") else 2 + np.exp(between(-0.5, 3.5))
    p["skew"] = between(-0.4, 0.4) + (law in ("sstd", "sged"))
    if "shape" in model.names:
        p["shape"] = np.exp(between(-0.3, 2))
    ar, ma = _stable(random, model.mean.ar, count), -_stable(random, model.mean.ma, count)
    if len(ar) == len(ma):
        ma = np.where(between(0, 1) < 0.7, -ar, ma)
    p |= {f"ar{k}": x for k, x in enumerate(ar, 1)} | {f"ma{k}": x for k, x in enumerate(ma, 1)}
    return p


def measures_for(model, rows):
    """A stand-in for a realized measure: each day's square, blended with its neighbours'."""
    if not isinstance(model.variance, jg.Realized):
        return None
    squares = (rows - np.median(rows, axis=1, keepdims=True)) ** 2
    local = gaussian_filter1d(squares, 3.0) + 0.01 * squares.mean(axis=1, keepdims=True)
    return {"rv": local * np.random.default_rng(0).lognormal(0, 0.4, rows.shape)}


def descents(model, rows, starts):
    """The maximum that each start leads to, as Estimates of shape (series, starts)."""
    count = len(starts["omega"])
    series, inputs = (
        np.repeat(np.arange(len(rows)), count),
        Inputs(rows, None, measures_for(model, rows)),
    )
    with running():
        p = rescale(
            model, {k: np.tile(x, len(rows)) for k, x in starts.items()}, rows.std(1)[series]
        )
        gap = 1 - sum(p[name] for name in model.names if name.startswith("ar"))
        p["mu"] = p["mu"] + gap * rows.mean(axis=1)[series]
        table = np.stack([p[name] for name in model.names], axis=-1)

        def chunk(items):
            batch = series_batch(model, rows_of(inputs, items[0]))
            widths = (batch_widths(batch, 1024), 0)
            return launch(
                descent_kernel, model, (batch, items[1]), size=1024, widths=widths
            )._asdict()

        found = map_chunks(chunk, (series, table), size=1024, unit="descents")
    return {name: x.reshape(len(rows), count, *x.shape[1:]) for name, x in found.items()}


def shortfalls(model, rows, starts, random):
    """Whether each fit converged, and how far it lies below the best descent that did."""
    columns = measures_for(model, rows)
    fits = jg.fit_many(rows.T, model, regressors=columns and {"rv": columns["rv"].T})
    found = descents(model, rows, random_starts(model, starts, random))
    truth = np.where(found["status"] == 0, found["loglik"], -np.inf).max(axis=1)
    return fits.converged.to_numpy(), truth - fits.loglik.to_numpy()


def _row(name, found):
    converged, gaps = (np.concatenate(parts) for parts in zip(*found, strict=True))
    missed = gaps[converged] > MISS
    return {
        "Fits of": name,
        "Count": len(gaps),
        "Converged": f"{converged.mean():.2%}",
        f"More than {MISS} below": f"{missed.mean():.2%}",
        "Worst": f"{max(gaps[converged].max(), 0):.2f}",
        "Above the truth": f"{np.mean(gaps[converged] < -MISS):.2%}",
    }


def _table(run, models):
    random, found = np.random.default_rng(2026), {}
    for name, model in list(models.items())[: 1 if run.quick else None]:
        kinds, starts = (MEAN_KINDS, 120) if name in MEAN_MODELS else (KINDS, 50)
        for kind in kinds:
            rows = kind(random, run.count(100, 2))
            found[name, kind.__name__.replace("_", " ")] = shortfalls(model, rows, starts, random)
    groups = [
        _row(label, [x for key, x in found.items() if key[part] == label])
        for part in (0, 1)
        for label in dict.fromkeys(key[part] for key in found)
    ]
    return pd.DataFrame([*groups, _row("All", found.values())])


def classical(run):
    run.table("hard-fits", _table(run, MODELS | MEAN_MODELS))


def further(run):
    run.table("hard-fits-further", _table(run, FURTHER_MODELS))


if __name__ == "__main__":
    warnings.simplefilter("ignore", jg.JaxgarchWarning)
    Run(__doc__).parts(classical, further)
