"""The correlation models as plain loops from their papers, and the panel that their tests share."""

from functools import cache
from itertools import product

import numpy as np
from scipy import stats

import jaxgarch as jg
from benchmarks.panels import dcc_panel

PANEL = jg.example_panel()
WEIGHTS = {"bond": 0.4, "bank": 0.3, "miner": 0.25, "insurer": 0.15, "driller": -0.1}
W = np.array([WEIGHTS[name] for name in PANEL])


@cache
def fitted(correlation="dcc", dist="normal"):
    return jg.fit_dcc(PANEL, correlation=correlation, dist=dist)


@cache
def asymmetric_fit():
    """With coefficients large enough that a wrong term would show."""
    fixed = {"a": 0.08, "b": 0.75, "g": 0.15, "nu": 7.0}
    return jg.fit_dcc(PANEL, correlation="adcc", dist="t", fixed=fixed)


def drawn(a, b, **options):
    """A panel of the shared shape, which compiles nothing new."""
    return dcc_panel(*PANEL.shape[::-1], a, b, **options)


def loop_states(z, a=0.0, b=0.0, g=0.0, target=None, **_):
    """Q in each period and in the next, as Cappiello, Engle and Sheppard write it."""
    z = np.asarray(z)
    n = np.minimum(z, 0)
    target, negative = np.cov(z.T) if target is None else target, n.T @ n / len(n)
    states = [target]
    for now, down in zip(z, n, strict=True):
        news = a * np.outer(now, now) + g * np.outer(down, down)
        states.append((1 - a - b) * target - g * negative + news + b * states[-1])
    return np.array(states)


def loop_correlations(z, **params):
    states = loop_states(z, **params)
    scale = np.sqrt(np.diagonal(states, axis1=1, axis2=2))
    return states / scale[:, :, None] / scale[:, None]


def loop_loglik(z, nu=None, **params):
    """Each residual is decorrelated, so that one of SciPy's densities serves every period."""
    z = np.asarray(z)
    lower, eye = np.linalg.cholesky(loop_correlations(z, **params)[:-1]), np.eye(z.shape[1])
    law = (
        stats.multivariate_normal(cov=eye)
        if nu is None
        else stats.multivariate_t(shape=eye * (nu - 2) / nu, df=nu)
    )
    noise = np.linalg.solve(lower, z[..., None])[..., 0]
    return law.logpdf(noise).sum() - np.log(np.diagonal(lower, axis1=1, axis2=2)).sum()


def assert_maximum(loglik, params):
    """No small step in any parameters gains."""
    best = loglik(**params)
    for signs in product((-1, 0, 1), repeat=len(params)):
        steps = {"a": 1e-4, "b": 1e-4, "g": 1e-4, "nu": 0.02}
        moved = {k: x + sign * steps[k] for (k, x), sign in zip(params.items(), signs, strict=True)}
        if 0 < np.abs(signs).sum() <= 2 and min(moved.values()) >= 0:
            assert loglik(**moved) < best + 1e-7, moved
