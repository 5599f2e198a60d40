"""The exception and the warning that jaxgarch raises."""


class InputError(ValueError):
    """A mistake in the caller's data or options. The message names the cause and the remedy."""


class JaxgarchWarning(UserWarning):
    """The call went ahead, but something in the data or the result needs a look."""
