"""Runs every timed case, and writes the table and the chart of docs/performance.md."""

import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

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
    ratio = row["peer"] and row["peer_seconds"] / row["seconds"]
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
        "Target": verdict,
        "First call": _seconds(row["first"]),
        "Peak MB": f"{row['megabytes']:.0f}",
    }


def _chart(rows):
    rows = [row for row in rows if row["target"] and "our" not in row["peer"]][::-1]
    figure, ax = plt.subplots(figsize=(9, 1 + 0.24 * len(rows)), layout="constrained")
    ratios = [row["peer_seconds"] / row["seconds"] for row in rows]
    labels = [f"{row['work'].replace('`', '')} vs {row['peer']}" for row in rows]
    ax.barh(
        labels,
        [ratio - 1 for ratio in ratios],
        left=1,
        color=["#0072b2" if ratio >= 1 else "#d1311f" for ratio in ratios],
    )
    ax.set(xscale="log", xlabel="the peer's time over ours (left of 1, the peer wins)")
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
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            results[name] = process.submit(_measure, name, run.quick).result()
        print(markdown(pd.DataFrame(map(_cells, results[name]))), flush=True)
        if not run.quick:
            RESULTS.write_text(json.dumps(results, indent=1) + "\n")
    rows = [row for case in cases.CASES for row in results.get(case.__name__, [])]
    table = pd.DataFrame(map(_cells, rows)).drop(columns="Target")
    run.write("timings", f"Hardware: {hardware()}.\n\n{markdown(table)}")
    run.figure("performance", _chart(rows))


if __name__ == "__main__":
    main()
