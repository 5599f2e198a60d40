import json
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import numpy as np
import pytest
from distributed import Client, LocalCluster
from reference import B_PARAMS, KNOWN_START, ZERO_MEAN, run_python

import jaxgarch as jg
from jaxgarch.engine import launch
from jaxgarch.inference.scope import criterion as scope_ranks
from jaxgarch.kernels.backend import _THREADS_UNFUSE, CAN_FUSE

POINTS = np.random.default_rng(0).dirichlet([1, 1, 3], 300)
WORK = """
import numpy as np, jaxgarch as jg
model = jg.Model(mean="zero", init=1.0)
panel = jg.simulate(model, [0.05, 0.1, 0.85], 150, paths=200, **run)
points = np.random.default_rng(0).dirichlet([1, 1, 3], 1500)
found = {
    "draws": panel[-1].tolist(),
    "loglik": jg.fit_many(panel, model, **run).loglik.tolist(),
    "ranks": jg.scope(panel[:, 0], model, points=points, m=20, **run).ranks.tolist(),
}
"""


def results():
    exec(WORK, scope := {"run": {}})
    return scope["found"]


def assert_same(found, expected):
    assert found["ranks"] == expected["ranks"]
    np.testing.assert_allclose(found["draws"], expected["draws"], rtol=1e-12)
    np.testing.assert_allclose(found["loglik"], expected["loglik"], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["plain", "wide"])
def test_the_unfused_and_gpu_shapes_agree(shape, monkeypatch):
    expected = results()
    monkeypatch.setenv("JAXGARCH_KERNELS", shape)
    assert_same(results(), expected)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_several_devices_agree():
    code = (
        "import jax, json; jax.config.update('jax_num_cpu_devices', 3); "
        f"assert jax.device_count() == 3; run = dict(device='cpu'){WORK}print(json.dumps(found))"
    )
    assert_same(json.loads(run_python(code)), results())


@pytest.mark.slow
def test_every_kernel_lowers_for_cuda_without_the_cpu_tag(b, b_fit, monkeypatch):
    lowered, real = {}, launch._executable

    def lowering(kernel, static, layout, target, args):
        if kernel not in lowered:
            wide = target._replace(wide=True).layout(len(jax.tree.leaves(args[0])[0]))
            lowered[kernel] = jax.export.export(
                jax.jit(partial(kernel, static, wide)), platforms=["cuda"]
            )(*args).mlir_module()
        return real(kernel, static, layout, target, args)

    monkeypatch.setattr(launch, "_executable", lowering)
    jg.scope(b[:200], ZERO_MEAN, resolution=256, m=10)
    monkeypatch.setattr(scope_ranks, "_STEPS_TO_SCREEN", 0)
    jg.scope(b[:200], ZERO_MEAN, points=B_PARAMS, m=10, ranks=False)
    jg.lr_test(b[:200], ZERO_MEAN, B_PARAMS)
    jg.forecast(jg.evaluate(b, ZERO_MEAN, B_PARAMS), 4, uncertainty="delta")
    jg.rolling(b[:410], ZERO_MEAN, window=400)
    jg.lyapunov(ZERO_MEAN, B_PARAMS, steps=200_000)
    jg.sps(b[:25], b[25:50], points=[0.0], m=5, level=0.8)
    names = (
        "filter fit forecast growth information law_tail loglik noise profile rank screen "
        "simulation sort_key sps trait"
    )
    assert sorted(kernel.__name__.removesuffix("_kernel") for kernel in lowered) == names.split()
    assert not any("xla_cpu" in text for text in lowered.values())


@pytest.mark.skipif(not CAN_FUSE, reason="this JAX gets no fused loops")
def test_a_fused_loop_that_fails_to_compile_falls_back(b, monkeypatch):
    real, refused = jax.stages.Lowered.compile, []

    def compile_unless_tagged(self, *args):
        if "xla_cpu_small_call" in self.as_text():
            refused.append(self)
            raise jax.errors.JaxRuntimeError("unsupported")
        return real(self, *args)

    expected = jg.scope(b[:150], KNOWN_START, points=POINTS, m=20).ranks
    monkeypatch.setattr(jax.stages.Lowered, "compile", compile_unless_tagged)
    monkeypatch.setenv("JAXGARCH_CACHE", "")
    monkeypatch.setattr(launch, "_compiled", type(launch._compiled)())
    np.testing.assert_array_equal(
        jg.scope(b[:150], KNOWN_START, points=POINTS, m=20).ranks, expected
    )
    assert len(refused) == 1 + _THREADS_UNFUSE


@pytest.mark.parametrize(
    "options",
    [{"chunk_size": 7}, {"threads": 1}, {"threads": 5, "chunk_size": 33}, {"memory": 2**22}],
)
def test_chunks_and_threads_change_nothing(b, options):
    def work(**run):
        return jg.scope(b[:150], KNOWN_START, points=POINTS, m=20, **run).ranks, jg.simulate(
            ZERO_MEAN, B_PARAMS, 40, paths=90, **run
        )

    for found, expected in zip(work(**options), work(), strict=True):
        np.testing.assert_array_equal(found, expected)


def test_new_lengths_and_counts_do_not_compile(b, monkeypatch):
    def work(length, count):
        jg.fit(b[:length], ZERO_MEAN).summary()
        jg.fit_many(np.tile(b[:length, None], count), ZERO_MEAN)
        jg.scope(b[:length], KNOWN_START, points=POINTS[:count], m=20)

    work(100, 3)
    monkeypatch.setenv("JAXGARCH_CACHE", "")
    compilations = []

    def listener(event, duration, **_):
        compilations.extend([event] * ("compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listener)
    for length, count in ((101, 1), (555, 70), (1000, 300)):
        work(length, count)
    assert not compilations
    jax.jit(lambda x: x + 17)(1.0)
    assert compilations


def test_calls_from_several_threads(b):
    def work(k):
        return jg.fit(b[k : k + 400], ZERO_MEAN).loglik, jg.scope(
            b[:150], KNOWN_START, points=POINTS, m=20, seed=k
        ).ranks.tolist()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(work, range(8))) == [work(k) for k in range(8)]
    assert not jax.config.jax_enable_x64


@pytest.mark.slow
def test_long_work_shows_a_bar_and_an_interrupt_stops_the_queue(capsys):
    started = []

    def slow(trials):
        started.append(trials.numbers[0])
        time.sleep(0.6)
        if trials.numbers[0] == 8:
            raise KeyboardInterrupt
        return {"zero": 0 * trials.numbers}

    with pytest.raises(KeyboardInterrupt):
        jg.study(
            ZERO_MEAN,
            B_PARAMS,
            n=20,
            methods=slow,
            trials=500,
            chunk_size=1,
            threads=2,
            progress=True,
        )
    assert len(started) < 16
    assert "trials" in capsys.readouterr().err


@pytest.mark.slow
def test_a_cluster_survives_a_dying_worker(b, tmp_path):
    marker = tmp_path / "died"

    def fatal_once(trials):
        if trials.numbers[0] == 20 and not marker.exists():
            marker.touch()
            os._exit(1)
        return {"last": trials.returns[:, -1]}

    calls = (
        partial(
            jg.study,
            ZERO_MEAN,
            B_PARAMS,
            n=50,
            methods=fatal_once,
            trials=60,
            raw=True,
            chunk_size=10,
        ),
        lambda **run: jg.scope(b[:150], KNOWN_START, points=POINTS, m=20, **run).to_frame(),
        lambda **run: jg.fit_many(b.reshape(-1, 10), ZERO_MEAN, **run).params,
    )
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as client:
        remote = [call(executor=client) for call in calls]
    assert marker.exists()
    assert all(found.equals(call()) for found, call in zip(remote, calls, strict=True))


def test_bad_options_are_named(b):
    if jax.default_backend() == "cpu":
        with pytest.raises(jg.InputError, match=r"\.\[cuda\]"):
            jg.fit(b, device="gpu")
    with pytest.raises(jg.InputError, match="no device 'cpu:9'"):
        jg.fit(b, device="cpu:9")
    with pytest.raises(TypeError, match="treads"):
        jg.fit(b, treads=2)


@pytest.mark.slow
def test_importing_changes_no_global_state():
    code = (
        "import os, sys, warnings, jax, pandas, scipy.signal; before = dict(os.environ), "
        "dict(jax.config.values);"
        "import jaxgarch as jg; [getattr(jg, name) for name in jg.__all__];"
        "print(before == (dict(os.environ), dict(jax.config.values)), 'matplotlib' in sys.modules)"
    )
    assert run_python(code).split() == ["True", "False"]


def test_a_chunk_of_integers_does_not_truncate_the_next_chunk():
    def halves(trials):
        numbers = np.asarray(trials.numbers)
        return {"half": numbers // 2 if numbers[0] == 0 else numbers / 2}

    table = jg.study(
        ZERO_MEAN, B_PARAMS, n=50, trials=128, methods=[halves], raw=True, chunk_size=64, threads=1
    )
    assert table["halves/half"].tolist() == [*np.arange(64) // 2, *np.arange(64, 128) / 2]


def test_calls_reuse_their_threads():
    seen = set()

    def watched(trials):
        seen.add(threading.current_thread())
        return {"number": np.asarray(trials.numbers)}

    for _ in range(5):
        jg.study(ZERO_MEAN, B_PARAMS, n=50, trials=256, methods=[watched], threads=3)
    assert threading.current_thread() not in seen
    assert 1 <= len(seen) <= 3


def test_a_threaded_call_can_run_inside_another():
    def nested(trials):
        inner = jg.simulate(ZERO_MEAN, B_PARAMS, 10, paths=128, threads=2)
        return {"paths": np.full(len(trials.numbers), inner.shape[1])}

    table = jg.study(ZERO_MEAN, B_PARAMS, n=50, trials=256, methods=[nested], threads=2)
    assert table.value.tolist() == [128]
