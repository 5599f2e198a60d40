import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxgarch.report.analysis import IntervalEstimate
from jaxgarch.report.cadence import cadence_of, ends_early
from jaxgarch.report.numbers import interval, number

HOURS = pd.date_range("2024", periods=2000, freq="h")
DAYS = pd.bdate_range("2020", periods=900)


@pytest.mark.parametrize(
    ("index", "noun", "per_year"),
    [
        (DAYS, "trading day", 252),
        (DAYS[:14], "trading day", 252),
        (DAYS[:300].append(DAYS[600:]), "trading day", 252),
        (
            pd.bdate_range("2020", periods=99, freq="C", weekmask="Sun Mon Tue Wed Thu"),
            "trading day",
            252,
        ),
        (pd.date_range("2020", periods=99), "day", 365),
        (pd.date_range("2020", periods=99, freq="W"), "week", 52),
        (pd.date_range("2020", periods=99, freq="BME"), "month", 12),
        (pd.date_range("2000", periods=99, freq="QE"), "quarter", 4),
        (pd.date_range("2020", periods=99, freq="14D"), "observation", 26.1),
        (HOURS, "hour", 24 * 365),
        (HOURS[(HOURS.day_of_week < 5) & (HOURS.hour < 7)], "hour", 7 * 252),
        (
            pd.date_range("2024", periods=999, freq="15min", tz="UTC"),
            "fifteen-minute bar",
            96 * 365,
        ),
        (pd.RangeIndex(99), "observation", None),
    ],
)
def test_the_step_and_the_year_come_from_the_dates(index, noun, per_year):
    found = cadence_of(index)
    assert (found.noun, found.per_year) == (noun, per_year)
    assert not ends_early(index)


def test_the_user_can_give_the_year():
    assert cadence_of(DAYS, 260)[:3] == ("trading day", "daily", 260)
    assert cadence_of(pd.RangeIndex(99), 52)[:3] == ("week", "weekly", 52)


@given(st.floats(1e-30, 1e30), st.sampled_from([-1, 1]))
def test_a_number_is_written_to_three_digits(size, sign):
    assert float(number(sign * size).replace(",", "")) == pytest.approx(sign * size, rel=5.1e-3)


def test_open_and_missing_ends_are_words():
    assert interval(IntervalEstimate(5, 2, float("inf")), unit="weeks") == "2.00 weeks or more"
    assert interval(IntervalEstimate(*[float("nan")] * 3)) == "not available"
