"""Notes have codes, which reach warnings, JSON and stored files, and they say what is so."""

import json
import pickle
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import call
from dcc_reference import PANEL
from hypothesis import given
from hypothesis import strategies as st
from reference import B_PARAMS, ZERO_MEAN
from releases.program import CUSTOM

import jaxgarch as jg
from jaxgarch.notes import KINDS
from jaxgarch.series.halts import halt_notes

ROOT = Path(__file__).parents[1]
HALT = jg.JaxgarchWarning.of("halt")


def codes(result):
    return [note.code for note in result.notes]


def halted(returns, periods=20):
    return np.r_[returns[:-periods], np.zeros(periods)]


def test_a_note_is_text_with_a_code_wherever_it_goes(b, tmp_path):
    with pytest.warns(HALT):
        forecast = jg.forecast(jg.evaluate(halted(b), ZERO_MEAN, B_PARAMS))
    jg.save(forecast, tmp_path / "saved")
    for result in (forecast, jg.load(tmp_path / "saved"), pickle.loads(pickle.dumps(forecast))):
        (note,) = result.notes
        assert (isinstance(note, str), note.code, note.severity) == (True, "halt", "serious")
    document = json.loads(forecast.to_json())
    assert document["notes"] == [note]
    assert document["note_details"] == [{"code": "halt", "severity": "serious", "text": note}]


def test_warnings_are_filtered_by_kind(b):
    with warnings.catch_warnings(record=True, action="always") as caught:
        warnings.simplefilter("ignore", HALT)
        for periods in (20, 600):
            jg.evaluate(halted(b, periods), ZERO_MEAN, B_PARAMS)
    assert [pickle.loads(pickle.dumps(x.message)).code for x in caught] == ["many_zeros"]
    with pytest.raises(jg.InputError, match="Did you mean 'halt'"):
        jg.JaxgarchWarning.of("hault")


def test_the_commands_give_the_codes_and_can_mute_them(prices):
    prices.where(np.arange(601) < 400, prices / 2).to_csv("split.csv")
    loud, muted = (call(f"fit split.csv --mean zero --json {x}") for x in ("", "--mute split"))
    assert "[split]" in loud.stderr and "Warning" not in muted.stderr
    document = json.loads(muted.stdout)
    assert [x["code"] for x in document["warnings"]] == ["split"]
    assert "extreme_return" in [x["code"] for x in document["note_details"]]
    assert "Did you mean 'split'" in call("fit split.csv --mute spilt", 2).stderr


def test_released_notes_get_their_codes():
    found = set()
    for path in ROOT.glob("tests/releases/*/results/*"):
        result = jg.load(path, custom=CUSTOM)
        result = result._sample if isinstance(result, jg.Fit) else result
        found |= {note.code for note in getattr(result, "notes", ())}
    assert {"many_zeros", "merged_periods", "given_points"} <= found and "other" not in found


def test_the_manual_lists_every_code_and_the_source_uses_each():
    listed = pd.read_csv(
        ROOT / "docs" / "reference" / "notes.csv", index_col="code"
    ).severity.to_dict()
    assert listed == {code: kind.severity for code, kind in KINDS.items()}
    source = "".join(x.read_text() for x in ROOT.glob("jaxgarch/**/*.py") if x.name != "notes.py")
    assert set(re.findall(r'(?:Note|_worry)\(\s*"(\w+)"', source)) == set(KINDS) - {"other"}


@given(st.integers(0, 1000), st.integers(0, 280), st.integers(20, 100))
def test_a_long_run_of_equal_returns_is_a_halt_and_chance_zeros_are_not(seed, start, length):
    rng = np.random.default_rng(seed)
    returns, index = rng.standard_normal(300) * (rng.random(300) > 0.1), pd.RangeIndex(300)
    assert halt_notes(returns, index) == []
    returns[start : start + length] = 0.0
    recent = np.count_nonzero(np.cumsum(np.abs(returns[start + length :]))) <= 10
    assert [x.code for x in halt_notes(returns, index)] == ["halt" if recent else "past_halt"]


def test_the_dow_has_no_halts(data_folder):
    dow = pd.read_csv(data_folder / "dji30ret.csv", index_col=0)
    assert halt_notes(dow.to_numpy(), dow.index, dow.columns) == []


def test_a_halt_is_named_in_all_that_is_built_on_one_series(b):
    with pytest.warns(HALT):
        fit = jg.fit(b[:380], ZERO_MEAN).update(np.zeros(20))
    with pytest.warns(HALT):
        refitted = [
            jg.rolling(fit.returns, ZERO_MEAN, window=395),
            jg.fit_many(fit.returns.to_frame(), ZERO_MEAN),
            jg.select(fit.returns, [ZERO_MEAN]),
        ]
    built = [jg.forecast(fit), jg.value_at_risk(fit), jg.intervals(fit, m=20), jg.news_impact(fit)]
    for result in (fit, *built, *refitted):
        assert "halt" in codes(result) and "seems to have halted" in " ".join(repr(result).split())


def test_a_halt_is_named_in_all_that_is_built_on_a_panel():
    with pytest.warns(HALT, match=r"miner \(every return is 0 for 20 periods"):
        fit = jg.fit_dcc(PANEL.assign(miner=halted(PANEL.miner.to_numpy())))
    with warnings.catch_warnings(action="ignore"):
        results = [
            *(jg.forecast(fit), jg.value_at_risk(fit), jg.constant_correlation_test(fit, m=20)),
            *(jg.bootstrap(fit, replicates=5), jg.intervals(fit, replicates=9, level=0.8)),
            jg.rolling(fit, window=len(PANEL) - 10, step=10),
        ]
    for result in (fit, *results):
        assert codes(result).count("halt") == 1, type(result)
    for bare in (fit.min_variance_weights, fit.covariance, fit.betas, lambda: jg.simulate(fit, 2)):
        with pytest.warns(HALT, match="miner"):
            bare()


def test_mixed_units_reach_the_risk():
    fit = jg.fit_dcc(PANEL.assign(bond=100 * PANEL.bond))
    assert "mixed_units" in codes(jg.value_at_risk(fit))


@pytest.mark.slow
def test_a_component_fit_with_no_alpha_is_not_called_constant(b):
    point = {"omega": 0.05, "alpha1": 0.0, "beta1": 0.5, "rho": 0.95, "phi": 0.35}
    fit = jg.evaluate(b, jg.Model(jg.Component(), mean="zero"), point)
    assert "unidentified" in codes(fit) and "constant" not in " ".join(fit.notes)


@pytest.mark.parametrize(
    ("factor", "message"), [(-1.2, "Change its sign"), (0.8, "es is below var in 500 of 500")]
)
def test_an_impossible_shortfall_is_refused(b, factor, message):
    var = np.full(500, 2.3)
    with pytest.raises(jg.InputError, match=message):
        jg.backtest(b[:500], var, es=factor * var)
    with pytest.warns(jg.JaxgarchWarning.of("mixed_units")):
        jg.backtest(b[:500], var, es=120 * var)
