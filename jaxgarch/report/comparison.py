"""The same parameters' intervals by the other methods, for the reader who asks."""

import math
from fractions import Fraction
from typing import NamedTuple

import pandas as pd

from jaxgarch.fitting.cautions import contradicted_law_notes
from jaxgarch.fitting.fit_result import evaluation_of
from jaxgarch.inference.bootstrap.of_fit import bootstrap
from jaxgarch.inference.bootstrap.result import Bootstrap
from jaxgarch.inference.lr.region import lr_region
from jaxgarch.inference.regions.region import Region
from jaxgarch.inference.scope.region import scope
from jaxgarch.models.structure import measure_of
from jaxgarch.report.analysis import Analysis

_LR_RESOLUTION = 256
_ANY_LAW = (
    "Covers all parameters at once, at any length and for any distribution, given the mean and "
    "the starting variance."
)


class Method(NamedTuple):
    """`table` has `lower`, `upper` and `guarantee`."""

    name: str
    table: pd.DataFrame
    promise: str
    result: Region | Bootstrap | None = None


def _enough_for(level: float, least: int) -> int:
    """The first count from `least` on of which `level` is a whole share."""
    step = Fraction(level).limit_denominator(10**6).denominator
    return step * math.ceil(least / step)


def other_methods(analysis: Analysis, level: float, *, with_lr: bool) -> dict[str, Method]:
    """By their keys in the JSON document. One that cannot run joins `analysis.skipped`."""
    fit, seed, found = analysis.fit, analysis.request.seed, {}
    problem, past = (fit.returns, fit.model), evaluation_of(fit).sample.regressors
    for statistic, name, promise in (
        ("robust", "Robust ScoPe", f"{_ANY_LAW} Outliers sway it less than plain ScoPe."),
        ("score", "ScoPe", _ANY_LAW),
    ):
        with analysis.part(f"{statistic} region"):
            m = _enough_for(level, 100)
            region = scope(
                *problem, regressors=past, level=level, m=m, statistic=statistic, seed=seed
            )
            if measure_of(fit.model):
                promise = f"Holds {region.assumption}"
            found[f"{statistic}_region"] = Method(name, region.intervals(), promise, region)
    if with_lr:
        with analysis.part("LR set"):
            region = lr_region(
                *problem,
                regressors=past,
                level=level,
                replicates=_enough_for(level, 20) - 1,
                resolution=_LR_RESOLUTION,
                seed=seed,
            )
            promise = (
                "Covers all parameters at once and at any length, but only if each shock "
                f"follows the {fit.model.dist.label} distribution."
            )
            table = region.intervals()
            if contradicted_law_notes(evaluation_of(fit)):
                promise += " It does not here, so these may be too narrow. Try another --dist."
                table = table.assign(guarantee="approximate")
            found["lr_set"] = Method("Likelihood ratio", table, promise, region)
    with analysis.part("bootstrap"):
        refits = bootstrap(fit, seed=seed)
        promise = (
            "One parameter at a time. Allows for skewed estimates but not for very heavy tails. "
            f"{refits.failed} of {len(refits.params)} refits failed."
        )
        found["bootstrap"] = Method("Bootstrap", refits.intervals(level), promise, refits)
    return found


def with_the_table(analysis: Analysis, others: dict[str, Method]) -> list[Method]:
    """The page's own intervals first, and the usual ones last."""
    table = analysis.table.to_frame()
    usual = table.assign(
        lower=table.asymptotic_lower, upper=table.asymptotic_upper, guarantee="approximate"
    )
    return [
        Method("This report", table, "One figure at a time, for any distribution of shocks."),
        *others.values(),
        Method(
            "Standard errors",
            usual,
            "One figure at a time. Needs a long series, light tails and an estimate that is "
            "not on a bound.",
        ),
    ]
