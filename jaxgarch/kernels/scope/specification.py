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
from jaxgarch.kernels.scope.method import Score, perturbed_period
from jaxgarch.kernels.scope.statistic import Periods, ScopeSpec
from jaxgarch.kernels.scope.trajectory import FULL_PRECISION, VarianceRecursion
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
    recursion = VarianceRecursion(spec, layout, p, lanes, FULL_PRECISION)

    def period(t: Index, state: State) -> tuple[State, Scalar, Jet]:
        state, variance = perturbed_period(recursion, t, state, z := row(residuals, t), z * z)
        return state, z, variance

    def own_columns(variance: Scalar, slopes: Sequence[Scalar]) -> list[Scalar]:
        """Zeros in the periods that do not count, which a wide loop gives an infinite variance."""
        return [(variance < jnp.inf).astype(like.dtype), *(slope / variance for slope in slopes)]

    def weight(z: Scalar, counted: Scalar) -> Scalar:
        return counted * (z * z / (shuffled.knee + z * z) - shuffled.centre) / shuffled.spread

    def stretch_of(t: Index) -> jax.Array:
        return jnp.clip(
            lax.div(t * STRETCHES, jnp.asarray(stop, jnp.result_type(t))), 0, STRETCHES - 1
        )

    def stretch_terms(z: Scalar, variance: Scalar, slopes: Sequence[Scalar]) -> State:
        own, inverse = own_columns(variance, slopes), 1 / variance
        return tuple(term * inverse for term in (*own, inverse, weight(z, own[0])))

    def update(
        sums: Regression, t: Index, z: Scalar, variance: Scalar, slopes: Sequence[Scalar]
    ) -> Regression:
        own, (leverage, *clustering), stretches = own_columns(variance, slopes), sums[2], sums[1]
        x = [*own, leverage, *clustering, u := weight(z, own[0])]
        products = (a * b for i, a in enumerate(x) for b in x[: i + 1])
        if stretches:
            terms = zip(
                row(stretches, at := stretch_of(t)), stretch_terms(z, variance, slopes), strict=True
            )
            stretches = set_row(stretches, at, tuple(total + term for total, term in terms))
        return Regression(
            tuple(total + term for total, term in zip(sums.products, products, strict=True)),
            stretches,
            (
                _LEVERAGE_MEMORY * leverage + jnp.clip(z, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL),
                *(memory * past + u for memory, past in zip(MEMORIES, clustering, strict=True)),
            ),
        )

    def with_stretches(sums: Regression, times: jax.Array, *rows: Scalar) -> Regression:
        members = (stretch_of(times) == jnp.arange(STRETCHES)[:, None]).astype(like.dtype)
        return sums._replace(stretches=tuple(members @ x for x in stretch_terms(*rows)))

    count, tables = recursion.slope_count + len(MEMORIES) + 3, recursion.slope_count + 3
    no_sums = Regression(
        (0.0,) * (count * (count + 1) // 2),
        () if layout.tiled else (jnp.zeros((STRETCHES, len(like)), like.dtype),) * tables,
        (0.0,) * (1 + len(MEMORIES)),
    )
    fold = recursion.folder(Periods(hold, stop, like, layout.wide), lambda *x: period(*x)[0])
    state, sums = fold(period, update, no_sums, *[with_stretches] * layout.tiled)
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

    return map_groups(partial(_sums, model, layout), gathered, layout, groups, span[1], span[0])
