"""What a column's values show it to be, whatever it is called."""

from enum import Enum, auto

import numpy as np

# A column with this share of values on each side of zero has both signs.
_EACH_SIGN = 0.15
_FEWEST_FOR_NOISE = 30
# The steps of noise around a level have a correlation of -0.5, and those of a price none.
_NOISE_CORRELATION = -0.33
_LARGEST_USUAL_MOVE = 0.1
# A log return just under that of a three-for-two split.
SMALLEST_SPLIT = 0.37


class Behaviour(Enum):
    PRICES = auto()
    RETURNS = auto()
    OTHER = auto()
    """A volume, a code, a count, a measured variance or a constant."""


def wanders(values: np.ndarray) -> bool:
    """Whether each value is closer to the last than to the mean."""
    return len(values) > 2 and bool(np.diff(values).var() < values.var())


def moves_calmly(values: np.ndarray) -> bool:
    """Whether positive values change in most periods, and by little, as a traded price does."""
    moves = np.abs(np.diff(np.log(values[values > 0])))
    return len(moves) > 0 and bool(0 < np.median(moves) < _LARGEST_USUAL_MOVE)


def behaviour_of(values: np.ndarray) -> Behaviour:
    """`values` are in the order of time, with NaN for a missing one."""
    values = values[~np.isnan(values)]
    if len(values) < 2 or not np.ptp(values) or (len(values) > 3 and not np.ptp(np.diff(values))):
        return Behaviour.OTHER
    if np.mean(values < 0) > _EACH_SIGN * np.mean(values != 0) and not wanders(values):
        return Behaviour.RETURNS
    if np.mean(values <= 0) > _EACH_SIGN:
        return Behaviour.OTHER
    logs = np.log(values[values > 0])
    moves = np.diff(logs)
    # One typing error would pass for noise, so the largest moves are cut down.
    limit = 3 * np.quantile(np.abs(moves), 0.9)
    tame = np.clip(moves, -limit, limit)
    if len(moves) >= _FEWEST_FOR_NOISE and tame[1:] @ tame[:-1] < _NOISE_CORRELATION * (
        tame @ tame
    ):
        return Behaviour.OTHER
    return Behaviour.PRICES if moves_calmly(values) or wanders(logs) else Behaviour.OTHER


def _typical(values: np.ndarray) -> float:
    return float(np.median(np.abs(values)))


def quote_one_asset(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two columns of prices keep together, as open and close do, adjusted or not."""
    both = (first > 0) & (second > 0)
    if both.sum() < 2:
        return False
    logs, gap = np.log(first[both]), np.log(first[both] / second[both])
    move, change = np.abs(np.diff(logs)).mean(), _typical(np.diff(gap))
    # Two assets drift apart, where the gap between two quotes of one is new each day.
    stays = _typical(gap) <= 5 * move and _typical(gap - np.median(gap)) <= 1.5 * change
    return bool(stays or change <= 0.2 * move)


def are_bars(opening: np.ndarray, high: np.ndarray, low: np.ndarray, close: np.ndarray) -> bool:
    sound = ~np.isnan(opening + high + low + close)
    enclosed = (high >= np.maximum(opening, close)) & (low <= np.minimum(opening, close))
    crosses = (opening > close).any() and (opening < close).any()
    together = all(quote_one_asset(close, x) for x in (opening, high, low))
    return bool(crosses and together and enclosed[sound].mean() > 0.98)
