"""What the calls on a panel share: a bad series fails alone, and each note names its series."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from jaxgarch.engine.checkpoint import Outputs, packed_notes, unpacked_notes
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.errors import InputError, warn
from jaxgarch.fitting.cautions import (
    DEGENERATE_LIMITS,
    convergence_notes,
    estimate_degeneracies,
    has_ties_that_matter,
)
from jaxgarch.fitting.fit_many import (
    Fits,
    data_of,
    panel_and_model,
    panel_evaluation_of,
    usable_fits,
)
from jaxgarch.fitting.fit_result import Fit, evaluation_of
from jaxgarch.labels import label_text
from jaxgarch.models.model import Model
from jaxgarch.models.structure import by_name, observed_columns
from jaxgarch.notes import Note
from jaxgarch.series.dated import future_notes
from jaxgarch.series.panel import (
    PanelSample,
    checked_panel,
    suspect_columns,
)
from jaxgarch.series.regressors import Regressors
from jaxgarch.series.slips import suspicions
from jaxgarch.wording import either


def panel_cautions(fits: Fits) -> list[list[Note]]:
    """Each series' `cautions_of`, but for halts, which the panel's own notes name."""
    fitted, model = panel_evaluation_of(fits), fits.model
    params, data, usable = fitted.params, fitted.data, fitted.usable
    remarks: list[list[Note]] = [[] for _ in range(len(fits))]
    held, limits = fits.at_bound.to_numpy(), fits.at_bound.columns
    doubted = held[:, limits.isin(DEGENERATE_LIMITS)].any(axis=1) | has_ties_that_matter(model)
    doubted |= ~fits.converged.to_numpy() | suspect_columns(data, model)
    for k in usable[doubted[usable]]:
        values, p = data.values[~np.isnan(data.values[:, k]), k], by_name(model, params[k])
        remarks[k] = [*suspicions(values, model), *convergence_notes(fits.status.iloc[k])]
        remarks[k] += estimate_degeneracies(model, values, p, tuple(limits[held[k]]))
    for k in usable.tolist():
        remarks[k] += fitted.regime_notes.get(k, []) + future_notes(model)
    return remarks


def by_length(fits: Iterable[Fit]) -> Iterator[list[Fit]]:
    """The runs of fits of one model and length, which can share every launch."""
    return (
        list(run) for _, run in groupby(fits, lambda x: (x.model, len(evaluation_of(x).sample)))
    )


def series_notes(
    names: pd.Index, remarks: Iterable[Iterable[Note]], failed: int, result: str
) -> tuple[Note, ...]:
    """Each series' notes, with those that several share given once. It warns of the `failed`."""
    shared: dict[Note, list[str]] = {}
    for name, own in zip(names, remarks, strict=True):
        for note in own:
            shared.setdefault(note, []).append(label_text(name))
    if failed:
        text = f"{failed} of {len(names)} series have no {result}."
        warn(Note("series_failed", f"{text} See {either('`status`', 'the notes')}."))
    return tuple(Note(x.code, f"{x} Series: {', '.join(labels)}.") for x, labels in shared.items())


def notes_with_failures(
    status: pd.Series, remarks: Iterable[Iterable[Note]], result: str
) -> tuple[Note, ...]:
    """`series_notes`, with the reason of each series whose status is not "ok"."""
    notes = (
        own if text == "ok" else [Note("series_failed", f"No {result}: {text.rstrip('.')}.")]
        for text, own in zip(status.tolist(), remarks, strict=True)
    )
    return series_notes(status.index, notes, int((status != "ok").sum()), result)


def _each_series(
    work: Callable[[Fit], tuple[Outputs, Sequence[Note]]], blank: Outputs, fits: np.ndarray
) -> Outputs:
    rows, notes = [], list[Sequence[Note]]()
    for fit in fits:
        try:
            arrays, own = work(fit)
            rows.append({**arrays, "status": np.array("ok")})
        except InputError as error:
            rows.append({**blank, "status": np.array(f"bad input: {error}")})
            own = ()
        notes.append(own)
    return {**{key: np.array([row[key] for row in rows]) for key in rows[0]}, **packed_notes(notes)}


def map_series(
    fits: Fits, work: Callable[[Fit], tuple[Outputs, Sequence[Note]]], blank: Outputs
) -> tuple[Outputs, pd.Series, list[list[Note]]]:
    """For work that is a batch in itself: each series' arrays, its status and its notes.

    A series that fails gets the `blank` arrays. If every series fails, the call was at fault.
    """
    usable, status = usable_fits(fits)
    outputs = {key: np.repeat(x[None], len(fits), axis=0) for key, x in blank.items()}
    remarks: list[list[Note]] = [[] for _ in status]
    if usable:
        task, items = partial(_each_series, work, blank), np.array(list(usable.values()), object)
        done = map_chunks(task, items, size=2, unit="series", least=1)
        if not (done["status"] == "ok").any():
            raise InputError(str(done["status"][0]).removeprefix("bad input: "))
        for row, k in enumerate(usable):
            status[k], remarks[k] = str(done["status"][row]), unpacked_notes(done, row)
        for key, rows in outputs.items():
            rows[list(usable)] = done[key]
    return outputs, pd.Series(status, series_names(fits), name="status"), remarks


def series_names(fits: Fits) -> pd.Index:
    return fits.params.index.to_flat_index().rename("series")


def panel_identity(fits: Fits) -> tuple[object, ...]:
    return fits.model, fits.params.to_numpy(), *data_of(fits)


def is_panel(returns: object) -> bool:
    shape: Sequence[int] = getattr(returns, "shape", ())
    return isinstance(returns, Fits | dict) or (len(shape) == 2 and shape[1] > 1)


def panel_sample(panel: Any, model: Model | None, regressors: Regressors | None) -> PanelSample:
    """For a call that refits a panel. Earlier `Fits` keep their gaps closed, and their faults."""
    given, model, regressors = panel_and_model(panel, model, regressors)
    if not isinstance(panel, Fits):
        return checked_panel(given, model, regressors, False)
    bad = panel.status.str.startswith("bad input").to_numpy()
    data = checked_panel(given, model, regressors, not observed_columns(model))
    data.length[bad] = 0
    return data._replace(
        faults=data.faults | {k: panel.status.iloc[k] for k in np.flatnonzero(bad).tolist()}
    )
