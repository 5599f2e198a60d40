"""The signs that a likelihood may have a higher maximum than the one found so far.

The figures balance misses against extra descents, as benchmarks/hard_fits.py measures them.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax

from jaxgarch.kernels.batch import SeriesBatch
from jaxgarch.kernels.solver.descents import BestFits
from jaxgarch.kernels.solver.newton import CONVERGED, has_collapsed
from jaxgarch.kernels.solver.space import Scaling, size_of
from jaxgarch.models.mean import ar_order
from jaxgarch.models.model import Model
from jaxgarch.models.structure import hints_of, measure_of

_SHORT = 300
# A power on its bound is no sign of trouble in a series this long with no term this large.
_LONG, _CALM_TERM = 750, 9.0
# One term can make a maximum of its own once it exceeds this, plus a share of the length.
_LARGE_TERM, _LARGE_SHARE, _EXTREME_SHARE = 12.0, 0.02, 0.035
# In log-likelihood: a small gain over a constant variance, and how near another maximum lies.
_SMALL_GAIN, _RIVAL, _CLOSE_RIVAL = 10.0, 30.0, 1.0
# The means of this many first and last returns, this many deviations apart, suggest a break.
_END_RETURNS, _SHIFT = 96, 0.5
# AR and MA terms nearly cancel while the length times their squared gap is below this.
_CLEAR_DYNAMICS = 25.0


def mean_shifts(batch: SeriesBatch) -> jax.Array:
    """Which series seem to end at another mean than they begin."""
    returns = batch.inputs.returns
    if returns.shape[1] < 2 * _END_RETURNS:
        return jnp.zeros(len(returns), bool)
    last = jax.vmap(lambda row, n: lax.dynamic_slice_in_dim(row, n - _END_RETURNS, _END_RETURNS))
    change = (last(returns, batch.length) - returns[:, :_END_RETURNS]).mean(axis=1)
    return (batch.length >= 2 * _END_RETURNS) & (change**2 > _SHIFT**2 * batch.moments.variance)


def stages_needed(
    model: Model, best_fits: BestFits, scaling: Scaling, shifted: jax.Array
) -> jax.Array:
    """For each stage of the `StartTable`, the series that need it."""
    best, hints, log_size = best_fits.best, hints_of(model), jnp.log(size_of(model, scaling))
    counted = (scaling.length - model.hold_back).astype(log_size.dtype)
    gain = counted / 2 * (math.log(2 * math.pi) + 1 + 2 * log_size) - best.value
    excess, lead = best.worst - log_size - _LARGE_TERM, best_fits.runner_up - best.rough
    at = dict(zip(model.free_names, best.x, strict=True))

    broken = (best.status != CONVERGED) | best.walled.any(axis=0) | has_collapsed(best)
    weak = gain < _SMALL_GAIN * (1 + hints.integrated)
    # With a realized measure, the likelihood is not comparable with the returns' alone.
    weak &= measure_of(model) is None
    doubtful = broken | best.flat | weak | hints.always_restart

    extreme = excess > _EXTREME_SHARE * counted
    troubled = broken | (extreme & (best.flat | (lead < _RIVAL)))
    if model.dist.label != "normal":
        # A heavy-tailed law keeps an outlier's term small.
        least = (-1.0, 2.0) if {"nu", "shape"} & set(model.names) else (6.0, jnp.inf)
        troubled |= excess > jnp.where(best.flat, *least)
        extreme |= excess > least[1]
    if hints.close_maxima or model.variance.state_size > 1:
        troubled |= (counted <= _SHORT) & (jnp.abs(lead) < _CLOSE_RIVAL)
    troubled |= weak & hints.weak_maxima
    if "delta" in at:
        calm = (counted >= _LONG) & (best.worst - log_size < _CALM_TERM)
        troubled |= (best.side[model.free_names.index("delta")] != 0) & ~calm

    lags = range(1, max(ar_order(model.mean), model.mean.ma) + 1)
    gaps = [at.get(f"ar{lag}", 0.0) + at.get(f"ma{lag}", 0.0) for lag in lags]
    stages = [
        jnp.ones_like(broken),
        doubtful | (excess > _LARGE_SHARE * counted) | (counted <= _SHORT),
        troubled,
        troubled & extreme,
        shifted,
        at.get(hints.soft_floor or "beta1", counted) <= 0,
        doubtful | (sum(gap * gap for gap in gaps) * counted < _CLEAR_DYNAMICS) | (len(gaps) > 1),
    ]
    return jnp.stack(stages) & (scaling.length > 0)
