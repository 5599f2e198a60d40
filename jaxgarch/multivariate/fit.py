"""`fit_dcc`: each asset's own model, and then their correlations."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Unpack

import numpy as np
import pandas as pd

from jaxgarch.engine.context import RunOptions, current, running
from jaxgarch.errors import InputError, warn
from jaxgarch.fitting.fit_many import Fits, data_of, fit_many, panel_and_model
from jaxgarch.kernels.correlation.recursion import NAMES, follows_rmgarch, parameter_names
from jaxgarch.kernels.loops import rows_of
from jaxgarch.kernels.solver.newton import CONVERGED, NOT_FINITE, STATUS_NAMES
from jaxgarch.labels import label_text, listing
from jaxgarch.limits import check_choice
from jaxgarch.models.model import Model
from jaxgarch.models.structure import observed_columns
from jaxgarch.multivariate.data.alignment import (
    GAPS,
    Aligned,
    aligned,
    check_columns,
    check_periods,
    panel_frame,
)
from jaxgarch.multivariate.data.cautions import estimate_notes, margin_notes, return_notes
from jaxgarch.multivariate.estimation.second_stage import estimate
from jaxgarch.multivariate.filter import filtered_margins, panel_inputs
from jaxgarch.multivariate.result import DCCFit, spans_of
from jaxgarch.multivariate.spec import DCCSpec, checked_values
from jaxgarch.notes import Note
from jaxgarch.series.dated import check_same_start
from jaxgarch.series.panel import Panel
from jaxgarch.series.regressors import Regressors
from jaxgarch.wording import option

_MOST_ASSETS_FOR_FULL = 40
# With fewer assets, the two likelihoods give much the same forecasts.
_FEWEST_THAT_DIFFER = 20
# The target is shrunk from this many assets, if there are fewer than so many periods for each.
_FEWEST_SHRUNK, _AMPLE_PERIODS = 10, 20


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
        warn(
            Note(
                "dropped_periods",
                f"{len(found.returns):,} of {len(frame):,} periods are kept. "
                f"{' '.join(found.notes)}",
            )
        )
    return found


def _choice_notes(method: str, assets: int) -> list[Note]:
    """docs/evidence/risk.md has the comparison."""
    text = (
        f"The {method} likelihood was chosen, since the default switches to the composite one "
        f"above {_MOST_ASSETS_FOR_FULL} assets. On 30 Dow stocks, the composite one forecast "
        "portfolios' variances better."
    )
    advice = f" To use it, set {option('method', 'composite')}." * (method == "full")
    return [Note("method", text + advice)] if assets >= _FEWEST_THAT_DIFFER else []


def _check_margins(fits: Fits, residuals: np.ndarray) -> None:
    for k in np.flatnonzero(~np.isfinite(residuals).all(axis=0)):
        raise InputError(
            f"The volatility model of {label_text(fits.params.index[k])} could not be fitted "
            f"({fits.status.iloc[k]}). Check its returns, try a simpler model, or leave it out."
        )


def fit_dcc(
    panel: Panel | Fits | DCCFit,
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
    """Fit each asset's volatility, and then a model of their conditional correlations.

    Only periods that all assets share are fitted. A warning and `dropped` count the rest.

    The composite likelihood takes every pair of up to nine assets. With more, the assets are
    ordered by their mean correlation, and each is paired with the next four. `loglik` is always the
    full one.

    `fit_dcc(100 * panel, Model(init="rugarch", max_persistence=0.999), convention="rmgarch")`
    follows rmgarch's `dccfit`, whose dcca1, dccb1, dccg1 and mshape are a, b, g and nu.

    Args:
        panel: Returns, with rows of time and a column for each asset. NaN marks a missing one.
            An earlier fit gives its returns, its regressors and, by default, its `model`.
        model: Every asset's own `Model`, as in `fit`.
        correlation: "ccc" (constant), "dcc", or "adcc", in which joint falls count for more.
        dist: The joint distribution of the innovations: "normal" or "t".
        method: The likelihood: "full", "composite" (over pairs), or "auto", which is "full" for up
            to 40 assets. With dozens of stocks, "composite" forecasts a portfolio's risk better.
        shrink: Whether to shrink the target matrix. By default it is, from 10 assets, if there are
            under 20 periods for each.
        gaps: Where some asset lacks up to 7 periods in a row, "merge" adds the others' returns to
            the next common period, which is right for log returns around a holiday. Such a
            row has that many periods' variance. "drop" keeps only the complete rows.
        fixed: Values of a, b, g or nu that are not estimated.
        convention: "rmgarch" takes that package's presample and asymmetric target.
        regressors: As in `fit_many`.

    Examples:
        >>> import jaxgarch as jg
        >>> jg.fit_dcc(jg.example_panel()).params.round(2).to_dict()
        {'a': 0.02, 'b': 0.97}
    """
    earlier = spans_of(panel) if isinstance(panel, DCCFit) else None
    panel = panel.margins if isinstance(panel, DCCFit) else panel
    panel, model, regressors = panel_and_model(panel, model, regressors)
    names = parameter_names(correlation, dist)
    check_choice("method", method, ("auto", "full", "composite"))
    check_choice("gaps", gaps, GAPS)
    if not isinstance(shrink, bool | np.bool_ | None):
        raise InputError(f"shrink must be True, False or None, not {shrink!r}.")
    as_rmgarch = follows_rmgarch(convention)
    held = checked_values("fixed", {} if fixed is None else fixed, names)
    returns, dropped, notes, spans = _common_periods(panel_frame(panel, method), model, gaps)
    periods, assets = returns.shape
    choice = []
    if method == "auto":
        method = "full" if assets <= _MOST_ASSETS_FOR_FULL else "composite"
        choice = _choice_notes(method, assets)
    if shrink is None:
        shrink = not as_rmgarch and assets >= _FEWEST_SHRUNK and periods < _AMPLE_PERIODS * assets
    spec = DCCSpec(
        model, correlation, dist, method, bool(shrink), convention, tuple(sorted(held.items()))
    )
    with running(run, ("fit_dcc", spec.identity(), returns, regressors)):
        if current().begun < 3:
            spans = np.ones_like(spans)
        # A merged row has several periods' variance, and the models are of one period's.
        fits = fit_many(returns.div(np.sqrt(spans), axis=0), model, regressors=regressors)
        check_same_start([returns.index, data_of(fits)[1]])
        residuals = filtered_margins(
            model, fits.params.to_numpy(), panel_inputs(fits), periods
        ).residuals[:, :-1]
        _check_margins(fits, residuals[0])
        dynamics, status = rows_of(estimate(spec, residuals, np.array([periods])), 0)
    if status == NOT_FINITE:
        raise InputError(
            "The fixed values are not stationary: a + b, with about half of g, must be below 1."
            if held
            else "The residuals' correlation matrix is singular. Leave out the most alike assets."
        )
    params = pd.Series(dynamics.point, NAMES, name="params")[names]
    notes += return_notes(returns, model) + margin_notes(fits, returns, residuals[0])
    notes += estimate_notes(spec, params, int(status)) + choice
    sound = status != CONVERGED or fits.converged.all()
    outcome = STATUS_NAMES[status] if sound else "margin failed"
    parts = (spec, tuple(dynamics.targets), spans if earlier is None else earlier)
    return DCCFit(params, outcome, fits, dropped, tuple(notes), *parts)
