"""Coverage and width of `jg.intervals` at 90% for the families with longer or richer memory.

The series and their true rows come from plain NumPy recursions.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import jaxgarch as jg
from benchmarks.common import Run, in_processes
from benchmarks.truths import Setting

LEVEL, N, BURN, TAIL, BATCH = 0.9, 1000, 3000, 0.01, 25


def _weighted_squares(noise, floor, weights):
    squares = np.full((len(weights) + len(noise), noise.shape[1]), floor / (1 - weights.sum()))
    for t, z in enumerate(noise):
        yield (variance := floor + weights[::-1] @ squares[t : t + len(weights)]), None
        squares[t + len(weights)] = variance * z * z


def figarch_weights(p, lags=1000):
    difference = (-1.0) ** np.arange(lags + 1) * special.binom(p["d"], np.arange(lags + 1))
    product = np.convolve(
        np.convolve(difference, [1, -p["phi1"]]), p["beta1"] ** np.arange(lags + 1)
    )
    return -product[1 : lags + 1]


def figarch(p, noise, _):
    return _weighted_squares(noise, p["omega"] / (1 - p["beta1"]), figarch_weights(p))


def harch(p, noise, _):
    windows = enumerate((1, 5, 22), 1)
    weights = sum(p[f"alpha{k}"] * (np.arange(22) < lag) / lag for k, lag in windows)
    return _weighted_squares(noise, p["omega"], weights)


def nagarch(p, noise, _):
    h = np.ones(noise.shape[1])
    for z in noise:
        yield h, None
        h = p["omega"] + (p["alpha1"] * (z - p["gamma1"]) ** 2 + p["beta1"]) * h


def component(p, noise, _):
    h = q = np.ones(noise.shape[1])
    for z in noise:
        yield h, None
        level = p["omega"] + p["rho"] * q + p["phi"] * h * (z * z - 1)
        h, q = level + p["alpha1"] * (h * z * z - q) + p["beta1"] * (h - q), level


def realized(p, noise, random):
    log_h = np.zeros(noise.shape[1])
    for z in noise:
        own = p["tau1"] * z + p["tau2"] * (z * z - 1) + p["sigma_u"] * random.normal(size=z.shape)
        log_x = p["xi"] + p["phi"] * log_h + own
        yield np.exp(log_h), np.exp(log_x)
        log_h = p["omega"] + p["alpha1"] * log_x + p["beta1"] * log_h


class Cell(NamedTuple):
    """`params` follow `mu`, which is zero. `nu` is that of the t noise, or None for normal."""

    family: jg.Variance
    recursion: Callable
    params: tuple[float, ...]
    persistence: float
    nu: float | None
    trials: int


_FIGARCH = {"omega": 0.03, "phi1": 0.2, "d": 0.45, "beta1": 0.55}
CELLS = [
    Cell(jg.NAGARCH(), nagarch, (0.03, 0.07, 0.7, 0.865), 0.9693, 5, 400),
    Cell(jg.FIGARCH(), figarch, (*_FIGARCH.values(),), figarch_weights(_FIGARCH).sum(), 5, 200),
    Cell(jg.HARCH(), harch, (0.15, 0.1, 0.3, 0.45), 0.85, 5, 400),
    Cell(jg.Component(), component, (0.01, 0.1, 0.6, 0.99, 0.04), 0.99, 5, 300),
    *(
        Cell(
            jg.Realized("rv"), realized, (0.06, 0.4, 0.55, -0.15, 1, -0.06, 0.03, 0.4), 0.95, x, 400
        )
        for x in (None, 5)
    ),
]


def simulate(cell, trials, seed):
    """The returns, their measures or None, and each series' true rows."""
    random, law = np.random.default_rng(seed), Setting(N, 0, 0, cell.nu)
    p = dict(zip(jg.Model(cell.family).names, (0.0, *cell.params), strict=True))
    noise = law.draws(random, (BURN + N + 1, trials))
    variances, measures = zip(*list(cell.recursion(p, noise, random))[BURN:], strict=True)
    volatility = np.sqrt(variances)
    truth = {**p, "persistence": cell.persistence, "volatility": volatility[-1]}
    truth |= {x: -volatility[-1] * y for x, y in zip(("var", "es"), law.tail(TAIL), strict=True)}
    columns = None if measures[0] is None else {"rv": np.array(measures[:-1])}
    return (volatility * noise[BURN:])[:-1], columns, pd.DataFrame(truth)


def _batch(number, first, trials):
    """For each series and row: whether each interval covers, and its width."""
    returns, columns, truth = simulate(CELLS[number], trials, (number, first))
    fits = jg.fit_many(returns, jg.Model(CELLS[number].family), regressors=columns, threads=1)
    table = jg.intervals(
        fits, level=LEVEL, quantities=list(truth), seed=first, threads=1
    ).to_frame()
    true, found = truth.stack().to_numpy(), {}
    unit = np.where(table.index.isin(["volatility", "var", "es"], level=1), true, 1.0)
    for method, prefix in (("intervals", ""), ("asymptotic", "asymptotic_")):
        lower, upper = table[prefix + "lower"], table[prefix + "upper"]
        found[method, "coverage"] = (lower <= true) & (true <= upper)
        found[method, "width"] = (upper - lower) / unit
    return pd.DataFrame(found)


def spreads(cell, trials):
    """The 5% to 95% range of each parameter's estimate."""
    returns, columns, _ = simulate(cell, trials, 99)
    with warnings.catch_warnings(action="ignore"):
        found = jg.fit_many(returns, jg.Model(cell.family), regressors=columns).params
    return (found.quantile(0.95) - found.quantile(0.05)).map("{:.2f}".format)


def main():
    run, rows = Run(__doc__, "coverage.md"), []
    cells = {4: CELLS[4]} if run.quick else dict(enumerate(CELLS))
    calls = [
        (number, first, run.count(BATCH, 2))
        for number, cell in cells.items()
        for first in range(0, 1 if run.quick else cell.trials, BATCH)
    ]
    batches = list(zip(calls, in_processes(run, _batch, calls), strict=True))
    for number, cell in cells.items():
        table = pd.concat([found for call, found in batches if call[0] == number])
        spread = spreads(cell, run.count(1000, 2))
        for name, own in table.groupby(level=1, sort=False):
            figures = {
                method: f"{own[method].coverage.mean():.2f} / {own[method].width.median():.2f}"
                for method in ("intervals", "asymptotic")
            }
            noise = Setting(N, 0, 0, cell.nu).noise
            about = {"Model": type(cell.family).__name__, "Noise": noise, "Trials": len(own)}
            rows.append({**about, "Row": name, **figures, "Spread": spread.get(name, "")})
    run.section("families", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
