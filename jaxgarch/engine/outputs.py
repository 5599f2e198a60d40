"""Writing a file so that a failure leaves the earlier one whole, whatever the path leads to."""

import errno
import os
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxgarch.errors import InputError

# These name a stream that is already open, even if a plain file lies behind it.
_STREAMS = ("/dev/stdout", "/dev/stderr", "/dev/fd/", "/proc/self/fd/")


def _status(path: Path) -> os.stat_result | None:
    try:
        return path.stat()
    except FileNotFoundError:
        return None


def _can_be_renamed_over(target: Path, old: os.stat_result | None) -> bool:
    """A pipe or a device would be lost by that, and so would a file's other hard links."""
    if old is None:
        return True
    return stat.S_ISREG(old.st_mode) and old.st_nlink == 1 and os.access(target.parent, os.W_OK)


def _rename(temporary: Path, target: Path, old: os.stat_result | None) -> None:
    with temporary.open("rb+") as written:
        os.fsync(written.fileno())
    if old is not None:
        with suppress(OSError, AttributeError):
            os.chown(temporary, old.st_uid, old.st_gid)
        temporary.chmod(stat.S_IMODE(old.st_mode))
    temporary.replace(target)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path of the same name, whose content reaches `path` once it is whole.

    A link is followed, a pipe is written through, and an earlier file's mode and owner are kept.
    """
    path, outcome = Path(path), " Any earlier file there is unchanged."
    try:
        target, old = Path(os.path.realpath(path)), _status(path)
        if old is not None and not os.access(path, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        is_stream = os.path.abspath(path).startswith(_STREAMS)
        renamed = not is_stream and _can_be_renamed_over(target, old)
        # The folder is private, and the name inside it is what a zip or gzip file records.
        with tempfile.TemporaryDirectory(prefix=".", dir=target.parent if renamed else None) as own:
            yield (temporary := Path(own, path.name))
            if renamed:
                _rename(temporary, target, old)
                return
            outcome = ""
            with temporary.open("rb") as whole, path.open("ab" if is_stream else "wb") as output:
                shutil.copyfileobj(whole, output)
    except OSError as error:
        raise InputError(f"Could not write {path}: {error.strerror or error}.{outcome}") from error
