"""The peers: the C yardstick, and `arch`, `scivol` and fGarch with a process on each core."""

import ctypes
import multiprocessing
import os
import shutil
import subprocess
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import CORES, PINNED


def c_ranks(returns, orders, points):
    """A function that gives the yardstick's ranks, for a presample variance of 1."""
    flags = ["-O3", "-march=native", "-mprefer-vector-width=512", "-fopenmp", "-shared", "-fPIC"]
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder) / "baseline.so"
        subprocess.run(
            ["gcc", *flags, Path(__file__).with_name("scope_baseline.c"), "-o", library], check=True
        )
        kernel = ctypes.CDLL(library).scope_ranks
    arrays = [returns, orders.astype(np.int32), *points.T.copy()]

    def run():
        ranks = np.zeros(len(points), np.int32)
        kernel(
            len(returns),
            len(orders),
            len(points),
            *(x.ctypes for x in arrays),
            ctypes.c_double(1.0),
            ranks.ctypes,
        )
        return ranks

    return run


def _arch_fit(returns, start=None, **model):
    from arch import arch_model

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return arch_model(returns, rescale=False, **model).fit(
            disp="off", show_warning=False, starting_values=start
        )


def arch_params(rows, **model):
    return np.array([_arch_fit(row, **model).params for row in rows])


def arch_rolling(windows, **model):
    """Each fit starts from the one before."""
    found = [None]
    for window in windows:
        found.append(_arch_fit(window, found[-1], **model).params.to_numpy())
    return np.array(found[1:])


def arch_warm_runs(runs, **model):
    return np.array([arch_rolling(windows, **model)[-1] for windows in runs])


def arch_simulated(seeds, params, n, residuals=None, **model):
    """Simulate with arch's own recursion and refit, from normal noise or resampled residuals."""
    from arch import arch_model

    found, shape = [], arch_model(None, **model)
    for seed in seeds:
        random = np.random.default_rng(seed)
        draw = (
            random.standard_normal
            if residuals is None
            else lambda size, random=random: random.choice(residuals, size)
        )
        means = len(params) - shape.volatility.num_params
        returns = shape.volatility.simulate(params[means:], n, draw)[0] + params[:means].sum()
        found.append(_arch_fit(returns, params, **model).params)
    return np.array(found)


def arch_leverage_ratios(seeds, params, residuals):
    """The restricted bootstrap of GARCH against GJR. Each fit starts as ours does."""
    from arch import arch_model

    ratios, recursion = [], arch_model(None).volatility
    for seed in seeds:
        draw = partial(np.random.default_rng(seed).choice, residuals)
        returns = recursion.simulate(params[1:], len(residuals), draw)[0] + params[0]
        null = _arch_fit(returns, params)
        wider = _arch_fit(returns, np.insert(null.params.to_numpy(), 3, 0.0), o=1)
        ratios.append(2 * (wider.loglikelihood - null.loglikelihood))
    return np.array(ratios)


def scivol_params(rows, dist):
    import scivol

    law = {"normal": scivol.Normal, "t": scivol.StudentT, "skewt": scivol.SkewT}[dist]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        spec = scivol.GARCH(1, 1) + law()
        return np.array([spec.fit(np.ascontiguousarray(row)).params for row in rows])


@contextmanager
def on_all_cores(processes=CORES):
    """Yields `spread(function, rows)`, which splits the rows over single-threaded processes."""
    if PINNED:
        yield lambda function, rows: function(rows)
        return
    os.environ.update(OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn")) as pool:
        yield lambda function, rows: np.concatenate(
            list(pool.map(function, np.array_split(rows, processes)))
        )


def fgarch_seconds(returns):
    """The best time of one fGarch fit, or None where R or the package is absent."""
    if not shutil.which("Rscript"):
        return None
    script = (
        "suppressMessages(library(fGarch)); y <- scan(file('stdin'), quiet = TRUE);"
        "cat(min(replicate(4, system.time(garchFit(~garch(1, 1), y, trace = FALSE))[[3]])))"
    )
    done = subprocess.run(
        ["Rscript", "-e", script], input=" ".join(map(str, returns)), capture_output=True, text=True
    )
    return float(done.stdout) if done.returncode == 0 else None
