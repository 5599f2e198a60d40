"""Dates as people write them. One format must fit a whole column."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxgarch.errors import InputError
from jaxgarch.io.names import fold
from jaxgarch.wording import either

_MONTHS = {
    "Jan": "jan ene gen sty",
    "Feb": "feb fev lut",
    "Mar": "mar mrz maa mrt maer",
    "Apr": "apr avr abr kwi",
    "May": "may mai mag mei maj",
    "Jun": "jun juin giu cze",
    "Jul": "jul juil lug lip",
    "Aug": "aug aou ago sie",
    "Sep": "sep set wrz",
    "Oct": "oct okt out ott paz",
    "Nov": "nov lis",
    "Dec": "dec dez dic gru",
}
_WEEKDAY = r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +"
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AaPp][Mm])?"
_ZONE = r" ?(?:Z|(?:UTC|GMT)?[+-]\d\d(?::?\d\d)?|[A-Z]{3,4})"
_WORD = r"[^\W\d_]{3,10}\.?"
_DAY = (
    rf"\d{{1,4}}([-/. ]) ?\d{{1,2}}\1 ?\d{{1,4}}\.?|\d{{4}}[-/MQ]Q?\d\d?|\d\d?/\d{{4}}|(?:19|"
    rf"20)\d{{6}}(?=[ T])|\d{{4}}[年년] ?\d\d?[月월] ?\d\d?[日일]"
    rf"|(?:\d{{1,4}}(?:st|nd|rd|th|\.)?[-/ ]?(?:de )?)?{_WORD}[-/ ]?(?:de )?(?:\d\d?(?:st|nd|rd|"
    rf"th)?,?[-/ ])?\d{{2,4}}"
)
_DATE_LIKE = re.compile(rf"(?:{_DAY})(?:,?[ T]+(?:{_CLOCK}|\d{{6}})(?:{_ZONE})?)?")
_DAY_FORMATS = (
    *(
        "%Y %m %d",
        "%Y%m%d",
        "%d %m %Y",
        "%m %d %Y",
        "%d %m %y",
        "%m %d %y",
        "%d %b %Y",
        "%b %d %Y",
        "%Y %b %d",
    ),
    *("%d %b %y", "%b %d %y", "%Y %m", "%m %Y", "%Y%m", "%b %Y", "%b %y", "%Y"),
)
_CLOCK_FORMATS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p", " %H%M%S")
_EPOCH_DIGITS = (9, 10, 12, 13, 15, 16, 18, 19)


def _month_of(word: str) -> str | None:
    return next(
        (name for name, stems in _MONTHS.items() if fold(word).startswith(tuple(stems.split()))),
        None,
    )


def is_date(cell: str) -> bool:
    """Whether a cell is written as a date. Bare integers are judged by `is_date_number`."""
    cell = re.sub(_WEEKDAY, "", cell.strip())
    if not _DATE_LIKE.fullmatch(cell) or re.fullmatch(r"\d{1,3}([. ]\d{3})+", cell):
        return False
    word = re.search(_WORD, re.split(_CLOCK, cell)[0])
    return word is None or _month_of(word[0]) is not None


def is_clock(cell: str) -> bool:
    return bool(re.fullmatch(_CLOCK, cell.strip()))


def _are_early_epochs(cells: Sequence[str]) -> bool:
    """Whether these count from 1970 with a sign or few digits, which their whole minutes show."""
    if len(cells) < 3 or not all(re.fullmatch(r"-?\d{1,19}(\.0*)?", x.strip()) for x in cells):
        return False
    values = np.array([float(cell) for cell in cells])
    steps = np.diff(values)
    return bool(steps.any() and (steps % 60 == 0).all() and np.abs(values).max() > 1e5)


def is_ordered(values: np.ndarray) -> bool:
    """Whether nearly all steps go one way, as those of dates do, even in a long table."""
    steps = np.diff(values)
    steps = steps[steps != 0]
    return bool(len(steps) and max(np.mean(steps > 0), np.mean(steps < 0)) > 0.9)


def is_date_number(cells: Sequence[str], named: bool) -> bool:
    """Whether integers are YYYYMMDD, YYYYMM or epochs; under a date's name, years or Excel days."""

    def written_as(*patterns: str) -> bool:
        return any(all(re.fullmatch(x, cell.strip()) for cell in cells) for x in patterns)

    if not cells or (named and _are_early_epochs(cells)):
        return bool(cells)
    month = r"(18|19|20)\d\d(0[1-9]|1[0-2])"
    if written_as(rf"{month}([0-2]\d|3[01])?", r"(\d{9,10}|\d{12,13}|\d{15,16}|\d{18,19})(\.0*)?"):
        return named or is_ordered(np.array(cells, float))
    if not named or not written_as(r"(18|19|20)\d\d", r"[1-7]\d{4}(\.\d+)?"):
        return False
    # The prices of an asset called DAY can be of this size too, but they wander.
    values = np.array(cells, float)
    return is_ordered(values) or not np.ptp(values) or _are_whole_days(values)


def _are_whole_days(values: np.ndarray) -> bool:
    """Whether Excel days in any order miss two days of the week, as trading days do."""
    return len(values) > 20 and not (values % 1).any() and len(np.unique(values % 7)) <= 5


def _from_numbers(cells: pa.Array, example: str, epoch: str) -> pd.DatetimeIndex | None:
    if not re.fullmatch(r"-?\d+(\.\d*)?", example):
        return None
    digits, middle = len(example.partition(".")[0]), len(cells) // 2
    early = _are_early_epochs(cells[max(0, middle - 10) : middle + 10].to_pylist())
    if not early and digits not in (5, *_EPOCH_DIGITS):
        return None
    readable = pc.match_substring_regex(cells, r"^-?\d+(\.\d*)?$")
    values = pc.cast(pc.if_else(readable, cells, None), pa.float64()).to_numpy(zero_copy_only=False)
    if digits == 5 and not early:
        return pd.to_datetime(values, unit="D", origin=epoch).round("s")
    # The unit is the largest of seconds, milli-, micro- and nanoseconds that stays before 2286.
    thousands = np.searchsorted([1e10, 1e13, 1e16], np.nanmax(np.abs(values)))
    # Close to 1970 the size says little, but seconds are not all multiples of 60,000.
    thousands = max(thousands, np.intp(len(values) > 9 and not np.nansum(values % 60_000)))
    times = pd.to_datetime(np.round(values / (1e-3, 1, 1e3, 1e6)[thousands]), unit="ms")
    # A history this long is of daily bars, whose time is only that of the opening.
    daily = times.min().year < 1973 and times.normalize().is_unique
    return times.normalize() if daily else times


def _normalised(cells: pa.Array, example: str) -> pa.Array:
    """Spaces between the parts, English month names, and no weekday or fraction of a second."""
    if re.search(r"[^\W\d_]", example):
        cells = pc.replace_substring_regex(cells, _WEEKDAY, "")
        cells = pc.replace_substring_regex(
            cells, r"(\d)(?:st|nd|rd|th|T|M|年|月|日|년|월|일)| de ", r"\1 "
        )
        for quarter in range(1, 5) if "Q" in example else ():
            cells = pc.replace_substring(cells, f"Q{quarter}", f" {3 * quarter}")
        words = pc.struct_field(pc.extract_regex(cells, r"(?P<word>\pL{3,})"), "word")
        for word in filter(None, pc.unique(words).to_pylist()[:64]):
            if month := _month_of(word):
                cells = pc.if_else(
                    pc.equal(words, word).fill_null(False),
                    pc.replace_substring(cells, word, f" {month} "),
                    cells,
                )
        cells = pc.replace_substring_regex(cells, r"(?i)(\d)([ap]m)$", r"\1 \2")
    if ":" in example:
        cells = pc.replace_substring_regex(cells, r"(:\d\d)[.,]\d+", r"\1")
    return pc.utf8_trim_whitespace(pc.replace_substring_regex(cells, r"[-/., ]+", " "))


def _with_format(text: pd.Series, day_format: str, has_clock: bool) -> pd.DatetimeIndex:
    found = pd.Series(pd.NaT, text.index, "datetime64[us]")
    for clock in _CLOCK_FORMATS if has_clock else _CLOCK_FORMATS[:1]:
        if (open_rows := found.isna()).any():
            found[open_rows] = pd.to_datetime(
                text[open_rows], format=day_format + clock, errors="coerce"
            )
    dates = pd.DatetimeIndex(found)
    return _in_their_century(dates) if "%y" in day_format and not dates.hasnans else dates


def _moved(dates: pd.DatetimeIndex, years: np.ndarray) -> pd.DatetimeIndex:
    """The same days and times, in these years."""
    months = (12 * (years - 1970) + dates.month.to_numpy() - 1).astype("datetime64[M]")
    within = dates.to_numpy() - dates.to_numpy().astype("datetime64[M]")
    return pd.DatetimeIndex(months + within)


def _in_their_century(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Two-digit years, so that the rows keep their order and do not end in the future."""
    latest, years = pd.Timestamp.now().year + 1, dates.year.to_numpy(int)
    unbroken = np.unwrap(years, period=100)
    if len(set(np.sign(np.diff(unbroken))) - {0}) > 1 and np.ptp(unbroken) >= 100:
        # Stacked series start again, which says nothing of the century.
        return _moved(dates, latest - (latest - years) % 100)
    past = _moved(dates, unbroken - 100 * -((latest - unbroken.max()) // 100))
    later = _moved(past, past.year.to_numpy(int) + 100)
    # A schedule of future trading days would fall on Sundays a century earlier.
    sundays = [(x.day_of_week == 6).mean() for x in (past, later)]
    return later if sundays[0] > 0.1 and not sundays[1] and len(dates) > 20 else past


def _from_text(cells: pa.Array, example: str, day_first: bool | None) -> pd.DatetimeIndex:
    try:
        return pd.DatetimeIndex(pc.cast(cells, pa.timestamp("us")).to_numpy(zero_copy_only=False))
    except pa.ArrowInvalid:
        pass
    probe = cells.take(np.unique(np.linspace(0, len(cells) - 1, 200).astype(int)))
    example = max(probe.to_pylist(), key=len)
    text = _normalised(cells, example).to_pandas()
    has_clock = bool(re.search(r":|[ T]\d{6}$", example))
    few = _normalised(probe, example).to_pandas()
    barred = {None: (), True: ("%m %d",), False: ("%d %m",)}[day_first]
    packed = {6: "%Y%m", 8: "%Y%m%d"}.get(len(few.iloc[0].split(" ")[0]))
    formats = [
        x for x in _DAY_FORMATS if not x.startswith(barred) and (x == packed or "%Y%m" not in x)
    ]
    fits = {x: _with_format(few, x, has_clock).notna().sum() for x in formats}
    readings = [_with_format(text, x, has_clock) for x in formats if fits[x] == max(fits.values())][
        :2
    ]
    fewest = min(reading.isna().sum() for reading in readings)
    readings = [reading for reading in readings if reading.isna().sum() == fewest]
    ordered = [x for x in readings if x.is_monotonic_increasing or x.is_monotonic_decreasing]
    readings = ordered or readings
    if len(readings) > 1 and not fewest and not readings[0].equals(readings[1]):
        raise InputError(
            f"In dates such as {example} the day and the month could swap. Say which comes first, "
            "with " + either("day_first=.", "--day-first or --month-first.")
        )
    return readings[0]


class Dates(NamedTuple):
    """`local_days` are given where offsets made `times` UTC, in case each series has one a day."""

    times: pd.DatetimeIndex
    local_days: pd.DatetimeIndex | None = None


def parse_dates(cells: pa.Array, day_first: bool | None, epoch: str) -> Dates:
    """Dates without a zone, NaT where unreadable. A count of days starts at `epoch`.

    Times with an offset become UTC, unless there is one time a day: then the local date counts.
    """
    cells = pc.utf8_trim_whitespace(cells)
    example = cells[len(cells) // 2].as_py()
    if (found := _from_numbers(cells, example, epoch)) is not None:
        return Dates(found)
    if not re.search(rf"{_CLOCK}{_ZONE}$", example):
        return Dates(_from_text(cells, example, day_first))
    parts = pc.extract_regex(
        cells,
        r"^(?P<local>.*?)(?: ?(?:Z|(?:UTC|GMT)?(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d\d)?|"
        r"[A-Z]{3,4}))$",
    )
    local = _from_text(pc.coalesce(pc.struct_field(parts, "local"), cells), example, day_first)
    if local.unique().normalize().is_unique:
        return Dates(local.normalize())
    sign, hours, minutes = (
        pc.struct_field(parts, name).fill_null("") for name in ("sign", "hours", "minutes")
    )
    hours, minutes = (
        pc.cast(pc.utf8_lpad(x, 2, "0"), pa.int64()).to_numpy() for x in (hours, minutes)
    )
    east = np.where(pc.equal(sign, "-").to_numpy(zero_copy_only=False), -1, 1)
    offsets = pd.to_timedelta(east * (60 * hours + minutes), unit="min")
    return Dates(local - offsets, local.normalize())
