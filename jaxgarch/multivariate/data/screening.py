"""What a panel must be for its correlations to be fitted. Each refusal names the asset."""

import numpy as np
import pandas as pd
from scipy import linalg

from jaxgarch.errors import InputError
from jaxgarch.labels import label_text, listing
from jaxgarch.limits import MAX_ASSETS, MAX_FULL_ASSETS, MAX_PANEL_VALUES, check_limit
from jaxgarch.models.model import Model
from jaxgarch.notes import Note
from jaxgarch.series.arrays import as_floats
from jaxgarch.series.ordering import check_order
from jaxgarch.series.panel import Panel, numeric_panel
from jaxgarch.series.sample import fewest_for, usable_rows
from jaxgarch.wording import either, option

_SPARE_PERIODS = 30
# An asset is collinear if the earlier ones leave less than this share of its variance unexplained.
_LEAST_OWN_SHARE = 1e-6


def _leave_out() -> str:
    return either("Leave it out of the panel.", "Leave it out with --exclude.")


def _check_size(shape: tuple[int, ...], method: str) -> None:
    periods, assets = shape
    check_limit(f"The panel has {assets:,} assets", assets, MAX_ASSETS, "Choose fewer.")
    values = periods * assets
    check_limit(f"The panel has {values:,} values", values, MAX_PANEL_VALUES, "Shorten it.")
    if method == "full":
        request, remedy = f"The full likelihood has {assets} assets", option("method", "composite")
        check_limit(request, assets, MAX_FULL_ASSETS, f"Use {remedy}.")


def panel_frame(panel: Panel, method: str) -> pd.DataFrame:
    """The panel as floats with labels, in order and within the limits."""
    if len(shape := getattr(panel, "shape", ())) == 2:
        _check_size(shape, method)
    panel, unread = numeric_panel(panel)
    values = as_floats("panel", panel)
    if values.ndim != 2 or values.shape[1] < 2 or not len(values):
        raise InputError(
            f"The panel has shape {values.shape}, but needs rows of time and a column for each of "
            f"two or more assets. For one series, use {either('jg.fit', 'jaxgarch report')}."
        )
    _check_size(values.shape, method)
    labels = (panel.index, panel.columns) if isinstance(panel, pd.DataFrame) else ()
    frame = pd.DataFrame(values, *labels)
    for k in unread:
        raise InputError(
            f"The column {label_text(frame.columns[k])} does not hold numbers. {_leave_out()} "
            "Dates belong in the index."
        )
    check_order(frame.index)
    return frame


def fewest_periods(model: Model, assets: int) -> int:
    return max(fewest_for(model), model.hold_back + assets + _SPARE_PERIODS)


def check_periods(returns: pd.DataFrame, model: Model, notes: list[Note]) -> None:
    periods, assets = returns.shape
    if periods < (needed := fewest_periods(model, assets)):
        supported = periods - model.hold_back - _SPARE_PERIODS
        fewer = f", or at most {supported:,} assets" * (2 <= supported < assets)
        raise InputError(
            f"The {assets:,} assets ({listing(returns.columns)}) share {periods:,} periods, too "
            f"few to support them: they need at least {needed:,}. Use more periods{fewer}. "
            + " ".join(notes)
        )


def check_columns(returns: pd.DataFrame, model: Model) -> None:
    values, names = returns.to_numpy(), [label_text(name) for name in returns]
    for name, column in zip(names, values.T, strict=True):
        if (column == column[0]).all():
            raise InputError(
                f"{name} is constant: every return is {column[0]:g}, so it has no correlation. "
                + _leave_out()
            )
        try:
            usable_rows(column, returns.index, model, None)
        except InputError as error:
            raise InputError(f"{name} cannot be fitted. {error}") from None
    correlation = np.corrcoef(values.T)
    lower, broke_at = linalg.lapack.dpotrf(correlation, lower=True)
    own_share = lower.diagonal() ** 2
    if broke_at:
        own_share[broke_at - 1 :] = 0.0
    for k in np.flatnonzero(own_share < _LEAST_OWN_SHARE):
        loads = np.abs(linalg.cho_solve((lower[:k, :k], True), correlation[:k, k]))
        others = [names[j] for j in np.flatnonzero(loads > 1e-3 * loads.max())]
        relation = "repeats" if len(others) == 1 else "is collinear with"
        raise InputError(
            f"{names[k]} {relation} {listing(others)}: its returns follow from theirs, so the "
            f"correlation matrix is singular. {_leave_out()}"
        )
