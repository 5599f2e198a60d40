"""What a panel's calls and a study's design cost beside their parts."""

import subprocess
import sys
import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

import jaxgarch as jg
from benchmarks.common import ROOT, TRUTH, Run, fastest
from benchmarks.real_speed import dow_windows

MODELS = {"GARCH": jg.Model(), "GJR-t": jg.Model(jg.GJR(), dist="t")}


def _members(panel, model, names):
    """Fresh fits, since they keep what they have computed."""
    fits = jg.fit_many(panel, model)
    return [x() if callable(x := getattr(fits, name)) else x for name in names]


def _jobs(panel, model):
    """Each call from the panel on, and the batched fits that it needs."""
    fitted = partial(jg.fit_many, panel, model)
    candidates = [jg.Model(type(model.variance)(q, 1), dist=model.dist) for q in (1, 2)]
    few = panel[:, :30]
    windows = np.hstack([few[first : first + 500] for first in range(0, 500, 10)])
    shuffled = np.random.default_rng(0).permuted(few.repeat(200, axis=1), axis=0)
    shuffled -= shuffled.mean(axis=0)
    return {
        "std_errors and persistence": (
            partial(_members, panel, model, ["std_errors", "persistence"]),
            fitted,
        ),
        "variance and residuals": (
            partial(_members, panel, model, ["variance", "residuals"]),
            fitted,
        ),
        "forecast, 10 days": (lambda: jg.forecast(fitted(), 10), fitted),
        "value_at_risk": (lambda: jg.value_at_risk(fitted()), fitted),
        "value_at_risk, historical": (
            lambda: jg.value_at_risk(fitted(), method="historical"),
            fitted,
        ),
        "value_at_risk, 10 days by 20,000 paths": (
            lambda: jg.value_at_risk(fitted(), horizon=10),
            fitted,
        ),
        "select, 2 models": (
            partial(jg.select, panel, candidates),
            lambda: [jg.fit_many(panel, x) for x in candidates],
        ),
        "rolling, 30 series of 50 windows": (
            partial(jg.rolling, few, model, window=500, step=10),
            partial(jg.fit_many, windows, model),
        ),
        "diagnose, 30 series of 200 refits": (
            lambda: jg.diagnose(jg.fit_many(few, model)),
            partial(jg.fit_many, shuffled, jg.Model(model.variance, mean="zero")),
        ),
    }


def panels(run):
    panel, rows = dow_windows(run), []
    for name, model in list(MODELS.items())[: 1 if run.quick else None]:
        for job, turns in _jobs(panel, model).items():
            fastest(turns, 1)
            whole, fits = fastest(turns, run.count(5, 1))
            rows.append((job, name, round(whole, 2), round(whole / fits, 1)))
    columns = ["Call, with its fits", "Model", "Seconds", "Times the fits alone"]
    run.table("panel-speed", pd.DataFrame(rows, columns=columns), timings=True)


def _peak_megabytes(trials):
    code = (
        "import jaxgarch as jg; from benchmarks.common import TRUTH, peak_megabytes; "
        f"jg.study(None, TRUTH, n=100, trials={trials}, methods=['fit', 'ellipsoid']); "
        "print(peak_megabytes())"
    )
    return float(subprocess.check_output([sys.executable, "-c", code], cwd=ROOT))


def design(run):
    truths = {beta: (None, TRUTH | {"beta1": beta}) for beta in (0.5, 0.7, 0.85)}
    noises = {"normal": "normal", "t5": {"dist": "t", "nu": 5}}
    shared = {"methods": ["fit", "ellipsoid"], "trials": run.count(1000, 2)}
    turns = [
        partial(jg.study, truths, noise=noises, fit_model=MODELS, n=[250, 1000], **shared),
        lambda: [
            jg.study(*truth, noise=noise, fit_model=model, n=n, **shared)
            for truth, noise, model, n in product(
                truths.values(), noises.values(), MODELS.values(), (250, 1000)
            )
        ],
    ]
    turns[0]()
    whole, alone = fastest(turns, run.count(3, 1))
    counts = [run.count(x, 2) for x in (20_000, 20_000, 200_000, 2_000_000)]
    # The first run fills the cache, as compiling would set the peak.
    peaks = [round(_peak_megabytes(x)) for x in counts]
    rows = [
        {"Study": "24 cells of 1,000 trials", "Seconds": round(whole, 1)},
        {"Study": "The same cells, one by one", "Seconds": round(alone, 1)},
    ]
    rows += [
        {"Study": f"{count:,} trials at n = 100", "Peak MB": peak}
        for count, peak in zip(counts[1:], peaks[1:], strict=True)
    ]
    run.table("study-speed", rows, timings=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jg.JaxgarchWarning)
    Run(__doc__).parts(panels, design)
