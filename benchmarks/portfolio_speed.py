"""Times `fit_dcc` against `scivol` and at ten times the size."""

import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd

import jaxgarch as jg
from benchmarks.common import CORES, REFERENCE_DATA, Run, fastest, peak_megabytes, timed
from benchmarks.panels import dcc_panel
from jaxgarch.engine.context import running
from jaxgarch.multivariate.estimation import second_stage
from jaxgarch.multivariate.estimation.search import BoxCoordinates
from jaxgarch.multivariate.estimation.second_stage import Residuals
from jaxgarch.multivariate.result import filter_of

A, B = 0.02, 0.96


def _dow():
    returns = 100 * pd.read_csv(REFERENCE_DATA / "dji30ret.csv", index_col=0, parse_dates=True)
    return returns - returns.mean()


def _scivol(returns, jobs, errors):
    import scivol

    margins = scivol.GARCH(1, 1) + scivol.Normal()
    with warnings.catch_warnings(action="ignore"):
        return scivol.DCC(1, 1).fit(returns, margins, n_jobs=jobs, compute_se=errors).theta


def _first_call(returns):
    return timed(lambda: jg.fit_dcc(returns))[0], peak_megabytes()


def _everything(returns):
    """The peak after all that a report of this panel computes, but for the refits."""
    fit = jg.fit_dcc(returns)
    seconds, _ = timed(lambda: fit.loglik)
    jg.value_at_risk(fit, method="historical")
    jg.value_at_risk(fit, horizon=10)
    jg.forecast(fit, 10).covariance(10)
    fit.min_variance_weights(long_only=True)
    fit.correlations()
    return seconds, peak_megabytes()


def _in_a_new_process(function, returns):
    with (
        patch.dict(os.environ, JAXGARCH_CACHE=""),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        return pool.submit(function, returns).result()


def speed(run):
    dow, wide = _dow(), dcc_panel(*((50, 300) if run.quick else (500, 2500)), A, B).returns
    # A new process starts from this one's peak, so these come before any fit here.
    (dow_first, dow_peak), (wide_first, wide_peak) = (
        _in_a_new_process(_first_call, x) for x in (dow, wide)
    )
    loglik_seconds, later_peak = _in_a_new_process(_everything, wide)
    np.testing.assert_allclose(jg.fit_dcc(dow).params, _scivol(dow, 1, False), atol=1e-3)
    np.testing.assert_allclose(jg.fit_dcc(wide).params, [A, B], atol=0.05 if run.quick else 0.01)
    peers = [partial(_scivol, dow, jobs, errors) for errors in (False, True) for jobs in (1, CORES)]
    ours_dow, ours_wide, *theirs = fastest(
        [partial(jg.fit_dcc, dow), partial(jg.fit_dcc, wide), *peers], run.count(5, 1)
    )
    large = "{1} assets, {0:,} days, composite likelihood".format(*wide.shape)
    rows = [
        (f"30 stocks, {len(dow):,} days, full likelihood", ours_dow, dow_first, dow_peak),
        ("The same in scivol", min(theirs[:2]), None, None),
        ("The same in scivol, with standard errors", min(theirs[2:]), None, None),
        (large, ours_wide, wide_first, wide_peak),
        ("Its loglik, with the peak after its risk figures", loglik_seconds, None, later_peak),
    ]
    table = pd.DataFrame(rows, columns=["Fit", "Seconds", "First call, seconds", "Peak MB"])
    run.table("dcc-speed", table.round({"Peak MB": 0}).round(2), timings=True)


def _search_of(fit):
    """The second stage from its targets on: laying out the pairs, and every pass over them."""
    work = filter_of(fit)
    panels = Residuals(work.residuals[None], np.array([fit.nobs]), work.dynamics.targets)
    space = BoxCoordinates(work.spec, np.ones(1))

    def search():
        with running(), np.errstate(all="ignore"):
            found = second_stage.local_maxima(work.spec, panels, space, np.zeros(1, int))
        np.testing.assert_allclose(space.points([0], found.x)[0, :2], fit.params)

    return search


def scaling(run):
    assets, days = (10, 250) if run.quick else (50, 2500)
    shapes = [(assets, days), (10 * assets, days), (assets, 10 * days)]
    fitters = [
        partial(jg.fit_dcc, dcc_panel(*shape, A, B).returns, method="composite") for shape in shapes
    ]
    searches = [_search_of(fitter()) for fitter in fitters]
    times = fastest([*searches, *fitters], run.count(7, 1)).reshape(2, -1)
    table = pd.DataFrame(
        {
            "Panel": [f"{n} assets, {t:,} days" for n, t in shapes],
            "Search, times the first": [f"{x:.1f}" for x in times[0] / times[0, 0]],
            "Whole fit, times the first": [f"{x:.1f}" for x in times[1] / times[1, 0]],
        }
    )
    run.table("dcc-scaling", table, timings=True)


def refits(run):
    rows, replicates = [], run.count(199, 39)
    panels = [jg.example_panel(), _dow(), dcc_panel(100, 1500, A, B).returns]
    for returns in panels[: run.count(3, 1)]:
        fit = jg.fit_dcc(returns)
        calls = {
            f"intervals, {replicates} refits": partial(jg.intervals, fit, replicates=replicates),
            "rolling, 24 refits of 1,000 days": partial(
                jg.rolling, fit, window=1000, step=-(-(fit.nobs - 1000) // 24)
            ),
            "constant_correlation_test": partial(jg.constant_correlation_test, fit),
        }
        label = f"{len(fit.assets)} assets, {fit.nobs:,} days, {fit.method}"
        rows.append({"Panel": label, **{k: f"{timed(x)[0]:.1f} s" for k, x in calls.items()}})
    run.table("dcc-refit-speed", rows, timings=True)


if __name__ == "__main__":
    Run(__doc__).parts(speed, scaling, refits)
