"""Variance families, one to a file. This list of them loads no JAX, so that `--help` is quick."""

import inspect
from collections.abc import Callable
from importlib import import_module
from typing import Any

FAMILIES = {
    "garch": "garch.GARCH",
    "gjr": "gjr.GJR",
    "egarch": "egarch.EGARCH",
    "aparch": "aparch.APARCH",
    "tarch": "aparch.TARCH",
    "igarch": "igarch.IGARCH",
    "ewma": "igarch.EWMA",
    "nagarch": "nagarch.NAGARCH",
    "component": "component.Component",
    "figarch": "figarch.FIGARCH",
    "harch": "harch.HARCH",
    "realized": "realized.Realized",
    "score": "score_driven.ScoreDriven",
    "switching": "switching.Switching",
    "midas": "midas.MIDAS",
}
"""Each name that commands and studies take, with the file and the name of what builds it."""


def family_named(name: str) -> Callable[..., Any]:
    module, member = FAMILIES[name].split(".")
    return getattr(import_module(f"{__name__}.{module}"), member)


def arguments_of(family: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    return dict(inspect.signature(family).parameters)


def takes_orders(family: Callable[..., Any]) -> bool:
    """Whether it can be called as `family(arch, garch)`."""
    try:
        inspect.signature(family).bind(1, 1)
    except TypeError:
        return False
    first = next(iter(arguments_of(family).values()))
    return first.default is first.empty or isinstance(first.default, int)
