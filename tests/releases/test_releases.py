"""Every release still holds: its interface, its numbers, its saved results and its checkpoints."""

import json
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from releases import program, surface
from releases.readings import readings

import jaxgarch as jg
from jaxgarch.fitting.residual_tests import heavy_tail_note
from jaxgarch.notes_of_format_2 import as_released, identifying

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.txt"))


@cache
def numbers(release):
    return json.loads((release / "numbers.json").read_text())


@cache
def corrections(release):
    """The numbers that were wrong, as they are now. docs/upgrading.md says why."""
    return json.loads((release / "corrected.json").read_text())


def is_slow(name):
    """Whether an entry compiles a model of its own, or repeats another's long work."""
    own_model = name.startswith("fit-") and name not in ("fit-updated", "fit-stale")
    return own_model or name in ("bootstrap-weighted", "dcc-intervals", "lr-search", "study")


def each(names_in):
    cases = [
        pytest.param(x, name, id=f"{x.name}-{name}", marks=[pytest.mark.slow] * is_slow(name))
        for x in RELEASES
        for name in sorted(names_in(x))
    ]
    return pytest.mark.parametrize(("release", "name"), cases)


def stored(release, name):
    return jg.load(release / "results" / f"{name}.jg", custom=program.CUSTOM)


def assert_pinned(result, pinned):
    """Within what another processor's rounding does to an optimum. New numbers may join."""
    found = readings(result)
    assert pinned
    assert {path: found.get(path) for path in pinned} == pytest.approx(pinned, rel=1e-5, abs=1e-12)


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_the_interface_is_kept(release):
    assert surface.lost((release / "surface.txt").read_text().splitlines(), surface.facts()) == []


@each(lambda release: [name for name in numbers(release) if not name.startswith("resumed-")])
def test_the_seeded_program_gives_the_same_numbers(release, name):
    assert_pinned(program.result(name), numbers(release)[name] | corrections(release).get(name, {}))


@each(lambda release: [path.stem for path in release.glob("results/*")])
def test_saved_results_open_whole(release, name):
    assert_pinned(stored(release, name), numbers(release)[name])


@pytest.mark.parametrize("name", ["scope-scan", "lr-region", "ellipsoid"])
def test_a_reworded_region_has_its_released_words_in_a_checkpoints_digest(name):
    released = stored(Path(__file__).with_name("b56b868"), name)
    assert as_released(program.result(name).assumption) == released.assumption
    assert as_released(released.assumption) == released.assumption


def test_a_reworded_note_has_its_released_words_in_a_checkpoints_digest():
    note = heavy_tail_note(np.random.default_rng(0).standard_t(3, 2000))
    (digested,) = identifying((note,))
    assert digested.endswith(
        "so their fourth moment is in doubt. Gaussian standard errors and the usual bootstraps "
        "need it; ScoPe does not."
    )


@each(lambda release: [path.stem for path in release.glob("checkpoints/*")])
def test_half_finished_checkpoints_resume(release, name, tmp_path):
    """Resumed work finishes by the release's methods, and a fresh run has the corrections."""
    key = f"resumed-{name}"

    def run(corrected, **options):
        executor = program.Rationed()
        found = program.RESUMABLE[name](lambda x: stored(release, x), executor=executor, **options)
        assert_pinned(found, numbers(release)[key] | corrected)
        return executor.count

    checkpoint = shutil.copy(release / "checkpoints" / f"{name}.ckpt", tmp_path)
    assert 0 < run({}, checkpoint=checkpoint) < run(corrections(release).get(key, {}))


@pytest.mark.parametrize(
    ("later", "kept"),
    [
        (lambda a, b=1, *, c=2, d=3: None, True),
        (lambda a, b=1, c=2: None, True),
        (lambda a=0, b=1, *, c=2: None, True),
        (lambda a, b, *, c=2: None, False),
        (lambda a, b=1: None, False),
        (lambda a, b=0, *, c=2: None, False),
        (lambda a, *, b=1, c=2: None, False),
        (lambda a, d=3, b=1, *, c=2: None, False),
        (lambda x, b=1, *, c=2: None, False),
        (lambda a, /, b=1, *, c=2: None, False),
        (lambda a, b=1, *, c=2, d: None, False),
    ],
)
def test_an_addition_passes_and_a_change_fails(later, kept):
    released = set(surface.call_facts("f", lambda a, b=1, *, c=2: None))
    assert (not surface.lost(released, set(surface.call_facts("f", later)))) == kept
