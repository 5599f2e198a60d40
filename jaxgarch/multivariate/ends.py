"""Intervals from the replicates, corrected for the estimator's bias.

With many assets the full likelihood puts b too low, and a replicate's b too low again. So a plain
percentile interval can miss every time.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxgarch.inference.bootstrap.intervals import two_sided
from jaxgarch.multivariate.next_period import Answer, Question
from jaxgarch.multivariate.space import NU_RANGE
from jaxgarch.multivariate.stages import FIGURES
from jaxgarch.notes import Note
from jaxgarch.risk.tails import combined, tail_error

_Map = Callable[[np.ndarray], np.ndarray]
_ROOT = (np.sqrt, lambda x: np.clip(x, 0, 1) ** 2)
# Scales on which the bias is about the same whatever the true value, and the ways back.
_SCALES: dict[str, tuple[_Map, _Map]] = {
    "a": _ROOT,
    "g": _ROOT,
    "b": (lambda x: -np.log1p(-x), lambda x: -np.expm1(-np.maximum(x, 0))),
    "nu": (lambda x: -1 / x, lambda x: 1 / np.clip(-x, 0, 1 / NU_RANGE[0])),
}


def _corrected(estimate: np.ndarray, draws: np.ndarray, level: float) -> np.ndarray:
    """The percentile ends less twice the median bias, and reaching at least to the estimate."""
    lower, upper = two_sided(draws, level) - 2 * (np.median(draws, axis=0) - estimate)
    return np.array([np.minimum(lower, estimate), np.maximum(upper, estimate)])


def _table(ends: np.ndarray | list[np.ndarray], names: object) -> pd.DataFrame:
    table = pd.DataFrame(np.reshape(ends, (-1, 2)), names, ["lower", "upper"])
    return table.assign(guarantee="approximate")


@np.errstate(divide="ignore")
def parameter_ends(estimate: pd.Series, draws: pd.DataFrame, level: float) -> pd.DataFrame:
    found = []
    for name, value in estimate.items():
        (there, back), own = _SCALES[name], draws[name].to_numpy()
        lower, upper = back(_corrected(there(value), there(own), level))
        # Replicates that pile up on a bound say nothing of the bias there.
        plain = two_sided(own, level)
        lower = min(lower, value) if plain[0] > 0 else 0.0
        upper = np.inf if np.isclose(plain[1], NU_RANGE[1]) else max(upper, value)
        found.append(np.array([lower, upper]))
    table = _table(found, estimate.index)
    if "b" in table.index and len(news := table.lower.filter(["a", "g"])) and not news.any():
        # If there may be no news to remember, any b is possible.
        table.loc["b", ["lower", "upper"]] = 0.0, 1.0
    return table


def bias_notes(table: pd.DataFrame) -> list[Note]:
    """Explains each interval that reaches its `estimate` only because it was stretched to it."""
    notes, inside = [], table[table.estimate > 0]
    for end, side in (("lower", "low"), ("upper", "high")):
        if len(names := inside.index[np.isclose(inside[end], inside.estimate, 1e-9, 0)]):
            notes.append(
                Note(
                    "biased_estimate",
                    f"The refits put {', '.join(names)} too {side}, so the estimate is probably "
                    f"too {side} as well. The interval allows for that, and so ends at the "
                    "estimate.",
                )
            )
    return notes


def risk_ends(question: Question, answer: Answer, draws: np.ndarray, level: float) -> pd.DataFrame:
    """Historical losses add the error of the residuals' own tail, which resampling understates."""
    estimate = answer.parts.sum(axis=0)
    ends = _corrected(estimate, draws, level)
    ends[0, 0] = max(ends[0, 0], 0.0)
    if question.historical:
        own = estimate[0] * tail_error(answer.residuals, question.tail, level)
        ends[:, 1:] = combined(estimate[1:], np.abs(ends - estimate)[:, 1:], own)
    return _table(ends.T, list(FIGURES))
