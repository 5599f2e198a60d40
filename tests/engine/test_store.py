import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import ZERO_MEAN, run_python

import jaxgarch as jg
from jaxgarch.engine import store

CPU = tuple(jax.devices("cpu")[:1])


SCRIPT = """
import jax, jaxgarch as jg
settings, compiled = dict(jax.config.values), []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: compiled.append(name))
print(jg.fit(jg.example_returns(), jg.Model(mean="zero")))
assert settings.items() <= jax.config.values.items()
print(sum("backend_compile" in name for name in compiled))
"""


@pytest.mark.slow
def test_a_second_process_compiles_nothing_and_a_damaged_entry_is_written_again(tmp_path):
    def run(_=None):
        own = {"JAXGARCH_CACHE": str(tmp_path), "JAX_COMPILATION_CACHE_DIR": ""}
        return run_python(SCRIPT, env=os.environ | own).rsplit(maxsplit=1)

    with ThreadPoolExecutor(2) as pool:
        (first, _), (rival, _) = pool.map(run, range(2))
    assert first == rival
    entry = max(tmp_path.iterdir(), key=lambda path: path.stat().st_size)
    size = entry.stat().st_size
    entry.write_bytes(entry.read_bytes()[: size // 2])
    # Contents, because a file that is written again may get its old inode back.
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert run() == [first, "1"]
    assert [path for path in tmp_path.iterdir() if before.get(path) != path.read_bytes()] == [entry]
    assert entry.stat().st_size > 0.9 * size


@pytest.fixture
def compilations(tmp_path, monkeypatch):
    """How often a kernel with these facts is compiled, when it is asked for twice."""
    monkeypatch.setattr(store, "cache_folder", lambda: tmp_path / "kernels")
    # Too quick for JAX's own cache, whose kernels cannot be stored again.
    before = jax.config.jax_persistent_cache_min_compile_time_secs
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 1e9)

    def count(facts, function=lambda x: 3.25 * x):
        made, x = [], jax.device_put(np.eye(2, dtype=np.float32), CPU[0])

        def compile_it():
            made.append(jax.jit(lambda x: function(x)).lower(x).compile())
            return made[-1]

        for _ in range(2):
            found = store.stored("kernel", facts, CPU, compile_it)(x)
            np.testing.assert_allclose(found, function(x))
        return len(made)

    yield count
    jax.config.update("jax_persistent_cache_min_compile_time_secs", before)


def test_an_entry_serves_only_its_own_model_and_source(compilations, monkeypatch):
    assert compilations(ZERO_MEAN) == 1
    assert compilations(jg.Model(mean="zero")) == 0
    assert compilations(jg.Model(mean="zero", fixed={"beta1": 0.5})) == 1
    assert compilations(jg.Model(mean="zero", fixed={"beta1": 0.6})) == 1
    monkeypatch.setattr(store, "_surroundings", lambda: b"another version")
    assert compilations(ZERO_MEAN) == 1


@dataclass(frozen=True)
class Own(jg.GARCH):
    pass


def test_a_users_class_is_no_key_and_linked_routines_are_never_stored(compilations):
    assert compilations(jg.Model(Own())) == 2
    assert compilations("inverse", jnp.linalg.inv) == 2


def test_a_patched_family_is_not_served_the_original(compilations, monkeypatch):
    assert compilations(ZERO_MEAN) == 1
    monkeypatch.setattr(jg.GARCH, "intercept", lambda self, p: 2 * p["omega"])
    assert compilations(ZERO_MEAN) == 2


def test_an_entry_that_others_could_write_is_not_run(compilations, tmp_path):
    compilations("x")
    (entry,) = (tmp_path / "kernels").iterdir()
    entry.chmod(0o666)
    assert compilations("x") == 1


def test_the_folder_is_bounded_and_may_be_unusable(compilations, tmp_path, monkeypatch):
    compilations("old")
    (old,) = (tmp_path / "kernels").iterdir()
    os.utime(old, (0, 0))
    (other := old.with_name("notes.txt")).write_text("kept" * 9999)
    monkeypatch.setattr(store, "MOST_BYTES", 1.5 * old.stat().st_size)
    assert compilations("new") == 1
    assert (old.exists(), other.exists()) == (False, True)
    monkeypatch.setattr(store, "cache_folder", lambda: other / "below a file")
    assert compilations("new") == 2
