"""Coverage of every kind of band on forecasts and losses, and of ScoPe's labels, at 90%."""

import numpy as np
import pandas as pd

import jaxgarch as jg
from benchmarks.common import Run, in_processes
from benchmarks.truths import Setting, simulate, truths_ahead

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


def _bands(fit, name, seed):
    """Each figure's ends, and whether a note warned of the law."""
    given = {"uncertainty": SOURCES[name](fit, seed), "level": LEVEL, "seed": seed}
    ahead = jg.forecast(fit, HORIZON, **given)
    for step in (1, HORIZON):
        yield f"volatility {step}", ahead.lower[step], ahead.upper[step], False
    asked = [("historical", 1), *[("historical", HORIZON)] * (name in POINTWISE)]
    for method, step in [*asked, *[("analytic", 1)] * (name != "intervals")]:
        risk = jg.value_at_risk(fit, method=method, horizon=step, paths=PATHS, **given)
        noted = any(note.code == "law_contradicted" for note in risk.notes)
        yield f"{method} var {step}", *risk.var_interval, noted
        yield f"{method} es {step}", *risk.es_interval, noted


def _source(label, name, trials):
    setting = SETTINGS[label]
    panel, first = simulate(setting, trials, seed=77)
    later = truths_ahead(setting, first.volatility.to_numpy(), HORIZON)
    truth = {f"{x} 1": first[x] for x in ("volatility", "var", "es")}
    truth |= {f"{x} {HORIZON}": y for x, y in zip(("volatility", "var", "es"), later, strict=True)}
    rows = []
    for k in range(trials):
        try:
            found = list(_bands(jg.fit(panel[:, k]), name, k))
        except jg.InputError:
            rows.append(("volatility 1", False, np.nan, False))
            continue
        for figure, lower, upper, noted in found:
            true = truth[" ".join(figure.split()[-2:])][k]
            rows.append((figure, lower <= true <= upper, (upper - lower) / true, noted))
    groups = pd.DataFrame(rows, columns=["figure", "covered", "width", "noted"]).groupby("figure")
    cells = groups.covered.mean().map("{:.2f}".format) + groups.width.median().map(
        " / {:.2f}".format
    )
    cells = cells.where(groups.width.median().notna(), "none")
    notes = groups.noted.mean().get("analytic var 1")
    noted = "" if notes is None else f"{notes:.2f}"
    return {"Noise": label, "Source": name, "Trials": trials, **cells, "Law noted": noted}


def bands(run):
    calls = [
        (label, name, run.count(150 if name in POINTWISE else 30, 1))
        for label in SETTINGS
        for name in SOURCES
    ]
    table = pd.DataFrame(in_processes(run, _source, calls[:2] if run.quick else calls)).fillna("")
    first = ["Noise", "Source", "Trials"]
    volatility = [x for x in table if x.startswith("volatility")]
    historical, analytic = (
        sorted(table.filter(like=x), key=lambda x: ("es" in x, x))
        for x in ("historical", "analytic")
    )
    run.section(
        "bands",
        table[[*first, *volatility, *analytic, "Law noted"]],
        table[[*first, *historical]],
    )


def _series(alpha, beta, noise):
    """From a variance of 1, with no burn-in."""
    variance, returns = 1.0, np.empty(len(noise))
    for t, z in enumerate(noise):
        returns[t] = np.sqrt(variance) * z
        variance = 0.05 + alpha * returns[t] ** 2 + beta * variance
    return returns


def _label(name, statistic, alpha, beta, nu, trials):
    random, rows = np.random.default_rng(5), []
    for k in range(trials):
        returns = _series(
            alpha, beta, random.standard_t(nu, 500) if nu else random.normal(size=500)
        )
        grid = {"omega": [0.05], "alpha1": [alpha], "beta1": [beta]}
        try:
            region = jg.scope(returns, grid=grid, statistic=statistic, seed=k)
        except jg.InputError:
            continue
        rows.append((region.guarantee == "exact", region.inside[0]))
    exact, covered = np.array(rows).T
    return {
        "Series": name,
        "Statistic": statistic,
        "Trials": len(rows),
        "Coverage": f"{covered.mean():.2f}",
        "Share labelled exact": f"{exact.mean():.2f}",
        "Coverage of those": f"{covered[exact].mean():.2f}" if exact.sum() >= 20 else "too few",
    }


def labels(run):
    series = [
        ("(0.1, 0.85), normal", 0.1, 0.85, None),
        ("(0.07, 0.92), normal", 0.07, 0.92, None),
        ("explosive (0.15, 0.87), normal", 0.15, 0.87, None),
        ("(0.02, 0.3), t2", 0.02, 0.3, 2),
        ("(0.02, 0.3), Cauchy", 0.02, 0.3, 1),
    ]
    calls = [
        (x[0], name, *x[1:], run.count(500, 2)) for x in series for name in ("score", "robust")
    ]
    run.section(
        "labels", pd.DataFrame(in_processes(run, _label, calls[:1] if run.quick else calls))
    )


if __name__ == "__main__":
    Run(__doc__, "coverage.md").parts(bands, labels)
