"""Series that stay on a GPU from one kernel to the next."""

from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin


@partial(jax.jit, static_argnums=4)
def _window(array: jax.Array, rows: jax.Array, first: int, length: int, width: int) -> jax.Array:
    time = jnp.arange(width, dtype=jnp.int32)
    values = array.at[rows[:, None], first + time].get(mode="clip")
    return jnp.where((rows >= 0)[:, None] & (time < length), values, 0)


@jax.jit
def _finite_rows(array: jax.Array, first: int, stop: int) -> jax.Array:
    time = jnp.arange(array.shape[1], dtype=jnp.int32)
    return (jnp.isfinite(array) | (time < first) | (time >= stop)).all(axis=1)


class _Buffer:
    def __init__(self, array: jax.Array) -> None:
        self.array = array

    @cached_property
    def on_host(self) -> np.ndarray:
        return np.asarray(self.array)


class DeviceRows(NDArrayOperatorsMixin):
    """Some rows and a range of the columns of a padded array on a device.

    Choosing among them copies nothing. For any other use they are fetched, once, as a NumPy array.
    """

    ndim = 2

    def __init__(self, buffer: jax.Array | _Buffer, rows: np.ndarray, columns: range) -> None:
        self._buffer = buffer if isinstance(buffer, _Buffer) else _Buffer(buffer)
        self._rows, self._columns = rows, columns
        self.shape, self.dtype = (len(rows), len(columns)), self._buffer.array.dtype

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: Any) -> Any:
        rows, columns, *more = index if type(index) is tuple and index[1:] else (index, slice(None))
        is_choice = isinstance(rows, slice) or (isinstance(rows, np.ndarray) and rows.ndim == 1)
        if more or not is_choice or not isinstance(columns, slice) or columns.step:
            return self._values[index]
        return DeviceRows(self._buffer, self._rows[rows], self._columns[columns])

    @cached_property
    def _values(self) -> np.ndarray:
        return self._buffer.on_host[self._rows, self._columns.start : self._columns.stop]

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._values, dtype, copy=copy)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        plain = (np.asarray(x) if isinstance(x, DeviceRows) else x for x in inputs)
        return getattr(ufunc, method)(*plain, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._values, name)

    def lies_on(self, devices: tuple[jax.Device, ...]) -> bool:
        return self._buffer.array.devices() == set(devices)

    def padded(self, shape: tuple[int, ...]) -> jax.Array:
        """In the corner of zeros, on the device."""
        rows = np.full(shape[0], -1, np.int32)
        rows[: len(self)] = self._rows
        return _window(self._buffer.array, rows, self._columns.start, self.shape[1], shape[1])

    def all_finite(self) -> bool:
        flags = _finite_rows(self._buffer.array, self._columns.start, self._columns.stop)
        return bool(np.asarray(flags)[self._rows].all())


def all_finite(rows: Any) -> bool:
    return rows.all_finite() if isinstance(rows, DeviceRows) else bool(np.isfinite(rows).all())


def on_host(tree: Any) -> Any:
    """`tree` with NumPy arrays for its `DeviceRows`, as a caller's code must get it."""
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, DeviceRows) else x, tree)
