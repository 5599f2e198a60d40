"""The public interface as a set of facts, a line each.

An addition only adds lines, so a release is kept for as long as all its lines are still there.
"""

import contextlib
import dataclasses
import inspect
import typing
from functools import cached_property
from types import UnionType

import click

import jaxgarch as jg
from jaxgarch.cli.main import main


def _is_ours(item):
    return inspect.isclass(item) and item.__module__.partition(".")[0] == "jaxgarch"


def _public(names):
    return sorted(name for name in names if not name.startswith("_"))


def _evaluated(function, annotation):
    """None for a name that is imported only for type checkers."""
    with contextlib.suppress(NameError):
        names = inspect.unwrap(function).__globals__
        return eval(annotation, names) if isinstance(annotation, str) else annotation


def call_facts(name, function):
    parameters = [x for x in inspect.signature(function).parameters.values() if x.name != "self"]
    variadic = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    required = [x.name for x in parameters if x.default is x.empty and x.kind not in variadic]
    yield f"{name} requires ({', '.join(required)})"
    for position, item in enumerate(parameters):
        default = "" if item.default is item.empty else f"={item.default!r}"
        if item.kind is item.VAR_KEYWORD:
            yield f"{name} takes further keywords"
            for options in typing.get_args(_evaluated(function, item.annotation)):
                yield from (f"{name} takes the option {key}" for key in options.__annotations__)
            continue
        if item.kind in (item.POSITIONAL_OR_KEYWORD, item.KEYWORD_ONLY):
            yield f"{name} takes {item.name}{default}"
        if item.kind is not item.KEYWORD_ONLY:
            yield f"{name} takes {item.name} at position {position}"


def _fields(kind):
    return (
        {field.name for field in dataclasses.fields(kind)}
        if dataclasses.is_dataclass(kind)
        else set()
    )


def _methods(kind):
    members = {name: inspect.getattr_static(kind, name) for name in _public(dir(kind))}
    return {name: member for name, member in members.items() if inspect.isfunction(member)}


def _built_by_callers(kind):
    return not hasattr(kind, "to_frame") and len(_public(_fields(kind))) == len(_fields(kind))


def class_facts(name, kind):
    for base in kind.__mro__[1:]:
        if base.__module__ == "builtins" or base.__name__ in jg.__all__:
            yield f"{name} is a {base.__name__}"
    if issubclass(kind, BaseException):
        return
    if inspect.isabstract(kind):
        yield f"{name} needs a subclass to give ({', '.join(sorted(kind.__abstractmethods__))})"
    elif issubclass(kind, tuple) or _built_by_callers(kind):
        # A protocol has no constructor.
        yield from () if getattr(kind, "_is_protocol", False) else call_facts(name, kind)
    methods = _methods(kind)
    for member in _public({*dir(kind), *_fields(kind)}):
        if member in methods:
            yield from call_facts(f"{name}.{member}", methods[member])
        else:
            yield f"{name} has {member}"
    for member in ("__len__", "__iter__", "__getitem__", "_repr_html_"):
        if hasattr(kind, member):
            yield f"{name} has {member}"


def _handed_over(item):
    """The classes that a caller receives: as results, or as arguments of a method to override."""
    functions = [item]
    if inspect.isclass(item):
        properties = [inspect.getattr_static(item, name) for name in _public(dir(item))]
        functions = [
            *_methods(item).values(),
            *(x.fget for x in properties if isinstance(x, property)),
            *(x.func for x in properties if isinstance(x, cached_property)),
        ]
    overloads = [x for f in functions if inspect.isfunction(f) for x in typing.get_overloads(f)]
    for function in (*functions, *overloads):
        for role, annotation in getattr(function, "__annotations__", {}).items():
            if role == "return" or inspect.isabstract(item):
                kind = _evaluated(function, annotation)
                yield from filter(
                    _is_ours, typing.get_args(kind) if isinstance(kind, UnionType) else [kind]
                )


def library_facts():
    pending = {f"jg.{name}": getattr(jg, name) for name in jg.__all__ if name != "core"}
    pending |= {f"jg.core.{name}": getattr(jg.core, name) for name in jg.core.__all__}
    seen = list(pending.values())
    while pending:
        name, item = pending.popitem()
        if not callable(item):
            yield from (f"{name}[{k}] is {entry!r}" for k, entry in enumerate(item))
            continue
        yield from class_facts(name, item) if inspect.isclass(item) else call_facts(name, item)
        for kind in _handed_over(item):
            if kind not in seen and not issubclass(kind, str):
                seen.append(kind)
                pending[kind.__name__] = kind


def command_facts(command=main, name="jaxgarch"):
    arguments = [x for x in command.params if isinstance(x, click.Argument)]
    required = [x.opts[0] for x in command.params if x.required]
    yield f"{name} requires ({', '.join(required)})"
    yield from (f"{name} takes {x.name} at position {k}" for k, x in enumerate(arguments))
    for option in (x for x in command.params if isinstance(x, click.Option)):
        # click's marks for "no default" vary between its releases.
        default = option.default if isinstance(option.default, str | int | float) else None
        default = default or (None if option.is_flag else default)
        for flag in (*option.opts, *option.secondary_opts):
            kind = "flag" if option.is_flag else option.type.name
            yield f"{name} takes {flag} ({kind}), by default {default!r}"
            for choice in getattr(option.type, "choices", ()):
                yield f"{name} takes {flag} {choice}"
    for word, inner in getattr(command, "commands", {}).items():
        yield from command_facts(inner, f"{name} {word}")


def lost(released, present):
    """The released facts that no longer hold. An argument may become optional."""

    def holds(fact):
        name, _, required = fact.partition(" requires (")
        now = [x.partition("(")[2] for x in present if x.startswith(f"{name} requires (")]
        if required and now:
            return {*now[0][:-1].split(", ")} - {""} <= {*required[:-1].split(", ")}
        return (
            " takes " in fact and "=" not in fact and any(x.startswith(f"{fact}=") for x in present)
        )

    return sorted(fact for fact in set(released) - set(present) if not holds(fact))


def facts():
    return sorted({*library_facts(), *command_facts()})
