"""A batched kernel as one operation of a caller's program.

`vmap` of a solver would run every lane until the slowest ends, in a shape that suits no back end.
This primitive only collects the batch's axes. The kernel is traced when the program is compiled,
for that platform and for each device's share of the batch.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.sharding import PartitionSpec

from jaxgarch.models.revisions import revision
from jaxgarch.models.special import usual_promotion

BatchedKernel = Callable[[Any, str, tuple[int, ...], Any], Any]
"""`kernel(static, platform, batch shape, arguments)`. Each argument begins with the batch's axes,
of size 1 where it is shared. Each result has a row for each item of the flattened batch."""


class _Call(NamedTuple):
    kernel: BatchedKernel
    static: Hashable
    revision: Hashable
    structure: Any
    results: tuple[jax.ShapeDtypeStruct, ...]


_embedded = Primitive("jaxgarch_kernel")
_embedded.multiple_results = True


def embedded(kernel: BatchedKernel, static: Hashable, arguments: object, results: object) -> Any:
    """The kernel's answer for one item, with the shapes in `results`. It has no derivative."""
    leaves, structure = jax.tree.flatten(jax.lax.stop_gradient(arguments))
    # JAX's own rules give this scalar the batch's shape and sharding, and the results follow it.
    marker = reduce(jnp.logical_or, [x[(0,) * x.ndim] == 0 for x in leaves])
    shapes, nest = jax.tree.flatten(results)
    call = _Call(kernel, static, revision(static), structure, tuple(shapes))
    return jax.tree.unflatten(nest, _embedded.bind(marker, *leaves, call=call))


@_embedded.def_impl
def _run(*arrays: jax.Array, call: _Call) -> Sequence[jax.Array]:
    with jax.disable_jit(False):
        return jax.jit(partial(_embedded.bind, call=call))(*arrays)


@_embedded.def_abstract_eval
def _types(marker: ShapedArray, *_: ShapedArray, call: _Call) -> list[ShapedArray]:
    return [marker.update(shape=(*marker.shape, *x.shape), dtype=x.dtype) for x in call.results]


def _one_more_axis(
    arrays: Sequence[jax.Array], axes: Sequence[int | None], *, call: _Call
) -> tuple[Sequence[jax.Array], list[int]]:
    moved = [
        x[None] if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(arrays, axes, strict=True)
    ]
    return _embedded.bind(*moved, call=call), [0] * len(call.results)


def _on_one_device(call: _Call, platform: str, marker: jax.Array, *leaves: jax.Array) -> list[Any]:
    if not marker.size:
        return [jnp.zeros((*marker.shape, *x.shape), x.dtype) for x in call.results]
    arguments = jax.tree.unflatten(call.structure, leaves)
    found = jax.tree.leaves(call.kernel(call.static, platform, marker.shape, arguments))
    return [
        x.reshape(*marker.shape, *result.shape).astype(result.dtype)
        for x, result in zip(found, call.results, strict=True)
    ]


def _spread(call: _Call, platform: str, *arrays: jax.Array) -> Any:
    """Each device fits its own rows. XLA would otherwise gather them all for the kernel's loops."""
    marker, local = jax.typeof(arrays[0]), partial(_on_one_device, call, platform)
    mesh, shares = marker.sharding.mesh, list(marker.sharding.spec)
    if not (free := set(mesh.axis_names) - set(mesh.manual_axes)):
        return local(*arrays)
    devices = math.prod(mesh.shape[name] for name in mesh.auto_axes)
    if mesh.auto_axes and shares and not any(shares) and marker.shape[0] % devices == 0:
        shares[0] = mesh.auto_axes
    specs = tuple(
        PartitionSpec(*(x if n > 1 else None for x, n in zip(shares, array.shape, strict=False)))
        for array in arrays
    )
    if mesh.explicit_axes and not mesh.auto_axes:
        arrays = tuple(
            jax.sharding.reshard(x, jax.NamedSharding(mesh, spec))
            for x, spec in zip(arrays, specs, strict=True)
        )
    return jax.shard_map(
        local, mesh=mesh, in_specs=specs, out_specs=specs[0], axis_names=free, check_vma=False
    )(*arrays)


def _lower(platform: str, context: Any, *values: Any, call: _Call) -> Any:
    # Under `shard_map` the kernel sees plain arrays, so its loops need no record of what varies.
    plain = [ShapedArray(x.shape, x.dtype, sharding=x.sharding) for x in context.avals_in]
    with usual_promotion(), jax.enable_x64(True), jax.disable_jit(False):
        lowering = mlir.lower_fun(partial(_spread, call, platform))
        return lowering(context.replace(avals_in=plain), *values)


batching.primitive_batchers[_embedded] = _one_more_axis
mlir.register_lowering(_embedded, partial(_lower, "cpu"), platform="cpu")
mlir.register_lowering(_embedded, partial(_lower, "gpu"))
