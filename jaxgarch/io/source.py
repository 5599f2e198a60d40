"""From a path or a stream to bytes or text: decompression, the size limit and encodings."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import sys
import zipfile
import zlib
from collections.abc import Callable, Sequence
from typing import IO, Any, cast

from jaxgarch import limits
from jaxgarch.errors import InputError
from jaxgarch.io.names import known_words
from jaxgarch.wording import keyword

Source = str | os.PathLike[str] | IO[bytes] | IO[str]

_OPENERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PIECE = 2**24


def source_name(source: Source | Sequence[Source]) -> str:
    if isinstance(source, list | tuple):
        return f"{len(source):,} files"
    if isinstance(source, str | os.PathLike):
        return (
            "standard input"
            if source == "-"
            else os.path.basename(os.fspath(source)) or os.fspath(source)
        )
    return "the stream"


def check_size(size: int) -> None:
    if size > limits.MAX_FILE_BYTES:
        raise InputError(
            f"It holds more than the limit of {limits.MAX_FILE_BYTES / 2**20:,.0f} MiB. "
            "Cut it to the columns and dates that you need."
        )


def _drain(stream: IO[bytes] | IO[str]) -> bytes:
    pieces, size = [], 0
    while piece := stream.read(_PIECE):
        pieces.append(piece.encode() if isinstance(piece, str) else piece)
        check_size(size := size + len(piece))
    return b"".join(pieces)


def is_workbook(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04")


def _unzipped(content: bytes) -> bytes:
    """The archive's one file. A workbook is a zip too, and is left as it is."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [
            x
            for x in archive.infolist()
            if not x.is_dir() and not x.filename.startswith("__MACOSX")
        ]
        check_size(sum(member.file_size for member in members))
        names = [member.filename for member in members]
        if "[Content_Types].xml" in names:
            return content
        if "mimetype" in names:
            raise InputError("It is an OpenDocument file. Save it as .xlsx or .csv.")
        if len(members) != 1:
            raise InputError(
                f"The archive holds {len(members)} files ({', '.join(names[:5])}). "
                "Unpack the one that you want."
            )
        with archive.open(members[0]) as member:
            return _drain(member)


def read_bytes(source: Source) -> bytes:
    """The content, unpacked. The kind of compression is taken from the content, not the name."""
    if hasattr(source, "read"):
        content = _drain(cast(IO[bytes], source))
    elif isinstance(source, str) and source == "-":
        content = _drain(sys.stdin.buffer)
    elif not isinstance(source, str | os.PathLike):
        raise InputError(f"Expected a path or an open file, not a {type(source).__name__}.")
    elif "://" in os.fspath(source):
        raise InputError("jaxgarch reads local files only. Download it first.")
    else:
        try:
            with open(os.path.expanduser(source), "rb") as file:
                check_size(os.fstat(file.fileno()).st_size)
                content = _drain(file)
        except OSError as error:
            raise InputError(
                f"Could not open it: {error.strerror}. Check the path {os.fspath(source)}."
            ) from None
    try:
        for magic, opener in _OPENERS.items():
            if content.startswith(magic):
                content = _drain(opener(io.BytesIO(content)))
        if content.startswith(b"\x28\xb5\x2f\xfd"):
            import pyarrow as pa

            content = _drain(pa.CompressedInputStream(pa.BufferReader(content), "zstd"))
        if is_workbook(content):
            content = _unzipped(content)
    except (
        OSError,
        EOFError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
        RuntimeError,
    ) as error:
        raise InputError(
            f"The archive is truncated, damaged or encrypted ({error}). Download it again."
        ) from None
    return content


def _guess_encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[offset::2].count(0) > 0.4 * len(head):
            return encoding
    if sum(byte < 9 or 13 < byte < 26 for byte in head) > 0.01 * len(head):
        raise InputError(
            "It is a binary file, not a table. jaxgarch reads CSV, TSV, JSON, Excel, Stata and "
            "Parquet."
        )
    try:
        content.decode()
    except UnicodeDecodeError:
        # Only the header's few words tell code pages apart, so the known column names decide first.
        from charset_normalizer import from_bytes

        pages = (
            "cp1252",
            "cp1250",
            "cp1251",
            "cp1254",
            "cp932",
            "gb18030",
            "cp949",
            "mac_roman",
            "cp850",
        )
        best = max(pages, key=lambda page: known_words(head.decode(page, "replace")))
        if best != "cp1252" or sum(byte > 127 for byte in head) < 0.2 * len(head):
            return (
                best
                if best != "cp1252" or not set(content) & {0x81, 0x8D, 0x8F, 0x90, 0x9D}
                else "latin-1"
            )
        guess = from_bytes(content[: 2**16]).best()
        return "latin-1" if guess is None else guess.encoding
    return "utf-8"


def decode(content: bytes, encoding: str | None) -> str:
    """The text, with Unix line ends."""
    encoding = encoding or _guess_encoding(content)
    try:
        text = content.decode(encoding).lstrip("\ufeff").rstrip("\x1a\x00")
    except (UnicodeDecodeError, LookupError):
        raise InputError(
            f"It cannot be read as {encoding}; it may be truncated. "
            f"Name its encoding with {keyword('encoding')}."
        ) from None
    start = text[:2000].lstrip().lower()
    if not start and not text.strip():
        raise InputError("It is empty.")
    if start.startswith(
        ("<!doctype", "<html", "<head", "<body", "<?xml", "<table", "<!--", "<script", "<meta")
    ):
        raise InputError(
            "It is a web page, not a table; the download probably failed or needs a login. "
            "Download it again."
        )
    return (
        text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        if "\r" in text
        else text
    )
