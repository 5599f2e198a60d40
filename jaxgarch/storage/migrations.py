"""Bringing a saved result up to the present format, one version at a time, in memory."""

from collections.abc import Callable

import numpy as np

from jaxgarch.engine.archive import FORMAT_VERSION, Archive, Json
from jaxgarch.notes_of_format_2 import coded

Migration = Callable[[Json, dict[str, np.ndarray]], Json]
"""Maps one version's content to the next one's. It may add to the arrays."""

_NEW_IN_2: dict[str, dict[str, Json]] = {
    "Model": {"max_persistence": None, "variance_targeting": False},
    "ScopeRanks": {"mean_scaled": True},
    "Rolling": {"horizon": 1, "_variance": None},
}


def _each_record(content: Json, changed: Callable[[str, dict[str, Json]], dict[str, Json]]) -> Json:
    """`content`, with the fields that `changed` gives for each record of ours."""
    if isinstance(content, list):
        return [_each_record(entry, changed) for entry in content]
    if not isinstance(content, dict):
        return content
    found = {key: _each_record(value, changed) for key, value in content.items()}
    if found.get("own") is False:
        found["fields"] = {**found["fields"], **changed(found["class"], found["fields"])}
    return found


def _add_fields(content: Json, arrays: dict[str, np.ndarray]) -> Json:
    return _each_record(content, lambda name, _: _NEW_IN_2.get(name, {}))


def _code_notes(content: Json, arrays: dict[str, np.ndarray]) -> Json:
    def changed(name: str, fields: dict[str, Json]) -> dict[str, Json]:
        if "notes" not in fields and name != "CorrelationTest":
            return {}
        texts = fields.get("notes", {"tuple": []})["tuple"]
        return {"notes": {"tuple": [{"note": text, "code": coded(text).code} for text in texts]}}

    return _each_record(content, changed)


MIGRATIONS: dict[int, Migration] = {1: _add_fields, 2: _code_notes}
"""The step out of each earlier version. A step works on JSON and arrays, and never on classes."""


def upgraded(archive: Archive) -> Archive:
    version, content, arrays = archive
    while version < FORMAT_VERSION:
        version, content = version + 1, MIGRATIONS[version](content, arrays)
    return Archive(version, content, arrays)
