"""Luger's Table 2 again, with a simplex search that stops short of the maximum.

The likelihood is written afresh in NumPy, so this also checks ours.
"""

from itertools import product

import numpy as np
import pandas as pd
from scipy import optimize, signal, special, stats

import jaxgarch as jg
from benchmarks.common import Run, in_processes
from benchmarks.luger import MODEL, NULLS, PAIRS, PAPER_TABLE_2

LENGTH, STEPS, REPLICATES = 120, 200, 19


def loglik(point, returns):
    mu, omega, alpha, beta, nu, skew = point
    if not (omega > 0 and min(alpha, beta) >= 0 and alpha + beta < 1 > abs(skew) and 2 < nu <= 30):
        return -np.inf
    shocks = returns - mu
    start = [beta * (omega + (alpha + beta) * np.mean(shocks**2))]
    variance = signal.lfilter([1], [1, -beta], omega + alpha * shocks[:-1] ** 2, zi=start)[0]
    c = special.poch(nu / 2, 0.5) / np.sqrt(np.pi * (nu - 2))
    a = 4 * skew * c * (nu - 2) / (nu - 1)
    b = np.sqrt(1 + 3 * skew**2 - a**2)
    u = b * shocks[1:] / np.sqrt(variance) + a
    tails = np.log1p((u / (1 + np.sign(u) * skew)) ** 2 / (nu - 2))
    return np.sum(np.log(b * c) - np.log(variance) / 2 - (nu + 1) / 2 * tails)


def _simplex_tops(samples, start):
    options = {"maxiter": STEPS, "maxfev": np.inf}
    options["initial_simplex"] = np.vstack(
        [start, start + np.diag(np.where(start, -start / 20, 0.01))]
    )
    found = (
        optimize.minimize(lambda x, y: -loglik(x, y), start, y, "Nelder-Mead", options=options)
        for y in samples.T
    )
    return np.array([-x.fun for x in found])


def _rates(observed, simulated):
    """Each test's rejection rate. The bootstrap rejects if all its replicates are smaller."""
    smaller = np.searchsorted(np.sort(simulated), observed) / len(simulated)
    return np.mean(observed > stats.chi2.ppf(0.95, 6)), np.mean(smaller**REPLICATES)


def simplex(run):
    trials, nulls = run.count(1000, 2), np.array(NULLS[: 1 if run.quick else None])
    observed = jg.simulate(MODEL, nulls[0], LENGTH, paths=trials, seed=len(NULLS))
    simulated = [jg.simulate(MODEL, x, LENGTH, paths=trials, seed=k) for k, x in enumerate(nulls)]
    assert np.isclose(
        loglik(nulls[0], observed[:, 0]), jg.evaluate(observed[:, 0], MODEL, nulls[0]).loglik
    )
    calls = [*zip(simulated, nulls, strict=True), *((observed, x) for x in nulls)]
    tops = list(in_processes(run, _simplex_tops, calls))
    own, from_null = tops[: len(nulls)], tops[len(nulls) :]
    best = [jg.fit_many(x, MODEL).loglik.to_numpy() for x in (observed, *simulated)]
    searches = {
        "Our solver": ([best[0]] * len(nulls), best[1:]),
        "Simplex from the null": (from_null, own),
        "Simplex from the truth": ([from_null[0]] * len(nulls), own),
    }
    at_null = [
        [np.array([loglik(null, y) for y in samples.T]) for samples in (observed, own_samples)]
        for null, own_samples in zip(nulls, simulated, strict=True)
    ]
    rates = {
        name: 100
        * np.array(
            [_rates(2 * (a - x), 2 * (b - y)) for a, b, (x, y) in zip(*pair, at_null, strict=True)]
        ).T
        for name, pair in searches.items()
    }
    printed = np.array([line.split() for line in PAPER_TABLE_2[LENGTH].split(";")[:2]], float)
    rates["The paper"] = printed[:, : len(nulls)]
    rows = [
        {
            "Test": test,
            "Search": name,
            **{f"{a}, {b}": f"{x:.1f}" for (a, b), x in zip(PAIRS, found[k], strict=False)},
            "Mean gap": f"{np.abs(found[k] - rates['The paper'][k]).mean():.1f}",
        }
        for (k, test), (name, found) in product(
            enumerate(("asymptotic", "bootstrap")), rates.items()
        )
    ]
    shortfall = round(np.mean(best[0] - from_null[0]), 2)
    run.table("luger-simplex", pd.DataFrame(rows).assign(**{"Simplex's shortfall": shortfall}))


if __name__ == "__main__":
    Run(__doc__).parts(simplex)
