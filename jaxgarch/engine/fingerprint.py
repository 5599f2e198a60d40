"""The digest by which a checkpoint knows its call. Released checkpoints depend on every detail.

A call's settings are tuples, mappings, arrays and models. Models are read by their fields, which
are public and so keep their names. Our other classes spell out an `Identity`, so that renaming or
reordering their fields changes no digest.
"""

import dataclasses
import hashlib
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from numbers import Number
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxgarch.models.revisions import names_in

Identity = tuple[str, dict[str, object]]
_UNSET = (None, False, ())
_LIBRARIES = ("jaxgarch", "jax", "jaxlib", "numpy", "scipy", "pandas", "optax", "builtins")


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


class ExtraDigests(NamedTuple):
    """Digests of what `fingerprint` leaves out, or None where the settings hold none of it.

    `values` covers the order of mappings, labels, and the constants that functions capture: any
    change there is other work. `code` covers the functions' instructions and the mutable objects
    that they reach, which may change without changing a result.
    """

    values: str | None
    code: str | None


def extra_digests(settings: object) -> ExtraDigests:
    walk = _DigestWalk()
    walk.settings(settings)
    return ExtraDigests(
        *(fingerprint(found) if found else None for found in (walk.values, walk.code))
    )


class _DigestWalk:
    def __init__(self) -> None:
        self.values: list[object] = []
        self.code: list[object] = []
        self._seen: dict[int, object] = {}

    def settings(self, item: object) -> None:
        if isinstance(item, pd.Series | pd.DataFrame):
            self.values.append([list(map(str, axis)) for axis in item.axes])
        elif isinstance(item, Mapping):
            if _is_grid(item):
                self.values.append(list(map(str, item)))
            self.settings(list(item.values()))
        elif isinstance(item, tuple | list):
            for entry in item:
                self.settings(entry)
        elif isinstance(item, partial):
            self.settings((item.func, item.args, item.keywords))
        elif dataclasses.is_dataclass(item) and not isinstance(item, type):
            self.settings([getattr(item, f.name) for f in dataclasses.fields(item) if f.compare])
            self.captured(type(item), self.code)
        elif callable(item):
            self.captured(item, self.values)

    def captured(self, item: object, found: list[object]) -> None:
        """Add an object that a function reaches to `found`, or to `code` if it may be altered."""
        if item is None or isinstance(item, Number | str | bytes | np.generic):
            found.append(repr(item))
        elif isinstance(item, np.ndarray | jax.Array | pd.Series | pd.DataFrame):
            with suppress(TypeError):
                if (array := np.asarray(item)).dtype.kind != "O":
                    found.append(array)
        elif isinstance(item, tuple):
            for entry in item:
                self.captured(entry, found)
        elif id(item) not in self._seen and not isinstance(item, ModuleType):
            self._seen[id(item)] = item
            self._opened(item, found)

    def _opened(self, item: object, found: list[object]) -> None:
        if isinstance(item, partial):
            self.captured((item.func, item.args, tuple(item.keywords.items())), found)
        elif isinstance(item, MethodType):
            self.captured((item.__func__, item.__self__), found)
        elif isinstance(item, Mapping | list):
            parts = item.items() if isinstance(item, Mapping) else item
            self.captured(tuple(parts), self.code)
        elif isinstance(item, CodeType):
            self.captured((item.co_code, item.co_consts, item.co_names), self.code)
        elif hasattr(item, "__wrapped__") and not isinstance(item, FunctionType):
            self.captured(item.__wrapped__, found)
        elif str(getattr(item, "__module__", "")).partition(".")[0] in _LIBRARIES:
            if dataclasses.is_dataclass(item) and not isinstance(item, type):
                self.code.append(repr(item))
            elif not item.__module__.startswith("jaxgarch"):
                self.code.append(getattr(item, "__qualname__", type(item).__qualname__))
        elif isinstance(item, FunctionType):
            self._function(item, found)
        else:
            members = sorted(getattr(item, "__dict__", {}).items())
            own = [
                (k, x) for k, x in members if k == "__call__" or not k.startswith(("__", "_abc"))
            ]
            self.captured((tuple(own), None if isinstance(item, type) else type(item)), self.code)

    def _function(self, function: FunctionType, found: list[object]) -> None:
        self.captured(function.__code__, self.code)
        defaults = (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values())
        self.captured(defaults, found)
        for cell in function.__closure__ or ():
            with suppress(ValueError):
                self.captured(cell.cell_contents, found)
        names = names_in(function.__code__)
        self.captured(
            tuple(function.__globals__[x] for x in names if x in function.__globals__), found
        )


def _is_grid(item: Mapping[object, object]) -> bool:
    return len(item) > 1 and all(
        isinstance(x, np.ndarray | list | tuple | range | jax.Array | pd.Series)
        for x in item.values()
    )
