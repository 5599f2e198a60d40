"""How many series, and the points to try on them, are laid out for the kernels."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxgarch.kernels.backend import Layout, fuse
from jaxgarch.kernels.loops import Index, row, set_row, take
from jaxgarch.kernels.recursion import Inputs, SeriesMoments, moments_of, without_padded_measure
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Scalar

_COPY_ROWS = 512
_Result = TypeVar("_Result")


class SeriesBatch(NamedTuple):
    """A row for each series, padded to a shared capacity so that lengths share a kernel."""

    inputs: Inputs
    moments: SeriesMoments
    length: Scalar


class SeriesLanes(NamedTuple):
    """The series that a kernel advances together, with time first and a lane for each, last.

    `longest` bounds the loops, and in one launch each lane may have its own.
    Rows past a lane's `length` are padding.
    """

    inputs: Inputs
    moments: SeriesMoments
    length: jax.Array
    longest: Index

    @property
    def width(self) -> int:
        return len(self.inputs.returns)

    @property
    def like(self) -> jax.Array:
        """An array with the shape and type of one value in each lane."""
        return self.moments.mean

    def at(self, t: Index) -> Inputs:
        """Period t. The inputs may hold more lanes than are in use, and a wider type."""
        used = lambda x: (x[: len(self.like)] if x.ndim else x).astype(self.like.dtype)  # noqa: E731
        return jax.tree.map(used, row(self.inputs, t))


class Points(NamedTuple):
    """Parameter vectors, each with the row of its series in a `SeriesBatch`, counted from 1.

    Zero marks padding, which follows all real points.
    """

    params: Scalar
    series: Scalar


def moments_kernel(model: Model, layout: Layout, batch: SeriesBatch, _: None) -> SeriesMoments:
    """The moments that `batch` lacks, from each row's first `length` values."""
    present = jnp.arange(batch.inputs.returns.shape[1]) < batch.length[:, None]
    inputs = without_padded_measure(model, batch.inputs, present)
    returns = jnp.where(present, inputs.returns, 0.0)
    return moments_of(
        model, inputs._replace(returns=returns, present=present.astype(returns.dtype))
    )


def empty_lanes(inputs: Inputs, lanes: int) -> Inputs:
    return jax.tree.map(lambda x: jnp.zeros((x.shape[1], lanes), x.dtype), inputs)


def load_lanes(
    lanes: Inputs, source: Inputs, series: Scalar, length: Scalar, factor: Scalar
) -> Inputs:
    """Copy `length` values of each lane's series into it, with the returns times `factor`.

    This loop is not fused, since a fused call would copy all the lanes in and out.
    """
    size = min(_COPY_ROWS, source.returns.shape[1])
    ends = jnp.cumsum((length + size - 1) // size, dtype=jnp.int32)

    def one_piece(piece: jax.Array, lanes: Inputs) -> Inputs:
        lane = (ends <= piece).sum(dtype=jnp.int32)
        first = (row(ends, lane) - 1 - piece) * size
        at = (row(series, lane).astype(jnp.int32), first)
        part = jax.tree.map(lambda x: lax.dynamic_slice(x, at, (1, size)).T, source)
        part = part._replace(returns=part.returns * row(factor, lane))
        return jax.tree.map(lambda x, v: lax.dynamic_update_slice(x, v, (first, lane)), lanes, part)

    return lax.fori_loop(jnp.int32(0), ends[-1], one_piece, lanes)


def _lanes_of(layout: Layout, batch: SeriesBatch, series: jax.Array) -> SeriesLanes:
    moments, length = take((batch.moments, batch.length), series)
    if len(batch.length) == 1:
        # Every lane reads the one series, so a scalar for each period will do.
        return SeriesLanes(row(batch.inputs, 0), moments, length, batch.length[0])
    if layout.fused:
        blank = empty_lanes(batch.inputs, len(series))
        inputs = load_lanes(blank, batch.inputs, series, length, jnp.ones_like(moments.mean))
    else:
        inputs = jax.tree.map(jnp.transpose, take(batch.inputs, series))
    return SeriesLanes(inputs, moments, length, length.max())


def map_lanes(
    function: Callable[[jax.Array, SeriesLanes], _Result],
    layout: Layout,
    points: Points,
    batch: SeriesBatch,
) -> _Result:
    """Apply `function(params, lanes)` to `layout.lanes` points at a time, skipping the padding."""

    def one(points: Points) -> _Result:
        return function(points.params, _lanes_of(layout, batch, jnp.maximum(points.series - 1, 0)))

    count, size, width = (points.series > 0).sum(), len(points.series), layout.lanes
    if size <= width:
        return one(points)
    groups = jax.tree.map(lambda x: x.reshape(size // width, width, *x.shape[1:]), points)
    traced_once = jax.jit(one)
    shapes = jax.eval_shape(traced_once, row(groups, 0))
    blank = jax.tree.map(lambda x: jnp.zeros((size // width, *x.shape), x.dtype), shapes)
    needed = (count + width - 1) // width
    found = lax.fori_loop(
        0, needed, lambda k, out: set_row(out, k, traced_once(row(groups, k))), blank
    )
    return jax.tree.map(lambda x: x.reshape(size, *x.shape[2:]), found)


def map_groups(
    function: Callable[..., Any],
    gather: Callable[[Any], _Result],
    layout: Layout,
    groups: tuple[Any, SeriesBatch],
    stop: Index,
    shared: object,
) -> _Result:
    """`gather(function(items, lanes, shared))`, where a group is a series and items in lanes.

    Items and results are (groups, lanes, ...). A CPU takes the groups in turn, and a GPU at once.
    """
    count, each = jax.tree.leaves(groups)[0].shape[:2]

    def one(group: tuple[Any, SeriesBatch]) -> _Result:
        items, batch = group
        moments, length = jax.tree.map(lambda x: jnp.full(each, x), batch[1:])
        lanes = SeriesLanes(batch.inputs, moments, length, stop)
        return gather(fuse(layout, function, items, lanes, shared))

    if not layout.wide:
        return lax.map(one, groups)
    items = jax.tree.map(lambda x: x.reshape(count * each, *x.shape[2:]), groups[0])
    inputs, moments, length = jax.tree.map(lambda x: x.repeat(each, axis=0), groups[1])
    lanes = SeriesLanes(jax.tree.map(jnp.transpose, inputs), moments, length, stop)
    results = gather(function(items, lanes, shared))
    return jax.tree.map(lambda x: x.reshape(count, each, *x.shape[1:]), results)
