"""The Gaussian GARCH(1,1) likelihood with omega profiled out."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import signal

from jaxgarch.errors import InputError
from jaxgarch.fitting.fit_result import Fit, returns_and_model
from jaxgarch.limits import check_choice
from jaxgarch.models.model import Model
from jaxgarch.series.points import grid_points
from jaxgarch.series.sample import prepare


def profile_likelihood(
    returns: ArrayLike | Fit, *, eta: ArrayLike, beta: ArrayLike, init: str = "truncated"
) -> pd.DataFrame:
    """The zero-mean normal likelihood on a grid of eta = alpha / omega and beta, best over omega.

    The variance is omega s, with s = 1 + eta return^2 + beta s one period back, so the best omega
    is the mean of return^2 / s. That needs a presample proportional to omega: `init` is
    "truncated" or "zero". Gives the columns eta, beta1, omega, alpha1 and loglik.

    Examples:
        >>> import jaxgarch as jg
        >>> table = jg.profile_likelihood(100 * jg.example_returns(), eta=[1.5], beta=[0.8, 0.93])
        >>> table.loglik.round().tolist()
        [-5420.0, -5399.0]
    """
    check_choice("init", init, ("truncated", "zero"))
    squares = prepare(*returns_and_model(returns, Model(mean="zero"), None)).values ** 2
    grid = grid_points(("eta", "beta1"), {"eta": eta, "beta1": beta}, np.zeros(2))
    if not ((grid >= 0).all() and np.isfinite(grid).all() and (grid[:, 1] < 1).all()):
        raise InputError("eta must be at least 0, and beta at least 0 and below 1.")
    omega, loglik = np.empty((2, len(grid)))
    for decay in np.unique(grid[:, 1]):
        # s is linear in eta, so two filters serve every eta at this beta.
        level, news = signal.lfilter(
            [1.0], [1.0, -decay], [np.ones(len(squares)), np.r_[0.0, squares[:-1]]]
        )
        level = np.full(len(squares), 1 / (1 - decay)) if init == "truncated" else level
        for row in np.flatnonzero(grid[:, 1] == decay):
            shape = level + grid[row, 0] * news
            omega[row] = np.mean(squares / shape)
            loglik[row] = -0.5 * (
                len(squares) * (np.log(2 * np.pi * omega[row]) + 1) + np.log(shape).sum()
            )
    return pd.DataFrame(
        {
            "eta": grid[:, 0],
            "beta1": grid[:, 1],
            "omega": omega,
            "alpha1": grid[:, 0] * omega,
            "loglik": loglik,
        }
    )
