"""Bringing a saved result up to the present format, one version at a time, in memory."""

from collections.abc import Callable

import numpy as np

from jaxgarch.engine.archive import FORMAT_VERSION, Archive, Json

Migration = Callable[[Json, dict[str, np.ndarray]], Json]
"""Maps one version's content to the next one's. It may add to the arrays."""

MIGRATIONS: dict[int, Migration] = {}
"""The step out of each earlier version. A step works on JSON and arrays, and never on classes."""


def upgraded(archive: Archive) -> Archive:
    version, content, arrays = archive
    while version < FORMAT_VERSION:
        version, content = version + 1, MIGRATIONS[version](content, arrays)
    return Archive(version, content, arrays)
