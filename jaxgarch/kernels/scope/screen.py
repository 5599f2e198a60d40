"""ScoPe's comparisons in float32, counting only those that rounding cannot have decided.

A comparison is clear if its gap exceeds 8 (n + 20) float32 epsilons times the summed sizes of the
observed score's terms. That is an estimate of the error and no proof: the largest error measured
was 5% of it. The screen serves only a step that adds positive terms alone, and each point that it
leaves undecided is redone in float64.
"""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp

from jaxgarch.kernels.backend import Layout, fuse
from jaxgarch.kernels.batch import Points, SeriesBatch, SeriesLanes, map_lanes
from jaxgarch.kernels.loops import Index, row
from jaxgarch.kernels.scope.comparisons import Permutations, count_comparisons
from jaxgarch.kernels.scope.method import Score, statistic_at
from jaxgarch.kernels.scope.statistic import ScopeSpec
from jaxgarch.kernels.scope.trajectory import Precision
from jaxgarch.models.parameter import Scalar, State
from jaxgarch.models.process import Observation, shock_of
from jaxgarch.models.structure import by_name
from jaxgarch.models.tracing import only_adds_positive_terms

# The factor makes a derivative overflow, which shows, long before 1 / variance underflows.
SINGLE = Precision(jnp.float32, 2.0**40)
_LEAST_OMEGA, _LEAST_MARGIN, _LONGEST = 1e-15, 1e-15, 10_000
# A period rounds each positive quantity about this often, and at worst the errors all add up.
_ROUNDINGS = 8


def can_screen(spec: ScopeSpec, length: int) -> bool:
    """The margin needs a recursion that only adds positive terms, and grows with the length."""
    plain = type(spec.statistic) is Score and length <= _LONGEST
    return plain and only_adds_positive_terms(spec.model)


class _TermSizes(Score):
    """The score with 1 + e^2 in place of 1 - e^2, so that nothing cancels."""

    def update(
        self, sums: State, t: Index, mark: Scalar, variance: Scalar, slopes: Sequence[Scalar]
    ) -> State:
        return super().update(sums, t, -mark, variance, slopes)


def _margin(
    statistic_under: Callable[..., jax.Array], permutations: Permutations, length: Index
) -> jax.Array:
    """How far apart two scores' norms must be, from the summed sizes of the identity's terms."""
    sizes = statistic_under(row(permutations.rows, 0), _TermSizes())
    return (
        _ROUNDINGS * (length + 20) * float(jnp.finfo(jnp.float32).eps) * jnp.sqrt(sizes)
        + _LEAST_MARGIN
    )


def _clear_counts(
    spec: ScopeSpec,
    layout: Layout,
    params: jax.Array,
    lanes: SeriesLanes,
    permutations: Permutations,
) -> tuple[jax.Array, jax.Array]:
    statistic_under, sound = statistic_at(spec, layout, params, lanes, permutations.hold, SINGLE)
    model, zero = spec.model, jnp.zeros_like(lanes.like)
    p, family = by_name(model, params), model.variance
    idle = family._update_state(
        p, (zero,) * family.state_size, Observation(shock_of(zero)), model.dist
    )
    trusted = sound & (family.variance(p, idle) > _LEAST_OMEGA)
    margin = jnp.where(trusted, _margin(statistic_under, permutations, lanes.longest), jnp.inf)

    def compare(reference: jax.Array, other: jax.Array, _: Scalar) -> tuple[jax.Array, jax.Array]:
        lead = jnp.sqrt(reference) - jnp.sqrt(other)
        clear = jnp.isfinite(lead) & (jnp.abs(lead) > margin)
        return clear & (lead > 0), clear & (lead < 0)

    return count_comparisons(layout, statistic_under, permutations, compare, margin)[1]


def screen_kernel(
    spec: ScopeSpec, layout: Layout, points: Points, shared: tuple[SeriesBatch, Permutations]
) -> tuple[jax.Array, jax.Array]:
    """For each point, how many chosen permutations are clearly below the identity, and above it."""

    def of_lanes(params: jax.Array, lanes: SeriesLanes) -> tuple[jax.Array, jax.Array]:
        return fuse(layout, partial(_clear_counts, spec, layout), params, lanes, shared[1])

    return map_lanes(of_lanes, layout, points, shared[0])
