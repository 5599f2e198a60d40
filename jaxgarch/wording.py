"""How a message names an option: as a Python argument, or as the running command's flag."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

Flags = Mapping[str, str] | None
"""A command's flags by their Python names, or None for a caller in Python."""

_flags: ContextVar[Flags] = ContextVar("flags", default=None)


def current_flags() -> Flags:
    return _flags.get()


@contextmanager
def naming(flags: Flags) -> Iterator[None]:
    token = _flags.set(flags)
    try:
        yield
    finally:
        _flags.reset(token)


def either(in_python: str, in_command: str) -> str:
    return in_python if _flags.get() is None else in_command


def offered(name: str) -> bool:
    """Whether the caller can set this option, so that a message may suggest it."""
    return (flags := _flags.get()) is None or name in flags


def option(name: str, value: object = None) -> str:
    """The option, or its setting to `value`. A name with no flag is a key of the user's file."""
    flag = (_flags.get() or {}).get(name)
    if value is None:
        return flag or name
    if flag and value is False:
        return f"--no-{flag[2:]}"
    if flag and value is True:
        return flag
    if isinstance(value, float):
        return f"{flag} {value:.10g}" if flag else f"{name}={value:.10g}"
    return f"{flag} {value}" if flag else f"{name}={value!r}"


def keyword(name: str) -> str:
    """An option whose value the caller is asked to supply."""
    return (_flags.get() or {}).get(name, f"{name}=")


ONE_SERIES_ONLY = (
    "is for one series only, so leave it out. Each asset's own fit is fit.margins[name]."
)
PORTFOLIO_ONLY = "is for a portfolio only, so leave it out, or pass the result of jg.fit_dcc."
