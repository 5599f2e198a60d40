"""A book's volatility and losses from its scenarios, and each position's part of them."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxgarch.assessment.book.market import Market
from jaxgarch.engine.launch import close_capacity, launch, padded, slots
from jaxgarch.errors import InputError
from jaxgarch.kernels.book import BookState, ScenarioSet, profit_kernel, profit_slope_kernel
from jaxgarch.kernels.pareto import LOSSES_FOR_EACH_EXCESS, pareto_tail

# An order statistic is replaced by the mean of those within this share of its rank, since one
# scenario's noise would otherwise decide the contributions.
_NEIGHBOURS = 0.2
_NUDGE = 1e-6
_DAYS_AT_ONCE = 32


class BookFigures(NamedTuple):
    """The volatility, and then the VaR and ES of each tail.

    `contributions` has a row for each asset. `elasticity` is the share by which each figure grows
    if every log return grows by a small share. `worst_share` is the worst path's part of an ES.
    """

    figures: np.ndarray
    contributions: np.ndarray | None = None
    elasticity: np.ndarray | None = None
    worst_share: float = 0.0


def _around(rank: float, size: int) -> np.ndarray:
    """Weights for `size` order statistics, which centre on a rank that is counted from 0."""
    weights = np.maximum(1 - np.abs(np.arange(size) - rank) / max(1, _NEIGHBOURS * rank), 0)
    return weights / weights.sum()


def _has_pareto_tail(tail: float, horizon: int) -> bool:
    """Paths are many, and a long position's are bounded, so they are counted instead."""
    return horizon == 1 and tail * LOSSES_FOR_EACH_EXCESS < 1 - _NEIGHBOURS


def _worst_count(count: int, tails: Sequence[float], horizon: int) -> int:
    share = max(*tails, (horizon == 1) / LOSSES_FOR_EACH_EXCESS)
    return min(count, int((1 + _NEIGHBOURS) * share * (count + 1)) + 2)


def _counted_weights(size: int, count: int, tail: float) -> np.ndarray:
    beyond = np.clip(count * tail - np.arange(size), 0, 1) / (count * tail)
    return np.array([_around(np.clip((count + 1) * tail - 1, 0, size - 1), size), beyond])


def _tail_figures(worst: np.ndarray, count: int, tail: float, horizon: int) -> np.ndarray:
    """The VaR and ES as (..., 2), from the largest of `count` losses in descending order."""
    if not _has_pareto_tail(tail, horizon):
        return worst @ _counted_weights(worst.shape[-1], count, tail).T
    rank = count // LOSSES_FOR_EACH_EXCESS
    threshold = worst @ _around(rank, worst.shape[-1])
    fitted = pareto_tail(np.concatenate([worst[..., :rank], threshold[..., None]], -1), count)
    return np.concatenate([fitted.loss(tail), fitted.mean_loss(tail)], axis=-1)


def _tail_weights(worst: np.ndarray, count: int, tail: float, horizon: int) -> np.ndarray:
    """The derivatives of `_tail_figures` in each loss, as (2, losses)."""
    if not _has_pareto_tail(tail, horizon):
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
    size = _worst_count(count, tails, horizon)
    worst = -np.sort(np.partition(profits, size - 1)[:size])
    losses = np.concatenate([_tail_figures(worst, count, tail, horizon) for tail in tails])
    # A Pareto tail has no end, but a long position's loss has.
    return np.r_[profits.std(), np.minimum(losses, most_lost(amounts))]


def _weights(profits: np.ndarray, tails: Sequence[float], horizon: int) -> np.ndarray:
    """Each figure's derivatives in the profits."""
    count, centred = len(profits), profits - profits.mean()
    order = np.argsort(profits)[: _worst_count(count, tails, horizon)]
    weights = np.zeros((1 + 2 * len(tails), count))
    weights[0] = centred / (count * centred.std() or 1.0)
    weights[1:, order] = -np.vstack(
        [_tail_weights(-profits[order], count, x, horizon) for x in tails]
    )
    return weights


def _of_one_origin(states: BookState, scenarios: ScenarioSet) -> np.ndarray:
    return np.asarray(launch(profit_kernel, None, states, scenarios, size=1, alone=True))[0]


class Revaluation:
    """Some of a market's `assets`, with these amounts. `periods` sets the size of its kernels."""

    def __init__(
        self, market: Market, assets: np.ndarray, amounts: np.ndarray, periods: int = 0
    ) -> None:
        self._market, self._assets, self.amounts = market, assets, amounts
        self._width = max(8, 2 ** (len(assets) - 1).bit_length())
        self._width = min(self._width, close_capacity(len(assets)))
        shape = (close_capacity(max(periods, market.returns.shape[1]) + 1), self._width)
        self._residuals = padded(market.residuals[assets].T, shape)

    def _states(self, stops: np.ndarray) -> BookState:
        mean, volatility = (x[np.ix_(self._assets, stops)].T for x in self._market.one_step[:2])
        amounts = np.broadcast_to(self.amounts, mean.shape)
        rows = (padded(x, (len(stops), self._width)) for x in (amounts, mean, volatility))
        return BookState(*rows, stop=stops.astype(np.int32))  # type: ignore[misc]

    def _scenarios(self, stop: int, dates: np.ndarray | None) -> ScenarioSet:
        scenarios = ScenarioSet(self._residuals, np.int32(self._market.fitted))
        if dates is None:
            return scenarios
        returns = self._market.replayed(self._assets, stop, dates).T
        return scenarios._replace(returns=padded(returns, (len(returns), self._width)), dates=dates)

    def one_period_profits(self, stops: np.ndarray) -> list[np.ndarray]:
        """From each of these origins, in the scenarios of the periods before it."""
        size = slots(16 * self._residuals.size, _DAYS_AT_ONCE)
        rows = launch(profit_kernel, None, self._states(stops), self._scenarios(0, None), size=size)
        return [row[:stop] for row, stop in zip(rows, stops, strict=True)]

    def profits(self, stop: int, dates: np.ndarray) -> np.ndarray:
        """From the origin `stop`, on the paths that replay `dates`."""
        return _of_one_origin(self._states(np.array([stop])), self._scenarios(stop, dates))

    def figures(
        self, stop: int, tails: Sequence[float], dates: np.ndarray | None, *, with_parts: bool
    ) -> BookFigures:
        """From the origin `stop`, over the paths that replay `dates`, or else for one period."""
        states, scenarios = self._states(np.array([stop])), self._scenarios(stop, dates)
        every = _of_one_origin(states, scenarios)
        profits, horizon = (every[:stop], 1) if dates is None else (every, len(dates))
        if not np.isfinite(profits).all():
            raise InputError(
                "A short position's loss overflowed on some paths, because its volatility is "
                "explosive. Check its returns, or shorten the horizon."
            )
        figures = figures_from(profits, self.amounts, tails, horizon)
        if not with_parts:
            return BookFigures(figures)
        weights = padded(_weights(profits, tails, horizon), (len(figures), len(every)))
        shared = (jax.tree.map(lambda x: x[0], states), scenarios)
        slopes, stretched = launch(
            profit_slope_kernel, None, weights, shared, size=len(weights), alone=True
        )
        capped = np.r_[False, figures[1:] == most_lost(self.amounts)]
        parts = self.amounts[:, None] * np.where(capped, 1.0, slopes[:, : len(self.amounts)].T)
        sizes = np.where(figures == 0, 1.0, figures)
        worst = -profits.min() / (len(profits) * np.array(tails) * sizes[2::2])
        return BookFigures(figures, parts, stretched / sizes, worst.max() * (horizon > 1))
