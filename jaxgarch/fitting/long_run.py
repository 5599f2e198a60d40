"""What a fit implies far ahead, and when that cannot be trusted."""

import math

import numpy as np

from jaxgarch.engine.batches import trait_at
from jaxgarch.engine.context import running
from jaxgarch.engine.launch import launch
from jaxgarch.fitting.evaluation import Evaluation
from jaxgarch.kernels.traits import decay_kernel
from jaxgarch.models.model import Model
from jaxgarch.models.structure import by_name, stacked
from jaxgarch.models.variance import APARCH, FIGARCH
from jaxgarch.models.variance.lagged import Lagged
from jaxgarch.models.variance.long_memory import LongMemory
from jaxgarch.notes import Note
from jaxgarch.wording import option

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
    family = model.variance
    with running():
        rates = np.abs(trait_at(model, "persistence", table))
        if isinstance(family, Lagged) and family.state_size > 1:
            weights, known = (
                launch(decay_kernel, model, table, size=1, alone=True),
                np.isfinite(rates),
            )
            rates[known] = [np.abs(np.roots([1.0, *-x])).max(initial=0.0) for x in weights[known]]
        if isinstance(family, LongMemory):
            rates = _largest_roots(
                np.asarray(launch(decay_kernel, model, table, size=1, alone=True))
            )
    with np.errstate(divide="ignore"):
        return np.where(rates >= 1 - 1e-12, np.inf, math.log(0.5) / np.log(rates))


def half_life(fitted: Evaluation) -> float:
    return float(half_lives(fitted.model, fitted.point[None])[0])


def long_run_variances(fitted: Evaluation, table: np.ndarray) -> np.ndarray:
    """At each point, with the regressors at their means in this fit's sample."""
    model, p = fitted.model, by_name(fitted.model, table)
    if fitted.lacks_moment:
        return np.full(len(table), np.inf)
    for name in model.variance_regressors if "omega" in p else ():
        columns = fitted.fitted_sample.regressors or {}
        p["omega"] = p["omega"] + p[f"variance_{name}"] * columns[name].mean()
    with running():
        return trait_at(model, "long_run_variance", stacked(model, p))


def long_run_variance(fitted: Evaluation) -> float:
    return float(long_run_variances(fitted, fitted.point[None])[0])


def long_run_doubt(fitted: Evaluation, at_bound: tuple[str, ...], variance: float) -> str | None:
    """Why a finite long-run variance, and the half-life with it, should not be believed."""
    if "persistence" in at_bound or "sum of betas" in at_bound:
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


def truncation_notes(fitted: Evaluation) -> list[Note]:
    if not isinstance(family := fitted.model.variance, FIGARCH):
        return []
    notes = [
        Note(
            "truncation",
            "FIGARCH's shocks fade by a power law, which d describes. Its persistence, half-life "
            f"and long-run variance depend on the cut at {family.truncation:,} lags.",
        )
    ]
    if fitted.sample.fitted < family.truncation:
        notes.append(
            Note(
                "truncation",
                f"The series has {fitted.sample.fitted:,} returns, fewer than the "
                f"{family.truncation:,} lags, so the presample stands in for the rest. A lower "
                f"{option('truncation')} avoids that.",
            )
        )
    return notes


def long_run_notes(fitted: Evaluation, persistence: float, variance: float) -> list[Note]:
    """Why the long-run variance is not a plain number."""
    model = fitted.model
    if math.isnan(variance):
        return [
            Note(
                "long_run",
                f"{model.variance.label} defines no long-run variance, so it is given as NaN.",
            )
        ]
    if math.isfinite(variance):
        held = Note(
            "long_run", "The long-run variance holds the regressors at their means in the sample."
        )
        return [held] if model.variance_regressors else []
    if persistence > 1 + 1e-9:
        return [
            Note(
                "long_run", "Persistence is above 1, so there is no long-run variance or half-life."
            )
        ]
    if persistence > 1 - 1e-9:
        return [
            Note(
                "long_run", "Persistence is 1, so shocks never fade: there is no long-run variance."
            )
        ]
    family = model.variance
    if isinstance(family, APARCH) and family.state_size > 1 and family.power not in (1, 2):
        return [
            Note(
                "long_run",
                "The long-run variance cannot be shown to be finite, and is given as infinite.",
            )
        ]
    return [
        Note(
            "long_run",
            f"The long-run variance is infinite: under {model.dist.label} innovations, rare shocks "
            "raise this variance too far for it to have a mean.",
        )
    ]
