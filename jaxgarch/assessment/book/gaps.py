"""Residuals for the dates on which an asset has none: before its listing, and on its holidays.

As in Stambaugh, "Analyzing investments whose histories differ in length", an asset is regressed on
older ones over the dates that it has. On another date it takes the regression's prediction, and one
of its own errors in turn, so that it keeps its variance, its tails and its correlations.
"""

import numpy as np

from jaxgarch.multivariate.data.alignment import LONGEST_HOLIDAY

_MOST_PREDICTORS = 20
_DATES_FOR_EACH_PREDICTOR = 20
# Keeps a regression on two copies of one asset solvable.
_RIDGE = 1e-6
# A jump of one asset must not decide a slope.
_LARGEST_IN_REGRESSION = 5.0


def _predicted(filled: np.ndarray, k: int, dates: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Row `k`, from the most correlated of the `others` on these dates."""
    own = np.zeros(filled.shape[1])
    own[dates] = filled[k, dates].clip(-_LARGEST_IN_REGRESSION, _LARGEST_IN_REGRESSION)
    count = min(_MOST_PREDICTORS, max(1, len(dates) // _DATES_FOR_EACH_PREDICTOR))
    chosen = others[np.argsort(-np.abs(filled @ own)[others], kind="stable")[:count]]
    x = filled[chosen][:, dates].clip(-_LARGEST_IN_REGRESSION, _LARGEST_IN_REGRESSION)
    gram = x @ x.T + _RIDGE * len(dates) * np.eye(len(chosen))
    return np.linalg.solve(gram, x @ own[dates]) @ filled[chosen]


class _Gaps:
    """One asset's. The return after a holiday spans it, and so is no one period's residual."""

    def __init__(self, residuals: np.ndarray, fitted: int, known: int) -> None:
        present = ~np.isnan(residuals)
        rows = np.flatnonzero(present)
        self.first, spans = rows[0], np.diff(rows, prepend=rows[0] - 1)
        holiday = (spans > 1) & (spans <= LONGEST_HOLIDAY + 1)
        present[rows[holiday]] = False
        self.missing, self.clean = np.flatnonzero(~present), np.flatnonzero(present[:fitted])
        # Sharing a return among its dates tells the first of them about the last.
        shared = holiday & (rows < known)
        self.ends, self.spans, self.totals = rows[shared], spans[shared], residuals[rows[shared]]

    def fill(self, row: np.ndarray, predicted: np.ndarray) -> None:
        errors = (row - predicted)[self.clean]
        row[self.missing] = predicted[self.missing] + errors[self.missing % len(errors)]
        sums = np.r_[0, row.cumsum()]
        short = self.totals - (sums[self.ends + 1] - sums[self.ends + 1 - self.spans])
        for back in range(self.spans.max(initial=0)):
            within = self.spans > back
            row[self.ends[within] - back] += (short / self.spans)[within]


def filled_residuals(residuals: np.ndarray, held: int, fitted: int, known: int) -> np.ndarray:
    """`residuals` (assets, periods) without NaN. The first `held` assets owe the rest nothing.

    The regressions use the first `fitted` periods, and no period from `known` on tells of another.
    """
    absent = np.isnan(residuals)
    filled, first = np.where(absent, 0.0, residuals), absent.argmin(axis=1)
    gaps = {k: _Gaps(residuals[k], fitted, known) for k in np.flatnonzero(absent.any(axis=1))}
    ready, is_held = ~absent.any(axis=1), np.arange(len(first)) < held
    # In the second sweep the first assets learn from the later ones, which are then filled too.
    for k in 2 * sorted(gaps, key=lambda k: (not is_held[k], first[k])):
        older = (first <= first[k] + LONGEST_HOLIDAY) | ~is_held[k]
        ready[k] = False
        others = np.flatnonzero(ready & older & (is_held | ~is_held[k]))
        gaps[k].fill(filled[k], _predicted(filled, k, gaps[k].clean, others))
        ready[k] = True
    return filled
