"""Confidence sets by inverting the LR test: Luger's Algorithm 2."""

from typing import Any, Unpack

import jax
from scipy import special

from jaxgarch.core._api import DEFAULT_BURN
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.errors import InputError
from jaxgarch.fitting.fit import labelled_fit
from jaxgarch.inference.lr.criterion import LikelihoodRatio
from jaxgarch.inference.lr.point_test import assumption_for, observed_maximum
from jaxgarch.inference.lr.search import search
from jaxgarch.inference.regions.ellipsoid import full_covariance
from jaxgarch.inference.regions.region import Region, accepted_ranks, region_from
from jaxgarch.kernels.solver.newton import CONVERGED
from jaxgarch.limits import (
    MAX_LENGTH,
    MAX_POINTS,
    MAX_REPLICATES,
    check_choice,
    check_count,
    check_probability,
    check_seed,
)
from jaxgarch.models.model import Model
from jaxgarch.series.points import as_points, grid_points
from jaxgarch.series.sample import check_model, prepare

_GUARANTEES = {"hybrid": "conservative", "bootstrap": "exact", "asymptotic": "approximate"}


def lr_region(
    returns: Any,
    model: Model | None = None,
    *,
    points: Any = None,
    grid: Any = None,
    box: Any = None,
    level: float = 0.95,
    method: str = "hybrid",
    replicates: int = 19,
    burn: int = DEFAULT_BURN,
    seed: int = 0,
    resolution: int = 1024,
    regressors: Any = None,
    **run: Unpack[RunOptions],
) -> Region:
    """The set of all parameter vectors that the LR test does not reject.

    Args:
        points, grid: Candidates, as in `scope`. By default a search chooses its own.
        box: (lower, upper) by name, to confine that search. Other sides widen as needed.
        method: "bootstrap" uses the Monte Carlo test, "asymptotic" the chi-square one, and "hybrid"
            keeps a point that passes either.
        replicates: Refits for each candidate, B. `level` must be a multiple of 1 / (B + 1).
        resolution: Scales the number of candidates that the search tries.
    """
    model = check_model(model)
    check_choice("method", method, _GUARANTEES)
    if sum(option is not None for option in (points, grid, box)) > 1:
        raise InputError("Give only one of points, grid and box.")
    if not model.free_names:
        raise InputError("Every parameter is fixed, so there is no confidence set.")
    sample = prepare(returns, model, regressors)
    replicates = check_count("replicates", replicates, 1, MAX_REPLICATES)
    level = check_probability("level", level)
    resolution = check_count("resolution", resolution, 64, MAX_POINTS)
    enough = (
        0
        if method == "asymptotic"
        else replicates + 1 - accepted_ranks(level, replicates + 1, "replicates", 1)
    )
    critical = float(special.chdtri(len(model.free_names), 1 - level))
    rules = (
        method,
        critical,
        enough,
        replicates,
        check_count("burn", burn, 0, MAX_LENGTH),
        check_seed(seed),
    )
    table = None if points is None else as_points(model, points)

    with running(run, ("lr_region", model, sample, rules, table, grid, box, resolution)):
        best = observed_maximum(sample, model)
        fit = labelled_fit(model, sample, jax.tree.map(lambda x: x[0], best))
        test = LikelihoodRatio(
            model, sample, fit._point, full_covariance(fit)[0], fit.loglik, *rules
        )
        table = table if grid is None else grid_points(model.names, grid, fit._point)
        verdicts, notes, fields = (
            search(test, fit, box, resolution)
            if table is None
            else (test.judge(test.checked(table)), [], {})
        )
    if best.status[0] != CONVERGED:
        notes.append("The observed sample's fit did not converge, so the set may be too large.")
    if refits := int(verdicts["refits"].sum()):
        notes.append(f"{verdicts['failed'].sum():,} of {refits:,} refits did not converge.")
    assumption = (
        "in large samples, for a true value off the bounds."
        if method == "asymptotic"
        else assumption_for(model)
    )
    return region_from(
        test,
        verdicts,
        [*sample.notes, *notes],
        method=f"likelihood ratio set ({method})",
        level=level,
        guarantee=_GUARANTEES[method],
        assumption=assumption,
        **fields,
    )
