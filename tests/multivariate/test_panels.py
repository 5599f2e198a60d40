"""Aligning a panel, and refusing one that cannot be fitted."""

import numpy as np
import pandas as pd
import pytest
from dcc_reference import PANEL, WEIGHTS, fitted
from hypothesis import given
from hypothesis import strategies as st

import jaxgarch as jg
from jaxgarch.fitting import fit_many
from jaxgarch.kernels.solver.newton import STALLED
from jaxgarch.multivariate.data.alignment import aligned


def without(**rows):
    panel = PANEL.copy()
    for name, missing in rows.items():
        panel.loc[panel.index[missing], name] = np.nan
    return panel


@given(st.integers(0, 999))
def test_merging_holidays_equals_taking_prices_on_the_common_dates(seed):
    prices = PANEL[:60].cumsum()
    closed = np.random.default_rng(seed).random(prices.shape) < 0.04
    closed[[0, 1, -1]] = False
    prices = prices.mask(closed)
    returns = prices.apply(lambda column: column.dropna().diff())
    found = aligned(returns, "merge")
    pd.testing.assert_frame_equal(found.returns, prices.dropna().diff()[1:], check_freq=False)
    assert len(found.returns) + len(found.dropped) == len(returns)
    pd.testing.assert_frame_equal(aligned(returns, "drop").returns, returns.dropna())


def test_every_lost_period_is_counted_and_blamed():
    panel = without(bank=slice(12), bond=[100, 101], miner=slice(200, 210), driller=slice(-3, None))
    panel.iloc[300] = np.nan
    with pytest.warns(jg.JaxgarchWarning, match="1,471 of 1,500 periods are kept"):
        fit = jg.fit_dcc(panel)
    assert fit.dropped.fillna("").value_counts().to_dict() == {
        ("before", "bank"): 12,
        ("gap", "miner"): 11,
        ("after", "driller"): 3,
        ("merged", "bond"): 2,
        ("empty", ""): 1,
    }
    assert fit.returns.index.union(fit.dropped.index).equals(PANEL.index)
    assert fit.returns.bank[PANEL.index[102]] == pytest.approx(PANEL.bank.iloc[100:103].sum())
    assert "12 periods before bank begins, at 2019-01-17" in repr(fit)
    assert fit.to_dict()["dropped"]["gap"] == 11


def test_every_short_life_is_named():
    panel = without(bank=slice(50), bond=slice(300), miner=slice(2), insurer=slice(1400, None))
    late, early = aligned(panel, "merge").notes
    assert "300 periods before bond begins, at 2020-02-25" in late
    assert late.endswith("Others that begin late: bank (2019-03-12).")
    assert "after insurer ends, at 2024-05-13" in early
    assert "Others" not in early


def test_prices_and_mixed_units_stay_in_the_notes():
    with pytest.warns(jg.JaxgarchWarning, match="look like prices"):
        fit = jg.fit_dcc(PANEL.assign(bond=100 * np.exp(PANEL.bond.cumsum())), correlation="ccc")
    assert "values of bond look like prices" in fit.notes[0]
    mixed = jg.fit_dcc(PANEL.assign(bank=100 * PANEL.bank), correlation="ccc")
    assert "returns of bank are over 30 times as large" in mixed.notes[0]
    assert not jg.fit_dcc(100 * PANEL, correlation="ccc").notes


def test_series_with_their_own_dates_and_plain_arrays():
    with pytest.warns(jg.JaxgarchWarning, match="bank begins"):
        joined = jg.fit_dcc({**PANEL.to_dict("series"), "bank": PANEL.bank[5:]})
    plain = jg.fit_dcc(PANEL.to_numpy()[5:])
    np.testing.assert_allclose(plain.params, joined.params)
    np.testing.assert_allclose(plain.correlation(-1), plain.correlation(1494))


@pytest.mark.parametrize(
    ("panel", "message"),
    [
        (PANEL.assign(cash=0.0), "cash is constant.*Leave it out"),
        (PANEL.assign(twin=-2 * PANEL.bank), "twin repeats bank.*Leave it out"),
        (PANEL.assign(mix=(PANEL.bank + PANEL.bond).round(7)), "mix is collinear with bank, bond:"),
        (PANEL.assign(ghost=np.nan), "ghost has no returns"),
        (PANEL.assign(note="text"), "note does not hold numbers"),
        (
            PANEL.assign(wild=np.r_[PANEL.bank[1:], np.inf]),
            "wild cannot be fitted.*inf at 2024-09-30",
        ),
        (without(bond=slice(1480)), "share 20 periods.*before bond begins"),
        (without(bond=slice(800), bank=slice(700, None)), "share 0 periods.*bond.*bank"),
        (without(bond=slice(0, None, 2), bank=slice(1, None, 2)), "share 0 periods.*bond"),
        (np.random.default_rng(0).normal(size=(100, 150)), "150 assets.*at most 70 assets"),
        (PANEL.set_axis(list("abcda"), axis=1), "two columns named 'a'"),
        (PANEL[::-1], "order|oldest|newest"),
        (PANEL.bank, "two or more assets"),
        (PANEL[["bank"]], "two or more assets"),
        (np.broadcast_to(0.0, (3000, 1001)), "1,001 assets, past the limit"),
        (np.broadcast_to(0.0, (10**8, 100)), "values, past the limit"),
    ],
)
def test_a_bad_panel_is_refused_by_name(panel, message):
    with pytest.raises(jg.InputError, match=message):
        jg.fit_dcc(panel)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correlation": "bekk"}, "'ccc', 'dcc', 'adcc'"),
        ({"dist": "skewt"}, "'normal', 't'"),
        ({"fixed": {"g": 0.1}}, "parameters are a, b"),
        ({"fixed": {"a": -0.1}}, "from 0"),
        ({"fixed": {"a": 0.3, "b": 0.8}}, "not stationary"),
        ({"shrink": "yes"}, "True, False or None"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(jg.InputError, match=message):
        jg.fit_dcc(PANEL, **options)


def test_the_full_likelihood_has_its_own_limit():
    with pytest.raises(jg.InputError, match="201 assets.*method='composite'"):
        jg.fit_dcc(np.zeros((999, 201)), method="full")


def test_a_margin_that_fails_is_named(monkeypatch):
    real = fit_many.fit_batch

    def stalling(*arguments, **options):
        found = real(*arguments, **options)
        return found._replace(status=np.where(np.arange(5) == 1, STALLED, found.status))

    monkeypatch.setattr(fit_many, "fit_batch", stalling)
    with pytest.warns(jg.JaxgarchWarning) as caught:
        fit = jg.fit_dcc(PANEL)
    assert "volatility model of miner did not converge" in str(caught[-1].message)
    assert (fit.status, fit.converged) == ("margin failed", False)

    monkeypatch.setattr(
        fit_many,
        "fit_batch",
        lambda *x, **how: (found := stalling(*x, **how))._replace(
            params=np.where(found.status[:, None], np.nan, found.params)
        ),
    )
    with (
        pytest.warns(jg.JaxgarchWarning),
        pytest.raises(jg.InputError, match="volatility model of miner could not"),
    ):
        jg.fit_dcc(PANEL)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ({**WEIGHTS, "Bnak": 0.1}, "'Bnak', which the panel lacks. Did you mean 'bank'"),
        ({"bank": 1.0}, "no weight for miner, bond, insurer, driller. Give 0"),
        ({**WEIGHTS, "bond": np.nan}, "weight of bond is not a finite"),
        (pd.Series(0.5, ["bank", "bank"]), "bank more than once"),
        ([0.5, 0.5], "5 assets"),
        (np.zeros(5), "Every weight is zero"),
    ],
)
def test_bad_weights_are_named(weights, message):
    with pytest.raises(jg.InputError, match=message):
        jg.value_at_risk(fitted(), weights=weights)


def test_weights_in_percent_get_a_warning():
    with pytest.warns(jg.JaxgarchWarning, match="divide them by 100"):
        jg.value_at_risk(fitted(), weights=[20] * 5)
