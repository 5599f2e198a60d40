"""Residuals for the dates on which an asset has none: before its listing, in halts, on holidays.

As in Stambaugh, "Analyzing investments whose histories differ in length", an asset is regressed on
others over the dates that they share. On a date that it lacks it takes the regression's prediction,
and one of its own errors in turn, so that it keeps its variance, its tails and its correlations.
"""

import numpy as np

from jaxgarch.multivariate.data.alignment import LONGEST_HOLIDAY

_MOST_PREDICTORS = 20
_DATES_FOR_EACH_PREDICTOR = 20
# A further predictor may not cut the regression's dates below this share of the asset's own.
_LEAST_SHARED = 0.25
# An asset with prices on this share of a gap's dates can fill it.
_COVERING = 0.8
# Keeps a regression on two copies of one asset solvable.
_RIDGE = 1e-6
# A jump of one asset must not decide a slope.
_LARGEST_IN_REGRESSION = 5.0


class _Gaps:
    """One asset's `holidays`, and its longer `absences`. It is `trading` outside those."""

    def __init__(self, residuals: np.ndarray, fitted: int, known: int) -> None:
        present, self.trading = ~np.isnan(residuals), np.ones(len(residuals), bool)
        rows = np.flatnonzero(present)
        edges = np.r_[-1, rows, len(residuals)]
        spans = np.diff(edges)
        self.absences = [
            np.arange(edges[k] + 1, edges[k + 1])
            for k in np.flatnonzero(spans > LONGEST_HOLIDAY + 1)
        ]
        for dates in self.absences:
            self.trading[dates] = False
        spans = np.r_[1, spans[1:-1]]
        reopening = (spans > 1) & (spans <= LONGEST_HOLIDAY + 1)
        # The return after a holiday spans it, and so is no one period's residual.
        present[rows[reopening]] = False
        self.holidays = np.flatnonzero(self.trading & ~present)
        self.own = present & (np.arange(len(present)) < fitted)
        # Sharing that return among its dates tells the first of them about the last.
        shared = reopening & (rows < known)
        self._ends, self._spans, self._totals = rows[shared], spans[shared], residuals[rows[shared]]

    def share_returns(self, row: np.ndarray) -> None:
        """Moves each holiday's residuals, in place, to add up to the one that was seen."""
        sums = np.r_[0, row.cumsum()]
        short = self._totals - (sums[self._ends + 1] - sums[self._ends + 1 - self._spans])
        for back in range(self._spans.max(initial=0)):
            within = self._spans > back
            row[self._ends[within] - back] += (short / self._spans)[within]


def _predictors(
    ranked: np.ndarray, own: np.ndarray, trading: np.ndarray
) -> tuple[list[int], np.ndarray]:
    """The first of the `ranked` assets, and those of its `own` dates on which they all trade."""
    chosen, least = list[int](), _LEAST_SHARED * own.sum()
    for k in ranked[: 2 * _MOST_PREDICTORS].tolist():
        count = np.count_nonzero(shared := own & trading[k])
        needed = _DATES_FOR_EACH_PREDICTOR * (len(chosen) + 1)
        if count >= (max(needed, least) if chosen else needed / 2):
            chosen, own = [*chosen, k], shared
            least = min(least, count)
        if len(chosen) == _MOST_PREDICTORS:
            break
    return chosen, np.flatnonzero(own)


def _fill(filled: np.ndarray, k: int, dates: np.ndarray, others: list[int], on: np.ndarray) -> None:
    """Row `k` on these `dates`, in place, by its regression on the `others` over the dates `on`."""
    predictors = filled[others]
    x, y = (
        v.clip(-_LARGEST_IN_REGRESSION, _LARGEST_IN_REGRESSION)
        for v in (predictors.take(on, axis=1), filled[k, on])
    )
    gram = x @ x.T + _RIDGE * len(on) * np.eye(len(others))
    predicted = np.linalg.solve(gram, x @ y) @ predictors
    filled[k, dates] = predicted[dates] + (filled[k] - predicted)[on[dates % len(on)]]


def filled_residuals(residuals: np.ndarray, held: int, fitted: int, known: int) -> np.ndarray:
    """`residuals` (assets, periods) without NaN. The first `held` assets owe the rest nothing.

    The regressions use the first `fitted` periods, and no period from `known` on tells of another.
    """
    absent = np.isnan(residuals)
    if not absent.any():
        return residuals
    filled, first = np.where(absent, 0.0, residuals), absent.argmin(axis=1)
    gaps = {
        k: _Gaps(residuals[k], fitted, known) for k in np.flatnonzero(absent.any(axis=1)).tolist()
    }
    trading = np.array([gaps[k].trading if k in gaps else ~x for k, x in enumerate(absent)])
    seen = filled[:, :fitted].clip(-_LARGEST_IN_REGRESSION, _LARGEST_IN_REGRESSION)
    counted = (~absent[:, :fitted]).astype(float)
    closeness = np.abs(seen @ seen.T) / (counted @ counted.T + _DATES_FOR_EACH_PREDICTOR)
    ready, is_held = ~absent.any(axis=1), np.arange(len(first)) < held
    # In the second sweep the first assets learn from the later ones, which are then filled too.
    for k in 2 * sorted(gaps, key=lambda k: (not is_held[k], first[k])):
        ranked = np.argsort(-closeness[k], kind="stable")
        ranked = ranked[(ranked != k) & (is_held[ranked] | ~is_held[k])]
        older = ready & (first <= first[k])
        for dates in gaps[k].absences:
            usable = older | (trading[:, dates[0] : dates[-1] + 1].mean(axis=1) > _COVERING)
            _fill(filled, k, dates, *_predictors(ranked[usable[ranked]], gaps[k].own, trading))
        if len(dates := gaps[k].holidays):
            _fill(filled, k, dates, *_predictors(ranked[ready[ranked]], gaps[k].own, trading))
            gaps[k].share_returns(filled[k])
        ready[k] = True
    return filled
