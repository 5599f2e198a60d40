"""Results as JSON, for other programs."""

import json
import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxgarch.engine.archive import Json
from jaxgarch.labels import label_text

_EXPORT_VERSION = 1
"""It changes only if a field of the JSON goes or changes its meaning."""


def plain(item: object) -> Json:
    """`item` in JSON's types, with null for a number that is not finite."""
    if isinstance(item, pd.DataFrame):
        return {
            label_text(key): plain(row)
            for key, row in zip(item.index, item.to_dict("records"), strict=True)
        }
    if isinstance(item, Mapping | pd.Series):
        return {label_text(key): plain(value) for key, value in item.items()}
    if isinstance(item, np.ndarray | np.generic):
        return plain(item.tolist())
    if isinstance(item, list | tuple):
        return [plain(entry) for entry in item]
    if isinstance(item, float):
        return item if math.isfinite(item) else None
    return item if item is None or isinstance(item, bool | int) else label_text(item)


def json_text(document: Mapping[str, object]) -> str:
    return json.dumps(
        {"format_version": _EXPORT_VERSION, **plain(document)}, indent=2, allow_nan=False
    )
