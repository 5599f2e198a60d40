"""Whole jobs in a GPU's shapes, against the CPU's. They run on the machine's GPU if it has one."""

import logging
import os
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pytest
from reference import B_PARAMS, ZERO_MEAN, exhaustive

import jaxgarch as jg
from benchmarks.panels import dcc_panel
from jaxgarch.engine import device_rows, launch
from jaxgarch.engine.context import running
from jaxgarch.engine.draws import noise_rows
from jaxgarch.fitting.fit_many import panel_evaluation_of
from jaxgarch.models.variance import FAMILIES, family_named

pytestmark = pytest.mark.slow
SHAPES = ["one-launch", exhaustive("wide")]


@pytest.fixture
def agree(gpu_shaped):
    def check(work, kernels="one-launch", **tolerance):
        ours, cpu = gpu_shaped(work, kernels), work(device="cpu")
        tolerance = {"rtol": 1e-6, "atol": 1e-8, **tolerance}
        np.testing.assert_allclose(np.asarray(ours, float), np.asarray(cpu, float), **tolerance)
        assert np.isfinite(np.asarray(cpu, float)).mean() > 0.5

    return check


@pytest.fixture
def short_fit(b):
    return jg.fit(b[:250], ZERO_MEAN)


def std_errors(fits, **run):
    with running(run):
        return panel_evaluation_of(fits).std_errors("sandwich", fits.at_bound)


MODELS = [
    *(jg.Model(family_named(name)()) for name in FAMILIES if name != "realized"),
    *(jg.Model(jg.GJR(), dist=law) for law in ("t", "skewt", "ged")),
    jg.Model(jg.GARCH(2, 1), mean=jg.ARMA(1, 1), dist="t"),
    jg.Model(variance_targeting=True),
]


@pytest.mark.parametrize("model", [exhaustive(model) for model in MODELS], ids=str)
@pytest.mark.filterwarnings("ignore::jaxgarch.errors.JaxgarchWarning")
def test_every_family_fits_and_ranks_alike(model, agree):
    oil = jg.example_returns().to_numpy()
    panel = np.stack([oil[first : first + 250] for first in range(0, 2000, 400)], axis=1)
    agree(lambda **run: jg.fit_many(panel, model, **run).loglik, atol=1e-4)
    points = jg.fit_many(panel, model).params
    agree(lambda **run: jg.scope(panel[:, 0], model, points=points, m=20, **run).ranks)


@pytest.mark.parametrize("kernels", SHAPES)
def test_fits_of_unequal_lengths_and_their_errors(b, agree, kernels):
    panel = np.stack([b[first : first + 250] for first in range(0, 1750, 25)], axis=1)
    panel[:40, 3] = panel[200:, 5] = np.nan
    agree(lambda **run: jg.fit_many(panel, ZERO_MEAN, **run).params, kernels)
    agree(lambda **run: std_errors(jg.fit_many(panel, ZERO_MEAN), **run), kernels)


@pytest.mark.parametrize(
    "scheme",
    [
        {"method": "residual"},
        {"method": "parametric"},
        *(exhaustive({"method": "weighted", "weights": x}) for x in ("multinomial", "exponential")),
    ],
    ids=str,
)
def test_bootstraps_agree_and_their_samples_stay_on_the_device(
    short_fit, scheme, agree, monkeypatch
):
    monkeypatch.setattr(device_rows._Buffer, "on_host", property(lambda _: pytest.fail("fetched")))
    agree(lambda **run: jg.bootstrap(short_fit, replicates=70, **scheme, **run).params, atol=1e-6)


def test_lr_tests_and_studies_agree_and_their_samples_stay_on_the_device(b, agree, monkeypatch):
    monkeypatch.setattr(device_rows._Buffer, "on_host", property(lambda _: pytest.fail("fetched")))
    null = {"omega": 0.2, "alpha1": 0.1, "beta1": 0.7}
    agree(lambda **run: jg.lr_test(b[:250], ZERO_MEAN, null, replicates=79, **run).p_value)
    design = {"n": 250, "trials": 70, "methods": ["fit", "ellipsoid"]}
    agree(lambda **run: jg.study(ZERO_MEAN, B_PARAMS, **design, **run)["value"])


def test_a_callers_method_gets_numpy_arrays(agree):
    def own(trials):
        assert type(trials.returns) is np.ndarray
        return {"square": (trials.returns**2).mean(axis=1)}

    agree(
        lambda **run: jg.study(ZERO_MEAN, B_PARAMS, n=250, trials=70, methods=own, **run)["value"]
    )


def test_device_rows_index_as_numpy_does(gpu_shaped):
    def rows_of(**run):
        with running(run):
            return noise_rows(ZERO_MEAN, np.zeros((1, 3)), np.arange(9), 50, (0, 0))

    kept, plain, random = gpu_shaped(rows_of), rows_of(device="cpu"), np.random.default_rng(0)
    for index in [np.s_[2:7], np.s_[:, 10:-3], random.integers(0, 9, 20), plain[:, 0] > 0]:
        assert isinstance(part := kept[index][1:, 2:], device_rows.DeviceRows)
        np.testing.assert_allclose(part, wanted := plain[index][1:, 2:], atol=1e-12)
        with running():
            margins = [(0, 32 - len(wanted)), (0, 64 - wanted.shape[1])]
            np.testing.assert_allclose(part.padded((32, 64)), np.pad(wanted, margins), atol=1e-12)
    np.testing.assert_allclose(kept[3] + kept.T[:, 1] + (2 * kept)[0], [2, 1, 0, 1] @ plain[:4])


@pytest.mark.parametrize("kernels", SHAPES)
def test_forecasts_and_the_specification_test(short_fit, agree, kernels):
    ahead = {"method": "simulation", "paths": 300}
    agree(lambda **run: jg.forecast(short_fit, 40, **ahead, **run).variance, kernels)
    tested = partial(jg.specification_test, short_fit, m=20)
    agree(lambda **run: tested(**run).to_frame().select_dtypes("number"), kernels)


@pytest.mark.exhaustive
def test_intervals_and_correlation_models(b, agree):
    # On a series that says little, rounding alone can move the search's ends, on any device.
    table = partial(jg.intervals, jg.fit(b[:1000], ZERO_MEAN), m=40, quantities=["persistence"])
    agree(lambda **run: table(**run).to_frame()[["lower", "upper"]], atol=1e-4)
    panel = dcc_panel(3, 300, 0.05, 0.9).returns
    agree(lambda **run: jg.fit_dcc(panel, **run).loglik)


def test_a_kernel_that_threads_cannot_run_falls_back_to_tiles(b, agree, caplog, monkeypatch):
    monkeypatch.setattr("jaxgarch.kernels.one_launch.loop._MOST_REGISTERS", 1)
    monkeypatch.setattr(launch, "_compiled", type(launch._compiled)())
    monkeypatch.setenv("JAXGARCH_CACHE", "")
    points = np.random.default_rng(0).dirichlet([1, 1, 6], 50)
    with caplog.at_level(logging.INFO, "jaxgarch"):
        agree(lambda **run: jg.scope(b[:150], ZERO_MEAN, points=points, m=20, **run).ranks)
    assert "runs in tiles" in caplog.text


@pytest.mark.skipif(jax.default_backend() == "cpu", reason="It needs a GPU.")
def test_a_budget_beyond_the_cards_memory_is_halved_until_it_fits(b, caplog):
    series, points = np.tile(b, 60), np.random.default_rng(0).dirichlet([1, 1, 6], 2**16)
    scan = partial(jg.scope, series, ZERO_MEAN, m=20)
    with caplog.at_level(logging.INFO, "jaxgarch"):
        ranks = scan(points=points, device="gpu:0", memory=2**42).ranks
    assert "no memory" in caplog.text
    np.testing.assert_array_equal(ranks[-64:], scan(points=points[-64:], device="cpu").ranks)


SCAN = """
import numpy as np, jaxgarch as jg
from jaxgarch.engine import launch
compile_kernel = launch.compile_kernel
launch.compile_kernel = lambda *given: print("compiled") or compile_kernel(*given)
points = np.random.default_rng(0).dirichlet([1, 1, 6], 50)
print(jg.scope(jg.example_returns(), jg.Model(mean="zero"), points=points, device="gpu:0").ranks)
"""


@pytest.mark.skipif(jax.default_backend() == "cpu", reason="It needs a GPU.")
def test_a_later_process_loads_the_kernels_quietly(tmp_path):
    settings = {"JAXGARCH_CACHE": str(tmp_path), "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    how = {"env": os.environ | settings, "capture_output": True, "text": True, "check": True}
    first, later = (subprocess.run([sys.executable, "-c", SCAN], **how) for _ in range(2))
    assert "compiled" in first.stdout and later.stdout == first.stdout.replace("compiled\n", "")
    assert "mosaic" not in later.stderr
