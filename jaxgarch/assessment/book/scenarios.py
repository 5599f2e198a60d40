"""A book's volatility and losses from its scenarios, and each position's part of them."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxgarch.assessment.book.market import Market
from jaxgarch.engine.launch import close_capacity, launch, padded, slots
from jaxgarch.errors import InputError
from jaxgarch.kernels.book import (
    BookState,
    ScenarioSet,
    exposed_variance_kernel,
    profit_kernel,
    profit_slope_kernel,
)
from jaxgarch.kernels.pareto import LOSSES_FOR_EACH_EXCESS, shrunk_pareto_tails

# A quantile is averaged over the ranks within this share of its own. One scenario's noise would
# otherwise decide the contributions.
_NEIGHBOURS = 0.2
# A Pareto tail is averaged likewise over its thresholds.
_THRESHOLDS = 0.6
# A long history affords a higher threshold, beyond which the Pareto distribution fits better.
_MOST_EXCESSES = 100
_NUDGE = 1e-6
_DAYS_AT_ONCE = 32


class BookFigures(NamedTuple):
    """The volatility, and then the VaR and ES of each tail.

    `contributions` has a row for each asset. `elasticity` is the share by which each figure grows
    if every log return grows by a small share. `worst_share` is the worst path's part of an ES.
    """

    figures: np.ndarray
    contributions: np.ndarray = np.zeros(0)
    elasticity: np.ndarray = np.zeros(0)
    worst_share: float = 0.0


def _around(rank: float, size: int, reach: float = _NEIGHBOURS) -> np.ndarray:
    """Weights for `size` order statistics, which centre on a rank that is counted from 0."""
    weights = np.maximum(1 - np.abs(np.arange(size) - rank) / max(1, reach * rank), 0)
    return weights / weights.sum()


def _excess_count(count: int) -> int:
    return min(count // LOSSES_FOR_EACH_EXCESS, _MOST_EXCESSES)


def _has_pareto_tail(count: int, tail: float, horizon: int) -> bool:
    """A tail that holds many scenarios is counted instead, as that of paths always is."""
    return horizon == 1 and tail * count < (1 - _THRESHOLDS) * _excess_count(count)


def _worst_count(count: int, tails: Sequence[float]) -> int:
    counted = (1 + _NEIGHBOURS) * max(tails) * (count + 1)
    return min(count, int(max(counted, (1 + _THRESHOLDS) * _excess_count(count))) + 2)


def _counted_weights(size: int, count: int, tail: float) -> np.ndarray:
    beyond = np.clip(count * tail - np.arange(size), 0, 1) / (count * tail)
    return np.array([_around(np.clip((count + 1) * tail - 1, 0, size - 1), size), beyond])


def _tail_figures(worst: np.ndarray, count: int, tail: float, horizon: int) -> np.ndarray:
    """The VaR and ES as (..., 2), from the largest of `count` losses in descending order."""
    if not _has_pareto_tail(count, tail, horizon):
        return worst @ _counted_weights(worst.shape[-1], count, tail).T
    weights = _around(_excess_count(count), worst.shape[-1], _THRESHOLDS)
    fitted = shrunk_pareto_tails(worst, count, ranks := np.flatnonzero(weights))
    return np.stack([x(tail) @ weights[ranks] for x in (fitted.loss, fitted.mean_loss)], axis=-1)


def _tail_weights(worst: np.ndarray, count: int, tail: float, horizon: int) -> np.ndarray:
    """The derivatives of `_tail_figures` in each loss, as (2, losses)."""
    if not _has_pareto_tail(count, tail, horizon):
        return _counted_weights(len(worst), count, tail)
    step = _NUDGE * (np.ptp(worst) or 1.0)
    up, down = (
        _tail_figures(worst + x * np.eye(len(worst)), count, tail, 1) for x in (step, -step)
    )
    return (up - down).T / (2 * step)


def most_lost(amounts: np.ndarray) -> float:
    """What the book is worth, if it has no short position."""
    return float(amounts.sum()) if (amounts >= 0).all() else np.inf


def figures_from(
    profits: np.ndarray, amounts: np.ndarray, tails: Sequence[float], horizon: int
) -> np.ndarray:
    count = len(profits)
    size = _worst_count(count, tails)
    worst = -np.sort(np.partition(profits, size - 1)[:size])
    losses = np.concatenate([_tail_figures(worst, count, tail, horizon) for tail in tails])
    # A Pareto tail has no end, but a long position's loss has.
    return np.r_[profits.std(), np.minimum(losses, most_lost(amounts))]


def _weights(profits: np.ndarray, tails: Sequence[float], horizon: int) -> np.ndarray:
    """Each figure's derivatives in the profits."""
    count, centred = len(profits), profits - profits.mean()
    order = np.argsort(profits)[: _worst_count(count, tails)]
    weights = np.zeros((1 + 2 * len(tails), count))
    weights[0] = centred / (count * centred.std() or 1.0)
    weights[1:, order] = -np.vstack(
        [_tail_weights(-profits[order], count, x, horizon) for x in tails]
    )
    return weights


class Revaluation:
    """Some of a market's `assets`, in any amounts. `periods` sets the size of its kernels."""

    def __init__(self, market: Market, assets: np.ndarray, periods: int = 0) -> None:
        self._market, self._assets = market, assets
        # Books of about one size share their kernels.
        self._width = min(max(8, 2 ** (len(assets) - 1).bit_length()), close_capacity(len(assets)))
        shape = (close_capacity(max(periods, market.returns.shape[1]) + 1), self._width)
        residuals = padded(market.residuals[assets].T, shape)
        self.one_period = ScenarioSet(residuals, np.int32(market.fitted))

    def _states(self, amounts: np.ndarray, stops: np.ndarray) -> BookState:
        mean, volatility = (x[np.ix_(self._assets, stops)].T for x in self._market.one_step[:2])
        rows = (np.broadcast_to(amounts, mean.shape), mean, volatility)
        shape = (len(stops), self._width)
        return BookState._make([*(padded(x, shape) for x in rows), stops.astype(np.int32)])

    def paths(self, stop: int, dates: np.ndarray) -> ScenarioSet:
        """Those that replay the `dates`, from the origin `stop`."""
        returns = self._market.replayed(self._assets, stop, dates).T
        wide = padded(returns, (len(returns), self._width))
        return self.one_period._replace(returns=wide, dates=dates)

    def log_scales(self, amounts: np.ndarray) -> np.ndarray:
        """The log volatility of today's exposures under each period's covariance of residuals."""
        states = self._states(amounts, np.array([stop := self._market.returns.shape[1]]))
        variances = launch(
            exposed_variance_kernel, None, states, self.one_period, size=1, alone=True
        )
        return np.log(variances[0, :stop]) / 2

    def profits(
        self, amounts: np.ndarray, stops: np.ndarray, scenarios: ScenarioSet
    ) -> list[np.ndarray]:
        """From each origin. For one period, the scenarios are the periods before it."""
        alone = len(stops) == 1
        size = 1 if alone else slots(16 * scenarios.residuals.size, _DAYS_AT_ONCE)
        states = self._states(amounts, stops)
        rows = launch(profit_kernel, None, states, scenarios, size=size, alone=alone)
        if not np.isfinite(rows).all():
            raise InputError(
                "A position's value overflowed in some scenarios, because its volatility is "
                "explosive. Check its returns, or shorten the horizon."
            )
        ends = stops if scenarios.dates is None else [None] * len(stops)
        return [row[:end] for row, end in zip(np.asarray(rows), ends, strict=True)]

    def figures(
        self, amounts: np.ndarray, tails: Sequence[float], scenarios: ScenarioSet, with_parts: bool
    ) -> BookFigures:
        """After the market's last period."""
        stops = np.array([self._market.returns.shape[1]])
        (profits,) = self.profits(amounts, stops, scenarios)
        horizon = 1 if scenarios.dates is None else len(scenarios.dates)
        figures = figures_from(profits, amounts, tails, horizon)
        if not with_parts:
            return BookFigures(figures)
        count = len(scenarios.residuals if horizon == 1 else profits)
        weights = padded(_weights(profits, tails, horizon), (len(figures), count))
        shared = (jax.tree.map(lambda x: x[0], self._states(amounts, stops)), scenarios)
        slopes, stretched = launch(
            profit_slope_kernel, None, weights, shared, size=len(weights), alone=True
        )
        capped = np.r_[False, figures[1:] == most_lost(amounts)]
        parts = amounts[:, None] * np.where(capped, 1.0, slopes[:, : len(amounts)].T)
        sizes = np.where(figures == 0, 1.0, figures)
        worst = -profits.min() / (len(profits) * np.array(tails) * sizes[2::2])
        return BookFigures(
            figures, parts, np.asarray(stretched) / sizes, worst.max() * (horizon > 1)
        )
