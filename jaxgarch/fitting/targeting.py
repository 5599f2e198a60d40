"""The covariance of estimates whose long-run variance was set to the mean squared shock.

Francq, Horváth and Zakoïan derive it for GARCH in "Merits and drawbacks of variance targeting in
GARCH models". The squares are correlated for long, so their sum is first written as a martingale.
"""

import jax
import numpy as np

from jaxgarch.engine.context import running
from jaxgarch.kernels.paths import Paths
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Scalar
from jaxgarch.models.process import shock_of
from jaxgarch.models.structure import by_name, expectation_of, free_mask


def targeted_pulls(
    model: Model, point: np.ndarray, paths: Paths, scores: np.ndarray, hessian: np.ndarray
) -> np.ndarray:
    """Each period's effect on the estimate, times minus the Hessian.

    The estimate solves the likelihood's equations along the surface of constant long-run variance,
    and the target's equation across it.
    """

    def long_run(params: jax.Array) -> Scalar:
        p = by_name(model, params)
        return model.variance.long_run_variance(p, expectation_of(model, p))

    with running():
        slopes = np.asarray(jax.jit(jax.grad(long_run))(point))[free_mask(model)]
        p, shock = by_name(model, point), shock_of(paths.shock)
        surprises = model.variance._surprises(p, shock, paths.variance, expectation_of(model, p))
        surprises = np.asarray(surprises) / len(scores)
    with np.errstate(all="ignore"):
        unit = 1 / np.sqrt(np.abs(np.diag(hessian)))
        scaled = np.nan_to_num(-hessian * unit * unit[:, None], posinf=0, neginf=0)
        across = unit * (np.linalg.pinv(scaled, hermitian=True) @ (unit * slopes))
        return scores + np.outer((surprises - scores @ across) / (slopes @ across), slopes)
