"""Backtests of value at risk and expected shortfall forecasts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg, sparse, special

from jaxgarch.defaults import DEFAULT_TAIL
from jaxgarch.errors import InputError, warn
from jaxgarch.fitting.residual_tests import (
    Outcome,
    berkowitz_tests,
    chi_square,
    normal_scores,
    outcome_table,
)
from jaxgarch.labels import confidence
from jaxgarch.limits import check_count, check_probability, check_seed
from jaxgarch.models.structure import is_scaled
from jaxgarch.notes import Note
from jaxgarch.results.result import Result
from jaxgarch.results.text import number, paragraphs
from jaxgarch.risk.rolling import Rolling, law_of
from jaxgarch.series.arrays import one_series, place
from jaxgarch.series.ordering import check_order, is_unlabelled, labels_of, matching_rows
from jaxgarch.series.slips import tail_notes
from jaxgarch.wording import either

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_DRAWS = 1999
_VALUES_IN_CHUNK = 2**22
_ROUNDING = 1e-6
# With this many hits expected on the day after another, the chi-square distribution serves.
_ENOUGH_PAIRS = 25
# In operations. All the draws then take a few seconds.
_MOST_WORK_IN_DRAW = 400_000
# About that of daily returns, once their volatility is allowed for.
_TAIL_INDEX = 5.0
# No usual tail puts the shortfall so far beyond the value at risk.
_MOST_SHORTFALL = 20
# The Basel Committee's year, and the probabilities at which its yellow and red zones begin.
BASEL_PERIODS = 250
_ZONE_EDGES = (0.95, 0.9999)


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Result):
    """Tests of a series of forecasts. All their p-values are approximate.

    Attributes:
        tests: A row for each test, with `statistic`, `df` and `p_value`.
        violations: Whether each period's loss exceeded its VaR.
    """

    tail: float
    tests: pd.DataFrame
    returns: pd.Series
    var: pd.Series
    notes: tuple[Note, ...]

    @property
    def violations(self) -> pd.Series:
        return (self.returns < -self.var).rename("violation")

    @property
    def traffic_light(self) -> pd.DataFrame:
        """The Basel Committee's zone, for the "latest" 250 periods and for "all".

        `probability` is that of no more violations under a correct forecast. The `zone` is "green"
        below 0.95, "yellow" below 0.9999, and else "red".
        """
        spans = {"latest": self.violations.iloc[-BASEL_PERIODS:], "all": self.violations}
        table = pd.DataFrame(
            [(len(x), int(x.sum())) for x in spans.values()], list(spans), ["periods", "violations"]
        )
        return with_zones(table, self.tail)

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the returns against the value at risk, and return the figure."""
        from jaxgarch.plots.series import draw_violations

        return draw_violations(self.returns, self.var, self.tail, ax)

    def to_frame(self) -> pd.DataFrame:
        """The table of tests."""
        return self.tests.copy()

    def _document(self) -> dict[str, object]:
        counts = {
            "periods": len(self.var),
            "violations": self.violations.sum(),
            "expected": self.tail * len(self.var),
        }
        return {"tail": self.tail, **counts, **self._attributes("tests", "traffic_light", "notes")}

    def _lines(self) -> list[str]:
        count = len(self.var)
        heading = (
            f"Backtest of {confidence(self.tail)} VaR: {self.violations.sum()} violations in "
            f"{count:,} periods, {self.tail * count:.1f} expected"
        )
        lights = self.traffic_light.drop_duplicates()
        zones = [
            f"{x.zone} over {x.Index} {x.periods:,} periods ({x.violations} violations)"
            for x in lights.itertuples()
        ]
        light = f"Basel traffic light: {'; '.join(zones).replace('latest', 'the latest')}."
        return [
            heading,
            self.tests.to_string(float_format=number, na_rep=""),
            *paragraphs([light]),
            *paragraphs(self.notes, "Note: "),
        ]


def with_zones(table: pd.DataFrame, tail: float) -> pd.DataFrame:
    """Adds the `probability` and the Basel `zone` of each row's `violations` in its `periods`."""
    probability = special.bdtr(table.violations, table.periods, tail)
    # In a few periods, even no violation at all has a probability above the first edge.
    zones = np.searchsorted(_ZONE_EDGES, probability, "right") * (table.violations > 0)
    return table.assign(probability=probability, zone=np.array(["green", "yellow", "red"])[zones])


def _bernoulli_loglik(hits: np.ndarray, rate: float | None = None) -> float:
    ones = hits.sum()
    rate = ones / max(len(hits), 1) if rate is None else rate
    return float(special.xlogy(ones, rate) + special.xlogy(len(hits) - ones, 1 - rate))


def _chunks_of_draws(values_each: float) -> Iterator[int]:
    rows = max(1, int(_VALUES_IN_CHUNK / values_each))
    return (min(rows, _DRAWS - first) for first in range(0, _DRAWS, rows))


def _explained_hits(
    hits: np.ndarray, var: np.ndarray, tail: float, lags: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's dynamic quantile statistic and its degrees of freedom, from sums over its hits."""
    count = hits.shape[1] - lags
    fixed = linalg.orth(np.c_[np.ones(count), var[lags:] / np.abs(var).mean()])
    places, flat = np.flatnonzero(hits), hits.ravel()
    row, period = np.divmod(places, hits.shape[1])
    nearby = flat.take(places[:, None] + np.arange(lags, -lags - 1, -1), mode="clip")
    sums = np.empty((len(hits), lags + 1, lags + 1 + fixed.shape[1]))
    for lag in range(lags + 1):
        # As this lag, a hit enters the regression's line for that many periods later.
        line = period + lag - lags
        (used,) = np.nonzero((line >= 0) & (line < count))
        owner = sparse.csr_array((np.ones(len(used)), (row[used], used)), (len(hits), len(row)))
        sums[:, lag, : lags + 1] = owner @ nearby[:, lags - lag : 2 * lags - lag + 1]
        sums[:, lag, lags + 1 :] = owner @ fixed.take(line, axis=0, mode="clip")
    along = sums[..., lags + 1 :]
    left = sums[..., : lags + 1] - along @ along.mT
    inverse = np.linalg.pinv(left[:, 1:, 1:], 1e-10, hermitian=True)
    from_lags = (left[:, :1, 1:] @ inverse @ left[:, 1:, :1])[:, 0, 0]
    from_fixed = ((along[:, 0] - tail * fixed.sum(axis=0)) ** 2).sum(axis=1)
    freedom = fixed.shape[1] + np.einsum("rij,rji->r", inverse, left[:, 1:, 1:]).round()
    return (from_lags + from_fixed) / (tail * (1 - tail)), freedom


def _dynamic_quantile(
    hits: np.ndarray, var: np.ndarray, tail: float, lags: int, seed: int
) -> tuple[Outcome, list[Note]]:
    """Engle and Manganelli's regression of the centred hits on their lags and the VaR.

    Two hits close together are so rare that the chi-square law fails. The p-value then comes from
    independent hits, with the VaR held.
    """
    (statistic,), (freedom,) = _explained_hits(hits[None], var, tail, lags)
    if len(hits) * tail**2 >= _ENOUGH_PAIRS:
        return chi_square(statistic, int(freedom)), []
    if (work := len(hits) * (1 + tail * (lags + 3) ** 2) + 10 * lags**3) > _MOST_WORK_IN_DRAW:
        text = (
            "With so many lags or periods, the dynamic quantile test's p-value is not simulated. "
            "It comes from the chi-square distribution, and may be too small."
        )
        return chi_square(statistic, int(freedom)), [Note("method", text)]
    random, larger = np.random.default_rng(seed), 0
    for rows in _chunks_of_draws(work):
        correct = random.random((rows, len(hits)), np.float32) < tail
        larger += (_explained_hits(correct, var, tail, lags)[0] >= statistic * (1 - 1e-9)).sum()
    return Outcome(float(statistic), int(freedom), (1 + larger) / (1 + _DRAWS)), []


def _acerbi_szekely(table: pd.DataFrame, hits: np.ndarray, tail: float, seed: int) -> Outcome:
    """Their Z2, which is negative if losses beyond the VaR are too many or too large for the ES.

    Its law hardly depends on the tail's shape, so the one-sided p-value comes from a Pareto tail
    with each period's own VaR and ES.
    """
    returns, var, es = (table[name].to_numpy() for name in ("returns", "var", "es"))
    if not (es > 0).all():
        return Outcome(np.nan, np.nan, np.nan)
    observed, random, lower = (-returns / es)[hits].sum(), np.random.default_rng(seed), 0
    for rows in _chunks_of_draws(1 + tail * len(hits)):
        row = np.arange(rows).repeat(random.binomial(len(hits), tail, rows))
        excess = (_TAIL_INDEX - 1) * random.pareto(_TAIL_INDEX, len(row))
        shares = excess + (1 - excess) * random.choice(var / es, len(row))
        lower += int((np.bincount(row, shares, rows) >= observed).sum())
    return Outcome(1 - observed / (tail * len(hits)), np.nan, (1 + lower) / (1 + _DRAWS))


def _shortfall(excess: np.ndarray, seed: int) -> Outcome:
    """McNeil and Frey's one-sided bootstrap test that losses beyond the VaR average the ES."""
    if len(excess) < 3 or not excess.std():
        return Outcome(np.nan, np.nan, np.nan)

    def t_ratio(x: np.ndarray) -> np.ndarray:
        return np.sqrt(len(excess)) * x.mean(axis=-1) / (x.std(axis=-1, ddof=1) + 1e-300)

    random, centred = np.random.default_rng(seed), excess - excess.mean()
    observed = float(t_ratio(excess))
    larger = sum(
        (t_ratio(random.choice(centred, (rows, len(excess)))) >= observed).sum()
        for rows in _chunks_of_draws(len(excess))
    )
    return Outcome(observed, np.nan, (1 + larger) / (1 + _DRAWS))


def _aligned(returns: object, **forecasts: ArrayLike | None) -> pd.DataFrame:
    """The series that were given, on the returns' labels."""
    index, columns = one_series(returns)[1], {}
    for name, data in {"returns": returns, **forecasts}.items():
        if data is None:
            continue
        values = one_series(data, name)[0]
        numbered = isinstance(data, pd.DataFrame) and is_unlabelled(data.index, index)
        rows = None if numbered else matching_rows(labels_of(data), labels_of(returns), name)
        if rows is not None:
            values = values[rows]
        if len(values) != len(index):
            raise InputError(
                f"{name} is misaligned with the returns. Give one forecast for each return, "
                "labelled by its target."
            )
        if not (finite := np.isfinite(values)).all():
            raise InputError(f"{name} is not finite at {place(index, int(np.argmin(finite)))}.")
        columns[name] = values
    return pd.DataFrame(columns, index)


def _hit_tests(hits: np.ndarray, tail: float) -> dict[str, Outcome]:
    coverage = 2 * (_bernoulli_loglik(hits) - _bernoulli_loglik(hits, tail))
    markov = _bernoulli_loglik(hits[1:][hits[:-1]]) + _bernoulli_loglik(hits[1:][~hits[:-1]])
    clustering = max(0.0, 2 * (markov - _bernoulli_loglik(hits[1:])))
    return {
        "kupiec": chi_square(max(coverage, 0.0), 1),
        "christoffersen_independence": chi_square(clustering, 1),
        "christoffersen_conditional": chi_square(coverage + clustering, 2),
    }


def _density_tests(result: Rolling) -> dict[str, Outcome]:
    """Berkowitz's tests of the fitted law, on each period's own fit, if the VaR comes from it."""
    table = result.forecasts
    is_book = result.params.columns.nlevels > 1
    if result.horizon > 1 or is_book or not table.origin.is_unique:
        return {}
    fitted = table.origin.isin(result.params.index).cumsum() - 1
    residuals, quantiles = (
        ((x - table["mean"]) / table.volatility).to_numpy()
        for x in (table["return"], -table["var"])
    )
    model, points = law_of(result)
    if not is_scaled(model):
        return {}
    tests = berkowitz_tests(model, points[fitted], residuals, 1, result.tail)
    # The forecasts themselves tell, since a stored result does not name its method.
    of_law = tests and np.allclose(
        special.ndtr(normal_scores(model, points[fitted], quantiles)), result.tail, 1e-3, 0
    )
    return tests if of_law else {}


def _check_shortfall(table: pd.DataFrame) -> list[Note]:
    var, es = table["var"], table["es"]
    if es.median() <= 0 < var.median():
        raise InputError("es must hold losses as positive numbers, as var does. Change its sign.")
    if (below := (es < var - _ROUNDING * var.abs()).to_numpy()).any():
        row = int(below.argmax())
        raise InputError(
            f"es is below var in {below.sum():,} of {len(below):,} periods, first at "
            f"{place(table.index, row)}: {es.iloc[row]:.4g} against {var.iloc[row]:.4g}. The mean "
            "loss beyond the value at risk cannot be the smaller, so check that the two are not "
            "swapped, and have one tail and one unit."
        )
    if not es.median() > _MOST_SHORTFALL * var.median() > 0:
        return []
    text = (
        f"The typical es is {es.median() / var.median():.2g} times the typical var. Check that "
        "both are in percent, or both in decimals."
    )
    return [warn(Note("mixed_units", text))]


def backtest(
    returns: ArrayLike | Rolling,
    var: ArrayLike | None = None,
    *,
    es: ArrayLike | None = None,
    tail: float | None = None,
    lags: int = 4,
    seed: int = 0,
) -> Backtest:
    """Kupiec's, Christoffersen's and the dynamic quantile test, and two of expected shortfall.

    The result has the Basel traffic light too. One-period forecasts that `rolling` read from the
    fitted distribution also get Berkowitz's tests of that distribution.

    - `kupiec`: violations occur at the rate `tail`.
    - `christoffersen_independence`: one does not make the next likelier.
      `christoffersen_conditional` tests both.
    - `dynamic_quantile`: neither past violations nor the VaR predict a violation (Engle and
      Manganelli). Its p-value is simulated, unless violations or lags are very many.
    - `expected_shortfall`: losses beyond the VaR average no more than the ES (McNeil and Frey's
      bootstrap).
    - `acerbi_szekely`: they are neither too many nor too large for the ES. The p-value is simulated
      from a Pareto tail with an index of 5.

    Returns over several periods overlap, so one forecast in `horizon` is tested.

    Args:
        returns: The result of `rolling`, or the returns that came.
        var, es: With plain returns, each period's forecasts, as positive losses.
        tail: With plain returns, the VaR's probability; 0.01 by default.
        lags: Lagged violations in the dynamic quantile test.
        seed: For the simulated p-values.

    Examples:
        >>> import jaxgarch as jg
        >>> returns = 100 * jg.example_returns()
        >>> tests = jg.backtest(jg.rolling(returns, window=1000, step=20))
        >>> print(tests.violations.sum(), round(tests.tests.p_value["kupiec"], 2))
        25 0.02
    """
    notes: list[Note] = []
    refits = returns if isinstance(returns, Rolling) else None
    if isinstance(returns, Rolling):
        if var is not None or es is not None or tail not in (None, returns.tail):
            raise InputError("A Rolling result brings its own var, es and tail.")
        notes = list(returns.notes)
        tail = returns.tail
        table = returns.forecasts.iloc[:: returns.horizon]
        if returns.horizon > 1:
            notes.append(
                Note(
                    "method",
                    f"Returns over {returns.horizon} periods overlap, so one forecast in "
                    f"{returns.horizon} is tested.",
                )
            )
        returns, var, es = table["return"], table["var"], table["es"]
    if var is None:
        raise InputError(
            "backtest needs the result of jg.rolling, or returns and their var forecasts."
        )
    tail = check_probability("tail", DEFAULT_TAIL if tail is None else tail)
    lags, seed = check_count("lags", lags, 0, 100), check_seed(seed)
    table = _aligned(returns, var=var, es=es)
    found = [*check_order(table.index), *tail_notes(tail)]
    notes += [note for note in found if note not in notes]
    if len(table) < 2 * lags + 4:
        raise InputError(
            f"{len(table)} periods are too few for a backtest with {lags} lags."
            + either("", " Lower --window or --horizon.")
        )
    if tail < 0.3 and table["var"].median() <= 0:
        raise InputError("var must hold losses as positive numbers. Change its sign.")
    if es is not None and refits is None:
        notes += _check_shortfall(table)

    hits = (table["returns"] < -table["var"]).to_numpy()
    size = table["var"].abs().median() / (table["returns"].std() or 1.0)
    if tail < 0.3 and not 0.1 < size < 30:
        notes.append(
            Note(
                "mixed_units",
                f"The typical var is {size:.2g} times the returns' standard deviation. Check that "
                "both are in percent, or both in decimals.",
            )
        )
        warn(notes[-1])
    tests = _hit_tests(hits, tail)
    tests["dynamic_quantile"], rough = _dynamic_quantile(
        hits, table["var"].to_numpy(), tail, lags, seed
    )
    notes += rough
    if es is not None:
        excess = (-table["returns"] / table["es"] - 1).to_numpy()[hits]
        tests["expected_shortfall"] = _shortfall(excess, seed)
        tests["acerbi_szekely"] = _acerbi_szekely(table, hits, tail, seed)
    if refits is not None:
        tests |= _density_tests(refits)
    if min(tail * len(hits), hits.sum()) < 5:
        notes.append(
            Note(
                "few_forecasts",
                "With fewer than five violations, seen or expected, these p-values are rough, and "
                "the shortfall test needs three.",
            )
        )
    outcomes = outcome_table(tests)
    return Backtest(tail, outcomes, table["returns"], table["var"], tuple(notes))
