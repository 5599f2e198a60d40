"""`Comparison`: several models' out-of-sample losses, and what the tests make of them.

The tests follow Diebold and Mariano, "Comparing predictive accuracy", and Hansen, Lunde and Nason,
"The model confidence set". Each table of losses has a row for each period.
"""

from dataclasses import dataclass
from itertools import permutations
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.draws import uniforms
from jaxgarch.fitting.covariance import long_run_outer
from jaxgarch.labels import confidence
from jaxgarch.limits import check_choice
from jaxgarch.notes import Note
from jaxgarch.results.result import Result
from jaxgarch.results.text import number, paragraphs
from jaxgarch.risk.rolling import Rolling, subject_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LOSSES = ("qlike", "squared", "quantile", "fissler_ziegel")
GAP_COLUMNS = ["excess", "std_error", "dm_statistic", "dm_p_value"]
STATISTICS = ("range", "max")
_STREAM = 1


def _ratio(gaps: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Forecasts that never differ have a ratio of zero."""
    return gaps / np.where(errors > 0, errors, np.inf)


def diebold_mariano(gaps: np.ndarray) -> tuple[float, float, float, float]:
    """The mean of the losses' differences, its HAC error, their ratio and a two-sided p-value."""
    mean = gaps.mean()
    error = np.sqrt(long_run_outer((gaps - mean)[:, None], None)[0, 0]) / len(gaps)
    ratio = _ratio(mean, error)
    return float(mean), float(error), float(ratio), float(2 * special.ndtr(-abs(ratio)))


def block_indices(numbers: range, length: int, block: int, seed: int) -> np.ndarray:
    """Rows of Politis and Romano's stationary bootstrap, whose blocks have a mean of `block`."""
    turns, places = np.split(uniforms(numbers, 2 * length, (seed, _STREAM)), 2, axis=1)
    time = np.arange(length)
    begun = np.maximum.accumulate(np.where(turns < 1 / block, time, 0), axis=1)
    first = np.take_along_axis((places * length).astype(int), begun, axis=1)
    return (first + time - begun) % length


def resampled_means(losses: np.ndarray, block: int, seed: int, numbers: range) -> Outputs:
    length = len(losses)
    cells = block_indices(numbers, length, block, seed) + length * np.arange(len(numbers))[:, None]
    counts = np.bincount(cells.ravel(), minlength=cells.size).reshape(cells.shape)
    return {"means": np.einsum("rt,tm->rm", counts / length, losses)}


def confidence_set_p_values(means: np.ndarray, resampled: np.ndarray, statistic: str) -> np.ndarray:
    """Drop the worst model in turn. Its p-value is the largest of the tests up to its own.

    "range" studentises each pair's difference, and "max" each model's gap to the average.
    """
    left, found, largest = list(range(len(means))), np.ones(len(means)), 0.0
    while len(left) > 1:
        gaps, noise = means[left], resampled[:, left] - means[left]
        if statistic == "range":
            gaps, noise = gaps[:, None] - gaps, noise[:, :, None] - noise[:, None]
        else:
            gaps, noise = (gaps - gaps.mean())[:, None], (noise.T - noise.mean(axis=1)).T[..., None]
        errors = np.sqrt((noise**2).mean(axis=0))
        worst = _ratio(gaps, errors).max(axis=1)
        largest = max(largest, np.mean(_ratio(noise, errors).max(axis=(1, 2)) >= worst.max()))
        found[left.pop(int(worst.argmax()))] = largest
    return found


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """Models scored on the same periods. Lower losses are better, and all tests are approximate.

    Attributes:
        table: A row for each (loss, model). `excess` is `mean_loss` less the first model's, which
            Diebold and Mariano's test compares with its `std_error`. A model is `in_set` if its
            `mcs_p_value` is above 1 - `level`.
        losses: Each period's loss, with a column for each (loss, model).
        rolling: Each model's fits and forecasts, by name.
        level: The probability that the model confidence set contains every best model.
    """

    table: pd.DataFrame
    losses: pd.DataFrame
    rolling: dict[str, Rolling]
    level: float
    notes: tuple[Note, ...]

    @property
    def _loss_names(self) -> list[str]:
        """An earlier release's result has fewer."""
        return list(self.losses.columns.unique(0))

    def confidence_set(self, loss: str = "qlike") -> list[str]:
        """The models that cannot be ruled out as best, from the lowest loss up."""
        check_choice("loss", loss, self._loss_names)
        rows = self.table.loc[loss].sort_values("mean_loss")
        return list(rows.index[rows.in_set])

    def diebold_mariano(self, loss: str = "qlike") -> pd.DataFrame:
        """The test for every pair. A negative `excess` favours `model` over `against`."""
        check_choice("loss", loss, self._loss_names)
        own = self.losses[loss]
        pairs = pd.MultiIndex.from_tuples(permutations(own, 2), names=["model", "against"])
        rows = [diebold_mariano((own[a] - own[b]).to_numpy()) for a, b in pairs]
        return pd.DataFrame(rows, pairs, GAP_COLUMNS)

    def plot(self) -> "Figure":
        """Draw each loss's differences and confidence set, and return the figure."""
        from jaxgarch.plots.comparison import draw_losses

        return draw_losses(self.table, self.level)

    def to_frame(self) -> pd.DataFrame:
        """The table."""
        return self.table.copy()

    def _document(self) -> dict[str, object]:
        first = next(iter(self.rolling.values()))
        return {
            "models": {name: subject_of(x) for name, x in self.rolling.items()},
            "params": {name: x.params.iloc[-1] for name, x in self.rolling.items()},
            "periods": len(self.losses),
            **{name: getattr(first, name) for name in ("window", "expanding", "tail")},
            "level": self.level,
            "table": self.table.reset_index().to_dict("records"),
            "confidence_sets": {loss: self.confidence_set(loss) for loss in self._loss_names},
            "notes": self.notes,
        }

    def _lines(self) -> list[str]:
        name, first = next(iter(self.rolling.items()))
        table = self.table[["mean_loss", "excess"]].map(number)
        for column in ("dm_p_value", "mcs_p_value"):
            table[column] = self.table[column].map("{:.3f}".format)
        table["in_set"] = self.table.in_set.map({True: "yes", False: "no"})
        best = self.table.loc["qlike"].mean_loss.sort_values().index[0]
        verdict = (
            f"By the qlike loss, {best} forecast the variance best. The {100 * self.level:g}% "
            f"model confidence set has {len(self.confidence_set())} of the {len(self.rolling)} "
            "models."
        )
        explanation = (
            f"Lower is better. excess and Diebold and Mariano's p-value are against {name}. The "
            f"last two losses judge the {confidence(first.tail)} VaR. All tests are approximate."
        )
        return [
            *paragraphs([verdict]),
            f"{len(self.rolling)} models on {len(self.losses):,} forecasts, out of sample",
            table.replace("nan", "").to_string(),
            *paragraphs([explanation]),
            *paragraphs(self.notes, "Note: "),
        ]
