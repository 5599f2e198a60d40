"""Running a task over chunks of items, on threads or an executor, with progress and checkpoints."""

from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from typing import TypeVar

import jax
import numpy as np

from jaxgarch.engine.checkpoint import Outputs, Stage
from jaxgarch.engine.context import Run, current, using
from jaxgarch.engine.launch import halved, join
from jaxgarch.kernels.loops import rows_of

_Items = TypeVar("_Items")
_First = TypeVar("_First")
_Second = TypeVar("_Second")
_Span = tuple[int, int]

_REMOTE_BACKLOG = 512
# malloc keeps freed buffers for each new thread, so fresh threads on every call would hoard memory.
_idle_pools: dict[int, Executor] = {}


def _run_chunk(run: Run, task: Callable[[_Items], _First], items: _Items) -> _First:
    with using(run):
        return task(items)


def _run_in_parts(run: Run, task: Callable[[_Items], Outputs], items: _Items) -> Outputs:
    """`_run_chunk`, in halves if the series that it keeps on a device leave too little memory."""
    try:
        return _run_chunk(run, task, items)
    except Exception as error:
        half = halved(len(jax.tree.leaves(items)[0]), error)
    smaller = replace(run, budget=max(1, run.memory // 2))
    parts = (rows_of(items, rows) for rows in (slice(half), slice(half, None)))
    return join([_run_in_parts(smaller, task, part) for part in parts])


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
    # A GPU runs one chunk at a time, and a half-empty one takes almost as long as a full one.
    if run.checkpoint is None and size > least and not run.target.accelerated:
        rounds = -(-count // (size * run.workers)) * run.workers
        size = min(size, -(-count // (rounds * least)) * least)
    size = min(size, run.chunk_size or size)
    if count <= size and run.executor is None and run.checkpoint is None:
        return _run_in_parts(run.inside_chunk(), task, items)
    done = {} if run.checkpoint is None else run.checkpoint.next_stage()
    if run.checkpoint is not None and run.checkpoint.unproven and done:
        if not _reproduces(run, task, items, done):
            raise run.checkpoint.refusal()
        run.checkpoint.unproven = False
    _drop_overlaps(done)
    whole: Outputs = {}
    with _progress(run, count, unit) as advance:
        for span, result in done.items():
            whole = _placed(whole, result, span, count)
            advance(span[1] - span[0])
        pending = ((span, rows_of(items, slice(*span))) for span in _gaps(list(done), count, size))
        for span, result in _results(run, task, pending):
            whole = _placed(whole, result, span, count)
            advance(span[1] - span[0])
            if run.checkpoint is not None:
                done[span] = jax.tree.map(np.array, result)
                run.checkpoint.note_progress()
    return whole


def summarised(work: Callable[[], Outputs]) -> Outputs:
    """`work` maps chunks once, and sums them up in one row. A checkpoint keeps that row alone."""
    run = current()
    if run.checkpoint is None:
        return work()
    if (kept := run.checkpoint.next_summary()) is None:
        run.checkpoint.summarise(summary := work())
        return summary
    if run.checkpoint.unproven:
        with using(replace(run, checkpoint=None)):
            if not _agree(kept, work()):
                raise run.checkpoint.refusal()
        run.checkpoint.unproven = False
    return kept


def side_by_side(
    first: Callable[[], _First], second: Callable[[], _Second], overlap: bool
) -> tuple[_First, _Second]:
    """Both results. With `overlap` the second has its own thread, so that they compile at once."""
    if not overlap:
        return first(), second()
    aside = replace(current(), checkpoint=None, progress=False)
    pool = ThreadPoolExecutor(1)
    later = pool.submit(_run_chunk, aside, lambda _: second(), None)
    pool.shutdown(wait=False)
    return first(), later.result()


def _drop_overlaps(done: Stage) -> None:
    reached = 0
    for span in sorted(done):
        if span[0] < reached:
            del done[span]
        else:
            reached = span[1]


def _gaps(finished: list[_Span], count: int, size: int) -> Iterator[_Span]:
    """Spans of at most `size` that cover what the `finished` ones do not."""
    edges = [0, *(edge for span in sorted(finished) for edge in span), count]
    for first, stop in zip(edges[::2], edges[1::2], strict=True):
        yield from ((start, min(start + size, stop)) for start in range(first, stop, size))


def _reproduces(run: Run, task: Callable[[_Items], Outputs], items: _Items, done: Stage) -> bool:
    """Whether the task gives what is stored for the latter half of the last finished chunk."""
    start, stop = max(done)
    middle = (start + stop) // 2
    # The workers' device may be one that this machine lacks.
    here = replace(run.inside_chunk(), device=None if run.executor else run.device)
    fresh = _run_chunk(here, task, rows_of(items, slice(middle, stop)))
    return _agree(rows_of(done[start, stop], slice(middle - start, None)), fresh)


def _agree(stored: Outputs, fresh: Outputs) -> bool:
    for name, kept in stored.items():
        now = np.asarray(fresh.get(name))
        if kept.dtype.kind == "U":
            # Wording may differ between versions, where the numbers may not.
            continue
        if kept.shape != now.shape or not np.allclose(kept, now, 1e-4, 1e-12, equal_nan=True):
            return False
    return True


def _placed(whole: Outputs, result: Outputs, span: _Span, count: int) -> Outputs:
    """`whole` with a chunk's rows filled in. Joining at the end would hold every row twice."""
    for name, piece in jax.tree.map(np.asarray, result).items():
        rows = whole[name] if name in whole else np.zeros((count, *piece.shape[1:]), piece.dtype)
        # A user's method may give integers for one chunk and floats for the next.
        whole[name] = rows.astype(np.result_type(rows, piece), copy=False)
        whole[name][slice(*span)] = piece
    return whole


def _results(
    run: Run, task: Callable[[_Items], Outputs], pending: Iterator[tuple[_Span, _Items]]
) -> Iterator[tuple[_Span, Outputs]]:
    """Results as they finish. A short queue bounds memory and keeps Ctrl-C prompt."""
    inner = run.inside_chunk()
    if run.executor is None and run.workers == 1:
        yield from ((span, _run_in_parts(inner, task, items)) for span, items in pending)
        return
    # A call has its pool to itself, so nested and concurrent calls cannot block each other.
    executor = run.executor or _idle_pools.pop(run.workers, None) or ThreadPoolExecutor(run.workers)
    backlog = 2 * run.workers if run.executor is None else _REMOTE_BACKLOG
    futures: dict[Future[Outputs], _Span] = {}
    try:
        while True:
            for span, items in islice(pending, backlog - len(futures)):
                futures[executor.submit(_run_in_parts, inner, task, items)] = span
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
