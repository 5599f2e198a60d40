"""A book's profit in each scenario, by filtered historical simulation.

A scenario replays every asset's residuals of some past dates at today's volatilities, as in
Barone-Adesi, Giannopoulos and Vosper, "VaR without correlations for portfolios of derivative
securities". Correlations move, so each scenario's log returns r are then scaled by
k = sqrt(g[today] / g[its dates]), where g[t] = e' Q[t] e is the variance of today's exposures e
under an exponentially weighted covariance Q of the residuals. The profit is sum(amount (e^kr - 1)).
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgarch.kernels.backend import Layout
from jaxgarch.kernels.batch import SeriesBatch
from jaxgarch.kernels.forecast import ForecastSpec, Past, forecast_from
from jaxgarch.kernels.paths import filter_from, initial_memory
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Scalar
from jaxgarch.models.structure import by_name

# These three are not fitted to the book, so that its figures are smooth in its positions.
NEWS_WEIGHT = 0.01
DECAY = 0.988
# One firm's jump says little about the correlations of the months after it.
LARGEST_NEWS = 3.0
# A perfect hedge has no variance to divide by.
_LEAST_SHARE = 1e-12
_PATHS_IN_CACHE = 100


class BookState(NamedTuple):
    """Each asset's amount, and its mean and volatility for the period `stop`."""

    amounts: Scalar
    mean: Scalar
    volatility: Scalar
    stop: Scalar


class ScenarioSet(NamedTuple):
    """`residuals` are (periods, assets), and the first `fitted` set the long-run covariance.

    Paths have their summed log `returns` (paths, assets), and the `dates` (steps, paths) that they
    replay. Without those, each period is a scenario for one period ahead.
    """

    residuals: Scalar
    fitted: Scalar
    returns: Scalar = None
    dates: Scalar = None


def _exposed_variances(exposure: jax.Array, scenarios: ScenarioSet) -> jax.Array:
    squares = (jnp.clip(scenarios.residuals, -LARGEST_NEWS, LARGEST_NEWS) @ exposure) ** 2
    squares += _LEAST_SHARE * (exposure @ exposure) + 1e-100
    level = jnp.where(jnp.arange(len(squares)) < scenarios.fitted, squares, 0).sum()
    level /= scenarios.fitted
    news = (1 - NEWS_WEIGHT - DECAY) * level + NEWS_WEIGHT * squares
    return lax.scan(lambda g, x: (x + DECAY * g, g), level, news)[1]


def _returns(origin: BookState, scenarios: ScenarioSet) -> Scalar:
    if scenarios.dates is None:
        return origin.mean + origin.volatility * scenarios.residuals
    return scenarios.returns


def _scales(amounts: Scalar, origin: BookState, scenarios: ScenarioSet) -> jax.Array:
    variances = _exposed_variances(amounts * origin.volatility, scenarios)
    then = variances if scenarios.dates is None else variances[scenarios.dates].mean(axis=0)
    return jnp.sqrt(variances[origin.stop] / then)


def _gains(returns: Scalar, scales: jax.Array) -> jax.Array:
    return jnp.exp(scales[:, None] * returns) - 1


def _profits(origin: BookState, scenarios: ScenarioSet) -> jax.Array:
    gains = _gains(_returns(origin, scenarios), _scales(origin.amounts, origin, scenarios))
    return (origin.amounts * gains).sum(axis=1)


def profit_kernel(_: None, layout: Layout, origins: BookState, scenarios: ScenarioSet) -> jax.Array:
    return jax.vmap(_profits, (0, None))(origins, scenarios)


def exposed_variance_kernel(
    _: None, layout: Layout, origins: BookState, scenarios: ScenarioSet
) -> jax.Array:
    return jax.vmap(_exposed_variances, (0, None))(origins.amounts * origins.volatility, scenarios)


def profit_slope_kernel(
    _: None, layout: Layout, weights: Scalar, shared: tuple[BookState, ScenarioSet]
) -> tuple[jax.Array, jax.Array]:
    """Each weighted sum of the profits' derivatives: in the amounts, and in a factor on returns."""
    origin, scenarios = shared
    scales, back = jax.vjp(lambda x: _scales(x, origin, scenarios), origin.amounts)
    # A scenario's profit depends on its own scale alone, so one forward pass serves every sum.
    gains, growth = jax.jvp(
        partial(_gains, _returns(origin, scenarios)), (scales,), (jnp.ones_like(scales),)
    )
    through_scales = weights * (origin.amounts * growth).sum(axis=1)
    return weights @ gains + jax.vmap(back)(through_scales)[0], through_scales @ scales


def replay_kernel(
    model: Model, layout: Layout, items: tuple[Scalar, SeriesBatch, Scalar, Scalar], dates: Scalar
) -> jax.Array:
    """Each asset's summed return on each path, from its point, series, origin and residuals."""
    horizon, paths = dates.shape
    spec, size = ForecastSpec(model, horizon, "given", "totals"), math.gcd(paths, _PATHS_IN_CACHE)
    blocks = dates.reshape(horizon, -1, size).swapaxes(0, 1)

    def one(params: jax.Array, series: SeriesBatch, stop: jax.Array, z: jax.Array) -> jax.Array:
        p = by_name(model, params)
        first = initial_memory(model, p, *series, layout)
        past = Past(filter_from(model, p, first, series.inputs, stop, layout).memory)

        def totals(block: jax.Array) -> jax.Array:
            noise = z.at[block].get(mode="promise_in_bounds", wrap_negative_indices=False)
            return forecast_from(spec, p, past, Inputs(None), noise, None)

        return lax.map(totals, blocks).ravel()

    return jax.vmap(one)(*items)
