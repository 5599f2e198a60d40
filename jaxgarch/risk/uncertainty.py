"""Carrying the uncertainty of the parameters over to a function of them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxgarch.engine.fingerprint import Identity
from jaxgarch.errors import InputError
from jaxgarch.fitting.cautions import contradicted_law_notes, normal_fit_tail_note
from jaxgarch.fitting.fit_result import Fit, evaluation_of
from jaxgarch.inference.aimed.result import Intervals, fit_of
from jaxgarch.inference.bootstrap.result import (
    Bootstrap,
    bootstrap_identity,
    deviations_of,
    interval_ends,
    resampling_of,
)
from jaxgarch.inference.regions.criterion import SampleCriterion
from jaxgarch.inference.regions.region import Region, projection_of, region_identity
from jaxgarch.limits import check_probability
from jaxgarch.notes import Note
from jaxgarch.wording import option

Uncertainty = Intervals | Region | Bootstrap | str | None


class Band(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    level: float
    guarantee: str
    source: str
    notes: tuple[Note, ...] = ()


class RiskEstimate(NamedTuple):
    """(var, es), with a portfolio's contributions (assets, 3) to the `FIGURES`, and any band."""

    losses: np.ndarray
    notes: list[Note]
    contributions: np.ndarray | None = None
    band: Band | None = None


def _own_level(what: str, own: float, asked: float | None) -> float:
    if asked not in (None, own):
        raise InputError(f"The {what} has level {own:g}, so its band cannot have level {asked}.")
    return own


def check_source(fit: Fit, uncertainty: Uncertainty, level: float | None) -> float:
    """Check that `uncertainty` is about this model, and give the level of its band."""
    if isinstance(uncertainty, Region):
        criterion = projection_of(uncertainty).criterion
        model = criterion.tested_model
        names = tuple(uncertainty.points.columns)
        sample = criterion.sample if isinstance(criterion, SampleCriterion) else None
        level = _own_level("region", uncertainty.level, level)
        if not uncertainty.inside.any():
            raise InputError(
                "The region is empty, so it gives no band. "
                f"Use {option('uncertainty', 'intervals')}."
            )
    elif isinstance(uncertainty, Intervals):
        if (source := fit_of(uncertainty)) is None:
            raise InputError("These intervals are a panel's. Use uncertainty='intervals'.")
        model, names, sample = source.model, source.model.names, evaluation_of(source).sample
        level = _own_level("table of intervals", uncertainty.level, level)
    elif isinstance(uncertainty, Bootstrap):
        model, names, sample = None, tuple(uncertainty.estimate.index), None
        if (resampling := resampling_of(uncertainty)) is not None:
            model, sample = resampling.fit.model, evaluation_of(resampling.fit).fitted_sample
    elif uncertainty is None or (
        isinstance(uncertainty, str) and uncertainty in ("intervals", "delta")
    ):
        model, names, sample = fit.model, fit.model.names, None
    else:
        raise InputError(
            "uncertainty must be 'intervals', an Intervals, a Region, a Bootstrap or 'delta', not "
            f"{uncertainty!r}."
        )
    if (
        names != fit.model.names
        or model is None
        or (model.variance, model.dist) != (fit.model.variance, fit.model.dist)
    ):
        raise InputError(
            f"uncertainty comes from another model than this fit's, which is {fit.model}."
        )
    returns = evaluation_of(fit).sample.values
    if sample is not None and not np.array_equal(sample.values, returns[: len(sample)]):
        raise InputError("uncertainty comes from other returns than this fit's.")
    return check_probability("level", 0.95 if level is None else level)


def source_identity(uncertainty: Uncertainty) -> Identity | str | None:
    if isinstance(uncertainty, Region):
        return region_identity(uncertainty)
    if isinstance(uncertainty, Intervals):
        return f"intervals {uncertainty.level} {uncertainty.m} {uncertainty.seed}"
    return bootstrap_identity(uncertainty) if isinstance(uncertainty, Bootstrap) else uncertainty


def band_of(
    fit: Fit,
    uncertainty: Uncertainty,
    level: float,
    value: np.ndarray,
    values_at: Callable[[np.ndarray], np.ndarray],
    slopes: Callable[[], np.ndarray],
) -> Band:
    """`values_at` evaluates the function at many points; `slopes` is its Jacobian at the fit."""
    if isinstance(uncertainty, Region):
        projection = projection_of(uncertainty)
        found = values_at(projection.members)
        source = f"projection of the {uncertainty.method}, simultaneous"
        guarantee = "approximate" if projection.held else projection.guarantee_for(None)
        assumes_law = not (
            projection.criterion.holds_for_any_law or projection.criterion.is_ellipsoid
        )
        if assumes_law and contradicted_law_notes(evaluation_of(fit)):
            guarantee, source = (
                "approximate",
                f"{source}; the residuals contradict its distribution",
            )
        return Band(found.min(axis=0), found.max(axis=0), level, guarantee, source)
    if isinstance(uncertainty, Bootstrap):
        found = values_at(uncertainty.params.to_numpy()[uncertainty.converged])
        lower, upper = interval_ends(
            value, deviations_of(uncertainty, found - value), level, "percentile"
        )
        return Band(lower, upper, level, "approximate", f"{uncertainty.method}, pointwise")
    cov, jacobian = evaluation_of(fit).full_covariance()[0], slopes()
    if not np.isfinite(cov).all():
        raise InputError(
            "This fit has no covariance matrix for the delta method. "
            f"Use {option('uncertainty', 'intervals')}."
        )
    reach = ndtri((1 + level) / 2) * np.sqrt(np.sum(jacobian @ cov * jacobian, axis=-1))
    doubt = "; unreliable, as the estimate is on a bound" if fit.at_bound else ""
    if normal_fit_tail_note(evaluation_of(fit)):
        doubt += "; too short under tails as heavy as these"
    return Band(
        value - reach, value + reach, level, "approximate", f"delta method, pointwise{doubt}"
    )
