"""Size, power and speed of `restriction_test` and `break_test`."""

from functools import partial

import numpy as np
import pandas as pd

import jaxgarch as jg
from benchmarks import peers, wrong_models
from benchmarks.common import CORES, Run, fastest, timed
from benchmarks.real_series import halves

NOISES = {
    "normal": "normal",
    "t5": {"dist": "t", "nu": 5},
    "skewed": {"dist": "skewt", "nu": 5, "skew": -0.5},
}
GJR, ARCH2 = jg.Model(jg.GJR()), jg.Model(jg.GARCH(2, 1))
# The fitted model, the null, a truth that obeys it and one that does not.
QUESTIONS = {
    "No leverage": (
        GJR,
        jg.Model(),
        (GJR, [0, 0.03, 0.09, 0, 0.88]),
        (GJR, [0, 0.03, 0.015, 0.15, 0.88]),
    ),
    "Integrated": (
        jg.Model(),
        {"persistence": 1},
        (jg.Model(jg.IGARCH()), [0, 0.02, 0.1]),
        (jg.Model(), [0, 0.05, 0.1, 0.85]),
    ),
    "No second lag": (
        ARCH2,
        jg.Model(),
        (ARCH2, [0, 0.05, 0.1, 0, 0.85]),
        (ARCH2, [0, 0.05, 0.02, 0.13, 0.8]),
    ),
}


def _rates(run, truths, trials, *, noise=NOISES, sizes=(250, 1000), **options):
    """The size and the power, with a row for each noise, n and method."""
    if run.quick:
        sizes, noise = sizes[:1], dict([next(iter(noise.items()))])
    rates = []
    for truth, count in zip(truths, trials, strict=True):
        table = run.study(
            truth, noise=noise, n=sizes, level=0.95, trials=run.count(count, 2), seed=8, **options
        )
        rows = table[table.metric == "rejection"].set_index(["noise", "n", "method"])
        rates.append(rows.value.round(3))
    table = pd.DataFrame({"Size": rates[0], "Power": rates[1]})
    table["Trials for size"], table["Trials for power"] = (run.count(x, 2) for x in trials)
    return table.rename_axis(["Innovations", "n", "Method"]).reset_index()


def _test(null, method, replicates):
    options = {"null": null, "method": method, "replicates": replicates}
    return {"name": "restriction_test", "label": method, **options}


def _with_own_law(run, model, null, truths):
    """Luger's test assumes the fitted distribution, so each noise gets its own."""
    rows = []
    for label, noise in list(NOISES.items())[: 1 if run.quick else None]:
        law = noise if isinstance(noise, str) else noise["dist"]
        own = jg.Model(dist=law) if isinstance(null, jg.Model) else null
        fitted, method = jg.Model(model.variance, dist=law), _test(own, "lr", 19)
        rows.append(
            _rates(run, truths, (300, 60), noise={label: noise}, fit_model=fitted, methods=method)
        )
    return pd.concat(rows).query("Method == 'lr'").assign(Method="lr, true distribution")


def restrictions(run):
    tables = {}
    for name, (model, null, *truths) in list(QUESTIONS.items())[: 1 if run.quick else None]:
        of = partial(_rates, run, truths, fit_model=model)
        parts = [
            of((1000, 200), methods=_test(null, "bootstrap", 99)),
            of((300, 60), methods=[_test(null, "scope", 39), _test(null, "lr", 19)]),
            _with_own_law(run, model, null, truths),
        ]
        # Every method brings the same chi-square test, and the bootstrap's has the most trials.
        table = pd.concat(parts).replace("bootstrap chi-square", "chi-square")
        tables[name] = table[~table.Method.str.endswith(" chi-square")]
    run.table("restriction-tests", pd.concat(tables, names=["Null"]).reset_index("Null"))


def breaks(run):
    truths = [(None, [0, 0.05, 0.08, 0.87]), wrong_models.GENERATORS["Break"]]
    tables = []
    for n in [250] if run.quick else [250, 1000]:
        methods = [
            {"name": "break_test", "label": "given", "at": round(0.7 * n)},
            {"name": "break_test", "label": "searched", "replicates": 39},
        ]
        tables.append(_rates(run, truths, (500, 100), methods=methods, sizes=[n]))
    run.table("break-test", pd.concat(tables))


def _windows(run):
    """The last 1,000 returns of each series of the reported half."""
    return [x.iloc[-1000:] for x in list(halves()[1].values())[: run.count(27, 1)]]


def real(run):
    rows, replicates = {}, run.count(999, 19)
    for name, (model, null, *_) in list(QUESTIONS.items())[: 1 if run.quick else 2]:
        fits = [jg.fit(x, model) for x in _windows(run)]
        for method, count in (("bootstrap", replicates), ("scope", 199), ("lr", 99)):
            call = partial(jg.restriction_test, null=null, method=method, replicates=count)
            rows[name, method] = [[timed(partial(call, x, seed=k)) for k in (0, 1)] for x in fits]
    fits = [jg.fit(x) for x in _windows(run)]
    rows["No break", "bootstrap"] = [
        [timed(partial(jg.break_test, x, seed=k)) for k in (0, 1)] for x in fits
    ]
    table = []
    for (name, method), tests in rows.items():
        p = np.array([[x.p_value for _, x in own] for own in tests])
        table.append(
            {
                "Null": name,
                "Method": method,
                "Replicates": tests[0][0][1].replicates,
                "Series": len(p),
                "Rejected at 5%": (p[:, 0] <= 0.05).sum(),
                "By chi-square": sum(own[0][1].p_asymptotic <= 0.05 for own in tests),
                "Changed by another seed": np.ptp((p <= 0.05) * 1, axis=1).sum(),
                "Median seconds": f"{np.median([own[1][0] for own in tests]):.2f}",
            }
        )
    run.table("tests-on-real-returns", table, timings=True)


def speed(run):
    ratios, share, replicates = [], run.count(40, 2), run.count(999, 19)
    for returns in _windows(run)[::3]:
        fit, null = jg.fit(returns, GJR), jg.fit(returns)
        residuals = (null.residuals - null.residuals.mean()) / null.residuals.std()
        theirs = partial(
            peers.arch_leverage_ratios,
            params=null.params.to_numpy(),
            residuals=residuals.to_numpy(),
        )
        turns = [
            partial(jg.restriction_test, fit, jg.Model(), replicates=replicates),
            # One process runs, and is credited with all the cores.
            partial(theirs, range(share)),
        ]
        turns[0]()
        ours, peer = fastest(turns, run.count(3, 1))
        ratios.append((ours, peer * replicates / share / CORES))
    table = pd.DataFrame(ratios, columns=["Seconds for a leverage test", "Seconds in arch"])
    table["Times as fast"] = table.iloc[:, 1] / table.iloc[:, 0]
    run.table("test-speed", table.round(2), timings=True)


if __name__ == "__main__":
    Run(__doc__).parts(restrictions, breaks, real, speed)
