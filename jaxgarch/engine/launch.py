"""Compiling kernels once and running them on fixed-size batches.

A kernel is `kernel(static, layout, items, shared)`. Every array of `items` and of the result has
a row for each item. Batches are padded with zeros to a few sizes, so that neither a new count nor
a new length compiles again.
"""

import logging
import math
import threading
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager
from functools import cache, partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled, Lowered
from numpy.typing import ArrayLike

from jaxgarch.engine.context import current
from jaxgarch.engine.device_rows import DeviceRows
from jaxgarch.engine.devices import Target, host_target
from jaxgarch.engine.store import has_callers_code, stored
from jaxgarch.kernels.backend import (
    ALIGNMENT,
    CPU_LANES,
    Devices,
    Layout,
    compile_kernel,
    is_exhaustion,
    moved_to,
    program_of,
)
from jaxgarch.kernels.loops import Tree
from jaxgarch.kernels.tiles import tiled_width
from jaxgarch.models.revisions import own_effects, revision

Static = TypeVar("Static", bound=Hashable)
Kernel = Callable[[Static, Layout, Any, Any], Tree]
_Arguments = tuple[object, object]

_KEPT_KERNELS = 256
_MOST_ON_DEVICE = 2**16
# Padding more than this on the host takes longer than compiling for its own shape.
_MOST_PADDED_BYTES = 2**25
_compiled: OrderedDict[Hashable, Compiled] = OrderedDict()
_compiling: dict[object, AbstractContextManager[object]] = {}


def capacity(length: int, smallest: int = 4096) -> int:
    """The padded length for a series: `smallest` times a power of 4, or of 2 once that is large."""
    # A wide kernel runs through the padding of its last tile, and a GPU must be sent all of it.
    return _rounded_up(length, tiled_width(1) if current().target.wide else smallest)


def close_capacity(length: int) -> int:
    """For a kernel that works through its padding: one of eight lengths in each doubling."""
    return length + -length % max(64, 2 ** (int(length).bit_length() - 4))


def _rounded_up(count: int, size: int) -> int:
    while size < count:
        size *= 4 if size < 2**14 else 2
    return size


def slots(bytes_each: int, most: int) -> int:
    """How many items a kernel holds: a power of two within the memory budget, and at least one.

    `most` is where a CPU gains no more. A GPU takes as many as its memory allows.
    """
    run = current()
    most = _MOST_ON_DEVICE if run.target.accelerated else most
    return min(most, 2 ** int(math.log2(max(1, run.memory // bytes_each))))


def fitting(count: int, size: int) -> int:
    """`size`, or one of a few smaller ones that holds `count`: a wide kernel skips no padding."""
    return min(size, _rounded_up(count, CPU_LANES))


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


def sent(rows: Any) -> Any:
    """A 2-D array as `DeviceRows`, where the target keeps rows. It is sent only once."""
    target = current().target
    if isinstance(rows, DeviceRows) or not target.keeps_rows:
        return rows
    count, length = np.shape(rows)
    order = np.arange(count)
    if count > 1 and not rows.strides[0]:
        rows, order = rows[:1], 0 * order
    if rows.nbytes <= _MOST_PADDED_BYTES:
        rows = padded(rows, (_rounded_up(len(rows), CPU_LANES), capacity(length)))
    return DeviceRows(jax.device_put(rows, target.devices[0]), order, range(length))


def padded_for(target: Target, array: Any, shape: tuple[int, ...]) -> Any:
    """`padded`, on the device if the array is there already."""
    if isinstance(array, DeviceRows) and target.keeps_rows and array.lies_on(target.devices):
        return array.padded(shape)
    return padded(array, shape)


def _lowering(
    kernel: Kernel[Static, Tree], static: Static, target: Target, args: _Arguments, whole: bool
) -> Callable[[Layout, Devices], Lowered]:
    """A `whole` program keeps the arguments that it does not read, and so shows which it reads."""
    several = len(target.devices) > 1
    specs = (PartitionSpec("items") if several else PartitionSpec(), PartitionSpec())

    # JAX traces one function object once, for any devices.
    shaped = cache(lambda layout: partial(kernel, static, layout))

    @cache
    def lower(layout: Layout, devices: Devices) -> Lowered:
        mesh = Mesh(np.array(devices), "items")
        function: Callable[..., Tree] = shaped(layout)
        if several:
            function = jax.shard_map(
                function, mesh=mesh, in_specs=specs, out_specs=specs[0], check_vma=False
            )
        shardings = tuple(NamedSharding(mesh, spec) for spec in specs)
        return jax.jit(function, in_shardings=shardings, keep_unused=whole).lower(*args)

    return lower


def compiled_for(
    kernel: Kernel[Static, Tree], static: Static, layout: Layout, target: Target, args: _Arguments
) -> Compiled:
    """From disk or from the compiler. A caller's code is known by the program that it lowers to."""
    leaves, structure = jax.tree.flatten(args)
    lower = _lowering(kernel, static, target, args, foreign := has_callers_code((kernel, static)))
    work: object = (kernel, static)
    if foreign:
        work = program_of(lower(layout, target.devices))
    facts = (work, layout, str(structure), str(_shapes(leaves)))
    compile_it = partial(compile_kernel, lower, layout, target.devices)
    name = getattr(kernel, "__name__", "kernel")
    return moved_to(target.devices, stored(name, facts, target.devices, compile_it))


def _shapes(leaves: list[Any]) -> Hashable:
    return tuple((np.shape(x), np.result_type(getattr(x, "dtype", x))) for x in leaves)


def _executable(
    kernel: Kernel[Static, Tree], static: Static, layout: Layout, target: Target, args: _Arguments
) -> Compiled:
    leaves, structure = jax.tree.flatten(args)
    work = (kernel, static, layout, target.devices, structure, _shapes(leaves))
    if (found := _compiled.get((work, revision(static)))) is not None:
        return found
    # Our kernels can compile side by side. A caller's code may change itself as it is traced.
    owner = None if has_callers_code((kernel, static)) else kernel
    with _compiling.setdefault(owner, threading.RLock()):
        if (found := _compiled.get(key := (work, revision(static)))) is None:
            with own_effects(static):
                found = _compiled[key] = compiled_for(kernel, static, layout, target, args)
            if len(_compiled) > _KEPT_KERNELS:
                _compiled.popitem(last=False)
        return found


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
    alone: bool = False,
    serial: bool = False,
    fewest: int = 1,
    keep: bool = False,
) -> Tree:
    """Run `kernel` over the rows of `items`, `size` rows to a device, and gather NumPy results.

    `widths`, a tree like `items`, gives the padded length of each array's second axis, or 0.
    Work that is `alone` has one lane, and stays on the CPU unless the caller named a device.
    A wide kernel shrinks to fit its items, but not below `fewest`. With `keep`, the results are
    series, and come as `DeviceRows` if the target keeps rows. If memory runs out, `size` is halved.
    """
    run, count = current(), len(jax.tree.leaves(items)[0])
    target = run.target
    if alone and run.device is None and target.accelerated:
        target = host_target(target)
    if count == 1:
        target = target._replace(devices=target.devices[:1])
    if target.wide:
        size = fitting(max(fewest, -(-count // len(target.devices))), size)
        shared = jax.tree.map_with_path(partial(_resident, run.resident, target), shared)
    widths = jax.tree.map(lambda _: 0, items) if widths is None else widths

    def in_batches(size: int) -> Tree:
        layout = target.layout(size, unroll, lanes)._replace(serial=serial)
        stride = size * len(target.devices)

        def piece(start: int, x: np.ndarray, width: int) -> np.ndarray:
            shape = (stride, width, *x.shape[2:]) if width else (stride, *x.shape[1:])
            return padded_for(target, x[start : start + stride], shape)

        def queued(start: int) -> Tree:
            args = (jax.tree.map(partial(piece, start), items, widths), shared)
            return _executable(kernel, static, layout, target, args)(*args)

        batches = map(queued, range(0, count, stride))
        if keep and target.keeps_rows:
            return jax.tree.map(partial(_kept, count), *batches)
        return _fetched(batches, count, stride, target.wide)

    # The call's later launches begin at the size that worked.
    sizes, key = {} if run.resident is None else run.resident, (kernel, static, size)
    tried = sizes.get(key, size)
    while True:
        try:
            results = in_batches(tried)
        except Exception as error:
            tried = halved(tried, error)
        else:
            if tried < size:
                sizes[key] = tried
            return results


def halved(count: int, error: Exception) -> int:
    """How many items to try at once after `error`, which is raised again if fewer cannot help."""
    if not is_exhaustion(error) or count < 2:
        raise error
    logging.getLogger("jaxgarch").info("The device had no memory for %d items at once.", count)
    return count // 2


def _kept(count: int, *parts: jax.Array) -> DeviceRows:
    whole = jax.block_until_ready(jnp.concatenate(parts) if parts[1:] else parts[0])
    return DeviceRows(whole, np.arange(count), range(whole.shape[1]))


def _fetched(batches: Iterator[Tree], count: int, stride: int, ahead: bool) -> Tree:
    """With `ahead`, a device is handed its next batch before we wait for the last."""
    parts, under_way = list[Tree](), deque[Tree]()

    def fetch_oldest() -> None:
        left = count - stride * len(parts)
        parts.append(jax.tree.map(lambda x: np.asarray(x)[:left], under_way.popleft()))

    for batch in batches:
        under_way.append(batch)
        if len(under_way) > ahead:
            fetch_oldest()
    while under_way:
        fetch_oldest()
    return join(parts)


def _resident(
    kept: dict[object, Any] | None, target: Target, place: Hashable, array: np.ndarray
) -> ArrayLike:
    """`array` on the devices. It is sent again only if it differs from the last in its place."""
    if isinstance(array, jax.Array) or not np.ndim(array):
        return array
    kept, key = {} if kept is None else kept, (target.devices, place, array.shape, array.dtype)
    last = kept.get(key)
    if last is None or not np.array_equal(last[0], array):
        everywhere = NamedSharding(Mesh(np.array(target.devices), "items"), PartitionSpec())
        last = kept[key] = (own := np.array(array), jax.device_put(own, everywhere))
    return last[1]


def join(parts: list[Tree]) -> Tree:
    if len(parts) == 1:
        return parts[0]
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)
