"""Reasons to doubt a correlation fit: in its returns, its margins and its estimates."""

import numpy as np
import pandas as pd

from jaxgarch.errors import warn
from jaxgarch.fitting.cautions import EXTREME_RESIDUAL
from jaxgarch.fitting.fit_many_result import Fits
from jaxgarch.kernels.solver.newton import CONVERGED, STATUS_NAMES
from jaxgarch.labels import label_text
from jaxgarch.models.model import Model
from jaxgarch.models.walls import INVERTIBILITY
from jaxgarch.multivariate.naming import listing
from jaxgarch.multivariate.recipe import Recipe
from jaxgarch.multivariate.space import NU_RANGE
from jaxgarch.series.slips import STALE_SHARE, look_like_prices
from jaxgarch.wording import either, option

# Units may be mixed if one deviation is too large for a decimal, and so many times another.
_LARGEST_DECIMAL, _UNLIKE = 0.3, 30


def return_notes(returns: pd.DataFrame, model: Model) -> list[str]:
    notes, assets, deviation = [], returns.columns, returns.std().to_numpy()
    large = deviation > max(_LARGEST_DECIMAL, _UNLIKE * deviation.min())
    if (prices := look_like_prices(returns.to_numpy(), model)).any():
        notes.append(
            f"The values of {listing(assets[prices])} look like prices, not returns. "
            + either("Pass their log differences.", "Use --kind prices.")
        )
    elif large.any():
        notes.append(
            f"The returns of {listing(assets[large])} are over {_UNLIKE} times as large as those "
            f"of {label_text(assets[deviation.argmin()])}. A portfolio needs one unit, so check "
            "that percentages and decimals are not mixed."
        )
    if (stale := (returns.to_numpy() == 0).mean(axis=0) > STALE_SHARE).any():
        notes.append(
            f"Over {STALE_SHARE:.0%} of the returns of {listing(assets[stale])} are exactly zero. "
            "Stale prices hide correlation, so use longer periods or leave the asset out."
        )
        warn(notes[-1])
    return notes


def margin_notes(fits: Fits, returns: pd.DataFrame, residuals: np.ndarray) -> list[str]:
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
    row, column = np.unravel_index(np.abs(residuals).argmax(), residuals.shape)
    if (size := abs(residuals[row, column])) > EXTREME_RESIDUAL:
        notes.append(
            f"The most extreme return, {returns.iat[row, column]:.4g} of "
            f"{label_text(assets[column])} at {label_text(returns.index[row])}, is {size:.0f} "
            "times its volatility. Check that it is no error."
        )
    return notes


def estimate_notes(recipe: Recipe, params: pd.Series, status: int) -> list[str]:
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
        notes.append(
            f"The estimate of {' and '.join(at_zero)} is zero, its lower bound, so that term plays "
            "no part in the correlations."
        )
    if "nu" in free and np.isclose(free["nu"], NU_RANGE).any():
        notes.append(f"nu is at an end of its range, {NU_RANGE[0]:g} to {NU_RANGE[1]:g}.")
    return notes
