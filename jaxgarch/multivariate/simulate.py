"""Simulating a fitted panel onward."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Unpack

import numpy as np

from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.errors import InputError, warn
from jaxgarch.kernels.correlation.recursion import NAMES
from jaxgarch.limits import (
    MAX_LENGTH,
    MAX_SIMULATED_VALUES,
    check_choice,
    check_count,
    check_limit,
    check_seed,
    scalar,
)
from jaxgarch.multivariate.futures import Plan, plan_for, simulated
from jaxgarch.multivariate.recipe import checked_values
from jaxgarch.multivariate.result import DCCFit, workings_of
from jaxgarch.multivariate.targets import asymmetry_weight
from jaxgarch.multivariate.workings import Workings
from jaxgarch.notes import Note
from jaxgarch.risk.forecast import METHODS
from jaxgarch.series.halts import warn_of_halts
from jaxgarch.series.regressors import Regressors


def _at(work: Workings, params: object) -> Workings:
    given = checked_values("params", params, work.recipe.names)
    a, b, g, _ = point = [given.get(name, x) for name, x in zip(NAMES, work.point, strict=True)]
    if (total := a + b + g * asymmetry_weight(work.recipe, work.targets)) >= 1:
        raise InputError(
            f"These params leave no stationary model: a + b, with about half of g, is {total:.4g}. "
            "It must be below 1."
        )
    return replace(work, point=np.array(point))


def _paths(plan: Plan, size: int, numbers: range) -> Outputs:
    return {"returns": simulated(plan, numbers, size)[0].mT}


def simulate(
    fit: DCCFit,
    params: Mapping[str, float] | int | None = None,
    n: int | None = None,
    *,
    paths: int = 1,
    method: str = "simulation",
    seed: int = 0,
    regressors: Regressors | None = None,
    **run: Unpack[RunOptions],
) -> np.ndarray:
    """Given a `DCCFit`, as in `simulate(fit, n)`: the next n returns, as (n, paths, assets).

    The paths go on from the sample's end, and are those behind `value_at_risk`. Path i is the same
    however many are drawn.

    Args:
        params: Other values of a, b, g or nu, as in `simulate(fit, {"a": 0.05}, n)`.
        method: "simulation" from the fitted law, or "historical", which resamples whole rows of the
            decorrelated residuals.
        regressors: The regressors' values over the n periods.
    """
    if n is None and isinstance(count := scalar(params), Integral):
        params, n = None, int(count)
    work, n = workings_of(fit), check_count("n", n, 1, MAX_LENGTH)
    paths = check_count("paths", paths, 1, MAX_SIMULATED_VALUES)
    values = n * paths * len(work.assets)
    check_limit(f"n times paths times assets is {values:,}", values, MAX_SIMULATED_VALUES)
    check_choice("method", method, METHODS[1:])
    moved, future = work if params is None else _at(work, params), work.future(regressors, n)
    with running(run, ("simulate", moved.identity(), n, paths, method, check_seed(seed), future)):
        plan = plan_for(
            moved,
            len(work.index),
            (n, paths),
            future,
            seed,
            historical=method == "historical",
            remedy="Lower n or paths.",
        )
        size = min(paths, plan.slots)
        found = map_chunks(partial(_paths, plan, size), range(paths), size=size, unit="paths")
    warn_of_halts(fit.margins.notes)
    if overflowed := int((~np.isfinite(found["returns"]).all(axis=(1, 2))).sum()):
        warn(
            Note(
                "overflow",
                f"{overflowed} of {paths} paths overflowed, because a margin is explosive. Lower "
                "n.",
            )
        )
    return np.require(found["returns"], requirements=["W"]).swapaxes(0, 1)
