"""Long tables: which column tells the stacked series apart, and what each series is called."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from jaxgarch.errors import InputError
from jaxgarch.io.dates import is_clock, is_date
from jaxgarch.io.names import Role
from jaxgarch.io.numbers import is_number
from jaxgarch.io.table import Table
from jaxgarch.labels import listing

_WHOLE_NUMBER = re.compile(r"\s*\d+(\.0*)?\s*")
# An unnamed number is taken for an identifier only where this share of the dates repeat.
_OFTEN = 0.2


class Stacks(NamedTuple):
    """`rows` holds each series' rows by its name, and `aliases` its other names and its code."""

    identifier: int
    name_column: int
    rows: dict[str, np.ndarray]
    aliases: dict[str, str]
    remarks: list[str]


class _Candidate(NamedTuple):
    """The least is the best identifier."""

    repeats: int
    has_blanks: bool
    is_changeable: bool
    series: int
    is_unnamed: bool
    column: int


def _codes(table: Table, k: int) -> np.ndarray:
    return pc.dictionary_encode(table.texts(k)).indices.to_numpy()


def _repeats(codes: np.ndarray, dates: pd.DatetimeIndex) -> int:
    return int(pd.DataFrame({"code": codes, "date": dates}).duplicated().sum())


def _holds_mixed_tickers(table: Table, k: int) -> bool:
    """Tickers such as 7203 may outnumber those with letters."""
    return (
        not table.always(k, is_number)
        and table.always(k, lambda x: _WHOLE_NUMBER.fullmatch(x) or not is_number(x))
        and 3 * (_codes(table, k).max() + 1) <= len(table.cells.lines)
    )


def _candidates(table: Table, dates: pd.DatetimeIndex | None) -> list[_Candidate]:
    rows, found = len(table.cells.lines), []
    repeated = 0 if dates is None or dates.is_unique else int(dates.duplicated().sum())
    columns = [k for k in range(len(table.names)) if k not in table.date_columns]
    # A spreadsheet's row numbers may stand before the identifier.
    leading = [k for k in columns if table.names[k]][:1]
    for k in columns:
        named = table.roles[k] == Role.SYMBOL
        is_text = k not in table.numeric or (repeated > 0 and _holds_mixed_tickers(table, k))
        is_code = not is_text and table.share(k, _WHOLE_NUMBER.fullmatch) == 1
        if not (is_code or (is_text and (named or repeated))) or table.is_empty(k):
            continue
        if is_text and not named and table.always(k, lambda x: is_date(x) or is_clock(x)):
            continue
        # A firm keeps its number when its ticker changes or passes to another firm.
        permanent = is_code and (named or k in leading)
        if (
            is_code
            and not (permanent and not table.varies(k))
            and not repeated
            and dates is not None
        ):
            continue
        codes = _codes(table, k)
        count, left = int(codes.max()) + 1, _repeats(codes, dates) if repeated else 0
        if is_text:
            # A column of remarks may change too, but does not explain the repeats.
            fits = (named and count > 1) or left < repeated / 2 > 1
        elif count == 1:
            fits = permanent and repeated < _OFTEN * rows and (named or dates is not None)
        elif dates is None:
            fits = named and np.count_nonzero(np.diff(codes)) == count - 1 < rows / 10
        else:
            fits = left < repeated / 2 and 3 * count <= rows and (named or repeated > _OFTEN * rows)
        if fits:
            blank = bool(pc.any(pc.equal(table.texts(k), "")).as_py())
            found.append(_Candidate(left, blank, not permanent, count, not named, k))
    return sorted(found)


def _name_column(table: Table, best: _Candidate, candidates: list[_Candidate]) -> int:
    """The column by which the series are called: one of text, where there is one."""
    texts = [
        x
        for x in candidates
        if not table.always(x.column, is_number) and 2 * x.series > best.series
    ]
    chosen = min(
        texts, key=lambda x: (x.is_unnamed, x.column != best.column, x.column), default=best
    )
    return chosen.column


def stacks_of(table: Table, dates: pd.DatetimeIndex | None) -> Stacks | None:
    """None for a table whose rows all belong together."""
    if not (candidates := _candidates(table, dates)) or (best := candidates[0]).series == 1:
        return None
    codes = table.texts(best.column).to_pandas()
    if best.has_blanks:
        line = table.cells.lines[np.argmax(codes == "")]
        raise InputError(f"Line {line} has nothing in the column {table.title(best.column)}.")
    groups, naming = codes.groupby(codes, sort=False).indices, _name_column(table, best, candidates)
    names = table.texts(naming).to_pandas()
    order = np.arange(len(codes)) if dates is None else np.argsort(dates.asi8, kind="stable")
    pairs = pd.DataFrame({"code": codes, "name": names}).iloc[order].drop_duplicates(keep="last")
    known = pairs[pairs.name != ""].groupby("code").name.agg(list).to_dict()
    history = {code: known.get(code, [code]) for code in codes.unique()}
    uses = Counter(own[-1] for own in history.values())
    called = {
        k: own[-1] if uses[own[-1]] == 1 else f"{own[-1]} ({k})" for k, own in history.items()
    }
    every = Counter(name for own in history.values() for name in own)
    aliases = {x: called[k] for k, own in history.items() for x in own if every[x] == 1} | called
    renamed = [f"{' then '.join(own)} ({k})" for k, own in history.items() if len(own) > 1]
    shared = [name for name, count in every.items() if count > 1]
    remarks = [f"one series each: {listing(renamed)}"] * bool(renamed)
    remarks += [f"several series were called {listing(shared)}"] * bool(shared)
    return Stacks(best.column, naming, {called[k]: groups[k] for k in called}, aliases, remarks)
