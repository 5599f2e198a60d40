"""Confidence sets by inverting the LR test: Luger's Algorithm 2."""

from __future__ import annotations

from typing import Unpack

from numpy.typing import ArrayLike

from jaxgarch.defaults import DEFAULT_BURN
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.errors import InputError
from jaxgarch.fitting.fit import labelled_fit
from jaxgarch.fitting.fit_result import Fit, evaluation_of, returns_and_model
from jaxgarch.inference.lr.algorithms import critical_value, exceedances_needed, observed_maximum
from jaxgarch.inference.lr.criterion import LRCriterion
from jaxgarch.inference.lr.nulls import assumption_for, testable_part
from jaxgarch.inference.lr.search import search_set
from jaxgarch.inference.regions.criterion import Findings, Promise
from jaxgarch.inference.regions.region import Region, region_from
from jaxgarch.limits import (
    MAX_POINTS,
    check_burn,
    check_choice,
    check_count,
    check_probability,
    check_replicates,
    check_seed,
)
from jaxgarch.models.model import ByName, Ends, Model
from jaxgarch.notes import Note
from jaxgarch.series.points import Grid, PointsLike, as_points, grid_points, grid_size
from jaxgarch.series.regressors import Regressors
from jaxgarch.series.sample import prepare
from jaxgarch.wording import keyword

_GUARANTEES = {"hybrid": "conservative", "bootstrap": "exact", "asymptotic": "approximate"}


def lr_region(
    returns: ArrayLike | Fit,
    model: Model | None = None,
    *,
    points: PointsLike | None = None,
    grid: Grid | None = None,
    box: ByName[Ends] | None = None,
    level: float = 0.95,
    method: str = "hybrid",
    replicates: int = 19,
    burn: int = DEFAULT_BURN,
    seed: int = 0,
    resolution: int = 1024,
    regressors: Regressors | None = None,
    **run: Unpack[RunOptions],
) -> Region:
    """The set of all parameter vectors that the LR test does not reject.

    This is Luger's Monte Carlo likelihood ratio (LR) set. A refit that does not converge keeps the
    likelihood that it reached, as the observed fit would, so the test stays exact. The search
    doubles its box across any face that the set reaches. For `Realized`, `Switching` and `MIDAS` it
    is bounded, and a note says when the set may reach further. `burn` should be several times the
    half-life.

    Args:
        points, grid: Candidates, as in `scope`. By default a search chooses its own.
        box: (lower, upper) by name, to confine that search. Other sides widen as needed.
        method: "bootstrap" uses the Monte Carlo test, "asymptotic" the chi-square one, and "hybrid"
            keeps a point that passes either.
        replicates: Refits for each candidate, B. `level` must be a multiple of 1 / (B + 1).
        resolution: Scales the number of candidates that the search tries.

    Examples:
        >>> import jaxgarch as jg
        >>> returns = 100 * jg.example_returns(start="2016")
        >>> points = {"mu": 0.07, "omega": 0.1, "alpha1": 0.07, "beta1": [0.5, 0.9]}
        >>> jg.lr_region(returns, points=points).inside.tolist()
        [False, True]
    """
    returns, model, regressors = returns_and_model(returns, model, regressors)
    check_choice("method", method, _GUARANTEES)
    if sum(option is not None for option in (points, grid, box)) > 1:
        raise InputError("Give only one of points, grid and box.")
    if not model.free_names:
        raise InputError(
            "Every parameter is fixed, so there is no confidence set. "
            f"Leave one out of {keyword('fixed')}."
        )
    sample = prepare(returns, model, regressors)
    replicates = check_replicates(replicates, 1)
    level = check_probability("level", level)
    resolution = check_count("resolution", resolution, 64, MAX_POINTS)
    enough = 0 if method == "asymptotic" else exceedances_needed(level, replicates)
    rules = (
        method,
        critical_value(model, level),
        enough,
        replicates,
        check_burn(burn),
        check_seed(seed),
    )
    table = None if points is None else as_points(model, points)

    candidates = (resolution if table is None else len(table)) if grid is None else grid_size(grid)
    # Most candidates are settled by a part of their replicates.
    refits = candidates * replicates // 4 * bool(enough)
    with running(
        run,
        ("lr_region", model, sample.identity(), rules, table, grid, box, resolution),
        fitted=(1 + refits) * len(sample),
    ):
        fit = labelled_fit(model, sample, observed_maximum(sample, model))
        fitted = evaluation_of(fit)
        cov = fitted.full_covariance()[0]
        test = LRCriterion(model, sample, fitted.point, cov, fit.loglik, *rules, known_fit=fit)
        notes: list[Note] = []
        if grid is not None:
            table, notes = testable_part(model, grid_points(model.names, grid, fitted.point))
        if table is None:
            findings = search_set(test, box, resolution)
        else:
            findings = Findings(test.judge(test.checked(table)))
    if not fit.converged:
        notes.append(
            Note(
                "not_converged",
                "The observed sample's fit did not converge, so the set may be too large.",
            )
        )
    if refits := int(findings.verdicts["refits"].sum()):
        notes.append(
            Note(
                "failed_replicates",
                f"{findings.verdicts['failed'].sum():,} of {refits:,} refits did not converge.",
            )
        )
    assumption = (
        "in large samples, for a true value off the bounds."
        if method == "asymptotic"
        else assumption_for(model)
    )
    promise = Promise(f"likelihood ratio set ({method})", level, _GUARANTEES[method], assumption)
    promise = promise.holding([x for x in model.free_names if grid is not None and x not in grid])
    return region_from(test, findings.noting(*notes, first=sample.notes), promise)
