"""Simulating returns."""

from functools import partial
from typing import Unpack

import numpy as np

from jaxgarch.defaults import DEFAULT_BURN
from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.engine.draws import innovations, simulated
from jaxgarch.engine.launch import slots
from jaxgarch.errors import warn
from jaxgarch.kernels.recursion import measure_in
from jaxgarch.limits import (
    MAX_LENGTH,
    MAX_SIMULATED_VALUES,
    check_burn,
    check_count,
    check_limit,
    check_seed,
)
from jaxgarch.models.model import Model
from jaxgarch.models.structure import check_has_measure
from jaxgarch.notes import Note
from jaxgarch.series.points import PointsLike, as_params
from jaxgarch.series.regressors import Columns, Regressors, regressor_columns
from jaxgarch.series.sample import check_model


def _paths(
    model: Model,
    point: np.ndarray,
    n: int,
    burn: int,
    columns: Columns | None,
    seed: int,
    numbers: range,
) -> Outputs:
    noise = innovations(model, point[None], np.asarray(numbers), burn + n, (seed, 0))[0]
    found = simulated(model, point, noise, burn, columns)
    measure = measure_in(model, found)
    return {"returns": found.returns, **({} if measure is None else {"measure": measure})}


def simulate(
    model: Model | None,
    params: PointsLike,
    n: int,
    *,
    paths: int = 1,
    burn: int = DEFAULT_BURN,
    seed: int = 0,
    regressors: Regressors | None = None,
    with_measure: bool = False,
    **run: Unpack[RunOptions],
) -> np.ndarray:
    """Simulate returns, as an array (n, paths). Path i is the same however many are drawn.

    Args:
        burn: Periods simulated first and dropped. With `burn=0` and an `init` that does not read
            the data, the path starts from the model's own presample.
        with_measure: For `Realized`, give an array (2, n, paths) of the returns and their measure.
    """
    model = check_model(model)
    point, n = as_params(model, params), check_count("n", n, 1, MAX_LENGTH)
    check_has_measure(model, with_measure)
    paths = check_count("paths", paths, 1, MAX_SIMULATED_VALUES)
    burn = check_burn(burn)
    remedy = "jg.study simulates in chunks and has no such limit."
    check_limit(f"n times paths is {n * paths:,}", n * paths, MAX_SIMULATED_VALUES, remedy)
    settings = (
        model,
        point,
        n,
        burn,
        regressor_columns(model, regressors, n, observed=False),
        check_seed(seed),
    )
    with running(run, ("simulate", settings, paths)):
        size = slots(64 * (n + burn), 1024)
        found = map_chunks(partial(_paths, *settings), range(paths), size=size, unit="paths")
    if overflowed := int((~np.isfinite(found["returns"]).all(axis=1)).sum()):
        warn(
            Note(
                "overflow",
                f"{overflowed} of {paths} paths overflowed, because the process is explosive. "
                "Use a shorter n or burn.",
            )
        )
    if with_measure:
        return np.stack([found["returns"].T, found["measure"].T])
    return np.require(found["returns"], requirements=["C", "W"]).T
