import json

import numpy as np
import pytest
from commands import call

from jaxgarch.engine import gpus
from jaxgarch.studies import checkup


@pytest.fixture(autouse=True)
def _small(monkeypatch):
    monkeypatch.setattr(checkup, "SERIES", 70)
    monkeypatch.setattr(checkup, "POINTS", 64)


def test_the_doctor_checks_and_times_the_cpu():
    found = json.loads(call("doctor --json").stdout)
    cpu = found["devices"][0]
    assert (cpu["device"], cpu["fault"]) == ("cpu:0", None)
    assert cpu["scan"] > 0 and cpu["fits"] > 0 and "jaxlib" in found["versions"]


@pytest.mark.parametrize(
    ("plugins", "cause"),
    [({}, "CUDA build is not installed"), ({"jax-cuda12-plugin": "0.1"}, "plugin is at 0.1, but")],
)
def test_a_gpu_that_jax_cannot_use_is_named_with_the_cause(tmp_path, monkeypatch, plugins, cause):
    program = tmp_path / "nvidia-smi"
    program.write_text("#!/bin/sh\necho 'GPU 0: Test Card 9000 (UUID: GPU-1)'\n")
    program.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(gpus, "cuda_plugins", lambda: dict(plugins))
    monkeypatch.setattr(checkup.jax, "default_backend", lambda: "cpu")
    text = call("doctor").stdout
    assert "A GPU is present (Test Card 9000), but JAX cannot use it" in text and cause in text


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["ranks differ", "log-likelihoods differ", "out of memory"])
def test_a_device_that_errs_is_reported(monkeypatch, fault):
    def on_second_device(real, spoil):
        return lambda *args, device, **options: (spoil if device == "cpu" else lambda x: x)(
            real(*args, device=device, **options)
        )

    def spoil(result):
        if fault == "out of memory":
            raise RuntimeError(fault)
        wrong = {"params": np.full((70, 3), 0.3), "loglik": np.zeros(70), "ranks": np.ones(64)}
        return type("Wrong", (), wrong)

    name = "scope" if fault == "ranks differ" else "fit_many"
    monkeypatch.setattr(checkup, "device_names", lambda: ["cpu:0", "cpu"])
    monkeypatch.setattr(checkup, name, on_second_device(getattr(checkup, name), spoil))
    sound, spoilt = call("doctor", 1).stdout.split("\n\n")[1:]
    assert "agrees" in sound and "FAULT" in spoilt and fault in spoilt


def test_windows_is_sent_to_wsl2(monkeypatch):
    monkeypatch.setattr(gpus.platform, "system", lambda: "Windows")
    assert "WSL2" in gpus.why_jax_sees_no_gpu()
