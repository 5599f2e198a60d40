"""Everything that leans on undocumented behaviour of XLA and LLVM, and the way back from it.

None of it changes a result beyond rounding. With `Layout.fused` and `Layout.one_launch` off a
kernel is plain JAX, and `compile_kernel` falls back to that, and then to no compiler options.

To see which loops XLA leaves unfused, set TF_CPP_MIN_LOG_LEVEL=0 and
TF_CPP_VMODULE=thunk_emitter=1.
"""

import logging
import os
import pickle
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache, partial
from importlib import import_module
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import lax
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.experimental.xla_metadata import set_xla_metadata
from jax.stages import Compiled, Lowered

from jaxgarch.errors import InputError
from jaxgarch.models.parameter import Scalar

_Result = TypeVar("_Result")
Devices = tuple[jax.Device, ...]

CPU_LANES = 64
"""LLVM vectorises a loop over this many lanes, but unrolls much shorter ones into scalar code."""

CACHED_PERIODS = 4096
"""Beyond this length, ScoPe's tables of residuals outgrow a CPU's caches, and are kept smaller."""

GPU_UNROLL = 16
"""XLA fuses this many periods into a launch or two."""

ALIGNMENT = 64
"""A CPU kernel reads a NumPy array without a copy if its address is a multiple of this."""

_JAX = jax.__version_info__[:2]
# A failure can be an abort, which nothing catches, so only tested releases get fused loops.
CAN_FUSE = (0, 10) <= _JAX <= (0, 12)

# With a second thread to spare, XLA ignores the tag on a loop that reads a large table twice.
_THREADS_UNFUSE = _JAX >= (0, 12)
_THREADS, _setting_threads = "PJRT_NPROC", threading.Lock()

_FUSING_TAG = "xla_cpu_small_call"
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_optimization_level": 1,
    "xla_cpu_copy_insertion_use_region_analysis": True,
}
# XLA fuses tiny loops by itself, and aborts when one lies inside a loop that we fused.
_FUSED_OPTIONS: dict[str, Any] = {"xla_disable_hlo_passes": "small-while-loop-hoisting"}
if _JAX <= (0, 10):
    # The newer emitters gain nothing around a fused loop, and take a third longer to compile.
    _FUSED_OPTIONS["xla_cpu_use_fusion_emitters"] = False
# XLA splits a loop's middling arrays among threads, whose hand-overs cost more than they save.
_SERIAL_OPTIONS: dict[str, Any] = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}

# Timing the variants of each fusion takes five sixths of a fit's compilation, and gains nothing.
_GPU_OPTIONS: dict[str, Any] = {"xla_gpu_autotune_level": 0}


class Layout(NamedTuple):
    """How a kernel arranges its work. Only a fit's search depends on it beyond rounding.

    Attributes:
        lanes: How many series or points advance together.
        unroll: Time steps in one pass of a loop's body.
        fused: Compile loops as single functions. CPUs only.
        wide: The GPU's shape, with all permutations and starts at once.
        serial: Keep each of a CPU's operations on one thread.
        one_launch: A wide loop over time is one Mosaic GPU kernel, in place of static tiles.
        interpreted: Pallas's interpreter runs those kernels, as it must on a CPU.
    """

    lanes: int = 1
    unroll: int = 1
    fused: bool = False
    wide: bool = False
    serial: bool = False
    one_launch: bool = False
    interpreted: bool = False

    @property
    def tiled(self) -> bool:
        return self.wide and not self.one_launch


PLAIN = Layout()


def kernel_shape() -> str:
    """JAXGARCH_KERNELS=plain turns fused loops off. The other two run a GPU's shapes anywhere."""
    shape = os.environ.get("JAXGARCH_KERNELS", "")
    if shape not in ("", "plain", "wide", "one-launch"):
        raise InputError(
            f"JAXGARCH_KERNELS must be 'plain', 'wide' or 'one-launch', not {shape!r}."
        )
    return shape


def can_launch_once(device: jax.Device) -> bool:
    """Mosaic GPU is experimental, so it serves only Hopper cards, on releases that compile it."""
    return CAN_FUSE and str(getattr(device, "compute_capability", "")).startswith("9.")


def threads_kernel(
    kernel: Callable[..., None], results: list[Any], blocks: int, interpreted: bool
) -> Callable[..., Any]:
    """`kernel(block number, slicer, *references)` as a function of arrays in global memory."""
    from jax.experimental import pallas

    if interpreted:
        return pallas.pallas_call(
            lambda *refs: kernel(pallas.program_id(0), pallas.ds, *refs),
            results,
            grid=(blocks,),
            interpret=True,
        )
    from jax.experimental.pallas import mosaic_gpu

    def over_time(*refs: Any) -> None:
        kernel(lax.axis_index("block"), pallas.ds, *refs)

    # No thread reads what another writes, so none need wait.
    options = mosaic_gpu.CompilerParams(
        lowering_semantics=mosaic_gpu.LoweringSemantics.Lane, unsafe_no_auto_barriers=True
    )
    return mosaic_gpu.kernel(
        over_time,
        out_type=tuple(results),
        grid=(blocks,),
        grid_names=("block",),
        compiler_params=options,
    )


def rough(instruction: str, x: jax.Array) -> jax.Array:
    """A GPU's "rcp" or "rsqrt" of float64 values in a Mosaic kernel, to about 20 bits."""
    from jax.experimental.pallas import mosaic_gpu
    from jaxlib.mlir.dialects import llvm, vector

    def of_register(register: Any) -> Any:
        value = vector.extract(register, [], [0])
        code = f"{instruction}.approx.ftz.f64 $0, $1;"
        result: Any = llvm.inline_asm(value.type, [value], code, "=d,d")
        return vector.broadcast(register.type, result)

    spread = mosaic_gpu.Layout.WG_STRIDED(x.shape, vec_size=1)
    kind = mosaic_gpu.ShapeDtypeStruct(x.shape, x.dtype, layout=spread)
    inlined = mosaic_gpu.inline_mgpu(arg_types=(spread,), return_type=kind)
    return inlined(lambda _, values: values._pointwise(of_register))(x)  # noqa: SLF001


def fuse(layout: Layout, function: Callable[..., _Result], *args: object) -> _Result:
    """Call `function`, as one compiled function if the layout asks for it.

    Every traced value that it reads must be among `args`.

    XLA's CPU runtime otherwise dispatches each operation of a loop's body separately. The
    tag fails on long reductions, so tagged bodies stay elementwise. A tagged call copies any array
    that it updates, so large buffers are filled outside it.
    """
    if not layout.fused:
        return function(*args)

    @jax.jit
    def fused(*args: object) -> tuple[_Result, list[jax.Array]]:
        # XLA aborts on a tagged call with an unused argument, so each one leaves a trace.
        return function(*args), [leaf[(0,) * leaf.ndim] for leaf in jax.tree.leaves(args)]

    tagged = set_xla_metadata(fused(*args), **{_FUSING_TAG: "true", "inlineable": "false"})
    return lax.optimization_barrier(tagged)[0]


def _hidden_one(x: jax.Array) -> jax.Array:
    """A 1 that XLA cannot recognise and LLVM can, so that it is gone from the machine code."""
    one = np.ones((), x.dtype).view(f"i{x.dtype.itemsize}")
    bits = lax.bitcast_convert_type(x, one.dtype)
    return lax.bitcast_convert_type((bits | one) & one, x.dtype)


def computed_once(x: Scalar) -> Scalar:
    """`x`, which XLA then computes once, and not again for each output that reads it.

    XLA repeats cheap operations but never a division.
    """
    return x if jax.typeof(x).weak_type else lax.div(x, _hidden_one(x))


def opaque(x: Scalar) -> Scalar:
    """`x`, hidden from XLA's algebra, which would undo `computed_once` in a divisor, for one."""
    return x if jax.typeof(x).weak_type else x * _hidden_one(x)


def bound(equation: Any) -> Callable[..., Any]:
    """A jaxpr's equation as a function. Calls with their own derivative rules need rebuilding."""
    rebuilt = equation.primitive.get_bind_params(equation.params)
    first, params = rebuilt if isinstance(rebuilt, tuple) else ((), rebuilt)
    return partial(equation.primitive.bind, *first, **params)


def any_lane(flags: jax.Array) -> jax.Array:
    """`flags.any()` by halving, since a fused loop cannot hold a long reduction."""
    while len(flags) > 16 and len(flags) % 2 == 0:
        flags = flags[: len(flags) // 2] | flags[len(flags) // 2 :]
    return flags.any()


@cache
def _single_threaded() -> Devices:
    """A CPU of a client of its own, which has no thread to spare."""
    from jaxlib import xla_client

    with _setting_threads:
        before = os.environ.get(_THREADS)
        os.environ[_THREADS] = "1"
        try:
            client: Any = xla_client.make_cpu_client(asynchronous=False, num_devices=1)
            return tuple(client.devices())
        finally:
            del os.environ[_THREADS]
            os.environ.update({} if before is None else {_THREADS: before})


def is_exhaustion(error: Exception) -> bool:
    """Whether a device ran out of memory. JAX raises several classes for it, so its words tell."""
    kinds = (jax.errors.JaxRuntimeError, ValueError)
    return isinstance(error, kinds) and "RESOURCE_EXHAUSTED" in str(error)


def compile_kernel(
    lower: Callable[[Layout, Devices], Lowered], layout: Layout, devices: Devices
) -> Compiled:
    """Compile what `lower` gives, with as much of the tuning as the compiler accepts."""
    on_cpu = devices[0].platform == "cpu"
    if layout.one_launch:
        try:
            return lower(layout, devices).compile({} if on_cpu else _GPU_OPTIONS)
        except Exception as error:
            if is_exhaustion(error):
                raise
            # A fault of the caller's own is raised again below.
            logging.getLogger("jaxgarch").info("The kernel runs in tiles: %r", error)
            layout = layout._replace(one_launch=False)
    lowered = lower(layout, devices)
    fused = layout.fused and _FUSING_TAG in lowered.as_text()
    special = _FUSED_OPTIONS if fused else _SERIAL_OPTIONS if layout.serial else {}
    options = {**_CPU_OPTIONS, **special} if on_cpu else _GPU_OPTIONS
    if fused and _THREADS_UNFUSE and [device.id for device in devices] == [0]:
        try:
            return lower(layout, _single_threaded()).compile(options)
        except Exception as error:
            logging.getLogger("jaxgarch").info("No kernel was compiled for one thread: %s", error)
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        logging.getLogger("jaxgarch").info(
            "The tuned kernel did not compile, so a plainer one is used: %s", error
        )
        if fused:
            return compile_kernel(lower, layout._replace(fused=False), devices)
        return lowered.compile()


def can_serialize() -> bool:
    """A kernel that came from JAX's own cache has lost code that storing or moving it needs."""
    return not jax.config.values["jax_compilation_cache_dir"]


def moved_to(devices: Devices, compiled: Compiled) -> Compiled:
    """A kernel that was compiled for one thread, on `devices`, where its launches can overlap."""
    home = getattr(compiled.runtime_executable(), "client", devices[0].client)
    if home is devices[0].client or not can_serialize():
        return compiled
    return kernel_from(pickle.dumps(serialize(compiled)), devices)


def program_of(lowered: Lowered) -> tuple[object, ...]:
    """All that a kernel's results depend on. JAX may leave captured arrays out of the text."""

    def bits(x: jax.Array) -> bytes:
        is_key = jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)
        return np.asarray(jax.random.key_data(x) if is_key else x).tobytes()

    values = map(bits, getattr(lowered._lowering, "const_args", ()))  # noqa: SLF001
    return lowered.as_text(), str(jax.tree.structure(lowered.out_info)), *values


def without_mesh() -> AbstractContextManager[object]:
    """Leave the mesh that the caller may have set."""
    if jax.sharding.get_abstract_mesh().empty:
        return nullcontext()
    return jax.set_mesh(None)


def _varying(x: jax.Array) -> frozenset[str]:
    kind: Any = jax.typeof(x)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def varying_like(like: jax.Array, tree: _Result) -> _Result:
    """Under a caller's `shard_map`, even constants must vary over the mesh axes that data do."""
    if not (isinstance(like, jax.core.Tracer) and _varying(like)):
        return tree
    return on_equal_terms((like, jax.tree.map(jax.numpy.asarray, tree)))[1]


def on_equal_terms(tree: _Result) -> _Result:
    """Arrays that one loop can mix: whole on each device, and varying over the same mesh axes."""
    axes = frozenset[str]().union(*map(_varying, jax.tree.leaves(tree)))

    def levelled(x: jax.Array) -> jax.Array:
        if any((sharding := jax.typeof(x).sharding).spec):
            x = jax.sharding.reshard(x, jax.NamedSharding(sharding.mesh, jax.P()))
        if not (missing := tuple(axes - _varying(x))):
            return x
        return lax.pcast(x, missing, to="varying")

    return jax.tree.map(levelled, tree)


def kernel_bytes(compiled: Compiled) -> bytes | None:
    """The machine code, or None if another process could not run it."""
    # Routines such as LAPACK's are linked during tracing, and a process that skips it would crash.
    # Mosaic's kernels carry their own code.
    text = compiled.as_text()
    if not text or text.count(" custom-call(") > text.count('custom_call_target="mosaic_gpu'):
        return None
    return pickle.dumps(serialize(compiled))


def kernel_from(content: bytes, devices: Devices) -> Compiled:
    code, inputs, outputs = pickle.loads(content)
    if devices[0].platform == "gpu":
        # Importing Mosaic tells XLA where the library lies that its kernels link to.
        with suppress(ImportError):
            import_module("jax.experimental.mosaic.gpu")
    return deserialize_and_load(code, inputs, outputs, devices[0].client, devices)
