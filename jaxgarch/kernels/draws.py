"""Random draws in tiles, so that one compiled kernel serves every length and every batch size.

Tile j of replicate i comes from fold_in(fold_in(key, i), j).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from jaxgarch.kernels.backend import Layout
from jaxgarch.kernels.ranking import sort_keys
from jaxgarch.models.laws.base import Law, open_uniform
from jaxgarch.models.laws.normal_quantile import normal_quantile
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Params, Scalar
from jaxgarch.models.structure import by_name, noise_count

TILE = 128


def uniform_tile(key: jax.Array, tile: Scalar, dtype: DTypeLike = float) -> jax.Array:
    return open_uniform(jax.random.fold_in(key, tile), (TILE,), dtype)


def uniforms_from(key: jax.Array, count: int, dtype: DTypeLike) -> jax.Array:
    tiles = jax.vmap(lambda tile: uniform_tile(key, tile, dtype))(jnp.arange(-(-count // TILE)))
    return tiles.reshape(-1)[:count]


def noise_from(model: Model, p: Params, uniforms: jax.Array) -> jax.Array:
    """Innovations, time first. With a realized measure, every other row is its normal noise."""
    if noise_count(model) == 1:
        return model.dist.quantile(uniforms, p)
    both = [model.dist.quantile(uniforms[::2], p), normal_quantile(uniforms[1::2])]
    return jnp.stack(both, axis=1).reshape(uniforms.shape)


def stream_key(seeds: Scalar) -> jax.Array:
    """`seeds` is (seed, stream). Stream 0 is the seed's own key, and the others are independent."""
    key = jax.random.key(seeds[0], impl="threefry2x32")
    other = jax.random.fold_in(jax.random.fold_in(key, 2**32 - 1), seeds[1])
    words = jnp.where(seeds[1] == 0, jax.random.key_data(key), jax.random.key_data(other))
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def noise_kernel(
    law: Law | None, layout: Layout, items: tuple[jax.Array, ...], seeds: Scalar
) -> jax.Array:
    """Tiles of innovations, or of uniforms if there is no law. A row shares its shapes."""
    key = stream_key(seeds)

    def one_row(shapes: jax.Array, replicates: jax.Array, tiles: jax.Array) -> jax.Array:
        u = jax.vmap(lambda i, j: uniform_tile(jax.random.fold_in(key, i), j))(replicates, tiles)
        if law is None:
            return u
        return law.quantile(u, {item.name: shapes[k] for k, item in enumerate(law.parameters)})

    return jax.vmap(one_row)(*items)


def _uniform_rows(numbers: jax.Array, seeds: Scalar, width: int) -> jax.Array:
    key = stream_key(seeds)
    return jax.vmap(lambda i: uniforms_from(jax.random.fold_in(key, i), width, float))(numbers)


def noise_row_kernel(
    static: tuple[Model, int], layout: Layout, items: tuple[jax.Array, jax.Array], seeds: Scalar
) -> jax.Array:
    """`noise_kernel`'s draws as a row of this width, for each point and its replicate number."""
    (model, width), (params, numbers) = static, items
    uniforms = _uniform_rows(numbers, seeds, width)
    return jax.vmap(lambda x, u: noise_from(model, by_name(model, x), u))(params, uniforms)


def resampled_row_kernel(
    periods: int, layout: Layout, items: tuple[jax.Array, jax.Array], shared: tuple[jax.Array, ...]
) -> jax.Array:
    """A row of draws from the first `count` of a fit's residuals (fits, periods, noises)."""
    (fits, numbers), (residuals, count, seeds) = items, shared
    picks = (_uniform_rows(numbers, seeds, periods) * count).astype(jnp.int32)
    return residuals[fits[:, None], picks].reshape(len(fits), -1)


def weight_row_kernel(
    static: tuple[str, int], layout: Layout, numbers: jax.Array, shared: tuple[jax.Array, ...]
) -> jax.Array:
    """A row of `count` "exponential" or "multinomial" weights, after `held` zeros."""
    (law, width), (count, held, seeds) = static, shared
    u, drawn = _uniform_rows(numbers, seeds, width), jnp.arange(width) < count
    if law == "exponential":
        return jnp.roll(jnp.where(drawn, -jnp.log(u), 0.0), held, axis=1)
    cells = jnp.where(drawn, held + (u * count).astype(jnp.int32), width)
    return jax.vmap(lambda x: jnp.zeros(width).at[x].add(1.0, mode="drop"))(cells)


def sort_key_kernel(size: int, layout: Layout, replicates: Scalar, seeds: Scalar) -> jax.Array:
    return jax.vmap(lambda i: sort_keys(stream_key(seeds), i, size))(replicates)


SampleStatistic = Callable[[Scalar], ArrayLike]
Sampler = Callable[[jax.Array, jax.Array, int], jax.Array]


def resample_kernel(
    static: tuple[SampleStatistic | None, Sampler | None],
    layout: Layout,
    numbers: jax.Array,
    shared: tuple[jax.Array, ...],
) -> jax.Array:
    """A statistic of each resample of independent observations, or the resample itself."""
    (statistic, sampler), (sample, estimate, seeds) = static, shared

    def one(number: jax.Array) -> jax.Array:
        key, count = jax.random.fold_in(stream_key(seeds), number), len(sample)
        if sampler is None:
            drawn = sample[(uniforms_from(key, count, float) * count).astype(int)]
        else:
            drawn = sampler(key, estimate, count)
        return drawn if statistic is None else jnp.asarray(statistic(drawn), float).ravel()

    return jax.vmap(one)(numbers)
