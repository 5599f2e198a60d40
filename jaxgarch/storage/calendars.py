"""Time zones and frequencies as text, and back."""

import ast
import datetime
import re
import zoneinfo
from contextlib import suppress

import pandas as pd
from dateutil import tz

from jaxgarch.errors import warn


def zone_text(index: pd.DatetimeIndex) -> str | None:
    zone = index.tz
    named = isinstance(zone, datetime.timezone) and not str(zone).startswith("UTC")
    return zone and (repr(zone) if named else str(zone))


def zone_from(text: str) -> datetime.tzinfo | None:
    """None for a zone that the text does not identify."""
    if found := re.fullmatch(r"tzfile\('(?:.*zoneinfo[^/]*/)?(.*)'\)", text):
        known = found[1] in zoneinfo.available_timezones()
        return tz.gettz(found[1]) if known else None
    if found := re.fullmatch(r"tzoffset\((.*), (-?\d+)\)", text):
        return tz.tzoffset(ast.literal_eval(found[1]), int(found[2]))
    if found := re.fullmatch(r"pytz\.FixedOffset\((-?\d+)\)", text):
        return datetime.timezone(datetime.timedelta(minutes=int(found[1])))
    if found := re.fullmatch(r"datetime\.timezone\(datetime\.timedelta\((.*?)\), (.*)\)", text):
        parts = {unit: int(size) for unit, size in re.findall(r"(\w+)=(-?\d+)", found[1])}
        return datetime.timezone(datetime.timedelta(**parts), ast.literal_eval(found[2]))
    if text in ("tzutc()", "tzlocal()"):
        return tz.tzutc() if text == "tzutc()" else tz.tzlocal()
    with suppress(KeyError, ValueError, TypeError, OSError):
        return pd.Timestamp(0, tz=text).tz
    return None


def dates_from(index: pd.DatetimeIndex, zone: str | None, freq: str | None) -> pd.DatetimeIndex:
    """Times in UTC, with their zone and frequency as far as the text holds them."""
    if zone:
        if (found := zone_from(zone)) is None:
            warn(f"The file names its time zone only as {zone!r}, so its times are shown in UTC.")
        index = index.tz_localize("UTC").tz_convert(found or "UTC")
    step: object = freq
    if offset := re.fullmatch(r"<(?:(\d+) \* )?DateOffsets?: (.*)>", freq or ""):
        parts = {unit: int(size) for unit, size in re.findall(r"(\w+)=(-?\d+)", offset[2])}
        step = pd.DateOffset(int(offset[1] or 1), **parts)
    # A name does not hold a calendar's holidays or hours, so it need not fit the dates.
    with suppress(ValueError, TypeError):
        return pd.DatetimeIndex(index, freq=step) if freq and "C" not in freq else index
    return index
