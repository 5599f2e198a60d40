"""`save` and `load`: results as JSON and arrays with no pickle, as docs/formats.md describes."""

import dataclasses
import datetime
import math
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxgarch.diagnostics.diagnose import Diagnostics
from jaxgarch.diagnostics.homoskedasticity import PermutationTest
from jaxgarch.diagnostics.stationarity import Lyapunov
from jaxgarch.engine.archive import read_archive, write_archive
from jaxgarch.errors import InputError
from jaxgarch.fitting.fit_many_result import Fits
from jaxgarch.fitting.fit_result import Fit
from jaxgarch.fitting.select import Selection
from jaxgarch.inference.bootstrap.of_fit import Recipe
from jaxgarch.inference.bootstrap.result import Bootstrap
from jaxgarch.inference.lr.criterion import LikelihoodRatio
from jaxgarch.inference.lr.point_test import LRTest
from jaxgarch.inference.regions.ellipsoid import Ellipse
from jaxgarch.inference.regions.region import Region
from jaxgarch.inference.scope.criterion import ScopeRanks
from jaxgarch.inference.sps import SignRanks
from jaxgarch.models.laws import LAWS
from jaxgarch.models.linear_system import LinearSystem
from jaxgarch.models.mean import ARMA
from jaxgarch.models.model import Model
from jaxgarch.models.variance import APARCH, EGARCH, EWMA, GARCH, GJR, IGARCH
from jaxgarch.results.result import Result
from jaxgarch.risk.backtest import Backtest
from jaxgarch.risk.forecast import Forecast
from jaxgarch.risk.rolling import Rolling
from jaxgarch.risk.value_at_risk import ValueAtRisk
from jaxgarch.series.sample import Sample

# These classes' names and fields are the file format. Renaming one needs a migration in `load`.
_MODELS = (Model, ARMA, GARCH, GJR, EGARCH, APARCH, IGARCH, EWMA, LinearSystem)
_PARTS = (Sample, Ellipse, ScopeRanks, LikelihoodRatio, SignRanks, Recipe)
_FITS = (Fit, Fits, Region, Bootstrap, Selection)
_TESTS = (LRTest, Diagnostics, Lyapunov, PermutationTest, Backtest)
_RISKS = (Forecast, ValueAtRisk, Rolling)
_STORED: tuple[type, ...] = (*_MODELS, *map(type, LAWS.values()), *_PARTS, *_FITS, *_TESTS, *_RISKS)


@dataclasses.dataclass(frozen=True)
class _AbsentFunction:
    """Stands for a caller's function, so that the rest of a result opens without it."""

    name: str

    def __call__(self, *args: Any) -> Any:
        raise InputError(
            f"This needs your function {self.name}. Load the file with custom=[{self.name}]."
        )


class _Encoder:
    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}

    def __call__(self, item: Any) -> Any:
        item = item.item() if isinstance(item, np.generic) else item
        if isinstance(item, float) and not math.isfinite(item):
            return {"float": str(item)}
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
        if isinstance(item, pd.Timestamp | pd.Period | pd.Timedelta | datetime.datetime):
            return {"label": self(pd.Index([item]))}
        if isinstance(item, datetime.date):
            return {"date": item.isoformat()}
        if isinstance(item, _AbsentFunction):
            return {"function": item.name}
        if dataclasses.is_dataclass(item) and not isinstance(item, type):
            fields = {
                field.name: self(getattr(item, field.name)) for field in dataclasses.fields(item)
            }
            return {
                "class": type(item).__name__,
                "own": type(item) not in _STORED,
                "fields": fields,
            }
        if callable(item):
            return {"function": getattr(item, "__name__", type(item).__name__)}
        raise InputError(
            f"A {type(item).__name__} cannot be saved. Use labels that are text, numbers or dates."
        )

    def _index(self, index: pd.Index) -> dict[str, Any]:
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
                "zone": index.tz and str(index.tz),
                "freq": index.freqstr,
            }
        return {"values": self(index.to_numpy())}


class _Decoder:
    def __init__(self, arrays: Mapping[str, np.ndarray], custom: Iterable[Any]) -> None:
        self.arrays = arrays
        self.custom = {item.__name__: item for item in custom}

    def __call__(self, item: Any) -> Any:
        if not isinstance(item, dict):
            return item
        match item:
            case {"float": text}:
                return float(text)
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
            case {"function": name}:
                return self.custom.get(name, _AbsentFunction(name))
        name = item["class"]
        if item["own"] and name not in self.custom:
            raise InputError(f"This file uses your own class {name}. Load it with custom=[{name}].")
        kind = self.custom[name] if item["own"] else {kind.__name__: kind for kind in _STORED}[name]
        return kind(**{field: self(value) for field, value in item["fields"].items()})

    def _index(self, content: dict[str, Any]) -> pd.Index:
        match content:
            case {"range": ends}:
                return pd.RangeIndex(*ends)
            case {"levels": levels}:
                return pd.MultiIndex.from_arrays(list(map(self, levels)))
            case {"periods": ordinals, "freq": freq}:
                return pd.PeriodIndex.from_ordinals(self(ordinals), freq=freq)
            case {"times": times, "zone": zone, "freq": freq}:
                index = pd.DatetimeIndex(self(times))
                index = index.tz_localize("UTC").tz_convert(zone) if zone else index
                # A custom calendar's name does not hold its holidays, so it cannot be restored.
                return pd.DatetimeIndex(index, freq=freq) if freq and "C" not in freq else index
        values = self(content["values"])
        return pd.Index(list(values) if isinstance(values, tuple) else values, tupleize_cols=False)


def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Write any result, model or study table to one file, atomically."""
    if not isinstance(result, Result | Model | pd.DataFrame):
        raise InputError(
            "save takes a jaxgarch result, a Model or a study's table, not a "
            f"{type(result).__name__}."
        )
    encode = _Encoder()
    write_archive(path, "result", encode(result), encode.arrays)


def load(path: str | os.PathLike[str], *, custom: Iterable[Any] = ()) -> Any:
    """Read what `save` wrote. Nothing is refitted, and no code in the file is run.

    Args:
        custom: Your own families, laws or statistics that the result uses.
    """
    content, arrays = read_archive(path, "result")
    try:
        return _Decoder(arrays, custom)(content)
    except (KeyError, TypeError) as error:
        raise InputError(
            f"{path} is damaged: its content is not a whole result ({error!r})."
        ) from error
