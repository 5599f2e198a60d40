"""Stored times, given back their zone and frequency."""

import re
from contextlib import suppress

import pandas as pd

from jaxgarch.errors import warn
from jaxgarch.io.zones import zone_from
from jaxgarch.notes import Note


def dates_from(index: pd.DatetimeIndex, zone: str | None, freq: str | None) -> pd.DatetimeIndex:
    """Times in UTC, with their zone and frequency as far as the text holds them."""
    if zone:
        if (found := zone_from(zone)) is None:
            warn(
                Note(
                    "time_zone",
                    f"The file names its time zone only as {zone!r}, so its times are shown in "
                    "UTC.",
                )
            )
        index = index.tz_localize("UTC").tz_convert(found or "UTC")
    step: object = freq
    if offset := re.fullmatch(r"<(?:(\d+) \* )?DateOffsets?: (.*)>", freq or ""):
        parts = {unit: int(size) for unit, size in re.findall(r"(\w+)=(-?\d+)", offset[2])}
        step = pd.DateOffset(int(offset[1] or 1), **parts)
    # A name does not hold a calendar's holidays or hours, so it need not fit the dates.
    with suppress(ValueError, TypeError):
        return pd.DatetimeIndex(index, freq=step) if freq and "C" not in freq else index
    return index
