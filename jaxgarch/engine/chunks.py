"""Running a task over chunks of items, on threads or an executor, with progress and checkpoints."""

from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from itertools import islice
from typing import TypeVar

import jax
import numpy as np

from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.context import Run, current, using
from jaxgarch.kernels.loops import rows_of

_Items = TypeVar("_Items")
_Span = tuple[int, int]

_REMOTE_BACKLOG = 512
# malloc keeps freed buffers for each new thread, so fresh threads on every call would hoard memory.
_idle_pools: dict[int, Executor] = {}


def _run_chunk(run: Run, task: Callable[[_Items], Outputs], items: _Items) -> Outputs:
    with using(run):
        return task(items)


@contextmanager
def _progress(run: Run, total: int, unit: str) -> Iterator[Callable[[int], object]]:
    if run.progress is False:
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    disable = None if run.progress is None else False
    with tqdm(
        total=total, unit=f" {unit}", unit_scale=True, delay=2, leave=False, disable=disable
    ) as bar:
        yield bar.update


def map_chunks(
    task: Callable[[_Items], Outputs], items: _Items, *, size: int, unit: str, least: int = 64
) -> Outputs:
    """Apply `task` to slices of `items` and join the results, which have a row for each item.

    `items` is a range or a tree of arrays. `size` is the most items in a chunk; it shrinks towards
    `least` until every thread has work. For an executor, `task` must pickle.
    """
    run = current()
    count = len(jax.tree.leaves(items)[0])
    size = size * len(run.target.devices) if run.executor is None else size
    if run.checkpoint is None and size > least:
        rounds = -(-count // (size * run.workers)) * run.workers
        size = min(size, -(-count // (rounds * least)) * least)
    size = min(size, run.chunk_size or size)
    spans = [(start, min(start + size, count)) for start in range(0, count, size)]

    if len(spans) == 1 and run.executor is None and run.checkpoint is None:
        return _run_chunk(run.inside_chunk(), task, items)

    done = {} if run.checkpoint is None else run.checkpoint.next_stage()
    whole: Outputs = {}
    with _progress(run, count, unit) as advance:
        for span in filter(done.__contains__, spans):
            whole = _placed(whole, done[span], span, count)
            advance(span[1] - span[0])
        pending = ((span, rows_of(items, slice(*span))) for span in spans if span not in done)
        for span, result in _results(run, task, pending):
            whole = _placed(whole, result, span, count)
            advance(span[1] - span[0])
            if run.checkpoint is not None:
                done[span] = jax.tree.map(np.array, result)
                run.checkpoint.note_progress()
    return whole


def _placed(whole: Outputs, result: Outputs, span: _Span, count: int) -> Outputs:
    """`whole` with a chunk's rows filled in. Joining at the end would hold every row twice."""
    result = jax.tree.map(np.asarray, result)
    if not whole:
        whole = jax.tree.map(lambda x: np.zeros((count, *x.shape[1:]), x.dtype), result)

    def fill(rows: np.ndarray, piece: np.ndarray) -> np.ndarray:
        # A user's method may give integers for one chunk and floats for the next.
        rows = rows.astype(np.result_type(rows, piece), copy=False)
        rows[slice(*span)] = piece
        return rows

    return jax.tree.map(fill, whole, result)


def _results(
    run: Run, task: Callable[[_Items], Outputs], pending: Iterator[tuple[_Span, _Items]]
) -> Iterator[tuple[_Span, Outputs]]:
    """Results as they finish. A short queue bounds memory and keeps Ctrl-C prompt."""
    inner = run.inside_chunk()
    if run.executor is None and run.workers == 1:
        yield from ((span, _run_chunk(inner, task, items)) for span, items in pending)
        return
    # A call has its pool to itself, so nested and concurrent calls cannot block each other.
    executor = run.executor or _idle_pools.pop(run.workers, None) or ThreadPoolExecutor(run.workers)
    backlog = 2 * run.workers if run.executor is None else _REMOTE_BACKLOG
    futures: dict[Future[Outputs], _Span] = {}
    try:
        while True:
            for span, items in islice(pending, backlog - len(futures)):
                futures[executor.submit(_run_chunk, inner, task, items)] = span
            if not futures:
                return
            for future in wait(futures, timeout=0.5, return_when=FIRST_COMPLETED).done:
                yield futures.pop(future), future.result()
    finally:
        for future in futures:
            future.cancel()
        if run.executor is None:
            kept = not futures and _idle_pools.setdefault(run.workers, executor) is executor
            if not kept:
                executor.shutdown(wait=False)
