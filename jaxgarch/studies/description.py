"""Reading a study's description from TOML."""

import inspect
import os
import tomllib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxgarch.errors import InputError
from jaxgarch.limits import MAX_MEAN_LAG, check_choice, check_lags
from jaxgarch.models.mean import ARMA, HAR
from jaxgarch.models.model import Model
from jaxgarch.models.process import Process
from jaxgarch.models.variance import FAMILIES, arguments_of, family_named
from jaxgarch.wording import option

_STUDY_KEYS: dict[str, type | tuple[type, ...]] = {
    "model": dict,
    "params": dict,
    "n": (int, list),
    "methods": list,
    "trials": int,
    "level": float,
    "fit_model": dict,
    "truths": dict,
    "noise": (str, dict),
    "pseudo_true": dict,
    "null": (dict, list),
    "grid": dict,
    "burn": int,
    "seed": int,
}
_MODEL_KEYS: dict[str, type | tuple[type, ...]] = {
    "family": str,
    "arch": int,
    "garch": int,
    "mean": str,
    "ar": int,
    "ar_lags": list,
    "har": list,
    "ma": int,
    "truncation": int,
    "limits": str,
    "lags": (list, int),
    "measure": str,
    "leverage": bool,
    "regimes": int,
    "inner": str,
    "driver": str,
    "period": int,
    "in_mean": str,
    "dist": str,
    "init": (str, float, int),
    "hold_back": int,
    "fixed": dict,
    "bounds": dict,
    "stationary": bool,
    "max_persistence": float,
    "variance_targeting": bool,
}
_OWN_OPTIONS = (
    "truncation",
    "limits",
    "lags",
    "measure",
    "leverage",
    "regimes",
    "inner",
    "driver",
    "period",
)
# Arguments whose own names other options have taken.
_OPTION_FOR = {"family": "inner", "short": "inner", "column": "driver"}


def _arguments(family: str) -> dict[str, inspect.Parameter]:
    """By the name of the option that sets each."""
    return {_OPTION_FOR.get(x, x): item for x, item in arguments_of(family_named(family)).items()}


def _reads(family: str, name: str) -> bool:
    return name in _arguments(family)


def _family(family: str, options: Mapping[str, Any]) -> Process:
    arguments, given = _arguments(family), options_of(family, options)
    if "inner" in given:
        check_choice("inner", given["inner"], ("garch", "gjr", "egarch"))
        given["inner"] = family_named(given["inner"])()
    if isinstance(lags := given.get("lags"), list) and isinstance(arguments["lags"].default, int):
        given["lags"] = lags[0] if len(lags) == 1 else lags
    return family_named(family)(**{arguments[name].name: x for name, x in given.items()})


def options_of(family: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """`given` without the options of other families."""
    others = [x for x in ("arch", "garch", *_OWN_OPTIONS) if not _reads(family, x)]
    return {name: x for name, x in given.items() if name not in others}


def check_family_options(families: Sequence[str], given: Mapping[str, Any]) -> None:
    """Refuse an option that none of the families would read."""
    for name in _OWN_OPTIONS:
        if given.get(name) is not None and not any(_reads(x, name) for x in families):
            owners = ", ".join(x for x in FAMILIES if _reads(x, name))
            raise InputError(f"{option(name)} applies to the family {owners} only.")
    if (given["arch"], given["garch"]) != (1, 1) and not any(_reads(x, "arch") for x in families):
        raise InputError(
            f"{option('arch')} and {option('garch')} do not apply to {', '.join(families)}."
        )


def build_model(
    family: str = "garch",
    arch: int = 1,
    garch: int = 1,
    mean: str = "constant",
    ar: int = 0,
    ma: int = 0,
    in_mean: str | None = None,
    mean_regressors: Sequence[str] = (),
    ar_lags: Sequence[int] | None = None,
    har: Sequence[int] | None = None,
    **rest: Any,
) -> Model:
    """A model from flat options, as a TOML table or the command line gives them."""
    check_choice("family", family, FAMILIES)
    check_choice("mean", mean, ("constant", "zero"))
    check_family_options([family], {"arch": arch, "garch": garch, **rest})
    own = {name: x for name in _OWN_OPTIONS if (x := rest.pop(name, None)) is not None}
    variance = _family(family, {"arch": arch, "garch": garch, "measure": "", **own})
    if (har is not None and (ar or ma or ar_lags)) or (ar_lags is not None and ar):
        raise InputError(
            f"Give one of {option('ar')}, {option('ar_lags')} and {option('har')}. The last takes "
            f"no {option('ma')}."
        )
    terms: Any = {"constant": mean == "constant", "in_mean": in_mean, "regressors": mean_regressors}
    if har is None:
        lagged = ar if ar_lags is None else check_lags("ar_lags", ar_lags, MAX_MEAN_LAG)
        return Model(variance, mean=ARMA(lagged, ma, **terms), **rest)
    windows = check_lags("har", har, MAX_MEAN_LAG)
    return Model(variance, mean=HAR(windows, **terms), **rest)


def _check_keys(
    table: Mapping[str, object], known: Mapping[str, type | tuple[type, ...]], prefix: str
) -> None:
    for key, value in table.items():
        if key not in known:
            raise InputError(
                f"The key {prefix}{key} is unknown. The keys here are {', '.join(known)}."
            )
        if not isinstance(value, known[key]):
            raise InputError(f"The key {prefix}{key} cannot be {value!r}.")


def _model(table: object, key: str) -> Model:
    if not isinstance(table, dict):
        raise InputError(f"The key {key} must be a table of a model's options, not {table!r}.")
    _check_keys(table, _MODEL_KEYS, f"{key}.")
    try:
        return build_model(**table)
    except InputError as error:
        raise InputError(f"In the table {key}: {error}") from None


def _truth(table: object, key: str) -> tuple[Model, dict[str, float]]:
    if not isinstance(table, dict) or "params" not in table:
        raise InputError(f"The key {key} must be a table with params, and usually a model.")
    _check_keys(table, {"model": dict, "params": dict}, f"{key}.")
    return _model(table.get("model", {}), f"{key}.model"), table["params"]


def _axis(name: str, span: object) -> np.ndarray:
    match span:
        case [int() | float() as first, int() | float() as last, int(count)] if 0 < count <= 10**6:
            return np.linspace(first, last, count)
    raise InputError(f"The key grid.{name} must be [first, last, count].")


def read_description(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The arguments of `study`."""
    try:
        with open(path, encoding="utf-8-sig") as file:
            given = tomllib.loads(file.read(2**22))
    except OSError as error:
        raise InputError(f"Could not read {path}: {error.strerror}.") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    _check_keys(given, _STUDY_KEYS, "")
    needed = ("n",) if "truths" in given else ("params", "n")
    if absent := [key for key in needed if key not in given]:
        raise InputError(f"The key {absent[0]} is missing from {path}.")
    if "truths" in given and {"model", "params"} & set(given):
        raise InputError("Give the table truths, or model and params, but not both.")
    if "truths" in given:
        given["model"] = {x: _truth(own, f"truths.{x}") for x, own in given.pop("truths").items()}
    else:
        given["model"] = _model(given.get("model", {}), "model")
    if (fitted := given.get("fit_model")) is not None:
        # Of a model's own keys, only these two hold tables.
        labels = set(fitted) - {"fixed", "bounds"}
        if labels and all(isinstance(table, dict) for table in fitted.values()):
            given["fit_model"] = {x: _model(own, f"fit_model.{x}") for x, own in fitted.items()}
        else:
            given["fit_model"] = _model(fitted, "fit_model")
    for k, method in enumerate(given.get("methods", ())):
        if isinstance(method, dict) and "nested" in method:
            method["null"] = _model(method.pop("nested"), f"methods[{k}].nested")
    if isinstance(nulls := given.get("null"), list) and not all(isinstance(x, dict) for x in nulls):
        raise InputError("The key null must be a table of parameters, or a list of such tables.")
    if "grid" in given:
        given["grid"] = {name: _axis(name, span) for name, span in given["grid"].items()}
    return given
