import errno
import json
import signal
import subprocess
import sys
import threading
import zipfile
from concurrent.futures import Executor, Future

import numpy as np
import pandas as pd
import pytest
from reference import B_PARAMS, ZERO_MEAN

import jaxgarch as jg
from jaxgarch.inference.scope import criterion as scope_ranks

KILLED = """
import os, signal, sys, jaxgarch as jg
def last(trials):
    if trials.numbers[0] == 30:
        os.kill(os.getpid(), signal.SIGKILL)
    return {"last": trials.returns[:, -1]}
jg.study(jg.Model(mean="zero"), [0.05, 0.1, 0.85], n=50, methods=last, trials=60, raw=True,
         chunk_size=10, threads=1, checkpoint=sys.argv[1])
"""
RAN = []


def last(trials):
    RAN.append(trials.numbers[0])
    return {"last": trials.returns[:, -1]}


class Stopping(Executor):
    """Runs `count` chunks, and is then interrupted."""

    def __init__(self, count):
        self.count = count

    def submit(self, function, *args):
        self.count -= 1
        future = Future()
        if self.count < 0:
            future.set_running_or_notify_cancel()
            threading.Timer(0.2, future.set_exception, [KeyboardInterrupt()]).start()
        else:
            future.set_result(function(*args))
        return future


def study(path, **options):
    return jg.study(
        ZERO_MEAN,
        B_PARAMS,
        **{"n": 50, "methods": last, "trials": 60, "raw": True, "chunk_size": 10, **options},
        checkpoint=path,
    )


@pytest.mark.slow
def test_a_killed_study_resumes(tmp_path):
    path = tmp_path / "study.ckpt"
    assert subprocess.run([sys.executable, "-c", KILLED, path]).returncode == -signal.SIGKILL
    RAN.clear()
    resumed = study(path)
    assert 0 not in RAN
    assert 30 in RAN
    pd.testing.assert_frame_equal(resumed, study(None), check_exact=True)


def test_an_interrupted_scan_resumes_along_the_same_path(b, tmp_path, monkeypatch):
    real, calls = scope_ranks._judge_chunk, []

    def counting(*args):
        calls.append(1)
        if len(calls) == stop_at:
            raise KeyboardInterrupt
        return real(*args)

    def scan(path):
        return jg.scope(b[:200], ZERO_MEAN, resolution=256, m=10, checkpoint=path).to_frame()

    monkeypatch.setattr(scope_ranks, "_judge_chunk", counting)
    stop_at = 5
    with pytest.raises(KeyboardInterrupt):
        scan(tmp_path / "scan.ckpt")
    resumed, stop_at = scan(tmp_path / "scan.ckpt"), None
    pd.testing.assert_frame_equal(resumed, scan(None), check_exact=True)
    calls.clear()
    scan(tmp_path / "scan.ckpt")
    assert not calls


def test_unusable_checkpoints_are_refused_and_left_alone(tmp_path):
    good, cut, newer = (tmp_path / name for name in ("good", "cut", "newer"))
    study(good)
    cut.write_bytes(good.read_bytes()[:-40])
    with zipfile.ZipFile(newer, "w") as archive:
        archive.writestr("jaxgarch.json", json.dumps({"format_version": 99}))
    for path, options, message in (
        (good, {"seed": 1}, "other data or settings"),
        (cut, {}, "truncated"),
        (newer, {}, "version 99"),
    ):
        before = path.read_bytes()
        with pytest.raises(jg.InputError, match=message):
            study(path, **options)
        assert path.read_bytes() == before


@pytest.mark.parametrize("method", [jg.forecast, jg.value_at_risk])
def test_a_checkpoint_knows_the_future_regressors(b, method, tmp_path):
    model = jg.Model(mean="zero", variance_regressors=["x"])
    fit = jg.evaluate(b[:50], model, {**B_PARAMS, "variance_x": 0.1}, regressors={"x": np.ones(50)})
    method(fit, regressors={"x": [1.0]}, checkpoint=tmp_path / "run")
    with pytest.raises(jg.InputError, match="other data or settings"):
        method(fit, regressors={"x": [2.0]}, checkpoint=tmp_path / "run")


def test_a_full_disk_leaves_the_previous_checkpoint_whole(tmp_path, monkeypatch):
    def full(*args, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "study.ckpt"
    with pytest.raises(KeyboardInterrupt):
        study(path, executor=Stopping(3))
    before = path.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(jg.InputError, match="No space left"):
        study(path, chunk_size=7)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_other_chunks_keep_the_finished_work(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        study(tmp_path / "run", executor=Stopping(3))
    RAN.clear()
    resumed = study(tmp_path / "run", chunk_size=7)
    # The function's list has changed, so half a chunk is redone as proof.
    assert sorted(RAN) == [25, 30, 37, 44, 51, 58]
    pd.testing.assert_frame_equal(resumed, study(None), check_exact=True)


def test_a_checkpoint_knows_the_order_of_a_grid(b, tmp_path):
    grid = {"alpha1": np.linspace(0.05, 0.14, 4), "beta1": np.linspace(0.7, 0.85, 3)}
    options = {"method": "asymptotic", "checkpoint": tmp_path / "run"}
    jg.lr_region(b, ZERO_MEAN, grid=grid, **options)
    with pytest.raises(jg.InputError, match="other data or settings"):
        jg.lr_region(b, ZERO_MEAN, grid=dict(reversed(grid.items())), **options)


class Quantile:
    def __init__(self, q):
        self._q = q

    def __call__(self, x):
        return np.quantile(x, self._q)


@pytest.mark.parametrize(
    "make",
    [
        lambda q: lambda x: np.quantile(x, q),
        lambda q: lambda x, q=q: np.quantile(x, q),
        lambda q: (lambda held: lambda x: np.quantile(x, held["q"]))({"q": q}),
        lambda q: (lambda x: np.quantile(x, 0.5)) if q == 0.5 else (lambda x: np.quantile(x, 0.95)),
        Quantile,
    ],
    ids=["closure", "default", "mutable", "code", "object"],
)
def test_a_checkpoint_knows_what_a_function_captures(b, make, tmp_path):
    def run(q):
        options = {"jit": False, "replicates": 20, "checkpoint": tmp_path / "run"}
        return jg.bootstrap_statistic(b[:100], make(q), **options).params

    pd.testing.assert_frame_equal(run(0.5), run(0.5))
    with pytest.raises(jg.InputError, match="other data or settings"):
        run(0.95)
