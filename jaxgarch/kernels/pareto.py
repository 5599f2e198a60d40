"""A generalised Pareto tail for residuals, on NumPy and JAX arrays alike.

The method is that of McNeil and Frey, "Estimation of tail-related risk measures for heteroscedastic
financial time series". Of n losses, the largest k = n / 10 exceed the next one, u, by
x[0] >= x[1] >= ... Hosking and Wallis' probability-weighted moments a0 = mean(x) and
a1 = mean(x[i] i / (k - 1)) give the shape 2 - a0 / (a0 - 2 a1) and the scale a0 (1 - shape).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgarch.kernels.loops import Index
from jaxgarch.models.parameter import Scalar
from jaxgarch.models.special import fast_log

LOSSES_FOR_EACH_EXCESS = 10
FEWEST_FOR_PARETO = 5 * LOSSES_FOR_EACH_EXCESS
# As good as an exponential tail. A lighter one would put an end to losses.
_LEAST_SHAPE = 1e-9
# Beyond this, the tail would have no variance.
MOST_SHAPE = 0.5
_USUAL_SHAPE = 0.1
# The usual shape counts for this many excesses.
_PRIOR_EXCESSES = 150


class ParetoTail(NamedTuple):
    """The `share` of the losses that lie beyond the `threshold`."""

    threshold: Scalar
    scale: Scalar
    shape: Scalar
    share: Scalar

    def loss(self, tail: Scalar) -> Scalar:
        """The loss that is exceeded with probability `tail`, which is at most `share`."""
        log, expm1 = (
            (np.log, np.expm1) if isinstance(self.shape, np.ndarray) else (fast_log, jnp.expm1)
        )
        growth = expm1(self.shape * log(self.share / tail))
        return self.threshold + self.scale * growth / self.shape

    def mean_loss(self, tail: Scalar) -> Scalar:
        """The mean of the losses beyond that one."""
        return (self.loss(tail) + self.scale - self.shape * self.threshold) / (1 - self.shape)


def pareto_tail(descending: Scalar, count: Index) -> ParetoTail:
    """From the largest of `count` losses, along the last axis. That axis is kept."""
    xp, k = descending.__array_namespace__(), count // LOSSES_FOR_EACH_EXCESS
    rank, threshold = xp.arange(descending.shape[-1]), descending[..., k, None]
    excess = xp.where(rank < k, descending - threshold, 0.0)
    mean = excess.sum(axis=-1, keepdims=True) / k
    weighted = (excess * rank).sum(axis=-1, keepdims=True) / (k * (k - 1.0))
    shape = xp.clip(_shape(mean, weighted), _LEAST_SHAPE, MOST_SHAPE)
    return ParetoTail(threshold, mean * (1 - shape), shape, k / count)


def _shape(mean: Scalar, weighted: Scalar) -> Scalar:
    return 2 - mean / mean.__array_namespace__().maximum(mean - 2 * weighted, 1e-150)


def shrunk_pareto_tails(descending: np.ndarray, count: int, k: np.ndarray) -> ParetoTail:
    """For each of these numbers of excesses, along the last axis.

    The shape is shrunk towards a usual one and not clipped at 0, which steadies its derivatives.
    """
    ranked, threshold = descending * np.arange(descending.shape[-1]), descending[..., k]
    mean = descending.cumsum(axis=-1)[..., k - 1] / k - threshold
    weighted = ranked.cumsum(axis=-1)[..., k - 1] / (k * (k - 1.0)) - threshold / 2
    own = np.maximum(_shape(mean, weighted), -1)
    shape = (k * own + _PRIOR_EXCESSES * _USUAL_SHAPE) / (k + _PRIOR_EXCESSES)
    shape = np.where(shape == 0, _LEAST_SHAPE, np.minimum(shape, MOST_SHAPE))
    return ParetoTail(threshold, mean * (1 - shape), shape, k / count)


def pareto_draws(
    residuals: jax.Array, counted: jax.Array, picked: jax.Array, within: jax.Array
) -> jax.Array:
    """The `picked` residuals, with those in the tail drawn afresh from the Pareto distribution.

    Each stays within its own rank's slice of probability, at the place that `within` gives.
    """
    order, count = jnp.argsort(jnp.where(counted, residuals, jnp.inf)), counted.sum()
    fitted = pareto_tail(-residuals[order], count)
    rank = jnp.zeros_like(order).at[order].set(jnp.arange(len(order)))[picked]
    drawn = -fitted.loss((rank + 1 - within) / count)
    return jnp.where(rank < count // LOSSES_FOR_EACH_EXCESS, drawn, residuals[picked])
