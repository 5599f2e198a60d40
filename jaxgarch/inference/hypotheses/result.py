"""`RestrictionTest` and `BreakTest`."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxgarch.labels import label_text
from jaxgarch.models.model import Model
from jaxgarch.notes import Note
from jaxgarch.results.result import Result
from jaxgarch.results.text import paragraphs, table_text

_SIZE = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class RestrictionTest(Result):
    """A test of a null hypothesis, beside the chi-square test that it replaces.

    Attributes:
        null: The hypothesis, in words.
        statistic: Twice the log-likelihood ratio of the two fits.
        p_value: That of the `method`.
        p_asymptotic: The statistic's chi-square p-value, with `df` degrees of freedom.
        guarantee, assumption: What `p_value` promises, and on which condition.
        params: The estimates, with a column for those under the null.
    """

    model: Model
    null: str
    method: str
    statistic: float
    p_value: float
    p_asymptotic: float
    df: int
    guarantee: str
    assumption: str
    replicates: int
    params: pd.DataFrame
    notes: tuple[Note, ...]

    def to_frame(self) -> pd.DataFrame:
        """The method's p-value and the chi-square one, each with its guarantee."""
        columns = {
            "p_value": [self.p_value, self.p_asymptotic],
            "guarantee": [self.guarantee, "approximate"],
        }
        return pd.DataFrame(columns, pd.Index([self.method, "chi-square"], name="test"))

    def _document(self) -> dict[str, object]:
        return {**self._attributes(*self.__dataclass_fields__), "model": str(self.model)}

    def _lines(self) -> list[str]:
        verdict = (
            f"The hypothesis of {self.null} is {'not ' * (self.p_value > _SIZE)}rejected at "
            f"{_SIZE:.0%}: the {self.method} p-value is {self.p_value:.3g}."
        )
        promises = [
            f"The {self.method} p-value has {self.replicates:,} replicates, and is "
            f"{self.guarantee} {self.assumption}",
            "The usual chi-square p-value is often far too small under heavy tails.",
        ]
        return [
            *paragraphs([verdict]),
            table_text(self.to_frame().rename_axis(None)),
            f"\n{self.model}",
            table_text(self.params),
            f"Likelihood ratio {self.statistic:.4g}, with {self.df} "
            f"restriction{'s' * (self.df > 1)}.",
            *paragraphs(promises),
            *paragraphs(self.notes, "Note: "),
        ]


@dataclass(frozen=True, eq=False, repr=False)
class BreakTest(RestrictionTest):
    """A `RestrictionTest` of equal parameters on both sides of a date.

    Attributes:
        at: The label of the first period after the break, as given or as estimated.
    """

    at: Hashable

    def _document(self) -> dict[str, object]:
        return {**super()._document(), "at": label_text(self.at)}


def bootstrap_p_value(observed: float, simulated: np.ndarray) -> float:
    """On a boundary many ratios are zero but for the solver's last digits, and so are tied."""
    return (1 + int((simulated >= observed - 1e-5).sum())) / (len(simulated) + 1)


def failure_notes(observed: bool, replicates: np.ndarray) -> list[Note]:
    """Each argument says whether fits failed."""
    notes = []
    if observed:
        text = "A fit to the returns did not converge, so the likelihood ratio is in doubt."
        notes.append(Note("not_converged", text))
    if replicates.any():
        text = (
            f"In {replicates.sum():,} of {replicates.size:,} replicates a fit did not converge. "
            "It keeps the likelihood that it reached, or counts against rejection if it has none."
        )
        notes.append(Note("failed_replicates", text))
    return notes
