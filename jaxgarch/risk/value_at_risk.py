"""Value at risk and expected shortfall, with intervals for their own uncertainty."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd
from scipy import special

from jaxgarch.engine.context import RunOptions, running
from jaxgarch.errors import InputError
from jaxgarch.fitting.fit_result import Fit, check_fit
from jaxgarch.fitting.prediction import answers, setting_for
from jaxgarch.inference.regions.region import Region
from jaxgarch.inference.scope.criterion import ScopeRanks
from jaxgarch.kernels.forecast import Question, Setting
from jaxgarch.limits import MAX_HORIZON, check_choice, check_count, check_probability, check_seed
from jaxgarch.results.result import Result, label_text, paragraphs, table_text
from jaxgarch.risk.forecast import METHODS, checked_paths
from jaxgarch.risk.uncertainty import Band, band_of, check_source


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
    origin: Any
    notes: tuple[str, ...] = ()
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

    def _document(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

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


def tail_count(size: int, tail: float, what: str) -> int:
    """How many of `size` outcomes lie in the tail, the quantile itself included."""
    if size * tail < 1 - 1e-9:
        raise InputError(
            f"{size} {what} are too few for a tail of {tail:g}: it needs at least "
            f"{math.ceil(1 / tail)}."
        )
    return math.ceil(size * tail - 1e-9)


def empirical_tail(count: int, outcomes: np.ndarray) -> np.ndarray:
    """The quantile and the tail mean along the last axis, as (..., 2)."""
    worst = np.partition(outcomes, count - 1, axis=-1)[..., :count]
    return np.stack([worst[..., -1], worst.mean(axis=-1)], axis=-1)


class _Tail(NamedTuple):
    """How losses are read from the core's answers.

    `beyond` of the outcomes in `rows` lie in the tail, or None if the core gives the tail itself.
    """

    probability: float
    simple: bool
    rows: slice
    beyond: int | None

    def losses(self, found: np.ndarray) -> np.ndarray:
        if self.beyond is None:
            return -found
        outcomes = found[:, self.rows]
        return -empirical_tail(self.beyond, np.expm1(outcomes) if self.simple else outcomes)

    def order_statistics(self, ranks: list[int], found: np.ndarray) -> np.ndarray:
        """Losses at these 1-based ranks, where rank 0 and rank n + 1 are infinite."""
        ordered = np.sort(found[:, self.rows], axis=1)
        chosen = np.pad(ordered, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))[:, ranks]
        return -(np.expm1(chosen) if self.simple else chosen)

    def slopes(self, question: Question, setting: Setting, point: np.ndarray) -> np.ndarray:
        """The two losses' derivatives in the parameters."""
        jacobian = answers(question._replace(differentiate=True), point[None], setting)[0]
        if (count := self.beyond) is None:
            return -jacobian
        outcomes = answers(question, point[None], setting)[0, self.rows]
        jacobian = jacobian[self.rows] * (np.exp(outcomes)[:, None] if self.simple else 1.0)
        ordered = jacobian[np.argsort(outcomes)]
        # One order statistic's derivative is noisy, so its neighbours' are averaged.
        near = ordered[count - 1 - count // 3 : count + count // 3]
        return -np.stack([near.mean(axis=0), ordered[:count].mean(axis=0)])


def _question_for(
    fit: Fit, method: str, horizon: int, tail: float, paths: int, simple: bool
) -> tuple[Question, _Tail]:
    model, rows, count = fit.model, slice(fit.model.hold_back, len(fit._sample)), None
    if method == "historical":
        count = tail_count(rows.stop - rows.start, tail, "residuals")
    if method == "analytic":
        question = Question(model, 1, method, "simple tail" if simple else "tail")
    elif method == "historical" and horizon == 1:
        question = Question(model, 1, "analytic", "residuals")
    else:
        question = Question(model, horizon, method, "totals")
        rows = slice(0, checked_paths(paths, horizon))
        count = tail_count(paths, tail, "paths")
    return question, _Tail(tail, simple, rows, count)


def _distribution_free(region: Region, question: Question, setting: Setting, tail: _Tail) -> Band:
    """Over a ScoPe region, with the noise's quantile bounded by the residuals' order statistics.

    Volatility times a residual does not depend on the scale that ScoPe cannot see. The order
    statistics add half of the region's error rate, by Bonferroni's inequality.
    """
    size, error = tail.rows.stop - tail.rows.start, (1 - region.level) / 2
    below = special.bdtr(np.arange(size + 1), size, tail.probability)
    ranks = [int(np.sum(below <= error / 2)), int(np.sum(below < 1 - error / 2)) + 1]
    table = region.points.to_numpy()[region.inside]
    found = answers(question, table, setting, partial(tail.order_statistics, ranks))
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
        region._guarantee_for("beta1" if "beta1" in region.points else "alpha1/omega"),
        source,
    )


def value_at_risk(
    fit: Fit,
    *,
    tail: float = 0.01,
    horizon: int = 1,
    method: str | None = None,
    uncertainty: Any = None,
    level: float | None = None,
    paths: int = 20_000,
    seed: int = 0,
    simple: bool = False,
    regressors: Any = None,
    **run: Unpack[RunOptions],
) -> ValueAtRisk:
    """The value at risk and expected shortfall of the return over the next `horizon` periods.

    Args:
        tail: The probability of a larger loss.
        method: "analytic" (the default for one period), "simulation" from the fitted law (the
            default for more), or "historical", which filters and reuses the residuals.
        uncertainty, level, paths, regressors: As in `forecast`. With "historical", one period and a
            ScoPe region, the VaR interval holds for any noise law.
        simple: Report 1 - exp(return), the share of value lost, for decimal log returns.
    """
    fit = check_fit(fit)
    horizon = check_count("horizon", horizon, 1, MAX_HORIZON)
    tail = check_probability("tail", tail)
    level = check_source(fit, uncertainty, level)
    method = ("analytic" if horizon == 1 else "simulation") if method is None else method
    check_choice("method", method, METHODS)
    if method == "analytic" and horizon > 1:
        raise InputError(
            "A return over several periods does not follow the one-period law. "
            "Use method='simulation' or 'historical'."
        )
    if simple and fit._sample.values.std() > 0.5:
        raise InputError(
            "simple=True needs decimal log returns, and these look like percentages. "
            "Divide them by 100."
        )
    question, reading = _question_for(fit, method, horizon, tail, paths, simple)
    notes = []
    asked = (question, tail, paths, seed, simple, uncertainty, regressors)
    with running(run, ("value_at_risk", fit._point, fit._sample, *asked)):
        setting = setting_for(fit, question, regressors, paths, check_seed(seed), tail)
        losses_at = partial(answers, question, setting=setting, reduce=reading.losses)
        losses = losses_at(fit._point[None])[0]
        figures = (float(losses[0]), float(losses[1]), tail, horizon, method, fit._sample.index[-1])
        if uncertainty is None:
            return ValueAtRisk(*figures)
        from_scope = isinstance(getattr(uncertainty, "_criterion", None), ScopeRanks)
        if from_scope and question.output == "residuals":
            band = _distribution_free(uncertainty, question, setting, reading)
            notes.append("Expected shortfall has no interval that holds for every noise law.")
            if np.isinf(band.upper[0]):
                notes.append(
                    "The series is too short to bound this quantile from above for every law."
                )
        else:
            slopes = partial(reading.slopes, question, setting, fit._point)
            band = band_of(fit, uncertainty, level, losses, losses_at, slopes)
            if from_scope or method == "historical":
                band = band._replace(guarantee="approximate")
                notes.append(
                    "The interval covers the parameters' uncertainty only, and takes the noise's "
                    "law as known."
                )
    var_ends, es_ends = (
        (float(low), float(high)) for low, high in zip(band.lower, band.upper, strict=True)
    )
    return ValueAtRisk(
        *figures, tuple(notes), var_ends, es_ends, band.level, band.guarantee, band.source
    )
