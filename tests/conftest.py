import gc
import json
import os
import shutil
import sys
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pandas as pd
import pytest
from commands import HOSTILE
from hypothesis import settings
from reference import B_PARAMS, ZERO_MEAN

import jaxgarch as jg

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# Workers, subprocesses and later runs share the compiled kernels, which take half the suite's time.
# JAX's own cache would turn that off, and save their compiling but not their tracing.
os.environ.setdefault("JAXGARCH_CACHE", str(Path(__file__).parents[1] / ".cache" / "kernels"))
os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
jax.config.update("jax_compilation_cache_dir", None)
# The tests' own JAX programs run briefly, so they are compiled quickly. The engine's kernels set
# their own level, and the sharded example in test_docs.py runs with JAX's defaults.
QUICKER = "--xla_backend_optimization_level=0"
QUICKER += " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__[:2] <= (0, 10))
# Every core has a worker, so splitting a compilation only adds to it.
QUICKER += " --xla_cpu_parallel_codegen_split_count=1"
os.environ.setdefault("XLA_FLAGS", QUICKER)
# Tracing makes millions of small objects, and each full collection walks all that JAX has cached.
gc.set_threshold(50_000)


@pytest.fixture(scope="session")
def data_folder():
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("JAXGARCH_REFERENCE_DATA", default))
    if not folder.is_dir():
        pytest.skip(f"No reference data at {folder}; set JAXGARCH_REFERENCE_DATA.")
    return folder


@pytest.fixture(scope="session")
def dem2gbp(data_folder):
    return pd.read_csv(data_folder / "dem2gbp.csv").iloc[:, 0].to_numpy()


@pytest.fixture(scope="session")
def b():
    """A zero-mean normal GARCH(1,1) series, simulated without jaxgarch."""
    omega, alpha, beta = B_PARAMS.values()
    variance, values = 1.0, []
    for z in np.random.default_rng(1).standard_normal(2500):
        values.append(np.sqrt(variance) * z)
        variance = omega + alpha * values[-1] ** 2 + beta * variance
    series = np.array(values[500:])
    series.flags.writeable = False
    return series


@pytest.fixture(scope="session")
def b_fit(b):
    return jg.fit(b, ZERO_MEAN)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True)
def _close_figures():
    yield

    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture
def prices(b, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    series = pd.Series(
        100 * np.exp(np.cumsum(b[:601]) / 100),
        pd.bdate_range("2020", periods=601, name="Date"),
        name=HOSTILE,
    )
    series.to_csv("prices.csv")
    return series


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    found = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if found is None:
        pytest.skip("No Chromium on the PATH.")
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=found)


@pytest.fixture(scope="session")
def references(data_folder):
    """What rugarch 1.5-6 and arch 9.0.0 gave, with independent checks of it."""
    return json.loads((data_folder / "references.json").read_text())


@pytest.fixture
def gpu_shaped(monkeypatch):
    """Calls `work(device=...)` in a GPU's shape: on the machine's GPU, or else on its CPU."""

    def run(work, kernels="one-launch"):
        real = jax.default_backend() != "cpu"
        with monkeypatch.context() as patch:
            patch.setenv("JAXGARCH_KERNELS", "" if real and kernels == "one-launch" else kernels)
            return work(device="gpu:0" if real else "cpu")

    return run
