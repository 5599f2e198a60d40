"""Times work on simulated returns, and whole commands, beside their peers."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from unittest.mock import patch

import matplotlib.pyplot as plt
import pandas as pd

from benchmarks import cases
from benchmarks.common import Run, peak_megabytes, significant
from benchmarks.summaries import TABLES

FIELDS = ("work", "seconds", "peer", "peer_seconds", "target", "first")


def _measure(name, quick):
    case = getattr(cases, name)
    return [
        {
            **dict(zip(FIELDS, row, strict=True)),
            "megabytes": peak_megabytes(),
        }
        for row in case(quick)
    ]


def _in_a_process(name, quick, **environment):
    # With no kernel cache, a first call includes compilation.
    with (
        patch.dict(os.environ, JAXGARCH_CACHE="", **environment),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process,
    ):
        return process.submit(_measure, name, quick).result()


def _on_one_core(name, quick):
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        return _in_a_process(name, quick, BENCHMARK_PINNED="1", OPENBLAS_NUM_THREADS="1")
    finally:
        os.sched_setaffinity(0, cores)


def _rows(name, quick):
    rows = _in_a_process(name, quick)
    if getattr(cases, name) in cases.ALSO_PINNED and hasattr(os, "sched_setaffinity"):
        for row, pinned in zip(rows, _on_one_core(name, quick), strict=True):
            row["pinned_ratio"] = _ratio(pinned)
    return rows


def _ratio(row):
    return row["peer"] and row["peer_seconds"] / row["seconds"]


def _cells(row):
    return {
        "Work": row["work"],
        "Seconds": significant(row["seconds"]),
        "Peer": row["peer"],
        "Peer's seconds": significant(row["peer_seconds"]),
        "Times as fast": significant(_ratio(row)),
        "On one core": significant(row.get("pinned_ratio")),
        "Target": significant(row["target"]),
        "First call, seconds": significant(row["first"]),
        "Peak MB": round(row["megabytes"]),
    }


def _chart(table):
    table = table.dropna(subset="Target").query("not Peer.str.contains('our')")[::-1]
    figure, ax = plt.subplots(figsize=(9, 1 + 0.24 * len(table)), layout="constrained")
    ratios = table[["Times as fast", "On one core"]].min(axis=1)
    colours = ["#0072b2" if ratio >= 1 else "#d1311f" for ratio in ratios]
    ax.barh(table.Work + " vs " + table.Peer, ratios - 1, left=1, color=colours)
    ax.set(xscale="log", xlabel="the peer's time over ours, by the less flattering timing")
    ax.tick_params(axis="y", labelsize=8)
    ax.margins(y=0.01)
    return figure


def kernels(run):
    named = run.options.cases.split(",") if run.options.cases else [x.__name__ for x in cases.CASES]
    for name in named:
        run.table(
            "simulated-speed", map(_cells, _rows(name, run.quick)), timings=True, key=["Work"]
        )


def chart(run):
    run.figure("performance", _chart(pd.read_csv(TABLES / "simulated-speed.csv")))


def commands(run):
    columns = ["Command", "First run, seconds", "Later runs, seconds", "An arch script, seconds"]
    table = pd.DataFrame(cases.whole_processes(run.quick), columns=columns)
    run.table("command-speed", table.round(1), timings=True)


if __name__ == "__main__":
    Run(__doc__, cases="").parts(kernels, chart, commands)
