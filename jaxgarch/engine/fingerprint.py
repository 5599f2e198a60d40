"""The digest by which a checkpoint knows its call. Released checkpoints depend on every detail.

A call's settings are tuples, mappings, arrays and models. Models are read by their fields, which
are public and so keep their names. Our other classes spell out an `Identity`, so that renaming or
reordering their fields changes no digest.
"""

import dataclasses
import hashlib
from collections.abc import Mapping
from functools import partial

import jax
import numpy as np
import pandas as pd

Identity = tuple[str, dict[str, object]]
_UNSET = (None, False, ())


def identity(name: str, fields: Mapping[str, object], **optional: object) -> Identity:
    """An `optional` field is left out while it is None, False or (), as a new one must be."""
    given = {key: x for key, x in optional.items() if all(x is not unset for unset in _UNSET)}
    return name, {**fields, **given}


def fingerprint(item: object) -> str:
    """A digest of nested settings that is the same in every process. Functions count by name."""
    if isinstance(item, pd.Series | pd.DataFrame):
        return fingerprint(item.to_numpy())
    if isinstance(item, pd.Index):
        return fingerprint(len(item))
    if isinstance(item, jax.Array) and item.size > 1000:
        # The text of a long array leaves out its middle.
        return fingerprint(np.asarray(item))
    if isinstance(item, np.ndarray):
        content = f"{item.dtype.str}{item.shape}".encode() + np.ascontiguousarray(item).tobytes()
        return hashlib.sha256(content).hexdigest()
    if dataclasses.is_dataclass(item) and not isinstance(item, type):
        fields = {f.name: getattr(item, f.name) for f in dataclasses.fields(item) if f.compare}
        # Fields at their defaults are left out, so that a new option keeps old checkpoints valid.
        defaults = {f.name: f.default for f in dataclasses.fields(item)}
        chosen = {k: v for k, v in fields.items() if v is not defaults[k]}
        return fingerprint((type(item).__name__, chosen))
    if isinstance(item, partial):
        return fingerprint((item.func, item.args, item.keywords))
    if isinstance(item, Mapping):
        return fingerprint(sorted(item.items()))
    if isinstance(item, tuple | list):
        text = ",".join(map(fingerprint, item))
    elif callable(item):
        text = getattr(item, "__qualname__", type(item).__qualname__)
    else:
        text = repr(item.item() if isinstance(item, np.generic) else item)
    return hashlib.sha256(text.encode()).hexdigest()
