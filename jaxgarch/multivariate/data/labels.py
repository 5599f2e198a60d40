"""The caller's names for assets and dates: finding them, and listing them in messages."""

from collections.abc import Hashable, Iterable, Mapping
from difflib import get_close_matches
from numbers import Integral

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgarch.errors import InputError, warn
from jaxgarch.io.units import likely_weight_unit
from jaxgarch.labels import label_text, listing
from jaxgarch.notes import Note
from jaxgarch.series.arrays import as_floats
from jaxgarch.series.ordering import row_labelled
from jaxgarch.wording import option

Weights = ArrayLike | Mapping[Hashable, float] | None


def closest_name(assets: pd.Index, name: object) -> Hashable | None:
    texts = {label_text(asset).casefold(): asset for asset in assets}
    return next((texts[x] for x in get_close_matches(label_text(name).casefold(), texts, 1)), None)


def asset_places(assets: pd.Index, names: Iterable[Hashable], what: str) -> np.ndarray:
    places = {name: k for k, name in enumerate(assets)}
    names = list(names)
    if unknown := [name for name in names if not isinstance(name, Hashable) or name not in places]:
        close = closest_name(assets, unknown[0])
        hint = f"Use {listing(assets)}." if close is None else f"Did you mean {close!r}?"
        raise InputError(
            f"{option(what)} names {listing(map(repr, unknown))}, which the panel lacks. {hint}"
        )
    return np.array([places[name] for name in names], int)


def checked_weights(assets: pd.Index, weights: Weights, what: str = "weights") -> pd.Series:
    """By name where they have names, and otherwise by position. By default they are equal."""
    if weights is None:
        return pd.Series(1 / len(assets), assets, name="weight")
    if isinstance(weights, pd.DataFrame):
        if 1 not in weights.shape:
            raise InputError(f"{what} has shape {weights.shape}. Give one column, or a Series.")
        weights = weights.squeeze(axis=1 if weights.shape[1] == 1 else 0)
    named = dict(weights.items()) if isinstance(weights, Mapping | pd.Series) else None
    if isinstance(weights, pd.Series) and not weights.index.is_unique:
        twice = listing(weights.index[weights.index.duplicated()].unique())
        raise InputError(f"{option(what)} names {twice} more than once. Give each one weight.")
    if named is not None:
        asset_places(assets, named, what)
        if absent := [name for name in assets if name not in named]:
            raise InputError(
                f"{option(what)} has no weight for {listing(absent)}. Give 0 for an asset that is "
                "not held, or leave it out of the panel."
            )
    values = as_floats(what, weights if named is None else [named[name] for name in assets])
    if values.shape != (len(assets),):
        raise InputError(
            f"{what} has shape {values.shape}, but there are {len(assets)} assets. Give a weight "
            "for each, best by name."
        )
    if not (finite := np.isfinite(values)).all():
        raise InputError(
            f"The weight of {listing(assets[~finite])} is not a finite number. Correct it."
        )
    if not values.any():
        raise InputError(
            "Every weight is zero, so there is no portfolio. Give some asset a weight."
        )
    return pd.Series(values, assets, name="weight", copy=True)


def weight_notes(weights: pd.Series) -> list[Note]:
    if abs((total := weights.sum()) - 1) < 1e-3:
        return []
    text = (
        f"The weights sum to {total:,.0f}"
        if abs(total) > 1e3
        else f"The weights sum to {total:.4g}"
    )
    text += ", and are used as they are."
    match likely_weight_unit(weights.to_numpy()):
        case "percent":
            return [
                warn(Note("weights_sum", f"{text} If they are percentages, divide them by 100."))
            ]
        case "amount":
            return [
                Note("weights_read", f"{text} Each figure is in their unit times the returns'.")
            ]
    if 0 < total < 1 and (weights >= 0).all():
        text += " The figures are shares of the whole, whose rest is taken to bear no risk."
    return [Note("weights_sum", text)]


def period_place(index: pd.Index, at: Hashable) -> int:
    """The row of a label, or of a position that is no label. None is one past the end."""
    if at is None:
        return len(index)
    if isinstance(at, Integral) and (index.dtype.kind not in "iu" or int(at) < min(0, index.min())):
        if -len(index) <= int(at) < len(index):
            return int(at) % len(index)
    elif (row := row_labelled(index, at)) is not None:
        return row
    raise InputError(
        f"The fitted panel has no period {label_text(at)}. Its periods run from "
        f"{label_text(index[0])} to {label_text(index[-1])}, and `dropped` lists those left out."
    )
