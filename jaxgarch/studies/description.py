"""Reading a study's description from TOML."""

import os
import tomllib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxgarch.errors import InputError
from jaxgarch.limits import MAX_MEAN_LAG, check_choice, check_lags
from jaxgarch.models.mean import ARMA, HAR
from jaxgarch.models.model import Model
from jaxgarch.models.variance import FAMILIES, arguments_of, family_named
from jaxgarch.series.points import admissible, as_params, grid_points
from jaxgarch.wording import option

_STUDY_KEYS: dict[str, type | tuple[type, ...]] = {
    "model": dict,
    "params": dict,
    "n": (int, list),
    "methods": list,
    "trials": int,
    "level": float,
    "fit_model": dict,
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
    "lags": list,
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
_OWN_OPTIONS = ("truncation", "limits", "lags", "measure")


def _reads(family: str, name: str) -> bool:
    return name in arguments_of(family_named(family))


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
    own = options_of(family, {"arch": arch, "garch": garch, "measure": "", **own})
    variance = family_named(family)(**own)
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
    if absent := [key for key in ("params", "n") if key not in given]:
        raise InputError(f"The key {absent[0]} is missing from {path}.")
    given.setdefault("model", {})
    for key in {"model", "fit_model"} & set(given):
        _check_keys(given[key], _MODEL_KEYS, f"{key}.")
        try:
            given[key] = build_model(**given[key])
        except InputError as error:
            raise InputError(f"In the table {key}: {error}") from None

    model = given.get("fit_model", given["model"])
    truth = dict(zip(given["model"].names, as_params(given["model"], given["params"]), strict=True))
    truth = {name: truth.get(name, 0.0) for name in model.names}
    if "null" in given:
        nulls = given["null"] if isinstance(given["null"], list) else [given["null"]]
        if not all(isinstance(null, dict) for null in nulls):
            raise InputError(
                "The key null must be a table of parameters, or a list of such tables."
            )
        given["null"] = [
            as_params(model, {**truth, **null}, f"null[{k}]") for k, null in enumerate(nulls)
        ]
    if "grid" in given:
        axes = {}
        for name, span in given.pop("grid").items():
            if not (
                isinstance(span, list)
                and len(span) == 3
                and isinstance(span[2], int)
                and 0 < span[2] <= 10**6
                and all(isinstance(x, int | float) for x in span)
            ):
                raise InputError(f"The key grid.{name} must be [first, last, count].")
            axes[name] = np.linspace(*span)
        points = grid_points(model.names, axes, np.array(list(truth.values())))
        given["points"] = points[admissible(model, points, searched=True)]
    return given
