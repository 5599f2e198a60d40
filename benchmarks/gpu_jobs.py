"""The jobs that benchmarks.gpu times. Any process can make each from a seed and real returns.

A job's `prepare(count)` gives a function of the run options, which returns the answers to compare.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxgarch as jg
from benchmarks import peers
from benchmarks.common import REFERENCE_DATA, TRUTH

N, M = 1000, 100
DOW = REFERENCE_DATA / "dji30ret.csv"


class Job(NamedTuple):
    """`counts` are the full and the quick size. Answers further apart than `tolerance` differ."""

    label: str
    prepare: Callable
    counts: tuple[int, int]
    tolerance: float
    kernels: str = ""
    yardstick: Callable | None = None


@cache
def _oil():
    return jg.example_returns().to_numpy()


def _windows(returns, count):
    """Evenly spread windows of each column. They repeat if there are too few."""
    views = np.lib.stride_tricks.sliding_window_view(returns.reshape(len(returns), -1), N, axis=0)
    picks = np.linspace(0, views.shape[0] * views.shape[1] - 1, count).astype(int)
    return views[np.divmod(picks, views.shape[1])].T


def _scope_work(count):
    random, returns = np.random.default_rng(0), _oil()[-N:]
    orders = np.array([np.arange(N), *(random.permutation(N) for _ in range(M - 1))])
    return returns / returns.std(), orders, random.dirichlet([1, 2, 12], count)


def ranks(count):
    returns, orders, points = _scope_work(count)
    given = {"points": points, "permutations": orders[1:], "standardize": False}
    return lambda **run: jg.scope(returns, jg.Model(mean="zero", init=1.0), **given, **run).ranks


def ranks_in_c(count):
    return peers.c_ranks(*_scope_work(count))


def fits(count, model=None, dow=False):
    returns = 100 * pd.read_csv(DOW, index_col=0).to_numpy() if dow else _oil()
    panel = _windows(returns, count)
    return lambda **run: jg.fit_many(panel, model, **run).loglik


def bootstrap(count):
    fit = jg.fit(_oil()[-N:])
    return lambda **run: jg.bootstrap(fit, replicates=count, **run).params


def lr_set(count):
    fit = jg.fit(_oil()[-N:])
    points = fit.params.to_numpy() * np.random.default_rng(0).uniform(0.7, 1.0, (count, 4))
    points[:, 3] = fit.persistence - points[:, 2]
    asked = {"points": points, "method": "bootstrap", "replicates": 99 if count > 64 else 19}
    return lambda **run: jg.lr_region(fit, **asked, **run).inside


def study(count):
    def covered(**run):
        asked = {"n": N, "trials": count, "methods": ["fit", "ellipsoid"]}
        return jg.study(jg.Model(), TRUTH, **asked, **run)["value"]

    return covered


def intervals(count):
    panel = jg.fit_many(_windows(_oil(), count), device="cpu")
    asked = {} if count > 2 else {"quantities": ["persistence"], "m": 20}
    return lambda **run: jg.intervals(panel, **asked, **run).to_frame()[["lower", "upper"]]


def _of_dow(label, model, count):
    prepare = partial(fits, model=model, dow=True)
    return Job(f"fit_many, {{:,}} Dow windows, {label}", prepare, (count, 0), 0.01)


_RANKS, _FITS = "ScoPe, {:,} points", "fit_many, {:,} oil windows"
JOBS = {
    "scan": Job(_RANKS, ranks, (2**14, 128), 0, yardstick=ranks_in_c),
    "field": Job(_RANKS, ranks, (2**18, 0), 0, yardstick=ranks_in_c),
    "fits": Job(_FITS, fits, (2**10, 64), 0.01),
    "many_fits": Job(_FITS, fits, (2**15, 0), 0.01),
    "bootstrap": Job("bootstrap, {:,} replicates", bootstrap, (9999, 39), 1e-4),
    "lr_set": Job("lr_region, {:,} points, 99 replicates", lr_set, (1024, 3), 0),
    "study": Job("study, {:,} trials", study, (2**16, 64), 1e-3),
    "intervals": Job("intervals, {:,} series", intervals, (16, 2), 1e-3),
    "field_in_tiles": Job(_RANKS + ", in tiles", ranks, (2**18, 128), 0, "wide", ranks_in_c),
    "fits_in_tiles": Job(_FITS + ", in tiles", fits, (2**15, 0), 0.01, "wide"),
}
FURTHER_JOBS = {
    "dow": _of_dow("GARCH", jg.Model(), 2**15),
    "dow_gjr": _of_dow("GJR-t", jg.Model(jg.GJR(), dist="t"), 2**14),
    "dow_egarch": _of_dow("EGARCH", jg.Model(jg.EGARCH()), 2**14),
}
