"""What a fit implies far ahead, and when that cannot be trusted."""

import math

import numpy as np

from jaxgarch.engine.batches import trait_at
from jaxgarch.engine.context import running
from jaxgarch.fitting.evaluation import Evaluation
from jaxgarch.limits import MAX_ORDER
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Params
from jaxgarch.models.structure import by_name, hints_of, stacked, variance_columns
from jaxgarch.notes import Note

SHORT_SERIES = 250
_FAR_FROM_SAMPLE = 10.0


def _largest_roots(weights: np.ndarray) -> np.ndarray:
    """For each row, the r at which sum_k weights[k] / r^k is 1, or 1 if it is larger."""
    low, high = np.zeros(len(weights)), np.ones(len(weights))
    lags = np.arange(1, weights.shape[1] + 1)
    with np.errstate(all="ignore"):
        logs = np.log(np.maximum(weights, 0.0))
        for _ in range(52):
            middle = (low + high) / 2
            below = np.exp(logs - lags * np.log(middle)[:, None]).sum(axis=1) > 1
            low, high = np.where(below, middle, low), np.where(below, high, middle)
    return np.where(np.isnan(weights).any(axis=1), np.nan, low)


def half_lives(model: Model, table: np.ndarray) -> np.ndarray:
    """Forecasts near their limit at the rate of the largest root, which is persistence at lag 1."""
    lags = hints_of(model).decay_lags
    with running():
        weights = trait_at(model, "_decay_weights" if lags > 1 else "persistence", table)
    if lags > MAX_ORDER:
        rates = _largest_roots(weights)
    elif lags > 1:
        roots = (np.roots([1.0, *-x]) if np.isfinite(x).all() else x.sum() for x in weights)
        rates = np.array([np.abs(x).max(initial=0.0) for x in roots])
    else:
        rates = np.abs(weights)
    with np.errstate(divide="ignore"):
        return np.where(rates >= 1 - 1e-12, np.inf, math.log(0.5) / np.log(rates))


def half_life(fitted: Evaluation) -> float:
    return float(half_lives(fitted.model, fitted.point[None])[0])


def long_run_at_means(model: Model, table: np.ndarray, means: Params) -> np.ndarray:
    """The long-run variance at each point, with the variance's columns held at these values."""
    p = by_name(model, table)
    for name in model.variance_regressors if "omega" in p else ():
        p["omega"] = p["omega"] + p[f"variance_{name}"] * means[name]
    with running():
        points = stacked(model, model.variance._at_means(p, means) or p)
        return trait_at(model, "long_run_variance", points)


def long_run_variances(fitted: Evaluation, table: np.ndarray) -> np.ndarray:
    """At each point, with the regressors at their means in this fit's sample."""
    if fitted.lacks_moment:
        return np.full(len(table), np.inf)
    model, columns = fitted.model, fitted.fitted_sample.regressors or {}
    return long_run_at_means(model, table, {x: columns[x].mean() for x in variance_columns(model)})


def long_run_variance(fitted: Evaluation) -> float:
    return float(long_run_variances(fitted, fitted.point[None])[0])


def long_run_doubt(fitted: Evaluation, at_bound: tuple[str, ...], variance: float) -> str | None:
    """Why a finite long-run variance, and the half-life with it, should not be believed."""
    if any(name.startswith(("persistence", "sum of betas")) for name in at_bound):
        return "persistence is at its bound"
    if "omega" in at_bound and "omega" not in dict(fitted.model.bounds):
        return "omega has collapsed"
    shocks = fitted.paths.shock[: fitted.sample.fitted]
    ratio = variance / np.mean(shocks * shocks)
    if math.isfinite(ratio) and not 1 / _FAR_FROM_SAMPLE < ratio < _FAR_FROM_SAMPLE:
        return f"the long-run variance is {ratio:.2g} times the sample's"
    if len(shocks) / 2 < half_life(fitted) < math.inf:
        return "the half-life is more than half the series' length"
    return None


def long_run_notes(fitted: Evaluation, persistence: float, variance: float) -> list[Note]:
    """Why the long-run variance is not a plain number."""
    model = fitted.model
    if math.isnan(variance):
        text = f"{model.variance.label} defines no long-run variance, so it is given as NaN."
    elif math.isfinite(variance):
        if not (model.variance_regressors or model.variance._dated):
            return []
        text = "The long-run variance holds the regressors at their means in the sample."
    elif persistence > 1 + 1e-9:
        text = "Persistence is above 1, so there is no long-run variance or half-life."
    elif persistence > 1 - 1e-9:
        text = "Persistence is 1, so shocks never fade: there is no long-run variance."
    else:
        text = model.variance._own_remarks.infinite_long_run or (
            f"The long-run variance is infinite: under {model.dist.label} innovations, rare shocks "
            "raise this variance too far for it to have a mean."
        )
    return [Note("long_run", text)]


def truncation_notes(fitted: Evaluation) -> list[Note]:
    return fitted.model.variance._length_notes(fitted.sample.fitted)
