"""`Sample`: a series of returns that has passed every check, with its regressors."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgarch.engine.batches import series_batch
from jaxgarch.engine.fingerprint import Identity, identity
from jaxgarch.errors import InputError, warn
from jaxgarch.kernels.batch import SeriesBatch
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.models.mean import chosen_lags, longest_lag
from jaxgarch.models.model import Model
from jaxgarch.models.structure import hints_of, measure_of
from jaxgarch.notes import Note
from jaxgarch.series.arrays import one_series, place
from jaxgarch.series.dated import with_every_lag
from jaxgarch.series.halts import halt_notes, warn_of_halts
from jaxgarch.series.ordering import check_order, periods_of
from jaxgarch.series.regressors import Columns, Regressors, check_collinearity, regressor_columns
from jaxgarch.series.slips import measure_notes, suspicions
from jaxgarch.wording import either, option

_LARGEST_SCALE = 1e30
_DEFAULT_MODEL = Model()


@dataclass(frozen=True, eq=False)
class Sample:
    """A checked series. Its first `fitted` values set the presample and the estimates."""

    values: np.ndarray
    index: pd.Index
    name: Hashable
    regressors: Columns | None
    fitted: int
    input_notes: tuple[Note, ...] = ()

    @cached_property
    def notes(self) -> tuple[Note, ...]:
        """Halts are found afresh, since returns can be added to a sample."""
        return (*self.input_notes, *halt_notes(self.values, self.index))

    def __len__(self) -> int:
        return len(self.values)

    def identity(self) -> Identity:
        fields = {
            "values": self.values,
            "index": self.index,
            "name": self.name,
            "regressors": self.regressors,
            "fitted": self.fitted,
        }
        return identity("Sample", fields, notes=self.input_notes)

    def series(self, values: np.ndarray, name: Hashable) -> pd.Series:
        return pd.Series(values, self.index, name=name)

    def batch(self, model: Model) -> SeriesBatch:
        return series_batch(
            model, Inputs(self.values, None, self.regressors), np.array([self.fitted])
        )

    def part(self, rows: slice) -> "Sample":
        columns = self.regressors and {name: x[rows] for name, x in self.regressors.items()}
        values = self.values[rows]
        return replace(
            self, values=values, index=self.index[rows], regressors=columns, fitted=len(values)
        )


def check_model(model: object) -> Model:
    if model is not None and not isinstance(model, Model):
        raise InputError(f"model must be a Model, such as jg.Model(jg.GARCH(1, 1)), not {model!r}.")
    return _DEFAULT_MODEL if model is None else model


def _longest_window(model: Model) -> int:
    """The longest chosen lag. A coefficient on it would otherwise be fitted to the presample."""
    own = hints_of(model).longest_window
    return max(own, longest_lag(model.mean) if chosen_lags(model.mean) else 0)


def fewest_for(model: Model) -> int:
    return max(model.hold_back, _longest_window(model)) + 2 * len(model.free_names) + 2


def usable_rows(values: np.ndarray, index: pd.Index, model: Model, fewest: int | None) -> slice:
    """The rows left once missing values at either end are dropped. Other faults are raised."""
    present = np.flatnonzero(~np.isnan(values))
    rows = slice(int(present[0]), int(present[-1]) + 1) if len(present) else slice(0, 0)
    kept = values[rows]
    if not np.isfinite(kept).all():
        bad = rows.start + int(np.argmin(np.isfinite(kept)))
        raise InputError(
            f"The returns hold {values[bad]} at {place(index, bad)}. Remove or correct that value."
        )
    needed = fewest_for(model) if fewest is None else fewest
    if len(kept) < needed:
        held = option("hold_back", model.hold_back)
        if fewest is None and _longest_window(model) > model.hold_back:
            held = f"a lag of {_longest_window(model)}"
        raise InputError(
            f"There are {len(kept)} returns, too few for a model with {len(model.free_names)} free "
            f"parameters and {held}: it needs at least {needed}. "
            "Use more data or a smaller model."
        )
    if len(kept) > 1 and np.ptp(kept) <= 1e-13 * abs(kept[0]):
        raise InputError(
            f"The series does not vary: every value is {kept[0]:g}."
            + either("", " Choose another with --column.")
        )
    if len(kept) > 1 and not 1 / _LARGEST_SCALE < np.abs(kept).max() < _LARGEST_SCALE:
        raise InputError(
            f"The returns' size, {np.abs(kept).max():g}, is outside 1e-30 to 1e30. Rescale them."
        )
    return rows


def prepare(
    returns: ArrayLike,
    model: Model,
    regressors: Regressors | None = None,
    *,
    fewest: int | None = None,
) -> Sample:
    """Check a series. `fewest` replaces the length that a fit needs."""
    values, index = one_series(returns)
    rows = usable_rows(values, index, model, fewest)
    disorder = check_order(index)
    dropped = len(values) - (rows.stop - rows.start)
    rows, notes = with_every_lag(model, regressors, index, rows, fewest or fewest_for(model))
    columns = regressor_columns(model, regressors, periods_of(returns, len(index)), rows)
    if columns and fewest is None:
        check_collinearity(model, columns, rows.stop - rows.start)
    notes += suspicions(values[rows], model)
    if columns and (measure := measure_of(model)):
        notes += measure_notes(measure, columns[measure], values[rows], fitting=fewest is None)
    for note in notes:
        warn(note)
    notes += disorder
    if dropped:
        notes.append(
            Note(
                "dropped_missing",
                f"Dropped {dropped} missing value{'s' * (dropped > 1)} from the ends of the "
                "series.",
            )
        )
    sample = Sample(
        values[rows],
        index[rows],
        getattr(returns, "name", None),
        columns,
        rows.stop - rows.start,
        tuple(notes),
    )
    if not any(note.code == "many_zeros" for note in notes):
        warn_of_halts(sample.notes)
    return sample
