"""What the table of intervals costs, in `arch` fits and at ten times the length."""

import numpy as np
import pandas as pd
from arch import arch_model

import jaxgarch as jg
from benchmarks.common import TRUTH, Run, hardware, peak_megabytes, processor_seconds


def speed(run):
    returns = jg.simulate(jg.Model(dist="t"), {**TRUTH, "nu": 5}, 25_000, seed=1)
    short, long = (jg.fit(returns[:n]) for n in (2500, 25_000))
    calls = (
        lambda: arch_model(returns[:2500]).fit(disp="off").std_err,
        lambda: jg.intervals(short),
        lambda: jg.intervals(long),
    )
    first = processor_seconds(calls[1])
    before = peak_megabytes()
    calls[2]()
    rounds = [[processor_seconds(call) for call in calls] for _ in range(run.count(3, 1))]
    peer, table, tenfold = np.median(rounds, axis=0)
    rows = {
        "An `arch` fit with standard errors, n = 2,500": f"{peer:.3f} s",
        "The whole table, warm": f"{table:.2f} s, or {table / peer:.0f} `arch` fits",
        "The table at n = 25,000": f"{tenfold:.1f} s, or {tenfold / table:.1f} times as much",
        "The first call, with compilation": f"{first:.0f} s",
        "Peak memory": f"{before:.0f} MB, then {peak_megabytes():.0f} MB at n = 25,000",
    }
    run.section(
        "interval-speed", pd.DataFrame(rows.items(), columns=["Work", "Cost"]), f"{hardware()}."
    )


if __name__ == "__main__":
    Run(__doc__, "intervals.md").parts(speed)
