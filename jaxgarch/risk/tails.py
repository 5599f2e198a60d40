"""The quantile and the tail mean of a set of outcomes, and their sampling error."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxgarch.errors import InputError
from jaxgarch.fitting.prediction import OneStep
from jaxgarch.limits import MAX_SIMULATED_VALUES, check_count
from jaxgarch.notes import Note
from jaxgarch.series.regressors import Regressors
from jaxgarch.wording import offered, option

_UPWARD, _LEAST_RANK, _FEWEST_FOR_MEAN = 2.0, 0.4, 4
_RESAMPLES = 48
METHODS = ("analytic", "simulation", "historical")
FIGURES = ("volatility", "var", "es")


class RiskQuery(NamedTuple):
    """What is asked of the periods ahead. Paths and moments need no `tail`."""

    method: str
    horizon: int = 1
    paths: int = 0
    seed: int = 0
    regressors: Regressors | None = None
    tail: float = math.nan
    simple: bool = False

    @property
    def historical(self) -> bool:
        return self.method == "historical"

    @property
    def simulated(self) -> bool:
        return self.horizon > 1 or self.method == "simulation"


class Outlook(NamedTuple):
    """From one origin: the summed return's moments and outcomes, and each step's variance."""

    mean: float
    volatility: float
    variance: np.ndarray
    outcomes: np.ndarray


def checked_paths(paths: int, horizon: int, fewest: int = 2) -> int:
    paths = check_count("paths", paths, fewest, MAX_SIMULATED_VALUES)
    check_count(
        f"{option('paths')} times {option('horizon')}",
        paths * horizon,
        1,
        MAX_SIMULATED_VALUES // 10,
    )
    return paths


def reaches_tail(size: int, tail: float) -> bool:
    """Whether at least one of `size` outcomes lies in the tail."""
    return size * tail >= 1 - 1e-9


def tail_count(size: int, tail: float, what: str) -> int:
    """How many of `size` outcomes lie in the tail, the quantile itself included."""
    if not reaches_tail(size, tail):
        more = f" or {option(what)}" if what == "paths" and offered(what) else ""
        raise InputError(
            f"{size} {what} are too few for a tail of {tail:g}: it needs at least "
            f"{math.ceil(1 / tail)}. Raise {option('tail')}{more}."
        )
    return math.ceil(size * tail - 1e-9)


def empirical_tail(count: int, outcomes: np.ndarray) -> np.ndarray:
    """The quantile and the tail mean along the last axis, as (..., 2)."""
    worst = np.partition(outcomes, count - 1, axis=-1)[..., :count]
    return np.stack([worst[..., -1], worst.mean(axis=-1)], axis=-1)


def fitted_tails(residuals: np.ndarray, first: int, length: np.ndarray, tail: float) -> np.ndarray:
    """`empirical_tail` of each row, from period `first` up to its own `length`."""
    rows = (z[first:n] for z, n in zip(residuals, length, strict=True))
    return np.array([empirical_tail(tail_count(len(z), tail, "residuals"), z) for z in rows])


def figures_at(path: OneStep, periods: np.ndarray, tails: np.ndarray) -> np.ndarray:
    """The `FIGURES` as (rows, periods, 3), in each row's own `periods` and with its `tails`."""
    mean, volatility = (np.take_along_axis(x, periods, 1)[..., None] for x in path[:2])
    return np.concatenate([volatility, -mean - volatility * tails[:, None]], axis=2)


def widened_upwards(error: np.ndarray, count: float, level: float) -> np.ndarray:
    """The reach below and above, for a loss that rests on about `count` rare returns.

    A sample that lacks the rarest understates both the loss and its standard error.
    """
    reach = special.ndtri((1 + level) / 2)
    return np.multiply.outer([1.0, 1 + _UPWARD * reach / math.sqrt(count)], reach * error)


@lru_cache
def _fractional_ranks(size: int, tail: float, level: float) -> np.ndarray:
    """The ranks, from the largest loss, between which the quantile lies."""
    ranks = np.geomspace(1e-3, size + 1 - 1e-3, 8192)
    above = special.betainc(ranks, size + 1 - ranks, tail)
    return np.interp([-(1 - level) / 2, -(1 + level) / 2], -above, ranks)


def tail_error(outcomes: np.ndarray, tail: float, level: float) -> np.ndarray:
    """How far (below, above) the (quantile, tail mean) of the losses may lie from the sample's.

    The quantile's ends are order statistics at fractional ranks. A little past the largest loss
    the tail is taken to be exponential, and further out the end is open.
    """
    losses, size = np.sort(-outcomes)[::-1], len(outcomes)
    count = tail_count(size, tail, "residuals")
    deep = min(max(3 * count, 10), count + size // 10, size - 1)
    excess = np.mean(losses[:deep] - losses[deep])

    low, high = _fractional_ranks(size, tail, level)
    ends = np.interp(np.log([low, high]), np.log(np.arange(1, size + 1)), losses)
    if high < 1:
        beyond = excess * (special.digamma(1) - special.digamma(high))
        ends[1] += beyond if high >= _LEAST_RANK else math.inf
    quantile = np.maximum((ends - losses[count - 1]) * [-1, 1], 0)

    plain = np.std(np.maximum(losses - losses[count - 1], 0)) * math.sqrt(size) / count
    mean = widened_upwards(max(plain, excess * math.sqrt((2 - tail) / count)), count, level)
    if size * tail < _FEWEST_FOR_MEAN:
        mean[1] = math.inf
    return np.stack([quantile, mean], axis=-1)


def resampling_error(
    residuals: np.ndarray,
    resampled: Callable[[np.ndarray], np.ndarray],
    direct: np.ndarray,
    query: RiskQuery,
    level: float,
) -> np.ndarray:
    """`tail_error` for paths that are drawn from residuals, which are themselves only a sample.

    `resampled(rows)` gives the paths' outcomes with those residuals in place of the sample's, and
    `direct` is the paths' own `tail_error`.
    """
    # Sorted residuals couple the resamples' paths, so that their differences are not chance.
    order, count, random = np.argsort(residuals), len(residuals), np.random.default_rng(query.seed)
    draws = (order[np.sort(random.integers(count, size=count))] for _ in range(_RESAMPLES))
    tails = [
        empirical_tail(tail_count(len(x), query.tail, "paths"), x) for x in map(resampled, draws)
    ]
    # A loss over h periods can come from a shock that is h times as rare.
    evidence = count * query.tail / np.sqrt(query.horizon)
    error = np.hypot(direct, widened_upwards(np.std(tails, axis=0, ddof=1), evidence, level))
    # Resamples hold no shock beyond the sample's, so they cannot bound what one period cannot.
    return np.where(np.isinf(tail_error(residuals, query.tail, level)), np.inf, error)


def combined(centre: np.ndarray, *reaches: np.ndarray) -> np.ndarray:
    """(lower, upper) from independent errors, each given as its reach (below, above)."""
    below, above = np.sqrt(sum(reach**2 for reach in reaches))
    return np.array([centre - below, centre + above])


def open_tail_notes(upper: np.ndarray, length: int, tail: float) -> list[Note]:
    names = [name for name, end in zip(("var", "es"), upper, strict=True) if np.isinf(end)]
    note = Note(
        "wide_interval",
        f"The series is too short to bound {' and '.join(names)} from above: only about "
        f"{length * tail:.2g} of its returns lie in a {100 * tail:g}% tail. Use a longer series or "
        f"a larger {option('tail')}.",
    )
    return [note] if names else []
