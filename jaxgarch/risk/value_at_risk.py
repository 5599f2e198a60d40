"""Value at risk and expected shortfall, with intervals for their own uncertainty."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd
from scipy import special

from jaxgarch.defaults import DEFAULT_PATHS, DEFAULT_TAIL
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.errors import InputError
from jaxgarch.fitting.fit_result import Fit, cautions_of, check_fit, evaluation_of
from jaxgarch.fitting.law_check import contradicted_law_notes
from jaxgarch.inference.regions.region import Region, projection_of
from jaxgarch.labels import label_text
from jaxgarch.limits import (
    check_choice,
    check_horizon,
    check_probability,
    check_seed,
)
from jaxgarch.notes import Note
from jaxgarch.results.result import Result
from jaxgarch.results.text import paragraphs, table_text
from jaxgarch.risk.aimed import aimed_request, loss_band
from jaxgarch.risk.forecast import METHODS
from jaxgarch.risk.losses import Losses
from jaxgarch.risk.tails import combined, open_tail_notes
from jaxgarch.risk.uncertainty import Band, Uncertainty, band_of, check_source, source_identity
from jaxgarch.series.regressors import Regressors
from jaxgarch.series.slips import tail_notes, unit_notes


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
            f"{100 * self.tail:g}% value at risk and expected shortfall for {span} after "
            f"{label_text(self.origin)} ({self.method})"
        )
        lines = [heading, table_text(self.to_frame())]
        if self.level is not None:
            band = (
                f"lower and upper: {100 * self.level:g}% {self.guarantee} ({self.source}). "
                "They say how uncertain these figures are, not where the return may fall."
            )
            lines += paragraphs([band])
        return lines + paragraphs(self.notes, "Note: ")


def _region_for_any_law(uncertainty: Uncertainty) -> Region | None:
    if isinstance(uncertainty, Region) and projection_of(uncertainty).criterion.holds_for_any_law:
        return uncertainty
    return None


def _distribution_free(region: Region, losses: Losses) -> Band:
    """Over a ScoPe region, with the noise's quantile bounded by the residuals' order statistics.

    Volatility times a residual does not depend on the scale that ScoPe cannot see. The order
    statistics add half of the region's error rate, by Bonferroni's inequality.
    """
    size, error = losses.rows.stop - losses.rows.start, (1 - region.level) / 2
    below = special.bdtr(np.arange(size + 1), size, losses.tail)
    ranks = [int(np.sum(below <= error / 2)), int(np.sum(below < 1 - error / 2)) + 1]
    projection = projection_of(region)
    found = losses.order_statistics(projection.inside, ranks)
    source = (
        f"projection of the {region.method} with order statistics for the quantile, for any noise "
        "law"
    )
    lower = np.array([found[:, 1].min(), np.nan])
    upper = np.array([found[:, 0].max(), np.nan])
    return Band(
        lower,
        upper,
        round(region.level - error, 12),
        projection.guarantee_for("beta1" if "beta1" in region.points else "alpha1/omega"),
        source,
    )


def _band(
    fit: Fit, losses: Losses, figures: np.ndarray, uncertainty: Uncertainty, level: float
) -> tuple[Band, list[Note]]:
    """The band of a `Region`, a `Bootstrap` or the delta method, and its notes."""
    free_of_law = _region_for_any_law(uncertainty)
    if free_of_law is not None and losses.spec.output == "residuals":
        note = Note(
            "no_interval", "Expected shortfall has no interval that holds for every noise law."
        )
        return _distribution_free(free_of_law, losses), [note]
    band = band_of(fit, uncertainty, level, figures, losses.at, lambda: losses.slopes)
    if losses.historical:
        centre = np.clip(figures, band.lower, band.upper)
        own = np.array([centre - band.lower, band.upper - centre])
        lower, upper = combined(centre, own, losses.noise_error(losses.fitted.point, level))
        source = f"{band.source}, with the error of the residuals' tail"
        return Band(lower, upper, level, "approximate", source), []
    note = Note(
        "method",
        "The interval covers the parameters' uncertainty only, and takes the noise's law as known.",
    )
    return (band, []) if free_of_law is None else (band._replace(guarantee="approximate"), [note])


def loss_method(horizon: int, method: str | None) -> str:
    method = ("analytic" if horizon == 1 else "simulation") if method is None else method
    check_choice("method", method, METHODS)
    if method == "analytic" and horizon > 1:
        raise InputError(
            "A return over several periods does not follow the one-period law. "
            "Use method='simulation' or 'historical'."
        )
    return method


def value_at_risk(
    fit: Fit,
    *,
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
) -> ValueAtRisk:
    """The value at risk and expected shortfall of the return over the next `horizon` periods.

    Args:
        tail: The probability of a larger loss.
        method: "analytic" (the default for one period), "simulation" from the fitted law (the
            default for more), or "historical", which filters and reuses the residuals and is the
            default beside the intervals of `intervals`.
        uncertainty, level, paths, regressors: As in `forecast`. With "historical", the band counts
            the error of the residuals' own tail.
        simple: Report 1 - exp(return), the share of value lost, for decimal log returns.
    """
    fitted = evaluation_of(check_fit(fit))
    horizon = check_horizon(horizon)
    tail = check_probability("tail", tail)
    level = check_source(fit, uncertainty, level)
    aimed = aimed_request(fitted, uncertainty, level, check_seed(seed))
    method = loss_method(horizon, "historical" if aimed and method is None else method)
    if simple and fitted.sample.values.std() > 0.5:
        raise InputError(
            "simple=True needs decimal log returns, and these look like percentages. "
            "Divide them by 100."
        )
    by_method = partial(
        Losses,
        fitted,
        tail,
        horizon=horizon,
        paths=paths,
        seed=seed,
        simple=simple,
        regressors=regressors,
    )
    losses = by_method(method)
    notes = [*cautions_of(fit), *tail_notes(tail)]
    notes += unit_notes(fitted.sample.values) if simple else []
    computed = tuple(losses.spec)
    asked = (computed, tail, paths, seed, simple, source_identity(uncertainty), regressors)
    with running(run, ("value_at_risk", fitted.point, fitted.sample.identity(), *asked)):
        figures = losses.at(fitted.point[None])[0]
        notes += [] if losses.historical else contradicted_law_notes(fitted)
        head = (
            float(figures[0]),
            float(figures[1]),
            tail,
            horizon,
            method,
            fitted.sample.index[-1],
        )
        if uncertainty is None:
            return ValueAtRisk(*head, tuple(notes))
        if aimed is not None:
            band = loss_band(
                losses if losses.historical else by_method("historical"), aimed, figures
            )
        else:
            band, more = _band(fit, losses, figures, uncertainty, level)
            notes += more
    notes += open_tail_notes(band.upper, len(fitted.sample), tail)
    var_ends, es_ends = (
        (float(low), float(high)) for low, high in zip(band.lower, band.upper, strict=True)
    )
    return ValueAtRisk(
        *head, tuple(notes), var_ends, es_ends, band.level, band.guarantee, band.source
    )
