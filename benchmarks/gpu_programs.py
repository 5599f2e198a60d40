"""Compiles the wide kernels for an NVIDIA A100, with no GPU, and counts what the programs do.

Nothing runs, so these are counts and not timings. `scripts/gpu-programs` installs the compiler.
It fails if a count for GARCH(1,1) passes its limit, or if a batch passes its memory budget.
"""

import re
from typing import NamedTuple
from unittest.mock import patch

import jax
import numpy as np
import pandas as pd
from jax.experimental import topologies
from jax.sharding import SingleDeviceSharding

import jaxgarch as jg
from benchmarks.common import Run, markdown
from jaxgarch import core
from jaxgarch.engine import batches, context, launch
from jaxgarch.engine.devices import Target
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.kernels.scope.aimed import Orderings
from jaxgarch.kernels.scope.alternatives import statistic_for
from jaxgarch.kernels.scope.comparisons import Permutations
from jaxgarch.kernels.scope.statistic import ScopeSpec

N, M, HOLD, BUDGET = 1024, 100, 50, 2**30
RANK_LIMITS, ROUND_LIMITS = (400, 10), (300, 20)
HELD = "GARCH(1,1), normal"

# The published figures of an A100 with 80 GB, in the form that XLA reads.
A100 = """
gpu_device_info {
  threads_per_block_limit: 1024  threads_per_warp: 32  threads_per_core_limit: 2048
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  memory_bandwidth: 1935000000000  l2_cache_size: 41943040  device_memory_size: 85000000000
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  cuda_compute_capability { major: 8 }
}
platform_name: "CUDA"
device_description_str: "A100 80GB"
"""
LAUNCHES = ("fusion", "copy", "custom-call", "sort")
INSTRUCTION = re.compile(r"\s*(?:ROOT )?%\S+ = .*? ([a-z][\w-]*)\((.*)")


def a100():
    return topologies.get_topology_desc(
        "a100", "cuda", target_config=A100, topology="1x1x1"
    ).devices[0]


class Count(NamedTuple):
    launches: int
    waits: int


class Program:
    """An optimised program's computations, each a list of (operation, the rest of its line)."""

    def __init__(self, compiled):
        self.bodies, current = {}, None
        for line in compiled.as_text().splitlines():
            if line.endswith("{") and not line.startswith(" "):
                name = line.removeprefix("ENTRY ").split()[0]
                current = self.bodies.setdefault(name, [])
                if line.startswith("ENTRY"):
                    self.entry = name
            elif current is not None and (found := INSTRUCTION.match(line)):
                current.append(found.groups())

    def loops(self, name):
        """The body and the rest of the line of each loop in `name`, at any depth."""
        for operation, rest in self.bodies[name]:
            for inner in self._called(operation, rest):
                if operation == "while" and inner == _named("body", rest):
                    yield inner, rest
                yield from self.loops(inner)

    @staticmethod
    def _called(operation, rest):
        if operation == "while":
            return [_named("body", rest), _named("condition", rest)]
        if operation == "conditional":
            return re.findall(
                r"(?:true_computation=|false_computation=|\{|, )(%[\w.-]+)",
                rest.partition(")")[2].partition("control-pred")[0],
            )
        return [_named("to_apply", rest)] if operation == "call" else []

    def count(self, name, most_steps=None):
        """One run of `name`. A loop that the host decides must be the step's search.

        Such a loop runs its condition and waits once more than it runs its body. The branches of
        a conditional are all counted, after one wait.
        """
        total = np.zeros(2, int)
        for operation, rest in self.bodies[name]:
            total[0] += operation in LAUNCHES
            inner = [np.array(self.count(x, most_steps)) for x in self._called(operation, rest)]
            if operation != "while":
                total += sum(inner) + np.array([0, operation == "conditional"])
            elif known := re.search(r'known_trip_count":\{"n":"(\d+)"', rest):
                total += int(known[1]) * inner[0]
            else:
                trips = most_steps
                assert trips, f"The host decides a loop: {_origin(rest)}"
                total += trips * inner[0] + (trips + 1) * (inner[1] + [0, 1])
        return Count(*total.tolist())


def _named(role, rest):
    return re.search(rf"{role}=(%[\w.-]+)", rest)[1]


def _origin(rest):
    """The named scopes that an instruction came from, without the transformations around them."""
    return re.sub(r"\w+\(|\)", "", re.search(r'op_name="(.*?)"', rest)[1])


class _Compiled(Exception):
    """Carries a program out of the engine, in place of running it."""


def engine_program(function, *args):
    """The first program that `function` would launch on an A100, at the size that it chooses."""
    target = Target((a100(),), wide=True, fused=False)

    def stop(kernel, static, layout, target, arguments):
        raise _Compiled(launch.compiled_for(kernel, static, layout, target, arguments))

    with (
        patch.object(context, "target_for", lambda _: target),
        patch.object(launch, "_resident", lambda *given: given[-1]),
        patch.object(launch, "_executable", stop),
        context.running({"memory": BUDGET}),
    ):
        try:
            function(*args)
        except _Compiled as found:
            return found.args[0]


def _batch(model, count):
    return batches.series_batch(model, Inputs(np.random.default_rng(0).normal(size=(count, N))))


def scope_ranks(model, statistic):
    spec = ScopeSpec(model, statistic_for(statistic, HOLD, N), True)
    counts = map(np.int32, (HOLD, 1, M))
    orders = Permutations(np.zeros((M, N), np.int32), np.zeros(M, bool), *counts)
    points = np.zeros((2**16, len(model.names)))
    return engine_program(batches.outranked_at, spec, points, _batch(model, 1), None, orders)


def interval_ranks(model):
    orders = Orderings(np.zeros((M - 1, N), np.int32), np.int32(HOLD), np.int32(N))
    points = np.zeros((64, 64, len(model.names)))
    return engine_program(batches.aimed_sums, model, points, _batch(model, 64), orders)


def fits(model):
    return engine_program(batches.fit_batch, model, _batch(model, 2**15))


def fits_in_a_program(model):
    place = SingleDeviceSharding(a100())
    with jax.enable_x64(True):
        rows = jax.ShapeDtypeStruct((4096, N), float, sharding=place)
        return jax.jit(jax.vmap(lambda y: core.fit(model, y).params)).lower(rows).compile()


def whole(compiled):
    program = Program(compiled)
    return program.count(program.entry)


def newton_round(compiled, model):
    """The worst round: its step's search runs to its limit, and the next round is asked for."""
    program = Program(compiled)
    (body,) = (
        x for x, rest in program.loops(program.entry) if _origin(rest).endswith("rounds/while")
    )
    launches, waits = program.count(body, len(model.free_names) + 1)
    return Count(launches + 1, waits + 1)


def _rows(quick):
    garch, gjr = jg.Model(), jg.Model(jg.GJR(), dist="t")
    for model in (garch,) if quick else (garch, gjr, jg.Model(jg.EGARCH())):
        label = f"{model.variance.label}, {model.dist.label}"
        for statistic in ("score", "robust"):
            compiled = scope_ranks(model, statistic)
            yield f"ScoPe ranks, {statistic}", label, whole(compiled), RANK_LIMITS, compiled
        compiled = interval_ranks(model)
        yield "`intervals`' ranks", label, whole(compiled), RANK_LIMITS, compiled
        compiled = fits(model)
        yield "One Newton round", label, newton_round(compiled, model), ROUND_LIMITS, compiled
    if not quick:
        compiled = fits_in_a_program(garch)
        count = newton_round(compiled, garch)
        yield "One Newton round of `vmap(core.fit)`", HELD, count, ROUND_LIMITS, compiled


def main():
    run, table, faults = Run(__doc__, "gpu.md"), [], []
    for work, label, count, limits, compiled in _rows(run.quick):
        memory = compiled.memory_analysis()
        share = (memory.temp_size_in_bytes + memory.argument_size_in_bytes) / BUDGET
        table.append((work, label, *count))
        print(*table[-1], f"{share:.0%} of the memory budget", sep="; ", flush=True)
        passed = count.launches > limits[0] or count.waits > limits[1]
        if (passed and label == HELD) or share > 1:
            faults.append(f"{work} ({label}) passes {limits} launches and waits, or its memory.")
    columns = ["Work", "Model", "Launches", "Waits for the host"]
    run.write(
        "counts", f"JAX {jax.__version__}.\n\n{markdown(pd.DataFrame(table, columns=columns))}"
    )
    if faults:
        raise SystemExit("\n".join(faults))


if __name__ == "__main__":
    main()
