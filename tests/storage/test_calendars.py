"""Whatever saves, loads."""

import datetime

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import B_PARAMS, ZERO_MEAN

import jaxgarch as jg
from jaxgarch.storage import codec

N = 120
DAYS = pd.date_range("2020-01-06 09:00", periods=N)
NAMED = datetime.timezone(datetime.timedelta(hours=-3, minutes=-30), "Local")
ZONES = [tz.gettz("America/New_York"), tz.tzutc(), tz.tzoffset("X", 3600), NAMED, "Europe/Paris"]
STEPS = [
    pd.offsets.BusinessHour(),
    pd.offsets.BusinessHour(start="08:00", end="20:00"),
    pd.DateOffset(months=1),
    pd.DateOffset(2, days=3),
    pd.offsets.CustomBusinessDay(holidays=["2020-01-08"]),
    "W-FRI",
]
DATED = [
    *(DAYS.tz_localize(zone) for zone in ZONES),
    *(pd.date_range(DAYS[0], periods=N, freq=step) for step in STEPS),
]
INDEXES = [
    *DATED,
    DAYS.to_period("D"),
    DAYS - DAYS[0],
    pd.Index(DAYS.date),
    DAYS.strftime("%Y-%m-%d"),
    pd.CategoricalIndex(DAYS),
    pd.interval_range(0, N),
    pd.MultiIndex.from_product([["A"], DAYS.tz_localize(ZONES[0])]),
    pd.Index(np.arange(N) / 2),
    pd.Index([datetime.time(9 + k // 60, k % 60) for k in range(N)]),
]
RESULTS = [
    lambda fit: fit,
    lambda fit: jg.value_at_risk(fit),
    lambda fit: jg.forecast(fit, 2),
    lambda fit: jg.simulate_ahead(fit, 2, paths=3),
    lambda fit: jg.fit_many(fit.returns.to_frame(), ZERO_MEAN),
    lambda fit: jg.rolling(fit.returns, ZERO_MEAN, window=N - 4, horizon=2, paths=100),
    lambda fit: jg.backtest(fit.returns, 2 * fit.volatility),
]


@pytest.mark.slow
@pytest.mark.parametrize("index", INDEXES, ids=range(len(INDEXES)))
@settings(max_examples=7)
@given(make=st.sampled_from(RESULTS))
def test_every_result_loads_under_every_index(b, tmp_path_factory, index, make):
    result = make(jg.evaluate(pd.Series(b[:N], index), ZERO_MEAN, B_PARAMS))
    jg.save(result, path := tmp_path_factory.mktemp("saved") / "result")
    loaded = jg.load(path)
    assert loaded.to_json() == result.to_json()
    if isinstance(result, jg.Fit):
        assert list(map(str, loaded.returns.index)) == list(map(str, index))


@pytest.mark.filterwarnings("ignore:The file names its time zone")
@pytest.mark.parametrize("index", DATED, ids=range(len(DATED)))
def test_zones_as_format_one_wrote_them_load(b, index, tmp_path, monkeypatch):
    monkeypatch.setattr(codec, "zone_text", lambda index: index.tz and str(index.tz))
    jg.save(jg.evaluate(pd.Series(b[:N], index), ZERO_MEAN, B_PARAMS), tmp_path / "fit")
    assert (jg.load(tmp_path / "fit").returns.index == index).all()
