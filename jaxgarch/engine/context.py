"""The options of the call in progress, and the float64 scope that it computes in."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import Any, Protocol, TypedDict

import jax

from jaxgarch.engine.archive import FORMAT_VERSION
from jaxgarch.engine.checkpoint import Checkpoint
from jaxgarch.engine.devices import (
    FIT_STEPS,
    Target,
    core_count,
    default_name,
    gains_from_gpu,
    host_target,
    nearest_target,
    target_for,
)
from jaxgarch.errors import InputError
from jaxgarch.kernels.backend import without_mesh
from jaxgarch.limits import check_count, check_keywords
from jaxgarch.models.special import usual_promotion
from jaxgarch.wording import Flags, current_flags, naming


class DaskClient(Protocol):
    def get_executor(self, *, pure: bool) -> Executor: ...


class RunOptions(TypedDict, total=False):
    """Keyword options that every batched call takes. None of them changes a result.

    Attributes:
        device: "cpu", "gpu", or one device such as "gpu:1". A kind uses all its local devices.
            By default a large job takes JAX's default device, and a small one the CPU.
        executor: A Dask client or a `concurrent.futures` executor to run the chunks.
        checkpoint: A file that keeps finished chunks, so that the same call resumes.
        threads: Chunks that run at once; by default one for each core.
        memory: The budget in bytes for one chunk.
        chunk_size: The most items in one chunk.
        progress: Whether long work shows a bar; by default only on a terminal.
    """

    device: str | None
    executor: Executor | DaskClient | None
    checkpoint: str | PathLike[str] | None
    threads: int | None
    memory: int | None
    chunk_size: int | None
    progress: bool | None


@dataclass(frozen=True)
class Run:
    device: str | None = None
    executor: Executor | None = None
    checkpoint: Checkpoint | None = None
    threads: int | None = None
    budget: int | None = None
    chunk_size: int | None = None
    progress: bool | None = None
    flags: Flags = None
    resident: dict[object, Any] | None = field(default=None, compare=False)
    """What this call's chunks share: arrays as they lie on the device, and the sizes that fit."""
    default: str | None = None
    """The caller's default device, which JAX would not pass on to our threads."""
    begun: int = FORMAT_VERSION
    """The format in which the call's checkpoint was begun, by whose methods it must finish."""
    steps: float | None = None
    """The size of the job. One that is small, or states none, takes a GPU only if it names one."""

    @property
    def target(self) -> Target:
        if self.executor is not None:
            target = nearest_target(self.device)
        else:
            target = target_for(self.device or self.default)
        if self.device is None and target.accelerated and not gains_from_gpu(self.steps or 0):
            return host_target(target)
        return target

    @property
    def memory(self) -> int:
        return self.budget or self.target.memory

    @property
    def workers(self) -> int:
        if self.target.accelerated:
            # One thread prepares the next chunk while the other waits for the device.
            return self.threads or 2
        spread = self.target.wide or len(self.target.devices) > 1
        return self.threads or (1 if spread else core_count())

    def inside_chunk(self) -> "Run":
        """What a chunk runs under: the same device and budget, and nothing spread further."""
        local = self.executor is None
        return Run(
            self.device,
            threads=1,
            progress=False,
            resident=self.resident if local else None,
            default=self.default if local else None,
            budget=self.budget,
            flags=self.flags,
            begun=self.begun,
            steps=self.steps,
        )


_DEFAULT = Run()
_current: ContextVar[Run] = ContextVar("run", default=_DEFAULT)


def current() -> Run:
    return _current.get()


@contextmanager
def own_settings() -> Iterator[None]:
    """JAX as the kernels need it, whatever the caller set. They compute NaNs and then mask them."""
    with (
        jax.enable_x64(True),
        jax.threefry_partitionable(True),
        usual_promotion(),
        without_mesh(),
        jax.transfer_guard("allow"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
    ):
        yield


@contextmanager
def using(run: Run) -> Iterator[None]:
    token = _current.set(run)
    try:
        with own_settings(), naming(run.flags):
            yield
    finally:
        _current.reset(token)


@contextmanager
def running(
    options: RunOptions | None = None,
    settings: object = None,
    *,
    steps: float = 0,
    fitted: float = 0,
) -> Iterator[None]:
    """Enter a call. `settings` is all that decides its result, and identifies its checkpoint.

    Its size is about `steps` periods of recursions and `fitted` periods of fits. The outermost call
    that states a size decides the device, so that all of a job's fits come from one kernel.
    """
    given: dict[str, Any] = {k: v for k, v in (options or {}).items() if v is not None}
    check_keywords(options or {}, RunOptions)
    for name, low in (("threads", 1), ("chunk_size", 1), ("memory", 2**20)):
        if name in given:
            given[name] = check_count(name, given[name], low, 2**50)
    if "memory" in given:
        given["budget"] = given.pop("memory")
    if hasattr(given.get("executor"), "get_executor"):
        given["executor"] = given["executor"].get_executor(pure=False)
    if "executor" in given and not hasattr(given["executor"], "submit"):
        raise InputError("executor must be a Dask client or a concurrent.futures executor.")
    if "checkpoint" in given:
        given["checkpoint"] = Checkpoint(given["checkpoint"], settings)
        given["begun"] = given["checkpoint"].begun
    given["steps"] = current().steps or steps + FIT_STEPS * fitted or None
    resident = {} if current().resident is None else current().resident
    default = current().default or default_name()
    run = replace(current(), **given, flags=current_flags(), resident=resident, default=default)
    # A device that does not exist is refused before any work.
    _ = run.target
    try:
        with using(run):
            yield
    finally:
        if "checkpoint" in given:
            given["checkpoint"].flush()
