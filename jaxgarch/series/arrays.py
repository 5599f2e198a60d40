"""The caller's numbers as arrays, with their labels."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

from jaxgarch.engine.devices import core_count
from jaxgarch.errors import InputError
from jaxgarch.labels import label_text
from jaxgarch.limits import MAX_LENGTH, check_limit

_Part = TypeVar("_Part")
_BLOCK_VALUES = 2**20


def over_columns(work: Callable[[slice], _Part], shape: tuple[int, ...]) -> list[_Part]:
    """`work` on each block of a panel's columns. Reading a huge one outlasts a GPU's fits of it."""
    step = max(1, _BLOCK_VALUES // max(1, shape[0]))
    if shape[1] <= 4 * step:
        return [work(slice(None))]
    with ThreadPoolExecutor(core_count()) as pool:
        return list(pool.map(work, (slice(k, k + step) for k in range(0, shape[1], step))))


def as_floats(name: str, data: object) -> np.ndarray:
    if isinstance(data, str | Path):
        raise InputError(f"{name} must be numbers. To read a file, call jg.read_returns first.")
    try:
        if isinstance(data, pd.Series | pd.DataFrame):
            kinds = [data.dtype] if isinstance(data, pd.Series) else set(data.dtypes)
            if any(kind.kind in "Mmc" for kind in kinds):
                raise TypeError
            return data.to_numpy(float, na_value=np.nan)
        if np.asarray(data).dtype.kind in "Mmc":
            raise TypeError
        return (
            np.ma.filled(data.astype(float), np.nan)
            if isinstance(data, np.ma.MaskedArray)
            else np.asarray(data, float)
        )
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold real numbers only, with no text or dates.") from None


def one_series(data: object, name: str = "returns") -> tuple[np.ndarray, pd.Index]:
    if shape := getattr(data, "shape", ()):
        check_limit(f"{name} has {shape[0]:,} values", shape[0], MAX_LENGTH)
    values = as_floats(name, data)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1:
        raise InputError(
            f"{name} has shape {values.shape}, but must be one series. Choose a column, or use "
            "jg.fit_many for a panel."
        )
    index = data.index if isinstance(data, pd.Series | pd.DataFrame) else pd.RangeIndex(len(values))
    return values.copy(), index


def place(index: pd.Index, position: int) -> str:
    if isinstance(index, pd.RangeIndex):
        return f"position {index[position]}"
    return f"{label_text(index[position])} (position {position})"
