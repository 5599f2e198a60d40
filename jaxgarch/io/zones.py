"""Time zones as text, and back."""

import ast
import datetime
import re
import zoneinfo
from contextlib import suppress

import pandas as pd
from dateutil import tz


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
