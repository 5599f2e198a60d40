"""Value at risk and expected shortfall, with intervals for their own uncertainty."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar, Unpack, overload

import numpy as np
import pandas as pd

from jaxgarch.defaults import DEFAULT_PATHS, DEFAULT_TAIL, METHODS
from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.engine.devices import DRAW_STEPS
from jaxgarch.errors import InputError
from jaxgarch.fitting.each_series import map_series, panel_identity
from jaxgarch.fitting.fit_many import Fits
from jaxgarch.fitting.fit_result import Fit
from jaxgarch.labels import confidence, label_text
from jaxgarch.limits import (
    check_choice,
    check_horizon,
    check_probability,
    check_seed,
    refuse_options,
)
from jaxgarch.models.structure import regressors_of
from jaxgarch.multivariate.data.labels import Weights
from jaxgarch.multivariate.result import DCCFit
from jaxgarch.notes import Note
from jaxgarch.results.result import Result
from jaxgarch.results.text import number, paragraphs, table_text
from jaxgarch.risk.aimed import asks_for_aims
from jaxgarch.risk.losses import loss_spec
from jaxgarch.risk.panels import (
    PanelRisk,
    band_text,
    batched,
    check_panel_source,
    origins,
    panel_notes,
)
from jaxgarch.risk.predictive import predictive_of
from jaxgarch.risk.tails import FIGURES, RiskQuery, open_tail_notes, reaches_tail
from jaxgarch.risk.uncertainty import Band, Uncertainty
from jaxgarch.series.regressors import Regressors
from jaxgarch.series.slips import tail_notes, unit_notes
from jaxgarch.wording import PORTFOLIO_ONLY

_Risk = TypeVar("_Risk", bound="ValueAtRisk")


@dataclass(frozen=True, eq=False, repr=False)
class ValueAtRisk(Result):
    """Losses as positive numbers, in the returns' units.

    Attributes:
        var: The loss over the horizon that is exceeded with probability `tail`.
        es: The expected loss when it is.
        origin: The label of the last observation. The target is `horizon` periods later.
        var_interval, es_interval: (lower, upper) for the figures themselves, or None. They say how
            uncertain the VaR is, not where the return may fall.
        level, guarantee, source: The VaR interval's coverage, its promise, and how it was made.
    """

    var: float
    es: float
    tail: float
    horizon: int
    method: str
    origin: Hashable
    notes: tuple[Note, ...] = ()
    var_interval: tuple[float, float] | None = None
    es_interval: tuple[float, float] | None = None
    level: float | None = None
    guarantee: str | None = None
    source: str | None = None

    def to_frame(self) -> pd.DataFrame:
        """The two losses, with their intervals if there are any."""
        table = pd.DataFrame({"loss": [self.var, self.es]}, ["var", "es"])
        if self.var_interval and self.es_interval:
            table["lower"], table["upper"] = zip(self.var_interval, self.es_interval, strict=True)
        return table

    def _document(self) -> dict[str, object]:
        return self._attributes(*self.__dataclass_fields__)

    def _lines(self) -> list[str]:
        span = "the period" if self.horizon == 1 else f"the {self.horizon} periods"
        heading = (
            f"{confidence(self.tail)} value at risk and expected shortfall for {span} after "
            f"{label_text(self.origin)} ({self.method})"
        )
        lines = [heading, table_text(self.to_frame())]
        if self.level is not None:
            band = (
                f"lower and upper: {100 * self.level:g}% {self.guarantee} intervals for these "
                f"figures ({self.source})."
            )
            lines += paragraphs([band])
        return lines + paragraphs(self.notes, "Note: ")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PortfolioRisk(ValueAtRisk):
    """A `ValueAtRisk` for the weighted sum of the assets' returns.

    Attributes:
        volatility: The standard deviation of that return over the horizon.
        contributions: Each asset's `weight`, and its part of the `volatility`, `var` and `es`: the
            weight times the figure's derivative in it. The parts add up to the figures.
    """

    volatility: float
    contributions: pd.DataFrame

    def _lines(self) -> list[str]:
        heading, table, *rest = super()._lines()
        parts = self.contributions.sort_values("var", ascending=False, kind="stable")
        shares = f"Volatility {number(self.volatility)}. Each asset's contribution:"
        return [heading, table, shares, table_text(parts), *rest]


def _loss_method(horizon: int, method: str | None) -> str:
    method = ("analytic" if horizon == 1 else "simulation") if method is None else method
    check_choice("method", method, METHODS)
    if method == "analytic" and horizon > 1:
        raise InputError(
            "A return over several periods does not follow the one-period distribution. "
            "Use method='simulation', 'historical' or 'pareto'."
        )
    return method


def with_band(risk: _Risk, band: Band, notes: Iterable[Note]) -> _Risk:
    var, es = zip(band.lower.tolist(), band.upper.tolist(), strict=True)
    promise = {name: getattr(band, name) for name in ("level", "guarantee", "source")}
    notes = tuple(dict.fromkeys((*risk.notes, *band.notes, *notes)))
    return replace(risk, notes=notes, var_interval=var, es_interval=es, **promise)


def _decimal_notes(values: np.ndarray) -> list[Note]:
    if values.std() > 0.5:
        raise InputError(
            "simple=True needs decimal log returns, and these look like percentages. "
            "Divide them by 100."
        )
    return unit_notes(values)


def _extrapolation_notes(count: int, query: RiskQuery) -> list[Note]:
    if query.method != "pareto" or reaches_tail(count, query.tail):
        return []
    text = (
        f"A {100 * query.tail:g}% tail lies beyond what {count} returns can show, so these losses "
        "rest on the Pareto distribution's form."
    )
    return [Note("few_tail_returns", text)]


def _as_arrays(options: dict[str, Any], fit: Fit) -> tuple[Outputs, tuple[Note, ...]]:
    risk = value_at_risk(fit, **options)
    return {"figures": risk.to_frame().to_numpy().T}, risk.notes


def _of_fits(fits: Fits, query: RiskQuery, band: dict[str, Any], run: RunOptions) -> PanelRisk:
    """Bands, regressors and the check of `simple` are each series' own work."""
    banded, notes = check_panel_source(**band), tail_notes(query.tail)
    spec = loss_spec(fits.model, query)[0]
    with running(
        run,
        ("value_at_risk", panel_identity(fits), query, band),
        steps=DRAW_STEPS * len(fits) * query.paths * query.horizon * (spec.source != "analytic"),
    ):
        if banded or query.simple or regressors_of(fits.model):
            work = partial(_as_arrays, {**query._asdict(), **band})
            blank = {"figures": np.full((1 + 2 * banded, 2), np.nan)}
            arrays, status, remarks = map_series(fits, work, blank)
        else:
            arrays, status, remarks = batched(fits, spec, query)
            for own, count in zip(remarks, fits.nobs.tolist(), strict=True):
                own += _extrapolation_notes(count, query)
    names = ["var", "es", "var_lower", "es_lower", "var_upper", "es_upper"][: 2 + 4 * banded]
    table = pd.DataFrame(arrays["figures"].reshape(len(fits), -1), status.index, names)
    table = table[sorted(names, key=lambda name: name.startswith("es"))]
    span = "period" if query.horizon == 1 else f"{query.horizon} periods"
    return PanelRisk(
        f"Each series' {confidence(query.tail)} value at risk and expected shortfall for its next "
        f"{span} ({query.method}){band_text(**band)}",
        status,
        (*notes, *panel_notes(fits, status, remarks, "value at risk")),
        table,
        tail=query.tail,
        horizon=query.horizon,
        method=query.method,
        origin=origins(fits, status),
    )


# fmt: off
@overload
def value_at_risk(
    fit: Fits, *, tail: float = ..., horizon: int = ..., method: str | None = ...,
    uncertainty: str | None = ..., level: float | None = ..., paths: int = ..., seed: int = ...,
    simple: bool = ..., regressors: Regressors | None = ..., **run: Unpack[RunOptions],
) -> PanelRisk: ...
@overload
def value_at_risk(
    fit: DCCFit, *, weights: Weights = ..., tail: float = ..., horizon: int = ...,
    method: str | None = ..., uncertainty: Uncertainty = ..., level: float | None = ...,
    paths: int = ..., seed: int = ..., simple: bool = ..., regressors: Regressors | None = ...,
    **run: Unpack[RunOptions],
) -> PortfolioRisk: ...
@overload
def value_at_risk(
    fit: Fit, *, tail: float = ..., horizon: int = ..., method: str | None = ...,
    uncertainty: Uncertainty = ..., level: float | None = ..., paths: int = ..., seed: int = ...,
    simple: bool = ..., regressors: Regressors | None = ..., **run: Unpack[RunOptions],
) -> ValueAtRisk: ...
# fmt: on
def value_at_risk(
    fit: Fit | Fits | DCCFit,
    *,
    weights: Weights = None,
    tail: float = DEFAULT_TAIL,
    horizon: int = 1,
    method: str | None = None,
    uncertainty: Uncertainty = None,
    level: float | None = None,
    paths: int = DEFAULT_PATHS,
    seed: int = 0,
    simple: bool = False,
    regressors: Regressors | None = None,
    **run: Unpack[RunOptions],
) -> ValueAtRisk | PanelRisk:
    """The value at risk and expected shortfall of the return over the next `horizon` periods.

    For a `DCCFit` they are a portfolio's, and come with each asset's contribution.
    A panel's `Fits` give each series' own, as one batch in which a bad series fails alone.

    A portfolio's return is the weighted sum of its assets' returns, with the same weights in each
    period. Each contribution is the weight times the figure's derivative in it, so they add up.

    Args:
        weights: A portfolio's: a mapping or Series, matched by name, or an array in the columns'
            order. They are used as given, and are equal by default.
        tail: The probability of a larger loss.
        method: "analytic" (the default for one period), "simulation" from the fitted distribution
            (the default for more), "historical", which filters and reuses the residuals and is the
            default beside the intervals of `intervals`, or "pareto", which gives those residuals a
            generalised Pareto tail.
        uncertainty: As in `forecast`. For a portfolio, "bootstrap", or a `bootstrap` of this fit,
            which spares the refits. With "historical" or "pareto", the band counts the error of the
            residuals' own tail.
        level, paths, regressors: As in `forecast`.
        simple: Report 1 - exp(return), the share of value lost, for decimal log returns. In a
            portfolio, each asset is revalued so.

    Examples:
        >>> import jaxgarch as jg
        >>> fit = jg.fit(100 * jg.example_returns())
        >>> risk = jg.value_at_risk(fit, tail=0.01, method="historical")
        >>> print(round(risk.var, 1), round(risk.es, 1))
        8.1 10.5
    """
    horizon, tail = check_horizon(horizon), check_probability("tail", tail)
    if method is None and (
        uncertainty is not None if isinstance(fit, DCCFit) else asks_for_aims(uncertainty)
    ):
        method = "historical"
    query = RiskQuery(
        _loss_method(horizon, method), horizon, paths, check_seed(seed), regressors, tail, simple
    )
    if isinstance(fit, Fits):
        refuse_options(PORTFOLIO_ONLY, weights=weights is not None)
        return _of_fits(fit, query, {"uncertainty": uncertainty, "level": level}, run)
    source = predictive_of(fit, weights)
    held, count = source.weights, len(source.index) - source.model.hold_back
    notes = tail_notes(tail) + (_decimal_notes(source.values) if simple else [])
    notes += _extrapolation_notes(count, query)
    losses, own, parts, band = source.risk(query, uncertainty, level, run)
    var, es = losses.tolist()
    fields = (var, es, tail, horizon, query.method, source.index[-1], (*own, *notes))
    result = ValueAtRisk(*fields)
    if held is not None and parts is not None:
        table = held.to_frame().join(pd.DataFrame(parts, held.index, FIGURES))
        result = PortfolioRisk(*fields, volatility=float(parts[:, 0].sum()), contributions=table)
    if band is None:
        return result
    return with_band(result, band, open_tail_notes(band.upper, count, tail))
