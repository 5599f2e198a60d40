"""Simulating returns."""

from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxgarch.core._api import DEFAULT_BURN
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.engine.draws import innovations, simulated
from jaxgarch.engine.launch import slots
from jaxgarch.errors import InputError
from jaxgarch.limits import MAX_LENGTH, MAX_SIMULATED_VALUES, check_count, check_seed
from jaxgarch.models.model import Model
from jaxgarch.series.points import as_params
from jaxgarch.series.sample import check_model, regressor_columns, warn


def _paths(
    model: Model, point: np.ndarray, n: int, burn: int, columns: Any, seed: int, numbers: range
) -> Any:
    noise = innovations(model, point[None], np.asarray(numbers), burn + n, (seed, 0))[0]
    return {"returns": simulated(model, point, noise, burn, columns)}


def simulate(
    model: Model | None,
    params: Any,
    n: int,
    *,
    paths: int = 1,
    burn: int = DEFAULT_BURN,
    seed: int = 0,
    regressors: Any = None,
    **run: Unpack[RunOptions],
) -> np.ndarray:
    """Simulate returns, as an array (n, paths). Path i is the same however many are drawn.

    Args:
        burn: Periods simulated first and dropped. With `burn=0` and an `init` that does not read
            the data, the path starts from the model's own presample.
    """
    model = check_model(model)
    point, n = as_params(model, params), check_count("n", n, 1, MAX_LENGTH)
    paths = check_count("paths", paths, 1, MAX_SIMULATED_VALUES)
    burn = check_count("burn", burn, 0, MAX_LENGTH)
    if n * paths > MAX_SIMULATED_VALUES:
        raise InputError(
            f"n times paths is {n * paths:,}, past the limit of {MAX_SIMULATED_VALUES:,}. "
            "jg.study simulates in chunks and has no such limit."
        )
    settings = (
        model,
        point,
        n,
        burn,
        regressor_columns(model, regressors, pd.RangeIndex(n), slice(None)),
        check_seed(seed),
    )
    with running(run, ("simulate", settings, paths)):
        size = slots(64 * (n + burn), 1024)
        found = map_chunks(partial(_paths, *settings), range(paths), size=size, unit="paths")[
            "returns"
        ]
    if overflowed := int((~np.isfinite(found).all(axis=1)).sum()):
        warn(
            f"{overflowed} of {paths} paths overflowed, because the process is explosive. "
            "Use a shorter n or burn."
        )
    return np.require(found, requirements=["C", "W"]).T
