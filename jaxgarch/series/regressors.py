"""Checking the caller's regressors, and aligning them with the returns."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgarch.errors import InputError
from jaxgarch.labels import label_text
from jaxgarch.models.model import Model, parameters_of
from jaxgarch.models.structure import regressors_of
from jaxgarch.series.arrays import as_floats, one_series, place

Regressors = ArrayLike | Mapping[str, ArrayLike]
Columns = dict[str, np.ndarray]


def regressor_columns(
    model: Model, regressors: Regressors | None, index: pd.Index, rows: slice
) -> Columns | None:
    """The model's regressors on `index[rows]`. A labelled table is matched by label."""
    names = regressors_of(model)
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
    for item in parameters_of(model):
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


def _aligned(name: str, column: ArrayLike, index: pd.Index, rows: slice) -> np.ndarray:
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


def check_collinearity(model: Model, columns: Mapping[str, np.ndarray], length: int) -> None:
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
