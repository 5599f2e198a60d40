"""`specification_test`: whether a fit's recursion misses leverage, clustering or a break."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd

from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.engine.launch import slots
from jaxgarch.fitting.each_series import by_length, notes_with_failures, series_names
from jaxgarch.fitting.fit_many import Fits, usable_fits
from jaxgarch.fitting.fit_result import Fit, cautions_of, evaluation_of, fit_identity
from jaxgarch.inference.specification import (
    FAULTS,
    TEST_SIZE,
    USUAL_ORDERINGS,
    Misfit,
    misfits,
    verdict_notes,
)
from jaxgarch.limits import MAX_AIMED_PERMUTATIONS, check_count, check_permuted_values, check_seed
from jaxgarch.models.model import Model
from jaxgarch.notes import Note
from jaxgarch.results.result import Result
from jaxgarch.results.text import note_lines, paragraphs, table_text


@dataclass(frozen=True, eq=False, repr=False)
class SpecificationTest(Result):
    """Permutation tests of a fit's recursion. They are approximate, as the fit is estimated.

    Attributes:
        p_value: That of the three tests together. For a panel, a Series.
        m, seed: The number of orderings, the observed one included, and their seed.
        status: For a panel, "ok" or why the series has no fit. Otherwise None.
    """

    model: Model
    p_value: float | pd.Series
    m: int
    seed: int
    notes: tuple[Note, ...]
    status: pd.Series | None
    _table: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """The `statistic` and `p_value` of `leverage`, `clustering` and `break`; NaN if untested.

        For a panel, the rows are (series, test).
        """
        return self._table.copy()

    def _document(self) -> dict[str, object]:
        rows = self._table if self.status is None else self._table.reset_index().to_dict("records")
        fields = self._attributes("p_value", "m", "seed", "status", "notes")
        return {"model": str(self.model), "tests": rows, **fields}

    def _lines(self) -> list[str]:
        if isinstance(self.p_value, pd.Series):
            table = self._table.p_value.unstack(sort=False).assign(together=self.p_value)
            rejected = (self.p_value <= TEST_SIZE).sum()
            verdict = f"These are p-values. At 5%, {rejected} of {len(table)} fits are rejected."
        else:
            table, verdict = self._table, f"Together, the three tests have p = {self.p_value:.3g}."
        return [
            f"Specification test: {self.model}",
            *paragraphs([f"{verdict} Each is an approximate permutation test, with m = {self.m}."]),
            table_text(table),
            *note_lines(self.notes),
        ]


def _tested(m: int, seed: int, fits: np.ndarray) -> Outputs:
    """`fits` ascend in length."""
    rows = [
        x for alike in by_length(fits) for x in misfits(list(map(evaluation_of, alike)), seed, m)
    ]
    return dict(zip(Misfit._fields, map(np.array, zip(*rows, strict=True)), strict=True))


def specification_test(
    fit: Fit | Fits, *, m: int = USUAL_ORDERINGS, seed: int = 0, **run: Unpack[RunOptions]
) -> SpecificationTest:
    """Test whether the model misses leverage, clustering or a break in the level of volatility.

    Each test is a score test on bounded weights of the residuals, ranked among those of series that
    are rebuilt from shuffled residuals. It assumes no distribution for the innovations.

    Args:
        fit: A fit, or a panel's `Fits`, in which a bad series fails alone.
        m: The number of orderings, the observed one included.

    Examples:
        >>> import jaxgarch as jg
        >>> fit = jg.fit(100 * jg.example_returns())
        >>> test = jg.specification_test(fit)
        >>> test.to_frame().p_value.lt(0.05).to_dict()
        {'leverage': True, 'clustering': False, 'break': False}
    """
    fits, status = usable_fits(fit)
    m, seed = check_count("m", m, 2, MAX_AIMED_PERMUTATIONS), check_seed(seed)
    numbers, joint = np.full((len(status), len(FAULTS), 2), np.nan), np.full(len(status), np.nan)
    remarks: list[list[Note]] = [[] for _ in status]
    if fits:
        longest = max(len(evaluation_of(x).sample) for x in fits.values())
        check_permuted_values(m, longest)
        with running(run, ("specification_test", list(map(fit_identity, fits.values())), m, seed)):
            items, size = np.array(list(fits.values()), object), slots(32 * m * longest, 16)
            rows = map_chunks(partial(_tested, m, seed), items, size=size, unit="series", least=1)
        for row, (k, own) in enumerate(fits.items()):
            misfit = Misfit(*(rows[name][row] for name in Misfit._fields))
            numbers[k], joint[k] = np.c_[misfit.statistics, misfit.p_values], misfit.p_value
            remarks[k] = [*cautions_of(own), *verdict_notes(misfit, evaluation_of(own))]
    tests = pd.Index(FAULTS, name="test")
    table = pd.DataFrame(numbers.reshape(-1, 2), columns=["statistic", "p_value"])
    if isinstance(fit, Fit):
        fields = (float(joint[0]), m, seed, tuple(remarks[0]), None, table.set_axis(tests))
        return SpecificationTest(fit.model, *fields)
    names = series_names(fit)
    outcomes = pd.Series(status, names, name="status")
    return SpecificationTest(
        fit.model,
        pd.Series(joint, names, name="p_value"),
        m,
        seed,
        notes_with_failures(outcomes, remarks, "test"),
        outcomes,
        table.set_axis(pd.MultiIndex.from_product([names, tests])),
    )
