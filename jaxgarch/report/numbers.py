"""Numbers as the page writes them."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from jaxgarch.report.analysis import IntervalEstimate
from jaxgarch.results.text import money

Format = Callable[[float], str]
_MISSING = "not available"
# Beyond this, a log return overstates the share lost by more than a tenth.
_LARGE_LOSS = 0.2
TO_PERCENT = {"decimal": 100.0, "percent": 1.0, "plain": 1.0}


def number(value: float, digits: int = 3) -> str:
    if not math.isfinite(value):
        return _MISSING if math.isnan(value) else "unbounded"
    if value and not 1e-4 <= abs(value) < 1e12:
        return f"{value:.{digits - 1}e}"
    # A persistence of 0.9996 is not 1.
    digits += 0.99 < value < 0.99995
    rounded = float(f"{value:.{digits}g}")
    places = max(0, digits - 1 - int(np.floor(np.log10(abs(rounded))))) if value else 0
    return f"{value:,.{places}f}"


def size_format(units: str) -> Format:
    """For a volatility or a loss."""

    def size(value: float) -> str:
        return number(TO_PERCENT[units] * value) + "%" * (math.isfinite(value) and units != "plain")

    return size


def money_format(currency: str) -> Format:
    return lambda value: money(value, currency) if math.isfinite(value) else number(value)


class LossFormat(NamedTuple):
    """How a page writes losses. The library's are log returns, which can pass the whole `stake`.

    `stake` is what is held, in the losses' units, or None if a log return cannot be converted.
    """

    size: Format
    stake: float | None
    converted: bool

    def _value_lost(self, log_loss: float) -> float:
        if self.stake is None or math.isinf(log_loss):
            return log_loss
        return -self.stake * math.expm1(-log_loss / self.stake)

    def lost(self, log_loss: float) -> str:
        return self.size(self._value_lost(log_loss))

    def ratio(self, log_loss: float) -> float:
        """What a loss as written is of the log return, so that its parts can add up to it."""
        return self._value_lost(log_loss) / log_loss if self.converted and log_loss else 1.0

    def __call__(self, log_loss: float) -> str:
        return self.lost(log_loss) if self.converted else self.size(log_loss)


def loss_format(
    size: Format, units: str, figures: Iterable[IntervalEstimate], held: float | None = 1.0
) -> LossFormat:
    """Large losses are written as the value lost. `held` is None for a book with short sales."""
    if units == "plain" or held is None:
        return LossFormat(size, None, False)
    stake = held * 100 / TO_PERCENT[units]
    large = any(x.value > _LARGE_LOSS * stake or stake <= x.upper < math.inf for x in figures)
    return LossFormat(size, stake, large)


def steps(value: float) -> str:
    return number(value, 2)


def interval(estimate: IntervalEstimate, written: Format = number, unit: str = "") -> str:
    (_, lower, upper), unit = estimate, unit and f" {unit}"
    if math.isnan(lower) or math.isnan(upper):
        return _MISSING
    if math.isinf(lower):
        return "unbounded" if math.isinf(upper) else f"at most {written(upper)}{unit}"
    if math.isinf(upper):
        return f"{written(lower)}{unit} or more"
    return f"{written(lower)} to {written(upper)}{unit}"
