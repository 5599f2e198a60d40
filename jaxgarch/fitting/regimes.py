"""What a switching model's fit says of its regimes, and when they mean little."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxgarch.errors import InputError
from jaxgarch.fitting.evaluation import Evaluation
from jaxgarch.kernels.loops import rows_of
from jaxgarch.kernels.paths import Hidden
from jaxgarch.models.mixture import COLLAPSED_SHARE
from jaxgarch.models.model import Model
from jaxgarch.models.structure import regime_count
from jaxgarch.notes import Note
from jaxgarch.results.result import Result
from jaxgarch.results.text import paragraphs, table_text
from jaxgarch.wording import option

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A regime is empty if it is expected to hold fewer returns than this.
_FEWEST_RETURNS = 10.0
# Two regimes are alike if their log variances typically differ by less than this.
_ALIKE = 0.1
_RETURNS_FOR_EACH_PARAMETER = 40


@dataclass(frozen=True, eq=False, repr=False)
class Regimes(Result):
    """The regimes of a `Switching` fit, numbered from 1. Each frame has a column for each.

    Attributes:
        predicted: Each period's probabilities, given the returns before it.
        filtered: Those given its own return too.
        smoothed: Those given the whole series, so not for a backtest.
        volatility: The volatility that each period has if it is in that regime.
        transitions: The probability of a move from the row's regime to the column's.
    """

    model: Model
    predicted: pd.DataFrame
    filtered: pd.DataFrame
    smoothed: pd.DataFrame
    volatility: pd.DataFrame
    transitions: pd.DataFrame
    notes: tuple[Note, ...]

    @property
    def durations(self) -> pd.Series:
        """The expected number of periods for which each regime lasts."""
        with np.errstate(divide="ignore"):
            lengths = 1 / (1 - np.diag(self.transitions))
        return pd.Series(lengths, self.transitions.columns, name="duration")

    @property
    def next_period(self) -> pd.Series:
        """The probabilities for the period after the last."""
        return (self.filtered.iloc[-1] @ self.transitions).rename("next_period")

    def to_frame(self) -> pd.DataFrame:
        """For each regime: its share of the periods, its volatility in those, and the two above."""
        share = self.smoothed.mean()
        volatility = ((self.smoothed * self.volatility**2).mean() / share) ** 0.5
        columns = {"share": share, "volatility": volatility}
        return pd.DataFrame(
            {**columns, "duration": self.durations, "next_period": self.next_period}
        )

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the smoothed and the filtered probabilities, and return the figure."""
        from jaxgarch.plots.series import draw_regimes

        return draw_regimes(self.smoothed, self.filtered, self.durations, ax)

    def _document(self) -> dict[str, object]:
        frames = self._attributes("transitions", "filtered", "smoothed", "notes")
        return {"model": str(self.model), "regimes": self.to_frame(), **frames}

    def _lines(self) -> list[str]:
        return [str(self.model), table_text(self.to_frame()), *paragraphs(self.notes, "Note: ")]


def _smoothed(predicted: np.ndarray, filtered: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Kim's recursion, which is exact here: no variance depends on the earlier regimes."""
    smoothed = filtered.copy()
    for t in range(len(filtered) - 2, -1, -1):
        smoothed[t] *= moves @ (smoothed[t + 1] / np.maximum(predicted[t + 1], 1e-300))
    return smoothed


def regimes_of(fitted: Evaluation) -> Regimes:
    model, index = fitted.model, fitted.sample.index
    if (rows := model.variance._transitions(fitted.named)) is None:
        raise InputError(f"{model.variance.label} has no regimes. Fit a Switching model.")
    moves, hidden = np.array(rows, float), fitted.hidden
    filtered = hidden.filtered.copy()
    if model.init in model.variance._solver_hints.unscored_rules:
        filtered[0] = hidden.predicted[0]
    paths = (hidden.predicted, filtered, _smoothed(hidden.predicted, filtered, moves))
    numbers = pd.RangeIndex(1, len(moves) + 1, name="regime")
    frames = (pd.DataFrame(x, index, numbers, copy=True) for x in (*paths, hidden.variances**0.5))
    transitions = pd.DataFrame(moves, numbers.rename("from"), numbers)
    return Regimes(model, *frames, transitions, tuple(fitted_regime_notes(fitted)))  # type: ignore[call-arg, arg-type]


@np.errstate(all="ignore")
def collapsed_regimes(hidden: Hidden, rows: slice) -> np.ndarray:
    """Which regimes of one series have shrunk onto a few returns, or onto equal ones."""
    predicted, filtered, variances = rows_of(
        (hidden.predicted, hidden.filtered, hidden.variances), rows
    )
    ratios = variances / (predicted * variances).sum(axis=1).mean()
    return (filtered * np.log(ratios)).sum(axis=0) / filtered.sum(axis=0) < np.log(COLLAPSED_SHARE)


@np.errstate(all="ignore")
def regime_notes(model: Model, hidden: Hidden, length: int) -> list[Note]:
    """For one series, whose first `length` periods were fitted."""
    rows = slice(model.hold_back, length)
    counts, logs = hidden.filtered[rows].sum(axis=0), np.log(hidden.variances[rows])
    fewer = f"Use fewer {option('regimes')}" if len(counts) > 2 else "Use one regime"
    faults = []
    for k, collapsed in enumerate(collapsed_regimes(hidden, rows)):
        if collapsed and counts[k] > 0.5:
            faults.append(
                f"Regime {k + 1} has collapsed: its variance is near zero, on {counts[k]:.0f} "
                "of the returns. The likelihood has no upper limit there, so this maximum and its "
                "AIC mean little. Look for equal returns, such as zeros."
            )
        elif counts[k] < _FEWEST_RETURNS:
            faults.append(
                f"Regime {k + 1} is nearly empty: it holds about {counts[k]:.1f} of the returns, "
                "too few to estimate its parameters."
            )
    for j, k in (pairs := list(combinations(range(len(counts)), 2))):
        if np.abs(logs[:, j] - logs[:, k]).mean() < _ALIKE:
            faults.append(
                f"Regimes {j + 1} and {k + 1} have nearly the same variance throughout, so the "
                "data do not tell them apart."
            )
    notes = [Note("degenerate_regime", f"{x} {fewer}, or a longer series.") for x in faults]
    # One regime fewer has about this many fewer parameters, and BIC charges for each.
    spared = len(model.variance.parameters) / len(counts) + len(counts) - 1
    lost = hidden.merged[rows].sum(axis=0)
    if not faults and lost.min() < spared / 2 * np.log(length):
        j, k = pairs[int(lost.argmin())]
        text = (
            f"The data may not support {len(counts)} regimes: merging regimes {j + 1} and {k + 1} "
            f"lowers the log-likelihood by only {max(lost.min(), 0):.1f}, less than BIC charges "
            f"for one of them. {fewer}, or a longer series."
        )
        notes.append(Note("spare_regime", text))
    if length < (needed := _RETURNS_FOR_EACH_PARAMETER * len(model.free_names)):
        text = (
            f"{length} returns are few for {len(counts)} regimes with {len(model.free_names)} "
            f"parameters, which call for {needed} or more. {fewer}, or a longer series."
        )
        notes.append(Note("short_series", text))
    return notes


def fitted_regime_notes(fitted: Evaluation) -> list[Note]:
    if not regime_count(fitted.model):
        return []
    return regime_notes(fitted.model, fitted.hidden, fitted.sample.fitted)
