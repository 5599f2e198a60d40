"""The exception and the warning that jaxgarch raises."""

import inspect
import os
import warnings

_PACKAGE = os.path.dirname(__file__)


class InputError(ValueError):
    """A mistake in the caller's data or options. The message names the cause and the remedy."""


class JaxgarchWarning(UserWarning):
    """The call went ahead, but something in the data or the result needs a look."""


def warn(message: str) -> None:
    """Warn, pointing at the caller's own line."""
    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, JaxgarchWarning, stacklevel=depth)
