"""Dates as people write them. One format must fit a whole column."""

import re
from collections.abc import Sequence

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


def is_date_number(cells: Sequence[str], named: bool) -> bool:
    """Whether integers are YYYYMMDD, YYYYMM or epochs; under a date's name, years or Excel days."""
    month = r"(18|19|20)\d\d(0[1-9]|1[0-2])"
    patterns = [rf"{month}([0-2]\d|3[01])?", r"(\d{9,10}|\d{12,13}|\d{15,16}|\d{18,19})(\.0*)?"]
    patterns += [r"(18|19|20)\d\d", r"[1-7]\d{4}(\.\d+)?"] * named
    if named and _are_early_epochs(cells):
        return True
    if not cells or not any(
        all(re.fullmatch(pattern, cell.strip()) for cell in cells) for pattern in patterns
    ):
        return False
    steps = np.diff([float(cell) for cell in cells])
    return named or bool(len(steps) and max(np.mean(steps >= 0), np.mean(steps <= 0)) > 0.9)


def _from_numbers(cells: pa.Array, example: str) -> pd.DatetimeIndex | None:
    if not re.fullmatch(r"-?\d+(\.\d*)?", example):
        return None
    digits, middle = len(example.partition(".")[0]), len(cells) // 2
    early = _are_early_epochs(cells[max(0, middle - 10) : middle + 10].to_pylist())
    if not early and digits not in (5, *_EPOCH_DIGITS):
        return None
    readable = pc.match_substring_regex(cells, r"^-?\d+(\.\d*)?$")
    values = pc.cast(pc.if_else(readable, cells, None), pa.float64()).to_numpy(zero_copy_only=False)
    if digits == 5 and not early:
        return pd.to_datetime(values, unit="D", origin="1899-12-30").round("s")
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
    return pd.DatetimeIndex(found)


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


def parse_dates(cells: pa.Array, day_first: bool | None) -> pd.DatetimeIndex:
    """Dates without a zone, NaT where unreadable.

    Times with an offset become UTC, unless there is one row a day: then the local date is the date.
    """
    cells = pc.utf8_trim_whitespace(cells)
    example = cells[len(cells) // 2].as_py()
    if (found := _from_numbers(cells, example)) is not None:
        return found
    if not re.search(rf"{_CLOCK}{_ZONE}$", example):
        return _from_text(cells, example, day_first)
    parts = pc.extract_regex(
        cells,
        r"^(?P<local>.*?)(?: ?(?:Z|(?:UTC|GMT)?(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d\d)?|"
        r"[A-Z]{3,4}))$",
    )
    local = _from_text(pc.coalesce(pc.struct_field(parts, "local"), cells), example, day_first)
    if local.normalize().is_unique:
        return local.normalize()
    sign, hours, minutes = (
        pc.struct_field(parts, name).fill_null("") for name in ("sign", "hours", "minutes")
    )
    hours, minutes = (
        pc.cast(pc.utf8_lpad(x, 2, "0"), pa.int64()).to_numpy() for x in (hours, minutes)
    )
    east = np.where(pc.equal(sign, "-").to_numpy(zero_copy_only=False), -1, 1)
    return local - pd.to_timedelta(east * (60 * hours + minutes), unit="min")
