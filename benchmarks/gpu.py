"""Times whole jobs on a GPU, beside the same machine's CPU, and stores the manual's tables.

A job's answers must agree with the CPU's before it is timed. Each row is written as it is measured.
`--only further` runs other families on the Dow's stocks, which needs the reference data. `--quick`
runs the GPU's shapes on a CPU, and writes nothing.
"""

import multiprocessing
import os
import shutil
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from unittest.mock import patch

import jax
import numpy as np
import pandas as pd

from benchmarks import gpu_jobs
from benchmarks.common import CORES, Run, timed
from jaxgarch.engine import devices, launch

# A GPU's search has no scouts, so on a rare series it reaches another maximum.
MOST_DIFFERING = 0.01
# The rule for small jobs may lose this many seconds, or this share of the better time.
RULE_LOSS = (0.15, 0.5)


def _two_cores():
    """Two processors that are not threads of one core."""
    by_core = {}
    for number in sorted(os.sched_getaffinity(0)):
        siblings = Path(f"/sys/devices/system/cpu/cpu{number}/topology/thread_siblings_list")
        by_core.setdefault(siblings.read_text() if siblings.exists() else number, number)
    return set(list(by_core.values())[-2:])


def _pinned_worker():
    """A process that sees two cores and no GPU. Its libraries read both as they load."""
    everywhere, worker = os.sched_getaffinity(0), None
    os.sched_setaffinity(0, _two_cores())
    try:
        with patch.dict(os.environ, JAX_PLATFORMS="cpu"):
            spawning = multiprocessing.get_context("spawn")
            worker = ProcessPoolExecutor(1, spawning, warnings.simplefilter, ("ignore",))
            worker.submit(int).result()
    finally:
        os.sched_setaffinity(0, everywhere)
    return worker


def _best_time(work):
    """The best of up to five runs, or of as many as begin within two seconds."""
    start, times = time.perf_counter(), []
    while len(times) < 5 and time.perf_counter() - start < 2:
        times.append(timed(work)[0])
    return min(times)


def _on_cpu(prepare, yardstick, count):
    """The answers, our time and the yardstick's."""
    work, in_c = partial(prepare(count), device="cpu", progress=False), None
    # A CPU's kernels have one size, so a part of a large job compiles them all.
    (work if count <= 2**14 else partial(prepare(2**14), device="cpu", progress=False))()
    seconds, answers = timed(work)
    answers = np.asarray(answers, float)
    if seconds < 2:
        seconds = min(seconds, _best_time(work))
    if yardstick and shutil.which("gcc"):
        in_c, c_answers = timed(yardstick(count))
        if _differing(answers, c_answers, 0) > MOST_DIFFERING * count:
            raise SystemExit("The CPU's ranks differ from the C yardstick's.")
    return answers, seconds, in_c


def _differing(ours, theirs, tolerance):
    close = np.isclose(np.asarray(ours, float), theirs, rtol=0, atol=tolerance, equal_nan=True)
    return int((~close).sum())


def _in_parts(work):
    """The device's and the host's seconds, and the peak bytes, when nothing overlaps."""
    real, busy, peaks = launch._executable, [], [0]  # noqa: SLF001

    def waiting(kernel, static, layout, target, args):
        compiled, device = real(kernel, static, layout, target, args), target.devices[0]

        def run(*args):
            args = jax.block_until_ready(jax.device_put(args, device))
            sizes, stats = compiled.memory_analysis(), device.memory_stats() or {}
            held = stats.get("bytes_in_use", sizes.argument_size_in_bytes)
            peaks.append(held + sizes.temp_size_in_bytes + sizes.output_size_in_bytes)
            seconds, results = timed(lambda: jax.block_until_ready(compiled(*args)))
            busy.append(seconds)
            return results

        return run if target.wide else compiled

    with patch.object(launch, "_executable", waiting):
        whole = timed(partial(work, threads=1))[0]
    return sum(busy), whole - sum(busy), max(peaks)


def _seconds(value):
    return np.format_float_positional(value, 2 + (value >= 1), False, False, trim="-")


class Bench:
    def __init__(self, run):
        self.run, self.faults = run, []
        self.device, self.shape = ("cpu", "one-launch") if run.quick else ("gpu:0", "")
        self.card = devices.target_for(self.device).devices[0].device_kind
        apart = CORES > 2 and hasattr(os, "sched_setaffinity") and not run.quick
        self.worker = _pinned_worker() if apart else ThreadPoolExecutor(1)
        self.cpu_times = cache(self._cpu_times)
        self.apart = apart

    def _kernels(self, shape=""):
        return patch.dict(os.environ, JAXGARCH_KERNELS=shape or self.shape)

    def _cpu_times(self, prepare, yardstick, count):
        """On two cores, and then on all."""
        answers, on_two, in_c = self.worker.submit(_on_cpu, prepare, yardstick, count).result()
        return answers, on_two, in_c, _on_cpu(prepare, None, count)[1] if self.apart else on_two

    def _measured(self, job, count):
        label = job.label.format(count)
        answers, on_two, in_c, on_all = self.cpu_times(job.prepare, job.yardstick, count)
        work = partial(job.prepare(count), device=self.device, progress=False)
        with self._kernels(job.kernels):
            first, ours = timed(work)
            if (
                differing := _differing(ours, answers, job.tolerance)
            ) > MOST_DIFFERING * answers.size:
                self.faults.append(f"{label}: {differing:,} answers differ from the CPU's.")
                return None
            seconds, (busy, host, peak) = _best_time(work), _in_parts(work)
        return {
            "Job": label,
            "GPU, s": _seconds(seconds),
            "2 cores, s": _seconds(on_two),
            "Times 2 cores": f"{on_two / seconds:.1f}",
            "Times all cores": f"{on_all / seconds:.1f}",
            "Times C on 2 cores": f"{in_c / seconds:.0f}" if in_c else "",
            "Answers that differ": f"{differing:,} of {answers.size:,}",
            "Compiling, s": f"{max(0, first - seconds):.0f}",
            "Device, s": _seconds(busy),
            "Host, s": _seconds(host),
            "Peak on the device, GB": f"{peak / 1e9:.2f}",
            "Card": self.card,
        }

    def table(self, jobs):
        for job in jobs.values():
            if (count := job.counts[self.run.quick]) and (row := self._measured(job, count)):
                self.run.table("gpu-speed", [row], timings=True, key=["Job"])

    def check_rule(self):
        """Time jobs of a quarter and four times the size at which the rule turns to the GPU."""
        rows, turn = [], devices.STEPS_FOR_CORE * CORES
        steps = {"scan": gpu_jobs.N * gpu_jobs.M, "fits": gpu_jobs.N * devices.FIT_STEPS}
        for name, each in steps.items():
            job = gpu_jobs.JOBS[name]
            for share in (0.25,) if self.run.quick else (0.25, 4):
                count = job.counts[1] if self.run.quick else round(share * turn / each)
                work, times = partial(job.prepare(count), progress=False), {}
                times["CPU"] = _best_time(partial(work, device="cpu"))
                with self._kernels():
                    (on_gpu := partial(work, device=self.device))()
                    times["GPU"] = _best_time(on_gpu)
                chosen = "GPU" if devices.gains_from_gpu(count * each) else "CPU"
                rows.append((job.label.format(count), *map(_seconds, times.values()), chosen))
                loss = times[chosen] - (best := min(times.values()))
                if loss > max(RULE_LOSS[0], RULE_LOSS[1] * best) and not self.run.quick:
                    self.faults.append(f"{rows[-1][0]}: the rule loses {loss:.2f} s.")
        table = pd.DataFrame(rows, columns=["Job", "All cores, s", "GPU, s", "The rule takes"])
        self.run.table("gpu-rule", table.assign(Card=self.card), timings=True)


def _measure(run, parts):
    bench = Bench(run)
    if "jobs" in parts:
        bench.table(gpu_jobs.JOBS)
    if "rule" in parts:
        bench.check_rule()
    if "further" in parts:
        bench.table(gpu_jobs.FURTHER_JOBS)
    return bench.faults


def main():
    run = Run(__doc__)
    parts = run.options.only or ["jobs", "rule"]
    if jax.default_backend() == "cpu" and not run.quick:
        raise SystemExit("JAX sees no GPU, and `jaxgarch doctor` says why. Or use --quick.")
    if "further" in parts and not gpu_jobs.DOW.exists():
        raise SystemExit(f"The further jobs need {gpu_jobs.DOW}. Set JAXGARCH_REFERENCE_DATA.")
    # Compiling is one of the figures, so a full run begins with an empty cache.
    with (
        tempfile.TemporaryDirectory() as folder,
        warnings.catch_warnings(action="ignore"),
        patch.dict(os.environ, {} if run.quick else {"JAXGARCH_CACHE": folder}),
    ):
        faults = _measure(run, parts)
    if faults:
        raise SystemExit("\n".join(faults))


if __name__ == "__main__":
    main()
