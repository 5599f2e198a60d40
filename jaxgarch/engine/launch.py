"""Compiling kernels once and running them on fixed-size batches.

A kernel is `kernel(static, layout, batch, shared)`. Every array of `batch` and of the result has
a row for each item. Batches are padded with zeros to a few sizes, so that neither a new count nor
a new length compiles again.
"""

import logging
import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxgarch.engine.context import current
from jaxgarch.engine.devices import Target
from jaxgarch.kernels.backend import Layout, holds_fused_loop

_KEPT_KERNELS = 256
_compiled: OrderedDict[Hashable, Any] = OrderedDict()
_compiling = threading.RLock()
_log = logging.getLogger("jaxgarch")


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


def padded(array: Any, shape: tuple[int, ...]) -> np.ndarray:
    """`array` in the corner of zeros, aligned so that a CPU kernel reads it without a copy."""
    array = np.asarray(array)
    if array.shape == shape:
        return array
    raw = np.zeros(math.prod(shape) * array.itemsize + 64, np.uint8)
    offset = -raw.ctypes.data % 64
    result = raw[offset : offset + len(raw) - 64].view(array.dtype).reshape(shape)
    result[tuple(slice(size) for size in array.shape)] = array
    return result


def _compile(
    kernel: Callable[..., Any], static: Hashable, layout: Layout, target: Target, args: Any
) -> Any:
    function: Any = partial(kernel, static, layout)
    mesh = Mesh(np.array(target.devices), "items")
    specs = (PartitionSpec(), PartitionSpec())
    if len(target.devices) > 1:
        specs = (PartitionSpec("items"), PartitionSpec())
        function = jax.shard_map(
            function, mesh=mesh, in_specs=specs, out_specs=specs[0], check_vma=False
        )
    shardings = tuple(NamedSharding(mesh, spec) for spec in specs)
    lowered = jax.jit(function, in_shardings=shardings).lower(*args)
    fused = layout.fused and holds_fused_loop(lowered)
    try:
        return lowered.compile(target.compiler_options(fused))
    except jax.errors.JaxRuntimeError as error:
        _log.info("The tuned kernel did not compile, so a plainer one is used: %s", error)
        if fused:
            return _compile(kernel, static, layout._replace(fused=False), target, args)
        return lowered.compile()


def _executable(
    kernel: Callable[..., Any], static: Hashable, layout: Layout, target: Target, args: Any
) -> Any:
    leaves, structure = jax.tree.flatten(args)
    shapes = tuple((np.shape(leaf), np.result_type(leaf)) for leaf in leaves)
    key = (kernel, static, layout, target.devices, structure, shapes)
    if (found := _compiled.get(key)) is not None:
        return found
    with _compiling:
        if key not in _compiled:
            _compiled[key] = _compile(kernel, static, layout, target, args)
            if len(_compiled) > _KEPT_KERNELS:
                _compiled.popitem(last=False)
        return _compiled[key]


def launch(
    kernel: Callable[..., Any],
    static: Hashable,
    batch: Any,
    shared: Any = None,
    *,
    size: int,
    unroll: int = 1,
    lanes: int = 64,
    widths: Any = None,
) -> Any:
    """Run `kernel` over the rows of `batch`, `size` rows to a device, and gather NumPy results.

    `widths`, a tree like `batch`, gives the padded length of each array's second axis, or 0.
    """
    target = current().target
    count = len(jax.tree.leaves(batch)[0])
    if count == 1:
        target = target._replace(devices=target.devices[:1])
    layout = target.layout(size, unroll, lanes)
    stride = size * len(target.devices)
    parts = []
    widths = jax.tree.map(lambda _: 0, batch) if widths is None else widths
    for start in range(0, count, stride):

        def piece(x: np.ndarray, width: int, start: int = start) -> np.ndarray:
            return padded(
                x[start : start + stride], (stride, width) if width else (stride, *x.shape[1:])
            )

        args = (jax.tree.map(piece, batch, widths), shared)
        found = _executable(kernel, static, layout, target, args)(*args)
        parts.append(jax.tree.map(lambda x, start=start: np.asarray(x)[: count - start], found))
    return join(parts)


def join(parts: list[Any]) -> Any:
    if len(parts) == 1:
        return parts[0]
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)
