"""The numbers that a user can read from a result, by path."""

import dataclasses
import math
import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd

import jaxgarch as jg

_LONGEST_TABLE = 50


def _parts(result):
    """Beside its tables, what only a whole result can work out: a loaded one must do so too."""
    if isinstance(result, jg.Model):
        fields = dataclasses.asdict(result)
        limits = {name: dict(fields[name]) for name in ("fixed", "bounds")}
        return {**fields, **limits, "position": {x: k for k, x in enumerate(result.names)}}
    parts = {"document": result.to_dict()}
    if len(table := result.to_frame()) <= _LONGEST_TABLE:
        parts["table"] = table
    if isinstance(result, jg.Fit):
        parts["last"] = [result.volatility.iloc[-1], result.residuals.iloc[-1]]
    if isinstance(result, jg.Fits):
        parts["first"] = result[next(iter(result))].volatility.iloc[-1]
    if isinstance(result, jg.Region):
        parts["retested"] = result.contains(result.points.iloc[:12])
    if isinstance(result, jg.Bootstrap):
        parts["intervals"] = result.intervals(0.8, "basic")
        if result.method == "residual bootstrap":
            with warnings.catch_warnings(action="ignore", category=jg.JaxgarchWarning):
                parts["studentized"] = result.intervals(0.5, "studentized")
    return parts


def readings(item, path=""):
    """Text and NaN are left out: wording may improve, and a gap may be filled."""
    if isinstance(item, pd.DataFrame):
        if "metric" in item:
            item = item.set_index(["n", "method", "metric", "parameter"])
        item = {name: column.to_dict() for name, column in item.items()}
    elif isinstance(item, jg.Model) or hasattr(item, "to_json"):
        item = _parts(item)
    elif hasattr(item, "__array__"):
        item = np.asarray(item).tolist()
    if isinstance(item, Mapping | list | tuple):
        found = {}
        for key, entry in item.items() if isinstance(item, Mapping) else enumerate(item):
            found |= readings(entry, f"{path}/{key}")
        return found
    return {path: item} if isinstance(item, int | float) and not math.isnan(item) else {}
