"""Whether each device gives the CPU's answers, and how fast."""

import platform
import time
from collections.abc import Callable
from functools import partial
from importlib import metadata
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxgarch import __version__
from jaxgarch.engine.devices import core_count, target_for
from jaxgarch.engine.gpus import cuda_plugins, installed_gpus, why_jax_sees_no_gpu
from jaxgarch.engine.store import cache_folder
from jaxgarch.fitting.fit_many import fit_many
from jaxgarch.inference.scope.region import scope
from jaxgarch.kernels.backend import kernel_shape
from jaxgarch.models.model import Model

LENGTH, SERIES, POINTS = 1000, 1024, 4096
_MODEL, _TRUTH = Model(mean="zero", init=1.0), np.array([0.05, 0.1, 0.85])
# Rounding differs between devices, so a near tie may move a rank by one.
_LOGLIK_GAP, _MOVED_SHARE = 1e-5, 0.001
_Answer = TypeVar("_Answer")


class DeviceCheck(NamedTuple):
    """`fault` is None if the device agrees. Times are in seconds, and None after an error."""

    device: str
    kind: str
    kernels: str
    fault: str | None
    scan: float | None = None
    fits: float | None = None
    first_calls: float | None = None


def versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "scipy")}
    return {
        "jaxgarch": __version__,
        "Python": platform.python_version(),
        **libraries,
        **cuda_plugins(),
    }


def device_names() -> list[str]:
    """Every device that JAX can use, the CPU first."""
    default = [f"{jax.default_backend()}:{k}" for k in range(len(jax.local_devices()))]
    return list(dict.fromkeys(["cpu:0", *default]))


def surroundings(usable: bool) -> dict[str, Any]:
    """`usable` says whether JAX started at all."""
    unused = installed_gpus() if not usable or jax.default_backend() == "cpu" else []
    folder = cache_folder()
    return {
        "default": jax.default_backend() if usable else None,
        "cache": folder and str(folder),
        "unused_gpus": unused,
        "unused_because": why_jax_sees_no_gpu() if unused else None,
    }


def _panel() -> np.ndarray:
    """Made without JAX, so that every device gets the same data."""
    returns, variance = np.random.default_rng(0).standard_normal((LENGTH, SERIES)), 1.0
    for now in returns:
        now *= np.sqrt(variance)
        variance = _TRUTH[0] + _TRUTH[1] * now**2 + _TRUTH[2] * variance
    return returns


def _plain_logliks(panel: np.ndarray, params: np.ndarray) -> np.ndarray:
    (omega, alpha, beta), variance, square, total = params.T, 1.0, 1.0, np.zeros(len(params))
    for now in panel:
        variance, square = omega + alpha * square + beta * variance, now**2
        total -= (np.log(2 * np.pi * variance) + square / variance) / 2
    return total


def _timed(work: Callable[[], _Answer]) -> tuple[_Answer, float, float]:
    """The answer, and the times of the first call and of the faster of two more."""
    times = []
    for _ in range(3):
        start, answer = time.perf_counter(), work()
        times.append(time.perf_counter() - start)
    return answer, times[0], min(times[1:])


def _kernel_path(name: str) -> str:
    target = target_for(name)
    if target.one_launch:
        return "one-launch"
    if target.wide or target.fused:
        return "wide" if target.wide else "fused"
    return "plain" if kernel_shape() else "plain, as this JAX gets no fused loops"


class Checkup:
    """The first device that works is the reference. NumPy checks every device's likelihoods."""

    def __init__(self) -> None:
        self._panel = _panel()
        self._points = _TRUTH * np.random.default_rng(1).uniform(0.6, 1.1, (POINTS, 3))
        self._reference: tuple[np.ndarray, np.ndarray] | None = None

    def of(self, name: str) -> DeviceCheck:
        known = DeviceCheck(name, "unknown", "none", None)
        try:
            device = target_for(name).devices[0]
            kind = f"{core_count()} cores" if device.platform == "cpu" else device.device_kind
            known = known._replace(kind=kind, kernels=_kernel_path(name))
            scan = partial(scope, self._panel[:, 0], _MODEL, points=self._points)
            region, *scan_times = _timed(partial(scan, device=name, progress=False))
            fits, *fit_times = _timed(
                partial(fit_many, self._panel, _MODEL, device=name, progress=False)
            )
        except (RuntimeError, ValueError, MemoryError) as error:
            return known._replace(fault=f"it failed: {error}")
        return known._replace(
            fault=self._fault(
                np.asarray(region.ranks), *map(np.asarray, (fits.params, fits.loglik))
            ),
            scan=scan_times[1],
            fits=fit_times[1],
            first_calls=scan_times[0] + fit_times[0],
        )

    def _fault(self, ranks: np.ndarray, params: np.ndarray, logliks: np.ndarray) -> str | None:
        if not (gap := np.abs(logliks - _plain_logliks(self._panel, params)).max()) < _LOGLIK_GAP:
            return f"its log-likelihoods differ from a plain NumPy loop's by up to {gap:.2g}"
        self._reference = self._reference or (ranks, logliks)
        if not (gap := np.abs(logliks - self._reference[1]).max()) < _LOGLIK_GAP:
            return f"its maxima differ from the CPU's by up to {gap:.2g}"
        moves = np.abs(ranks - self._reference[0])
        if moves.max() > 1 or moves.mean() > _MOVED_SHARE:
            return f"{np.count_nonzero(moves):,} of its {POINTS:,} ranks differ from the CPU's"
        return None
