"""Whether the package's files are still those that this process began with."""

import os
from collections.abc import Iterator

PACKAGE = os.path.dirname(__file__)


def _stamps(folder: str) -> Iterator[tuple[str, tuple[int, int, int]]]:
    for entry in os.scandir(folder):
        if entry.name.endswith(".py"):
            status = entry.stat()
            yield entry.path, (status.st_mtime_ns, status.st_ctime_ns, status.st_size)
        elif entry.is_dir() and entry.name != "__pycache__":
            yield from _stamps(entry.path)


# Taken before any other module is read. Inside an archive there are no files to go by.
_AT_IMPORT = dict(_stamps(PACKAGE)) if os.path.isdir(PACKAGE) else {}


def unchanged_files(prefixes: tuple[str, ...]) -> list[str] | None:
    """The files whose paths in the package begin so, or None if one has changed since the import.

    Modules load on first use, so after a change nobody can tell which version is running.
    """
    starts = tuple(os.path.join(PACKAGE, prefix) for prefix in prefixes)
    then, now = (
        {path: stamp for path, stamp in stamps if path.startswith(starts)}
        for stamps in (_AT_IMPORT.items(), _stamps(PACKAGE))
    )
    return sorted(then) if then == now else None
