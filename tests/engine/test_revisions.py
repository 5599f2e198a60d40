"""A kernel serves only the code that made it, on disk and within one process."""

import ast
import os
import re
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from reference import B_PARAMS, garch_variances, run_python

import jaxgarch as jg
from jaxgarch.engine import launch, store

PACKAGE = Path(jg.__file__).parent
FACTOR = 1.0
TRACES = []


def own_family():
    @dataclass(frozen=True)
    class Scaled(jg.Variance):
        parameters = jg.GARCH().parameters
        weight = 1.0

        def factor(self):
            return FACTOR * self.weight

        def step(self, p, state, shock):
            TRACES.append(1)
            return (
                p["omega"] + self.factor() * p["alpha1"] * shock.square + p["beta1"] * state[0],
            )

    return Scaled()


CHANGES = {
    "method": lambda patch, x: patch.setattr(type(x), "factor", lambda self: 0.5),
    "global": lambda patch, x: patch.setitem(globals(), "FACTOR", 0.5),
    "class attribute": lambda patch, x: patch.setattr(type(x), "weight", 0.5),
    "plain attribute": lambda patch, x: object.__setattr__(x, "weight", 0.5),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_family_runs_its_new_code(b, monkeypatch, x64, change):
    model, point = jg.Model(own_family(), mean="zero", init=1.0), np.array([*B_PARAMS.values()])
    for alpha in (0.1, 0.05):
        wanted = garch_variances(b[:50], 0.05, [alpha], [0.85], 1.0, 1.0)
        np.testing.assert_allclose(jg.evaluate(b[:50], model, point).variance, wanted)
        np.testing.assert_allclose(jg.core.variance(model, point, b[:50]), wanted)
        CHANGES[change](monkeypatch, model.variance)


def test_a_family_that_counts_its_own_calls_is_not_compiled_again(b):
    model = jg.Model(own_family(), mean="zero")
    first = jg.evaluate(b[:50], model, B_PARAMS).variance
    traced, compiled = len(TRACES), len(launch._compiled)
    assert jg.evaluate(b[:50], model, B_PARAMS).variance.equals(first)
    assert (len(TRACES), len(launch._compiled)) == (traced, compiled)


@pytest.mark.slow
def test_a_changed_family_is_fitted_anew(b, monkeypatch):
    model = jg.Model(own_family(), mean="zero")
    before = jg.fit(b, model).params.alpha1
    monkeypatch.setitem(globals(), "FACTOR", 0.5)
    assert jg.fit(b, model).params.alpha1 == pytest.approx(2 * before, rel=1e-4)


def kernel_sources():
    names = {x: x.relative_to(PACKAGE).as_posix() for x in PACKAGE.rglob("*.py")}
    return [x for x, name in names.items() if name.startswith(store._KERNEL_SOURCE)]


def test_the_key_covers_all_that_a_kernel_imports():
    sources = [x for x in kernel_sources() if x.parent.name != "engine"]
    imported = {
        name for x in sources for name in re.findall(r"from jaxgarch\.(\w+)", x.read_text())
    }
    assert imported - {"errors", "notes", "wording"} <= set(store._KERNEL_SOURCE)


def test_the_key_leaves_out_only_prose():
    for path in kernel_sources():
        nodes = list(ast.walk(ast.parse(text := path.read_text())))
        bare = [x for x in nodes if isinstance(x, ast.Expr) and isinstance(x.value, ast.Constant)]
        assert text.count('"""') == 2 * sum(isinstance(x.value.value, str) for x in bare), path


EDITING = """
import sys, pathlib, jax, jaxgarch as jg
model, compiled = jg.Model(mean="zero", init=1.0), []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: compiled.append(name))
for name, old, new in zip(*[iter(sys.argv[1:])] * 3):
    path = pathlib.Path(jg.__file__).parent / name
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
variance = jg.evaluate([1.0, -1.0, 2.0], model, [0.05, 0.1, 0.85]).variance[0]
print(round(variance, 6), any("backend_compile" in name for name in compiled))
"""


@pytest.mark.exhaustive
@pytest.mark.slow
def test_edits_to_the_source(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "jaxgarch", ignore=shutil.ignore_patterns("__pycache__"))
    own = {"JAXGARCH_CACHE": str(tmp_path / "kernels"), "PYTHONPATH": str(tmp_path)}

    def run(*edits):
        return run_python(EDITING, *edits, env=os.environ | own, cwd=tmp_path).split()

    # The family is edited after it was imported, so its old code runs and must not be kept.
    assert run("models/variance/lagged.py", 'return p["omega"]', 'return 2 * p["omega"]') == [
        "1.0",
        "True",
    ]
    assert run() == ["1.05", "True"]
    assert run("cli/options.py", "No progress bar", "Show no bar") == ["1.05", "False"]
    family = tmp_path / "jaxgarch" / "models" / "variance" / "garch.py"
    family.write_text(family.read_text().replace('"""', '"""Reworded. ', 1))
    assert run() == ["1.05", "False"]


def test_optax_is_in_the_key_of_its_own_kernel(monkeypatch):
    import optax

    from jaxgarch.kernels.solver.optax_fit import optax_kernel

    before = store._digest(optax_kernel, ())
    monkeypatch.setattr(optax, "__version__", "0")
    assert store._digest(optax_kernel, ()) != before
