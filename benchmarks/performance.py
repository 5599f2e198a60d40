"""Runs every timed case, and writes the table and the chart of docs/performance.md."""

import json
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from unittest.mock import patch

import matplotlib.pyplot as plt
import pandas as pd

from benchmarks import cases
from benchmarks.common import ROOT, Run, hardware, markdown, peak_megabytes

RESULTS = ROOT / "benchmarks" / "results.json"
FIELDS = ("work", "seconds", "peer", "peer_seconds", "target", "first")


def _measure(name, quick):
    case = getattr(cases, name)
    return [
        {
            **dict(zip(FIELDS, row, strict=True)),
            "megabytes": peak_megabytes(children=case in cases.WHOLE_PROCESS),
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


def _lower_ratio(row):
    return min(_ratio(row), row.get("pinned_ratio") or float("inf"))


def _seconds(value):
    return (
        ""
        if value is None
        else f"{1000 * value:.3g} ms"
        if value < 1
        else f"{value:.3g} s"
        if value < 999
        else f"{value:,.0f} s"
    )


def _cells(row):
    ratio, pinned = _ratio(row), row.get("pinned_ratio")
    verdict = (
        ""
        if row["target"] is None
        else f"{row['target']:.2g}" + (", **missed**" if ratio < row["target"] else "")
    )
    return {
        "Work": row["work"],
        "jaxgarch": _seconds(row["seconds"]),
        "Peer": f"{row['peer']}: {_seconds(row['peer_seconds'])}" if row["peer"] else "",
        "Ratio": f"{ratio:.3g}" if ratio else "",
        "On one core": f"{pinned:.3g}" if pinned else "",
        "Target": verdict,
        "First call": _seconds(row["first"]),
        "Peak MB": f"{row['megabytes']:.0f}",
    }


def _chart(rows):
    rows = [row for row in rows if row["target"] and "our" not in row["peer"]][::-1]
    figure, ax = plt.subplots(figsize=(9, 1 + 0.24 * len(rows)), layout="constrained")
    ratios = [_lower_ratio(row) for row in rows]
    labels = [f"{row['work'].replace('`', '')} vs {row['peer']}" for row in rows]
    ax.barh(
        labels,
        [ratio - 1 for ratio in ratios],
        left=1,
        color=["#0072b2" if ratio >= 1 else "#d1311f" for ratio in ratios],
    )
    ax.set(xscale="log", xlabel="the peer's time over ours, by the less flattering timing")
    ax.tick_params(axis="y", labelsize=8)
    ax.margins(y=0.01)
    return figure


def main():
    run = Run(__doc__, "performance.md")
    # A partial run keeps the other cases' stored rows.
    results = (
        json.loads(RESULTS.read_text())
        if run.options.only and not run.quick and RESULTS.exists()
        else {}
    )
    for name in run.options.only or [case.__name__ for case in cases.CASES]:
        results[name] = _rows(name, run.quick)
        print(markdown(pd.DataFrame(map(_cells, results[name]))), flush=True)
        if not run.quick:
            RESULTS.write_text(json.dumps(results, indent=1) + "\n")
    rows = [row for case in cases.CASES for row in results.get(case.__name__, [])]
    table = pd.DataFrame(map(_cells, rows)).drop(columns="Target")
    run.write("timings", f"Hardware: {hardware()}.\n\n{markdown(table)}")
    run.figure("performance", _chart(rows))


if __name__ == "__main__":
    main()
