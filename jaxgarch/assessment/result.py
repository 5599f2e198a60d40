"""`Assessment`: the risk figures of one series, or of each series of a panel."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence, Sized
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar, Unpack, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgarch.assessment.backtests import PastResults, backtest_table, past_of_series
from jaxgarch.assessment.figures import AssessmentRequest, figures_of
from jaxgarch.assessment.recipe import (
    FIRST_CHOICE,
    METHOD,
    RecipeHistory,
    choice_notes,
    panel_fits,
    settled,
)
from jaxgarch.assessment.validation import validation_tables
from jaxgarch.defaults import DEFAULT_AIMED_M, DEFAULT_TAIL
from jaxgarch.engine.checkpoint import unpacked_notes
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import RunOptions, current, running
from jaxgarch.errors import InputError
from jaxgarch.fitting.each_series import series_notes
from jaxgarch.fitting.fit import fit_sample, warn_if_failed
from jaxgarch.fitting.fit_many import Fits
from jaxgarch.fitting.fit_result import Fit, evaluation_of
from jaxgarch.inference.aimed.aims import aimed_test, search_slots
from jaxgarch.labels import label_text, last_period_text
from jaxgarch.limits import (
    MAX_ASSESSED_CHOICES,
    MAX_LENGTH,
    check_count,
    check_horizon,
    check_limit,
    check_permuted_values,
    check_probability,
    check_seed,
)
from jaxgarch.models.model import Model
from jaxgarch.models.structure import dated_names, observed_columns
from jaxgarch.notes import Note, details
from jaxgarch.results.result import Result
from jaxgarch.results.tables import check_workbook_name, write_table, write_workbook
from jaxgarch.results.text import note_lines, number, paragraphs
from jaxgarch.risk.rolling import Rolling, Windows, rolled
from jaxgarch.risk.tails import RiskQuery, checked_paths, enough_paths, tail_count
from jaxgarch.series.arrays import as_floats
from jaxgarch.series.ordering import continued_labels
from jaxgarch.series.panel import Panel
from jaxgarch.series.sample import prepare
from jaxgarch.series.slips import tail_notes
from jaxgarch.wording import option

_Number = TypeVar("_Number", int, float)
_MOST_ROWS = 40
HOW_TO_READ = (
    "var is the loss over the horizon that is exceeded with probability tail, and es is the mean "
    "loss beyond it. lower and upper say, approximately, how uncertain a figure is."
)


@dataclass(frozen=True, eq=False, repr=False)
class Assessment(Result):
    """Volatility, value at risk and expected shortfall after the last return, with intervals.

    For a panel, `assessment[column]` is that column's own.

    Attributes:
        returns: The series, or the panel.
        model: The model. In a panel, a note names any series that has another.
        method: Where the losses' tail comes from, as in `value_at_risk`.
        level: The coverage of each interval. All are approximate, and they are not simultaneous.
        status: For a panel, "ok" or why the series has no figures. Otherwise None.
    """

    returns: pd.Series | pd.DataFrame
    model: Model
    method: str
    tails: tuple[float, ...]
    horizons: tuple[int, ...]
    level: float
    seed: int
    notes: tuple[Note, ...]
    status: pd.Series | None
    _named: bool
    _fits: tuple[Fit | None, ...]
    _remarks: tuple[tuple[Note, ...], ...]
    _table: pd.DataFrame

    @property
    def fit(self) -> Fit:
        """The fit behind one series' figures."""
        if self.status is not None or self._fits[0] is None:
            raise InputError(
                "This assessment is a panel's. Choose a series, as assessment[column]."
            )
        return self._fits[0]

    def __iter__(self) -> Iterator[Hashable]:
        """A panel's columns."""
        return iter(() if self.status is None else self.status.index)

    def __getitem__(self, column: Hashable) -> Assessment:
        if self.status is None or column not in self.status.index:
            raise InputError(f"This assessment has no series {column!r}.")
        k = int(self.status.index.get_loc(column))
        if (fit := self._fits[k]) is None:
            raise InputError(f"{label_text(column)} has no figures; {self.status.iloc[k]}")
        count = len(self._table) // len(self._fits)
        rows = self._table.iloc[k * count : (k + 1) * count].drop(columns="series")
        return replace(
            self,
            returns=fit.returns,
            model=fit.model,
            notes=self._remarks[k],
            status=None,
            _fits=(fit,),
            _remarks=(self._remarks[k],),
            _table=rows.reset_index(drop=True),
        )

    def to_frame(self) -> pd.DataFrame:
        """`measure`, `tail`, `horizon`, `estimate`, `lower`, `upper` and `status`.

        A panel's has `series` first. Each figure is that of the return summed over the horizon,
        in the returns' units. `status` is "ok", "widened" where the interval allows for a wrong
        model, "in doubt" where it should and cannot, "untested", "too few returns" or "no fit".
        """
        return self._table.copy()

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write `to_frame()` as CSV, or as an Excel workbook if the name ends in .xlsx."""
        write_table(self._table, path, index=False)

    @property
    def _given(self) -> Model | None:
        return self.model if self._named else None

    @property
    def _request(self) -> AssessmentRequest:
        return checked_request(self._given, self.tails, self.horizons, self.level, self.seed)

    def history(
        self,
        window: int = 1000,
        step: int = 20,
        tail: float = DEFAULT_TAIL,
        horizon: int = 1,
        *,
        expanding: bool = False,
        **run: Unpack[RunOptions],
    ) -> Rolling:
        """What the same method would have forecast in the past, each time from `window` returns.

        The arguments are those of `rolling`, and `jg.backtest` takes the result.
        """
        sample = evaluation_of(self.fit).sample
        window = check_count("window", window, 1, MAX_LENGTH)
        count = (len(sample) - window) // check_count("step", step, 1, MAX_LENGTH)
        paths = enough_paths(min(check_probability("tail", tail), *self.tails))
        query = RiskQuery(self.method, horizon, paths, self.seed, tail=tail)
        history = RecipeHistory(sample, self._given, count)
        return rolled(Windows(history, window, step, expanding, query), run)

    def backtests(self, **run: Unpack[RunOptions]) -> pd.DataFrame:
        """A row for each tail and horizon: how the method fared when refitted as the returns came.

        The columns are `forecasts`, `violations`, `expected`, the mean `loss_over_es` beyond the
        VaR, the p-values `kupiec`, `dynamic_quantile` and `acerbi_szekely`, the number of
        days on `poor_fits`, and a `verdict` on the count. Forecasts that overlap are left out.
        """
        return backtests_of(self, self._past(run))

    def _past(self, run: RunOptions) -> list[PastResults | None]:
        request = self._request
        samples = [None if x is None else evaluation_of(x).sample for x in self._fits]
        with running(run, ("backtests", self.returns, self._given, *request[:3], self.seed)):
            return past_of_series(samples, self._given, request)

    def _sheets(self, past: list[PastResults | None]) -> dict[str, pd.DataFrame]:
        return common_sheets(self, past)

    def to_excel(self, path: str | os.PathLike[str], **run: Unpack[RunOptions]) -> None:
        """Write one workbook, with the figures, their backtests, their validation and the notes.

        A book's also has its positions, their contributions and its worst past dates.
        """
        check_workbook_name(path)
        write_workbook(self._sheets(self._past(run)), path)

    @property
    def contributions(self) -> pd.DataFrame:
        """Only a `BookAssessment` has these."""
        raise _needs_positions("contributions")

    def what_if(self, trades: Any) -> Result:
        """Only a `BookAssessment` can answer this."""
        raise _needs_positions("what_if")

    def stress(self, shocks: Any) -> Result:
        """Only a `BookAssessment` can answer this."""
        raise _needs_positions("stress")

    def update(self, returns: ArrayLike | Panel, **run: Unpack[RunOptions]) -> Assessment:
        """The assessment of these returns with the new rows added. The model is fitted afresh."""
        if self.status is None:
            longer = self.fit.update(cast(ArrayLike, returns)).returns
        else:
            longer = with_rows(self.returns, returns)
        return assessment_of(longer, self._given, self._request, run)

    def _document(self) -> dict[str, object]:
        return {
            "model": str(self.model),
            **self._attributes("method", "level", "seed", "status", "notes"),
            "origin": self.returns.index[-1],
            "figures": self._table.to_dict("records"),
        }

    def _lines(self) -> list[str]:
        return assessment_lines(self, whole=self.status is None)


def _needs_positions(name: str) -> InputError:
    return InputError(f"{name} needs a book. Call assess(returns, positions=...).")


def past_of(result: Assessment, run: RunOptions) -> list[PastResults | None]:
    """The backtests of each series, or of the book."""
    return result._past(run)  # noqa: SLF001


def backtests_of(result: Assessment, past: list[PastResults | None]) -> pd.DataFrame:
    table = backtest_table(past, result.tails, result.horizons)
    return table if result.status is None else _with_series(table, result.status.index)


def common_sheets(result: Assessment, past: list[PastResults | None]) -> dict[str, pd.DataFrame]:
    """The tables of any assessment's workbook. `past` is empty if there was no backtest."""
    sheets, notes = {"Figures": result.to_frame()}, list(result.notes)
    if past:
        sheets["Backtests"] = backtests_of(result, past)
    if result.status is None and past and past[0] is not None and past[0].refits is not None:
        sheets |= validation_tables(past[0].records)
        notes += past[0].refits.notes
    return sheets | {"Notes": pd.DataFrame(details(notes), columns=["code", "severity", "text"])}


def rows_text(table: pd.DataFrame, whole: bool = True) -> str:
    most = None if whole else _MOST_ROWS
    return table.to_string(index=False, float_format=number, na_rep="", max_rows=most)


def assessment_lines(result: Assessment, *, whole: bool) -> list[str]:
    """Unless `whole`, a long table and its notes are cut short."""
    panel = result.status is not None
    origin = "each series' last return" if panel else last_period_text(result.returns.index)
    explained = [
        f"The model is {result.model}, with a Pareto tail for the losses.",
        HOW_TO_READ,
    ]
    return [
        f"Risk after {origin}, with {100 * result.level:g}% intervals",
        rows_text(result.to_frame(), whole),
        *paragraphs(explained),
        *note_lines(result.notes, whole),
    ]


def _with_series(table: pd.DataFrame, names: pd.Index) -> pd.DataFrame:
    table.insert(0, "series", names.repeat(len(table) // len(names)))
    return table


def with_rows(panel: pd.DataFrame, rows: ArrayLike | Panel) -> pd.DataFrame:
    new = rows.to_frame().T if isinstance(rows, pd.Series) else rows
    if not isinstance(new, pd.DataFrame):
        values = np.atleast_2d(as_floats("The new rows", new))
        fits = values.ndim == 2 and values.shape[1] == panel.shape[1]
        new = pd.DataFrame(values, columns=panel.columns) if fits else pd.DataFrame()
    if len(new.columns) != panel.shape[1] or set(new) != set(panel):
        raise InputError(
            f"The new rows must have the panel's {panel.shape[1]} columns, with NaN where a series "
            "has no return."
        )
    return pd.concat([panel, new.set_axis(continued_labels(panel.index, new.index))])


def _choices(
    name: str, given: Iterable[_Number] | _Number, check: Callable[[_Number], _Number]
) -> tuple[_Number, ...]:
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not listed:
        raise InputError(f"{option(name)} is empty. Give at least one.")
    check_limit(f"There are {len(listed):,} {name}", len(listed), MAX_ASSESSED_CHOICES)
    return tuple(dict.fromkeys(map(check, listed)))


def checked_request(
    model: Model | None,
    tails: Iterable[float] | float,
    horizons: Iterable[int] | int,
    level: float,
    seed: int,
    m: int = DEFAULT_AIMED_M,
) -> AssessmentRequest:
    if model is not None and (columns := dated_names(model) or observed_columns(model)):
        raise InputError(
            "An assessment rests on the returns alone, but this model reads "
            f"{', '.join(columns)}. Use intervals, with the method 'pareto'."
        )
    shares = _choices("tails", tails, partial(check_probability, "tails"))
    steps, paths = _choices("horizons", horizons, check_horizon), enough_paths(min(shares))
    if max(steps) > 1:
        tail_count(checked_paths(paths, max(steps)), min(shares), "paths")
    level = check_probability("level", level)
    test = aimed_test(model or FIRST_CHOICE, 0, level, m)
    return AssessmentRequest(shares, steps, level, test, check_seed(seed))


def _figures(
    fits: Sequence[Fit | None], request: AssessmentRequest, named: bool
) -> tuple[pd.DataFrame, dict[int, list[Note]]]:
    """Every series' rows, and the notes of those that have a fit."""
    usable = {k: x for k, x in enumerate(fits) if x is not None}
    order = sorted(usable, key=lambda k: (str(usable[k].model), usable[k].nobs))
    numbers = np.full((len(fits), len(request.rows), 3), np.nan)
    status, remarks = np.full(numbers.shape[:2], "no fit", object), {}
    if order:
        items = np.array([usable[k] for k in order], object)
        size = search_slots(items[0].model, request.test.m)
        task = partial(figures_of, request, len(items) < current().workers)
        rows = map_chunks(task, items, size=size, unit="series", least=1)
        numbers[order], status[order] = rows["numbers"], rows["status"]
        for row, k in enumerate(order):
            remarks[k] = [*choice_notes(usable[k], named), *unpacked_notes(rows, row)]
    table = pd.DataFrame(request.rows * len(fits), columns=["measure", "tail", "horizon"])
    table[["estimate", "lower", "upper"]] = numbers.reshape(-1, 3)
    return table.assign(status=status.ravel()), remarks


def _holiday_notes(column: pd.Series) -> list[Note]:
    present = np.flatnonzero(column.notna())
    text = "Periods without a return were closed up, as for holidays."
    return [Note("dropped_missing", text)] if np.ptp(present) >= len(present) else []


def is_table(returns: object) -> bool:
    nested = isinstance(returns, list | tuple) and any(isinstance(x, Sized) for x in returns[:1])
    return nested or isinstance(returns, Fits | dict) or len(getattr(returns, "shape", ())) == 2


def assessment_of(
    returns: Panel, model: Model | None, request: AssessmentRequest, run: RunOptions
) -> Assessment:
    """Of a panel, or of one series."""
    named, chosen, status = model is not None, model or FIRST_CHOICE, None
    slips = [note for tail in request.tails for note in tail_notes(tail)]
    check_permuted_values(request.test.m, next(iter(getattr(returns, "shape", ())), 0))
    with running({**run, "checkpoint": None}):
        if is_table(returns):
            data, fits, reasons = panel_fits(returns, model)
        else:
            fit = settled(fit_sample(prepare(cast(ArrayLike, returns), chosen), chosen), named)
            warn_if_failed(fit)
            data, fits, chosen = fit.returns, [fit], fit.model
    asked = (request.tails, request.horizons, request.level, request.seed)
    with running(run, ("assess", data, model, *asked)):
        table, own = _figures(fits, request, named)
    if data.ndim == 1:
        remarks = [notes := (*slips, *own[0])]
    else:
        names = data.columns.to_flat_index().rename("series")
        remarks = [
            (*slips, *own[k], *_holiday_notes(data.iloc[:, k]))
            if k in own
            else (Note("series_failed", f"No figures: {reason.rstrip('.')}."),)
            for k, reason in enumerate(reasons)
        ]
        notes = series_notes(names, remarks, len(fits) - len(own), "figures")
        table, status = _with_series(table, names), pd.Series(reasons, names, name="status")
    parts = (named, tuple(fits), tuple(remarks), table)
    return Assessment(data, chosen, METHOD, *asked, notes, status, *parts)
