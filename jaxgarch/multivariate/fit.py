"""`fit_dcc`: each asset's own model, and then their correlations."""

from collections.abc import Mapping
from typing import Unpack

import numpy as np
import pandas as pd

from jaxgarch.engine.context import RunOptions, running
from jaxgarch.errors import InputError, warn
from jaxgarch.fitting.cautions import EXTREME_RESIDUAL
from jaxgarch.fitting.fit_many import fit_many
from jaxgarch.fitting.fit_many_result import Fits
from jaxgarch.kernels.correlation.recursion import NAMES, follows_rmgarch, parameter_names
from jaxgarch.kernels.loops import rows_of
from jaxgarch.kernels.solver.newton import CONVERGED, NOT_FINITE, STATUS_NAMES
from jaxgarch.labels import label_text
from jaxgarch.limits import check_choice
from jaxgarch.models.model import Model
from jaxgarch.models.structure import observed_columns
from jaxgarch.models.walls import INVERTIBILITY
from jaxgarch.multivariate.alignment import GAPS, Aligned, aligned
from jaxgarch.multivariate.estimation import estimate
from jaxgarch.multivariate.naming import listing
from jaxgarch.multivariate.recipe import Recipe, checked_values
from jaxgarch.multivariate.result import DCCFit
from jaxgarch.multivariate.screening import check_columns, check_periods, panel_frame
from jaxgarch.multivariate.space import NU_RANGE
from jaxgarch.multivariate.workings import filtered_margins
from jaxgarch.series.panel import Panel
from jaxgarch.series.regressors import Regressors
from jaxgarch.series.sample import check_model
from jaxgarch.wording import either, option

_MOST_ASSETS_FOR_FULL = 40
# The target is shrunk from this many assets, if there are fewer than so many periods for each.
_FEWEST_SHRUNK, _AMPLE_PERIODS = 10, 20
_STALE_SHARE = 0.2


def _common_periods(frame: pd.DataFrame, model: Model, gaps: str) -> Aligned:
    found = aligned(frame, gaps)
    check_periods(found.returns, model, found.notes)
    if observed_columns(model) and (found.dropped.reason == "merged").any():
        raise InputError(
            f"{listing(found.dropped.asset[found.dropped.reason == 'merged'].unique())} has gaps, "
            f"and periods with regressors cannot be merged. Use {option('gaps', 'drop')}."
        )
    check_columns(found.returns, model)
    if (found.dropped.reason != "empty").any():
        warn(f"{len(found.returns):,} of {len(frame):,} periods are kept. {' '.join(found.notes)}")
    return found


def _check_margins(fits: Fits, residuals: np.ndarray) -> None:
    for k in np.flatnonzero(~np.isfinite(residuals).all(axis=0)):
        raise InputError(
            f"The margin of {label_text(fits.params.index[k])} could not be fitted "
            f"({fits.status.iloc[k]}). Check its returns, try a simpler model, or leave it out."
        )


def _margin_notes(fits: Fits, returns: pd.DataFrame, residuals: np.ndarray) -> list[str]:
    notes, assets = [], returns.columns
    if not fits.converged.all():
        notes.append(
            f"The margin of {listing(assets[~fits.converged.to_numpy()])} did not converge. Check "
            "those returns, try a simpler model, or leave the asset out."
        )
        warn(notes[-1])
    if INVERTIBILITY in fits.at_bound and (edge := fits.at_bound[INVERTIBILITY].to_numpy()).any():
        notes.append(
            f"The margin of {listing(assets[edge])} lies at the edge of invertibility, so its "
            f"forecasts can be far off. Use more periods, or {either('GJR', '--family gjr')}."
        )
    if (stale := (returns.to_numpy() == 0).mean(axis=0) > _STALE_SHARE).any():
        notes.append(
            f"Over {_STALE_SHARE:.0%} of the returns of {listing(assets[stale])} are exactly zero. "
            "Stale prices hide correlation, so use longer periods or leave the asset out."
        )
        warn(notes[-1])
    row, column = np.unravel_index(np.abs(residuals).argmax(), residuals.shape)
    if (size := abs(residuals[row, column])) > EXTREME_RESIDUAL:
        notes.append(
            f"The most extreme return, {returns.iat[row, column]:.4g} of "
            f"{label_text(assets[column])} at {label_text(returns.index[row])}, is {size:.0f} "
            "times its volatility. Check that it is no error."
        )
    return notes


def _estimate_notes(recipe: Recipe, params: pd.Series, status: int) -> list[str]:
    notes, free = [], params[recipe.free_names]
    if status != CONVERGED:
        notes.append(
            f"The correlations' fit did not converge ({STATUS_NAMES[status]}). Do not rely on it. "
            f"Check the data, or try {option('correlation', 'ccc')}."
        )
        warn(notes[-1])
    if "a" in free and not params.filter(["a", "g"]).any():
        notes.append(
            "a is zero, so the fitted correlations are constant and b has no effect. "
            f"{option('correlation', 'ccc')} is the same model."
        )
    elif at_zero := list(free.index[free == 0]):
        notes.append(f"On the lower bound of zero: {', '.join(at_zero)}.")
    if "nu" in free and np.isclose(free["nu"], NU_RANGE).any():
        notes.append(f"nu is at an end of its range, {NU_RANGE[0]:g} to {NU_RANGE[1]:g}.")
    return notes


def fit_dcc(
    panel: Panel,
    model: Model | None = None,
    *,
    correlation: str = "dcc",
    dist: str = "normal",
    method: str = "auto",
    shrink: bool | None = None,
    gaps: str = "merge",
    fixed: Mapping[str, float] | None = None,
    convention: str = "jaxgarch",
    regressors: Regressors | None = None,
    **run: Unpack[RunOptions],
) -> DCCFit:
    """Fit a conditional correlation model in two stages: the margins, and then their correlations.

    Only periods that all assets share are fitted. A warning and `dropped` count the rest.

    Args:
        panel: Returns, with rows of time and a column for each asset. NaN marks a missing one.
        model: Every asset's own `Model`, as in `fit`.
        correlation: "ccc" (constant), "dcc", or "adcc", in which joint falls count for more.
        dist: The joint law of the innovations: "normal" or "t".
        method: The likelihood: "full", "composite" (over pairs), or "auto", which is "full" for up
            to 40 assets.
        shrink: Whether to shrink the target matrix. By default it is, from 10 assets, if there are
            under 20 periods for each.
        gaps: Where some asset lacks up to 7 periods in a row, "merge" adds the others' returns to
            the next common period, which is right for log returns around a holiday. "drop" keeps
            only the complete rows.
        fixed: Values of a, b, g or nu that are not estimated.
        convention: "rmgarch" takes that package's presample and asymmetric target.
        regressors: As in `fit_many`.
    """
    model, names = check_model(model), parameter_names(correlation, dist)
    check_choice("method", method, ("auto", "full", "composite"))
    check_choice("gaps", gaps, GAPS)
    if not isinstance(shrink, bool | np.bool_ | None):
        raise InputError(f"shrink must be True, False or None, not {shrink!r}.")
    as_rmgarch = follows_rmgarch(convention)
    held = checked_values("fixed", {} if fixed is None else fixed, names)
    returns, dropped, notes = _common_periods(panel_frame(panel, method), model, gaps)
    periods, assets = returns.shape
    if method == "auto":
        method = "full" if assets <= _MOST_ASSETS_FOR_FULL else "composite"
    if shrink is None:
        shrink = not as_rmgarch and assets >= _FEWEST_SHRUNK and periods < _AMPLE_PERIODS * assets
    recipe = Recipe(
        model, correlation, dist, method, bool(shrink), convention, tuple(sorted(held.items()))
    )
    with running(run, ("fit_dcc", recipe.identity(), returns, regressors)):
        fits = fit_many(returns, model, regressors=regressors)
        residuals = filtered_margins(fits).residuals[:, :-1]
        _check_margins(fits, residuals[0])
        dynamics, status = rows_of(estimate(recipe, residuals, np.array([periods])), 0)
    if status == NOT_FINITE:
        raise InputError(
            "The fixed values are not stationary: a + b, with about half of g, must be below 1."
            if held
            else "The residuals' correlation matrix is singular. Leave out the most alike assets."
        )
    params = pd.Series(dynamics.point, NAMES, name="params")[names]
    notes += _margin_notes(fits, returns, residuals[0]) + _estimate_notes(
        recipe, params, int(status)
    )
    sound = status != CONVERGED or fits.converged.all()
    outcome = STATUS_NAMES[status] if sound else "margin failed"
    return DCCFit(params, outcome, fits, dropped, tuple(notes), recipe, tuple(dynamics.targets))
