"""The sums behind the specification test, for each ordering of a fit's residuals.

Each ordering has a lane, in which the family's step rebuilds the variance h. The test regresses a
bounded weight u of each residual z on columns that are known a period earlier:

- the fit's own: 1, and the gradient of log h in the variance's parameters;
- for leverage: x' = 0.9 x + clip(z, -3, 3);
- for clustering: x' = memory x + u, for each of `MEMORIES`;
- for a break: 1 / h from a date on, which is how log h moves with the variance's intercept.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgarch.kernels.autodiff.jets import Jet
from jaxgarch.kernels.backend import Layout
from jaxgarch.kernels.batch import SeriesBatch, SeriesLanes, map_groups
from jaxgarch.kernels.loops import Index, row, set_row
from jaxgarch.kernels.recursion import for_shocks
from jaxgarch.kernels.scope.method import Score, perturbed_period
from jaxgarch.kernels.scope.statistic import Periods, ScopeSpec
from jaxgarch.kernels.scope.trajectory import FULL_PRECISION, VarianceRecursion
from jaxgarch.kernels.tiles import for_values
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Scalar, State
from jaxgarch.models.structure import by_name

MEMORIES = (0.5, 0.9, 0.99)
STRETCHES = 40
"""The sample is cut into this many equal stretches, and a break may lie between any two."""
_LEVERAGE_MEMORY = 0.9
_LARGEST_RESIDUAL = 3.0


class Shuffled(NamedTuple):
    """A fit's parameters, its residuals in some order, and what makes u of them.

    u is z^2 / (`knee` + z^2), less `centre`, over `spread`.
    """

    params: Scalar
    residuals: Scalar
    knee: Scalar
    centre: Scalar
    spread: Scalar


class Regression(NamedTuple):
    """The columns are the fit's own, leverage, clustering and then u.

    `products` is the lower triangle of their sums of products, row by row. `stretches` has, for
    each stretch, the sums of 1 / h times the fit's own columns, 1 / h and u. `following` holds the
    columns but u in the period after the last, and then its 1 / h.
    """

    products: Scalar
    stretches: Scalar
    following: Scalar


def _sums(
    model: Model, layout: Layout, shuffled: Shuffled, lanes: SeriesLanes, hold: Index
) -> Regression:
    stop, like, residuals = lanes.longest, lanes.like, shuffled.residuals.T
    spec = ScopeSpec(model, Score(), False)
    p = by_name(model, shuffled.params)
    # A tile carries no sums, so its blocks can be as long as those of values.
    blocks = for_values(layout) if layout.tiled else layout
    recursion = VarianceRecursion(spec, blocks, p, lanes, FULL_PRECISION)

    def period(t: Index, state: State) -> tuple[State, Scalar, Jet]:
        state, variance = perturbed_period(recursion, t, state, z := row(residuals, t), z * z)
        return state, z, variance

    def own_columns(variance: Scalar, slopes: Sequence[Scalar]) -> list[Scalar]:
        """Zeros in the periods that do not count, which a wide loop gives an infinite variance."""
        return [(variance < jnp.inf).astype(like.dtype), *(slope / variance for slope in slopes)]

    def terms(past: State, z: Scalar, variance: Scalar, slopes: Sequence[Scalar]) -> Regression:
        """What a period adds to the products and to its stretch, and the next period's columns."""
        own, (leverage, *clustering), inverse = own_columns(variance, slopes), past, 1 / variance
        u = own[0] * (z * z / (shuffled.knee + z * z) - shuffled.centre) / shuffled.spread
        x = [*own, leverage, *clustering, u]
        return Regression(
            tuple(a * b for i, a in enumerate(x) for b in x[: i + 1]),
            tuple(term * inverse for term in (*own, inverse, u)),
            (
                _LEVERAGE_MEMORY * leverage + jnp.clip(z, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL),
                *(memory * last + u for memory, last in zip(MEMORIES, clustering, strict=True)),
            ),
        )

    def stretch_of(t: Index) -> jax.Array:
        passed = lax.div(t * STRETCHES, jnp.asarray(stop, jnp.result_type(t)))
        return jnp.clip(passed, 0, STRETCHES - 1)

    def update(sums: Regression, t: Index, *seen: Scalar) -> Regression:
        own, at = terms(sums.following, *seen), stretch_of(t)
        stretch = jax.tree.map(jnp.add, row(sums.stretches, at), own.stretches)
        products = jax.tree.map(jnp.add, sums.products, own.products)
        return Regression(products, set_row(sums.stretches, at, stretch), own.following)

    def at_once(last: State, past: State, times: jax.Array, *seen: Scalar) -> Regression:
        own, members = terms(past, *seen), stretch_of(times) == jnp.arange(STRETCHES)[:, None]
        stretches = tuple(members.astype(like.dtype) @ x for x in own.stretches)
        return Regression(tuple(x.sum(axis=0) for x in own.products), stretches, last)

    count = recursion.slope_count + len(MEMORIES) + 3
    no_sums = Regression(
        (0.0,) * (count * (count + 1) // 2),
        (jnp.zeros((STRETCHES, len(like)), like.dtype),) * (recursion.slope_count + 3),
        (0.0,) * (1 + len(MEMORIES)),
    )
    fold = recursion.folder(Periods(hold, stop, like, layout.wide), lambda *x: period(*x)[0])
    if layout.tiled:
        state, sums = fold(
            period, lambda past, _, *seen: terms(past, *seen).following, no_sums.following, at_once
        )
    else:
        state, sums = fold(period, update, no_sums)
    # Regressors stay at their last values.
    variance = recursion.variance_at(stop - 1, state)
    own = own_columns(variance.value, recursion.slopes(variance))
    following = (*own, *sums.following, 1 / variance.value)
    return sums._replace(following=tuple(x + jnp.zeros_like(like) for x in following))


def specification_kernel(
    model: Model, layout: Layout, groups: tuple[Shuffled, SeriesBatch], span: tuple[Index, Index]
) -> Regression:
    """A group is one series and a lane for each of its orderings. `span` is (hold, stop)."""

    def gathered(sums: Regression) -> Regression:
        return Regression(*(jnp.moveaxis(jnp.stack(x, axis=-1), -2, 0) for x in sums))

    layout = for_shocks(model, layout)
    return map_groups(partial(_sums, model, layout), gathered, layout, groups, span[1], span[0])
