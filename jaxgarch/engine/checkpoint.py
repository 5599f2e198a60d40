"""Keeps a call's finished chunks in a file, so that the same call resumes where it was stopped.

A call is a fixed sequence of stages, each a set of chunks. Running it again replays the stored
chunks, so even an adaptive scan takes the path of an unbroken run.
"""

import dataclasses
import hashlib
import os
import time
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxgarch.engine.archive import read_archive, write_archive
from jaxgarch.errors import InputError

_SECONDS_BETWEEN_WRITES = 2.0

Stage = dict[tuple[int, int], dict[str, np.ndarray]]


def fingerprint(item: Any) -> str:
    """A digest of nested settings that is the same in every process. Functions count by name."""
    if isinstance(item, pd.Series | pd.DataFrame):
        return fingerprint(item.to_numpy())
    if isinstance(item, pd.Index):
        return fingerprint(len(item))
    if isinstance(item, np.ndarray):
        content = f"{item.dtype.str}{item.shape}".encode() + np.ascontiguousarray(item).tobytes()
        return hashlib.sha256(content).hexdigest()
    if dataclasses.is_dataclass(item) and not isinstance(item, type):
        fields = {f.name: getattr(item, f.name) for f in dataclasses.fields(item) if f.compare}
        # Fields at their defaults are left out, so that a new option keeps old checkpoints valid.
        defaults = {f.name: f.default for f in dataclasses.fields(item)}
        chosen = {k: v for k, v in fields.items() if v is not defaults[k]}
        return fingerprint((type(item).__name__, chosen))
    if isinstance(item, partial):
        return fingerprint((item.func, item.args, item.keywords))
    if isinstance(item, Mapping):
        return fingerprint(sorted(item.items()))
    if isinstance(item, tuple | list):
        text = ",".join(map(fingerprint, item))
    elif callable(item):
        text = getattr(item, "__qualname__", type(item).__qualname__)
    else:
        text = repr(item.item() if isinstance(item, np.generic) else item)
    return hashlib.sha256(text.encode()).hexdigest()


class Checkpoint:
    """Chunk results are dicts of arrays, keyed by stage and by the span of their items."""

    def __init__(self, path: str | os.PathLike[str], settings: Any) -> None:
        self._path, self._settings = Path(path), fingerprint(settings)
        self._stages: list[Stage] = []
        self._entered, self._unsaved, self._due = 0, False, 0.0
        if not self._path.exists():
            self._write()
            return
        content, arrays = read_archive(path, "checkpoint")
        if content["settings"] != self._settings:
            raise InputError(
                f"The checkpoint {path} comes from other data or settings, and was left untouched. "
                "Repeat the original call, or name a new file."
            )
        for k, stored in enumerate(content["stages"]):
            stage, offset = {}, 0
            for start, stop in stored["spans"]:
                rows = slice(offset, offset := offset + stop - start)
                stage[start, stop] = {
                    x: arrays[f"{k}/{i}"][rows] for i, x in enumerate(stored["names"])
                }
            self._stages.append(stage)

    def next_stage(self) -> Stage:
        """The finished chunks of the call's next stage. The caller adds to it."""
        self._entered += 1
        if len(self._stages) < self._entered:
            self._stages.append({})
        return self._stages[self._entered - 1]

    def note_progress(self) -> None:
        self._unsaved = True
        if time.monotonic() >= self._due:
            self.flush()

    def flush(self) -> None:
        if self._unsaved:
            self._unsaved, began = False, time.monotonic()
            self._write()
            now = time.monotonic()
            self._due = now + max(_SECONDS_BETWEEN_WRITES, 20 * (now - began))

    def _write(self) -> None:
        stages, arrays = [], {}
        for k, stage in enumerate(self._stages):
            names = list(next(iter(stage.values()), {}))
            stages.append({"spans": list(stage), "names": names})
            for i, name in enumerate(names):
                arrays[f"{k}/{i}"] = np.concatenate([result[name] for result in stage.values()])
        write_archive(
            self._path, "checkpoint", {"settings": self._settings, "stages": stages}, arrays
        )
