"""Checking the caller's returns and regressors."""

import inspect
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxgarch.engine.batches import pool_of
from jaxgarch.errors import InputError, JaxgarchWarning
from jaxgarch.kernels.batch import Pool
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.limits import MAX_LENGTH
from jaxgarch.models.model import Model
from jaxgarch.results.result import label_text

_LARGEST_SCALE = 1e30
_PACKAGE = str(Path(__file__).parents[1])


@dataclass(frozen=True, eq=False)
class Sample:
    """A checked series. Its first `fitted` values set the presample and the estimates."""

    values: np.ndarray
    index: pd.Index
    name: Any
    regressors: dict[str, np.ndarray] | None
    fitted: int
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.values)

    def series(self, values: np.ndarray, name: Any) -> pd.Series:
        return pd.Series(values, self.index, name=name)

    def pool(self, model: Model) -> Pool:
        return pool_of(model, Inputs(self.values, None, self.regressors), np.array([self.fitted]))

    def part(self, rows: slice) -> "Sample":
        columns = self.regressors and {name: x[rows] for name, x in self.regressors.items()}
        values = self.values[rows]
        return replace(
            self, values=values, index=self.index[rows], regressors=columns, fitted=len(values)
        )


def warn(message: str) -> None:
    """Warn, pointing at the caller's own line."""

    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, JaxgarchWarning, stacklevel=depth)


def check_model(model: Any) -> Model:
    if model is not None and not isinstance(model, Model):
        raise InputError(f"model must be a Model, such as jg.Model(jg.GARCH(1, 1)), not {model!r}.")
    return Model() if model is None else model


def as_floats(name: str, data: Any) -> np.ndarray:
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
            if np.ma.isMaskedArray(data)
            else np.asarray(data, float)
        )
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold real numbers only, with no text or dates.") from None


def one_series(data: Any, name: str = "returns") -> tuple[np.ndarray, pd.Index]:
    if hasattr(data, "shape") and data.shape and data.shape[0] > MAX_LENGTH:
        raise InputError(f"{name} has {data.shape[0]:,} values, past the limit of {MAX_LENGTH:,}.")
    values = as_floats(name, data)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1:
        raise InputError(
            f"{name} has shape {values.shape}, but must be one series. Choose a column, or use "
            "jg.fit_many for a panel."
        )
    labelled = isinstance(data, pd.Series | pd.DataFrame)
    return values.copy(), data.index if labelled else pd.RangeIndex(len(values))


def place(index: pd.Index, position: int) -> str:
    if isinstance(index, pd.RangeIndex):
        return f"position {index[position]}"
    return f"{label_text(index[position])} (position {position})"


def check_order(index: pd.Index) -> None:
    if isinstance(index, pd.DatetimeIndex) and not index.is_monotonic_increasing:
        raise InputError(
            "The returns' dates are not in increasing order. Sort them with sort_index()."
        )


def fewest_for(model: Model) -> int:
    return model.hold_back + 2 * len(model.free_names) + 2


def usable_rows(values: np.ndarray, index: pd.Index, model: Model, fewest: int | None) -> slice:
    """The rows left once missing values at either end are dropped. Other faults are raised."""
    present = np.flatnonzero(~np.isnan(values))
    rows = slice(int(present[0]), int(present[-1]) + 1) if len(present) else slice(0, 0)
    kept = values[rows]
    if not np.isfinite(kept).all():
        bad = rows.start + int(np.argmin(np.isfinite(kept)))
        raise InputError(
            f"The returns hold {values[bad]} at {place(index, bad)}. Remove or mend that value."
        )
    needed = fewest_for(model) if fewest is None else fewest
    if len(kept) < needed:
        raise InputError(
            f"There are {len(kept)} returns, too few for a model with {len(model.free_names)} free "
            f"parameters and hold_back={model.hold_back}: it needs at least {needed}."
        )
    if len(kept) > 1 and np.ptp(kept) <= 1e-13 * abs(kept[0]):
        raise InputError(f"The series does not vary: every value is {kept[0]:g}.")
    if len(kept) > 1 and not 1 / _LARGEST_SCALE < np.abs(kept).max() < _LARGEST_SCALE:
        raise InputError(
            f"The returns' size, {np.abs(kept).max():g}, is outside 1e-30 to 1e30. Rescale them."
        )
    return rows


def suspicions(values: np.ndarray) -> list[str]:
    found = []
    if len(values) > 10 and values.min() > 0 and np.diff(values).var() < 0.5 * values.var():
        found.append(
            "These look like prices, not returns: all are positive and each is close to the last. "
            "Pass np.diff(np.log(prices)), or read the file with jg.read_returns."
        )
    if len(values) > 10 and (zeros := np.mean(values == 0)) > 0.2:
        found.append(
            f"{zeros:.0%} of the returns are exactly zero. Such ties can drive omega to zero and "
            "make the likelihood misleading; drop days without trading or use a longer period."
        )
    return found


def regressor_columns(
    model: Model, regressors: Any, index: pd.Index, rows: slice
) -> dict[str, np.ndarray] | None:
    """The model's regressors on `index[rows]`. A labelled table is matched by label."""
    names = model._regressors
    if regressors is None and not names:
        return None
    if not names:
        raise InputError(
            "regressors were given, but the model names none. Use mean=jg.ARMA(regressors=[...]) "
            "or variance_regressors=[...]."
        )
    if regressors is None:
        raise InputError(
            f"The model needs the regressors {', '.join(names)}. Pass them as regressors=."
        )
    if isinstance(regressors, pd.Series) and len(names) == 1:
        regressors = {names[0]: regressors}
    if not isinstance(regressors, Mapping | pd.DataFrame):
        table = as_floats("regressors", regressors)
        table = table[:, None] if table.ndim == 1 else table
        if table.ndim != 2 or table.shape[1] != len(names):
            raise InputError(
                f"regressors has shape {table.shape}, but needs a column for each of "
                f"{', '.join(names)}."
            )
        regressors = dict(zip(names, table.T, strict=True))
    if absent := [name for name in names if name not in regressors]:
        raise InputError(f"regressors has no column {', '.join(absent)}.")
    columns = {name: _aligned(name, regressors[name], index, rows) for name in names}
    for item in model._parameters:
        name = item.name.removeprefix("variance_")
        if (
            name in model.variance_regressors
            and item.name != name
            and item.lower == 0
            and columns[name].min() < 0
        ):
            raise InputError(
                f"The variance regressor {name} has negative values, which could make the variance "
                "negative. Square or shift it, or use EGARCH."
            )
    return columns


def _aligned(name: str, column: Any, index: pd.Index, rows: slice) -> np.ndarray:
    if (
        isinstance(column, pd.Series)
        and not isinstance(index, pd.RangeIndex)
        and not column.index.equals(index)
    ):
        absent = index[rows].difference(column.index)
        if len(absent) or not column.index.is_unique:
            cause = (
                f"it has no row for {label_text(absent[0])}" if len(absent) else "its index repeats"
            )
            raise InputError(f"The regressor {name} is misaligned with the returns: {cause}.")
        column = column.reindex(index)
    values = one_series(column, f"The regressor {name}")[0]
    if len(values) != len(index):
        raise InputError(
            f"The regressor {name} is misaligned: it has {len(values)} values for {len(index)} "
            "periods."
        )
    if not np.isfinite(values[rows]).all():
        bad = (rows.start or 0) + int(np.argmin(np.isfinite(values[rows])))
        raise InputError(f"The regressor {name} is missing or infinite at {place(index, bad)}.")
    return values[rows]


def _check_collinearity(model: Model, columns: Mapping[str, np.ndarray], length: int) -> None:
    for names, constant in (
        (model.mean.regressors, model.mean.constant),
        (model.variance_regressors, True),
    ):
        design = [np.full(length, length**-0.5)] if constant else []
        for name in names:
            design.append(columns[name] / (np.linalg.norm(columns[name]) or 1.0))
            if np.linalg.matrix_rank(np.array(design), tol=1e-9) < len(design):
                raise InputError(
                    f"The regressor {name} is collinear with the constant or the regressors "
                    "before it. Drop it."
                )


def prepare(
    returns: Any, model: Model, regressors: Any = None, *, fewest: int | None = None
) -> Sample:
    """Check a series. `fewest` replaces the length that a fit needs."""
    values, index = one_series(returns)
    rows = usable_rows(values, index, model, fewest)
    check_order(index)
    columns = regressor_columns(model, regressors, index, rows)
    if columns and fewest is None:
        _check_collinearity(model, columns, rows.stop - rows.start)
    notes = suspicions(values[rows])
    for note in notes:
        warn(note)
    if dropped := len(values) - (rows.stop - rows.start):
        notes.append(
            f"Dropped {dropped} missing value{'s' * (dropped > 1)} from the ends of the series."
        )
    return Sample(
        values[rows],
        index[rows],
        getattr(returns, "name", None),
        columns,
        rows.stop - rows.start,
        tuple(notes),
    )
