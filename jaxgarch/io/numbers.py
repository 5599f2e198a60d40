"""Numbers as people write them: decimal commas, thousands marks, currency and percent signs."""

import re
from collections.abc import Callable, Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxgarch.errors import InputError
from jaxgarch.wording import keyword

MISSING = (
    "",
    ".",
    "..",
    "...",
    "-",
    "--",
    "\u2013",
    "\u2014",
    "?",
    ":",
    "na",
    "n/a",
    "n.a.",
    "n.a",
    "nan",
    "null",
    "none",
    "nil",
    "nd",
    "n/d",
    "#n/a",
    "#na",
    "#n/a n/a",
    "#nv",
    "<na>",
    "\\n",
    "missing",
    "holiday",
    "closed",
)
UNSTORED = "=FORMULA"
"""Stands in a workbook's cell for a formula whose value was never stored."""
_MISSING_CODES = (-44, -55, -66, -77, -88, -99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -99999)
_CODES = "USD|EUR|GBP|JPY|CHF|CAD|AUD"
_CURRENCY = f"(?:R|US|HK|[ACS])?[$€£¥₹₩₽₺¢]|^(?:{_CODES})|(?:{_CODES}|zł|kr|Kč)$"
_DECORATION = f"{_CURRENCY}|[ \t\u00a0\u202f\u2009'\u2019%\"=]"
_PLAIN = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_DIGITS = r"\d+([.,]\d*)?|[.,]\d+|\d{1,3}([.,]\d{2,3})*[.,]\d{3}([.,]\d*)?"
_NUMBER_LIKE = re.compile(rf"\(?[+\-\u2212\u2013]?({_DIGITS})([eE][+-]?\d+)?[KMB]?[)-]?")
_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def are_missing(cells: pa.Array) -> np.ndarray:
    folded = pc.utf8_lower(pc.utf8_trim_whitespace(cells))
    return pc.is_in(folded, pa.array(MISSING)).to_numpy(zero_copy_only=False)


def currency_of(cell: str) -> str:
    found = re.search(_CURRENCY, cell.strip())
    return found[0] if found else ""


def is_number(cell: str) -> bool:
    # A space inside a number must group thousands, or whole rows would pass for numbers.
    spaced = re.search(r"\d\s+[-+]?(?!\d{3}(\D|$))\d|[.,]\d+\s+[-+]?\d|\d\t", cell.strip())
    return (
        cell == UNSTORED
        or not spaced
        and bool(_NUMBER_LIKE.fullmatch(re.sub(_DECORATION, "", cell.strip())))
    )


def decimal_evidence(cells: Iterable[str]) -> set[str]:
    """The marks that some cell shows to be the decimal mark. 1,234 and 1.234 show nothing."""
    found = set()
    for cell in cells:
        digits = re.sub(r"[eE][+-]?\d+$|[^\d.,]", "", cell) if is_number(cell) else ""
        marks = re.findall("[.,]", digits)
        if len(marks) > 1 and len(set(marks)) == 1:
            if re.fullmatch(r"\d{1,3}([.,]\d{2,3})*[.,]\d{3}", digits):
                found.add("," if marks[0] == "." else ".")
        elif marks and not _GROUPED.fullmatch(digits):
            found.add(marks[-1])
    return found


def decimal_mark(own: list[str], neighbours: Callable[[], set[str]], dot_is_usual: bool) -> str:
    """Decide from the column, then from the file's evidence. `dot_is_usual` settles 1.234 alone."""
    evidence = decimal_evidence(own) or neighbours()
    if len(evidence) == 1:
        return min(evidence)
    marked = [cell for cell in own if is_number(cell) and re.search("[.,]", cell)]
    if not marked:
        return "."
    uniform = all("." in cell and "," not in cell for cell in own if is_number(cell))
    if dot_is_usual and uniform:
        return "."
    raise InputError(
        f"In numbers such as {marked[0].strip()} the mark could be a decimal or a thousands "
        "separator. "
        f"Say which is the decimal mark, with {keyword('decimal')}."
    )


def parse_numbers(cells: pa.Array, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """The values, NaN where missing, and which cells are neither numbers nor missing."""
    if decimal == ".":
        try:
            values = pc.cast(cells, pa.float64()).to_numpy(zero_copy_only=False)
            return values, np.isinf(values)
        except pa.ArrowInvalid:
            pass
    cells = pc.utf8_trim_whitespace(cells)
    missing = are_missing(cells)
    percent = pc.match_substring(cells, "%").to_numpy(zero_copy_only=False)
    text = pc.replace_substring(cells, ",", ".") if decimal == "," else cells
    plain = pc.and_(
        pc.match_substring_regex(text, _PLAIN),
        pc.invert(pc.match_substring(cells, "." if decimal == "," else ",")),
    )
    readable = plain
    if not (plain.to_numpy(zero_copy_only=False) | missing).all():
        text, readable = _cleaned(cells, decimal)
    values = pc.cast(pc.if_else(readable, text, None), pa.float64()).to_numpy(zero_copy_only=False)
    return np.where(percent, values / 100, values), ~np.isfinite(values) & ~missing


def _cleaned(cells: pa.Array, decimal: str) -> tuple[pa.Array, pa.Array]:
    group = "," if decimal == "." else "."
    text = pc.replace_substring_regex(cells, _DECORATION, "")
    text = pc.replace_substring_regex(
        text, r"^[\x{2212}\x{2013}](.*)$|^\((.*)\)$|^(.*)-$", r"-\1\2\3"
    )
    # A thousands mark anywhere but between groups of digits means that the convention is wrong.
    grouped = pc.match_substring_regex(
        text, rf"^[+-]?[1-9]\d{{0,2}}(\{group}\d{{2,3}})*\{group}\d{{3}}(\{decimal}\d*)?$"
    )
    misplaced = pc.and_(pc.match_substring(text, group), pc.invert(grouped))
    text = pc.replace_substring(pc.replace_substring(text, group, ""), ",", ".")
    return text, pc.and_(pc.match_substring_regex(text, _PLAIN), pc.invert(misplaced))


def missing_codes(values: np.ndarray) -> np.ndarray:
    """Where a number such as -99.99 stands for no value, as its size beside the rest shows."""
    if not (np.fmin.reduce(values) <= max(_MISSING_CODES) or np.fmax.reduce(values) >= 999):
        return np.zeros(len(values), bool)
    low, high = np.isin(values, _MISSING_CODES), np.isin(values, (999, 999.99, 9999, 99999))
    others = values[~(low | high | np.isnan(values))]
    lowest, size = others.min(initial=0), np.abs(others).max(initial=0)
    return (low & (values < 1.5 * lowest) | low & (values <= -99) & (lowest > -99)) | (
        high & (values > 5 * size) & (size > 0)
    )
