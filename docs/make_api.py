"""Writes docs/api.md from the public names' signatures and docstrings."""

import inspect
import re
from functools import cached_property
from pathlib import Path

import jaxgarch as jg
from jaxgarch import limits
from jaxgarch.engine.context import RunOptions
from jaxgarch.inference.regions.region import Interval
from jaxgarch.io.options import ReadOptions
from jaxgarch.results.result import Result
from jaxgarch.storage.schema import RESULTS

PAGE = Path(__file__).with_name("api.md")
LIMITS = {
    "Returns in a series": limits.MAX_LENGTH,
    "Any order": limits.MAX_ORDER,
    "m": limits.MAX_PERMUTATIONS,
    "m for `intervals`": limits.MAX_AIMED_PERMUTATIONS,
    "Free variance parameters for `intervals`": limits.MAX_AIMED_PARAMETERS,
    "m times the length (a tenth of this for SPS)": limits.MAX_PERMUTED_VALUES,
    "Points in one call": limits.MAX_POINTS,
    "Replicates": limits.MAX_REPLICATES,
    "Trials": limits.MAX_TRIALS,
    "Horizon": limits.MAX_HORIZON,
    "n times paths (a tenth of this for horizon times paths)": limits.MAX_SIMULATED_VALUES,
    "Bytes in a file, unpacked": limits.MAX_FILE_BYTES,
}


def signature(item):
    kept = [
        x.replace(annotation=x.empty)
        for x in inspect.signature(item).parameters.values()
        if x.name != "self"
    ]
    return str(inspect.Signature(kept))


def prose(item):
    text, found, listed = (inspect.cleandoc(item.__doc__ or "")), [], False
    for line in text.splitlines():
        if line in ("Args:", "Attributes:"):
            listed = True
        elif listed and (entry := re.match(r" {4}(\w[\w, ]*): (.*)", line)):
            found.append(f"- `{entry[1]}`: {entry[2]}")
        else:
            found.append(f"  {line.strip()}" if listed else line)
    return "\n".join(found)


def members(kind):
    for name, member in vars(kind).items():
        is_property = isinstance(member, property | cached_property)
        if (
            not name.startswith("_")
            and (is_property or inspect.isfunction(member))
            and member.__doc__
        ):
            summary = " ".join(inspect.cleandoc(member.__doc__).partition("\n\n")[0].split())
            yield f"- `.{name}{'' if is_property else signature(member)}`: {summary}"


def entry(name, item):
    is_class = inspect.isclass(item)
    built_by_users = (
        not is_class
        or item.__module__.startswith("jaxgarch.models")
        and not inspect.isabstract(item)
    )
    blocks = [f"### `{name}`", f"`{name}{signature(item)}`" if built_by_users else "", prose(item)]
    shows_members = (
        is_class
        and (not issubclass(item, jg.Variance) or item is jg.Variance)
        and item is not jg.ARMA
    )
    return "\n\n".join(filter(None, [*blocks, "\n".join(members(item)) if shows_members else ""]))


def page():
    public = {name: getattr(jg, name) for name in jg.__all__ if name != "core"}
    core = {
        f"core.{name}": getattr(jg.core, name)
        for name in jg.core.__all__
        if callable(getattr(jg.core, name))
    }
    returned = [record.kind for record in RESULTS if record.kind.__name__ not in public]
    returned.sort(key=lambda kind: kind.__name__)
    sections = {
        "Functions": {name: x for name, x in public.items() if not inspect.isclass(x)},
        "Shared options": {"**run": RunOptions, "**options": ReadOptions},
        "Classes": {name: x for name, x in public.items() if inspect.isclass(x)},
        "Other results": {kind.__name__: kind for kind in (Result, Interval, *returned)},
        "The pure interface": core,
    }
    blocks = [
        "# API reference",
        "Every name is an attribute of `jaxgarch`. A mistake raises `InputError`, a `ValueError`.",
    ]
    for title, items in sections.items():
        blocks += [f"## {title}", *(entry(name, item) for name, item in items.items())]
    rows = "\n".join(f"| {what} | {limit:,} |" for what, limit in LIMITS.items())
    return "\n\n".join(
        [
            *blocks,
            "## Limits",
            f"A larger request is refused at once.\n\n| Quantity | Most |\n| --- | --- |\n{rows}\n",
        ]
    )


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
