"""How a value at risk would have fared, had it been made in the past."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import special

from jaxgarch.assessment.figures import AssessmentRequest
from jaxgarch.assessment.recipe import RecipeHistory
from jaxgarch.errors import InputError
from jaxgarch.models.model import Model
from jaxgarch.notes import Note
from jaxgarch.risk.backtest import Backtest, backtest
from jaxgarch.risk.rolling import Windows, rolled
from jaxgarch.risk.spaced import spaced_losses
from jaxgarch.risk.tails import RiskQuery, fewest_residuals, reaches_tail
from jaxgarch.series.sample import Sample

_TESTS = ("kupiec", "dynamic_quantile", "acerbi_szekely")
_COLUMNS = ("forecasts", "violations", "expected", "loss_over_es", *_TESTS, "poor_fits", "verdict")
_USUAL_WINDOW, _LEAST_WINDOW, _MOST_TESTED, _MOST_REFITS = 1000, 30, 2500, 64
_FEWEST_FORECASTS, _FEWEST_EXPECTED = 12, 3


class _TooShort(InputError):
    pass


@dataclass(frozen=True)
class BacktestSummary:
    """One horizon's backtest, judged at `level`."""

    horizon: int
    tests: Backtest
    level: float
    es: pd.Series | None = None

    @property
    def loss_over_es(self) -> float:
        """The mean loss beyond the value at risk, over the expected shortfall."""
        return float((-self.tests.returns / self.es)[self.tests.violations].mean())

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


def summary_of(
    forecasts: pd.DataFrame, horizon: int, tail: float, level: float, seed: int
) -> BacktestSummary:
    returns, var, es = (forecasts[name] for name in ("return", "var", "es"))
    return BacktestSummary(horizon, backtest(returns, var, es=es, tail=tail, seed=seed), level, es)


def check_stretches(periods: int, horizon: int) -> None:
    if (count := periods // horizon) < _FEWEST_FORECASTS:
        raise _TooShort(
            f"The returns give only {count} stretches of that length to test. Use a longer series "
            "or a shorter --horizon."
        )


def first_window(model: Model, total: int, tail: float, fewest: int) -> int:
    """The length of a backtest's first fit, which needs the `fewest` returns."""
    least = max(math.ceil(1 / tail) + model.hold_back, fewest, _LEAST_WINDOW)
    window = max(least, min(_USUAL_WINDOW, total // 2), total - _MOST_TESTED)
    if total < window + _FEWEST_FORECASTS:
        raise _TooShort(
            f"It needs at least {window + _FEWEST_FORECASTS:,} returns. Use a longer series or a "
            "larger --tail."
        )
    return window


class Refitting(Protocol):
    """Fits from the first `window` periods on, one every `step`, of which some may be `poor`."""

    window: int
    step: int
    poor: int
    notes: list[Note]

    def records(self, horizon: int, level: float) -> list[BacktestSummary]: ...


class PastResults(NamedTuple):
    """A record for each horizon and tail that could be tested. With none, there are no `refits`."""

    refits: Refitting | None
    records: list[BacktestSummary]


class BacktestHistory:
    """Refits on ever more of the returns, one every `step`, from the first `window` on.

    Without a `model` each is picked as `assess` picks it. `series` counts the call's histories.
    """

    def __init__(
        self,
        sample: Sample,
        model: Model | None,
        query: RiskQuery,
        tails: Sequence[float],
        series: int = 1,
    ) -> None:
        self._sample, self._query = sample, query
        history, total = RecipeHistory(sample, model, series * _MOST_REFITS), len(sample)
        fewest = max(history.fewest, fewest_residuals(query.method) + history.model.hold_back)
        self.window = first_window(history.model, total, min(tails), fewest)
        self.step = math.ceil((total - self.window) / _MOST_REFITS)
        queries = [query._replace(horizon=1, tail=tail) for tail in tails]
        self.refits = [
            rolled(Windows(history, self.window, self.step, True, x), {}) for x in queries
        ]
        rows = self.refits[0].forecasts
        self.poor, self.notes = int((rows.degenerate | ~rows.converged).sum()), list[Note]()

    def records(self, horizon: int, level: float) -> list[BacktestSummary]:
        """One for each tail."""
        tables, tails = [x.forecasts for x in self.refits], [x.tail for x in self.refits]
        if horizon > 1:
            check_stretches(len(tables[0]), horizon)
            query = self._query._replace(horizon=horizon)
            tables = spaced_losses(self._sample, self.refits[0], self.step, query, tails)
        pairs = zip(tables, tails, strict=True)
        return [summary_of(x, horizon, tail, level, self._query.seed) for x, tail in pairs]


def past_results(
    refitting: Callable[[Sequence[float]], Refitting], total: int, request: AssessmentRequest
) -> PastResults:
    """`refitting` takes the tails that `total` periods can test."""
    # Half the returns go to the first fit, and one of those must lie in the tail.
    tails = [tail for tail in request.tails if reaches_tail(total // 2, tail)]
    refits, records = None, []
    with suppress(_TooShort):
        refits = refitting(tails or request.tails)
        for horizon in sorted(request.horizons):
            records += refits.records(horizon, request.level)
    return PastResults(refits, records)


def past_of_series(
    samples: Sequence[Sample | None], model: Model | None, request: AssessmentRequest
) -> list[PastResults | None]:
    query = request.query(math.nan, 1)
    return [
        None
        if x is None
        else past_results(
            partial(BacktestHistory, x, model, query, series=len(samples)), len(x), request
        )
        for x in samples
    ]


def _rows_of(
    past: PastResults | None, tails: Sequence[float], horizons: Sequence[int]
) -> dict[tuple[int, float], dict[str, object]]:
    """By horizon and tail. A row that cannot be tested has the reason as its verdict."""
    rows: dict[tuple[int, float], dict[str, object]] = {
        key: {"verdict": "no fit" if past is None else "too few returns"}
        for key in product(horizons, tails)
    }
    if past is None or past.refits is None:
        return rows
    for x in past.records:
        counts = (x.count, x.violations, x.expected, x.loss_over_es)
        values = (*counts, *x.tests.tests.p_value[list(_TESTS)], past.refits.poor, x.verdict)
        rows[x.horizon, x.tests.tail] = dict(zip(_COLUMNS, values, strict=True))
    return rows


def backtest_table(
    pasts: Sequence[PastResults | None], tails: Sequence[float], horizons: Sequence[int]
) -> pd.DataFrame:
    rows = [
        {"tail": tail, "horizon": horizon, **row}
        for past in pasts
        for (horizon, tail), row in _rows_of(past, tails, horizons).items()
    ]
    table = pd.DataFrame(rows, columns=["tail", "horizon", *_COLUMNS])
    counts = ["forecasts", "violations", "poor_fits"]
    return table.fillna(dict.fromkeys(counts, 0)).astype(dict.fromkeys(counts, int))
