"""Keeps a call's finished chunks in a file, so that the same call resumes where it was stopped.

A call is a fixed sequence of stages, each a set of chunks. Running it again replays the stored
chunks, so even an adaptive scan takes the path of an unbroken run.
"""

import os
import time
from pathlib import Path

import numpy as np

from jaxgarch.engine.archive import read_archive, write_archive
from jaxgarch.engine.fingerprint import fingerprint
from jaxgarch.errors import InputError

_SECONDS_BETWEEN_WRITES = 2.0

Outputs = dict[str, np.ndarray]
"""A chunk's results by name, each with a row for each item."""

Stage = dict[tuple[int, int], Outputs]


class Checkpoint:
    """The outputs of finished chunks, by stage and by the span of their items."""

    def __init__(self, path: str | os.PathLike[str], settings: object) -> None:
        self._path, self._settings = Path(path), fingerprint(settings)
        self._stages: list[Stage] = []
        self._entered, self._unsaved, self._due = 0, False, 0.0
        if not self._path.exists():
            self._write()
            return
        _, content, arrays = read_archive(path, "checkpoint")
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
