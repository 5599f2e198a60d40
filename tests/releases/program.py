"""A seeded program that uses the public interface alone, and so runs on every release.

Add entries freely. Never edit one that a release has pinned: it stands for a user's program.
"""

import json
import threading
import warnings
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from click.testing import CliRunner

import jaxgarch as jg
from jaxgarch.cli.main import main

# Checkpoints know their data bit for bit, and rounding gives the same bits on every machine.
RETURNS = (100 * jg.example_returns()).round(6).iloc[-400:]
PANEL = pd.DataFrame({f"lag {k}": RETURNS.shift(k) for k in range(6)})
REGRESSORS = pd.DataFrame({"size": RETURNS.shift(1, fill_value=0).abs()})
MODEL = jg.Model(mean="zero")
POINT = {"omega": 0.25, "alpha1": 0.08, "beta1": 0.85}
GRID = {"alpha1": [0.01, 0.05, 0.08, 0.12], "beta1": [0.5, 0.8, 0.85]}
POINTS = pd.DataFrame(
    [{**POINT, "alpha1": a, "beta1": b} for a in GRID["alpha1"] for b in GRID["beta1"]]
)
ASYMMETRIC = {**POINT, "gamma1": 0.03}
NEARBY = {"beta1": np.linspace(0.5, 0.95, 46)}
STALE = RETURNS.mask(np.arange(len(RETURNS)) % 4 == 0, 0.0).shift(1)
WEIGHTS = [0.5, 0.3, 0.2]


@dataclass(frozen=True)
class Shifted(jg.Variance):
    shift: float = 0.3

    parameters = jg.GARCH().parameters

    def step(self, p, state, shock):
        news = (shock.value - self.shift * jnp.sqrt(state[0])) ** 2
        return (p["omega"] + p["alpha1"] * news + p["beta1"] * state[0],)


def largest_score(residuals, gradients):
    return jnp.abs((1 - residuals**2) @ gradients).max()


def last_return(trials):
    return {"last": trials.returns[:, -1], "beta": trials.estimates[:, -1]}


CUSTOM = [Shifted, largest_score]


def evaluated(params=POINT, variance=None, **options):
    return jg.evaluate(RETURNS, jg.Model(variance, **{"mean": "zero", **options}), params)


def study(methods, **options):
    # A clear effect, since rounding moves the estimates where the likelihood is flat.
    return jg.study(MODEL, [0.1, 0.25, 0.65], n=500, methods=methods, trials=6, seed=3, **options)


def scope(**options):
    return jg.scope(RETURNS, MODEL, m=20, seed=1, **options)


def regression(**options):
    inputs = pd.DataFrame({"slope": RETURNS.to_numpy()[25:50]})
    return jg.sps(RETURNS.iloc[:25], inputs, m=5, level=0.8, seed=1, **options)


def quietly(call, *args, **options):
    with warnings.catch_warnings(action="ignore", category=jg.JaxgarchWarning):
        return call(*args, **options)


def assets():
    """With a holiday, so that the fit has notes."""
    table = (100 * jg.example_panel()).round(6).iloc[-500:, :3]
    table.iloc[100, 1] = np.nan
    return table


def pure_interface():
    core, key = jg.core, jax.random.key(1)
    with jax.enable_x64(True):
        params, returns = jnp.array(list(POINT.values())), jnp.asarray(RETURNS)
        at_point = (core.loglik, core.score, core.hessian)
        return {
            **{function.__name__: function(MODEL, params, returns) for function in at_point},
            "variance": core.variance(MODEL, params, returns)[-3:],
            "simulate": core.simulate(MODEL, params, key, 5),
            "fit": core.fit(MODEL, returns)._asdict(),
            "scope_rank": core.scope_rank(MODEL, params, returns, key, 20),
        }


def command(line):
    words = [*line.split(), "--example", "--start=2017-06-01", "--mean=zero", "--json"]
    return json.loads(CliRunner().invoke(main, words, catch_exceptions=False).stdout)


STUDY_METHODS = [
    "fit",
    {"name": "ellipsoid", "kind": "hessian"},
    {
        "name": "scope",
        "m": 20,
        "statistic": "score",
        "standardize": True,
        "hold": 2,
        "scale": "profile",
    },
    {"name": "lr", "test": "all", "replicates": 9},
    *(
        {
            "name": "bootstrap",
            "scheme": x,
            "weights": "exponential",
            "replicates": 19,
            "kind": "basic",
        }
        for x in ("residual", "weighted", "parametric")
    ),
]

# What `jg.save` takes. A release pins the numbers of each, and the file that it wrote.
STORED = {
    "model": lambda: jg.Model(
        jg.APARCH(2, 1, power=1),
        mean=jg.ARMA(1, 1, constant=False, regressors=["size"], in_mean="variance"),
        dist="skewt",
        init=2.0,
        hold_back=3,
        fixed={"nu": 5},
        bounds={"beta1": (0.5, None)},
        stationary=False,
        variance_regressors=["size"],
    ),
    "fit": lambda: jg.fit(RETURNS, MODEL),
    "fit-updated": lambda: jg.fit(RETURNS.iloc[:-5], MODEL).update(RETURNS.iloc[-5:]),
    "fit-gjr-t": lambda: evaluated({**ASYMMETRIC, "nu": 6}, jg.GJR(), dist="t", init="backcast"),
    "fit-egarch-ged": lambda: evaluated(
        {**ASYMMETRIC, "omega": 0.18, "nu": 1.4}, jg.EGARCH(), dist="ged"
    ),
    "fit-aparch-skewt": lambda: evaluated(
        {**ASYMMETRIC, "nu": 6, "skew": -0.1}, jg.APARCH(power=1.5), dist="skewt"
    ),
    "fit-igarch-laplace": lambda: evaluated([0.05, 0.06], jg.IGARCH(), dist="laplace"),
    "fit-ewma-logistic": lambda: evaluated([0.06], jg.EWMA(), dist="logistic"),
    "fit-own-family": lambda: evaluated(POINT, Shifted(0.2)),
    "fit-regressors": lambda: jg.evaluate(
        RETURNS,
        jg.Model(mean=jg.ARMA(1, regressors=["size"]), variance_regressors=["size"]),
        {**POINT, "mu": 0.0, "ar1": -0.05, "mean_size": 0.01, "variance_size": 0.02},
        regressors=REGRESSORS,
    ),
    "fits": lambda: jg.fit_many(PANEL, MODEL),
    "selection": lambda: jg.select(RETURNS, MODEL, arch=1, garch=(0, 1)),
    "diagnostics": lambda: jg.diagnose(result("fit"), replicates=19, seed=1),
    "homoskedasticity": lambda: jg.homoskedasticity_test(RETURNS, m=200, seed=1),
    "lyapunov": lambda: jg.lyapunov(MODEL, POINT, steps=200_000, seed=1),
    "profile": lambda: jg.profile_likelihood(RETURNS, eta=[0.1, 0.3], beta=[0.7, 0.9]),
    "ellipsoid": lambda: jg.ellipsoid(result("fit"), grid=NEARBY),
    "scope-scan": lambda: scope(resolution=256),
    "scope-robust": lambda: scope(points=POINTS, statistic="robust"),
    "scope-triangle": lambda: scope(grid=GRID, scale="target", ranks=False),
    "scope-presamples": lambda: scope(points=POINTS, presample=[1.0, 4.0], standardize=False),
    "scope-own-statistic": lambda: scope(points=POINTS, statistic=largest_score),
    "lr-test": lambda: jg.lr_test(RETURNS, MODEL, POINT, seed=1),
    "lr-region": lambda: jg.lr_region(RETURNS, MODEL, points=POINTS, seed=1),
    "lr-search": lambda: jg.lr_region(
        RETURNS, MODEL, method="asymptotic", level=0.5, resolution=64
    ),
    "sps-regression": lambda: regression(),
    "sps-system": lambda: jg.sps(
        RETURNS.iloc[:25], system=jg.LinearSystem(a=1), grid={"a1": [-0.9, 0.0, 0.5]}, m=20
    ),
    "bootstrap-residual": lambda: jg.bootstrap(result("fit"), replicates=19, seed=1),
    "bootstrap-weighted": lambda: jg.bootstrap(result("fit"), method="weighted", replicates=19),
    "bootstrap-parametric": lambda: jg.bootstrap(result("fit"), method="parametric", replicates=19),
    "bootstrap-subsample": lambda: jg.bootstrap(result("fit"), subsample=300, replicates=19),
    "bootstrap-statistic": lambda: jg.bootstrap_statistic(RETURNS, jnp.mean, replicates=19),
    "bootstrap-region": lambda: result("bootstrap-residual").region(0.8, points=POINTS),
    "forecast": lambda: jg.forecast(result("fit"), 4, uncertainty="delta"),
    "forecast-region": lambda: jg.forecast(result("fit"), 4, uncertainty=result("scope-scan")),
    "forecast-simulated": lambda: jg.forecast(result("fit"), 3, method="simulation", paths=200),
    "value-at-risk": lambda: jg.value_at_risk(
        result("fit"), uncertainty=result("bootstrap-residual"), level=0.8
    ),
    "value-at-risk-historical": lambda: jg.value_at_risk(
        result("fit"), tail=0.05, method="historical", uncertainty=result("scope-scan")
    ),
    "value-at-risk-simulated": lambda: jg.value_at_risk(result("fit"), horizon=3, paths=200),
    "rolling": lambda: jg.rolling(RETURNS, MODEL, window=360, step=10, tail=0.1),
    "backtest": lambda: jg.backtest(result("rolling"), seed=1),
    "study": lambda: study(STUDY_METHODS, null={**POINT, "beta1": 0.5}),
    "fit-stale": lambda: quietly(jg.evaluate, STALE, MODEL, POINT),
    "fit-nagarch-sstd": lambda: evaluated(
        {**ASYMMETRIC, "nu": 6, "skew": 0.9}, jg.NAGARCH(), dist="sstd"
    ),
    "fit-figarch-sged": lambda: evaluated(
        [0.2, 0.2, 0.4, 0.4, 1.4, 0.9], jg.FIGARCH(50), dist="sged"
    ),
    "fit-harch-jsu": lambda: evaluated([1, 0.1, 0.2, 0.3, 2, -0.1], jg.HARCH(), dist="jsu"),
    "fit-component-nig": lambda: evaluated(
        [0.05, 0.05, 0.7, 0.98, 0.03, 2, -0.1], jg.Component(), dist="nig"
    ),
    "fit-realized-har": lambda: jg.evaluate(
        RETURNS,
        jg.Model(jg.Realized("rv"), mean=jg.HAR((1, 5))),
        [0.0, 0.01, 0.02, 0.1, 0.3, 0.6, -0.1, 1.0, -0.05, 0.1, 0.5],
        regressors={"rv": (1 + RETURNS**2 / 2).round(6)},
    ),
    "intervals": lambda: jg.intervals(result("fit"), seed=1),
    "intervals-panel": lambda: jg.intervals(jg.fit_many(PANEL.iloc[:, :2], MODEL), seed=1),
    "scenarios": lambda: jg.simulate_ahead(result("fit"), 3, paths=4, seed=1),
    "news-impact": lambda: jg.news_impact(result("fit"), [-2.0, 0.0, 2.0]),
    "comparison": lambda: jg.compare(
        RETURNS,
        {"zero": MODEL, "constant": jg.Model()},
        window=340,
        step=20,
        tail=0.1,
        replicates=99,
    ),
    "dcc": lambda: quietly(jg.fit_dcc, assets(), MODEL),
    "dcc-forecast": lambda: jg.forecast(result("dcc"), 3),
    "dcc-risk": lambda: jg.value_at_risk(result("dcc"), weights=WEIGHTS, method="historical"),
    "dcc-constancy": lambda: jg.constant_correlation_test(result("dcc"), m=100, seed=1),
    "dcc-bootstrap": lambda: jg.bootstrap(result("dcc"), replicates=39, seed=1),
    "dcc-intervals": lambda: jg.intervals(
        result("dcc"), weights=WEIGHTS, level=0.8, tail=0.05, replicates=39, seed=1
    ),
    "dcc-rolling": lambda: jg.rolling(result("dcc"), window=460, step=20, tail=0.1),
}

# Results that are not saved. A release pins their numbers.
UNSTORED = {
    "simulate": lambda: jg.simulate(MODEL, POINT, 5, paths=2, seed=1),
    "core": pure_interface,
    "command-fit": lambda: command("fit --cov hessian"),
    "command-scope": lambda: command("scope --m 20 --grid beta1=0.5:0.9:5"),
    "command-lr": lambda: command("lr --grid beta1=0.5:0.8:4"),
    "command-bootstrap": lambda: command("bootstrap --replicates 19 --level 0.8"),
    "command-forecast": lambda: command("forecast --horizon 3 --paths 200 --tail 0.05"),
    "command-rolling": lambda: command("rolling --window 380 --step 10 --tail 0.1"),
    "command-intervals": lambda: command("intervals"),
    "dcc-simulate": lambda: jg.simulate(result("dcc"), n=3, seed=1),
}

# Calls that take a checkpoint. `stored(name)` opens the release's own file of an entry above.
RESUMABLE = {
    "fit_many": lambda stored, **run: jg.fit_many(PANEL, MODEL, chunk_size=2, **run),
    "simulate": lambda stored, **run: jg.simulate(MODEL, POINT, 5, paths=4, chunk_size=1, **run),
    "diagnose": lambda stored, **run: jg.diagnose(evaluated(), replicates=19, chunk_size=5, **run),
    "homoskedasticity": lambda stored, **run: jg.homoskedasticity_test(
        RETURNS, m=40, chunk_size=10, **run
    ),
    "scope": lambda stored, **run: scope(resolution=256, **run),
    "lr_test": lambda stored, **run: jg.lr_test(RETURNS, MODEL, POINT, chunk_size=5, **run),
    "lr_region": lambda stored, **run: jg.lr_region(
        RETURNS, MODEL, points=POINTS, chunk_size=4, **run
    ),
    "sps": lambda stored, **run: regression(grid={"slope": [-2, -1, 0, 1]}, chunk_size=1, **run),
    "bootstrap": lambda stored, **run: jg.bootstrap(
        evaluated(), replicates=19, chunk_size=5, **run
    ),
    "bootstrap_statistic": lambda stored, **run: jg.bootstrap_statistic(
        RETURNS, jnp.mean, replicates=19, chunk_size=5, **run
    ),
    "forecast-scope": lambda stored, **run: jg.forecast(
        evaluated(), 4, uncertainty=stored("scope-scan"), chunk_size=256, **run
    ),
    "forecast-lr": lambda stored, **run: jg.forecast(
        evaluated(), 4, uncertainty=stored("lr-region"), chunk_size=1, **run
    ),
    "forecast-ellipsoid": lambda stored, **run: jg.forecast(
        evaluated(), 4, uncertainty=stored("ellipsoid"), chunk_size=1, **run
    ),
    "value_at_risk": lambda stored, **run: jg.value_at_risk(
        evaluated(), uncertainty=stored("bootstrap-residual"), level=0.8, chunk_size=5, **run
    ),
    "rolling": lambda stored, **run: jg.rolling(
        RETURNS, MODEL, window=360, step=10, chunk_size=1, **run
    ),
    "study": lambda stored, **run: study([*STUDY_METHODS[:3], last_return], chunk_size=2, **run),
    "intervals": lambda stored, **run: jg.intervals(stored("fits"), chunk_size=3, **run),
    "scope-stale": lambda stored, **run: quietly(
        jg.scope, STALE, MODEL, m=20, points=POINTS, chunk_size=3, **run
    ),
    "dcc-bootstrap": lambda stored, **run: jg.bootstrap(
        stored("dcc"), replicates=19, chunk_size=5, **run
    ),
}


@cache
def result(name):
    return {**STORED, **UNSTORED}[name]()


class Rationed(Executor):
    """Runs chunks on the spot and counts them. Past `ration` it fails, as a lost cluster would."""

    def __init__(self, ration=np.inf):
        self.ration, self.count = ration, 0

    def submit(self, function, /, *args):
        future = Future()
        if self.count < self.ration:
            self.count += 1
            future.set_result(function(*args))
        elif future.set_running_or_notify_cancel():
            # Late, so that the finished chunks are collected first.
            threading.Timer(1.0, future.set_exception, [ConnectionError()]).start()
        return future
