"""What kind of table a file is, and so which of its columns are series.

A table is one instrument's fields, a wide panel with columns for each asset, or a long table
with rows for each. A name only suggests what a column is: PX and LOW are assets as well as fields.
So a column is left out only where its values, or the table's structure, agree with its name.
"""

import re
from collections import Counter
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxgarch.errors import InputError
from jaxgarch.io.behaviour import (
    SMALLEST_SPLIT,
    Behaviour,
    are_bars,
    behaviour_of,
    moves_calmly,
    quote_one_asset,
)
from jaxgarch.io.dates import is_date, is_ordered
from jaxgarch.io.names import Role, could_be_a_ticker, fold, owner_of
from jaxgarch.io.numbers import are_missing, is_number
from jaxgarch.io.stacks import stacks_of
from jaxgarch.io.table import Table
from jaxgarch.notes import Note
from jaxgarch.wording import either

_SAMPLED_ROWS = 2000
_FEWEST_SAMPLED = 30
# Under this share of numbers a column is text. Above it, its other cells are faults to report.
_SOME_NUMBERS = 0.2
_LIKE_A_DATE = re.compile(r"\b(18|19|20)\d\d\D{1,2}\d|\d\D{1,2}(18|19|20)\d\d\b|\d+([-/.])\w+\3\d")


class Choice(NamedTuple):
    """The columns that a panel takes, and the one among them that a single series would be."""

    series: list[int]
    principal: int | None
    is_wide: bool


class TableLayout:
    """A table with its kind decided."""

    def __init__(self, table: Table) -> None:
        self.table = table
        times, local_days = table.dates or (None, None)
        self.dates: pd.DatetimeIndex | None = times
        self.stacks = stacks_of(table, times if local_days is None else local_days)
        if local_days is not None:
            if self.stacks and self._is_daily(times, local_days):
                self.dates = local_days
            else:
                self.stacks = stacks_of(table, times)
        self._samples: dict[int, np.ndarray] = {}
        self._behaviours: dict[int, Behaviour] = {}
        self._refuse_other_kinds()

    def _is_daily(self, times: pd.DatetimeIndex, days: pd.DatetimeIndex) -> bool:
        return all(times[x].nunique() == days[x].nunique() for x in self.tickers.values())

    def _refuse_other_kinds(self) -> None:
        table = self.table
        if len(self.tickers) > 2 and max(map(len, self.tickers.values())) == 1:
            raise InputError(
                f"It has one row for each of {len(self.tickers):,} names, like a list of holdings, "
                "and so no series. "
                + either("Give a file of prices or returns.", "Give holdings to --weights.")
            )
        dated = sum(is_date(table.names[k]) for k in table.numeric)
        if self.dates is None and dated > max(10, 0.8 * len(table.numeric)):
            raise InputError(
                "Its dates run across the columns. Transpose it, so that rows are time."
            )

    @property
    def tickers(self) -> dict[str, np.ndarray]:
        """Each stacked series' rows, in the order of first appearance."""
        return self.stacks.rows if self.stacks else {}

    def ticker(self, name: object) -> str | None:
        if self.stacks is None or str(name) in self.tickers:
            return str(name) if self.stacks else None
        return self.stacks.aliases.get(str(name))

    # The evidence of the values

    @cached_property
    def _ordered_rows(self) -> np.ndarray:
        """The rows of the table, or of its longest series, in the order of time."""
        rows = max(self.tickers.values(), key=len, default=np.arange(len(self.table.cells.lines)))
        if self.dates is None or self.dates.is_monotonic_increasing:
            return rows
        return rows[np.argsort(self.dates.asi8[rows], kind="stable")]

    def _sample(self, k: int) -> np.ndarray:
        """The same stretch of rows for every column, so that columns can be compared."""
        if k not in self._samples:
            self._samples[k] = self.table.sample(k, self._ordered_rows[-_SAMPLED_ROWS:])
        return self._samples[k]

    def behaviour(self, k: int) -> Behaviour:
        if k not in self._behaviours:
            values, rows = self._sample(k), self._ordered_rows
            if np.isfinite(values).sum() < _FEWEST_SAMPLED and len(values) < len(rows):
                present = rows[~are_missing(self.table.texts(k))[rows]]
                values = self.table.sample(k, present[-_SAMPLED_ROWS:])
            self._behaviours[k] = behaviour_of(values)
        return self._behaviours[k]

    def _counts(self, k: int) -> bool:
        """Whether the column numbers the rows, of the file or of each series."""
        values = self._sample(k)
        if len(values) < 3 or np.isnan(values).any() or (values % 1).any():
            return False
        steps = np.diff(values)
        # Rows that were filtered or sorted keep their old numbers, but under no heading.
        unheaded = k == 0 and not re.sub(r"^Unnamed: 0$", "", self.table.names[0])
        unheaded = unheaded and any(self.table.names[1:]) and len(set(values)) == len(values)
        return unheaded or set(steps) in ({1}, {-1})

    def _is_shared(self, k: int) -> bool:
        """Whether all of a long table's series have one value on each date, as the market has."""
        if self.dates is None or self.dates.is_unique:
            return False
        cells = self.table.texts(k)
        pairs = pd.DataFrame({"date": self.dates, "cell": cells.to_pandas()})[~are_missing(cells)]
        return len(pairs.drop_duplicates()) == pairs.date.nunique() < len(pairs)

    def _is_no_series(self, k: int) -> bool:
        """Whether the name says a time, a code or a volume, and the values agree."""
        role, values = self.table.roles[k], self._sample(k)
        values = values[~np.isnan(values)]
        if role == Role.DATE and self.dates is None and len(values) > _FEWEST_SAMPLED:
            return is_ordered(values) and not owner_of(self.table.fields[k])
        if role in (Role.DATE, Role.SYMBOL):
            is_code = not (values % 1).any() and len(values) > 2
            return is_code and (
                self.behaviour(k) == Behaviour.OTHER or 4 * len(set(values)) < len(values)
            )
        # A price that is pegged, or has few values, must not go for its name alone.
        jumps = len(values) > 2 and (
            not np.median(values) or np.median(np.abs(np.diff(values))) > 0.05 * np.median(values)
        )
        return role == Role.OTHER and self.behaviour(k) == Behaviour.OTHER and bool(jumps)

    # The kind of table

    @cached_property
    def _candidates(self) -> list[int]:
        """The columns of numbers that are not dates, codes or counts."""
        table = self.table
        apart = {*table.date_columns, self.stacks and self.stacks.identifier}
        found = [k for k in range(len(table.names)) if k not in apart]
        found = [k for k in found if table.share(k, is_number) > _SOME_NUMBERS]
        if not found:
            raise InputError("It has no column of numbers beside its dates.")
        if len(found) > 1:
            found = [k for k in found if not self._counts(k)] or found
        if self.stacks and len(found) > 1:
            own = [
                k for k in found if table.roles[k] <= Role.RETURN and not owner_of(table.fields[k])
            ]
            found = [k for k in found if k in own or not self._is_shared(k)] or found
        return found

    def _best(self, columns: list[int]) -> int:
        """Among one instrument's fields, the one to take."""
        roles = self.table.roles
        best = min(columns, key=lambda k: (roles[k], not self.table.varies(k)))
        returns = [k for k in columns if roles[k] == Role.RETURN]
        unadjusted = roles[best] in (Role.CLOSE, Role.PRICE)
        better = unadjusted and returns and self._returns_are_better(best, returns[0])
        return returns[0] if better else best

    def _returns_are_better(self, prices: int, returns: int) -> bool:
        """Whether the prices are CRSP's, which are never adjusted, or jump where returns do not."""
        if fold(self.table.names[prices]).endswith("prc"):
            return self.behaviour(returns) != Behaviour.PRICES
        for rows in self.tickers.values() or [self._ordered_rows]:
            levels, given = (self.table.sample(k, rows) for k in (prices, returns))
            with np.errstate(all="ignore"):
                moves, given = np.abs(np.diff(np.log(levels))), np.abs(given)
                if (moves > SMALLEST_SPLIT).any() and np.isfinite(given).any():
                    scale = np.nanmedian(moves) / np.nanmedian(given)
                    if (
                        (moves > SMALLEST_SPLIT)
                        & (np.fmax(given[1:], given[:-1]) * scale < moves / 3)
                    ).any():
                        return True
        return False

    def _fields_of(self, group: list[int], structural: bool) -> list[int]:
        """The columns of one owner's `group` that are fields of one instrument, if any are."""
        roles = self.table.roles
        anchor = min(group, key=lambda k: roles[k])
        if len(group) < 2 or roles[anchor] > Role.UNKNOWN:
            return []
        if structural and roles[anchor] <= Role.RETURN:
            return group
        prices = [k for k in group if self.behaviour(k) == Behaviour.PRICES]

        def agrees(k: int) -> bool:
            if self.behaviour(k) != self.behaviour(anchor):
                # One odd column beside an asset is a field only if its name says what it does.
                return self.behaviour(k) != Behaviour.PRICES or roles[anchor] == Role.RETURN
            others = (j for j in prices if j != k and k in prices)
            return any(quote_one_asset(self._sample(j), self._sample(k)) for j in others)

        rest = [k for k in group if k != anchor and roles[k] != Role.UNKNOWN]
        agreeing = list(filter(agrees, rest))
        if self.behaviour(anchor) == Behaviour.OTHER and could_be_a_ticker(
            self.table.fields[anchor]
        ):
            return []
        if len(agreeing) >= max(2, len(rest) / 2):
            agreeing = rest
        return [anchor, *agreeing] if agreeing else []

    @cached_property
    def _instruments(self) -> dict[str, list[int]]:
        """The fields of each instrument that has several, by the rest of their names."""
        table, groups = self.table, dict[str, list[int]]()
        for k in self._candidates:
            groups.setdefault(table.labels[k] or owner_of(table.fields[k]), []).append(k)
        sets = {owner: tuple(sorted(table.roles[k] for k in x)) for owner, x in groups.items()}
        uses = Counter(sets.values())
        found = {}
        for owner, group in groups.items():
            # The same fields over and over are evidence enough, and so is a long table's shape.
            structural = uses[sets[owner]] > 1 and len(set(sets[owner])) > 1
            structural |= bool(table.labels[group[0]] or (self.stacks and not owner))
            found[owner] = self._fields_of(group, structural)
        return {owner: fields for owner, fields in found.items() if fields}

    def _principal(self, series: list[int]) -> int | None:
        """The one column that is named as the file's own prices or returns."""
        table = self.table
        named = [k for k in series if table.roles[k] <= Role.RETURN and not table.labels[k]]
        bare = [k for k in named if not owner_of(table.fields[k])]
        returns = [
            k
            for k in named
            if table.roles[k] == Role.RETURN and self.behaviour(k) == Behaviour.RETURNS
        ]
        if self.stacks and named:
            return self._best(bare or named)
        if bare:
            k = self._best(bare)
            rivals = [table.fields[j] for j in self._rivals(k, series)]
            among_tickers = rivals and (
                table.roles[k] != Role.RETURN or all(map(could_be_a_ticker, rivals))
            )
            return None if could_be_a_ticker(table.fields[k]) and among_tickers else k
        chosen = returns or named
        return chosen[0] if len(chosen) == 1 and not self._rivals(chosen[0], series) else None

    def _rivals(self, k: int, series: list[int]) -> list[int]:
        """The other columns that could be the same kind of series."""
        kinds = {self.behaviour(k)}
        if kinds == {Behaviour.OTHER}:
            kinds = {Behaviour.PRICES, Behaviour.RETURNS}
        return [j for j in series if j != k and self.behaviour(j) in kinds]

    @cached_property
    def choice(self) -> Choice:
        table, columns = self.table, self._candidates
        if len(columns) == 1:
            return Choice(columns, columns[0], False)
        if len(own := self._instruments.get("", [])) > 2 and len(self._instruments) < 3:
            return Choice([best := self._best(own)], best, False)
        unnamed = all(table.roles[k] > Role.RETURN for k in columns)
        if unnamed and len(columns) >= 4 and are_bars(*map(self._sample, columns[:4])):
            return Choice([columns[3]], columns[3], False)
        spare = {k for x in self._instruments.values() for k in set(x) - {self._best(x)}}
        series = [k for k in columns if k not in spare]
        series = [k for k in series if not self._is_no_series(k)] or series
        if self.stacks:
            moving = [k for k in series if self.behaviour(k) != Behaviour.OTHER]
            series = [k for k in series if k in moving or table.roles[k] <= Role.RETURN] or series
        if len(series) == 1:
            return Choice(series, series[0], False)
        if (k := self._principal(series)) is not None and (
            self.stacks or self._stands_alone(k, series)
        ):
            return Choice([k], k, False)
        return Choice(series, k, not self.stacks)

    def _stands_alone(self, k: int, series: list[int]) -> bool:
        """Whether the other columns only accompany this one, as measures and regressors do."""
        field = self.table.fields[k]
        is_bare = not owner_of(field) and not could_be_a_ticker(field)
        is_return = self.table.roles[k] == Role.RETURN and self.behaviour(k) == Behaviour.RETURNS
        return (is_bare or is_return) and not self._rivals(k, series)

    # What follows from it

    def role(self, k: int) -> Role:
        """What the name says of the column, unless the values say otherwise."""
        table, role = self.table, self.table.roles[k]
        if role > Role.RETURN:
            return role
        if role != Role.RETURN:
            # Returns often keep the heading of the prices that they came from.
            return Role.UNKNOWN if self.behaviour(k) == Behaviour.RETURNS else role
        is_asset = self.choice.is_wide or owner_of(table.fields[k])
        return Role.UNKNOWN if is_asset and self.behaviour(k) == Behaviour.PRICES else role

    @cached_property
    def _series_by_behaviour(self) -> dict[Behaviour, list[int]]:
        return {x: [k for k in self.choice.series if self.behaviour(k) == x] for x in Behaviour}

    def kind_of_the_rest(self, k: int) -> str | None:
        """For an unclear column of a wide panel, such as a pegged rate: what the others hold."""
        series, _, is_wide = self.choice
        if not is_wide or self.behaviour(k) == Behaviour.RETURNS:
            return None
        size = self.table.values(k)
        size = size[np.isfinite(size)]
        others = self._series_by_behaviour[Behaviour.RETURNS]
        if 2 * len(others) < len(series):
            prices = len(self._series_by_behaviour[Behaviour.PRICES])
            return "prices" if 2 * prices >= len(series) and (size > 0).all() else None
        spreads = [np.nanstd(x) for x in map(self._sample, others[:20]) if np.isfinite(x).sum() > 1]
        # An interest rate is far smaller than returns, and a few returns may all be gains.
        most = (0.5 if len(size) >= _FEWEST_SAMPLED else 3) * np.median(spreads or [0.0])
        return "returns" if np.median(np.abs(size)) < most else None

    def left_out(self, taken: set[int]) -> list[int]:
        """The columns that are neither `taken` nor dates nor the identifier, nor wholly blank."""
        table = self.table
        used = {*taken, *table.date_columns, *(self.stacks[:2] if self.stacks else ())}
        columns = (k for k in range(len(table.names)) if k not in used)
        return [k for k in columns if table.names[k] or not table.is_empty(k)]

    def other_series(self) -> list[int]:
        """The columns that a panel leaves out although they could be assets."""
        if self.stacks or not any(self.table.names):
            return []
        fields = {k for x in self._instruments.values() for k in x}
        quotes = [self._sample(k) for k in fields if self.behaviour(k) == Behaviour.PRICES]

        def could_be_an_asset(k: int) -> bool:
            values = self._sample(k)
            if self.behaviour(k) == Behaviour.PRICES:
                return moves_calmly(values) and not any(quote_one_asset(x, values) for x in quotes)
            return self.behaviour(k) == Behaviour.RETURNS and self.table.roles[k] != Role.OTHER

        rest = (k for k in self._candidates if k not in (*self.choice.series, *fields))
        return list(filter(could_be_an_asset, rest))

    def order_notes(self) -> list[Note]:
        """A column that seems to hold times which could not be read."""
        table = self.table
        for k in range(len(table.names)) if self.dates is None else ():
            if k not in table.numeric:
                doubtful = table.share(k, _LIKE_A_DATE.search) > 0.6
            else:
                named = table.roles[k] == Role.DATE and not owner_of(table.fields[k])
                values = table.sample(k, self._ordered_rows) if named else np.zeros(1)
                doubtful = len(values) > 5 and is_ordered(values) and values[0] > values[-1]
            if doubtful:
                text = (
                    f"The column {table.title(k)} seems to hold times, such as "
                    f"{table.texts(k)[0].as_py()!r}, but not in a form that jaxgarch knows. The "
                    "rows are taken as they stand, oldest first. If they are not, write dates as "
                    "2024-01-31."
                )
                return [Note("label_order", text)]
        return []
