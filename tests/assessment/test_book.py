import pickle

import numpy as np
import pandas as pd
import pytest
from dcc_reference import PANEL
from scipy import stats

import jaxgarch as jg
from benchmarks.panels import random_books, with_holidays

BOOK = pd.Series({"bank": 1e6, "miner": -4e5, "bond": 2e6, "insurer": -6e5})
ONE_DAY = {"tails": 0.01, "horizons": 1}
RETURNS = PANEL.iloc[:1000]


def codes(result):
    return {note.code for note in result.notes}


def estimates(result):
    return result.to_frame().estimate.to_numpy()


def one_day(returns, positions=BOOK, **options):
    return jg.assess(returns, positions=positions, **ONE_DAY, **options)


@pytest.fixture(scope="module")
def daily():
    return one_day(RETURNS)


@pytest.fixture(scope="module")
def book():
    return jg.assess(RETURNS, positions=BOOK)


def loop_parts():
    """Each asset's fit, the residuals, the next volatilities, and each date's scale."""
    fits = [jg.fit(RETURNS[name], jg.Model(jg.GJR())) for name in BOOK.index]
    z = np.column_stack([fit.residuals for fit in fits])
    volatility = np.array([jg.forecast(fit, 1).volatility.iloc[0] for fit in fits])
    clipped, exposure = z.clip(-3, 3), BOOK.to_numpy() * volatility
    q = level = clipped.T @ clipped / len(z)
    variances = []
    for row in [*clipped, clipped[0]]:
        variances.append(exposure @ q @ exposure)
        q = 0.002 * level + 0.01 * np.outer(row, row) + 0.988 * q
    return pd.DataFrame([fit.params for fit in fits]), z, volatility, np.array(variances)


def test_one_period_matches_a_plain_loop(daily):
    params, z, volatility, variances = loop_parts()
    logs = (params.mu.to_numpy() + volatility * z) * np.sqrt(variances[-1] / variances[:-1, None])
    losses = np.sort(-np.expm1(logs) @ BOOK)[::-1]
    figures = []
    for k in range(41, 160):
        excess = losses[:k] - losses[k]
        shape = 2 - excess.mean() / (excess.mean() - 2 * (excess * np.arange(k) / (k - 1)).mean())
        shape = (k * shape + 150 * 0.1) / (k + 150)
        tail = stats.genpareto(shape, losses[k], excess.mean() * (1 - shape))
        beyond = tail.isf(10 / k * (np.arange(20_000) + 0.5) / 20_000)
        figures.append([losses.std(), tail.isf(10 / k), beyond.mean()])
    expected = np.average(figures, axis=0, weights=60 - np.abs(np.arange(-59, 60)))
    assert estimates(daily) == pytest.approx(expected, rel=2e-4)
    table = daily.to_frame()
    assert ((table.lower < table.estimate) & (table.estimate < table.upper)).all()
    assert isinstance(daily, jg.Assessment)


@pytest.mark.slow
def test_ten_periods_match_a_plain_loop(book):
    p, z, volatility, variances = loop_parts()
    dates, h, totals = np.random.default_rng(0).integers(1000, size=(10, 200_000)), volatility**2, 0
    omega, alpha, gamma, beta = p[["omega", "alpha1", "gamma1", "beta1"]].to_numpy().T
    for step in dates:
        shock = np.sqrt(h) * z[step]
        totals, h = totals + p.mu.to_numpy() + shock, omega + beta * h
        h = h + (alpha + gamma * (shock < 0)) * shock**2
    scale = np.sqrt(variances[-1] / variances[dates].mean(axis=0))
    losses = np.sort(-np.expm1(scale[:, None] * totals) @ BOOK)[::-1]
    # 20,000 paths leave a standard error of about 1.5% in each loss.
    expected = [losses.std(), losses[2000], losses[:2000].mean()]
    assert estimates(book)[5:8] == pytest.approx(expected, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tail", "horizon", "rows"), [(0.01, 1, [0, 1, 2]), (0.025, 10, [5, 8, 9])]
)
def test_contributions_add_up_and_are_derivatives(book, tail, horizon, rows):
    parts = book.contributions_at(tail=tail, horizon=horizon).drop(columns="amount")
    assert parts.sum().to_numpy() == pytest.approx(estimates(book)[rows], rel=1e-6)
    for name, amount in BOOK.items():
        up, down = (book.what_if({name: x * amount}).to_frame().after[rows] for x in (0.01, -0.01))
        error = np.abs((up - down).to_numpy() / 0.02 - parts.loc[name])
        assert (error < 0.01 * estimates(book)[rows]).all()
    assert parts["var"].min() < 0


def test_what_if_gives_the_traded_books_own_assessment(daily):
    trades = {"driller": 5e5, "miner": 4e5}
    after, fresh = (
        daily.what_if(trades),
        one_day(RETURNS, BOOK.add(pd.Series(trades), fill_value=0)),
    )
    assert after.to_frame().after.to_numpy() == pytest.approx(estimates(fresh), rel=1e-6)
    assert after.positions.after["miner"] == 0
    assert "500,000" in str(after)
    assert not daily.what_if(-BOOK).to_frame().after.any()
    with pytest.raises(jg.InputError, match="no prices for the position in gold"):
        daily.what_if({"gold": 1.0})


def test_amounts_scale_and_other_columns_change_nothing(daily):
    others = RETURNS.assign(driller=np.nan, text="a", flat=0.0)[["text", "flat", *RETURNS]]
    twice = pd.concat([BOOK, 2 * BOOK])
    assert estimates(one_day(others, twice)) == pytest.approx(3 * estimates(daily), rel=1e-6)


@pytest.mark.slow
def test_a_long_cannot_lose_more_than_it_is_worth_and_a_short_can():
    wild = 14 * RETURNS[["bank"]]
    long, short = (jg.assess(wild, positions={"bank": x}).to_frame() for x in (1e6, -1e6))
    is_loss = long.measure != "volatility"
    assert long.upper[is_loss].max() <= 1e6 < short.estimate[6]
    assert (short.estimate > 1.3 * long.estimate)[is_loss].all()


def test_quantities_and_currencies_match_a_conversion_by_hand():
    rate = 1.1 * np.exp(RETURNS.driller.cumsum() / 2)
    table = pd.DataFrame(
        {"quantity": [2000, np.nan, 50], "amount": [np.nan, -3e5, np.nan]},
        ["bank", "miner", "EUR"],
    ).assign(currency=["eur", "USD", ""])
    result = one_day(RETURNS, table, prices={"bank": 40.0}, rates={"EUR": rate})
    amounts = {"bank": 8e4 * rate.iloc[-1], "miner": -3e5, "EUR": 50 * rate.iloc[-1]}
    assert result.positions.to_dict() == pytest.approx(amounts)
    assert result.currency == "USD"
    by_hand = RETURNS.assign(bank=RETURNS.bank + RETURNS.driller / 2, EUR=RETURNS.driller / 2)
    assert estimates(result) == pytest.approx(estimates(one_day(by_hand, amounts)), rel=0.005)
    with pytest.raises(jg.InputError, match="rate of EUR is missing at"):
        result.update(PANEL.iloc[1000:1020])
    with pytest.raises(jg.InputError, match="upside down"):
        result.update(PANEL.iloc[1000:1001], rates={"EUR": 0.5 / rate})
    later = result.update(
        PANEL.iloc[1000:1001],
        rates={"EUR": pd.Series(1.02 * rate.iloc[-1], PANEL.index[1000:1001])},
    )
    assert later.positions["bank"] == pytest.approx(
        amounts["bank"] * 1.02 * np.exp(PANEL.bank.iloc[1000])
    )


def test_a_series_may_have_a_currencys_name():
    rate, named = np.exp(RETURNS.bond.cumsum()), RETURNS.rename(columns={"bank": "NOK"})
    options = {"prices": {"NOK": 5.0}, "rates": {"NOK": rate}, "currency": "USD"}
    for currency, price, source in (("USD", 5.0, "bank"), ("NOK", rate.iloc[-1], "bond")):
        table = pd.DataFrame({"quantity": 1000, "currency": currency}, ["NOK"])
        expected = estimates(one_day(RETURNS[1:], {source: 1000 * price}))
        assert estimates(one_day(named, table, **options)) == pytest.approx(expected, rel=0.01)


def test_a_late_starter_costs_the_others_nothing(daily):
    late = RETURNS.assign(driller=RETURNS.driller.iloc[-208:])
    result = one_day(late, {**BOOK, "driller": 0.0})
    assert estimates(result) == pytest.approx(estimates(daily), rel=1e-6)
    assert result.histories.returns.tolist() == [1000] * 4 + [208]
    assert "late_start" in codes(result)


@pytest.mark.slow
@pytest.mark.parametrize("gap", [slice(700), slice(300, 600), slice(-100, None)])
def test_a_hedge_survives_a_gap_in_either_leg(gap):
    twin = RETURNS.bank + 0.2 * RETURNS.insurer.to_numpy()[::-1]
    pair, hedge = RETURNS[["bank"]].assign(twin=twin), {"bank": 1e6, "twin": -1e6}
    whole = estimates(one_day(pair, hedge))[0]
    pair.iloc[gap, 0] = np.nan
    with pytest.warns(jg.JaxgarchWarning.of("stale_price")) if not gap.stop else np.errstate():
        result = one_day(pair, hedge)
    alone = result.what_if({"twin": 1e6}).to_frame().after[0]
    assert whole < 0.25 * alone
    # A stale leg keeps its last volatility, which the other leg's has left.
    assert estimates(result)[0] < (1.4 * whole if gap.stop else 0.6 * alone)


@pytest.mark.slow
def test_holidays_neither_lengthen_the_day_nor_hold_back_the_date(daily):
    holidays = with_holidays(RETURNS, 0.04, np.random.default_rng(0))
    holidays.iloc[-1, 2] = np.nan
    result = one_day(holidays)
    assert estimates(result)[:2] == pytest.approx(estimates(daily)[:2], rel=0.04)
    assert result.to_dict()["origin"] == daily.to_dict()["origin"]
    assert {"holidays", "no_last_price"} <= codes(result)


@pytest.mark.slow
def test_weekends_do_not_shorten_the_day(daily):
    days = pd.date_range(RETURNS.index[0], RETURNS.index[-1])
    spread = RETURNS.reindex(days)
    owners = RETURNS.index.searchsorted(days)
    spread["bond"] = (RETURNS.bond / np.bincount(owners)).to_numpy()[owners]
    assert estimates(one_day(spread)) == pytest.approx(estimates(daily), rel=1e-5)


def test_halts_stale_prices_and_closing_times_are_named(daily):
    halted = RETURNS.copy()
    halted.iloc[-30:, 0] = 0.0
    with pytest.warns(jg.JaxgarchWarning) as caught:
        result = one_day(halted)
    assert {x.message.code: "bank" in str(x.message) for x in caught} == {
        "halt": True,
        "stale_price": True,
    }
    assert result.histories.volatility["bank"] > 0.5 * RETURNS.bank.std()
    late = RETURNS.assign(miner=0.7 * RETURNS.miner + 0.7 * RETURNS.bank.shift(fill_value=0))
    with pytest.warns(jg.JaxgarchWarning.of("closing_times"), match="miner follows bank"):
        one_day(late)
    assert "closing_times" not in codes(daily)


@pytest.mark.parametrize(
    ("returns", "options", "message"),
    [
        (RETURNS, {"positions": {"bank": 1, "bnod": 1}}, "position in bnod. Did you mean 'bond'"),
        (RETURNS, {"positions": {"bank": np.nan}}, "position in bank is not a finite"),
        (RETURNS, {"positions": {"bank": 0}}, "Every position is zero"),
        (RETURNS, {"positions": {}}, "no position"),
        (RETURNS, {"positions": [1, 2]}, "must map assets"),
        (RETURNS, {"positions": BOOK.rename("quantity")}, "quantity of bank"),
        (
            RETURNS,
            {"positions": BOOK.to_frame("amount").assign(currency=["EUR", "", "", ""])},
            r"no exchange rate for EUR \(bank\)",
        ),
        (RETURNS, {"positions": BOOK, "rates": {"EUR": RETURNS.bank}}, "positive prices"),
        (RETURNS, {"rates": {}}, "rates needs positions"),
        (RETURNS.assign(miner=100 * RETURNS.miner), {"positions": BOOK}, "miner .* not decimal"),
        (RETURNS.assign(bond=0.0), {"positions": BOOK}, "bond .* never moves"),
        (RETURNS.assign(bond=RETURNS.bond[::5]), {"positions": BOOK}, "bond .* one frequency"),
        (RETURNS.assign(bond=RETURNS.bond[-9:]), {"positions": BOOK}, "bond .* has 9 returns"),
        (RETURNS[:40], {"positions": BOOK}, "40 dates"),
        (RETURNS[::-1], {"positions": BOOK}, "not in increasing order"),
        (np.zeros((25_001, 2)), {"positions": {0: 1}}, "past the limit"),
    ],
)
def test_bad_input_is_named(returns, options, message):
    with pytest.raises(jg.InputError, match=message):
        jg.assess(returns, **options)


def test_stresses(daily):
    _, z, volatility, _ = loop_parts()
    clipped = z.clip(-3, 3)
    q = level = clipped.T @ clipped / len(z)
    for row in clipped:
        q = 0.002 * level + 0.01 * np.outer(row, row) + 0.988 * q
    scale = volatility / np.sqrt(q.diagonal())
    moves = np.expm1(np.log(0.8) * q[0] * scale / (q[0, 0] * scale[0]))
    assert daily.stress({"bank": -0.2}).to_frame().move.to_numpy() == pytest.approx(moves, rel=1e-4)
    assert daily.stress({"driller": -0.2}).to_frame().move["miner"] < -0.05
    first, last = RETURNS.index[[100, 120]]
    for dates, rows in ((first, RETURNS[100:101]), ((str(first.date()), last), RETURNS[100:121])):
        assert daily.stress(dates).profit == pytest.approx(np.expm1(rows.sum()[BOOK.index]) @ BOOK)
    for shocks, message in (
        ("1990-01-01", "no date"),
        ({"bank": -20}, "-0.2"),
        ({"x": 0.1}, "'x'"),
    ):
        with pytest.raises(jg.InputError, match=message):
            daily.stress(shocks)


def test_update_splits_the_change_and_survives_a_file(daily, tmp_path):
    jg.save(daily, tmp_path / "book.jg")
    saved, rows = jg.load(tmp_path / "book.jg"), PANEL.iloc[1000:1003]
    assert str(saved) == str(daily) == str(pickle.loads(pickle.dumps(daily)))
    held = saved.update(rows)
    assert held.positions.to_numpy() == pytest.approx(BOOK * np.exp(rows.sum()[BOOK.index]))
    assert not held.change.positions.any()
    assert estimates(held) == pytest.approx(estimates(daily.update(PANEL[:1003])), rel=1e-12)
    assert estimates(held) == pytest.approx(estimates(one_day(PANEL[:1003], held.positions)), 0.02)
    change = saved.update(rows, positions=2 * held.positions).change
    assert change.markets.to_numpy() == pytest.approx(estimates(held) - estimates(daily))
    assert change.positions.to_numpy() == pytest.approx(estimates(held))
    for result in (held, held.stress({"bank": 0.1}), held.what_if({"bank": 1.0})):
        jg.save(result, tmp_path / "again.jg")
        assert jg.load(tmp_path / "again.jg").to_dict() == result.to_dict()
    for new, message in ((rows.drop(columns="bond"), "lack bond"), (2 * PANEL, "disagree")):
        with pytest.raises(jg.InputError, match=message):
            saved.update(new)


@pytest.mark.slow
def test_a_short_history_is_pointed_out(daily):
    assert "few_tail_returns" in codes(one_day(RETURNS[:250])) - codes(daily)


def test_other_units_are_named(daily):
    with pytest.raises(jg.InputError, match="bank.* usual size"):
        daily.update(100 * PANEL.iloc[1000:1003])
    with pytest.warns(jg.JaxgarchWarning.of("mixed_units"), match="returns of bank reach"):
        daily.update(PANEL.iloc[1000:1001].assign(bank=np.log(100)))
    table = pd.DataFrame({"quantity": 100, "price": 4.0}, BOOK.index)
    with pytest.warns(jg.JaxgarchWarning.of("mixed_units"), match="price of bond .* factor of 100"):
        valued = one_day(RETURNS, table, prices={"bond": 400.0, "bank": 5.0})
    assert valued.positions.tolist() == [500, 400, 40_000, 400]
    with pytest.warns(jg.JaxgarchWarning.of("mixed_units"), match="saved price of bank"):
        valued.update(PANEL[:0], prices={"bank": 500.0})


@pytest.mark.slow
def test_a_long_update_refits(daily):
    later = daily.update(PANEL.iloc[1000:1070], positions={"driller": 1e6, "bank": 1e6})
    fresh = one_day(PANEL[:1070], later.positions)
    pd.testing.assert_frame_equal(later.to_frame(), fresh.to_frame(), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [1, 10])
def test_the_history_sees_no_later_return(horizon):
    returns = with_holidays(RETURNS, 0.03, np.random.default_rng(1))
    returns.iloc[:840, 1] = np.nan
    returns.iloc[899, 0] = np.nan
    changed = pd.concat([returns[:900], -2 * returns[900:]])
    past, other = (one_day(x).history(800, 40, horizon=horizon) for x in (returns, changed))
    figures = [x.forecasts[["var", "es", "volatility"]] for x in (past, other)]
    pd.testing.assert_frame_equal(*(x[:101] for x in figures), rtol=1e-9)
    assert not np.allclose(*(x[101:] for x in figures))
    assert "miner (counted from" in past.notes[0]
    came = np.expm1(returns[-horizon:].sum()[BOOK.index]) @ BOOK
    assert past.forecasts["return"].iloc[-1] == pytest.approx(came)


@pytest.mark.slow
def test_the_history_is_the_recipe(daily):
    first = daily.history(900, 50).forecasts.iloc[0]
    assert first[["volatility", "var", "es"]].tolist() == pytest.approx(
        estimates(one_day(RETURNS[:900])), rel=1e-6
    )


@pytest.mark.slow
def test_it_holds_on_random_books_of_the_dow(data_folder):
    dow = jg.read_panel(data_folder / "dji30ret.csv")
    books = random_books(dow.columns[:8], 3, 8)
    tests = [jg.backtest(one_day(dow[x.index], x).history(step=100)) for x in books]
    # The books share their bad days, so the count varies about as two books' would.
    assert np.mean([x.violations.mean() for x in tests]) == pytest.approx(0.01, abs=0.004)
