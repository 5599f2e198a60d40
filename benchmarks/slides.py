"""The examples of the lecture slides on the bootstrap: a uniform sample's range, and GARCH VaR."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxgarch as jg
from benchmarks.common import Run

COLUMNS = ("resampled, max", "resampled, 2 mean", "parametric, max", "parametric, 2 mean")
SLIDES = {
    (1, "basic", 100): (0.86, 0.94, 0.94, 0.95), (1, "basic", 10_000): (0.89, 0.95, 0.95, 0.94),
    (1, "percentile", 100): (0, 0.95, 0, 0.95), (1, "percentile", 10_000): (0, 0.95, 0, 0.95),
    (2, "basic", 100): (0.60, 0.93, 0.29, 0.98), (2, "basic", 10_000): (0.57, 0.95, 0, 0.98),
    (2, "percentile", 100): (0, 0.94, 0, 0.98), (2, "percentile", 10_000): (0, 0.95, 0, 0.99),
}  # fmt: skip


def estimators(sample):
    return jnp.stack([sample.max(axis=0), 2 * sample.mean(axis=0)])


def uniform_sampler(key, estimate, n):
    return jax.random.uniform(key, (n,))


def _intervals(samples, replicates, seed):
    """Ends (kind, lower or upper, column, sample). Samples are columns, and share their draws."""
    resampled = jg.bootstrap_statistic(samples, estimators, replicates=replicates, seed=seed)
    estimates = resampled.estimate.to_numpy().reshape(2, -1)
    # Both estimators scale with theta, so draws at theta = 1 serve every sample.
    unit = jg.bootstrap_statistic(
        samples[:, 0], estimators, sampler=uniform_sampler, replicates=replicates, seed=seed
    )
    low, high = (
        np.quantile(unit.params, [0.025, 0.975], axis=0, method="weibull")[..., None] * estimates
    )
    parametric = {"percentile": (low, high), "basic": (2 * estimates - high, 2 * estimates - low)}
    return {
        kind: np.concatenate(
            [
                resampled.intervals(kind=kind)[["lower", "upper"]].to_numpy().T.reshape(2, 2, -1),
                ends,
            ],
            axis=1,
        )
        for kind, ends in parametric.items()
    }


def uniform(run):
    random = np.random.default_rng(0)
    count = run.count(1000, 4)
    replicates = 39 if run.quick else 1000
    found = {}
    for shape, n in dict.fromkeys((shape, n) for shape, _, n in SLIDES):
        groups = [
            _intervals(random.beta(shape, shape, (n, min(count, 20))), replicates, seed)
            for seed in range(max(1, count // 20))
        ]
        for kind in ("basic", "percentile"):
            found[shape, kind, n] = np.concatenate([group[kind] for group in groups], axis=-1)
    rows = []
    for (shape, kind, n), printed in SLIDES.items():
        low, high = found[shape, kind, n]
        cells = zip(
            COLUMNS,
            ((low <= 1) & (high >= 1)).mean(axis=1),
            (high - low).mean(axis=1),
            printed,
            strict=True,
        )
        rows.append(
            {
                "Distribution": f"Beta({shape}, {shape})",
                "Interval": kind,
                "n": n,
                **{name: f"{a:.2f} [{c:.2f}], {b:.3f}" for name, a, b, c in cells},
            }
        )
    run.section(
        "slides-uniform",
        f"Coverage of 95% intervals and their mean width, in {low.shape[1]:,} samples.",
        pd.DataFrame(rows),
    )


def value_at_risk(run):
    fit = jg.fit(jg.example_returns(), jg.Model(mean="zero", init="unconditional"))
    refits, rows = jg.bootstrap(fit, replicates=run.count(999, 39)), []
    for horizon in (1, 10):
        for method, uncertainty in ((None, "delta"), (None, refits), ("historical", refits)):
            risk = jg.value_at_risk(
                fit, tail=0.05, horizon=horizon, method=method, uncertainty=uncertainty, simple=True
            )
            rows.append(
                {
                    "Days": horizon,
                    "Method": risk.method,
                    "95% VaR": f"{risk.var:.2%}",
                    "95% interval": "{:.2%} to {:.2%}".format(*risk.var_interval),
                    "By": risk.source,
                }
            )
    run.section("slides-var", pd.DataFrame(rows))


if __name__ == "__main__":
    Run(__doc__, "reproductions/slides.md").parts(uniform, value_at_risk)
