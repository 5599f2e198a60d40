"""Writes the pins of the jaxgarch that it imports to a new folder. Run scripts/pin-release."""

import json
import sys
from contextlib import suppress
from pathlib import Path

from releases import program, surface
from releases.readings import readings

import jaxgarch as jg


def pin(folder):
    for part in ("results", "checkpoints"):
        (folder / part).mkdir(parents=True)
    (folder / "surface.txt").write_text("\n".join(surface.facts()) + "\n")
    numbers = {name: readings(program.result(name)) for name in program.STORED | program.UNSTORED}
    for name in program.STORED:
        jg.save(program.result(name), folder / "results" / f"{name}.jg")

    def stored(name):
        return jg.load(folder / "results" / f"{name}.jg")

    for name, call in program.RESUMABLE.items():
        whole = program.Rationed()
        numbers[f"resumed-{name}"] = readings(call(stored, executor=whole))
        half = program.Rationed(whole.count // 2)
        with suppress(ConnectionError):
            call(stored, executor=half, checkpoint=folder / "checkpoints" / f"{name}.ckpt")
        assert 0 < half.count < whole.count, f"{name} has too few chunks to stop halfway"
    (folder / "corrected.json").write_text("{}\n")
    lines = [f"{json.dumps(name)}: {json.dumps(found)}" for name, found in numbers.items()]
    (folder / "numbers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    folder, source = map(Path, sys.argv[1:])
    assert Path(jg.__file__).is_relative_to(source), f"imported {jg.__file__}, not the release"
    pin(folder)
