"""The options that the readers share."""

import datetime
from typing import TypedDict

PERIODS = {"daily": "D", "weekly": "W", "monthly": "M"}


class ReadOptions(TypedDict, total=False):
    """Keyword options of the readers. Each is inferred or has no effect unless it is given.

    Attributes:
        kind: "prices" or "returns".
        start, end: The first and last date of the returns to keep, both included.
        frequency: "daily", "weekly" or "monthly": each period's last price, or its summed returns.
        separator: The character between columns.
        decimal: "." or ",".
        day_first: Whether 01/02/2024 is in February.
        encoding: A codec's name, such as "cp1252".
        sheet: A workbook's sheet, by name.
    """

    kind: str | None
    start: str | datetime.date | None
    end: str | datetime.date | None
    frequency: str | None
    separator: str | None
    decimal: str | None
    day_first: bool | None
    encoding: str | None
    sheet: str | None
