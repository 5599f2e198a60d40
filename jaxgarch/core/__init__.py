"""Pure JAX functions: arrays in, arrays out, with `params` a flat array in `model.names` order.

Each works under `jit` and `vmap`, and each smooth one under `grad`. They follow their inputs'
dtype and check shapes only.
"""

from jaxgarch.core._ahead import Risk, forecast_variance, simulate, value_at_risk
from jaxgarch.core._api import (
    Estimate,
    LikelihoodRatio,
    covariance,
    filter_state,
    fit,
    hessian,
    loglik,
    lr_test,
    residuals,
    scope_rank,
    score,
    update,
    variance,
)
from jaxgarch.core._arguments import FilterState
from jaxgarch.core._correlation import dcc_correlation, dcc_loglik
from jaxgarch.kernels.solver.newton import STATUS_NAMES

__all__ = [
    "STATUS_NAMES",
    "Estimate",
    "LikelihoodRatio",
    "dcc_correlation",
    "dcc_loglik",
    "fit",
    "forecast_variance",
    "hessian",
    "loglik",
    "lr_test",
    "scope_rank",
    "score",
    "simulate",
    "variance",
    "Risk",
    "FilterState",
    "covariance",
    "filter_state",
    "residuals",
    "update",
    "value_at_risk",
]
