"""Numbers as the page writes them."""

import math
from collections.abc import Callable

import numpy as np

from jaxgarch.report.analysis import Estimate

Format = Callable[[float], str]
_MISSING = "not available"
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


def share(value: float) -> str:
    return f"{100 * value:.10g}%"


def size_format(units: str) -> Format:
    """For a volatility or a loss."""

    def size(value: float) -> str:
        return number(TO_PERCENT[units] * value) + "%" * (math.isfinite(value) and units != "plain")

    return size


def share_lost(log_loss: float) -> float:
    return -math.expm1(-log_loss)


def steps(value: float) -> str:
    return number(value, 2)


def interval(estimate: Estimate, written: Format = number, unit: str = "") -> str:
    (_, lower, upper), unit = estimate, unit and f" {unit}"
    if math.isnan(lower) or math.isnan(upper):
        return _MISSING
    if math.isinf(lower):
        return "unbounded" if math.isinf(upper) else f"at most {written(upper)}{unit}"
    if math.isinf(upper):
        return f"{written(lower)}{unit} or more"
    return f"{written(lower)} to {written(upper)}{unit}"
