"""A permutation test of constant correlation."""

from dataclasses import dataclass
from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd

from jaxgarch.diagnostics.homoskedasticity import PermutationTest, permutation_p_value
from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.engine.draws import shuffled
from jaxgarch.engine.launch import close_capacity, launch, padded, slots
from jaxgarch.errors import InputError
from jaxgarch.kernels.correlation.constancy import persistence_kernel
from jaxgarch.limits import check_permutations, check_permuted_values, check_seed
from jaxgarch.multivariate.estimation.targets import pairs_of
from jaxgarch.multivariate.result import DCCFit, cautions_of, filter_of
from jaxgarch.notes import Note
from jaxgarch.results.text import paragraphs

_MOST_PAIRS = 256
# A mark is the score of a bivariate t with this many degrees of freedom, so no outlier decides.
_NU = 6.0


@dataclass(frozen=True, eq=False, repr=False)
class CorrelationTest(PermutationTest):
    """A small `p_value` says that the correlations move.

    The test would be exact for i.i.d. innovations of any distribution if the margins were known.
    They are estimated, so it is approximate.
    """

    notes: tuple[Note, ...] = ()

    def to_frame(self) -> pd.DataFrame:
        """The result as one row."""
        return super().to_frame().drop(columns="notes")

    def _document(self) -> dict[str, object]:
        return {**super()._document(), "guarantee": "approximate", "notes": self.notes}

    def _lines(self) -> list[str]:
        return [
            f"Permutation test of constant correlation: statistic {self.statistic:.4g}, p-value "
            f"{self.p_value:.4g} (m = {self.m})",
            "It assumes no distribution, but is approximate, as each asset's model is estimated.",
            *paragraphs(self.notes, "Note: "),
        ]


def _marks(z: np.ndarray) -> np.ndarray:
    """How much more each pair moved together than usual. Shuffling rows only shuffles these."""
    z = (z - z.mean(axis=0)) / z.std(axis=0)
    correlation = z.T @ z / len(z)
    pairs = pairs_of(correlation)
    i, j = pairs[:, :: -(-pairs.shape[1] // _MOST_PAIRS)]
    together = (z[:, i] + z[:, j]) ** 2 / (2 + 2 * correlation[i, j])
    apart = (z[:, i] - z[:, j]) ** 2 / (2 - 2 * correlation[i, j])
    marks = (together - apart) / (_NU - 2 + together + apart)
    return marks - marks.mean(axis=0)


def _persistences(marks: np.ndarray, periods: int, seed: int, numbers: range) -> Outputs:
    orders = shuffled(np.arange(1, periods + 1, dtype=np.int32), numbers, seed)
    # About this many lanes stay in a CPU's cache.
    size = slots(64 * len(marks), max(8, 2 ** (2048 // marks.shape[1]).bit_length() // 2))
    sums = launch(
        persistence_kernel, None, orders, marks, size=size, widths=len(marks), serial=True
    )
    return {"sums": np.asarray(sums)}


def constant_correlation_test(
    fit: DCCFit, *, m: int = 1000, seed: int = 0, **run: Unpack[RunOptions]
) -> CorrelationTest:
    """Test whether correlations move, by comparing the residuals with m - 1 shuffles of their rows.

    The statistic measures how well each pair's past co-movement foretells its next, at the best of
    three lengths of memory. Only the fit's margins are used, so a "ccc" fit will do.

    Examples:
        >>> import jaxgarch as jg
        >>> fit = jg.fit_dcc(jg.example_panel())
        >>> jg.constant_correlation_test(fit, m=100).p_value
        0.01
    """
    if not isinstance(fit, DCCFit):
        raise InputError(f"Expected a DCCFit, not {type(fit).__name__}. Pass jg.fit_dcc(panel).")
    panel, m = filter_of(fit), check_permutations(m)
    check_permuted_values(m, fit.nobs)
    marks = np.pad(_marks(panel.residuals[panel.counted]), ((1, 0), (0, 0)))
    marks = padded(marks, (close_capacity(len(marks)), marks.shape[1]))
    with running(run, ("constant_correlation", marks, m, check_seed(seed))):
        task = partial(_persistences, marks, fit.nobs, seed)
        size = slots(64 * fit.nobs, 512)
        sums = map_chunks(task, range(m), size=size, unit="permutations")["sums"]
        # All m orders are standardised alike, which keeps them exchangeable.
        found = ((sums - sums.mean(axis=0)) / (sums.std(axis=0) + 1e-300)).max(axis=1)
        p_value = permutation_p_value(found, seed)
    return CorrelationTest(float(found[0]), p_value, m, tuple(cautions_of(fit)))
