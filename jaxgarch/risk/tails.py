"""The quantile and the tail mean of a set of outcomes, and their sampling error."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxgarch.defaults import DEFAULT_PATHS, RESIDUAL_METHODS
from jaxgarch.engine.context import current
from jaxgarch.engine.launch import launch
from jaxgarch.errors import InputError
from jaxgarch.fitting.prediction import OneStep
from jaxgarch.kernels.forecast import mixture_kernel
from jaxgarch.kernels.pareto import (
    FEWEST_FOR_PARETO,
    LOSSES_FOR_EACH_EXCESS,
    MOST_SHAPE,
    ParetoTail,
    pareto_tail,
)
from jaxgarch.kernels.paths import Hidden
from jaxgarch.limits import MAX_SIMULATED_VALUES, check_count
from jaxgarch.models.model import Model
from jaxgarch.notes import Note
from jaxgarch.series.regressors import Regressors
from jaxgarch.wording import offered, option

_UPWARD, _LEAST_RANK, _FEWEST_FOR_MEAN = 2.0, 0.4, 4
_RESAMPLES = 48
# With fewer returns than these in a tail, its losses are said to be rough.
FEW_IN_TAIL = 5
# That of normal noise, from its tenth percentile on, is about -0.15.
_LIGHTEST_SHAPE = -0.2
# Gauss and Laguerre's rule, for a mean over a Pareto tail. A depth d is a probability of exp(-d).
_DEPTHS, _DEPTH_WEIGHTS = np.polynomial.laguerre.laggauss(24)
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
        """Whether the noise is the residuals, with or without a Pareto tail."""
        return self.method in RESIDUAL_METHODS

    @property
    def noise_identity(self) -> bool | str:
        """The method, as checkpoints know it."""
        return self.method if self.method == "pareto" else self.historical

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


def enough_paths(tail: float) -> int:
    """Enough for 20 paths in the tail, up to ten times the usual number."""
    return max(DEFAULT_PATHS, min(round(20 / tail), 10 * DEFAULT_PATHS))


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


def fewest_residuals(method: str) -> int:
    """Whatever the tail."""
    return FEWEST_FOR_PARETO if method == "pareto" else 0


def check_residuals(size: int, method: str, tail: float = math.nan) -> None:
    """Refuse too few residuals for the method. A Pareto tail reaches beyond the largest loss."""
    if method == "historical" and not math.isnan(tail):
        tail_count(size, tail, "residuals")
    if size < fewest_residuals(method):
        raise InputError(
            f"{size} residuals are too few for a Pareto tail, which needs {FEWEST_FOR_PARETO}. "
            f"Use a longer series, or another {option('method')}."
        )


class SampleTail(NamedTuple):
    """A quantile, and outcomes along the last axis whose weighted mean is the mean below it."""

    quantile: np.ndarray
    outcomes: np.ndarray
    weights: np.ndarray

    def figures(self, simple: bool = False) -> np.ndarray:
        """The quantile and the tail mean as (..., 2), of the simple returns if `simple`."""
        quantile, outcomes = (np.expm1(x) if simple else x for x in self[:2])
        return np.stack([quantile, outcomes @ self.weights], axis=-1)


def _lowest(outcomes: np.ndarray, count: int) -> np.ndarray:
    return np.sort(np.partition(outcomes, count - 1, axis=-1)[..., :count], axis=-1)


def fitted_pareto(outcomes: np.ndarray) -> ParetoTail:
    size = outcomes.shape[-1]
    return pareto_tail(-_lowest(outcomes, size // LOSSES_FOR_EACH_EXCESS + 1), size)


def is_extrapolated(size: int, tail: float, method: str) -> bool:
    return method == "pareto" and tail * size < size // LOSSES_FOR_EACH_EXCESS


def sample_tail(outcomes: np.ndarray, tail: float, method: str) -> SampleTail:
    """The tail of the outcomes along the last axis, which are paths or follow from residuals.

    The next outcome falls below the r-th lowest of n with probability r / (n + 1). Residuals are
    few, so their quantile is interpolated at the rank (n + 1) `tail`.
    """
    size = outcomes.shape[-1]
    check_residuals(size, method, tail)
    if is_extrapolated(size, tail, method):
        losses = fitted_pareto(outcomes).loss(tail * np.exp(-np.r_[0.0, _DEPTHS]))
        return SampleTail(-losses[..., 0], -losses[..., 1:], _DEPTH_WEIGHTS)
    count = tail_count(size, tail, "paths")
    worst = _lowest(outcomes, min(count + 1, size))
    if method not in RESIDUAL_METHODS or current().begun < 3:
        return SampleTail(worst[..., count - 1], worst[..., :count], np.full(count, 1 / count))
    ranks = np.arange(worst.shape[-1])
    nearness = np.maximum(1 - np.abs(ranks - np.clip((size + 1) * tail - 1, 0, ranks[-1])), 0)
    return SampleTail(worst @ nearness, worst, np.clip(size * tail - ranks, 0, 1) / (size * tail))


def fitted_tails(
    residuals: np.ndarray, first: int, length: np.ndarray, query: RiskQuery
) -> np.ndarray:
    """The quantile and the tail mean of each row, from period `first` up to its own `length`."""
    rows = (z[first:n] for z, n in zip(residuals, length, strict=True))
    return np.array([sample_tail(z, query.tail, query.method).figures() for z in rows])


def mixture_tails(
    model: Model,
    params: np.ndarray,
    coming: Hidden,
    query: RiskQuery,
    residuals: Sequence[np.ndarray] = (),
) -> np.ndarray:
    """The shock's quantile and tail mean (rows, periods, 2), from mixtures (rows, periods, parts).

    They come from the law, or else from the shocks that each row's `residuals` would give.
    """
    rows, periods, parts = coming.predicted.shape
    mixtures = (x.reshape(-1, parts) for x in (coming.predicted, coming.variances))
    items = (params.repeat(periods, axis=0), *mixtures)
    if not residuals:
        tails = launch(mixture_kernel, model, (*items, None), np.float64(query.tail), size=64)
        return np.reshape(tails, (rows, periods, 2))
    # A shock rises with its residual, and a tail reads only the lowest.
    share = max(query.tail, (query.method == "pareto") / LOSSES_FOR_EACH_EXCESS)
    count = 2 ** int(share * max(map(len, residuals)) + 2).bit_length()
    lowest = np.array([np.sort(z)[np.minimum(np.arange(count), len(z) - 1)] for z in residuals])
    shocks = launch(mixture_kernel, model, (*items, lowest.repeat(periods, axis=0)), size=64)
    pairs = zip(np.reshape(shocks, (rows, periods, count)), map(len, residuals), strict=True)
    outcomes = (np.pad(x[:, :n], ((0, 0), (0, max(n - count, 0))), "edge") for x, n in pairs)
    return np.array([sample_tail(x, query.tail, query.method).figures() for x in outcomes])


def figures_at(path: OneStep, periods: np.ndarray, tails: np.ndarray) -> np.ndarray:
    """The `FIGURES` as (rows, periods, 3), in each row's own `periods`.

    `tails` are in volatilities, for each row or for each of its periods.
    """
    mean, volatility = (np.take_along_axis(x, periods, 1)[..., None] for x in path[:2])
    return np.concatenate(
        [volatility, -mean - volatility * tails.reshape(len(tails), -1, 2)], axis=2
    )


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


def _pareto_ends(outcomes: np.ndarray, tail: float, level: float) -> np.ndarray:
    """(lower, upper) for the losses' (quantile, tail mean), if their tail is a Pareto one.

    Each shape and scale of a grid is weighed by its likelihood, and the share of losses beyond the
    threshold by its binomial one.
    """
    fitted, count = fitted_pareto(outcomes), len(outcomes) // LOSSES_FOR_EACH_EXCESS
    excess = -_lowest(outcomes, count) - fitted.threshold
    # The excesses are averaged in groups that grow towards the threshold, to bound the cost.
    firsts = np.unique(np.geomspace(1, count, 100).astype(int)) - 1
    sizes = np.diff(firsts, append=count)
    shape = np.linspace(_LIGHTEST_SHAPE, MOST_SHAPE, 32)[:, None, None]
    scale = excess.mean() * (1 - shape) * np.exp(np.linspace(-5, 5, 41)[:, None] / count**0.5)
    with np.errstate(all="ignore"):
        logs = np.log1p(shape / scale * np.add.reduceat(excess, firsts) / sizes) @ sizes
        loglik = np.nan_to_num(
            -count * np.log(scale) - (1 + 1 / shape) * logs[..., None], nan=-1e300
        )
    share = special.betaincinv(count + 1, len(outcomes) - count, (np.arange(9) + 0.5) / 9)
    tails = ParetoTail(fitted.threshold, scale, shape, share)
    quantile, mean = tails.loss(tail), tails.mean_loss(tail)
    weights = np.broadcast_to(np.exp(loglik - loglik.max()), quantile.shape)
    levels = [(1 - level) / 2, (1 + level) / 2]
    return np.transpose(
        [np.quantile(x, levels, weights=weights, method="inverted_cdf") for x in (quantile, mean)]
    )


def tail_error(
    outcomes: np.ndarray, tail: float, level: float, method: str = "simulation"
) -> np.ndarray:
    """How far (below, above) the (quantile, tail mean) of the losses may lie from the method's.

    The quantile's ends are order statistics at fractional ranks. A little past the largest loss
    the tail is taken to be exponential, and further out the end is open. Where so few losses lie
    in the tail, the method "pareto" trusts its own distribution.
    """
    figures, size = -sample_tail(outcomes, tail, method).figures(), len(outcomes)
    sides = np.array([[-1], [1]])
    if size * tail < _FEWEST_FOR_MEAN and is_extrapolated(size, tail, method):
        return np.maximum((_pareto_ends(outcomes, tail, level) - figures) * sides, 0)
    losses, count = np.sort(-outcomes)[::-1], tail_count(size, tail, "residuals")
    deep = min(max(3 * count, 10), count + size // 10, size - 1)
    excess = np.mean(losses[:deep] - losses[deep])

    low, high = _fractional_ranks(size, tail, level)
    ends = np.interp(np.log([low, high]), np.log(np.arange(1, size + 1)), losses)
    if high < 1:
        beyond = excess * (special.digamma(1) - special.digamma(high))
        ends[1] += beyond if high >= _LEAST_RANK else math.inf
    quantile = np.maximum((ends - figures[0]) * sides[:, 0], 0)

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
    open_ends = np.isinf(tail_error(residuals, query.tail, level, query.method))
    return np.where(open_ends, np.inf, error)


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


def short_tail_notes(length: int, query: RiskQuery) -> list[Note]:
    """Why a table gives no losses from so few residuals, if it gives none."""
    fewest = fewest_residuals(query.method)
    if reaches_tail(length, query.tail) and length >= fewest:
        return []
    needed = max(math.ceil(1 / query.tail), fewest)
    larger = f", or a larger {option('tail')}" if needed > fewest else ""
    text = (
        f"{length} returns are too few for a {100 * query.tail:g}% tail, so var and es are not "
        f"given. They need at least {needed}{larger}."
    )
    return [Note("few_tail_returns", text)]
