"""Keeps a call's finished chunks in a file, so that the same call resumes where it was stopped.

A call is a fixed sequence of stages, each a set of chunks. Running it again replays the stored
chunks, so even an adaptive scan takes the path of an unbroken run.

The file's `content` has `settings`, a digest of the call's data and options, and `stages`. A stage
lists the `spans` of its finished chunks and the `names` of its outputs, and output i of stage k is
the array `k/i.npy`. The one span (-1, 0) marks the summary of a block of a large study.
`particulars` holds the two `ExtraDigests`. If the digest of the code differs or is absent, half of
a finished chunk is redone and must agree.

Checkpoints have no migrations, so the stages' order and outputs must stay. A method that has
changed finishes as it began, by reading `current().begun`.
"""

import os
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxgarch.engine.archive import FORMAT_VERSION, Json, read_archive, write_archive
from jaxgarch.engine.fingerprint import extra_digests, fingerprint
from jaxgarch.errors import InputError
from jaxgarch.notes import Note
from jaxgarch.notes_of_format_2 import coded
from jaxgarch.wording import either, option

_SECONDS_BETWEEN_WRITES = 2.0
# A span of one row, which no chunk can have.
_SUMMARY = (-1, 0)

Outputs = dict[str, np.ndarray]
"""A chunk's results by name, each with a row for each item."""

Stage = dict[tuple[int, int], Outputs]


def packed_notes(notes: Sequence[Sequence[Note]]) -> Outputs:
    """A checkpoint holds arrays, so each item's notes are the lines of one text."""
    return {
        "notes": np.array(["\n".join(x.replace("\n", " ") for x in own) for own in notes]),
        "codes": np.array([" ".join(x.code for x in own) for own in notes]),
    }


def unpacked_notes(outputs: Outputs, row: int) -> list[Note]:
    """A checkpoint from before format 3 has no codes."""
    text, codes = str(outputs["notes"][row]), outputs["codes"][row] if "codes" in outputs else ""
    lines = text.split("\n") if text else []
    return list(map(Note, codes.split(), lines) if codes else map(coded, lines))


class Checkpoint:
    """The outputs of finished chunks, by stage and by the span of their items."""

    def __init__(self, path: str | os.PathLike[str], settings: object) -> None:
        self._path, self._settings = Path(path), fingerprint(settings)
        self._extra, self._stages = extra_digests(settings), list[Stage]()
        self.unproven = False
        """Whether stored work must first be shown to be this call's, by redoing some of it."""
        self.begun = FORMAT_VERSION
        """The format in which the work was begun, and by whose methods it must be finished."""
        self._entered, self._unsaved, self._due = 0, False, 0.0
        if not self._path.exists():
            self._write()
            return
        try:
            self._resume(*read_archive(path, "checkpoint"))
        except (KeyError, TypeError) as error:
            raise InputError(f"The checkpoint {path} is damaged. It was left untouched.") from error

    def _resume(self, version: int, content: Json, arrays: dict[str, np.ndarray]) -> None:
        self.begun = content.get("begun", version)
        values, code = content.get("particulars", self._extra)
        if content["settings"] != self._settings or values != self._extra.values:
            raise self.refusal()
        unrecorded = "particulars" not in content and any(self._extra)
        self.unproven = unrecorded or code != self._extra.code
        for k, stored in enumerate(content["stages"]):
            stage, offset = {}, 0
            for start, stop in stored["spans"]:
                rows = slice(offset, offset := offset + stop - start)
                stage[start, stop] = {
                    x: arrays[f"{k}/{i}"][rows] for i, x in enumerate(stored["names"])
                }
            self._stages.append(stage)

    def refusal(self) -> InputError:
        return InputError(
            f"The checkpoint {self._path} comes from other data or settings, and was left "
            f"untouched. Repeat the original {either('call', 'command')}, or give "
            f"{option('checkpoint')} a new file."
        )

    def next_stage(self) -> Stage:
        """The finished chunks of the call's next stage. The caller adds to it."""
        self._entered += 1
        if len(self._stages) < self._entered:
            self._stages.append({})
        return self._stages[self._entered - 1]

    def next_summary(self) -> Outputs | None:
        """The call's next stage, if `summarise` has replaced it."""
        if self._entered < len(self._stages) and _SUMMARY in self._stages[self._entered]:
            return self.next_stage()[_SUMMARY]
        return None

    def summarise(self, summary: Outputs) -> None:
        """Keep one row in place of the stage that has just finished."""
        self._stages[self._entered - 1] = {_SUMMARY: summary}
        self.note_progress()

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
            names = list(dict.fromkeys(name for found in stage.values() for name in found))
            stages.append({"spans": list(stage), "names": names})
            for i, name in enumerate(names):
                arrays[f"{k}/{i}"] = _joined(stage, name)
        content = {"settings": self._settings, "particulars": self._extra, "stages": stages}
        write_archive(self._path, "checkpoint", {**content, "begun": self.begun}, arrays)


def _joined(stage: Stage, name: str) -> np.ndarray:
    """An output of every chunk, with zeros for those from before it existed."""
    like = next(found[name] for found in stage.values() if name in found)
    return np.concatenate(
        [
            found[name] if name in found else np.zeros((stop - start, *like.shape[1:]), like.dtype)
            for (start, stop), found in stage.items()
        ]
    )
