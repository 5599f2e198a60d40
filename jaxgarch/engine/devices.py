"""Choosing devices, and the kernel shapes that suit each back end."""

import os
import re
from functools import cache
from typing import NamedTuple

import jax

from jaxgarch.engine.gpus import cuda_remedy
from jaxgarch.errors import InputError
from jaxgarch.kernels.backend import (
    CAN_FUSE,
    CPU_LANES,
    GPU_UNROLL,
    Devices,
    Layout,
    can_launch_once,
    kernel_shape,
)
from jaxgarch.wording import option

_CPU_MEMORY = 256 * 2**20
# A job's size is counted in ScoPe's steps, each one period of one recursion. A period costs the
# first figure in a fit to real returns, and the second in a simulated path.
FIT_STEPS, DRAW_STEPS = 800, 20
STEPS_FOR_CORE = 2e8
"""What a core does in about a tenth of a second. A shorter job has little to gain from a GPU."""


class Target(NamedTuple):
    """Where kernels run. The flags allow the shapes of the same names in `Layout`."""

    devices: Devices
    wide: bool
    fused: bool
    one_launch: bool = False

    @property
    def accelerated(self) -> bool:
        return self.devices[0].platform != "cpu"

    @property
    def keeps_rows(self) -> bool:
        """Whether series stay on the device between kernels."""
        return self.wide and len(self.devices) == 1

    @property
    def memory(self) -> int:
        """The default budget for one chunk on one device, in bytes. Four may be under way."""
        limit = (self.devices[0].memory_stats() or {}).get("bytes_limit")
        return limit // 6 if limit else _CPU_MEMORY

    def layout(self, size: int, unroll: int = 1, lanes: int = CPU_LANES) -> Layout:
        """The shape for a kernel that holds `size` items."""
        if self.wide:
            interpreted = self.one_launch and not self.accelerated
            return Layout(
                size, GPU_UNROLL, wide=True, one_launch=self.one_launch, interpreted=interpreted
            )
        return Layout(min(size, lanes), unroll, self.fused)


@cache
def _devices(name: str) -> Devices:
    platform, _, index = name.partition(":")
    try:
        found = jax.local_devices(backend=platform or None)
    except RuntimeError:
        if platform in ("gpu", "cuda"):
            raise InputError(
                f"No GPU is visible to JAX. Check that nvidia-smi lists one. {cuda_remedy()} "
                f"Or use {option('device', 'cpu')}. `jaxgarch doctor` says more."
            ) from None
        raise InputError(
            f"JAX has no device {name!r}. Set {option('device')} to cpu, gpu or, say, gpu:1."
        ) from None
    if not index:
        return tuple(found)
    if not index.isdigit() or int(index) >= len(found):
        raise InputError(
            f"There is no device {name!r}; JAX sees {len(found)} of that kind. "
            f"Use {option('device', platform)}."
        )
    return (found[int(index)],)


def default_name() -> str:
    """The name of JAX's default device, which a caller may have chosen for this thread."""
    chosen = jax.config.values["jax_default_device"] or ""
    if isinstance(chosen, str):
        return f"{chosen}:0"
    return f"{chosen.platform}:{_devices(chosen.platform).index(chosen)}"


def target_for(name: str | None) -> Target:
    if name is not None and not isinstance(name, str):
        raise InputError(f"device must be a name such as 'cpu', 'gpu' or 'gpu:1', not {name!r}.")
    devices, shape = _devices(name or default_name()), kernel_shape()
    one_launch = shape == "one-launch" or (not shape and can_launch_once(devices[0]))
    wide = one_launch or shape == "wide" or devices[0].platform != "cpu"
    return Target(devices, wide, CAN_FUSE and not wide and shape != "plain", one_launch)


def host_target(default: Target) -> Target:
    """The CPU, for work too narrow to gain from a GPU, unless JAX was started without it."""
    try:
        return target_for("cpu")
    except InputError:
        return default


def nearest_target(name: str | None) -> Target:
    """For a caller whose workers may have an accelerator that its own machine lacks."""
    try:
        return target_for(name)
    except InputError:
        if not isinstance(name, str) or not re.fullmatch(r"(gpu|cuda|rocm|tpu)(:\d+)?", name):
            raise
        return target_for(None)


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def gains_from_gpu(steps: float) -> bool:
    return steps >= STEPS_FOR_CORE * core_count()
