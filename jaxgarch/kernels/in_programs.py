"""The fit and ScoPe's rank on the batches that `vmap` makes, laid out as the engine would."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxgarch.kernels.autodiff.rules import is_elementwise
from jaxgarch.kernels.backend import CAN_FUSE, CPU_LANES, GPU_UNROLL, Layout, kernel_shape
from jaxgarch.kernels.batch import Points, SeriesBatch
from jaxgarch.kernels.embedding import embedded
from jaxgarch.kernels.loops import Tree, rows_of
from jaxgarch.kernels.ranking import orderings, sort_keys
from jaxgarch.kernels.recursion import (
    Inputs,
    SeriesMoments,
    first_memory,
    length_of,
    log_term,
    measure_in,
    moments_of,
    needs_presample_pass,
    observe,
    presample_terms,
)
from jaxgarch.kernels.scope.comparisons import Permutations
from jaxgarch.kernels.scope.method import draw_permutations, rank
from jaxgarch.kernels.scope.ranks import rank_kernel
from jaxgarch.kernels.scope.statistic import ScopeSpec
from jaxgarch.kernels.solver.fitting import Estimates, fit_kernel
from jaxgarch.kernels.solver.space import geometry_of, limit_names
from jaxgarch.kernels.tiles import tiled_width
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Params
from jaxgarch.models.revisions import cached_by_revision
from jaxgarch.models.scale import rescale
from jaxgarch.models.structure import observed_columns, prepared

# Fewer items than this gain nothing from a CPU's 64 lanes.
_HANDFUL = 8
# A GPU takes this many periods, over all series or points, at a time.
_WIDE_PERIODS = 2**23


def _is_wide(platform: str) -> bool:
    return platform != "cpu" or kernel_shape() == "wide"


@cached_by_revision
def can_fuse(model: Model) -> bool:
    """Whether all that a fused loop holds of the model is arithmetic on scalars.

    Inside a caller's program there is no falling back from a loop that does not compile.
    """
    x = jax.ShapeDtypeStruct((), jnp.float64)

    def periods(p: Params, now: Inputs, moments: SeriesMoments) -> object:
        scaled, x = rescale(model, p, now.returns), now.returns
        mean_state = model.mean.start(p, x)
        terms = presample_terms(model, p, mean_state, now)[1]
        averages = terms if needs_presample_pass(model) else None
        memory, _ = first_memory(model, p, moments, mean_state, averages)
        memory, shock, conditional = observe(model, prepared(model, p), memory, now)
        return scaled, memory, log_term(model, p, shock, conditional, measure_in(model, now))

    now = Inputs(x, None, dict.fromkeys(observed_columns(model), x))
    with jax.enable_x64(True):
        traced = jax.make_jaxpr(periods)(dict.fromkeys(model.names, x), now, SeriesMoments(x, x, x))
    return is_elementwise(traced.jaxpr)


def _cpu_layout(model: Model, unroll: int) -> Layout:
    return Layout(CPU_LANES, unroll, CAN_FUSE and kernel_shape() != "plain" and can_fuse(model))


def _flat(tree: Tree, shape: tuple[int, ...]) -> Tree:
    def rows(x: jax.Array) -> jax.Array:
        own = x.shape[len(shape) :]
        return jnp.broadcast_to(x, (*shape, *own)).reshape(-1, *own)

    return jax.tree.map(rows, tree)


def _padded(tree: Tree, size: int, axis: int = 0) -> Tree:
    def pad(x: jax.Array) -> jax.Array:
        return jnp.pad(x, [(0, (size - n) * (k == axis)) for k, n in enumerate(x.shape)])

    return jax.tree.map(pad, tree)


def _batch_of(model: Model, rows: Inputs, wide: bool) -> SeriesBatch:
    count, length = rows.returns.shape
    inputs = rows._replace(present=None)
    inputs = _padded(inputs, tiled_width(length), 1) if wide else inputs
    return SeriesBatch(inputs, moments_of(model, rows), jnp.full(count, length_of(rows), jnp.int32))


def _in_groups(function: Any, items: Tree, most: int) -> Any:
    """`function` on equal groups of at most `most` rows, the last filled with zeros."""
    count = len(jax.tree.leaves(items)[0])
    if count <= most:
        return function(items)
    groups = -(-count // most)
    size = -(-count // groups)
    items = jax.tree.map(
        lambda x: x.reshape(groups, size, *x.shape[1:]), _padded(items, groups * size)
    )
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], lax.map(function, items))


def _fits(
    model: Model, platform: str, shape: tuple[int, ...], arguments: tuple[Inputs, jax.Array | None]
) -> Estimates:
    wide, count, (inputs, start) = _is_wide(platform), math.prod(shape), _flat(arguments, shape)
    items = (batch := _batch_of(model, inputs, wide), start)

    def fit(layout: Layout, items: tuple[SeriesBatch, jax.Array | None]) -> Estimates:
        lanes = len(items[0].length) if layout.wide else layout.lanes
        return fit_kernel(model, layout._replace(lanes=lanes), items)

    if wide:
        most = max(1, _WIDE_PERIODS // batch.inputs.returns.shape[1])
        return _in_groups(partial(fit, Layout(unroll=GPU_UNROLL, wide=True)), items, most)
    if count < _HANDFUL:
        return _in_groups(partial(fit, Layout()), items, 1)
    found = fit(_cpu_layout(model, 1), _padded(items, max(count, CPU_LANES + 1)))
    return rows_of(found, slice(count))


def estimates_of(model: Model, inputs: Inputs, start: jax.Array | None) -> Estimates:
    dtype, shaped = inputs.returns.dtype, jax.ShapeDtypeStruct
    results = Estimates(
        shaped((len(model.names),), dtype),
        shaped((), dtype),
        shaped((), jnp.int32),
        shaped((len(limit_names(model)),), jnp.int8),
        shaped((), jnp.int32),
        shaped((max(geometry_of(model).walls, default=0) + 1,), bool),
    )
    return embedded(_fits, model, (inputs, start), results)


_RankSettings = tuple[ScopeSpec, int, int, Any]
_RankArguments = tuple[jax.Array, Inputs, jax.Array]


def _leading_permutations(
    key: jax.Array, width: int, m: int, length: jax.Array, hold: jax.Array
) -> Permutations:
    """`draw_permutations` for a traced length. The padding's keys sort last."""
    time = jnp.arange(width, dtype=jnp.int32)
    keys = jax.vmap(lambda i: sort_keys(key, i, width))(jnp.arange(1, m))
    order = orderings(jnp.where((time < length - hold)[:, None], keys, ~jnp.uint32(0)))
    moved = jnp.where((time >= hold) & (time < length), hold + jnp.roll(order, hold, 1), time)
    return draw_permutations(key, 2, m, 0)._replace(rows=jnp.vstack([time, moved]), hold=hold)


def _ranks_under_one_key(
    settings: _RankSettings, platform: str, arguments: _RankArguments
) -> jax.Array:
    """The inputs have one row for all the points, or else one for each."""
    (spec, m, hold, kind), (params, rows, key) = settings, arguments
    count, length = len(params), rows.returns.shape[1]
    # A handful of points take their lanes from the permutations, as on a GPU.
    wide = _is_wide(platform) or count < _HANDFUL
    batch = _batch_of(spec.model, rows, wide)
    if rows.present is None:
        drawn = draw_permutations(jax.random.wrap_key_data(key, impl=kind), length, m, hold)
    else:
        own = jax.random.wrap_key_data(key[:-2], impl=kind)
        drawn = _leading_permutations(own, length, m, *key[-2:].astype(jnp.int32))
    drawn = drawn._replace(rows=_padded(drawn.rows, batch.inputs.returns.shape[1], 1))
    points = Points(params, 1 + jnp.arange(count, dtype=jnp.int32) % len(batch.length))

    def ranks(layout: Layout, points: Points) -> jax.Array:
        lanes = len(points.series) if wide else layout.lanes
        return rank(rank_kernel(spec, layout._replace(lanes=lanes), points, (batch, drawn)))

    if wide:
        most = max(1, _WIDE_PERIODS // (length + 128 * m))
        return _in_groups(partial(ranks, Layout(unroll=GPU_UNROLL, wide=True)), points, most)
    filled = _padded(points, -(-count // CPU_LANES) * CPU_LANES)
    return ranks(_cpu_layout(spec.model, spec.statistic.unroll), filled)[:count]


def _ranks(
    settings: _RankSettings, platform: str, shape: tuple[int, ...], arguments: _RankArguments
) -> jax.Array:
    params, inputs, keys = arguments
    # Points that share a key share its permutations, so the axes along which it varies go first.
    order = sorted(range(len(shape)), key=lambda axis: keys.shape[axis] == 1)
    sorted_shape, count = tuple(shape[k] for k in order), math.prod(keys.shape[: len(shape)])

    def by_key(x: jax.Array, shared: bool) -> jax.Array:
        x = jnp.moveaxis(x, order, range(len(shape)))
        sizes = tuple(keys.shape[k] for k in order) if shared else sorted_shape
        rows = _flat(x, sizes)
        return rows.reshape(count, -1, *rows.shape[1:])

    one_series = all(
        x.shape[k] <= keys.shape[k] for x in jax.tree.leaves(inputs) for k in range(len(shape))
    )
    rows = jax.tree.map(partial(by_key, shared=one_series), inputs)
    items = (by_key(params, False), rows, by_key(keys, True)[:, 0])
    # On a GPU, one key's few points would leave most of it idle.
    work = items[0].shape[1] * settings[1] * inputs.returns.shape[-1]
    together = min(count, 8 * _WIDE_PERIODS // work) if _is_wide(platform) else 0
    under = partial(_ranks_under_one_key, settings, platform)
    if together > 1:
        found = _in_groups(jax.vmap(under), items, together)
    else:
        found = lax.map(under, items) if count > 1 else under(rows_of(items, 0))
    return jnp.moveaxis(found.reshape(sorted_shape), range(len(shape)), order)


def rank_of_point(
    spec: ScopeSpec,
    m: int,
    hold: int,
    params: jax.Array,
    inputs: Inputs,
    key: jax.Array,
    own_hold: jax.Array | None,
) -> jax.Array:
    """A series with padding has its `own_hold`."""
    settings, words = (spec, m, hold, jax.random.key_impl(key)), jax.random.key_data(key)
    if own_hold is not None:
        # Only series of one length can share permutations, so the length travels with the key.
        sizes = jnp.where(jnp.arange(2) == 0, length_of(inputs), own_hold)
        words = jnp.pad(words, (0, 2)) + jnp.pad(sizes.astype(words.dtype), (len(words), 0))
    arguments = (params, inputs, words)
    return embedded(_ranks, settings, arguments, jax.ShapeDtypeStruct((), jnp.int32))
