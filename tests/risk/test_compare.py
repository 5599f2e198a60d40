import json

import numpy as np
import pandas as pd
import pytest
from arch.bootstrap import MCS
from commands import HOSTILE, call
from reference import ZERO_MEAN, assert_rate
from scipy.signal import lfilter
from statsmodels.api import OLS

import jaxgarch as jg
from jaxgarch.engine.context import running
from jaxgarch.risk.comparison import block_indices, confidence_set_p_values, resampled_means

MODELS = {
    "constant": jg.Model(jg.GARCH(0, 0), mean="zero"),
    "garch": ZERO_MEAN,
    HOSTILE: jg.Model(mean="zero", dist="t"),
}
OPTIONS = {"window": 600, "step": 100}


@pytest.fixture(scope="module")
def compared(b):
    return jg.compare(b, MODELS, **OPTIONS)


@pytest.mark.slow
def test_the_losses_are_those_of_the_rolling_forecasts(b, compared):
    table = jg.rolling(b, ZERO_MEAN, **OPTIONS).forecasts
    r, h, q = b[600:], table.volatility**2, -table["var"]
    pinball = np.maximum(0.01 * (r - q), 0.99 * (q - r))
    found = compared.losses.xs("garch", axis=1, level="model")
    e = -table.es
    joint = -(r <= q).astype(float) * (q - r) / (0.01 * e) + q / e + np.log(-e) - 1
    np.testing.assert_allclose(found.T, [np.log(h) + r * r / h, (r * r - h) ** 2, pinball, joint])
    assert set(compared.confidence_set()) <= {"garch", HOSTILE}


def test_diebold_and_mariano_is_a_regression_with_hac_errors(compared):
    gaps = compared.losses["qlike", "garch"] - compared.losses["qlike", "constant"]
    peer = OLS(gaps.to_numpy(), np.ones(len(gaps))).fit(cov_type="HAC", cov_kwds={"maxlags": 13})
    expected = [peer.params[0], peer.bse[0], peer.tvalues[0], peer.pvalues[0]]
    np.testing.assert_allclose(compared.diebold_mariano().loc["garch", "constant"], expected)
    np.testing.assert_allclose(compared.table.loc["qlike", "garch"].iloc[1:5].tolist(), expected)


@pytest.mark.slow
@pytest.mark.parametrize(("statistic", "method"), [("range", "R"), ("max", "max")])
def test_the_confidence_set_is_that_of_arch(statistic, method):
    """On the same resamples the p-values are equal, and on our own within their chance."""
    noise = lfilter([1], [1, -0.3], np.random.default_rng(0).normal(size=(400, 6)), axis=0)
    losses = noise + np.linspace(0, 0.3, 6)
    peer = MCS(losses, 0.1, reps=2000, block_size=10, method=method, seed=1)
    peer._store_index = True
    peer.compute()
    expected = peer.pvalues.sort_index().to_numpy()[:, 0]
    theirs = np.array([losses[rows].mean(axis=0) for rows in peer._bootstrap_indices])
    with running():
        ours = resampled_means(losses, 10, 0, range(2000))["means"]
    for resampled, tolerance in ((theirs, 1e-12), (ours, 4 * np.sqrt(0.5 / 2000))):
        found = confidence_set_p_values(losses.mean(axis=0), resampled, statistic)
        np.testing.assert_allclose(found, expected, atol=tolerance)
    assert len(set(expected)) > 2


def test_the_whole_call_gives_archs_set(compared):
    for loss in ("qlike", "squared", "quantile"):
        peer = MCS(compared.losses[loss], 0.1, reps=2000, seed=0)
        peer.compute()
        ours = compared.table.loc[loss].mcs_p_value
        np.testing.assert_allclose(ours, peer.pvalues.Pvalue[ours.index], atol=0.05)


def test_blocks_have_their_mean_length():
    with running():
        rows = block_indices(range(100), 500, 8, 0)
    assert_rate(np.mean(np.diff(rows) % 500 != 1), 1 / 8, 100 * 499)


@pytest.mark.slow
def test_it_prints_draws_saves_and_resumes(b, compared, tmp_path):
    assert "model confidence set" in repr(compared)
    compared.plot().savefig(tmp_path / "losses.png")
    jg.save(compared, tmp_path / "saved")
    loaded = jg.load(tmp_path / "saved")
    assert loaded.to_dict() == compared.to_dict()
    pd.testing.assert_frame_equal(loaded.diebold_mariano(), compared.diebold_mariano())
    for _ in range(2):
        again = jg.compare(b, MODELS, **OPTIONS, checkpoint=tmp_path / "kept", chunk_size=700)
        pd.testing.assert_frame_equal(again.table, compared.table)


@pytest.mark.slow
def test_it_leads_with_the_best_model(compared):
    best = compared.losses["qlike"].mean().idxmin()
    assert repr(compared).startswith(f"By the qlike loss, {best} forecast the variance best.")


@pytest.mark.slow
def test_a_proxy_takes_the_squares_place(b, b_fit):
    found = jg.compare(b, MODELS, **OPTIONS, proxy=b_fit.variance)
    expected = (b_fit.variance[600:] - found.rolling["garch"].forecasts.volatility ** 2) ** 2
    np.testing.assert_allclose(found.losses["squared", "garch"], expected)
    with pytest.warns(jg.JaxgarchWarning, match="other units"):
        jg.compare(b, MODELS, **OPTIONS, proxy=b_fit.variance / 1e4)
    with pytest.raises(jg.InputError, match="proxy is negative"):
        jg.compare(b, MODELS, proxy=b)


@pytest.mark.slow
def test_models_that_never_differ_both_stay(b):
    twin = jg.Model(mean="zero", bounds={"omega": (None, 1e3)})
    assert jg.compare(b, [ZERO_MEAN, twin], **OPTIONS).table.in_set.all()


@pytest.mark.parametrize(
    ("models", "cause"),
    [(ZERO_MEAN, "two models"), ([ZERO_MEAN] * 2, "twice"), (["garch", "gjr"], "must be a Model")],
)
def test_a_bad_list_is_refused(b, models, cause):
    with pytest.raises(jg.InputError, match=cause):
        jg.compare(b, models)


@pytest.mark.slow
@pytest.mark.usefixtures("prices")
def test_the_command():
    line = "compare prices.csv --families garch --dists normal,t --mean zero --step 50"
    document = json.loads(call(f"{line} --json --plot losses.png --csv table.csv").stdout)
    assert list(document["params"]) == ["GARCH(1,1) normal", "GARCH(1,1) t"]
    assert (document["periods"], len(pd.read_csv("table.csv"))) == (300, 8)
