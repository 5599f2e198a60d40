"""What the engine does on a GPU, with the CPU standing in for one."""

import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from reference import KNOWN_START, ZERO_MEAN, exhaustive, run_python

import jaxgarch as jg
from jaxgarch.engine import batches, chunks, context, devices, launch
from jaxgarch.engine.devices import Target
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.kernels.solver import scouts

POINTS = np.random.default_rng(0).dirichlet([1, 1, 6], 200)


class Card(Target):
    accelerated = True
    memory = 2**27


@pytest.fixture
def launches(monkeypatch):
    """The layout of each launch on a stand-in card."""
    card, real, seen = Card(tuple(jax.devices("cpu")[:1]), True, False), launch._executable, []

    def noting(kernel, static, layout, target, args):
        seen.append(layout)
        return real(kernel, static, layout, target, args)

    monkeypatch.setattr(context, "target_for", lambda _: card)
    monkeypatch.setattr(devices, "STEPS_FOR_CORE", 0)
    monkeypatch.setattr(launch, "_executable", noting)
    return seen


@pytest.mark.slow
def test_one_fit_stays_on_the_cpu(b, launches):
    jg.fit(b[:200], ZERO_MEAN).summary()
    assert launches and not any(layout.wide for layout in launches)


def test_a_small_job_takes_a_gpu_only_if_it_names_one(launches, monkeypatch):
    def on_card(run=None, **size):
        with context.running(run, **size):
            return context.current().inside_chunk().target.accelerated

    monkeypatch.setattr(devices, "STEPS_FOR_CORE", 1e6)
    large = 1e6 * devices.core_count()
    assert not on_card() and not on_card(steps=large - 1) and on_card({"device": "gpu"})
    assert on_card(steps=large) and on_card(fitted=large / devices.FIT_STEPS)
    # The outermost size decides, so that an LR test's fits all come from one kernel.
    with context.running(steps=1):
        assert not on_card(steps=large)
    with context.running(steps=large):
        assert on_card(steps=1) and on_card()


def out_of_memory():
    return jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")


def test_a_batch_is_halved_until_it_fits_in_memory(b, monkeypatch):
    def ranks():
        run = {"device": "cpu", "chunk_size": 100, "threads": 1}
        return jg.scope(b[:150], ZERO_MEAN, points=POINTS, m=20, **run).ranks

    def cramped(kernel, static, layout, target, args):
        if kernel is batches.rank_kernel:
            sizes.append(len(args[0].params))
            if sizes[-1] > room:
                raise failure
        return real(kernel, static, layout, target, args)

    expected, real, sizes, room, failure = ranks(), launch._executable, [], 256, out_of_memory()
    monkeypatch.setattr(launch, "_executable", cramped)
    np.testing.assert_array_equal(ranks(), expected)
    assert sizes == [1024, 512, 256, 256]
    room = 0
    with pytest.raises(jax.errors.JaxRuntimeError, match="Out of memory"):
        ranks()
    sizes, failure = [], jax.errors.JaxRuntimeError("INTERNAL: another fault")
    with pytest.raises(jax.errors.JaxRuntimeError, match="another fault"):
        ranks()
    assert sizes == [1024]


def test_a_chunk_is_split_if_what_it_holds_does_not_fit():
    def task(items):
        if len(items) > 30:
            raise out_of_memory()
        return {"item": np.array(items), "budget": np.full(len(items), context.current().memory)}

    with context.running({"memory": 2**24, "threads": 1}):
        done = chunks.map_chunks(task, range(201), size=101, unit="items", least=101)
    assert done["item"].tolist() == list(range(201)) and set(done["budget"]) == {2**22}


def test_batches_follow_the_memory_and_the_work(launches):
    def size(**run):
        with context.running(run):
            return batches.fit_slots(1000)

    assert (size(), size(memory=2**30), size(memory=2**40)) == (2**12, 2**15, 2**16)
    assert [launch.fitting(count, 2**15) for count in (3, 65, 10**6)] == [64, 256, 2**15]


@pytest.mark.slow
def test_shared_arrays_are_sent_once(b, launches, monkeypatch):
    sent, real = [], jax.device_put
    monkeypatch.setattr(jax, "device_put", lambda x, *to: sent.append(x.shape) or real(x, *to))
    jg.scope(b[:150], KNOWN_START, points=POINTS, m=20, chunk_size=50, threads=1)
    assert len(launches) >= 4 and (sent.count((20, 256)), sent.count((1, 256))) == (1, 1)


def test_the_next_batch_is_queued_before_the_last_is_read(launches, monkeypatch):
    events = []

    class Pending:
        def __array__(self, *_, **__):
            events.append("read")
            return np.zeros(64)

    monkeypatch.setattr(
        launch, "_executable", lambda *_: lambda *_: events.append("run") or Pending()
    )
    with context.running():
        assert len(launch.launch(None, None, np.zeros(150), size=64)) == 150
    assert events == ["run", "run", "read", "run", "read", "read"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "kernels"),
    [(jg.GARCH(), "wide"), *(exhaustive(jg.EGARCH(), x) for x in ("wide", "one-launch"))],
)
def test_wide_kernels_agree_over_several_tiles_and_unequal_lengths(b, family, kernels, monkeypatch):
    model, lengths = jg.Model(family, mean="zero", hold_back=3), np.array([1100, 1024, 333])
    rows = np.where(np.arange(1100) < lengths[:, None], [b[:1100], b[500:1600], b[900:]], 0.0)

    def work():
        with context.running():
            fits = batches.fit_batch(model, batches.series_batch(model, Inputs(rows), lengths))
        scans = [
            jg.scope(b[:1100], ZERO_MEAN, points=POINTS[:60], m=20, statistic=name).ranks
            for name in ("score", "robust")
        ]
        return fits, scans

    # The wide shape has no scouts.
    monkeypatch.setattr(scouts, "SHORTEST", 2**20)
    monkeypatch.setattr(launch, "_compiled", type(launch._compiled)())
    monkeypatch.setenv("JAXGARCH_CACHE", "")
    fits, ranks = work()
    monkeypatch.setenv("JAXGARCH_KERNELS", kernels)
    wide_fits, wide_ranks = work()
    np.testing.assert_array_equal(wide_ranks, ranks)
    np.testing.assert_allclose(wide_fits.params, fits.params, atol=1e-7)
    # Equal counts show that the Hessians agree too.
    np.testing.assert_array_equal(wide_fits.evaluations, fits.evaluations)


class Workers(ThreadPoolExecutor):
    """Their threads see a GPU, which the caller's does not."""

    def __init__(self, monkeypatch):
        super().__init__(2, thread_name_prefix="worker")
        real, self.asked = devices._devices, []

        def seen_by_workers(name):
            if name == "gpu" and threading.current_thread().name.startswith("worker"):
                self.asked.append(name)
                name = "cpu"
            return real(name)

        monkeypatch.setattr(devices, "_devices", seen_by_workers)


def test_the_workers_gpus_serve_a_caller_who_has_none(b, monkeypatch):
    def ranks(**run):
        return jg.scope(b[:150], ZERO_MEAN, points=POINTS, m=20, **run).ranks

    if jax.default_backend() != "cpu":
        pytest.skip("This machine has an accelerator of its own.")
    with Workers(monkeypatch) as workers:
        np.testing.assert_array_equal(ranks(device="gpu", executor=workers), ranks())
        assert workers.asked
        with pytest.raises(jg.InputError, match="no device 'gup'"):
            ranks(device="gup", executor=workers)
    with ThreadPoolExecutor(1) as blind, pytest.raises(jg.InputError, match="No GPU is visible"):
        ranks(device="gpu", executor=blind)


DEFAULT_DEVICE = """
import jax; jax.config.update("jax_num_cpu_devices", 2)
import jaxgarch as jg
from jaxgarch.engine import launch
for chosen, run in ((None, {}), (jax.devices()[1], {}), (jax.devices()[1], {"device": "cpu"})):
    launch._compiled.clear()
    with jax.default_device(chosen):
        jg.simulate(jg.Model(mean="zero"), [0.05, 0.1, 0.85], 5, paths=8, chunk_size=4, **run)
    print(sorted({x.id for work, _ in launch._compiled for x in work[3]}))
"""


@pytest.mark.slow
def test_work_follows_jaxs_default_device():
    assert run_python(DEFAULT_DEVICE).splitlines() == ["[0]", "[1]", "[0, 1]"]
