import os
import re
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgarch as jg
from jaxgarch.kernels import backend
from jaxgarch.kernels.backend import computed_once

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_storing_changes_no_value_type_or_derivative(dtype):
    random = np.random.default_rng(0)
    ordinary = random.normal(size=200) * 10.0 ** random.integers(-30, 30, 200)
    x = np.array([*ordinary, 0.0, -0.0, np.inf, -np.inf, np.nan], dtype)
    np.testing.assert_array_equal(jax.jit(computed_once)(x), x, strict=True)
    np.testing.assert_array_equal(jax.grad(lambda x: computed_once(x).sum())(x), 1)
    assert (computed_once(jnp.asarray(2.0)) * x).dtype == dtype


def test_no_other_file_leans_on_the_back_end():
    package = Path(jg.__file__).parent
    leaning = [
        path.relative_to(package).as_posix()
        for path in package.rglob("*.py")
        if re.search(r"xla_|jax\.experimental|jax\._src|__version_info__", path.read_text())
    ]
    assert leaning == ["kernels/backend.py"]


def test_refused_options_fall_back_to_none(monkeypatch):
    monkeypatch.setattr(backend, "_CPU_OPTIONS", {"xla_no_such_option": 1})
    x = np.arange(3.0)
    compiled = backend.compile_kernel(
        lambda *_: jax.jit(jnp.square).lower(x), backend.Layout(), tuple(jax.devices("cpu"))
    )
    np.testing.assert_array_equal(compiled(x), [0, 1, 4])


def test_a_kernel_compiled_for_one_thread_moves_to_the_usual_cpu(monkeypatch, caplog):
    monkeypatch.setattr(backend, "_THREADS_UNFUSE", True)
    monkeypatch.setenv("PJRT_NPROC", "3")
    x, cpu, targets = np.arange(3.0), tuple(jax.devices("cpu")[:1]), []

    def lower(layout, devices):
        targets.append(devices[0].client)
        function = partial(backend.fuse, layout, jnp.square)
        whole = jax.NamedSharding(jax.sharding.Mesh(np.array(devices), "items"), jax.P())
        return jax.jit(function, in_shardings=whole).lower(x)

    with caplog.at_level("INFO", "jaxgarch"):
        compiled = backend.compile_kernel(lower, backend.Layout(fused=True), cpu)
    squares = backend.moved_to(cpu, compiled)(x)
    np.testing.assert_array_equal([compiled(x), squares], [[0, 1, 4]] * 2)
    assert squares.devices() == set(cpu) and targets[-1] is not cpu[0].client
    assert os.environ["PJRT_NPROC"] == "3" and not caplog.records
