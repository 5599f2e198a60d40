"""Compiled kernels kept on disk, so that a later process skips both tracing and compiling.

An entry is found by all that decides its machine code: the kernels' source, the versions, the
hardware, and the static arguments and shapes. A caller's code is traced first, and its lowered
program stands in for those arguments. Whatever goes wrong here costs only a compilation.

Kernels that call a linked library, such as LAPACK, are not kept. If JAX's own compilation cache is
on, it is used instead, which saves less time.
"""

import hashlib
import io
import logging
import os
import pickle
import platform
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib
import numpy as np
import scipy
from jax.stages import Compiled
from platformdirs import user_cache_dir

from jaxgarch.engine.outputs import replacing
from jaxgarch.kernels.backend import Devices, can_serialize, kernel_bytes, kernel_from
from jaxgarch.sources import unchanged_files

MOST_BYTES = 256 * 2**20
_ENTRY = re.compile(r"\w+-[0-9a-f]{64}-cache")
_SEAL_BYTES = 32
_KNOWN_CODE = ("jaxgarch", "builtins", "copyreg", "functools", "numpy")
# Kernels import only from these, which a test holds.
_KERNEL_SOURCE = ("kernels", "models", "limits", "defaults", "engine/launch", "engine/context")
_DOCSTRING_OR_COMMENT = re.compile(rb'""".*?"""|^ *#[^\n]*', re.DOTALL | re.MULTILINE)
# The settings that reach a kernel although the engine sets its own.
_SETTINGS = (
    "jax_default_matmul_precision",
    "jax_disable_most_optimizations",
    "jax_random_seed_offset",
)


def cache_folder() -> Path | None:
    """JAXGARCH_CACHE, or the user's cache folder. None if kernels are not kept."""
    folder = os.environ.get("JAXGARCH_CACHE", user_cache_dir("jaxgarch"))
    if not folder or not can_serialize():
        return None
    # Inside an archive there is no source to tell one version from another.
    return Path(folder).expanduser() if Path(__file__).exists() else None


@cache
def _surroundings() -> bytes:
    processor = [platform.node()]
    with suppress(OSError):
        described = Path("/proc/cpuinfo").read_text()
        processor = re.findall("(?m)^(?:flags|Features).*", described)[:1] or processor
    versions = [sys.version, *(x.__version__ for x in (jax, jaxlib, np, scipy))]
    facts = repr((versions, platform.machine(), processor, os.environ.get("XLA_FLAGS")))
    return facts.encode()


def without_prose(source: bytes) -> bytes:
    lines = _DOCSTRING_OR_COMMENT.sub(b"", source).splitlines()
    return b"\n".join(line for line in lines if line.strip())


@cache
def _code_digest(paths: tuple[str, ...]) -> bytes:
    return hashlib.sha256(b"".join(without_prose(Path(x).read_bytes()) for x in paths)).digest()


def _source(modules: set[str]) -> bytes:
    """A digest of the code behind a kernel whose facts name these modules."""
    own = {name.replace(".", "/").removeprefix("jaxgarch/") for name in modules}
    # What a module of a higher layer reaches is unknown, so then the whole package counts.
    prefixes = _KERNEL_SOURCE if all(x.startswith(_KERNEL_SOURCE) for x in own) else ("",)
    if (paths := unchanged_files(tuple(x.replace("/", os.sep) for x in prefixes))) is None:
        raise RuntimeError("the source has changed since it was imported")
    return _code_digest(tuple(paths))


def _late_libraries(modules: set[str]) -> list[str]:
    """The versions of what a kernel imports only as it is traced."""
    if "jaxgarch.kernels.solver.optax_fit" not in modules:
        return []
    import optax

    return [optax.__version__]


def _is_patched(kind: type) -> bool:
    """Whether a caller has put a method of their own on one of our classes."""
    members = (x for base in kind.__mro__ for x in vars(base).values())
    functions = (getattr(x, "fget", x) for x in members)
    homes = {x.__globals__.get("__name__", "") for x in functions if isinstance(x, FunctionType)}
    return any(
        home.partition(".")[0] not in {"jaxgarch", *sys.stdlib_module_names}
        and not home.startswith("namedtuple_")
        for home in homes
    )


class _KnownCodeOnly(pickle.Pickler):
    """A caller's class or function could change under the same name, so it cannot be a key."""

    def __init__(self) -> None:
        self.content, self.modules = io.BytesIO(), set[str]()
        super().__init__(self.content)
        # Without its memo, equal values give equal bytes.
        self.fast = True

    def reducer_override(self, item: object) -> Any:
        is_code = isinstance(item, type | FunctionType)
        if is_code and item.__module__.partition(".")[0] not in _KNOWN_CODE:
            raise pickle.PicklingError(f"{item} is not jaxgarch's own")
        if isinstance(item, type) and item.__module__.startswith("jaxgarch") and _is_patched(item):
            raise pickle.PicklingError(f"{item} has been changed")
        if is_code and item.__module__.startswith("jaxgarch"):
            self.modules.add(item.__module__)
        return NotImplemented


def has_callers_code(settings: object) -> bool:
    try:
        _KnownCodeOnly().dump(settings)
    except (pickle.PicklingError, AttributeError, TypeError, ValueError):
        return True
    return False


def _digest(facts: object, devices: Devices) -> str:
    hardware = [(x.id, x.device_kind, x.client.platform_version) for x in devices]
    settings = sorted(pair for pair in os.environ.items() if pair[0].startswith("JAX_") and pair[1])
    settings += [(name, repr(jax.config.values.get(name))) for name in _SETTINGS]
    pickler = _KnownCodeOnly()
    pickler.dump((_surroundings(), hardware, settings, facts))
    pickler.dump((_source(pickler.modules), _late_libraries(pickler.modules)))
    return hashlib.sha256(pickler.content.getvalue()).hexdigest()


def _seal(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _load(path: Path, devices: Devices) -> Compiled:
    with path.open("rb") as file:
        # Loading runs the entry's code, so it must be this user's alone.
        status = os.fstat(file.fileno())
        if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
            raise PermissionError(f"others could have written {path}")
        seal, content = file.read(_SEAL_BYTES), file.read()
    if seal != _seal(path, content):
        raise ValueError(f"{path} is damaged")
    with suppress(OSError):
        path.touch()
    return kernel_from(zlib.decompress(content), devices)


def _save(path: Path, compiled: Compiled) -> None:
    if (code := kernel_bytes(compiled)) is None:
        return
    content = zlib.compress(code, 1)
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    # An entry that was refused must not pass on its mode or its owner.
    path.unlink(missing_ok=True)
    with replacing(path) as temporary:
        temporary.touch(mode=0o600, exist_ok=False)
        temporary.write_bytes(_seal(path, content) + content)
    _drop_least_used(path.parent)


def _drop_least_used(folder: Path) -> None:
    entries = [(x.stat(), x) for x in folder.iterdir() if _ENTRY.fullmatch(x.name)]
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        if (total := total + status.st_size) > MOST_BYTES:
            path.unlink(missing_ok=True)


@contextmanager
def _optional(step: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        logging.getLogger("jaxgarch").debug("A kernel was not %s: %s", step, error)


def stored(
    name: str, facts: object, devices: Devices, compile_it: Callable[[], Compiled]
) -> Compiled:
    """The kernel from disk, or else from `compile_it`. `facts` are all that it depends on."""
    path = None
    with _optional("loaded"):
        if (folder := cache_folder()) is not None:
            path = folder / f"{name}-{_digest(facts, devices)}-cache"
            return _load(path, devices)
    compiled = compile_it()
    if path is not None:
        with _optional("stored"):
            # Tracing may have imported a module that was edited meanwhile.
            if _digest(facts, devices) in path.name:
                _save(path, compiled)
    return compiled
