"""The data's own time: what one step is called, and how many make a year."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

_DAY, _YEAR = pd.Timedelta(days=1), pd.Timedelta(days=365.25)
_CONVENTIONS = (
    (365, "day", "daily"),
    (252, "trading day", "daily"),
    (52, "week", "weekly"),
    (12, "month", "monthly"),
    (4, "quarter", "quarterly"),
    (1, "year", "yearly"),
)
_SLACK = 0.09
# In words, a bar's length cannot be misread as part of the count before it.
_WORDS: dict[float, str] = {
    2: "two",
    3: "three",
    4: "four",
    5: "five",
    10: "ten",
    15: "fifteen",
    30: "thirty",
}


class Cadence(NamedTuple):
    """`basis` says where `per_year` comes from, or why it is None."""

    noun: str
    adjective: str
    per_year: float | None
    basis: str

    @property
    def plural(self) -> str:
        return f"{self.noun}s"

    @property
    def annual(self) -> float:
        """The factor that annualises a volatility, or 1 if the year is not known."""
        return math.sqrt(self.per_year or 1)

    def span(self, steps: float) -> str:
        return f"{steps:,.10g} {self.noun if steps == 1 else self.plural}"

    def ahead(self, steps: int) -> str:
        return f"next {self.noun if steps == 1 else self.span(steps)}"


def _intraday(gap: pd.Timedelta) -> tuple[str, str]:
    seconds = gap.total_seconds()
    size, unit = next(
        (seconds / length, unit)
        for length, unit in ((3600, "hour"), (60, "minute"), (1, "second"))
        if seconds % length == 0 or length == 1
    )
    if size == 1:
        return unit, "hourly" if unit == "hour" else f"one-{unit}"
    length = _WORDS.get(size, f"{size:g}") + f"-{unit}"
    return f"{length} bar", length


def _convention(rate: float) -> tuple[int, str, str] | None:
    return next((x for x in _CONVENTIONS if abs(rate / x[0] - 1) <= _SLACK), None)


def _from_dates(index: pd.DatetimeIndex) -> Cadence:
    gaps = index[1:] - index[:-1]
    gap = gaps.median()
    if gap < 0.8 * _DAY:
        noun, adjective = _intraday(gap)
        days = index.normalize()
        weekends = np.mean(days.day_of_week == 5) > 0.05
        each, yearly = int(days.value_counts().median()), 365 if weekends else 252
        basis = f"the file has {each:,} {noun}s in a typical day, and a year has {yearly} such days"
        return Cadence(noun, adjective, each * yearly, basis)
    # A suspension of trading is no evidence of how long a step is.
    rate = _YEAR / gaps[gaps <= 15 * gap].mean()
    usual = _convention(rate)
    if gap < 1.5 * _DAY:
        # Holidays move a short series' rate, but not the days of the week that it trades on.
        weekdays = int((index.day_of_week.value_counts(normalize=True) > 0.05).sum())
        usual = _convention({7: 365, 5: 252}.get(weekdays, rate) if rate > 180 else rate)
    if usual:
        per_year, noun, adjective = usual
        return Cadence(noun, adjective, per_year, f"a year is taken as {per_year} {noun}s")
    names = ("trading day", "daily") if gap < 1.5 * _DAY else ("observation", "per observation")
    rate = float(f"{rate:.3g}")
    return Cadence(*names, rate, f"the file has about {rate:g} {names[0]}s a year")


def cadence_of(index: pd.Index, per_year: float | None = None) -> Cadence:
    """`per_year` is the user's own count, which overrides the dates'."""
    if isinstance(index, pd.DatetimeIndex):
        found = _from_dates(index)
    else:
        usual = _convention(per_year) if per_year else None
        basis = "the file has no dates. Give --periods-per-year, such as 252 for trading days"
        found = Cadence(*(usual[1:] if usual else ("observation", "per observation")), None, basis)
    if per_year is None:
        return found
    return found._replace(per_year=per_year, basis=f"a year was given as {found.span(per_year)}")


def ends_early(index: pd.Index) -> bool:
    """Whether the last step of weekly or slower data is cut short, as resampling can leave it."""
    if not isinstance(index, pd.DatetimeIndex):
        return False
    gaps = index[1:] - index[:-1]
    return bool(gaps.median() >= 6 * _DAY and gaps[-1] < 0.7 * gaps.median())
