"""What a fit implies far ahead, and when that cannot be trusted."""

import math

import numpy as np

from jaxgarch.engine.batches import trait_at
from jaxgarch.engine.context import running
from jaxgarch.engine.launch import launch
from jaxgarch.fitting.evaluation import Evaluation
from jaxgarch.kernels.traits import decay_kernel
from jaxgarch.models.variance.aparch import APARCH
from jaxgarch.models.variance.lagged import Lagged

SHORT_SERIES = 250
_FAR_FROM_SAMPLE = 10.0


def half_life(fitted: Evaluation) -> float:
    """Forecasts near their limit at the rate of the largest root, which is persistence at lag 1."""
    family, rate = fitted.model.variance, abs(fitted.trait("persistence"))
    if isinstance(family, Lagged) and family.state_size > 1 and math.isfinite(rate):
        with running():
            weights = launch(decay_kernel, fitted.model, fitted.point[None], size=1)[0]
        rate = float(np.abs(np.roots([1.0, *-weights])).max(initial=0.0))
    if rate >= 1 - 1e-12:
        return math.inf
    return 0.0 if rate <= 0 else math.log(0.5) / math.log(rate)


def long_run_variance(fitted: Evaluation) -> float:
    model, point = fitted.model, fitted.params.copy()
    if fitted.lacks_moment:
        return math.inf
    for name in model.variance_regressors if "omega" in point else ():
        columns = fitted.fitted_sample.regressors or {}
        point["omega"] += point[f"variance_{name}"] * columns[name].mean()
    with running():
        return float(trait_at(model, "long_run_variance", point.to_numpy()[None])[0])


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


def long_run_notes(fitted: Evaluation, persistence: float, variance: float) -> list[str]:
    """Why the long-run variance is not a plain number."""
    model = fitted.model
    if math.isnan(variance):
        return [f"{model.variance.label} defines no long-run variance, so it is given as NaN."]
    if math.isfinite(variance):
        held = "The long-run variance holds the regressors at their means in the sample."
        return [held] if model.variance_regressors else []
    if persistence > 1 + 1e-9:
        return ["Persistence is above 1, so there is no long-run variance or half-life."]
    if persistence > 1 - 1e-9:
        return ["Persistence is 1, so shocks never fade: there is no long-run variance."]
    family = model.variance
    if isinstance(family, APARCH) and family.state_size > 1 and family.power not in (1, 2):
        return ["The long-run variance cannot be shown to be finite, and is given as infinite."]
    return [
        f"The long-run variance is infinite: under {model.dist.label} innovations, rare shocks "
        "raise this variance too far for it to have a mean."
    ]
