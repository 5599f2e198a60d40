import re

import numpy as np
import pandas as pd
import pytest
from reference import B_PARAMS, ZERO_MEAN, assert_rate, exhaustive
from scipy import stats

import jaxgarch as jg
from benchmarks import wrong_models
from jaxgarch.engine.context import running
from jaxgarch.engine.draws import orderings
from jaxgarch.fitting.fit_result import evaluation_of
from jaxgarch.inference.specification import UNTESTED, misfits, widening_notes

AHEAD = ["volatility", "var", "es"]


def codes(result):
    return {note.code for note in result.notes}


def drawn(design, count=1, n=1000):
    return trials_of(design, n, count)[0]


def trials_of(design, n, count):
    """Returns (n, count) from one of the recursions, and each one's next volatility, VaR and ES."""
    random = np.random.default_rng([3, list(wrong_models.RECURSIONS).index(design)])
    law = stats.t(7, scale=np.sqrt(5 / 7))
    z = np.sqrt(5 / 7) * random.standard_t(7, (500 + n, count))
    sizes = np.sqrt(wrong_models.RECURSIONS[design](z))
    risk = [1, law.isf(0.01), law.expect(lb=law.isf(0.01), conditional=True)]
    return (sizes[:-1] * z)[500:], np.outer(sizes[-1], risk)


def plain_statistics(z, start, omega, alpha, beta, hold=50):
    """Each statistic as the gain of a least-squares regression, with gradients derived by hand."""
    squares = z[hold:] ** 2
    weights = squares / (10 * np.median(squares) + squares)
    u = (weights - weights.mean()) / weights.std()
    h, slopes, rows = omega + (alpha + beta) * start, np.array([1, start, start]), []
    memories, past = np.array([0.9, 0.5, 0.9, 0.99]), np.zeros(4)
    for t, now in enumerate(z):
        if t >= hold:
            rows.append([1, *slopes / h, *past, 1 / h])
            past = memories * past + [np.clip(now, -3, 3), *[u[t - hold]] * 3]
        h, slopes = omega + (alpha * now**2 + beta) * h, [1, now**2 * h, h] + beta * slopes
    x, time = np.array(rows), np.arange(hold, len(z))

    def unexplained(*extra):
        return np.linalg.lstsq(np.column_stack([x[:, :4], *extra]), u)[1][0]

    breaks = [unexplained(x[:, 8] * (time >= k * len(z) / 40)) for k in range(6, 35)]
    gains = unexplained() - np.array([unexplained(x[:, 4]), unexplained(x[:, 5:8]), min(breaks)])
    return gains / [1, 1 + 40 * max(1 - (unexplained() + 6) / len(u), 0), 1]


def test_the_statistics_and_their_ranks_are_a_plain_loops(b):
    fit = jg.evaluate(b[:410], ZERO_MEAN, B_PARAMS)
    with running():
        shuffled = fit.residuals.to_numpy()[orderings(410, 10, 50, 4)]
    every = [plain_statistics(z, np.mean(b[:410] ** 2), *B_PARAMS.values()) for z in shuffled]
    test = jg.specification_test(fit, m=10, seed=4)
    table = test.to_frame()
    assert table.index.tolist() == ["leverage", "clustering", "break"]
    # GARCH's gradients nearly add up to the constant, which costs some digits.
    np.testing.assert_allclose(table.statistic, every[0], rtol=1e-5)
    ranks = (np.array(every) >= np.array(every)[:, None]).mean(axis=1)
    assert table.p_value.tolist() == ranks[0].tolist()
    assert test.p_value == np.mean(ranks.min(axis=1) <= ranks[0].min())


@pytest.mark.parametrize("units", [1e-12, 1e9])
def test_it_does_not_depend_on_the_units(b, units):
    tables = [
        jg.specification_test(jg.evaluate(x * b[:400], ZERO_MEAN, [0.05 * x * x, 0.1, 0.85]))
        for x in (1, units)
    ]
    pd.testing.assert_frame_equal(*(x.to_frame() for x in tables), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("model", [ZERO_MEAN, exhaustive(jg.Model(jg.HARCH()))])
def test_the_wide_kernel_gives_the_same(b, model, monkeypatch):
    fits = jg.fit_many(b[:600].reshape(2, 300).T, model)
    usual = jg.specification_test(fits, m=20).to_frame()
    monkeypatch.setenv("JAXGARCH_KERNELS", "wide")
    pd.testing.assert_frame_equal(jg.specification_test(fits, m=20).to_frame(), usual, rtol=1e-6)


@pytest.mark.slow
def test_it_holds_its_size_under_heavy_skewed_noise():
    count, truth = 200, {**B_PARAMS, "nu": 3.5, "skew": -0.3}
    panel = jg.simulate(jg.Model(mean="zero", dist="skewt"), truth, 250, paths=count, seed=1)
    test = jg.specification_test(jg.fit_many(panel, ZERO_MEAN), m=60)
    for _, p_values in test.to_frame().p_value.groupby("test"):
        assert_rate((p_values <= 0.1).mean(), 0.1, count)


def test_a_break_is_found_and_dated(b):
    returns = pd.Series(b[:1000], pd.bdate_range("2020", periods=1000))
    returns.iloc[600:] *= 3
    test = jg.specification_test(jg.fit(returns, ZERO_MEAN))
    assert test.to_frame().p_value["break"] <= 0.01
    date = re.search(r"after about (\S+)", test.notes[-1])[1]
    assert abs(returns.index.get_loc(date) - 599) <= 50


def test_a_panel_gives_each_series_own_test_and_a_bad_one_fails_alone(b):
    panel = pd.DataFrame({"long": b[:300], "flat": 1.0, "late": b[300:600], "short": b[600:900]})
    panel.loc[:49, "late"], panel.loc[40:, "short"] = np.nan, np.nan
    with pytest.warns(jg.JaxgarchWarning, match="1 of 4 series"):
        test = jg.specification_test(fits := jg.fit_many(panel, ZERO_MEAN))
    table = test.to_frame()
    for name in ("long", "late"):
        pd.testing.assert_frame_equal(table.loc[name], jg.specification_test(fits[name]).to_frame())
    assert table.loc[["flat", "short"]].isna().all(axis=None)
    assert {"series_failed", "untested"} <= codes(test)
    assert "does not vary" in test.status["flat"] and "together" in repr(test)


def test_leverage_reaches_the_diagnostics_the_table_and_the_bands():
    fit = jg.fit(drawn("EGARCH")[:, 0], ZERO_MEAN)
    p_values = jg.specification_test(fit).to_frame().p_value
    assert p_values["leverage"] == 0.005
    assert jg.diagnose(fit, replicates=0).tests.p_value[p_values.index].equals(p_values)
    table = jg.intervals(fit)
    rows = table.to_frame()
    assert "conservative" not in set(rows.guarantee)
    assert [x for x in table.notes if x.code == "misspecified" and "jg.GJR()" in x]
    risk, ahead = jg.value_at_risk(fit, uncertainty=table), jg.forecast(fit, uncertainty=table)
    assert risk.var_interval == pytest.approx(rows.loc["var", ["lower", "upper"]].tolist())
    assert ahead.lower[1] == pytest.approx(rows.lower["volatility"])
    assert {"misspecified", "widened"} <= codes(table) & codes(risk) & codes(ahead)


def test_a_true_model_keeps_its_labels(b_fit):
    table = jg.intervals(b_fit, quantities=["beta1", "volatility"])
    assert table.to_frame().guarantee["beta1"] == "conservative"
    assert not {"misspecified", "widened"} & codes(table)


def test_the_leverage_rival_moves_the_volatility_towards_the_truth():
    returns, truth = trials_of("EGARCH", 1000, 24)
    fits = [jg.fit(x, ZERO_MEAN) for x in returns.T]
    errors = np.log(truth[:, 0] / [jg.forecast(x).volatility[1] for x in fits])
    with running():
        moves = [x.move[0] for x in misfits(list(map(evaluation_of, fits)), 0, 2)]
    assert np.std(errors - moves) < 0.75 * np.std(errors)


def test_widening_holds_the_interval_and_leaves_out_a_failed_rival():
    moves = {"move": np.array([-0.2, np.nan, 0.5]), "typical_move": np.zeros(3)}
    misfit = UNTESTED._replace(p_values=np.array([0.01, 0.01, 0.5]), **moves)
    ends = np.array([[1.0, 2.0], [1.5, np.inf]])
    np.testing.assert_allclose(misfit.widened(ends, 0.9), [np.exp(-0.2) * ends[0], ends[1]])
    assert [x.code for x in widening_notes(misfit)] == ["widened", "part_left_out"]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_intervals_cover_under_strong_leverage():
    returns, truth = trials_of("EGARCH", 1000, 100)
    table = jg.intervals(jg.fit_many(returns), level=0.9, quantities=AHEAD).to_frame()
    covered = (table.lower <= truth.ravel()) & (truth.ravel() <= table.upper)
    assert covered.groupby("quantity").mean().min() > 0.9 - 3 * 0.03
