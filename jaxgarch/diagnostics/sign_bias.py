"""Engle and Ng's tests, from "Measuring and testing the impact of news on volatility"."""

import numpy as np
from scipy import special

from jaxgarch.fitting.residual_tests import Outcome, chi_square

_NAMES = ("sign_bias", "negative_size_bias", "positive_size_bias", "joint_sign_bias")


def sign_bias_tests(shocks: np.ndarray, residuals: np.ndarray) -> dict[str, Outcome]:
    """One regression of the squared residuals on the last shock's sign and its size on each side.

    The single tests give |t|, and the joint one is Wald's.
    """
    last, squares = shocks[:-1] / np.abs(shocks).mean(), residuals[1:] ** 2
    design = np.c_[np.ones(len(last)), last < 0, np.minimum(last, 0), np.maximum(last, 0)]
    freedom = len(squares) - design.shape[1]
    if freedom < 1 or not np.isfinite(design).all() or np.linalg.matrix_rank(design) < 4:
        return dict.fromkeys(_NAMES, Outcome(np.nan, np.nan, np.nan))
    inverse = np.linalg.inv(design.T @ design)
    effects = inverse @ design.T @ squares
    errors = squares - design @ effects
    with np.errstate(all="ignore"):
        variance = errors @ errors / freedom
        ratios = np.abs(effects[1:]) / np.sqrt(variance * np.diag(inverse)[1:])
        joint = effects[1:] @ np.linalg.solve(inverse[1:, 1:], effects[1:]) / variance
    single = [Outcome(float(t), freedom, float(2 * special.stdtr(freedom, -t))) for t in ratios]
    return dict(zip(_NAMES, [*single, chi_square(joint, 3)], strict=True))
