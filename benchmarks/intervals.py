"""The coverage and width of every method's interval for beta, for docs/intervals.md."""

from itertools import product

import numpy as np
import pandas as pd

import jaxgarch as jg
from benchmarks.common import Run
from benchmarks.robust_tuning import scan_points

NOISES = {
    "normal": ("normal", {}),
    "t5": ("t", {"nu": 5}),
    "t3": ("t", {"nu": 3}),
    "skewed": ("skewt", {"nu": 5, "skew": -0.5}),
}
PERSISTENCES = {
    0.7: {"omega": 0.3, "alpha1": 0.2, "beta1": 0.5},
    0.99: {"omega": 0.01, "alpha1": 0.07, "beta1": 0.92},
}
SCOPES = [
    {"name": "scope", "label": "ScoPe"},
    {"name": "scope", "label": "robust", "statistic": "robust"},
]
BOOTSTRAPS = [
    {"name": "bootstrap", "label": scheme, "scheme": scheme, "replicates": 59}
    for scheme in ("residual", "weighted")
]
COLUMNS = ["asymptotic", "residual", "weighted", "LR", "ScoPe", "robust"]


def _values(table, metric, parameter=""):
    return (
        table[(table.metric == metric) & (table.parameter == parameter)]
        .set_index("method")
        .value.to_dict()
    )


def _lr_width(model, truth, n, trials):
    """The asymptotic part of the hybrid set, so a lower bound on that set's width."""
    panel = jg.simulate(model, truth, n, paths=trials, seed=3)
    ends = [
        jg.lr_region(y, model, level=0.9, method="asymptotic", resolution=128)
        .intervals()
        .loc["beta1"]
        for y in panel.T
    ]
    return np.median([end.upper - end.lower for end in ends])


def _setting(run, n, noise, persistence):
    dist, shapes = NOISES[noise]
    model = jg.Model(dist=dist)
    truth = {"mu": 0.0, **PERSISTENCES[persistence], **shapes}

    def study(methods, trials, **options):
        return jg.study(
            model,
            truth,
            n=n,
            methods=methods,
            trials=trials,
            seed=1,
            **{"fit_model": jg.Model(), **options},
        )

    cheap = study([{"name": "ellipsoid", "label": "asymptotic"}, *SCOPES], run.count(2000, 4))
    refits = study(BOOTSTRAPS, run.count(100, 2))
    ratio = study(
        [{"name": "lr", "label": "LR", "replicates": 9}], run.count(300, 2), fit_model=model
    )
    scans = study(
        [{**method, "m": 30} for method in SCOPES],
        run.count(12, 2),
        points=scan_points(320, jg.Model()),
    )
    single = pd.concat([cheap, refits])
    coverage = {
        **_values(cheap, "coverage"),
        **_values(ratio, "coverage"),
        **_values(single, "interval_coverage", "beta1"),
    }
    width = {
        **_values(single, "median_interval_width", "beta1"),
        **_values(scans, "median_width", "beta1"),
    }
    width["LR"] = np.nan if run.quick else _lr_width(model, truth, n, 3)
    return {
        "Persistence": persistence,
        "Noise": noise,
        "n": n,
        **{x: f"{coverage[x]:.3f} / {width[x]:.2f}" for x in COLUMNS},
    }


def coverage(run):
    settings = list(product(PERSISTENCES, NOISES, (100, 250, 1000, 2500)))[
        : 1 if run.quick else None
    ]
    run.section(
        "coverage",
        pd.DataFrame([_setting(run, n, noise, persistence) for persistence, noise, n in settings]),
    )


def default_call(run):
    """What `jg.scope(returns)` itself gives: its volume, and whether its intervals cover."""
    truth = {"mu": 0.0, "omega": 0.04, "alpha1": 0.13, "beta1": 0.83, "nu": 5}
    panel = jg.simulate(jg.Model(dist="t"), truth, 1000, paths=run.count(50, 1), seed=2)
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
                "Mean volume": f"{volume:.4f}",
                "Median width for beta": f"{width:.3f}",
                **covered.add_prefix("Covers ").round(2),
            }
        )
    run.section("default", f"{panel.shape[1]} trials.", pd.DataFrame(rows))


def readme_picture(run):
    returns, size = jg.example_returns(), 256 if run.quick else 12000
    paper, robust = (
        jg.scope(returns, statistic=name, resolution=size) for name in ("score", "robust")
    )
    figure = robust.plot(compare=paper)
    figure.axes[0].set(
        title="90% regions for ten years of oil prices", xlim=(0, 0.16), ylim=(0.84, 1)
    )
    run.figure("regions", figure)


if __name__ == "__main__":
    Run(__doc__, "intervals.md").parts(coverage, default_call, readme_picture)
