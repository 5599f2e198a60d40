"""Pure JAX functions: arrays in, arrays out, with `params` a flat array in `model.names` order.

Each works under `jit` and `vmap`, and each smooth one under `grad`. They follow their inputs'
dtype and check shapes only.

In float32 the solver stops within rounding error of the maximum, and close ranks can change. Under
`shard_map`, `covariance` needs `check_vma=False` for NIG innovations, FIGARCH or a family with
arrays. It keeps the bounds and linear constraints that a point sits on, but no curved limit.
`lr_test` does not check that its null is stationary.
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
