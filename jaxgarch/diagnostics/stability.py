"""Nyblom's test, from "Testing for the constancy of parameters over time", in Hansen's form."""

import numpy as np

from jaxgarch.fitting.residual_tests import Outcome

_NODES = 28
_LEAST_P_VALUE = 1e-8


def bridge_tail(statistic: float, count: int) -> float:
    """P(the integral of the squares of `count` Brownian bridges > statistic).

    Its Laplace transform is (w / sinh w)^(count / 2) at w = sqrt(2 s), inverted along Talbot's
    contour. Below 1e-8, rounding would decide the answer, which is then given as 0.
    """
    if not statistic > count / 100:
        return float(np.heaviside(statistic, 1.0))
    angles = np.pi * (np.arange(_NODES) + 0.5) / _NODES
    radius, cotangents = 0.4 * _NODES / statistic, 1 / np.tan(angles)
    s = radius * angles * (cotangents + 1j)
    w = np.sqrt(2 * s)
    log_transform = count / 2 * (np.log(2 * w) - w - np.log(1 - np.exp(-2 * w)))
    turn = 1 + 1j * (angles + (angles * cotangents - 1) * cotangents)
    below = radius / _NODES * (np.exp(statistic * s + log_transform) / s * turn).real.sum()
    return float(min(1 - below, 1.0)) if 1 - below > _LEAST_P_VALUE else 0.0


def nyblom(scores: np.ndarray) -> Outcome:
    """Whether the scores' running sums wander further than those of constant parameters."""
    sizes = np.linalg.norm(scores, axis=0)
    if not np.isfinite(sizes).all() or not sizes.any():
        return Outcome(np.nan, np.nan, np.nan)
    whitened, strengths, _ = np.linalg.svd(scores[:, sizes > 0] / sizes[sizes > 0], False)
    walks = whitened[:, strengths > 1e-7].cumsum(axis=0)
    statistic = float((walks**2).sum() / len(scores))
    return Outcome(statistic, walks.shape[1], bridge_tail(statistic, walks.shape[1]))
