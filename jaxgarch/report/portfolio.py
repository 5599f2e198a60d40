"""All that the portfolio's page and its JSON say, computed once."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from jaxgarch.assessment.backtests import BacktestSummary, first_window
from jaxgarch.defaults import DEFAULT_PANEL_REPLICATES
from jaxgarch.diagnostics.constant_correlation import CorrelationTest, constant_correlation_test
from jaxgarch.errors import InputError, warn
from jaxgarch.interval_table.build import intervals
from jaxgarch.interval_table.portfolio import PortfolioIntervals
from jaxgarch.multivariate.data.alignment import fewest_periods
from jaxgarch.multivariate.result import DCCFit
from jaxgarch.notes import Note
from jaxgarch.report.analysis import Future, IntervalEstimate
from jaxgarch.results.result import Result
from jaxgarch.risk.backtest import backtest
from jaxgarch.risk.portfolio import band_from
from jaxgarch.risk.rolling import PortfolioRolling, rolling
from jaxgarch.risk.tails import reaches_tail
from jaxgarch.risk.value_at_risk import PortfolioRisk, value_at_risk, with_band

# Resampling factorises a matrix for each period of each path, which is slow for more assets.
_MOST_BOOTSTRAPPED, _MOST_RESAMPLED_AHEAD = 100, 50
_REFITS = 24


class PortfolioRequest(NamedTuple):
    """None leaves the choice to the data."""

    level: float
    tail: float
    horizon: int
    var_method: str | None
    replicates: int | None
    backtest: bool
    window: int | None
    step: int | None
    seed: int


@dataclass
class PortfolioAnalysis:
    """`risks` are the next period's and the horizon's. `skipped` says why a part is absent.

    `currency` is None if the weights are shares, and empty if they are amounts in no named one.
    """

    fit: DCCFit
    request: PortfolioRequest
    risks: list[PortfolioRisk]
    holdings: pd.DataFrame
    currency: str | None
    test: CorrelationTest | None = None
    table: PortfolioIntervals | None = None
    refits: PortfolioRolling | None = None
    record: BacktestSummary | None = None
    skipped: dict[str, str] = field(default_factory=dict)

    @contextmanager
    def part(self, name: str) -> Iterator[None]:
        """A part that the data cannot bear is left out, and the rest goes on."""
        try:
            yield
        except InputError as error:
            self.skipped[name] = str(error)
            warn(Note("part_left_out", f"The {name} is left out. {error}"))

    def row(self, name: str) -> IntervalEstimate:
        """A parameter or a figure of the next period, with NaN ends if it has no interval."""
        if self.table is not None and name in (table := self.table.to_frame()).index:
            return IntervalEstimate(*table.loc[name, ["estimate", "lower", "upper"]])
        value = self.fit.params[name] if name in self.fit.params else getattr(self.risks[0], name)
        return IntervalEstimate(value, math.nan, math.nan)

    @property
    def results(self) -> dict[str, Result]:
        found: dict[str, Result | None] = {
            "value_at_risk": self.risks[0],
            "horizon_value_at_risk": self.risks[1] if len(self.risks) > 1 else None,
            "intervals": self.table,
            "constant_correlation": self.test,
            "backtest": None if self.record is None else self.record.tests,
        }
        return {name: result for name, result in found.items() if result is not None}

    def document(self) -> dict[str, object]:
        return {
            **self.fit.to_dict(),
            **{name: result.to_dict() for name, result in self.results.items()},
            "holdings": self.holdings,
            "weights_as": "share" if self.currency is None else "amount",
            "skipped": self.skipped,
        }


def _add_backtest(found: PortfolioAnalysis, weights: pd.Series) -> None:
    fit, request = found.fit, found.request
    model, total = fit.margins.model, len(fit.returns)
    window, step = request.window, request.step
    if window is None:
        least = max(fewest_periods(model, len(weights)), 3 * len(weights) // 2)
        window = first_window(model, total, request.tail, least)
    found.refits = rolling(
        fit,
        weights=weights,
        window=window,
        step=max(1, math.ceil((total - window) / _REFITS)) if step is None else step,
        tail=request.tail,
        method=found.risks[0].method,
    )
    found.record = BacktestSummary(1, backtest(found.refits, seed=request.seed), request.level)


def _add_intervals(found: PortfolioAnalysis, weights: pd.Series, future: Future) -> None:
    request, risk = found.request, found.risks[0]
    if request.replicates is None and len(weights) > _MOST_BOOTSTRAPPED:
        raise InputError(
            f"For {len(weights):,} assets it takes many minutes. Ask for it with "
            f"--replicates {DEFAULT_PANEL_REPLICATES}."
        )
    found.table = intervals(
        found.fit,
        weights=weights,
        level=request.level,
        tail=request.tail,
        method=risk.method,
        replicates=request.replicates or DEFAULT_PANEL_REPLICATES,
        seed=request.seed,
        regressors=future(1),
    )
    found.risks[0] = with_band(
        risk, band_from(found.table.to_frame(), request.level), found.table.notes
    )


def examine(
    fit: DCCFit, weights: pd.Series, request: PortfolioRequest, future: Future
) -> PortfolioAnalysis:
    def risk(horizon: int, method: str) -> PortfolioRisk:
        return value_at_risk(
            fit,
            weights=weights,
            tail=request.tail,
            horizon=horizon,
            method=method,
            seed=request.seed,
            regressors=future(horizon),
        )

    own_tail = reaches_tail(fit.nobs, request.tail)
    first = risk(1, request.var_method or ("historical" if own_tail else "analytic"))
    currency = weights.attrs["currency"] if weights.attrs.get("in_money") else None
    # A beta is on the portfolio's return, and not on its profit.
    shares = weights if currency is None else weights / weights.abs().sum()
    holdings = first.contributions.assign(
        beta=fit.betas(shares, regressors=future(1)),
        min_variance=fit.min_variance_weights(regressors=future(1)),
        min_variance_long_only=fit.min_variance_weights(long_only=True, regressors=future(1)),
    )
    found = PortfolioAnalysis(fit, request, [first], holdings.rename_axis("asset"), currency)
    if request.horizon > 1:
        resampled = first.method != "analytic" and len(weights) <= _MOST_RESAMPLED_AHEAD
        with found.part(f"risk over {request.horizon} periods"):
            found.risks.append(risk(request.horizon, first.method if resampled else "simulation"))
    with found.part("test of constant correlation"):
        found.test = constant_correlation_test(fit, seed=request.seed)
    if request.backtest:
        with found.part("backtest"):
            _add_backtest(found, weights)
    if request.replicates != 0:
        with found.part("bootstrap"):
            _add_intervals(found, weights, future)
    return found
