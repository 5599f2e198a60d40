"""The coverage of whole regions and of the weighted bootstrap."""

from itertools import product

import numpy as np
import pandas as pd

import jaxgarch as jg
from benchmarks.common import Run

NOISES = {
    "normal": ("normal", {}),
    "t3": ("t", {"nu": 3}),
    "skewed": ("skewt", {"nu": 5, "skew": -0.5}),
}
PERSISTENCES = {
    0.7: {"omega": 0.3, "alpha1": 0.2, "beta1": 0.5},
    0.99: {"omega": 0.01, "alpha1": 0.07, "beta1": 0.92},
}


def _values(table, metric, parameter=""):
    return (
        table[(table.metric == metric) & (table.parameter == parameter)]
        .set_index("method")
        .value.to_dict()
    )


def _study(noise, persistence, n, method, trials, *, true_law=False):
    dist, shapes = NOISES[noise]
    model, truth = jg.Model(dist=dist), {"mu": 0.0, **PERSISTENCES[persistence], **shapes}
    fitted = model if true_law else jg.Model()
    return jg.study(model, truth, n=n, methods=[method], trials=trials, seed=1, fit_model=fitted)


def _regions(run, persistence, noise, n):
    def coverage(method, trials, **options):
        table = _study(noise, persistence, n, method, run.count(trials, 2), **options)
        return f"{next(iter(_values(table, 'coverage').values())):.2f}"

    weighted = {"name": "bootstrap", "label": "weighted", "scheme": "weighted", "replicates": 59}
    refits = _study(noise, persistence, n, weighted, run.count(100, 2))
    covered, width = (
        _values(refits, metric, "beta1")["weighted"]
        for metric in ("interval_coverage", "median_interval_width")
    )
    return {
        "Persistence": persistence,
        "Noise": noise,
        "n": n,
        "ellipsoid": coverage("ellipsoid", 1000),
        "ScoPe": coverage("scope", 1000),
        "robust ScoPe": coverage({"name": "scope", "statistic": "robust"}, 1000),
        "LR": coverage({"name": "lr", "replicates": 9}, 300, true_law=True),
        "weighted bootstrap for beta": f"{covered:.2f}",
        "Its width": f"{width:.2f}",
    }


def regions(run):
    settings = list(product(PERSISTENCES, ("normal", "t3", "skewed"), (100, 1000)))
    rows = [_regions(run, *setting) for setting in settings[: 1 if run.quick else None]]
    run.table("region-coverage", rows)


def default_call(run):
    """What `jg.scope(returns)` itself gives: its volume, and whether its intervals cover."""
    truth = {"mu": 0.0, "omega": 0.04, "alpha1": 0.13, "beta1": 0.83, "nu": 5}
    panel = jg.simulate(jg.Model(dist="t"), truth, 1000, paths=run.count(30, 1), seed=2)
    goals = {**truth, "alpha1/omega": 0.13 / 0.04, "persistence": 0.96}
    rows = []
    for statistic in ("score", "robust"):
        regions = [
            jg.scope(y, statistic=statistic, resolution=768, seed=k, ranks=False)
            for k, y in enumerate(panel.T)
        ]
        ends = pd.concat([region.intervals() for region in regions])
        covered = (
            ((ends.lower <= ends.index.map(goals)) & (ends.index.map(goals) <= ends.upper))
            .groupby(level=0, sort=False)
            .mean()
        )
        width = (ends.upper - ends.lower).loc[["beta1"]].median()
        volume = np.mean([region.relative_area for region in regions])
        rows.append(
            {
                "Statistic": statistic,
                "Trials": panel.shape[1],
                "Mean volume": f"{volume:.4f}",
                "Median width for beta": f"{width:.3f}",
                **covered.add_prefix("Covers ").round(2),
            }
        )
    run.table("scope-projections", rows)


def pictures(run):
    returns, size = jg.example_returns(), 256 if run.quick else 12000
    paper, robust = (
        jg.scope(returns, statistic=name, resolution=size) for name in ("score", "robust")
    )
    figure = robust.plot(compare=paper)
    figure.axes[0].set(
        title="90% regions for ten years of oil prices", xlim=(0, 0.16), ylim=(0.84, 1)
    )
    run.figure("regions", figure)
    run.figure("intervals", jg.intervals(jg.fit(100 * returns)).plot())


if __name__ == "__main__":
    Run(__doc__).parts(regions, default_call, pictures)
