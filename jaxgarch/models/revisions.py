"""Noticing that a caller's family, law or function has changed while it still compares equal.

Compiled kernels are found by value. A method, a global or a plain attribute is no part of that
value, so `revision` gives the rest of the key.
"""

import dataclasses
import functools
import sys
import sysconfig
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress
from numbers import Number
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, TypeVar, cast

import numpy as np

_Function = TypeVar("_Function", bound=Callable[..., Any])

_ATOMS = frozenset({type(None), bool, int, float, str, bytes})
_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_LIBRARIES = {"jaxgarch", "jax", "jaxlib", "numpy", "scipy", "optax", *sys.stdlib_module_names} - {
    "__main__"
}
_MOST_ALIASES = 1024
_aliases: dict[Hashable, Hashable] = {}
_noting = threading.Lock()


def _package(module: str | None) -> str:
    return (module or "").partition(".")[0]


@functools.cache
def _is_installed(package: str) -> bool:
    path = getattr(sys.modules.get(package), "__file__", None) or ""
    return package != "__main__" and path.startswith(_INSTALLED)


def names_in(code: CodeType) -> list[str]:
    inner = [names_in(item) for item in code.co_consts if isinstance(item, CodeType)]
    return [*code.co_names, *(name for names in inner for name in names)]


class _Walk:
    """Lists what an object reaches. Code counts by identity, and data by value."""

    def __init__(self) -> None:
        self.found: list[Hashable] = []
        self._seen: dict[int, object] = {}
        self._callers: set[str] = set()

    def _is_library(self, module: str | None) -> bool:
        """An installed package is not looked into, unless the caller's own object comes from it."""
        package = _package(module)
        return package in _LIBRARIES or (_is_installed(package) and package not in self._callers)

    def settings(self, item: object) -> None:
        """Our own records compare by value, so only the code inside them matters."""
        if type(item) in _ATOMS:
            return
        if isinstance(item, tuple) and _package(type(item).__module__) in _LIBRARIES:
            for entry in item:
                self.settings(entry)
        elif type(item).__module__.startswith("jaxgarch") and dataclasses.is_dataclass(item):
            self._class(type(item))
            for name in cast(Any, item).__dataclass_fields__:
                self.settings(getattr(item, name))
        else:
            self._callers.add(_package(getattr(item, "__module__", None)))
            self.reach(item)

    def reach(self, item: object, names: tuple[str, ...] = ()) -> None:
        """`names` are the attributes that the code which holds `item` may read."""
        if type(item) in _ATOMS or isinstance(item, Number | np.generic):
            self.found.append(repr(item))
        elif isinstance(item, ModuleType):
            self._module(item, names)
        elif id(item) not in self._seen:
            self._seen[id(item)] = item
            self._opened(item, names)

    def _opened(self, item: Any, names: tuple[str, ...]) -> None:
        if isinstance(item, type):
            self._class(item)
        elif isinstance(item, FunctionType):
            self._function(item)
        elif hasattr(item, "__array__"):
            # A traced array has no values yet.
            with suppress(TypeError):
                self.found.append(hash(np.asarray(item).tobytes()))
        else:
            for part in self._parts(item):
                self.reach(part, names)

    def _parts(self, item: Any) -> list[object]:
        if isinstance(item, Mapping):
            return [part for pair in list(item.items()) for part in pair]
        if isinstance(item, tuple | list | set | frozenset):
            return [type(item), len(item), *item]
        if isinstance(item, functools.partial):
            return [item.func, item.args, item.keywords]
        if isinstance(item, MethodType):
            return [item.__func__, item.__self__]
        if isinstance(item, property):
            return [item.fget]
        if isinstance(item, functools.cached_property):
            return [item.func]
        if hasattr(item, "__wrapped__"):
            return [item.__wrapped__]
        kind = type(item)
        if self._is_library(kind.__module__) and not kind.__module__.startswith(
            ("jaxgarch", "types", "argparse")
        ):
            return []
        # A cached property appears on first use, which is no change.
        members = list(getattr(item, "__dict__", {}).items())
        own = [
            x
            for k, x in members
            if not isinstance(getattr(kind, k, None), functools.cached_property)
        ]
        return [kind, *own, *(getattr(item, k, None) for k in getattr(kind, "__slots__", ()))]

    def _class(self, kind: type) -> None:
        for base in kind.__mro__:
            if base.__module__.startswith("jaxgarch"):
                # A caller may have put a method of their own on one of our classes.
                self.found += [
                    x for x in vars(base).values() if type(x) in (FunctionType, property)
                ]
            elif not self._is_library(base.__module__):
                for name, member in list(vars(base).items()):
                    if name == "__call__" or not name.startswith(("__", "_abc")):
                        self.reach(member)

    def _function(self, function: FunctionType) -> None:
        self.found.append(function.__code__)
        if self._is_library(function.__module__):
            return
        names = tuple(names_in(function.__code__))
        parts = [
            function.__defaults__,
            function.__kwdefaults__,
            getattr(function, "__wrapped__", None),
        ]
        for cell in function.__closure__ or ():
            with suppress(ValueError):
                parts.append(cell.cell_contents)
        for part in [*parts, *map(function.__globals__.get, names)]:
            self.reach(part, names)

    def _module(self, module: ModuleType, names: tuple[str, ...]) -> None:
        if not self._is_library(module.__name__):
            for member in map(vars(module).get, names):
                # Modules may name each other in a circle, so each is entered by new names only.
                inner = tuple(x for x in names if vars(module).get(x) is not member)
                self.reach(member, inner)


def _state(settings: object) -> Hashable:
    walk = _Walk()
    walk.settings(settings)
    return tuple(walk.found)


def revision(settings: object) -> Hashable:
    """A value that differs once the code in `settings`, or anything that it reads, has changed."""
    state = _state(settings)
    return _aliases.get(state, state) if _aliases else state


@contextmanager
def own_effects(settings: object) -> Iterator[None]:
    """What the code does to itself in here, such as counting its calls, is no new revision."""
    before = revision(settings)
    yield
    if revision(settings) != before:
        with _noting:
            _aliases[_state(settings)] = before
            if len(_aliases) > _MOST_ALIASES:
                del _aliases[next(iter(_aliases))]


def cached_by_revision(function: _Function) -> _Function:
    """`functools.cache` for a function of one model."""

    @functools.cache
    def known(model: Hashable, _: Hashable) -> object:
        with own_effects(model):
            return function(model)

    return cast(_Function, functools.wraps(function)(lambda model: known(model, revision(model))))
