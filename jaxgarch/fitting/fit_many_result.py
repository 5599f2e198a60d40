"""`Fits`: the estimates for a panel of series."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jaxgarch.errors import InputError
from jaxgarch.fitting.fit_result import Fit
from jaxgarch.models.model import Model
from jaxgarch.notes import Note
from jaxgarch.results.result import Result
from jaxgarch.results.text import paragraphs, table_text
from jaxgarch.series.halts import halt_notes
from jaxgarch.series.regressors import Columns
from jaxgarch.series.sample import prepare


@dataclass(frozen=True, eq=False, repr=False)
class Fits(Result):
    """The fits of a panel. `fits[column]` is that column's `Fit`.

    Attributes:
        model: The model.
        params: A row for each series; NaN where it could not be fitted.
        loglik: Each series' log-likelihood.
        status: As in `Fit`, or "bad input: " and the reason.
        at_bound: Whether each parameter or constraint sits on a limit.
    """

    model: Model
    params: pd.DataFrame
    loglik: pd.Series
    status: pd.Series
    at_bound: pd.DataFrame
    _values: np.ndarray
    _index: pd.Index
    _regressors: Columns | None

    @property
    def converged(self) -> pd.Series:
        """Whether each fit converged."""
        return (self.status == "converged").rename("converged")

    @cached_property
    def notes(self) -> tuple[Note, ...]:
        """The series in which trading seems to have halted. Each `Fit` has its own notes too."""
        return tuple(halt_notes(self._values, self._index, self.params.index))

    def __len__(self) -> int:
        return len(self.params)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.params.index)

    def __getitem__(self, column: Hashable) -> Fit:
        row = self.params.index.get_loc(column)
        returns = pd.Series(self._values[:, row], self._index, name=column)
        if self.status.iloc[row].startswith("bad input"):
            raise InputError(f"{column} was not fitted; {self.status.iloc[row]}")
        if returns.loc[returns.first_valid_index() : returns.last_valid_index()].hasnans:
            returns = returns.dropna()
        own = self._regressors and {
            name: x if x.ndim == 1 else x[:, row] for name, x in self._regressors.items()
        }
        sample = prepare(returns, self.model, own)
        held = tuple(self.at_bound.columns[self.at_bound.iloc[row]])
        params = self.params.iloc[row].rename("params")
        return Fit(
            self.model, params, float(self.loglik.iloc[row]), self.status.iloc[row], held, sample
        )

    def to_frame(self) -> pd.DataFrame:
        """The estimates, log-likelihood, bounds reached and status of each series."""
        names = self.at_bound.columns.to_numpy()
        held = [" ".join(names[flags]) for flags in self.at_bound.to_numpy()]
        return self.params.assign(loglik=self.loglik, at_bound=held, status=self.status)

    def _document(self) -> dict[str, object]:
        return {
            "model": str(self.model),
            **self._attributes("params", "loglik", "converged", "status", "notes"),
        }

    def _lines(self) -> list[str]:
        table = self.to_frame()
        heading = f"{self.model}: {self.converged.sum():,} of {len(self):,} series converged"
        failures = [f"{name}: {text}" for name, text in self.status.items() if ":" in text][:10]
        return [
            heading,
            table_text(table.assign(status=table.status.str.split(":").str[0])),
            *failures,
            *paragraphs(self.notes, "Note: "),
        ]


def data_of(fits: Fits) -> tuple[np.ndarray, pd.Index, Columns | None]:
    """The panel's values, its labels and its regressors."""
    return fits._values, fits._index, fits._regressors  # noqa: SLF001
