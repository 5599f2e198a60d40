"""What the report shows of one series. A part that cannot run is named, with the reason."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from jaxgarch.assessment.backtests import BacktestHistory, BacktestSummary
from jaxgarch.assessment.result import Assessment, assessment_of, checked_request
from jaxgarch.diagnostics.diagnose import Diagnostics, diagnose, usual_lags
from jaxgarch.errors import InputError
from jaxgarch.fitting.fit_result import Fit, check_fit, evaluation_of
from jaxgarch.inference.aimed.result import Intervals
from jaxgarch.interval_table.build import intervals
from jaxgarch.notes import Note
from jaxgarch.report.cadence import Cadence
from jaxgarch.risk.forecast import Forecast, forecast
from jaxgarch.risk.tails import RiskQuery, enough_paths
from jaxgarch.risk.value_at_risk import ValueAtRisk, value_at_risk
from jaxgarch.series.regressors import Regressors

Future = Callable[[int], Regressors | None]
"""The regressors' values for a number of coming periods."""


class Request(NamedTuple):
    level: float
    tail: float
    horizon: int
    m: int
    seed: int

    @property
    def horizons(self) -> list[int]:
        return sorted({1, self.horizon})

    @property
    def paths(self) -> int:
        return enough_paths(self.tail)


class Provenance(NamedTuple):
    """What is known of a series beside its values. `units` is one of `io.units.UNITS`."""

    description: str
    cautions: list[Note]
    cadence: Cadence
    units: str
    units_guessed: bool
    from_prices: bool


class IntervalEstimate(NamedTuple):
    value: float
    lower: float
    upper: float

    def times(self, factor: float) -> "IntervalEstimate":
        return IntervalEstimate(*(factor * x for x in self))


@dataclass
class Analysis:
    """With an `assessment`, the fit and the risk figures are its own."""

    origin: Provenance
    request: Request
    fit: Fit
    table: Intervals
    assessment: Assessment | None = None
    diagnostics: Diagnostics | None = None
    forecast: Forecast | None = None
    further: ValueAtRisk | None = None
    history: BacktestHistory | None = None
    records: list[BacktestSummary] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)

    def row(self, name: str) -> IntervalEstimate:
        return IntervalEstimate(*self.table.to_frame().loc[name, ["estimate", "lower", "upper"]])

    def losses(self, name: str) -> dict[int, IntervalEstimate]:
        """The row `var` or `es`, by horizon."""
        if self.assessment is not None:
            rows = self.assessment.to_frame().query("measure == @name")
            figures = {
                x.horizon: IntervalEstimate(x.estimate, x.lower, x.upper) for x in rows.itertuples()
            }
            return {k: x for k, x in figures.items() if k == 1 or pd.notna(x.value)}
        found = {1: self.row(name)}
        if (risk := self.further) is not None:
            found[risk.horizon] = IntervalEstimate(*risk.to_frame().loc[name])
        return found

    @contextmanager
    def part(self, name: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.skipped[name] = str(error)


def _look_ahead(analysis: Analysis, future: Future) -> None:
    fit, table, request = analysis.fit, analysis.table, analysis.request
    horizon, ahead = request.horizon, analysis.origin.cadence.ahead(request.horizon)
    with analysis.part("volatility forecast"):
        analysis.forecast = forecast(
            fit,
            horizon,
            method="historical" if horizon > 1 and evaluation_of(fit).lacks_moment else None,
            uncertainty=table,
            seed=request.seed,
            regressors=future(horizon),
        )
    if horizon > 1 and analysis.assessment is None and pd.notna(analysis.row("var").value):
        with analysis.part(f"value at risk for the {ahead}"):
            analysis.further = value_at_risk(
                fit,
                tail=request.tail,
                horizon=horizon,
                uncertainty=table,
                paths=request.paths,
                seed=request.seed,
                regressors=future(horizon),
            )


def _look_back(analysis: Analysis) -> None:
    request, fit, picked = analysis.request, analysis.fit, analysis.assessment
    model, method = (fit.model, "historical") if picked is None else (None, picked.method)
    query = RiskQuery(method, paths=request.paths, seed=request.seed)
    with analysis.part("backtest"):
        history = BacktestHistory(evaluation_of(fit).sample, model, query, [request.tail])
        analysis.history = history
        for horizon in request.horizons:
            with analysis.part(f"backtest over {analysis.origin.cadence.span(horizon)}"):
                analysis.records += history.records(horizon, request.level)


def estimated(
    fit: Fit,
    origin: Provenance,
    request: Request,
    future: Future,
    assessment: Assessment | None = None,
) -> Analysis:
    """The table and the forecasts, without the checks."""
    coming = None
    with suppress(InputError):
        coming = future(1)
    table = intervals(
        check_fit(fit),
        level=request.level,
        tail=request.tail,
        method="historical" if assessment is None else assessment.method,
        m=request.m,
        seed=request.seed,
        regressors=coming,
    )
    analysis = Analysis(origin, request, fit, table, assessment)
    _look_ahead(analysis, future)
    return analysis


def assessed(returns: pd.Series, origin: Provenance, request: Request) -> Analysis:
    """`estimated`, with the model and the tail that `assess` picks."""
    level, tail, _, m, seed = request
    asked = checked_request(None, tail, request.horizons, level, seed, m)
    assessment = assessment_of(returns, None, asked, {})
    return estimated(assessment.fit, origin, request, lambda _: None, assessment)


def checked(analysis: Analysis) -> Analysis:
    """With its backtest and its tests of the residuals."""
    _look_back(analysis)
    with analysis.part("check of the residuals"):
        fit, seed = analysis.fit, analysis.request.seed
        analysis.diagnostics = diagnose(fit, lags=usual_lags(fit), replicates=0, seed=seed)
    return analysis
