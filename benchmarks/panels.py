"""Panels from a known DCC model by a plain loop, random books, and random holidays."""

from typing import NamedTuple

import numpy as np
import pandas as pd

OMEGA, ALPHA, BETA = 0.05, 0.08, 0.87
_BURN = 300


class Drawn(NamedTuple):
    """The true state in the period after the returns, and the intercept of Q."""

    returns: np.ndarray
    covariance: np.ndarray
    variance: np.ndarray
    q: np.ndarray
    level: np.ndarray


def factor_correlation(assets, random):
    """One market factor, with loadings from 0.4 to 0.8."""
    loadings = random.uniform(0.4, 0.8, assets)
    return np.outer(loadings, loadings) + np.diag(1 - loadings**2)


def dcc_panel(assets, days, a, b, *, g=0.0, nu=None, seed=0, target=None):
    """GARCH(1,1) margins. With `nu` the noise is multivariate t."""
    random = np.random.default_rng(seed)
    target = factor_correlation(assets, random) if target is None else target
    # The mean of n n' for normal pairs with these correlations.
    negative = (target * (np.pi - np.arccos(target)) + np.sqrt(1 - target**2)) / (2 * np.pi)
    level = (1 - a - b) * target - g * negative
    q, variance, returns = target, np.ones(assets), np.empty((_BURN + days, assets))
    for day in returns:
        noise = random.standard_normal(assets)
        noise *= 1 if nu is None else np.sqrt((nu - 2) / random.chisquare(nu))
        z = np.linalg.cholesky(q) @ noise / np.sqrt(q.diagonal())
        day[:] = np.sqrt(variance) * z
        variance = OMEGA + ALPHA * day**2 + BETA * variance
        q = level + a * np.outer(z, z) + b * q
        if g:
            q += g * np.outer(np.minimum(z, 0), np.minimum(z, 0))
    scale = np.sqrt(variance / q.diagonal())
    return Drawn(returns[_BURN:], q * np.outer(scale, scale), variance, q, level)


def summed_ahead(drawn, horizon, paths, a, b, nu, seed):
    """Each asset's return over the coming periods, under the true model, as (paths, assets)."""
    random, size = np.random.default_rng(seed), len(drawn.q)
    q, variance, totals = drawn.q, drawn.variance, 0.0
    for _ in range(horizon):
        noise = random.standard_normal((paths, size, 1))
        noise *= np.sqrt((nu - 2) / random.chisquare(nu, (paths, 1, 1)))
        z = (np.linalg.cholesky(q) @ noise)[..., 0] / np.sqrt(np.diagonal(q, 0, -2, -1))
        totals = totals + (day := np.sqrt(variance) * z)
        variance = OMEGA + ALPHA * day**2 + BETA * variance
        q = drawn.level + a * z[:, :, None] * z[:, None] + b * q
    return totals


def random_books(assets, seed, count):
    """Of 3 assets to all, with exponential sizes. Every second book has random signs."""
    random, books = np.random.default_rng(seed), []
    for k in range(count):
        size = random.integers(3, len(assets) + 1)
        amounts = random.exponential(size=size) * (random.choice([-1, 1], size) if k % 2 else 1)
        names = assets[random.choice(len(assets), size, replace=False)]
        books.append(pd.Series(1e6 * amounts / np.abs(amounts).sum(), names))
    return books


def with_holidays(returns, share, random):
    """As if each price were missing with this chance, so that the next return spans the gap."""
    prices = returns.cumsum().mask(random.random(returns.shape) < share)
    return prices.apply(lambda x: x.dropna().diff()).reindex(returns.index).iloc[1:]
