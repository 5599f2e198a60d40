"""What the benchmarks and studies share: timing, test data, and writing results to the docs."""

import argparse
import multiprocessing
import os
import platform
import re
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.summaries import TABLES, markdown, refresh, replace_section

ROOT = Path(__file__).resolve().parents[1]
REFERENCE_DATA = Path(os.environ.get("JAXGARCH_REFERENCE_DATA", ROOT.parent / "shared" / "data"))
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
PINNED = bool(os.environ.get("BENCHMARK_PINNED"))
"""On one core, times are processor times and the peers run in this process."""
TRUTH = {"mu": 0.0, "omega": 0.05, "alpha1": 0.1, "beta1": 0.85}


def timed(function):
    """The seconds that a call takes, and its result."""
    clock = time.process_time if PINNED else time.perf_counter
    start, result = clock(), function()
    return clock() - start, result


def processor_seconds(function):
    start = time.process_time()
    function()
    return time.process_time() - start


def fastest(functions, repeats=3):
    """Each function's best time. They take turns, so a drift in the machine's speed hits all."""
    return np.min([[timed(function)[0] for function in functions] for _ in range(repeats)], axis=0)


def peak_megabytes():
    # On Linux, a new process inherits its parent's figure for ru_maxrss.
    if (status := Path("/proc/self/status")).exists():
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 2**10
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 2**20 if sys.platform == "darwin" else peak / 2**10


def significant(value, digits=3):
    """None stays None."""
    return value and float(f"{value:.{digits}g}")


def hardware():
    import jax

    cpu, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists() and (name := re.search(r"model name\s*: (.*)", info.read_text())):
        cpu = name[1]
    return f"{CORES} cores of {cpu}; JAX {jax.__version__} on {jax.default_backend()}"


@cache
def _pool():
    spawning = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(CORES, spawning, warnings.simplefilter, ("ignore",))


def _quietly(function, arguments):
    with warnings.catch_warnings(action="ignore"):
        return function(*arguments)


def in_processes(run, function, calls):
    """Each call's result, in order, from a process on each core. A quick run stays in this one."""
    if run.quick:
        yield from (_quietly(function, arguments) for arguments in calls)
        return
    with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn")) as pool:
        yield from pool.map(partial(_quietly, function), calls)


class Run:
    """A script's options and outputs. A quick run prints, and leaves the docs alone."""

    def __init__(self, description, page=None, **options):
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--quick", action="store_true", help="a tiny run, to check the script")
        parser.add_argument("--share", type=float, default=1.0, help="of the full trial counts")
        parser.add_argument("--only", nargs="+", help="run these parts only")
        for name, default in options.items():
            parser.add_argument(f"--{name}", default=default)
        self.options, self.page = parser.parse_args(), page and ROOT / "docs" / page
        self.quick = self.options.quick

    def count(self, full, quick):
        """How many trials or replicates to run. No other setting may pass through here."""
        if quick > full:
            raise ValueError(f"A full run would use {quick}, where its page says {full}.")
        return quick if self.quick else max(quick, round(full * self.options.share))

    def study(self, *truths, **options):
        """`jg.study` with a process on each core, since some methods spend most time in Python."""
        import jaxgarch as jg

        return jg.study(*truths, **options, executor=None if self.quick else _pool())

    def parts(self, *functions):
        for function in functions:
            if not self.options.only or function.__name__ in self.options.only:
                function(self)

    def table(self, name, rows, *, timings=False, key=()):
        """Print a table, store it as `name`.csv, and bring the manual's summaries up to date.

        With `key` columns, a partial run keeps the stored rows that it did not measure again.
        """
        table, path = pd.DataFrame(rows), TABLES / f"{name}.csv"
        if timings:
            table = table.assign(Hardware=hardware())
        print(f"\n## {name}.csv\n{markdown(table.astype(object).fillna(''))}", flush=True)
        if self.quick:
            return
        if key and path.exists():
            table = pd.concat([pd.read_csv(path, dtype=str), table.astype(object)])
            first_place = table.groupby(list(key), sort=False).ngroup()
            table = table.iloc[np.argsort(first_place.to_numpy(), kind="stable")]
            table = table.drop_duplicates(list(key), keep="last")
        table.to_csv(path, index=False)
        refresh()

    def section(self, name, *blocks):
        """Print a reproduction's text and tables, and put them between its page's markers."""
        text = "\n\n".join(x if isinstance(x, str) else markdown(x) for x in blocks)
        print(f"\n## {name}\n{text}", flush=True)
        if not self.quick:
            self.page.write_text(replace_section(self.page.read_text(), name, text))

    def figure(self, name, figure):
        import matplotlib.pyplot as plt

        figure.savefig(
            os.devnull if self.quick else ROOT / "docs" / "figures" / f"{name}.png",
            format="png",
            dpi=90,
        )
        plt.close(figure)
