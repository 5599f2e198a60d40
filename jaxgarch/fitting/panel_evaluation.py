"""The arrays behind a panel's `Fits`, each computed for all the series in one batch."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from jaxgarch.engine.batches import filtered, hidden_at, information_at, residuals_at, series_batch
from jaxgarch.engine.checkpoint import Outputs, packed_notes, unpacked_notes
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import running
from jaxgarch.engine.launch import capacity, slots
from jaxgarch.fitting.covariance import covariances, held_directions, unidentified
from jaxgarch.fitting.long_run import long_run_at_means
from jaxgarch.fitting.regimes import regime_notes
from jaxgarch.kernels.batch import SeriesBatch
from jaxgarch.kernels.likelihood import Information
from jaxgarch.kernels.loops import rows_of
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.models.model import Model
from jaxgarch.models.structure import (
    by_name,
    free_mask,
    is_scaled,
    lacks_moment,
    regime_count,
    variance_columns,
)
from jaxgarch.notes import Note
from jaxgarch.series.panel import PanelSample

PanelTask = Callable[[np.ndarray, SeriesBatch], Outputs]


def _on_batch(
    model: Model, task: PanelTask, items: tuple[np.ndarray, Inputs, np.ndarray]
) -> Outputs:
    return task(items[0], series_batch(model, *items[1:]))


def _paths(model: Model, params: np.ndarray, batch: SeriesBatch) -> Outputs:
    shock, variance, _ = filtered(model, params, batch)
    return {"shock": shock, "variance": variance}


def _residuals(model: Model, params: np.ndarray, batch: SeriesBatch) -> Outputs:
    return {"residuals": residuals_at(model, params, batch)}


def _regime_notes(model: Model, params: np.ndarray, batch: SeriesBatch) -> Outputs:
    hidden, lengths = hidden_at(model, params, batch), enumerate(batch.length.tolist())
    return packed_notes([regime_notes(model, rows_of(hidden, k), n) for k, n in lengths])


def _sums(model: Model, params: np.ndarray, batch: SeriesBatch) -> Outputs:
    return information_at(model, params, batch, np.arange(len(params)))._asdict()


@dataclass(frozen=True, eq=False)
class PanelEvaluation:
    """Only the `usable` series have a likelihood. The others get NaN."""

    model: Model
    params: np.ndarray
    data: PanelSample
    usable: np.ndarray

    def mapped(self, task: PanelTask, chosen: np.ndarray, most: int = 256) -> Outputs:
        """The task's rows for the chosen series, from their points and their batch."""
        with running():
            items = (self.params[chosen], *self.data.rows(chosen))
            size = slots(64 * capacity(len(self.data.values)), most)
            work = partial(_on_batch, self.model, task)
            return map_chunks(work, items, size=size, unit="series", least=min(size, 64))

    def of_points(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        values = np.full(len(self.params), np.nan)
        if len(self.usable):
            with running():
                values[self.usable] = function(self.params[self.usable])
        return values

    @cached_property
    def paths(self) -> Outputs:
        """Each period's "shock" and "variance", laid out as the panel."""
        return self._laid_out(_paths, "shock", "variance")

    @property
    def residuals(self) -> np.ndarray:
        if is_scaled(self.model):
            return self.paths["shock"] / np.sqrt(self.paths["variance"])
        return self._laid_out(_residuals, "residuals")["residuals"]

    @cached_property
    def regime_notes(self) -> dict[int, list[Note]]:
        if not (regime_count(self.model) and len(self.usable)):
            return {}
        packed = self.mapped(partial(_regime_notes, self.model), self.usable)
        return {k: unpacked_notes(packed, row) for row, k in enumerate(self.usable.tolist())}

    def _laid_out(self, task: Callable[..., Outputs], *names: str) -> Outputs:
        values, usable = self.data.values, self.usable
        paths = {name: np.full(values.shape[::-1], np.nan) for name in names}
        if len(usable):
            present = np.zeros(values.shape[::-1], bool)
            present[usable] = ~np.isnan(values.T[usable])
            leading = np.arange(len(values)) < self.data.length[usable, None]
            for name, rows in self.mapped(partial(task, self.model), usable).items():
                paths[name][present] = rows[leading]
        return {name: rows.T for name, rows in paths.items()}

    def long_run_variances(self) -> np.ndarray:
        """With the regressors at their means in each series' own sample."""
        model, present = self.model, ~np.isnan(self.data.values[:, self.usable])

        def at(table: np.ndarray) -> np.ndarray:
            columns = {x: (self.data.columns or {})[x][:, None] for x in variance_columns(model)}
            means = {
                name: np.broadcast_to(x, present.shape).mean(axis=0, where=present)
                for name, x in columns.items()
            }
            infinite = [lacks_moment(model, by_name(model, point)) for point in table]
            return np.where(infinite, np.inf, long_run_at_means(model, table, means))

        return self.of_points(at)

    def std_errors(self, kind: str, at_bound: pd.DataFrame) -> np.ndarray:
        """Series that sit on the same limits share their directions."""
        model, errors = self.model, np.full(self.params.shape, np.nan)
        if not (len(self.usable) and model.free_names):
            return errors
        sums = Information(**self.mapped(partial(_sums, model), self.usable))
        groups: dict[tuple[str, ...], list[int]] = {}
        limits, flags = at_bound.columns.to_numpy(), at_bound.to_numpy()
        for row, k in enumerate(self.usable):
            held = (*limits[flags[k]], *unidentified(model, self.params[k]))
            groups.setdefault(held, []).append(row)
        for held, rows in groups.items():
            basis, involved = held_directions(model, held)
            matrices = covariances(rows_of(sums, np.array(rows)), kind, basis)
            variances = np.where(involved, np.nan, np.diagonal(matrices, axis1=1, axis2=2))
            errors[np.ix_(self.usable[rows], free_mask(model))] = np.sqrt(variances)
        return errors
