"""Carrying the uncertainty of the parameters over to a function of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxgarch.errors import InputError
from jaxgarch.fitting.fit_result import Fit
from jaxgarch.inference.bootstrap.result import Bootstrap, interval_ends
from jaxgarch.inference.regions.ellipsoid import full_covariance
from jaxgarch.inference.regions.region import Region
from jaxgarch.limits import check_probability


class Band(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    level: float
    guarantee: str
    source: str


def check_source(fit: Fit, uncertainty: Any, level: float | None) -> float:
    """Check that `uncertainty` is about this model, and give the level of its band."""
    if isinstance(uncertainty, Region):
        model = uncertainty._criterion.model_of
        names = tuple(uncertainty.points.columns)
        sample = getattr(uncertainty._criterion, "sample", None)
        if level not in (None, uncertainty.level):
            raise InputError(
                f"The region has level {uncertainty.level:g}, so its band cannot have level "
                f"{level}."
            )
        if not uncertainty.inside.any():
            raise InputError("The region is empty, so it gives no band.")
        level = uncertainty.level
    elif isinstance(uncertainty, Bootstrap):
        source = uncertainty._recipe and uncertainty._recipe.fit
        model = source and source.model
        names = tuple(uncertainty.estimate.index)
        sample = source and source._fitted_sample
    elif uncertainty is None or (isinstance(uncertainty, str) and uncertainty == "delta"):
        model, names, sample = fit.model, fit.model.names, None
    else:
        raise InputError(
            f"uncertainty must be a Region, a Bootstrap or 'delta', not {uncertainty!r}."
        )
    if (
        names != fit.model.names
        or model is None
        or (model.variance, model.dist) != (fit.model.variance, fit.model.dist)
    ):
        raise InputError(
            f"uncertainty comes from another model than this fit's, which is {fit.model}."
        )
    if sample is not None and not np.array_equal(sample.values, fit._sample.values[: len(sample)]):
        raise InputError("uncertainty comes from other returns than this fit's.")
    return check_probability("level", 0.95 if level is None else level)


def band_of(
    fit: Fit,
    uncertainty: Any,
    level: float,
    value: np.ndarray,
    values_at: Callable[[np.ndarray], np.ndarray],
    slopes: Callable[[], np.ndarray],
) -> Band:
    """`values_at` evaluates the function at many points; `slopes` is its Jacobian at the fit."""
    if isinstance(uncertainty, Region):
        found = values_at(uncertainty._members)
        source = f"projection of the {uncertainty.method}, simultaneous"
        return Band(
            found.min(axis=0), found.max(axis=0), level, uncertainty._guarantee_for(None), source
        )
    if isinstance(uncertainty, Bootstrap):
        found = values_at(uncertainty.params.to_numpy()[uncertainty.converged])
        lower, upper = interval_ends(
            value, uncertainty._deviations(found, value), level, "percentile"
        )
        return Band(lower, upper, level, "approximate", f"{uncertainty.method}, pointwise")
    cov, jacobian = full_covariance(fit)[0], slopes()
    if not np.isfinite(cov).all():
        raise InputError(
            "This fit has no covariance matrix for the delta method. Use a Region or a Bootstrap."
        )
    reach = ndtri((1 + level) / 2) * np.sqrt(np.sum(jacobian @ cov * jacobian, axis=-1))
    doubt = "; unreliable, as the estimate is on a bound" if fit.at_bound else ""
    return Band(
        value - reach, value + reach, level, "approximate", f"delta method, pointwise{doubt}"
    )
