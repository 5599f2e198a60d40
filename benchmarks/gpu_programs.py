"""Compiles the wide kernels for two NVIDIA cards, with no GPU, and counts what the programs do.

An H100 runs each loop over time as one launch, and an A100 runs it in tiles.
Nothing runs, so these are counts and not timings. `scripts/gpu-programs` installs the compiler.
It fails if a count for GARCH(1,1) passes its limit, if a batch passes its memory budget, or if
a kernel for the H100 falls back to tiles.
"""

import re
from functools import partial
from typing import NamedTuple
from unittest.mock import patch

import jax
import numpy as np
import pandas as pd
from jax.experimental import topologies
from jax.sharding import SingleDeviceSharding

import jaxgarch as jg
from benchmarks.common import Run
from jaxgarch import core
from jaxgarch.engine import batches, context, draws, launch
from jaxgarch.engine.devices import Target
from jaxgarch.fitting.prediction import forecasts_at
from jaxgarch.kernels.correlation.paths import Dynamics, decorrelation_kernel
from jaxgarch.kernels.correlation.recursion import Form, Products
from jaxgarch.kernels.forecast import ForecastData, ForecastSpec
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.kernels.scope.aimed import Orderings
from jaxgarch.kernels.scope.alternatives import statistic_for
from jaxgarch.kernels.scope.comparisons import Permutations
from jaxgarch.kernels.scope.specification import Shuffled
from jaxgarch.kernels.scope.statistic import ScopeSpec

N, M, HOLD, BUDGET = 1024, 100, 50, 2**30
PASS_LIMITS, ROUND_LIMITS = (400, 10), (300, 20)
HELD, DCC = "GARCH(1,1), normal", "DCC, 30 assets"

# The cards' published figures, in the form that XLA reads.
DESCRIPTION = """
gpu_device_info {{
  threads_per_block_limit: 1024  threads_per_warp: 32  threads_per_core_limit: 2048
  shared_memory_per_block: 49152  device_memory_size: 85000000000
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  {}
}}
platform_name: "CUDA"
device_description_str: "{} 80GB"
"""
CARDS = {
    "H100": """shared_memory_per_block_optin: 232448  shared_memory_per_core: 233472
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98  l2_cache_size: 52428800
  memory_bandwidth: 3352000000000  cuda_compute_capability { major: 9 }""",
    "A100": """shared_memory_per_block_optin: 166912  shared_memory_per_core: 167936
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41  l2_cache_size: 41943040
  memory_bandwidth: 1935000000000  cuda_compute_capability { major: 8 }""",
}
LAUNCHES = ("fusion", "copy", "custom-call", "sort")
INSTRUCTION = re.compile(r"\s*(?:ROOT )?%\S+ = .*? ([a-z][\w-]*)\((.*)")


def device_of(card):
    described = DESCRIPTION.format(CARDS[card], card)
    topology = topologies.get_topology_desc(card, "cuda", target_config=described, topology="1x1x1")
    return topology.devices[0]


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


def engine_program(card, call):
    """The first program that a function and its arguments would launch on the card."""
    function, *args = call
    target = Target((device_of(card),), wide=True, fused=False, one_launch=card == "H100")

    def stop(kernel, static, layout, target, arguments):
        raise _Compiled(launch.compiled_for(kernel, static, layout, target, arguments))

    with (
        patch.object(context, "target_for", lambda _: target),
        patch.object(launch, "_resident", lambda *given: given[-1]),
        patch.object(launch, "_executable", stop),
        # Nothing can be sent to a card that is only described.
        patch.object(Target, "keeps_rows", False),
        context.running({"memory": BUDGET, "device": "gpu"}),
    ):
        try:
            function(*args)
        except _Compiled as found:
            return found.args[0]


def _batch(model, count, length=N):
    returns = np.random.default_rng(0).normal(size=(count, length))
    return batches.series_batch(model, Inputs(returns))


def _points(model, *shape):
    return np.zeros((*shape, len(model.names)))


def scope_ranks(statistic, model):
    spec = ScopeSpec(model, statistic_for(statistic, HOLD, N), True)
    counts = map(np.int32, (HOLD, 1, M))
    orders = Permutations(np.zeros((M, N), np.int32), np.zeros(M, bool), *counts)
    return batches.outranked_at, spec, _points(model, 2**16), _batch(model, 1), None, orders


def interval_ranks(model):
    orders = Orderings(np.zeros((M - 1, N), np.int32), np.int32(HOLD), np.int32(N))
    return batches.aimed_sums, model, _points(model, 64, 64), _batch(model, 64), orders


def specification(model):
    shuffled = Shuffled(_points(model, 16, M), np.zeros((16, M, N)), *np.ones((3, 16, M)))
    return batches.specification_sums, model, shuffled, _batch(model, 16), HOLD


def fits(model):
    return batches.fit_batch, model, _batch(model, 2**15)


def information(model):
    count = 4096
    return (
        batches.information_at,
        model,
        _points(model, count),
        _batch(model, count),
        np.arange(count),
    )


def samples(model):
    return draws.simulated, model, _points(model, 4096), np.zeros((4096, N)), 0, None


def forecast_paths(model):
    """A quarter of the periods are filtered, and the rest are simulated."""
    past, spec = N // 4, ForecastSpec(model, N - N // 4, "simulation", "moments")
    uniforms = np.zeros((spec.horizon, 1000))
    data = ForecastData(_batch(model, 1, past), np.int32(past), None, uniforms, np.float64(0.5))
    return forecasts_at, spec, _points(model, 64), data


def correlation_filter(assets=30):
    targets = Products(*np.zeros((2, 1, assets, assets)))
    items = (Dynamics(np.zeros((1, 4)), targets, np.zeros(1)), np.zeros((1, N, assets)))
    return partial(launch.launch, size=1), decorrelation_kernel, Form(False, False), items


def fits_in_a_program(card, model):
    place = SingleDeviceSharding(device_of(card))
    with jax.enable_x64(True):
        rows = jax.ShapeDtypeStruct((4096, N), float, sharding=place)
        return jax.jit(jax.vmap(lambda y: core.fit(model, y).params)).lower(rows).compile()


ROUND = "One Newton round"
WORK = {
    "ScoPe ranks, score": partial(scope_ranks, "score"),
    "ScoPe ranks, robust": partial(scope_ranks, "robust"),
    "intervals' ranks": interval_ranks,
    "The specification test": specification,
    ROUND: fits,
    "The pass behind standard errors": information,
    "Simulated samples": samples,
    "Forecast paths": forecast_paths,
}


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
    """Each piece of work, its model and label, and the function from a card to its program."""
    garch, gjr = jg.Model(), jg.Model(jg.GJR(), dist="t")
    for model in (garch,) if quick else (garch, gjr, jg.Model(jg.EGARCH())):
        label = f"{model.variance.label}, {model.dist.label}"
        for work, call_of in WORK.items():
            yield work, model, label, partial(engine_program, call=call_of(model))
    yield (
        "The correlation filter",
        None,
        DCC,
        partial(engine_program, call=correlation_filter()),
    )
    if not quick:
        yield f"{ROUND} of vmap(core.fit)", garch, HELD, partial(fits_in_a_program, model=garch)


def _faults(work, label, card, compiled, count):
    limits, memory = ROUND_LIMITS if ROUND in work else PASS_LIMITS, compiled.memory_analysis()
    if label in (HELD, DCC) and (count.launches > limits[0] or count.waits > limits[1]):
        yield f"passes {limits} launches and waits"
    if (share := (memory.temp_size_in_bytes + memory.argument_size_in_bytes) / BUDGET) > 1:
        yield f"takes {share:.0%} of its memory budget"
    if card == "H100" and work in WORK and "mosaic_gpu" not in compiled.as_text():
        yield "fell back to tiles"


def main():
    run, table, faults = Run(__doc__), [], []
    for work, model, label, program_for in _rows(run.quick):
        cells = []
        for card in CARDS:
            compiled = program_for(card)
            count = newton_round(compiled, model) if ROUND in work else whole(compiled)
            cells.append(f"{count.launches}" + f" ({count.waits})" * bool(count.waits))
            faults += [
                f"{work} ({label}) on an {card} {x}."
                for x in _faults(work, label, card, compiled, count)
            ]
        table.append((work, label, *cells))
    columns = ["Work", "Model", *(f"Launches (waits), {card}" for card in CARDS)]
    run.table("gpu-launches", pd.DataFrame(table, columns=columns).assign(JAX=jax.__version__))
    if faults:
        raise SystemExit("\n".join(faults))


if __name__ == "__main__":
    main()
