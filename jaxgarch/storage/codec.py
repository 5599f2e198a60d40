"""Results to and from JSON and arrays, with no pickle, in the format of docs/reference/formats.md.

A file's `content` is a tree of JSON values, and of objects with these keys:

- class, own, fields: a result, a model or a part of one. `own` marks a caller's class.
- array: the array in the .npy file of that name.
- float: a number that is not finite, as text.
- note, code: a note and its code.
- tuple; mapping: a sequence; pairs of a key and a value.
- series, labels, name; frame, labels, columns: a Series; a DataFrame by columns.
- index, names: a range, values, periods, levels, categories, interval ends, or UTC times with a
  zone and a frequency.
- label; date; time: one time stamp, period or interval; one date; one time of day.
- function: the name of a caller's function. The result opens without it, but cannot rerun its test.
"""

import dataclasses
import datetime
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxgarch.engine.archive import Json
from jaxgarch.errors import InputError
from jaxgarch.io.zones import zone_text
from jaxgarch.notes import Note
from jaxgarch.storage.calendars import dates_from
from jaxgarch.storage.schema import record_for, record_named


@dataclasses.dataclass(frozen=True)
class _AbsentFunction:
    """Stands for a caller's function, so that the rest of a result opens without it."""

    name: str

    def __call__(self, *args: object) -> None:
        raise InputError(
            f"This needs your function {self.name}. Load the file with custom=[{self.name}]."
        )


class Encoder:
    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}

    def __call__(self, item: object) -> Json:
        item = pd.Index([item])[0] if isinstance(item, np.datetime64 | np.timedelta64) else item
        item = item.item() if isinstance(item, np.generic) else item
        if isinstance(item, float) and not math.isfinite(item):
            return {"float": str(item)}
        if isinstance(item, Note):
            return {"note": str(item), "code": item.code}
        if item is None or isinstance(item, bool | int | float | str):
            return item
        if isinstance(item, np.ndarray) and item.dtype.kind != "O":
            self.arrays[name := str(len(self.arrays))] = item
            return {"array": name}
        if isinstance(item, tuple | list | np.ndarray):
            return {"tuple": [self(entry) for entry in item]}
        if isinstance(item, Mapping):
            return {"mapping": [[self(key), self(value)] for key, value in item.items()]}
        if isinstance(item, pd.Index):
            return {"index": self._index(item), "names": self(item.names)}
        if isinstance(item, pd.Series):
            return {
                "series": self(pd.Index(item, name=None)),
                "labels": self(item.index),
                "name": self(item.name),
            }
        if isinstance(item, pd.DataFrame):
            columns = [self(pd.Index(column, name=None)) for _, column in item.items()]
            return {"frame": columns, "labels": self(item.index), "columns": self(item.columns)}
        if isinstance(
            item, pd.Timestamp | pd.Period | pd.Interval | datetime.timedelta | datetime.datetime
        ):
            return {"label": self(pd.Index([item]))}
        if isinstance(item, datetime.date):
            return {"date": item.isoformat()}
        if isinstance(item, datetime.time):
            return {"time": item.isoformat()}
        if isinstance(item, _AbsentFunction):
            return {"function": item.name}
        if (record := record_for(item)) is not None:
            fields = {name: self(getattr(item, x)) for name, x in record.attributes.items()}
            return {"class": record.name, "own": record.own, "fields": fields}
        if callable(item):
            return {"function": getattr(item, "__name__", type(item).__name__)}
        raise InputError(
            f"A {type(item).__name__} cannot be saved. Use labels that are text, numbers or dates."
        )

    def _index(self, index: pd.Index) -> dict[str, Json]:
        if isinstance(index, pd.RangeIndex):
            return {"range": [index.start, index.stop, index.step]}
        if isinstance(index, pd.MultiIndex):
            return {"levels": [self(index.get_level_values(k)) for k in range(index.nlevels)]}
        if isinstance(index, pd.PeriodIndex):
            return {"periods": self(index.asi8), "freq": index.freqstr}
        if isinstance(index, pd.DatetimeIndex):
            naive = index if index.tz is None else index.tz_convert(None)
            return {
                "times": self(naive.to_numpy()),
                "zone": zone_text(index),
                "freq": index.freqstr,
            }
        if isinstance(index, pd.CategoricalIndex):
            parts = {"categories": self(index.categories), "codes": self(index.codes)}
            return {**parts, "ordered": index.ordered}
        if isinstance(index, pd.IntervalIndex):
            return {"left": self(index.left), "right": self(index.right), "closed": index.closed}
        return {"values": self(index.to_numpy())}


class Decoder:
    def __init__(
        self, arrays: Mapping[str, np.ndarray], custom: Iterable[Callable[..., object]]
    ) -> None:
        self.arrays = arrays
        self.custom = {item.__name__: item for item in custom}

    def __call__(self, item: Json) -> Any:
        if not isinstance(item, dict):
            return item
        match item:
            case {"float": text}:
                return float(text)
            case {"note": text, "code": code}:
                return Note(code, text)
            case {"array": name}:
                return self.arrays[name]
            case {"tuple": entries}:
                return tuple(map(self, entries))
            case {"mapping": pairs}:
                return {self(key): self(value) for key, value in pairs}
            case {"index": content, "names": names}:
                return self._index(content).set_names(list(self(names)))
            case {"series": values, "labels": labels, "name": name}:
                return pd.Series(self(values), self(labels)).rename(self(name))
            case {"frame": columns, "labels": labels, "columns": names}:
                return pd.DataFrame(dict(enumerate(map(self, columns))), self(labels)).set_axis(
                    self(names), axis=1
                )
            case {"label": index}:
                return self(index)[0]
            case {"date": text}:
                return datetime.date.fromisoformat(text)
            case {"time": text}:
                return datetime.time.fromisoformat(text)
            case {"function": name}:
                return self.custom.get(name, _AbsentFunction(name))
        name = item["class"]
        if item["own"] and name not in self.custom:
            raise InputError(f"This file uses your own class {name}. Load it with custom=[{name}].")
        fields = {field: self(value) for field, value in item["fields"].items()}
        return self.custom[name](**fields) if item["own"] else record_named(name).build(fields)

    def _index(self, content: dict[str, Json]) -> pd.Index:
        match content:
            case {"range": ends}:
                return pd.RangeIndex(*ends)
            case {"levels": levels}:
                return pd.MultiIndex.from_arrays(list(map(self, levels)))
            case {"periods": ordinals, "freq": freq}:
                return pd.PeriodIndex.from_ordinals(self(ordinals), freq=freq)
            case {"times": times, "zone": zone, "freq": freq}:
                return dates_from(pd.DatetimeIndex(self(times)), zone, freq)
            case {"categories": categories, "codes": codes, "ordered": ordered}:
                return pd.CategoricalIndex(
                    pd.Categorical.from_codes(self(codes), self(categories), ordered)
                )
            case {"left": left, "right": right, "closed": closed}:
                return pd.IntervalIndex.from_arrays(self(left), self(right), closed)
        values = self(content["values"])
        return pd.Index(list(values) if isinstance(values, tuple) else values, tupleize_cols=False)
