"""`Book`: positions, the returns of their assets on one calendar, and each asset's fit."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jaxgarch.assessment.book.calendar import Calendar, gap_notes, on_one_calendar, without_halts
from jaxgarch.assessment.book.holdings import Currencies, check_priced, in_own_currency
from jaxgarch.assessment.book.market import FEWEST_FITTED, Market, fit_margins, replayed_dates
from jaxgarch.assessment.book.scenarios import BookFigures, Revaluation
from jaxgarch.assessment.figures import AssessmentRequest
from jaxgarch.assessment.recipe import NORMAL_GJR
from jaxgarch.errors import InputError, warn
from jaxgarch.kernels.book import ScenarioSet
from jaxgarch.kernels.pareto import FEWEST_FOR_PARETO
from jaxgarch.kernels.solver.newton import STATUS_NAMES
from jaxgarch.labels import listing
from jaxgarch.models.model import Model
from jaxgarch.multivariate.data.cautions import closing_time_notes, extreme_notes
from jaxgarch.notes import Note
from jaxgarch.risk.tails import enough_paths

TYPICAL = "typical parameters"


def prepared(
    returns: pd.DataFrame, currencies: Currencies, held: pd.Index, faults: Mapping[Hashable, str]
) -> tuple[pd.DataFrame, Calendar]:
    """Every column in the book's currency, and the usable ones on the `held` assets' calendar."""
    check_priced(held, returns.columns.append(pd.Index(list(currencies.rates))), faults)
    moving, halts = without_halts(returns, held)
    converted, lost = in_own_currency(moving, currencies)
    calendar = on_one_calendar(converted, held)
    check_priced(held, calendar.returns.columns, calendar.faults)
    if (count := len(calendar.returns)) < FEWEST_FOR_PARETO:
        raise InputError(
            f"The book's returns have {count} dates, too few for its tail, which needs "
            f"{FEWEST_FOR_PARETO}. Give longer histories."
        )
    return converted, calendar._replace(notes=[*halts, *lost, *calendar.notes])


def count_until(dates: pd.Index, last: Hashable) -> int:
    return len(dates[dates.slice_indexer(None, last)])


def fitted_margins(model: Model | None, returns: pd.DataFrame) -> pd.DataFrame:
    """Each column's parameters and `status`. One that has no parameters has no row."""
    fits = fit_margins(model, returns.to_numpy().T)
    status = np.where(fits.typical, TYPICAL, np.array(STATUS_NAMES)[fits.status])
    table = pd.DataFrame(fits.params, returns.columns, (model or NORMAL_GJR).names)
    return table.assign(status=status)[fits.typical | np.isfinite(fits.loglik)]


@dataclass(frozen=True, eq=False)
class Book:
    """`margins` come from the returns up to the date `fitted_until`."""

    converted: pd.DataFrame
    calendar: Calendar
    held: pd.Index
    model: Model
    margins: pd.DataFrame
    fitted_until: Hashable

    def __post_init__(self) -> None:
        if len(unfitted := self.held[~self.held.isin(self.margins.index)]):
            raise InputError(
                f"The model could not be fitted to {listing(unfitted)}. Check those returns, or "
                "leave the model to jaxgarch."
            )

    @cached_property
    def returns(self) -> pd.DataFrame:
        """Of each asset that has a fit, with the held ones first."""
        columns = self.calendar.returns.columns
        others = columns[columns.isin(self.margins.index) & ~columns.isin(self.held)]
        return self.calendar.returns.iloc[:, columns.get_indexer(self.held.append(others))]

    @property
    def held_returns(self) -> pd.DataFrame:
        return self.returns.iloc[:, : len(self.held)]

    @property
    def _held_status(self) -> np.ndarray:
        return self.margins.status.to_numpy()[self.margins.index.get_indexer(self.held)]

    @cached_property
    def market(self) -> Market:
        returns = self.returns
        params = self.margins.iloc[self.margins.index.get_indexer(returns.columns), :-1].to_numpy()
        fitted = count_until(returns.index, self.fitted_until)
        values = np.ascontiguousarray(returns.to_numpy().T)
        return Market(self.model, values, params, len(self.held), fitted, len(returns))

    @cached_property
    def _latest_paths(self) -> dict[tuple[bytes, int], ScenarioSet]:
        """Other amounts of the same assets reuse them."""
        return {}

    def places(self, names: pd.Index) -> np.ndarray:
        """The assets' rows in the `market`."""
        check_priced(names, self.returns.columns, self.calendar.faults)
        return self.returns.columns.get_indexer(names)

    def figures(
        self, amounts: pd.Series, request: AssessmentRequest, *, with_parts: bool = True
    ) -> list[BookFigures]:
        """For each horizon."""
        rows = self.places(amounts.index)
        valued = Revaluation(self.market, rows)
        sets = (
            valued.one_period if horizon == 1 else self._paths(valued, rows, horizon, request)
            for horizon in request.horizons
        )
        return [valued.figures(amounts.to_numpy(), request.tails, x, with_parts) for x in sets]

    def _paths(
        self, valued: Revaluation, rows: np.ndarray, horizon: int, request: AssessmentRequest
    ) -> ScenarioSet:
        """They replay the fitted dates alone, so that a new day does not redraw them all."""
        if (paths := self._latest_paths.get(key := (rows.tobytes(), horizon))) is None:
            count = enough_paths(min(request.tails))
            dates = replayed_dates(self.market.fitted, horizon, count, request.seed)
            self._latest_paths.clear()
            paths = self._latest_paths[key] = valued.paths(self.market.known, dates)
        return paths

    def estimates(self, amounts: pd.Series, request: AssessmentRequest) -> np.ndarray:
        """In the order of the request's rows."""
        return np.hstack([x.figures for x in self.figures(amounts, request, with_parts=False)])

    def own_returns(self, amounts: pd.Series) -> np.ndarray:
        """Each date's log returns, weighted by these amounts over their gross size."""
        rows, path = self.places(amounts.index), self.market.one_step
        returns = path.mean[rows, :-1] + path.volatility[rows, :-1] * self.market.residuals[rows]
        return (amounts / amounts.abs().sum()).to_numpy() @ returns

    def histories(self) -> pd.DataFrame:
        returns = self.held_returns
        present, dates = returns.notna().to_numpy(), returns.index.to_flat_index()
        columns = {
            "first": dates[present.argmax(axis=0)],
            "last": dates[len(dates) - 1 - present[::-1].argmax(axis=0)],
            "returns": present.sum(axis=0),
            "volatility": self.market.one_step.volatility[: len(self.held), -1],
            "status": self._held_status,
        }
        return pd.DataFrame(columns, self.held)

    def notes_on(self, others: pd.Index) -> list[Note]:
        """On the gaps in the returns of assets that are not held."""
        return gap_notes(self.returns[others]) if len(others) else []

    def notes(self) -> list[Note]:
        """On the held assets' returns and fits."""
        held, status, notes = self.held, self._held_status, list(self.calendar.notes)
        if (status == TYPICAL).any():
            text = (
                f"{listing(held[status == TYPICAL], 20)} has under {FEWEST_FITTED} returns, or a "
                "fit that failed. Its volatility moves as a typical stock's does, around the level "
                "of its own returns."
            )
            notes.append(Note("typical_dynamics", text))
        if len(failed := held[~np.isin(status, [TYPICAL, "converged"])]):
            text = f"The fit of {listing(failed)} did not converge. Try a simpler model."
            notes.append(warn(Note("not_converged", text)))
        residuals = self.market.one_step.residuals[: len(held)].T
        notes += extreme_notes(self.held_returns, np.nan_to_num(residuals))
        return notes + closing_time_notes(held, residuals)
