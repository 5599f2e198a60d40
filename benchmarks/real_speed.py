"""Times the main jobs on real returns, and checks their maxima.

Each release of JAX that it is run with gets its own rows.
"""

import io
import os
import pickle
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

import jaxgarch as jg
from benchmarks import cases, peers
from benchmarks.common import CORES, REFERENCE_DATA, ROOT, Run, fastest, significant, timed
from benchmarks.panels import dcc_panel
from benchmarks.real_series import halves

WINDOW = 1000
# Each model with arch's name for it, and its targets for a batch and for rolling refits.
MODELS = {
    "GARCH": (jg.Model(), {}, 80, 50),
    "GJR-t": (jg.Model(jg.GJR(), dist="t"), {"o": 1, "dist": "t"}, 75, 60),
    "EGARCH": (jg.Model(jg.EGARCH()), {"vol": "EGARCH", "o": 1}, 25, 25),
    "APARCH": (jg.Model(jg.APARCH()), {"vol": "APARCH", "o": 1}, 50, 25),
}


def _dow():
    return 100 * pd.read_csv(REFERENCE_DATA / "dji30ret.csv", index_col=0)


def dow_windows(run):
    """A column for each window. The solver's settings were chosen on the even ones."""
    returns = _dow().to_numpy()
    windows = np.hstack([returns[first : first + WINDOW] for first in range(0, 1500, 47)])
    return windows[:, : run.count(960, 4)]


def _models(run):
    return list(MODELS.items())[: 1 if run.quick else None]


def _race(run, spread, ours, peer, rows, count):
    """Our time, and the peer's for `count` fits, as if it scaled perfectly over the cores."""
    spread(peer, rows[:4])
    mine, theirs = fastest([ours, partial(spread, peer, rows)], run.count(7, 1))
    return mine, theirs * count / len(rows) / CORES


def fits(run, spread):
    panel = dow_windows(run)
    contests = [
        (f"960 fits, {name}, against arch", model, panel, partial(peers.arch_params, **spec), aim)
        for name, (model, spec, aim, _) in _models(run)
    ]
    for label, dist in () if run.quick else (("GARCH", "normal"), ("GARCH-t", "t")):
        work, peer = f"960 fits, {label}, against scivol", partial(peers.scivol_params, dist=dist)
        contests.append((work, jg.Model(mean="zero", dist=dist), panel, peer, 10))
    for label, ma, aim in () if run.quick else (("AR(1)", 0, 15), ("ARMA(1,1)", 1, None)):
        work = f"256 fits, {label}-GARCH(2,2), against arch's AR(1)"
        peer = partial(peers.arch_params, mean="AR", lags=1, p=2, q=2)
        model = jg.Model(jg.GARCH(2, 2), mean=jg.ARMA(1, ma))
        contests.append((work, model, panel[:, :256], peer, aim))
    for work, model, columns, peer, target in contests:
        sampled = slice(None, None, 1 + columns.shape[1] // 34)
        ours, rows = partial(jg.fit_many, columns, model), columns.T[sampled]
        result = ours()
        assert result.converged.mean() > 0.995
        if not model.mean.ar:
            loglik, theirs = result.loglik.to_numpy()[sampled], spread(peer, rows)
            # arch lets APARCH's power fall below our limit.
            fair = theirs[:, -1] >= (0.3 if "delta" in model.names else -np.inf)
            assert cases.beaten_share(model, rows[fair], theirs[fair], loglik[fair]) < 0.1
        yield work, *_race(run, spread, ours, peer, rows, columns.shape[1]), target


def _rolled_stocks(run):
    return _dow().to_numpy().T[1::14, : WINDOW + run.count(1500, 8)]


def rolling(run, spread):
    stocks = _rolled_stocks(run)
    windows = sliding_window_view(stocks, WINDOW, axis=1)[:, :-1]
    # The peer gets runs of consecutive windows, since each fit starts from the one before.
    runs = np.array([x[first : first + 12] for x in windows for first in range(0, len(x), 750)])
    for name, (model, spec, _, target) in _models(run):
        ours = lambda model=model: [jg.rolling(x, model, window=WINDOW) for x in stocks]  # noqa: E731
        assert all(x.forecasts.converged.mean() > 0.995 for x in ours())
        count, peer = windows[..., 0].size, partial(peers.arch_warm_runs, **spec)
        times = _race(run, spread, ours, peer, runs, count / (runs.shape[1] - 1))
        cold = fastest([partial(spread, peer, runs[:, :1])], run.count(7, 1))[0]
        warm = times[1] - cold * count / (runs.shape[1] - 1) / len(runs) / CORES
        yield f"4,500 daily refits, {name}, against warm-started arch", times[0], warm, target


def scope(run, _):
    stock, count = _dow().iloc[:WINDOW, 15].to_numpy(), run.count(16384, 64)
    for label, returns, target in (("simulated", None, 1.2), ("real", stock / stock.std(), None)):
        ours, work = cases.scope_work(count=count, returns=returns)
        yardstick = peers.c_ranks(*work)
        assert np.array_equal(ours().ranks, yardstick())
        times = fastest([ours, yardstick], run.count(5, 1))
        yield f"ScoPe rank field, {label} returns, against C", *times, target


def scaling(run, _):
    _, ten, _, ten_short, *_ = next(cases.robust_scaling(run.quick))
    yield "Robust ScoPe at n = 25,000, against ten runs at 2,500", ten, ten_short, 10 / 12
    draws = [
        partial(jg.simulate, jg.Model(dist=dist), [0, 0.05, 0.1, 0.85, nu], 1000, paths=paths)
        for dist, nu, paths in (("ged", 1.4, run.count(4096, 4)), ("t", 7.0, run.count(4096, 4)))
    ]
    yield "4,096 paths of 1,000 under the GED, against the t", *fastest(draws, 4), 0.5


def speed(run):
    with peers.on_all_cores(processes=1) as spread:
        for case in (fits, rolling) if run.quick else (fits, rolling, scope, scaling):
            measured = case(run, spread) if run.options.cases in case.__name__ else ()
            for work, ours, theirs, target in measured:
                row = {
                    "Work": work,
                    "JAX": jax.__version__,
                    "Seconds": round(ours, 3),
                    "Peer's seconds": round(theirs, 3),
                    "Times as fast": significant(theirs / ours),
                    "Target": significant(target, 2),
                }
                run.table("real-speed", [row], timings=True, key=["Work", "JAX"])


def _released_logliks(checkout, model, panel):
    code = (
        "import sys, pickle, numpy, jaxgarch; model, panel = pickle.load(sys.stdin.buffer);"
        "from jaxgarch import *; fits = jaxgarch.fit_many(panel, eval(model));"
        "numpy.save(sys.stdout.buffer, fits.loglik.to_numpy())"
    )
    done = subprocess.run(
        [sys.executable, "-W", "ignore", "-c", code],
        input=pickle.dumps((model, panel)),
        cwd=checkout,
        env={**os.environ, "PYTHONPATH": str(checkout)},
        check=True,
        stdout=subprocess.PIPE,
    )
    return np.load(io.BytesIO(done.stdout))


def maxima(run):
    """On series that had no part in choosing the solver's settings."""
    others = [x.to_numpy() for name, x in halves()[1].items() if name not in _dow()]
    further = np.vstack([sliding_window_view(x, WINDOW)[::200] for x in others]).T
    panel = np.hstack([dow_windows(run)[:, 1::2], further[:, : run.count(1000, 2)]])
    stock, rows = _rolled_stocks(run)[1], []
    for name, (model, *_) in _models(run):
        source = f"Model({type(model.variance).__name__}(), dist={model.dist.label!r})"
        released = _released_logliks(run.options.release, source, panel)
        gains = jg.fit_many(panel, model).loglik - released
        rolled = jg.rolling(stock, model, window=WINDOW, step=5).loglik
        alone = [jg.fit(stock[5 * k : 5 * k + WINDOW], model).loglik for k in range(len(rolled))]
        rows.append(
            {
                "Model": name,
                "Windows": len(gains),
                "Lower by over 0.1": (gains < -0.1).sum(),
                "Largest loss": f"{max(0, -gains.min()):.2f}",
                "Higher by over 0.1": (gains > 0.1).sum(),
                "Rolling rows within 0.01 of fit, or above": (
                    f"{(rolled > np.array(alone) - 0.01).sum()} of {len(rolled)}"
                ),
            }
        )
    run.table("real-maxima", rows)


def _portfolio(folder, assets, days):
    """The seconds and the peak megabytes of the command."""
    dates = pd.bdate_range("1925", periods=days, name="Date")
    returns = dcc_panel(assets, days, 0.02, 0.96).returns / 100
    pd.DataFrame(returns, dates).add_prefix("S").to_csv(path := Path(folder) / "panel.csv")
    words = ["portfolio", path, "--replicates", "0", "-o", path.with_suffix(".html"), "--quiet"]
    command = [sys.executable, "-m", "jaxgarch", *words]
    seconds, (_, status, usage) = timed(
        lambda: os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    )
    assert status == 0
    return seconds, usage.ru_maxrss / 2**10


def growth(run):
    shapes = [(3, 600)] if run.quick else [(30, 2500), (30, 25_000), (300, 2500)]
    with tempfile.TemporaryDirectory() as folder:
        # The first run compiles the kernels that all sizes share.
        costs = [_portfolio(folder, *shape) for shape in [shapes[0], *shapes]][1:]
    rows = [
        {
            "Panel": f"{assets} assets, {days:,} days",
            "Time": f"{seconds:.0f} s",
            "Times the first": f"{seconds / costs[0][0]:.1f}",
            "Peak MB": f"{megabytes:.0f}",
        }
        for (assets, days), (seconds, megabytes) in zip(shapes, costs, strict=True)
    ]
    run.table("portfolio-command-speed", rows, timings=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jg.JaxgarchWarning)
    Run(__doc__, cases="", release=ROOT).parts(speed, maxima, growth)
