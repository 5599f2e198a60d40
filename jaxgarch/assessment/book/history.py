"""What the recipe would have forecast for today's amounts, each time from earlier returns alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxgarch.assessment.backtests import BacktestSummary, check_stretches, first_window, summary_of
from jaxgarch.assessment.book.calendar import FEWEST_RETURNS
from jaxgarch.assessment.book.market import FEWEST_FITTED, Market, fit_margins, replayed_dates
from jaxgarch.assessment.book.scenarios import Revaluation, figures_from
from jaxgarch.assessment.recipe import NORMAL_GJR
from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.errors import InputError
from jaxgarch.kernels.pareto import FEWEST_FOR_PARETO
from jaxgarch.kernels.solver.newton import CONVERGED, STATUS_NAMES
from jaxgarch.labels import label_text, listing
from jaxgarch.limits import MAX_LENGTH, check_count
from jaxgarch.models.model import Model
from jaxgarch.notes import Note
from jaxgarch.risk.rolling import Rolling
from jaxgarch.wording import option

_MOST_REFITS = 24
_ROUNDING = 1e-12
# A backtest makes many forecasts, whose errors of simulation average out.
_FEWEST_PATHS = 2000
_PATHS_IN_TAIL = 20
_MOST_PATHS = 200_000


@dataclass(frozen=True, eq=False)
class BookWindows:
    """`returns` has the held assets' columns. A forecast is made every `stride` periods."""

    returns: pd.DataFrame
    amounts: np.ndarray
    model: Model | None
    window: int
    step: int
    expanding: bool
    tails: Sequence[float]
    seed: int
    horizon: int = 1
    stride: int = 1

    @property
    def stops(self) -> np.ndarray:
        """The first period of each forecast."""
        return np.arange(self.window, len(self.returns) - self.horizon + 1, self.stride)

    def _rows(self, end: int) -> np.ndarray:
        """The window that ends there and the periods after it, as (assets, periods)."""
        first = 0 if self.expanding else end - self.window
        return self.returns.to_numpy()[first : end + self.step + self.horizon - 1].T

    def _refit(self, ends: np.ndarray) -> Outputs:
        fits = []
        for end in ends:
            past = self._rows(end)[:, : end if self.expanding else self.window]
            margins, present = fit_margins(self.model, past), ~np.isnan(past)
            seen = (present[:, 1:] & present[:, :-1]).sum(axis=1) >= FEWEST_RETURNS - 1
            moves = np.nan_to_num(past).any(axis=1)
            counted = seen & moves & (margins.typical | np.isfinite(margins.loglik))
            tried = counted & ((present.sum(axis=1) >= FEWEST_FITTED) | ~margins.typical)
            status = margins.status.max(where=tried, initial=CONVERGED)
            fits.append((margins.params, counted, np.nansum(margins.loglik), status))
        columns = map(np.array, zip(*fits, strict=True))
        return dict(zip(("params", "counted", "loglik", "status"), columns, strict=True))

    def refits(self) -> Outputs:
        """An asset is `counted` once its window has enough returns."""
        ends = np.arange(self.window, self.stops[-1] + 1, self.step)
        return map_chunks(self._refit, ends, size=4, unit="windows", least=1)

    def _block(self, number: int, params: np.ndarray, counted: np.ndarray) -> np.ndarray:
        """The profit that came, and then the mean and the figures, for each forecast of one fit."""
        end, horizon = self.window + number * self.step, self.horizon
        fitted, amounts = end if self.expanding else self.window, self.amounts[counted]
        stops = self.stops[(self.stops >= end) & (self.stops < end + self.step)] - end + fitted
        rows = np.zeros((len(stops), 3 + 2 * len(self.tails)))
        if not len(stops) or not amounts.any():
            return rows
        returns = self._rows(end)[counted]
        market = Market(
            self.model or NORMAL_GJR, returns, params[counted], len(returns), fitted, fitted
        )
        periods = len(self.returns) if self.expanding else fitted + self.step + horizon
        valued = Revaluation(market, np.arange(len(returns)), periods)
        if horizon == 1:
            scenarios = valued.profits(amounts, stops, valued.one_period)
        else:
            paths = min(max(_FEWEST_PATHS, round(_PATHS_IN_TAIL / min(self.tails))), _MOST_PATHS)
            dates = replayed_dates(fitted, horizon, paths, self.seed + number)
            scenarios = [valued.profits(amounts, x[None], valued.paths(x, dates))[0] for x in stops]
        for row, stop, profits in zip(rows, stops, scenarios, strict=True):
            came = amounts @ np.expm1(np.nansum(returns[:, stop : stop + horizon], axis=1))
            row[:] = came, profits.mean(), *figures_from(profits, amounts, self.tails, horizon)
        return rows

    def _blocks(self, items: tuple[np.ndarray, np.ndarray, np.ndarray]) -> Outputs:
        blocks = [self._block(*item) for item in zip(*items, strict=True)]
        room = -(-self.step // self.stride)
        rows = [np.pad(x, ((0, room - len(x)), (0, 0))) for x in blocks]
        return {"rows": np.array(rows), "sizes": np.array(list(map(len, blocks)))}

    def forecasts(self, refits: Outputs) -> list[pd.DataFrame]:
        """For each tail, as in `Rolling`, but for the dates on which nothing was at risk."""
        items = (np.arange(len(refits["params"])), refits["params"], refits["counted"])
        done = map_chunks(self._blocks, items, size=4, unit="windows", least=1)
        rows = np.vstack([x[:n] for x, n in zip(done["rows"], done["sizes"], strict=True)])
        labels, fit = self.returns.index.to_flat_index(), (self.stops - self.window) // self.step
        at_risk = rows[:, 2] > _ROUNDING * np.abs(self.amounts).sum()
        return [
            pd.DataFrame(
                {
                    "origin": labels[self.stops - 1],
                    **{"mean": rows[:, 1], "volatility": rows[:, 2]},
                    **{"var": rows[:, 3 + 2 * k], "es": rows[:, 4 + 2 * k], "return": rows[:, 0]},
                    "converged": refits["status"][fit] == CONVERGED,
                    "degenerate": False,
                },
                labels[self.stops + self.horizon - 1].rename("target"),
            )[at_risk]
            for k in range(len(self.tails))
        ]

    def notes(self, refits: Outputs) -> list[Note]:
        counted, notes = refits["counted"], []
        dates = self.returns.index[self.window :: self.step]
        absent = [
            f"{label_text(name)} (counted from {label_text(dates[own.argmax()])})"
            if own.any()
            else label_text(name)
            for name, own, amount in zip(self.returns, counted.T, self.amounts, strict=True)
            if amount and not own.all()
        ]
        if absent:
            text = (
                "The backtest leaves a position out of both its forecasts and its profits while "
                f"that asset has under {FEWEST_RETURNS} returns to fit: {listing(absent, 20)}."
            )
            notes.append(Note("late_start", text))
        if failed := int((refits["status"] != CONVERGED).sum()):
            text = (
                f"In {failed} of {len(counted)} refits, some asset's fit did not converge. Those "
                "forecasts are counted like the rest."
            )
            notes.append(Note("poor_refits", text))
        return notes


def book_rolling(windows: BookWindows) -> Rolling:
    total, horizon, model = len(windows.returns), windows.horizon, windows.model or NORMAL_GJR
    window = check_count("window", windows.window, FEWEST_FOR_PARETO, MAX_LENGTH)
    if (count := total - window - horizon + 1) < 1:
        raise InputError(
            f"{option('window')} is {window}, which leaves none of the {total} dates to forecast. "
            "Lower it."
        )
    windows = replace(windows, step=min(check_count("step", windows.step, 1, MAX_LENGTH), count))
    refits = windows.refits()
    (forecasts,), notes = windows.forecasts(refits), windows.notes(refits)
    origins = windows.returns.index.to_flat_index()[window - 1 :: windows.step]
    origins = origins[: len(refits["params"])].rename("origin")
    names = pd.MultiIndex.from_product([windows.returns.columns.to_flat_index(), model.names])
    return Rolling(
        *(model, window, windows.expanding, windows.tails[0]),  # type: ignore[arg-type]
        pd.DataFrame(refits["params"].reshape(len(origins), -1), origins, names),
        pd.Series(refits["loglik"], origins, name="loglik"),
        pd.Series(np.array(STATUS_NAMES)[refits["status"]], origins, name="status"),
        forecasts,
        tuple(notes),
        horizon,
    )


class BookBacktest:
    """As `BacktestHistory`, for a book. The refits are fewer, since each fits every asset."""

    def __init__(self, windows: BookWindows, tails: Sequence[float]) -> None:
        """It sets the `windows`' own window and step."""
        total, model = len(windows.returns), windows.model or NORMAL_GJR
        self.window = first_window(model, total, min(tails), FEWEST_FOR_PARETO)
        self.step = math.ceil((total - self.window) / _MOST_REFITS)
        self._windows = replace(windows, window=self.window, step=self.step, tails=tails)
        self._refits = self._windows.refits()
        self._tables = self._windows.forecasts(self._refits)
        self.poor = int((~self._tables[0].converged).sum())
        self.notes = self._windows.notes(self._refits)

    def records(self, horizon: int, level: float) -> list[BacktestSummary]:
        """One for each tail. Forecasts over several periods do not overlap."""
        check_stretches(len(self._tables[0]), horizon)
        windows, tables = replace(self._windows, horizon=horizon, stride=horizon), self._tables
        if horizon > 1:
            tables = windows.forecasts(self._refits)
        pairs = zip(tables, windows.tails, strict=True)
        return [summary_of(table, horizon, tail, level, windows.seed) for table, tail in pairs]
