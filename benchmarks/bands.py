"""Coverage of every kind of band on forecasts and losses, and of ScoPe's labels, at 90%."""

from contextlib import suppress
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

import jaxgarch as jg
from benchmarks.common import Run
from benchmarks.truths import Setting, truths_ahead

LEVEL, HORIZON, PATHS = 0.9, 10, 5000
SETTINGS = {
    "t5, normal fit": Setting(1000, 0.13, 0.83, 5),
    "normal": Setting(1000, 0.13, 0.83),
}
SOURCES = {
    "intervals": lambda fit, seed: "intervals",
    "delta": lambda fit, seed: "delta",
    "bootstrap": lambda fit, seed: jg.bootstrap(fit, replicates=59, seed=seed),
    "ellipsoid": lambda fit, seed: jg.ellipsoid(fit, level=LEVEL),
    "robust ScoPe": lambda fit, seed: jg.scope(
        fit.returns, statistic="robust", m=20, resolution=256, ranks=False, seed=seed
    ),
    "LR set": lambda fit, seed: jg.lr_region(
        fit.returns, level=LEVEL, replicates=9, resolution=64, seed=seed
    ),
}
POINTWISE = ("intervals", "delta", "bootstrap")


def _losses(name):
    asked = [("historical", 1), *[("historical", HORIZON)] * (name in POINTWISE)]
    asked += [("analytic", 1)] * (name != "intervals")
    return [(method, loss, step) for method, step in asked for loss in ("var", "es")]


def _bands(fit, name, seed):
    """Each figure's ends, and whether a note warned of the law."""
    given = {"uncertainty": SOURCES[name](fit, seed), "level": LEVEL, "seed": seed}
    ahead = jg.forecast(fit, HORIZON, **given)
    for step in (1, HORIZON):
        yield f"volatility {step}", ahead.lower[step], ahead.upper[step], False
    for method, _, step in _losses(name)[::2]:
        risk = jg.value_at_risk(fit, method=method, horizon=step, paths=PATHS, **given)
        noted = any(note.code == "law_contradicted" for note in risk.notes)
        yield f"{method} var {step}", *risk.var_interval, noted
        yield f"{method} es {step}", *risk.es_interval, noted


def band_metrics(label, name, trials):
    """A study's method. A trial with no band counts as a miss."""
    first = trials.true_risk()
    later = truths_ahead(SETTINGS[label], first["volatility"], HORIZON)
    truth = {f"{x} 1": values for x, values in first.items()}
    truth |= {f"{x} {HORIZON}": values for x, values in zip(first, later, strict=True)}
    figures = [
        "volatility 1",
        f"volatility {HORIZON}",
        *(" ".join(map(str, x)) for x in _losses(name)),
    ]
    count = len(trials.numbers)
    metrics = {f"coverage:{x}": np.zeros(count) for x in figures}
    metrics |= {key: np.full(count, np.nan) for key in ("noted", *(f"width:{x}" for x in figures))}
    for row, (returns, seed) in enumerate(zip(trials.returns, trials.numbers, strict=True)):
        with suppress(jg.InputError):
            for figure, lower, upper, noted in list(_bands(jg.fit(returns), name, seed)):
                true = truth[" ".join(figure.split()[-2:])][row]
                metrics[f"coverage:{figure}"][row] = lower <= true <= upper
                metrics[f"width:{figure}"][row] = (upper - lower) / true
                metrics["noted"][row] = (
                    noted if figure == "analytic var 1" else metrics["noted"][row]
                )
    return metrics


def _source(run, label, name):
    setting, trials = SETTINGS[label], run.count(150 if name in POINTWISE else 30, 1)
    noise = "normal" if setting.nu is None else {"dist": "t", "nu": setting.nu}
    design = {"noise": noise, "n": setting.n, "trials": trials, "seed": 77}
    table = run.study(
        setting.model, setting.params, **design, methods=partial(band_metrics, label, name)
    )
    values = table.pivot(index="parameter", columns="metric", values="value")
    noted, values = values.noted[""], values.drop(index="")
    return pd.DataFrame(
        {
            "Innovations": label,
            "Source": name,
            "Trials": trials,
            "Quantity and horizon": values.index,
            "Coverage": values.coverage,
            "Median width": values.median_width,
            "Warned of the distribution": np.where(values.index == "analytic var 1", noted, np.nan),
        }
    ).dropna(subset="Median width")


def bands(run):
    calls = list(product(SETTINGS, SOURCES))[: 2 if run.quick else None]
    run.table("band-coverage", pd.concat(_source(run, *call) for call in calls).round(2))


def _from_unit_variance(alpha, beta, nu, draws):
    """With no burn-in, and with t noise as it is, which need not have a variance."""
    noise = [
        x.standard_t(nu, draws.n) if nu else x.normal(size=draws.n) for x in draws.generators()
    ]
    variance, returns = 1.0, np.array(noise)
    for now in returns.T:
        now *= np.sqrt(variance)
        variance = 0.05 + alpha * now**2 + beta * variance
    return returns


def labelled_scope(statistic, trials):
    """A study's method: whether ScoPe covers, and whether it calls itself exact."""
    grid = {x: [value] for x, value in zip(trials.model.names[1:], trials.truth[1:], strict=True)}
    exact, covered = np.full((2, len(trials.numbers)), np.nan)
    for row, (returns, seed) in enumerate(zip(trials.returns, trials.numbers, strict=True)):
        with suppress(jg.InputError):
            region = jg.scope(returns, grid=grid, statistic=statistic, seed=seed)
            exact[row], covered[row] = region.guarantee == "exact", region.inside[0]
    return {"coverage": covered, "exact": exact, "of_those": np.where(exact == 1, covered, np.nan)}


def labels(run):
    series = {
        "(0.1, 0.85), normal": (0.1, 0.85, None),
        "(0.07, 0.92), normal": (0.07, 0.92, None),
        "explosive (0.15, 0.87), normal": (0.15, 0.87, None),
        "(0.02, 0.3), t2": (0.02, 0.3, 2),
        "(0.02, 0.3), Cauchy": (0.02, 0.3, 1),
    }
    truths = {name: partial(_from_unit_variance, *x) for name, x in series.items()}
    true = {name: {"omega": 0.05, "alpha1": x[0], "beta1": x[1]} for name, x in series.items()}
    methods = [partial(labelled_scope, name) for name in ("score", "robust")]
    table = run.study(
        truths, pseudo_true=true, n=500, methods=methods, trials=run.count(500, 2), seed=5
    )
    rows = []
    for (name, method), own in table.set_index("metric").groupby(["truth", "method"], sort=False):
        shown = own.value.map("{:.2f}".format)
        rows.append(
            {
                "Series": name,
                "Statistic": {"method0": "score", "method1": "robust"}[method],
                "Trials": own.trials["coverage"],
                "Coverage": shown["coverage"],
                "Share labelled exact": shown["exact"],
                "Coverage of those": shown["of_those"]
                if own.trials["of_those"] >= 20
                else "too few",
            }
        )
    run.table("scope-assumptions", rows)


if __name__ == "__main__":
    Run(__doc__).parts(bands, labels)
