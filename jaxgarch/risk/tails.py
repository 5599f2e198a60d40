"""The quantile and the tail mean of a set of outcomes."""

import math

import numpy as np

from jaxgarch.errors import InputError


def tail_count(size: int, tail: float, what: str) -> int:
    """How many of `size` outcomes lie in the tail, the quantile itself included."""
    if size * tail < 1 - 1e-9:
        raise InputError(
            f"{size} {what} are too few for a tail of {tail:g}: it needs at least "
            f"{math.ceil(1 / tail)}."
        )
    return math.ceil(size * tail - 1e-9)


def empirical_tail(count: int, outcomes: np.ndarray) -> np.ndarray:
    """The quantile and the tail mean along the last axis, as (..., 2)."""
    worst = np.partition(outcomes, count - 1, axis=-1)[..., :count]
    return np.stack([worst[..., -1], worst.mean(axis=-1)], axis=-1)
