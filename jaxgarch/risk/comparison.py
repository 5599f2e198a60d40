"""`Comparison`: several models' out-of-sample losses, and what the tests make of them."""

from dataclasses import dataclass
from itertools import permutations
from typing import TYPE_CHECKING

import pandas as pd

from jaxgarch.limits import check_choice
from jaxgarch.notes import Note
from jaxgarch.results.result import Result
from jaxgarch.results.text import number, paragraphs
from jaxgarch.risk.loss_tests import diebold_mariano
from jaxgarch.risk.rolling import Rolling, subject_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LOSSES = ("qlike", "squared", "quantile")
GAP_COLUMNS = ["excess", "std_error", "dm_statistic", "dm_p_value"]


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """Models scored on the same periods. Lower losses are better, and all tests are approximate.

    Attributes:
        table: A row for each (loss, model). `excess` is `mean_loss` less the first model's, which
            Diebold and Mariano's test compares with its `std_error`. A model is `in_set` if its
            `mcs_p_value` is above 1 - `level`.
        losses: Each period's loss, with a column for each (loss, model).
        rolling: Each model's fits and forecasts, by name.
        level: The probability that the model confidence set holds every best model.
    """

    table: pd.DataFrame
    losses: pd.DataFrame
    rolling: dict[str, Rolling]
    level: float
    notes: tuple[Note, ...]

    def confidence_set(self, loss: str = "qlike") -> list[str]:
        """The models that cannot be ruled out as best, from the lowest loss up."""
        check_choice("loss", loss, LOSSES)
        rows = self.table.loc[loss].sort_values("mean_loss")
        return list(rows.index[rows.in_set])

    def diebold_mariano(self, loss: str = "qlike") -> pd.DataFrame:
        """The test for every pair. A negative `excess` favours `model` over `against`."""
        check_choice("loss", loss, LOSSES)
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
            "confidence_sets": {loss: self.confidence_set(loss) for loss in LOSSES},
            "notes": self.notes,
        }

    def _lines(self) -> list[str]:
        name, first = next(iter(self.rolling.items()))
        table = self.table[["mean_loss", "excess"]].map(number)
        for column in ("dm_p_value", "mcs_p_value"):
            table[column] = self.table[column].map("{:.3f}".format)
        table["in_set"] = self.table.in_set.map({True: "yes", False: "no"})
        explanation = (
            f"Lower is better. excess and Diebold and Mariano's p-value are against {name}. in_set "
            f"marks the {100 * self.level:g}% model confidence set. The quantile loss is that of "
            f"the {100 * first.tail:g}% VaR. All tests are approximate, and hold in large samples."
        )
        return [
            f"{len(self.rolling)} models on {len(self.losses):,} forecasts, out of sample",
            table.replace("nan", "").to_string(),
            *paragraphs([explanation]),
            *paragraphs(self.notes, "Note: "),
        ]
