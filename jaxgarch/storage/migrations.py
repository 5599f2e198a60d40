"""Bringing a saved result up to the present format, one version at a time, in memory."""

from collections.abc import Callable

import numpy as np

from jaxgarch.engine.archive import FORMAT_VERSION, Archive, Json

Migration = Callable[[Json, dict[str, np.ndarray]], Json]
"""Maps one version's content to the next one's. It may add to the arrays."""

_NEW_IN_2: dict[str, dict[str, Json]] = {
    "Model": {"max_persistence": None, "variance_targeting": False},
    "ScopeRanks": {"mean_scaled": True},
    "Rolling": {"horizon": 1, "_variance": None},
}


def _add_fields(content: Json, arrays: dict[str, np.ndarray]) -> Json:
    if isinstance(content, list):
        return [_add_fields(entry, arrays) for entry in content]
    if not isinstance(content, dict):
        return content
    found = {key: _add_fields(value, arrays) for key, value in content.items()}
    if found.get("own") is False:
        found["fields"] = {**found["fields"], **_NEW_IN_2.get(found["class"], {})}
    return found


MIGRATIONS: dict[int, Migration] = {1: _add_fields}
"""The step out of each earlier version. A step works on JSON and arrays, and never on classes."""


def upgraded(archive: Archive) -> Archive:
    version, content, arrays = archive
    while version < FORMAT_VERSION:
        version, content = version + 1, MIGRATIONS[version](content, arrays)
    return Archive(version, content, arrays)
