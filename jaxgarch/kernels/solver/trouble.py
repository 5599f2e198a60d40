"""The signs that a likelihood may have a higher maximum than the one found so far.

The figures balance misses against extra descents, as benchmarks/hard_fits.py measures them.
"""

import math

import jax
import jax.numpy as jnp

from jaxgarch.kernels.solver.descents import Standing
from jaxgarch.kernels.solver.newton import CONVERGED
from jaxgarch.kernels.solver.space import Scaling, size_of
from jaxgarch.models.model import Model
from jaxgarch.models.variance.aparch import APARCH
from jaxgarch.models.variance.igarch import EWMA, IGARCH

_SHORT = 300
# One term can make a maximum of its own once it exceeds this, plus a share of the length.
_LARGE_TERM, _LARGE_SHARE, _EXTREME_SHARE = 12.0, 0.02, 0.035
# In log-likelihood: a small gain over a constant variance, and how near another maximum lies.
_SMALL_GAIN, _RIVAL, _CLOSE_RIVAL = 10.0, 30.0, 1.0
# AR and MA terms nearly cancel while the length times their squared gap is below this.
_CLEAR_DYNAMICS = 25.0


def stages_needed(model: Model, standing: Standing, scaling: Scaling) -> jax.Array:
    """For each stage of the plan, the series that need it."""
    best, family, log_size = standing.best, model.variance, jnp.log(size_of(model, scaling))
    counted = (scaling.length - model.hold_back).astype(log_size.dtype)
    gain = counted / 2 * (math.log(2 * math.pi) + 1 + 2 * log_size) - best.value
    excess, lead = best.worst - log_size - _LARGE_TERM, standing.runner_up - best.rough
    at = dict(zip(model.free_names, best.x.T, strict=True))

    broken = (best.status != CONVERGED) | best.walled.any(axis=1)
    weak = gain < _SMALL_GAIN * (1 + isinstance(family, IGARCH))
    doubtful = broken | best.flat | weak | isinstance(family, EWMA)

    troubled = broken | ((excess > _EXTREME_SHARE * counted) & (best.flat | (lead < _RIVAL)))
    if model.dist.label != "normal":
        # A heavy-tailed law keeps an outlier's term small.
        least = (-1.0, 2.0) if "nu" in model.names else (6.0, jnp.inf)
        troubled |= excess > jnp.where(best.flat, *least)
    if isinstance(family, APARCH) or family.state_size > 1:
        troubled |= (counted <= _SHORT) & (jnp.abs(lead) < _CLOSE_RIVAL)
    if "delta" in at:
        troubled |= best.side[:, model.free_names.index("delta")] != 0

    lags = range(1, max(model.mean.ar, model.mean.ma) + 1)
    gaps = [at.get(f"ar{lag}", 0.0) + at.get(f"ma{lag}", 0.0) for lag in lags]
    stages = [
        jnp.ones_like(broken),
        doubtful | (excess > _LARGE_SHARE * counted) | (counted <= _SHORT),
        troubled,
        at.get("beta1", counted) <= 0,
        doubtful | (sum(gap * gap for gap in gaps) * counted < _CLEAR_DYNAMICS),
    ]
    return jnp.stack(stages) & (scaling.length > 0)
