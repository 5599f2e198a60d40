"""The container for everything that jaxgarch stores: a zip of one JSON document and .npy arrays."""

import json
import os
import zipfile
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxgarch.engine.outputs import replacing
from jaxgarch.errors import InputError

FORMAT_VERSION = 3
_MANIFEST = "jaxgarch.json"

Json = Any
"""Whatever `json.loads` gives."""


class Archive(NamedTuple):
    """A file as it was written. `content` is JSON, and refers to `arrays` by name."""

    version: int
    content: Json
    arrays: dict[str, np.ndarray]


def write_archive(
    path: str | os.PathLike[str], kind: str, content: Json, arrays: Mapping[str, np.ndarray]
) -> None:
    manifest = {"format_version": FORMAT_VERSION, "kind": kind, "content": content}
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.writestr(_MANIFEST, json.dumps(manifest, allow_nan=False))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_archive(path: str | os.PathLike[str], kind: str) -> Archive:
    try:
        with zipfile.ZipFile(path) as archive:
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {manifest['format_version']}, and this jaxgarch "
                    f"reads up to {FORMAT_VERSION}. Upgrade jaxgarch to open it."
                )
            if manifest["kind"] != kind:
                raise InputError(f"{path} holds a {manifest['kind']}, not a {kind}.")
            arrays = {}
            for name in set(archive.namelist()) - {_MANIFEST}:
                with archive.open(name) as member:
                    arrays[name[:-4]] = np.lib.format.read_array(member, allow_pickle=False)
                    # A member's checksum is tested only at its end.
                    if member.read(1):
                        raise ValueError(f"{name} is longer than its header says")
            return Archive(manifest["format_version"], manifest["content"], arrays)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Could not read {path}: {error.strerror or error}.") from error
    except Exception as error:
        # A damaged byte can raise nearly anything in the zip and array readers.
        raise InputError(
            f"{path} is truncated, damaged or not a jaxgarch {kind}. It was left untouched."
        ) from error
