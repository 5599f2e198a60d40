"""The largest requests that jaxgarch accepts, and the checks that refuse the rest at once."""

from numbers import Integral, Real
from typing import Any

from jaxgarch.errors import InputError

MAX_LENGTH = 10_000_000
MAX_ORDER = 20
MAX_PERMUTATIONS = 100_000
MAX_PERMUTED_VALUES = 250_000_000
MAX_POINTS = 100_000_000
MAX_REPLICATES = 10_000_000
MAX_TRIALS = 100_000_000
MAX_HORIZON = 10_000
MAX_SIMULATED_VALUES = 500_000_000
MAX_FILE_BYTES = 2**31


def check_count(name: str, value: Any, low: int, high: int) -> int:
    """Return `value` as an int, or say why it is not a whole number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < low:
        raise InputError(f"{name} must be at least {low}, not {value}.")
    if int(value) > high:
        raise InputError(f"{name} is {int(value):,}, past the limit of {high:,}.")
    return int(value)


def check_probability(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(
            f"{name} must lie strictly between 0 and 1, not {value!r}. Write 5% as 0.05."
        )
    return float(value)


def check_choice(name: str, value: Any, choices: Any) -> None:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(repr(choice) for choice in choices)
        raise InputError(f"{name} must be one of {listed}, not {value!r}.")


def check_seed(seed: Any) -> int:
    return check_count("seed", seed, 0, 2**63 - 1)
