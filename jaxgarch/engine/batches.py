"""The core's kernels on NumPy batches of any size, with the sizes that suit each one."""

from typing import Any

import jax
import numpy as np

from jaxgarch.engine.context import current
from jaxgarch.engine.launch import capacity, join, launch, padded, slots
from jaxgarch.kernels.batch import Points, Pool
from jaxgarch.kernels.forecast import trait_kernel
from jaxgarch.kernels.likelihood import Information, information_kernel, loglik_kernel
from jaxgarch.kernels.paths import filter_kernel
from jaxgarch.kernels.recursion import Inputs, origin_of
from jaxgarch.kernels.scope.screen import screen_kernel
from jaxgarch.kernels.scope.trajectory import Orders, Setup, profile_kernel, rank_kernel
from jaxgarch.kernels.solver.fitting import Estimates, fit_kernel
from jaxgarch.kernels.solver.newton import CONVERGED, NOT_FINITE
from jaxgarch.models.model import Model

_POOL_ROWS = 64


def pool_of(model: Model, inputs: Inputs, length: np.ndarray | None = None) -> Pool:
    """Rows of series as a pool. Shared one-dimensional inputs are repeated for every row."""
    shape = np.atleast_2d(inputs.returns).shape
    inputs = jax.tree.map(lambda x: np.broadcast_to(x, shape), inputs)
    with np.errstate(all="ignore"):
        if length is None or (length == shape[1]).all():
            return Pool(
                inputs, origin_of(model, inputs.returns), np.full(shape[0], shape[1], np.int32)
            )
        each = [origin_of(model, y[None, :n]) for y, n in zip(inputs.returns, length, strict=True)]
    return Pool(inputs, join(each), length.astype(np.int32))


def pool_widths(pool: Pool, smallest: int = 4096) -> Pool:
    width = capacity(pool.inputs.returns.shape[1], smallest)
    return jax.tree.map(lambda x: width if x.ndim == 2 else 0, pool)


def fit_slots(length: int, channels: int = 1) -> int:
    size = slots(4 * 8 * channels * capacity(length), 1024)
    return size if size >= 64 or current().target.wide else 1


def fit_pool(
    model: Model, pool: Pool, start: np.ndarray | None = None, *, alone: bool = False
) -> Estimates:
    """Fit every row. `alone` fits them one at a time, which is faster for a handful."""
    count, length = pool.inputs.returns.shape
    if not model.free_names:
        params = np.tile([value for _, value in model.fixed], (count, 1))
        loglik = loglik_at(model, params, pool, np.arange(count))
        status = np.where(np.isfinite(loglik), CONVERGED, NOT_FINITE)
        return Estimates(params, loglik, status, np.zeros((count, 0), np.int8), 0 * status)
    start = np.broadcast_to(np.nan if start is None else start, (count, len(model.names)))
    size = 1 if alone else fit_slots(length, len(jax.tree.leaves(pool.inputs)))
    return launch(fit_kernel, model, (pool, start), size=size, widths=(pool_widths(pool), 0))


def padded_pool(pool: Pool, several: bool = False, smallest: int = 4096) -> Pool:
    rows = _POOL_ROWS if several else 1
    length = pool.inputs.returns.shape[1]
    inputs = jax.tree.map(lambda x: padded(x, (rows, capacity(length, smallest))), pool.inputs)
    return Pool(inputs, *jax.tree.map(lambda x: padded(x, (rows,)), pool[1:]))


def _at_points(
    kernel: Any,
    static: Any,
    params: np.ndarray,
    pool: Pool,
    series: Any,
    extra: Any = None,
    smallest: int = 4096,
    **how: int,
) -> Any:
    """Run a kernel on each point and its row of the pool. `series` ascends; None means row 0."""
    count = len(pool.length)
    series = np.zeros(len(params), np.int32) if series is None else np.asarray(series, np.int32)
    step = _POOL_ROWS if slots(24 * capacity(pool.length.max()), 64) == 64 else 1
    parts = []
    for first in range(0, count, step):
        rows = slice(*np.searchsorted(series, [first, first + step]))
        if rows.start < rows.stop:
            part = jax.tree.map(lambda x, first=first: x[first : first + step], pool)
            shared = padded_pool(part, min(count, step) > 1, smallest)
            points = Points(params[rows], series[rows] - np.int32(first - 1))
            parts.append(
                launch(kernel, static, points, shared if extra is None else (shared, extra), **how)
            )
    return join(parts)


def loglik_at(model: Model, params: np.ndarray, pool: Pool, series: Any = None) -> np.ndarray:
    return _at_points(loglik_kernel, model, params, pool, series, size=slots(4096, 1024))


def information_at(model: Model, params: np.ndarray, pool: Pool, series: Any = None) -> Information:
    size = 1 if len(params) == len(pool.length) == 1 else 64
    return _at_points(information_kernel, model, params, pool, series, size=size)


def profiled(model: Model, params: np.ndarray, pool: Pool, series: Any = None) -> np.ndarray:
    return _at_points(profile_kernel, model, params, pool, series, size=slots(4096, 1024))


def _scope_sizes(setup: Setup, orders: Orders) -> dict[str, int]:
    rows, length = orders.rows.shape
    lanes = slots(32 * length, 1024)
    if current().target.wide:
        size = min(lanes, slots(512 * rows * (1 if setup.statistic.elementwise else length), 1024))
    else:
        size = 1024 if lanes >= 128 else lanes
    # These kernels fill whole buffers for each block, so short series get short ones.
    return {"smallest": 1024, "size": size, "unroll": 3}


def outranked_at(
    setup: Setup, params: np.ndarray, pool: Pool, series: Any, orders: Orders
) -> np.ndarray:
    sizes = _scope_sizes(setup, orders)
    return _at_points(rank_kernel, setup, params, pool, series, orders, **sizes)


def screened_at(setup: Setup, params: np.ndarray, pool: Pool, orders: Orders) -> np.ndarray:
    """Two rows: the counts of permutations clearly below each point's identity, and above it."""
    sizes = _scope_sizes(setup, orders)
    return np.array(
        _at_points(screen_kernel, setup, params, pool, None, orders, lanes=128, **sizes)
    )


def filtered(model: Model, params: np.ndarray, pool: Pool) -> tuple[np.ndarray, ...]:
    """Each row's shocks, variances and log-likelihood terms, at that row's parameters."""
    length = pool.inputs.returns.shape[1]
    size = 1 if len(params) == 1 else slots(64 * capacity(length), 256)
    paths = launch(filter_kernel, model, (params, pool), size=size, widths=(0, pool_widths(pool)))
    return tuple(path[:, :length] for path in paths)


def trait_at(model: Model, trait: str, params: np.ndarray) -> np.ndarray:
    """The family's "persistence" or "long_run_variance" at each point."""
    size = 1 if len(params) == 1 else 512
    return launch(trait_kernel, (model, trait), params, size=size)
