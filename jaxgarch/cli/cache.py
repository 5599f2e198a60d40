"""Keeping compiled kernels between runs."""

import os
import zlib
from contextlib import suppress
from pathlib import Path

UNREADABLE_ENTRY = "Error reading persistent compilation cache entry"
"""How JAX's warning begins."""


def keep_compiled_code() -> None:
    """Keep compiled kernels between runs, in JAXGARCH_CACHE. If that is empty, keep none."""
    import jax
    from platformdirs import user_cache_dir

    folder = os.environ.get("JAXGARCH_CACHE", user_cache_dir("jaxgarch"))
    if not folder or os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return
    try:
        os.makedirs(folder, mode=0o700, exist_ok=True)
    except OSError:
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def _is_whole(content: bytes) -> bool:
    import pyarrow as pa

    with suppress(zlib.error):
        return bool(zlib.decompress(content))
    with suppress(OSError, pa.ArrowException):
        return bool(pa.CompressedInputStream(pa.BufferReader(content), "zstd").read())
    return False


def drop_damaged_entries() -> None:
    """JAX never writes over an entry, so a damaged one must go before it can be renewed."""
    import jax

    folder = jax.config.values["jax_compilation_cache_dir"]
    for entry in Path(folder).glob("jit_*-cache") if folder else ():
        with suppress(OSError):
            if not _is_whole(entry.read_bytes()):
                entry.unlink()
