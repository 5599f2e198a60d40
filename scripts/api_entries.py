"""Adjustments to how the API reference reads the source."""

import re

from griffe import Extension

from jaxgarch import defaults

NAMES = re.compile(r"^ {4}\w+(?:, \w+)+:", re.MULTILINE)


class JointEntries(Extension):
    """One docstring entry may describe several names, as in "lower, upper: A band"."""

    def on_instance(self, *, obj, **_):
        # The parser takes whatever follows a plain space for a type.
        if obj.docstring is not None:
            obj.docstring.value = NAMES.sub(
                lambda found: found[0].replace(", ", ",\N{NO-BREAK SPACE}"), obj.docstring.value
            )


class PlainDefaults(Extension):
    """A signature shows a shared default's value, and not its private name."""

    def on_function_instance(self, *, func, **_):
        for parameter in func.parameters:
            if (name := str(parameter.default)).startswith("DEFAULT_"):
                parameter.default = repr(getattr(defaults, name))
