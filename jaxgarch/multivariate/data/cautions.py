"""Reasons to doubt a correlation fit: in its returns, its margins and its estimates."""

import numpy as np
import pandas as pd

from jaxgarch.errors import warn
from jaxgarch.fitting.cautions import EXTREME_RESIDUAL, estimate_degeneracies
from jaxgarch.fitting.fit_many import Fits
from jaxgarch.io.units import mixed_unit_notes
from jaxgarch.kernels.solver.newton import CONVERGED, STATUS_NAMES
from jaxgarch.labels import label_text, listing
from jaxgarch.models.model import Model
from jaxgarch.multivariate.estimation.search import NU_RANGE
from jaxgarch.multivariate.spec import DCCSpec
from jaxgarch.notes import Note, about
from jaxgarch.series.slips import STALE_SHARE, look_like_prices
from jaxgarch.wording import either, option

# A lagged correlation below this changes a portfolio's risk little.
_LEAST_LAGGED = 0.2
# One crash must not decide a correlation.
_LARGEST_COUNTED = 4.0


def return_notes(returns: pd.DataFrame, model: Model) -> list[Note]:
    notes, assets = [], returns.columns
    if (prices := look_like_prices(returns.to_numpy(), model)).any():
        notes.append(
            Note(
                "prices_as_returns",
                f"The values of {listing(assets[prices])} look like prices, not returns. "
                + either("Pass their log differences.", "Use --kind prices."),
            )
        )
    else:
        notes += mixed_unit_notes(returns)
    return notes + zero_return_notes(returns)


def zero_return_notes(returns: pd.DataFrame) -> list[Note]:
    values = returns.to_numpy()
    if not (stale := (values == 0).sum(axis=0) > STALE_SHARE * (~np.isnan(values)).sum(0)).any():
        return []
    text = (
        f"Over {STALE_SHARE:.0%} of the returns of {listing(returns.columns[stale])} are exactly "
        "zero. Stale prices hide correlation, so use longer periods or leave the asset out."
    )
    return [warn(Note("many_zeros", text))]


def closing_time_notes(assets: pd.Index, residuals: np.ndarray) -> list[Note]:
    """Names each asset that follows another a period late. `residuals` may hold NaN."""
    present = (~np.isnan(residuals)).astype(np.float32)
    z = np.nan_to_num(residuals).clip(-_LARGEST_COUNTED, _LARGEST_COUNTED).astype(np.float32)
    z /= np.sqrt((z * z).sum(axis=0) / present.sum(axis=0))
    shared = np.maximum(present.T @ present, 1)
    lagged = z[1:].T @ z[:-1] / shared
    np.fill_diagonal(lagged, 0)
    # The largest of so many chance correlations is about the first term.
    chance = (np.sqrt(4 * np.log(len(assets))) + 2.5) / np.sqrt(shared)
    sizes = np.abs(lagged) * (np.abs(lagged) > np.maximum(chance, _LEAST_LAGGED))
    pairs = [
        f"{label_text(assets[k])} follows {label_text(assets[j])} (correlation "
        f"{z[:, k] @ z[:, j] / shared[k, j]:.2f} on the same date, "
        f"{lagged[k, j]:.2f} a period later)"
        for k in np.argsort(-sizes.max(axis=1))
        if sizes[k, j := sizes[k].argmax()]
    ]
    text = (
        f"Different closing times seem to hide a correlation: {listing(pairs)}. Figures for "
        "several periods then understate how far such assets move together, and a hedge between "
        "them looks worse than it is. Use weekly returns, or prices of one time of day."
    )
    return [warn(Note("closing_times", text))] if pairs else []


def _degeneracy_notes(fits: Fits, returns: pd.DataFrame) -> list[Note]:
    """What each margin's own fit would say, with the assets that it is said of."""
    owners: dict[Note, list[object]] = {}
    limits, params = fits.at_bound.columns.to_numpy(), fits.params.to_dict("records")
    held = (tuple(limits[flags]) for flags in fits.at_bound.to_numpy(bool))
    for name, values, own, at_bound in zip(
        returns, returns.to_numpy().T, params, held, strict=True
    ):
        for note in estimate_degeneracies(fits.model, values, own, at_bound):
            owners.setdefault(note, []).append(name)
    return [
        about(f"The volatility model of {listing(names)}", note) for note, names in owners.items()
    ]


def extreme_notes(returns: pd.DataFrame, residuals: np.ndarray) -> list[Note]:
    rows, sizes = np.abs(residuals).argmax(axis=0), np.abs(residuals).max(axis=0)
    if not len(extreme := [k for k in np.argsort(-sizes) if sizes[k] > EXTREME_RESIDUAL]):
        return []
    (worst, *others), assets, dates = extreme, returns.columns, returns.index[rows]
    rest = listing(f"{label_text(assets[k])} ({label_text(dates[k])})" for k in others)
    return [
        Note(
            "extreme_return",
            f"The most extreme return, {returns.iat[rows[worst], worst]:.4g} of "
            f"{label_text(assets[worst])} at {label_text(dates[worst])}, is {sizes[worst]:.0f} "
            "times its volatility. Check that it is no error."
            + (f" Others over {EXTREME_RESIDUAL:g} times: {rest}." if others else ""),
        )
    ]


def margin_notes(fits: Fits, returns: pd.DataFrame, residuals: np.ndarray) -> list[Note]:
    """`fit_many` has already warned of the halts."""
    notes = []
    if len(failed := returns.columns[~fits.converged.to_numpy()]):
        text = (
            f"The volatility model of {listing(failed)} did not converge. Check those returns, "
            "try a simpler model, or leave the asset out."
        )
        notes.append(warn(Note("not_converged", text)))
    notes += [*fits.notes, *_degeneracy_notes(fits, returns), *extreme_notes(returns, residuals)]
    notes += closing_time_notes(returns.columns, residuals)
    if "persistence" in fits.at_bound and (capped := fits.at_bound["persistence"].to_numpy()).any():
        notes.append(
            Note(
                "persistence_at_bound",
                f"The persistence of {listing(returns.columns[capped])} is at its bound, so those "
                "volatility forecasts barely return to a long-run level.",
            )
        )
    return notes


def estimate_notes(spec: DCCSpec, params: pd.Series, status: int) -> list[Note]:
    notes, free = [], params[spec.free_names]
    if status != CONVERGED:
        notes.append(
            Note(
                "not_converged",
                f"The correlations' fit did not converge ({STATUS_NAMES[status]}). Do not rely on "
                f"it. Check the data, or try {option('correlation', 'ccc')}.",
            )
        )
        warn(notes[-1])
    if "a" in free and not params.filter(["a", "g"]).any():
        notes.append(
            Note(
                "unidentified",
                "a is zero, so the fitted correlations are constant and b has no effect. "
                f"{option('correlation', 'ccc')} is the same model.",
            )
        )
    elif at_zero := list(free.index[free == 0]):
        notes.append(
            Note(
                "at_bound",
                f"The estimate of {' and '.join(at_zero)} is zero, its lower bound, so that term "
                "plays no part in the correlations.",
            )
        )
    if "nu" in free and np.isclose(free["nu"], NU_RANGE).any():
        notes.append(
            Note("at_bound", f"nu is at an end of its range, {NU_RANGE[0]:g} to {NU_RANGE[1]:g}.")
        )
    return notes
