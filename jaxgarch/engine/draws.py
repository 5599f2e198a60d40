"""Seeded draws. A draw depends on its seed, stream and replicate number alone.

They are NumPy arrays, but the functions for whole samples leave theirs on a GPU, as `DeviceRows`.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxgarch.engine.batches import series_batch
from jaxgarch.engine.context import current
from jaxgarch.engine.launch import capacity, fitting, launch, padded, slots
from jaxgarch.kernels.batch import SeriesBatch
from jaxgarch.kernels.draws import (
    TILE,
    noise_kernel,
    noise_row_kernel,
    resampled_row_kernel,
    sort_key_kernel,
    weight_row_kernel,
)
from jaxgarch.kernels.paths import simulation_kernel
from jaxgarch.kernels.recursion import Generated, Inputs
from jaxgarch.kernels.scope.comparisons import Permutations
from jaxgarch.models.laws import LAWS, Law
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Params
from jaxgarch.models.structure import measure_of, noise_count, regressors_of, variance_reach

Seeds = tuple[int, int]
"""A seed and a stream."""

_TILES_IN_ROW = 32
_MOST_KEPT_VALUES = 2**21


def _tiles(
    law: Law | None, shapes: np.ndarray, replicates: np.ndarray, length: int, seeds: Seeds
) -> np.ndarray:
    """Draws (groups, replicates, length). A group is a row of `shapes` and of `replicates`."""
    (groups, count), tiles = replicates.shape, -(-length // TILE)
    rows = -(-count * tiles // _TILES_IN_ROW)
    numbers = np.broadcast_arrays(replicates[..., None], np.arange(tiles))
    flat = [
        padded(x.reshape(groups, -1).astype(np.uint32), (groups, rows * _TILES_IN_ROW))
        for x in numbers
    ]
    items = (np.repeat(shapes, rows, axis=0), *(x.reshape(-1, _TILES_IN_ROW) for x in flat))
    found = np.asarray(launch(noise_kernel, law, items, np.array(seeds), size=slots(2**20, 16)))
    found = found.reshape(groups, -1)[:, : count * tiles * TILE]
    return found.reshape(groups, count, -1)[..., :length]


def uniforms(replicates: ArrayLike, length: int, seeds: Seeds) -> np.ndarray:
    """A row of uniforms for each replicate number."""
    return _tiles(None, np.zeros((1, 1)), np.asarray(replicates)[None], length, seeds)[0]


def path_uniforms(model: Model, horizon: int, paths: int, seed: int) -> np.ndarray:
    """A column for each path, and `noise_count` rows for each step ahead."""
    return uniforms(range(horizon * noise_count(model)), paths, (seed, 0))


def innovations(
    model: Model, params: np.ndarray, replicates: ArrayLike, length: int, seeds: Seeds
) -> np.ndarray:
    """Noise (points, replicates, draws), with `noise_count` draws for each of `length` periods.

    Equal replicate numbers share their uniforms.
    """
    replicates = np.broadcast_to(replicates, (len(params), np.shape(replicates)[-1]))
    count, draws = len(model.dist.parameters), length * noise_count(model)
    shapes = params[:, -count:] if count else np.zeros((len(params), 1))
    noise = _tiles(model.dist, shapes, replicates, draws, seeds)
    if not measure_of(model):
        return noise
    normal = _tiles(LAWS["normal"], shapes[:, :1], replicates, draws, seeds)
    return np.where(np.arange(draws) % 2, normal, noise)


def _row_width(length: int) -> int:
    """These kernels compile quickly and run through their padding, so they come in more widths."""
    return max(1024, 2 ** (length - 1).bit_length())


def noise_rows(
    model: Model, params: np.ndarray, replicates: ArrayLike, length: int, seeds: Seeds
) -> np.ndarray:
    """`innovations`, with a row for each point and replicate."""
    draws = length * noise_count(model)
    if not current().target.keeps_rows:
        return innovations(model, params, replicates, length, seeds).reshape(-1, draws)
    numbers = np.broadcast_to(replicates, (len(params), np.shape(replicates)[-1]))
    items = (params.repeat(numbers.shape[1], axis=0), numbers.ravel().astype(np.uint32))
    static = (model, width := _row_width(length) * noise_count(model))
    size = slots(64 * width, 64)
    rows: Any = launch(noise_row_kernel, static, items, np.array(seeds), size=size, keep=True)
    return rows[:, :draws]


def resampled_rows(
    residuals: np.ndarray, numbers: np.ndarray, length: int, seeds: Seeds
) -> np.ndarray:
    """`noise_rows` from residuals (fits, periods, noises). `numbers` has a row for each fit."""
    fits, count, noises = residuals.shape
    if not current().target.keeps_rows:
        picks = (uniforms(numbers.ravel(), length, seeds) * count).astype(np.intp)
        drawn = np.take_along_axis(residuals, picks.reshape(fits, -1, 1), axis=1)
        return drawn.reshape(numbers.size, -1)
    table = padded(residuals, (fitting(fits, 2**31), capacity(count), noises))
    items = (np.arange(fits).repeat(numbers.shape[1]), numbers.ravel().astype(np.uint32))
    shared, width = (table, np.int32(count), np.array(seeds)), _row_width(length)
    size = slots(32 * noises * width, 64)
    rows: Any = launch(resampled_row_kernel, width, items, shared, size=size, keep=True)
    return rows[:, : length * noises]


def weight_rows(law: str, numbers: np.ndarray, length: int, held: int, seeds: Seeds) -> np.ndarray:
    """A bootstrap's weights for each replicate, of which the first `held` are 0."""
    count = length - held
    if law == "gamma":
        states = (uniforms(numbers, 1, seeds)[:, 0] * 2**52).astype(np.int64)
        weights = np.array(
            [np.random.default_rng(x).gamma(count, 1 / count, count) for x in states]
        )
    elif current().target.keeps_rows:
        shared, width = (np.int32(count), np.int32(held), np.array(seeds)), _row_width(length)
        items, size = numbers.astype(np.uint32), slots(32 * width, 64)
        rows: Any = launch(weight_row_kernel, (law, width), items, shared, size=size, keep=True)
        return rows[:, :length]
    elif law == "exponential":
        weights = -np.log(uniforms(numbers, count, seeds))
    else:
        picks = (uniforms(numbers, count, seeds) * count).astype(np.int64)
        cells = picks + count * np.arange(len(picks))[:, None]
        weights = (
            np.bincount(cells.ravel(), minlength=cells.size).reshape(cells.shape).astype(float)
        )
    return np.pad(weights, ((0, 0), (held, 0))) if held else weights


def simulated_paths(
    model: Model,
    params: np.ndarray,
    noise: np.ndarray,
    burn: int,
    regressors: Mapping[str, np.ndarray] | None = None,
    first_variance: float | None = None,
    *,
    whole: bool = True,
) -> Generated:
    """Paths from each row of noise, after a burn-in with regressors at their means.

    Near a persistence of 1, the burn-in needs a `first_variance`, as the long run is far off.
    """
    count, length = len(noise), noise.shape[1] // noise_count(model)
    width = _row_width(length)
    given = {name: (regressors or {})[name] for name in regressors_of(model)}
    columns = jax.tree.map(lambda x: padded(np.r_[np.full(burn, x.mean()), x], (width,)), given)
    items = (np.broadcast_to(params, (count, params.shape[-1])), noise)
    draws = width * noise_count(model)
    size = 1 if width > 2**16 and count < 8 else slots(32 * (draws + variance_reach(model)), 64)
    shared = (columns or None, first_variance and np.float64(first_variance))
    paths = launch(
        simulation_kernel,
        (model, whole),
        items,
        shared,
        size=size,
        widths=(0, draws),
        keep=not whole,
    )
    return jax.tree.map(lambda x: x[:, burn:length], paths)


def simulated(
    model: Model,
    params: np.ndarray,
    noise: np.ndarray,
    burn: int,
    regressors: Mapping[str, np.ndarray] | None,
    first_variance: float | None = None,
) -> Inputs:
    """The series of `simulated_paths`, with their columns."""
    paths = simulated_paths(model, params, noise, burn, regressors, first_variance, whole=False)
    columns = {name: (regressors or {})[name] for name in regressors_of(model)}
    if name := measure_of(model):
        columns[name] = paths.measure
    return Inputs(paths.returns, None, columns or None)


def shuffles(replicates: ArrayLike, length: int, seeds: Seeds) -> np.ndarray:
    """A uniform random permutation of range(length) for each replicate number."""
    replicates = np.asarray(replicates, np.uint32)
    width = capacity(length, 1024)
    size = slots(64 * width, 32)
    found = np.empty((len(replicates), length), np.int32)
    for first in range(0, len(replicates), size):
        words = launch(
            sort_key_kernel, width, replicates[first : first + size], np.array(seeds), size=size
        )
        keys = np.ascontiguousarray(words[:, :length]).view("<u8")[..., 0]
        found[first : first + size] = np.argsort(keys, axis=1)
    return found


_kept_shuffles = lru_cache(2)(shuffles)


def _shared_shuffles(numbers: range, length: int, seed: int) -> np.ndarray:
    """A panel's series of one length are tested in turn, with the same permutations."""
    kept = len(numbers) * length <= _MOST_KEPT_VALUES
    return (_kept_shuffles if kept else shuffles)(numbers, length, (seed, 0))


def orderings(length: int, m: int, hold: int, seed: int) -> np.ndarray:
    """The periods in their own order, and in m - 1 others that keep the first `hold` in place."""
    rows = np.tile(np.arange(length, dtype=np.int32), (m, 1))
    rows[1:, hold:] = hold + _shared_shuffles(range(1, m), length - hold, seed)
    return rows


def shuffled(values: np.ndarray, numbers: range, seed: int) -> np.ndarray:
    """A row for each replicate of a permutation test. Replicate 0 is `values` as they are."""
    rows = values[_shared_shuffles(numbers, len(values), seed)]
    if numbers[0] == 0:
        rows[0] = values
    return rows


def tie_breaks(m: int, seeds: Seeds) -> np.ndarray:
    """Whether the reference outranks each of the m statistics in a tie."""
    priority = shuffles([0], m, seeds)[0]
    return priority[0] > priority


def permutations_for(
    length: int, m: int, hold: int, seeds: Seeds, given: np.ndarray | None = None
) -> Permutations:
    # A CPU never visits spare rows, so values of m share a kernel.
    height = m if current().target.wide or length > 4096 else -(-m // 128) * 128
    rows = np.zeros((height, capacity(length, 1024)), np.int32)
    rows[:m, :length] = np.arange(length)
    if given is None:
        rows[1:m, hold:length] = hold + shuffles(range(1, m), length - hold, seeds)
    else:
        rows[1:m, :length] = given
    return Permutations(
        rows, padded(tie_breaks(m, seeds), (height,)), np.int32(hold), np.int32(1), np.int32(m)
    )


def simulated_batch(
    model: Model,
    params: np.ndarray,
    noise: np.ndarray,
    burn: int,
    regressors: Params | None = None,
    first_variance: float | None = None,
) -> SeriesBatch:
    """Samples from each row of `params` and its share of the rows of `noise`."""
    points = np.repeat(params, len(noise) // len(params), axis=0)
    return series_batch(model, simulated(model, points, noise, burn, regressors, first_variance))
