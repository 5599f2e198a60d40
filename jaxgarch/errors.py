"""The exception and the warning that jaxgarch raises."""

import inspect
import warnings
from difflib import get_close_matches

from jaxgarch.notes import KINDS, Note
from jaxgarch.sources import PACKAGE


class InputError(ValueError):
    """A mistake in the caller's data or options. The message names the cause and the remedy."""


class JaxgarchWarning(UserWarning):
    """The call went ahead, but something in the data or the result needs a look.

    Attributes:
        code: The kind of warning, such as "split".
        severity: "info", "caution" or "serious".
    """

    code: str = "other"
    severity: str = "caution"

    @staticmethod
    def of(code: str) -> "type[JaxgarchWarning]":
        """The category of the warnings with this code, to pass to `warnings.simplefilter`."""
        if code not in _CATEGORIES:
            close = get_close_matches(str(code), KINDS, 1)
            hint = (
                f"Did you mean {close[0]!r}?"
                if close
                else "docs/reference/notes.csv lists the codes."
            )
            raise InputError(f"No warning has the code {code!r}. {hint}")
        return _CATEGORIES[code]


_CATEGORIES = {
    code: type(
        f"{code.title().replace('_', '')}Warning",
        (JaxgarchWarning,),
        {"code": code, "severity": kind.severity},
    )
    for code, kind in KINDS.items()
}
# Pickle finds a class by its name in its module.
globals().update({category.__name__: category for category in _CATEGORIES.values()})


def warn(note: Note) -> Note:
    """Warn, pointing at the caller's own line. The note is handed back, for a result to keep."""
    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(PACKAGE):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(note, _CATEGORIES[note.code], stacklevel=depth)
    return note
