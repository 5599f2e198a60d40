"""The kernels on NumPy batches of any size, with the sizes that suit each one."""

from functools import partial
from itertools import pairwise
from typing import Any

import jax
import numpy as np

from jaxgarch.engine.context import current
from jaxgarch.engine.device_rows import DeviceRows
from jaxgarch.engine.launch import (
    Kernel,
    Static,
    capacity,
    fitting,
    join,
    launch,
    padded,
    padded_for,
    sent,
    slots,
)
from jaxgarch.errors import InputError
from jaxgarch.kernels.backend import CACHED_PERIODS, CPU_LANES
from jaxgarch.kernels.batch import Points, SeriesBatch, moments_kernel
from jaxgarch.kernels.forecast import law_tail_kernel
from jaxgarch.kernels.likelihood import Information, information_kernel, loglik_kernel
from jaxgarch.kernels.loops import Tree, rows_of
from jaxgarch.kernels.paths import Hidden, Paths, filter_kernel, hidden_kernel, score_kernel
from jaxgarch.kernels.recursion import Inputs, SeriesMoments, moments_of
from jaxgarch.kernels.scope.aimed import Noise, Orderings, Trajectory, aimed_kernel
from jaxgarch.kernels.scope.comparisons import Permutations
from jaxgarch.kernels.scope.profile import profile_kernel
from jaxgarch.kernels.scope.ranks import rank_kernel
from jaxgarch.kernels.scope.screen import screen_kernel
from jaxgarch.kernels.scope.specification import Regression, Shuffled, specification_kernel
from jaxgarch.kernels.scope.statistic import ScopeSpec
from jaxgarch.kernels.solver.fitting import Estimates, fit_kernel
from jaxgarch.kernels.solver.newton import CONVERGED, NOT_FINITE
from jaxgarch.kernels.solver.optax_fit import OptaxSearch, optax_kernel
from jaxgarch.kernels.traits import trait_kernel
from jaxgarch.limits import MAX_NEWTON_ENTRIES, check_limit
from jaxgarch.models.arrays import ByEntry
from jaxgarch.models.mean import ar_order
from jaxgarch.models.model import Model
from jaxgarch.models.structure import is_scaled, variance_reach

_BATCH_ROWS = 64
_MANY_COLUMNS = 8
# A one-launch pass takes no longer for this many lanes than for a few. So all batches share that
# kernel, and a small one's further starts run in its spare lanes.
_FULL_LANES = 2**14
# What one trajectory of a wide kernel holds between launches.
_TRAJECTORY_BYTES = 1024


def series_batch(model: Model, inputs: Inputs, length: np.ndarray | None = None) -> SeriesBatch:
    """Rows of series as a batch. Shared one-dimensional inputs are repeated for every row."""
    shape = (1, *np.shape(inputs.returns))[-2:]
    kept = isinstance(inputs.returns, DeviceRows)
    inputs = jax.tree.map(
        lambda x: x if isinstance(x, DeviceRows) else np.broadcast_to(x, shape), inputs
    )
    length = np.full(shape[0], shape[1]) if length is None else length
    if current().target.keeps_rows and (kept or shape[0] >= _BATCH_ROWS):
        rows = SeriesBatch(
            jax.tree.map(sent, inputs), SeriesMoments(None, None, None), length.astype(np.int32)
        )
        size, widths = fit_slots(shape[1], len(jax.tree.leaves(inputs))), batch_widths(rows)
        return rows._replace(moments=launch(moments_kernel, model, rows, size=size, widths=widths))
    with np.errstate(all="ignore"):
        runs = pairwise([0, *np.flatnonzero(np.diff(length)) + 1, shape[0]])
        each = [moments_of(model, rows_of(inputs, np.s_[a:b, : length[a]])) for a, b in runs]
    return SeriesBatch(inputs, join(each), length.astype(np.int32))


def batch_widths(batch: SeriesBatch, smallest: int = 4096) -> SeriesBatch:
    width = capacity(batch.inputs.returns.shape[1], smallest)
    return jax.tree.map(lambda x: width if x.ndim == 2 else 0, batch)


def _narrowest(channels: int) -> int:
    """Lengths up to this share a fit's kernel. Many columns make the padding dear."""
    return 4096 if channels < _MANY_COLUMNS else 1024


def fit_slots(length: int, channels: int = 1) -> int:
    size = slots(4 * 8 * channels * capacity(length, _narrowest(channels)), 1024)
    if (target := current().target).wide:
        return min(size, _FULL_LANES) if target.one_launch else size
    return size if size >= 64 else 1


def fit_batch(
    model: Model,
    batch: SeriesBatch,
    start: np.ndarray | None = None,
    *,
    alone: bool = False,
    search: OptaxSearch | None = None,
) -> Estimates:
    """Fit every row. `alone` fits them one at a time, which is faster for a handful."""
    count, length = batch.inputs.returns.shape
    if not model.free_names:
        params = np.tile([value for _, value in model.fixed], (count, 1))
        loglik = loglik_at(model, params, batch, np.arange(count))
        status = np.where(np.isfinite(loglik), CONVERGED, NOT_FINITE)
        return Estimates(
            params,
            loglik,
            status,
            np.zeros((count, 0), np.int8),
            0 * status,
            np.zeros((count, 1), bool),
        )
    start = np.broadcast_to(np.nan if start is None else start, (count, len(model.names)))
    if search is not None:
        if model.variance_targeting:
            raise InputError("variance_targeting needs optimizer='newton'.")
        # Reverse mode keeps every period's values, and works through the padding.
        size = 1 if alone else slots(64 * len(model.names) * capacity(length, 256), 16)
        own, work = (batch_widths(batch, 256), 0), (model, search)
        return launch(optax_kernel, work, (batch, start), size=size, widths=own, alone=alone)
    if isinstance(model.variance, ByEntry):
        check_limit(
            f"For Newton's method, the family has {len(model.variance.parameters)} parameters",
            len(model.variance.parameters),
            MAX_NEWTON_ENTRIES,
            "Give fit, fit_many or rolling an optimizer, such as optax.adam(0.01), and max_steps.",
        )
    channels = len(jax.tree.leaves(batch.inputs))
    size = 1 if alone else fit_slots(length, channels)
    size, fewest, target = _pass_slots(model, length, size), 1, current().target
    if target.one_launch and target.accelerated and not alone:
        # The padding is then added on the device.
        fewest, batch = size, batch._replace(inputs=jax.tree.map(sent, batch.inputs))
    items, widths = (batch, start), (batch_widths(batch, _narrowest(channels)), 0)
    return launch(fit_kernel, model, items, size=size, widths=widths, alone=alone, fewest=fewest)


def _pass_slots(model: Model, length: int, size: int, matrices: int = 1) -> int:
    """`size`, or fewer if a wide pass that sums this many matrices would outgrow the budget."""
    if not (target := current().target).wide:
        return size
    state = model.variance.state_size + max(ar_order(model.mean), model.mean.ma)
    # The spans of a tile each hold a Hessian, in the parameters and the state.
    spans = 64 if target.one_launch else min(capacity(length), 1024)
    held = spans * 6 * (len(model.names) + state + 1) ** 2
    if reach := variance_reach(model):
        # In place of spans, it has rings with derivatives in the mean's parameters.
        held = 24 * reach * (len(model.names) + 1) ** 2
    return min(size, slots(matrices * held + 32 * capacity(length), size))


def padded_batch(batch: SeriesBatch, rows: int = 1, smallest: int = 4096) -> SeriesBatch:
    # One series may be sent to the CPU, whatever the call's device.
    pad = partial(padded_for, current().target) if rows > 1 else padded
    shape = (rows, capacity(batch.inputs.returns.shape[1], smallest))
    inputs = jax.tree.map(lambda x: pad(x, shape), batch.inputs)
    return SeriesBatch(inputs, *jax.tree.map(lambda x: padded(x, (rows,)), batch[1:]))


def _at_points(
    kernel: Kernel[Static, Tree],
    static: Static,
    params: np.ndarray,
    batch: SeriesBatch,
    series: np.ndarray | None,
    extra: Permutations | None = None,
    smallest: int = 4096,
    **how: Any,
) -> Tree:
    """Run a kernel on each point and its row of the batch. `series` ascends; None means row 0."""
    count = len(batch.length)
    series = np.zeros(len(params), np.int32) if series is None else np.asarray(series, np.int32)
    room = slots(24 * capacity(batch.length.max()), _BATCH_ROWS)
    step = fitting(count, room) if room >= _BATCH_ROWS and count > 1 else 1
    parts = []
    for first in range(0, count, step):
        rows = slice(*np.searchsorted(series, [first, first + step]))
        if rows.start < rows.stop:
            part = rows_of(batch, slice(first, first + step))
            shared = padded_batch(part, step, smallest)
            points = Points(params[rows], series[rows] - np.int32(first - 1))
            parts.append(
                launch(kernel, static, points, shared if extra is None else (shared, extra), **how)
            )
    return join(parts)


def _point_slots(batch: SeriesBatch, most: int) -> int:
    """A wide kernel gathers a series for each of its points, unless they all share one."""
    gathers = current().target.wide and len(batch.length) > 1
    return slots(32 * capacity(batch.length.max()) if gathers else 4096, most)


def loglik_at(
    model: Model, params: np.ndarray, batch: SeriesBatch, series: np.ndarray | None = None
) -> np.ndarray:
    return np.asarray(
        _at_points(loglik_kernel, model, params, batch, series, size=_point_slots(batch, 1024))
    )


def information_at(
    model: Model, params: np.ndarray, batch: SeriesBatch, series: np.ndarray | None = None
) -> Information:
    alone = len(params) == len(batch.length) == 1
    size = 1 if alone else _point_slots(batch, 64)
    size = _pass_slots(model, batch.length.max(), size, matrices=4)
    return _at_points(information_kernel, model, params, batch, series, size=size, alone=alone)


def profiled(
    model: Model, params: np.ndarray, batch: SeriesBatch, series: np.ndarray | None = None
) -> np.ndarray:
    return np.asarray(
        _at_points(profile_kernel, model, params, batch, series, size=_point_slots(batch, 1024))
    )


def scope_slots(spec: ScopeSpec, permutations: Permutations) -> int:
    rows, length = permutations.rows.shape
    if current().target.wide:
        kept = _TRAJECTORY_BYTES if spec.statistic.elementwise else 512 * length
        kept += 32 * variance_reach(spec.model)
        return slots(32 * length + kept * rows, 1024)
    lanes = slots(32 * length, 1024)
    return 1024 if lanes >= 128 else lanes


def _scope_sizes(spec: ScopeSpec, permutations: Permutations) -> dict[str, int]:
    # These kernels fill whole buffers for each set of lanes, so short series get short ones.
    return {
        "smallest": 1024,
        "size": scope_slots(spec, permutations),
        "unroll": spec.statistic.unroll,
    }


def outranked_at(
    spec: ScopeSpec,
    params: np.ndarray,
    batch: SeriesBatch,
    series: np.ndarray | None,
    permutations: Permutations,
) -> np.ndarray:
    sizes = _scope_sizes(spec, permutations)
    if permutations.rows.shape[1] > CACHED_PERIODS:
        sizes |= {"lanes": CPU_LANES // 2, "unroll": 4}
    return np.asarray(_at_points(rank_kernel, spec, params, batch, series, permutations, **sizes))


def screened_at(
    spec: ScopeSpec, params: np.ndarray, batch: SeriesBatch, permutations: Permutations
) -> np.ndarray:
    """Two rows: the counts of permutations clearly below each point's identity, and above it."""
    sizes = _scope_sizes(spec, permutations)
    return np.array(
        _at_points(screen_kernel, spec, params, batch, None, permutations, lanes=128, **sizes)
    )


def _along_rows(
    kernel: Kernel[Static, Tree],
    static: Static,
    model: Model,
    params: np.ndarray,
    batch: SeriesBatch,
) -> Tree:
    length = batch.inputs.returns.shape[1]
    room = slots(64 * (capacity(length) + variance_reach(model)), 64)
    size = 1 if len(params) == 1 else room
    # This kernel works through its padding.
    widths = (0, batch_widths(batch, 4096 if size == 1 else 1024))
    paths = launch(
        kernel, static, (params, batch), size=size, widths=widths, alone=len(params) == 1
    )
    return jax.tree.map(lambda path: path[:, :length], paths)


def filtered(model: Model, params: np.ndarray, batch: SeriesBatch) -> Paths:
    """Each row's shocks, variances and log-likelihood terms, at that row's parameters."""
    return _along_rows(filter_kernel, model, model, params, batch)


def hidden_at(model: Model, params: np.ndarray, batch: SeriesBatch) -> Hidden:
    """All of it but the residuals."""
    return _along_rows(hidden_kernel, (model, False), model, params, batch)


@np.errstate(all="ignore")
def residuals_at(model: Model, params: np.ndarray, batch: SeriesBatch) -> np.ndarray:
    """The noise that gives each row's returns."""
    if not is_scaled(model):
        return _along_rows(hidden_kernel, (model, True), model, params, batch).residuals
    shock, variance, _ = filtered(model, params, batch)
    return shock / np.sqrt(variance)


def scores_at(model: Model, point: np.ndarray, batch: SeriesBatch) -> np.ndarray:
    """The gradient of each period's term, on a batch of one series."""
    items, widths = (point[None], batch), (0, batch_widths(batch))
    found = launch(score_kernel, model, items, size=1, widths=widths, alone=True)
    return np.asarray(found)[0, : batch.inputs.returns.shape[1]]


def trait_at(model: Model, trait: str, params: np.ndarray) -> np.ndarray:
    """The family's "persistence" or "long_run_variance" at each point."""
    size = 1 if len(params) <= 32 else 512
    return np.asarray(launch(trait_kernel, (model, trait), params, size=size, alone=size == 1))


def law_tails_at(model: Model, params: np.ndarray, tail: float) -> np.ndarray:
    """The law's `tail` quantile and its mean below that, as (points, 2)."""
    return np.asarray(launch(law_tail_kernel, model, params, np.float64(tail), size=64))


def _in_groups(
    kernel: Kernel[Model, Tree],
    model: Model,
    items: object,
    batch: SeriesBatch,
    shared: object,
    *,
    size: int,
    lane_bytes: int,
    unroll: int,
) -> Tree:
    """Run a kernel of `map_groups` on items (series, count, ...). Results have those axes."""
    series, count = jax.tree.leaves(items)[0].shape[:2]
    width = capacity(batch.inputs.returns.shape[1], 1024)
    lanes = min(CPU_LANES, slots(16 * width, CPU_LANES))
    each = -(-count // lanes)
    taken = np.arange(each * lanes) % count
    groups = jax.tree.map(lambda x: x[:, taken].reshape(series * each, lanes, *x.shape[2:]), items)
    rows = rows_of(batch, np.arange(series).repeat(each))
    if current().target.wide:
        room = slots(lanes * (64 * width + lane_bytes), 8 * size)
        size = min(2 ** (series * each - 1).bit_length(), room)
    widths = (jax.tree.map(lambda _: 0, groups), batch_widths(rows, 1024))
    found = launch(kernel, model, (groups, rows), shared, size=size, unroll=unroll, widths=widths)
    return jax.tree.map(lambda x: x.reshape(series, -1, *x.shape[2:])[:, :count], found)


def aimed_sums(
    model: Model, params: np.ndarray, batch: SeriesBatch, orderings: Orderings
) -> tuple[Noise, Trajectory]:
    """For points (series, count, parameters), arrays that begin with those two axes."""
    size, orders = (8, 1) if orderings.rows is None else (1, len(orderings.rows))
    kept = orders * (_TRAJECTORY_BYTES + 32 * variance_reach(model))
    return _in_groups(
        aimed_kernel, model, params, batch, orderings, size=size, lane_bytes=kept, unroll=2
    )


def specification_sums(
    model: Model, shuffled: Shuffled, batch: SeriesBatch, hold: int
) -> Regression:
    """For orderings (series, count, ...), arrays that begin with those two axes."""
    *leading, length = shuffled.residuals.shape
    items = shuffled._replace(
        residuals=padded(shuffled.residuals, (*leading, capacity(length, 1024)))
    )
    span = (np.int32(hold), np.int32(length))
    kept = 16 * _TRAJECTORY_BYTES + 32 * variance_reach(model)
    # Tiles keep each period's columns.
    kept += 16 * capacity(length, 1024) * (len(model.names) + 4) * (not current().target.one_launch)
    return _in_groups(
        specification_kernel, model, items, batch, span, size=1, lane_bytes=kept, unroll=1
    )
