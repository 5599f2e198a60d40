"""Compiling kernels once and running them on fixed-size batches.

A kernel is `kernel(static, layout, items, shared)`. Every array of `items` and of the result has
a row for each item. Batches are padded with zeros to a few sizes, so that neither a new count nor
a new length compiles again.
"""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled, Lowered
from numpy.typing import ArrayLike

from jaxgarch.engine.context import current
from jaxgarch.engine.devices import Target
from jaxgarch.engine.store import stored
from jaxgarch.kernels.backend import ALIGNMENT, CPU_LANES, Layout, compile_kernel
from jaxgarch.kernels.loops import Tree

Static = TypeVar("Static", bound=Hashable)
Kernel = Callable[[Static, Layout, Any, Any], Tree]
_Arguments = tuple[object, object]

_KEPT_KERNELS = 256
_compiled: OrderedDict[Hashable, Compiled] = OrderedDict()
_compiling = threading.RLock()


def capacity(length: int, smallest: int = 4096) -> int:
    """The padded length for a series: `smallest` times a power of 4, or of 2 once that is large."""
    size = smallest
    while size < length:
        size *= 4 if size < 2**16 else 2
    return size


def slots(bytes_each: int, most: int) -> int:
    """How many items a kernel holds: a power of two within the memory budget, and at least one."""
    run = current()
    most = most * 16 if run.target.devices[0].platform != "cpu" else most
    return min(most, 2 ** int(math.log2(max(1, run.memory // bytes_each))))


def padded(array: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """`array` in the corner of zeros, aligned so that a CPU kernel reads it without a copy."""
    array = np.asarray(array)
    if array.shape == shape:
        return array
    raw = np.zeros(math.prod(shape) * array.itemsize + ALIGNMENT, np.uint8)
    offset = -raw.ctypes.data % ALIGNMENT
    result = raw[offset : offset + len(raw) - ALIGNMENT].view(array.dtype).reshape(shape)
    result[tuple(slice(size) for size in array.shape)] = array
    return result


def _compile(
    kernel: Kernel[Static, Tree], static: Static, layout: Layout, target: Target, args: _Arguments
) -> Compiled:
    mesh, several = Mesh(np.array(target.devices), "items"), len(target.devices) > 1
    specs = (PartitionSpec("items") if several else PartitionSpec(), PartitionSpec())

    def lower(layout: Layout) -> Lowered:
        function: Callable[..., Tree] = partial(kernel, static, layout)
        if several:
            function = jax.shard_map(
                function, mesh=mesh, in_specs=specs, out_specs=specs[0], check_vma=False
            )
        shardings = tuple(NamedSharding(mesh, spec) for spec in specs)
        return jax.jit(function, in_shardings=shardings).lower(*args)

    return compile_kernel(lower, layout, target.devices[0].platform)


def _executable(
    kernel: Kernel[Static, Tree], static: Static, layout: Layout, target: Target, args: _Arguments
) -> Compiled:
    leaves, structure = jax.tree.flatten(args)
    shapes = tuple((np.shape(leaf), np.result_type(leaf)) for leaf in leaves)
    key = (kernel, static, layout, target.devices, structure, shapes)
    if (found := _compiled.get(key)) is not None:
        return found
    with _compiling:
        if key not in _compiled:
            facts = (kernel, static, layout, str(structure), str(shapes))
            compile_it = partial(_compile, kernel, static, layout, target, args)
            name = getattr(kernel, "__name__", "kernel")
            _compiled[key] = stored(name, facts, target.devices, compile_it)
            if len(_compiled) > _KEPT_KERNELS:
                _compiled.popitem(last=False)
        return _compiled[key]


def launch(
    kernel: Kernel[Static, Tree],
    static: Static,
    items: object,
    shared: object = None,
    *,
    size: int,
    unroll: int = 1,
    lanes: int = CPU_LANES,
    widths: object = None,
) -> Tree:
    """Run `kernel` over the rows of `items`, `size` rows to a device, and gather NumPy results.

    `widths`, a tree like `items`, gives the padded length of each array's second axis, or 0.
    """
    target = current().target
    count = len(jax.tree.leaves(items)[0])
    if count == 1:
        target = target._replace(devices=target.devices[:1])
    layout = target.layout(size, unroll, lanes)
    stride = size * len(target.devices)
    parts = []
    widths = jax.tree.map(lambda _: 0, items) if widths is None else widths
    for start in range(0, count, stride):

        def piece(x: np.ndarray, width: int, start: int = start) -> np.ndarray:
            return padded(
                x[start : start + stride], (stride, width) if width else (stride, *x.shape[1:])
            )

        args = (jax.tree.map(piece, items, widths), shared)
        found = _executable(kernel, static, layout, target, args)(*args)
        parts.append(jax.tree.map(lambda x, start=start: np.asarray(x)[: count - start], found))
    return join(parts)


def join(parts: list[Tree]) -> Tree:
    if len(parts) == 1:
        return parts[0]
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)
