"""The quantile and the tail mean of a set of outcomes, and their sampling error."""

import math
from functools import lru_cache

import numpy as np
from scipy import special

from jaxgarch.errors import InputError
from jaxgarch.notes import Note
from jaxgarch.wording import offered, option

_UPWARD, _LEAST_RANK, _FEWEST_FOR_MEAN = 2.0, 0.4, 4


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
