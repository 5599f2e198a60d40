"""The data's own time: what one step is called, and how many make a year."""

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
# Holidays move a market's count of days by less than this share.
_SLACK = 0.09


class Cadence(NamedTuple):
    """`basis` says where `per_year` comes from, or why it is None."""

    noun: str
    adjective: str
    per_year: float | None
    basis: str

    @property
    def plural(self) -> str:
        return f"{self.noun}s"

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
    return f"{size:g}-{unit} bar", f"{size:g}-{unit}"


def _convention(rate: float) -> tuple[int, str, str] | None:
    return next((x for x in _CONVENTIONS if abs(rate / x[0] - 1) <= _SLACK), None)


def _from_dates(index: pd.DatetimeIndex) -> Cadence:
    gaps = index[1:] - index[:-1]
    gap = gaps.median()
    if gap < 0.8 * _DAY:
        noun, adjective = _intraday(gap)
        days = index.normalize()
        weekends = np.mean(days.dayofweek == 5) > 0.05
        each, yearly = int(days.value_counts().median()), 365 if weekends else 252
        basis = f"the file has {each:,} {noun}s in a typical day, and a year has {yearly} such days"
        return Cadence(noun, adjective, each * yearly, basis)
    # A suspension of trading is no evidence of how long a step is.
    rate = _YEAR / gaps[gaps <= 15 * gap].mean()
    if (usual := _convention(rate)) and (usual[0] > 52) == (gap < 1.5 * _DAY):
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
