"""`save` and `load`."""

import os
from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd

from jaxgarch.engine.archive import read_archive, write_archive
from jaxgarch.errors import InputError
from jaxgarch.models.model import Model
from jaxgarch.results.result import Result
from jaxgarch.storage.codec import Decoder, Encoder
from jaxgarch.storage.migrations import upgraded


def save(result: Result | Model | pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write any result, model or study table to one file, atomically.

    Examples:
        >>> import jaxgarch as jg
        >>> jg.save(jg.fit(jg.example_returns()), "fit.jg")
        >>> jg.load("fit.jg").status
        'converged'
    """
    if not isinstance(result, Result | Model | pd.DataFrame):
        raise InputError(
            "save takes a jaxgarch result, a Model or a study's table, not a "
            f"{type(result).__name__}."
        )
    encode = Encoder()
    write_archive(path, "result", encode(result), encode.arrays)


def load(path: str | os.PathLike[str], *, custom: Iterable[Callable[..., object]] = ()) -> Any:
    """Read what `save` wrote. Nothing is refitted, and no code in the file is run.

    Args:
        custom: Your own families, distributions or statistics that the result uses.

    Examples:
        >>> import jaxgarch as jg
        >>> jg.save(jg.Model(dist="t"), "model.jg")
        >>> print(jg.load("model.jg"))
        GARCH(1,1), constant mean, t innovations
    """
    archive = read_archive(path, "result")
    try:
        archive = upgraded(archive)
        return Decoder(archive.arrays, custom)(archive.content)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, SyntaxError) as error:
        raise InputError(
            f"{path} is damaged: its content is not a whole result ({error!r})."
        ) from error
