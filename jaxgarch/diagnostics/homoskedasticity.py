"""An exact permutation test of a constant variance."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import signal

from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.engine.draws import shuffled, tie_breaks
from jaxgarch.engine.launch import slots
from jaxgarch.fitting.fit_result import Fit, returns_and_model
from jaxgarch.limits import check_permutations, check_permuted_values, check_seed
from jaxgarch.models.model import Model
from jaxgarch.results.result import Result
from jaxgarch.series.sample import prepare

_MEMORIES = (0.0, 0.7, 0.93)


@dataclass(frozen=True, eq=False, repr=False)
class PermutationTest(Result):
    """A test that is exact whenever the returns are independent and identically distributed."""

    statistic: float
    p_value: float
    m: int

    def to_frame(self) -> pd.DataFrame:
        """The result as one row."""
        return pd.DataFrame([self._document()])

    def _document(self) -> dict[str, object]:
        return {
            "statistic": self.statistic,
            "p_value": self.p_value,
            "m": self.m,
            "guarantee": "exact",
        }

    def _lines(self) -> list[str]:
        return [
            f"Permutation test of a constant variance: statistic {self.statistic:.4g}, p-value "
            f"{self.p_value:.4g}",
            f"Exact for i.i.d. returns of any distribution (m = {self.m}).",
        ]


def permutation_p_value(statistics: np.ndarray, seed: int) -> float:
    """The share of the statistics that reach the first, with ties broken at random."""
    first, tied = statistics[0], ~tie_breaks(len(statistics), (seed, 0))
    return float(np.mean((statistics > first) | ((statistics == first) & tied)))


def _clustering(marks: np.ndarray, seed: int, numbers: range) -> Outputs:
    rows = shuffled(marks, numbers, seed)
    best = np.full(len(rows), -np.inf)
    for memory in _MEMORIES:
        past = signal.lfilter([0.0, 1.0], [1.0, -memory], rows)
        best = np.maximum(
            best, np.sum(rows * past, axis=1) / np.sqrt(np.sum(past * past, axis=1) + 1e-300)
        )
    return {"statistic": best}


def homoskedasticity_test(
    returns: ArrayLike | Fit, *, m: int = 1000, seed: int = 0, **run: Unpack[RunOptions]
) -> PermutationTest:
    """Test for volatility clustering by comparing the series with m - 1 shuffles of itself.

    The statistic correlates each bounded squared return with averages of the earlier ones. It
    needs no model, mean, presample or moment.

    Examples:
        >>> import jaxgarch as jg
        >>> jg.homoskedasticity_test(jg.example_returns(), m=100).p_value
        0.01
    """
    values = prepare(*returns_and_model(returns, Model(), None), fewest=3).values
    m = check_permutations(m)
    check_permuted_values(m, len(values))
    squares = (values - np.median(values)) ** 2
    marks = squares / (4 * squares.mean() + squares)
    marks = (marks - marks.mean()) / (marks.std() or 1.0)
    with running(run, ("homoskedasticity", values, m, seed)):
        task = partial(_clustering, marks, check_seed(seed))
        size = slots(64 * len(values), 512)
        found = map_chunks(task, range(m), size=size, unit="permutations")["statistic"]
        return PermutationTest(float(found[0]), permutation_p_value(found, seed), m)
