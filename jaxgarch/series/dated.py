"""A slow series on its own dates, as the lags that each return's period knows of it."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxgarch.errors import InputError
from jaxgarch.labels import label_text
from jaxgarch.limits import MAX_MIDAS_LAGS, check_count
from jaxgarch.models.model import Model
from jaxgarch.models.process import DatedSeries
from jaxgarch.notes import Note
from jaxgarch.series.arrays import as_floats, one_series
from jaxgarch.series.ordering import check_order, comparable, times_of
from jaxgarch.wording import either

# In the series' usual steps: a pause that gets a note, and one that is refused.
_GAP, _LONGEST_GAP = 1.6, 3.3
# A daily series pauses for this many days over holidays.
_HOLIDAYS = 8
_MOST_REPEATED = 0.6


def _days(labels: pd.Index) -> np.ndarray:
    """Dates in days, or whole numbers as they are."""
    if not isinstance(labels, pd.DatetimeIndex):
        return labels.to_numpy(float)
    return np.asarray((labels - pd.Timestamp(0)) / pd.Timedelta(days=1))


def _dates(index: pd.Index) -> pd.Index | None:
    """Each label's local date and time, or its number. None if it has neither."""
    if (times := times_of(index)) is None:
        return index if index.dtype.kind in "iu" else None
    if isinstance(times, pd.DatetimeIndex):
        return times.tz_localize(None)
    return comparable(times) if isinstance(times, pd.PeriodIndex) else None


def given_series(model: Model, regressors: object) -> object:
    """What the caller gave under the name of the model's dated series, if anything."""
    if (dated := model.variance._dated) is None:
        return None
    if isinstance(regressors, Mapping | pd.DataFrame):
        return regressors.get(dated.name)
    return regressors


class SlowSeries(NamedTuple):
    """A checked series, without its missing values. A period's label is its last day."""

    dated: DatedSeries
    values: np.ndarray
    labels: pd.Index

    @classmethod
    def checked(cls, dated: DatedSeries, given: pd.Series) -> "SlowSeries":
        what = f"series {dated.name}"
        values, index = one_series(given, f"The {what}")
        check_order(index, what)
        if isinstance(times := times_of(index), pd.PeriodIndex):
            index = times.to_timestamp(how="end").normalize()
        labels, present = _dates(index), ~np.isnan(values)
        if labels is None or not (labels.is_monotonic_increasing and labels.is_unique):
            raise InputError(f"The {what} needs increasing dates as its index.")
        values, labels = values[present], labels[present]
        if np.isinf(values).any():
            where = label_text(labels[np.argmax(np.isinf(values))])
            raise InputError(f"The {what} is infinite at {where}.")
        if len(values) < dated.lags:
            raise InputError(
                f"The {what} has {len(values)} values, too few for {dated.lags} lags. Give a "
                "longer series, or lower the lags."
            )
        return cls(dated, values, labels)

    def counts(self, periods: pd.Index) -> np.ndarray:
        """How many values are known in each period: those with an earlier date."""
        own = _dates(periods)
        dated = isinstance(self.labels, pd.DatetimeIndex)
        if own is None or isinstance(own, pd.DatetimeIndex) != dated:
            raise InputError(
                f"The series {self.dated.name} and the returns must both have dates, or both be "
                "numbered by the returns' rows, so that no value is used before its time."
            )
        ours, theirs = _days(self.labels), _days(own)
        # A value with no time of day is known only once its day is over.
        return np.searchsorted(ours, theirs if (ours % 1).any() else np.floor(theirs))

    def columns(self, periods: pd.Index, rows: slice) -> dict[str, np.ndarray]:
        """For all the periods. Those in `rows` must have every lag."""
        counts, (name, lags) = self.counts(periods), self.dated
        if (short := counts[rows] < lags).any():
            raise InputError(
                f"The series {name} is too short: only {counts[rows][short][-1]} of its values lie "
                f"before {label_text(periods[rows][short][-1])}, and the model has {lags} lags. "
                f"Begin the returns after {label_text(self.labels[lags - 1])}, or give more values."
            )
        each = enumerate(self.dated.columns, 1)
        return {column: self.values[np.maximum(counts - k, 0)] for k, column in each}

    def notes(self, periods: pd.Index) -> list[Note]:
        """Of the part that these periods use. Worse faults are raised."""
        counts, (name, lags) = self.counts(periods), self.dated
        used = slice(max(counts[0] - lags, 0), counts[-1])
        values, own = self.values[used], _dates(periods)
        assert own is not None
        ends = self.labels[used].append(own[-1:])
        pauses, step = np.diff(_days(ends)), np.median(np.diff(_days(self.labels)))
        if (np.diff(values) == 0).mean() > _MOST_REPEATED and len(values) > len(periods) / 2:
            raise InputError(
                f"The series {name} repeats its values from one return to the next, so its lags "
                "would count returns. Keep one row for each of its own weeks, months or quarters."
            )
        step = max(step, _HOLIDAYS / _GAP * isinstance(ends, pd.DatetimeIndex))
        worst, notes = int(pauses.argmax()), []
        pause = f"has no value between {label_text(ends[worst])} and {label_text(ends[worst + 1])}"
        if pauses[worst] > _LONGEST_GAP * step:
            raise InputError(
                f"The series {name} {pause}, a gap of {pauses[worst] / step:.0f} of its usual "
                "steps. Fill it in, or leave out the returns that it reaches."
            )
        if count := int((pauses > _GAP * step).sum()):
            text = (
                f"The series {name} {pause}{f', one of {count} such gaps' * (count > 1)}. Lags "
                "count its rows, so after a gap they reach further back."
            )
            notes.append(Note("label_gap", text))
        if isinstance(self.labels, pd.DatetimeIndex) and (self.labels.day == 1).all():
            text = (
                f"Every value of {name} is dated on the first of a month, and counts from the next "
                "day. If it describes the period that begins then, the model sees the future. Date "
                "each value on the day of its release."
            )
            notes.append(Note("look_ahead", text))
        return notes


def _periods_for(series: SlowSeries, periods: pd.Index | int, simulated: bool) -> pd.Index:
    """A simulation's periods are the weekdays from the first that has every lag."""
    if not isinstance(periods, int):
        return periods
    if not (simulated and isinstance(series.labels, pd.DatetimeIndex)):
        return pd.RangeIndex(periods)
    first = series.labels[series.dated.lags - 1].normalize() + pd.Timedelta(days=1)
    available = np.busday_count(first.date(), series.labels[-1].date())
    if periods > 2 * available + 100:
        raise InputError(
            f"The series {series.dated.name} is too short: after its first {series.dated.lags} "
            f"values it covers {max(available, 0)} weekdays, and {periods} are to be simulated."
        )
    return pd.bdate_range(first, periods=periods)


def lag_columns(
    dated: DatedSeries, given: object, periods: pd.Index | int, rows: slice, *, simulated: bool
) -> dict[str, np.ndarray]:
    """From a Series, or from a table that has a row for each period and a column for each lag."""
    if isinstance(given, pd.Series):
        series = SlowSeries.checked(dated, given)
        index = _periods_for(series, periods, simulated)
        columns = series.columns(index, rows)
        if len(index[rows]):
            series.notes(index[rows])
        return columns
    table = as_floats(f"The series {dated.name}", given)
    count = periods if isinstance(periods, int) else len(periods)
    if table.shape != (count, dated.lags):
        raise InputError(
            f"The series {dated.name} must be a pandas Series on its own dates, or else an array "
            f"of shape {(count, dated.lags)} with each period's lags, the latest first."
        )
    return dict(zip(dated.columns, table.T, strict=True))


def midas_lags(series: pd.Series, dates: pd.Index, lags: int = 12) -> pd.DataFrame:
    """The values of a slow series that `MIDAS` weighs on each of these dates, the latest first.

    The calls of `core`, which know no dates, take this table's values in place of the series.

    Examples:
        >>> import pandas as pd
        >>> import jaxgarch as jg
        >>> series = pd.Series([1.0, 2.0, 3.0], pd.date_range("2024-01", periods=3, freq="ME"))
        >>> jg.midas_lags(series, pd.to_datetime(["2024-03-15", "2024-04-15"]), 2).to_numpy()
        array([[2., 1.],
               [3., 2.]])
    """
    if not isinstance(series, pd.Series):
        raise InputError("series must be a pandas Series on its own dates.")
    dated = DatedSeries(str(series.name or "given"), check_count("lags", lags, 2, MAX_MIDAS_LAGS))
    check_order(index := pd.Index(dates), "returns")
    columns = lag_columns(dated, series, index, slice(None), simulated=False)
    return pd.DataFrame(columns, index).set_axis(pd.RangeIndex(1, lags + 1, name="lag"), axis=1)


def with_every_lag(
    model: Model, regressors: object, index: pd.Index, rows: slice, fewest: int
) -> tuple[slice, list[Note]]:
    """`rows` without the first returns, which lack some lags, and the notes on the series."""
    dated, given = model.variance._dated, given_series(model, regressors)
    if dated is None or not isinstance(given, pd.Series):
        return rows, []
    series = SlowSeries.checked(dated, given)
    dropped = int((series.counts(index[rows]) < dated.lags).sum())
    kept = slice(rows.start + dropped, rows.stop)
    if (left := kept.stop - kept.start) < fewest:
        raise InputError(
            f"The series {dated.name} is too short: its first {dated.lags} values, which only "
            f"supply lags, run to {label_text(series.labels[dated.lags - 1])}. That leaves {left} "
            f"returns, and the model needs {fewest}. Give earlier values, or lower the lags."
        )
    text = (
        f"The first {dropped:,} returns were left out, as {dated.name} has fewer than {dated.lags} "
        f"values before them. The sample begins at {label_text(index[kept.start])}."
    )
    return kept, [Note("dropped_periods", text)] * bool(dropped) + series.notes(index[kept])


def check_same_start(indexes: Iterable[pd.Index]) -> None:
    """Models that are set side by side must have lost the same returns to their lags."""
    shortest, *_, longest = sorted([*indexes] * 2, key=len)
    if len(shortest) < len(longest):
        raise InputError(
            f"A MIDAS series has every lag only from {label_text(shortest[0])} on, so the earlier "
            "returns cannot be used here. Begin the returns there" + either(".", ", with --start.")
        )


def _following(past: pd.Index, horizon: int) -> pd.Index:
    """The likely labels of the next periods: weekdays, if the returns are on weekdays."""
    if not isinstance(own := _dates(past), pd.DatetimeIndex):
        return past if own is None else pd.RangeIndex(own[-1] + 1, own[-1] + 1 + horizon)
    step = (own[1:] - own[:-1]).median() if len(own) > 1 else pd.Timedelta(days=1)
    if step == pd.Timedelta(days=1) and (own.day_of_week < 5).all():
        return pd.bdate_range(own[-1] + step, periods=horizon)
    return pd.date_range(own[-1] + step, periods=horizon, freq=step)


def no_news(dated: DatedSeries, shape: int | tuple[int, ...]) -> dict[str, np.ndarray]:
    return {name: np.full(shape, 0.0 if k else np.nan) for k, name in enumerate(dated.columns)}


def future_lags(
    dated: DatedSeries, regressors: object, given: object, past: pd.Index, horizon: int
) -> dict[str, np.ndarray]:
    """The lags stay as they are, but for the later values of a series that is `given`."""
    if isinstance(regressors, Mapping) and dated.columns[0] in regressors:
        return {name: np.asarray(regressors[name]) for name in dated.columns}
    if isinstance(given, pd.Series):
        return SlowSeries.checked(dated, given).columns(_following(past, horizon), slice(None))
    if given is None:
        return no_news(dated, horizon)
    return lag_columns(dated, given, horizon, slice(None), simulated=False)


def as_known_at_origin(model: Model, future: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Columns with the steps ahead last, without the dated values that follow the first step."""
    if (dated := model.variance._dated) is None:
        return future
    first = np.arange(future[dated.columns[0]].shape[-1]) == 0
    return future | {k: np.where(first, future[k], x) for k, x in no_news(dated, ()).items()}


def future_notes(model: Model) -> list[Note]:
    if (dated := model.variance._dated) is None:
        return []
    text = (
        f"No new value of {dated.name} is forecast: the long-run component stays where the last "
        "one left it. To assume later values, "
        + either("pass the series with them as regressors=.", "add them to its file.")
    )
    return [Note("long_run", text)]
