"""How the report's value at risk would have fared, had it been made in the past."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from jaxgarch.errors import InputError
from jaxgarch.fitting.fit_result import Fit, evaluation_of
from jaxgarch.models.model import Model
from jaxgarch.risk.backtest import Backtest, backtest
from jaxgarch.risk.rolling import rolling
from jaxgarch.risk.spaced import spaced_losses
from jaxgarch.series.sample import fewest_for

_USUAL_WINDOW, _LEAST_WINDOW, _MOST_TESTED, _MOST_REFITS = 1000, 30, 2500, 64
_FEWEST_FORECASTS, _FEWEST_EXPECTED = 12, 3


@dataclass(frozen=True)
class BacktestSummary:
    """One horizon's backtest, judged at the page's `level`."""

    horizon: int
    tests: Backtest
    level: float

    @property
    def count(self) -> int:
        return len(self.tests.var)

    @property
    def violations(self) -> int:
        return int(self.tests.violations.sum())

    @property
    def expected(self) -> float:
        return self.tests.tail * self.count

    @property
    def usual(self) -> tuple[int, int]:
        """The counts between which a correct forecast's violations fall, by the binomial law."""
        cdf = special.bdtr(np.arange(self.count + 1), self.count, self.tests.tail)
        low, high = np.searchsorted(cdf, [(1 - self.level) / 2, (1 + self.level) / 2])
        return int(low), int(high)

    @property
    def verdict(self) -> str:
        if self.violations > self.usual[1]:
            return "too many"
        if self.violations < self.usual[0]:
            return "too few"
        return "as expected" if self.expected >= _FEWEST_EXPECTED else "inconclusive"

    def _rejects(self, test: str, fewest: int) -> bool:
        """With under `fewest` violations, the test's p-value is too rough to act on."""
        return self.violations >= fewest and bool(self.tests.tests.p_value[test] < 1 - self.level)

    @property
    def clustered(self) -> bool:
        return self._rejects("christoffersen_independence", 5)

    @property
    def shortfall_understated(self) -> bool:
        return self._rejects("expected_shortfall", 10)


def first_window(model: Model, total: int, tail: float, fewest: int) -> int:
    """The length of a backtest's first fit, which needs the `fewest` returns."""
    least = max(math.ceil(1 / tail) + model.hold_back, fewest, _LEAST_WINDOW)
    window = max(least, min(_USUAL_WINDOW, total // 2), total - _MOST_TESTED)
    if total < window + _FEWEST_FORECASTS:
        raise InputError(
            f"It needs at least {window + _FEWEST_FORECASTS:,} returns. Use a longer series or a "
            "larger --tail."
        )
    return window


class BacktestHistory:
    """Refits on ever more of the returns, one every `step`, from the first `window` on."""

    def __init__(self, fit: Fit, tail: float, level: float, seed: int) -> None:
        self._fitted, self._level, self._seed = evaluation_of(fit), level, seed
        model, sample = fit.model, self._fitted.sample
        total = len(sample)
        self.window = first_window(model, total, tail, fewest_for(model))
        self.step = math.ceil((total - self.window) / _MOST_REFITS)
        self.refits = rolling(
            fit.returns,
            model,
            window=self.window,
            step=self.step,
            expanding=True,
            tail=tail,
            method="historical",
            regressors=sample.regressors,
        )

    def record(self, horizon: int, paths: int) -> BacktestSummary:
        table: pd.DataFrame = self.refits.forecasts
        if horizon > 1:
            if (count := len(table) // horizon) < _FEWEST_FORECASTS:
                raise InputError(
                    f"The returns give only {count} stretches of that length to test. Use a "
                    "longer series or a shorter --horizon."
                )
            table = spaced_losses(self._fitted, self.refits, self.step, horizon, paths, self._seed)
        tests = backtest(
            table["return"], table["var"], es=table["es"], tail=self.refits.tail, seed=self._seed
        )
        return BacktestSummary(horizon, tests, self._level)
