"""The largest requests that jaxgarch accepts, and the checks that refuse the rest at once."""

from collections.abc import Collection, Iterable
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

from jaxgarch.errors import InputError
from jaxgarch.wording import either, offered, option

MAX_LENGTH = 10_000_000
MAX_ORDER = 20
MAX_MEAN_LAG = 66
MAX_VARIANCE_LAG = 10_000
MAX_MIDAS_LAGS = 156
MAX_REGIMES = 4
MAX_NEWTON_ENTRIES = 16
MAX_PERMUTATIONS = 100_000
MAX_AIMED_PERMUTATIONS = 5_000
MAX_AIMED_PARAMETERS = 16
MAX_ASSESSED_CHOICES = 20
MAX_PERMUTED_VALUES = 250_000_000
MAX_POINTS = 100_000_000
MAX_REPLICATES = 10_000_000
MAX_STEPS = 10_000_000
MAX_TRIALS = 100_000_000
MAX_STUDY_CELLS = 10_000
MAX_HORIZON = 10_000
MAX_SIMULATED_VALUES = 500_000_000
MAX_COMPARED_MODELS = 64
MAX_REPORTED_SERIES = 200
MAX_ASSETS = 1_000
MAX_FULL_ASSETS = 200
MAX_PANEL_VALUES = 25_000_000
MAX_BOOK_DATES = 25_000
MAX_FACTORING = 100_000_000_000_000
MAX_FILES = 2_000
MAX_FILE_BYTES = 2**31


def check_limit(request: str, size: float, most: int, remedy: str = "") -> None:
    """Refuse a `size` above `most`. `request` describes it, as in "The grid has 9 points"."""
    if size > most:
        raise InputError(f"{request}, past the limit of {most:,}. {remedy}".rstrip())


def scalar(value: object) -> object:
    """An array with no axes, of NumPy or JAX, as Python's own number. Anything else as it is."""
    array: Any = value
    if getattr(array, "shape", None) == () and hasattr(array, "item"):
        # A traced value has no number yet, and is refused like any other non-number.
        with suppress(TypeError):
            return array.item()
    return value


def check_count(name: str, value: object, low: int, high: int) -> int:
    """Return `value` as an int, or say why it is not a whole number from `low` to `high`."""
    value = scalar(value)
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputError(f"{option(name)} must be a whole number, not {value!r}.")
    if int(value) < low:
        raise InputError(f"{option(name)} must be at least {low}, not {value}.")
    check_limit(f"{option(name)} is {int(value):,}", int(value), high, "Ask for less.")
    return int(value)


def check_lags(name: str, lags: object, longest: int) -> tuple[int, ...]:
    """Distinct lags, in ascending order."""
    listed = list(lags) if isinstance(lags, Iterable) and not isinstance(lags, str) else []
    found = sorted(check_count(name, lag, 1, longest) for lag in listed)
    if not 0 < len(set(found)) == len(found) <= MAX_ORDER:
        raise InputError(
            f"{option(name)} must list from 1 to {MAX_ORDER} distinct lags, such as "
            f"{either('(1, 5, 22)', '1,5,22')}, not {lags!r}."
        )
    return tuple(found)


def check_probability(name: str, value: object) -> float:
    value = scalar(value)
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        percent = float(value) if isinstance(value, Real) and 1 <= float(value) < 100 else 5
        raise InputError(
            f"{option(name)} must lie strictly between 0 and 1, not {value!r}. "
            f"Write {percent:g}% as {percent / 100:g}."
        )
    return float(value)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(repr(choice) for choice in choices)
        raise InputError(f"{option(name)} must be one of {listed}, not {value!r}.")


def check_seed(seed: object) -> int:
    return check_count("seed", seed, 0, 2**63 - 1)


def check_burn(burn: object) -> int:
    return check_count("burn", burn, 0, MAX_LENGTH)


def check_horizon(horizon: object) -> int:
    return check_count("horizon", horizon, 1, MAX_HORIZON)


def check_permutations(m: object) -> int:
    return check_count("m", m, 2, MAX_PERMUTATIONS)


def check_replicates(replicates: object, fewest: int) -> int:
    return check_count("replicates", replicates, fewest, MAX_REPLICATES)


def check_keywords(given: Iterable[str], options: type) -> None:
    """Refuse a keyword that the TypedDict `options` lacks, as Python itself would."""
    if unknown := [name for name in given if name not in options.__annotations__]:
        raise TypeError(f"Unexpected keyword argument {unknown[0]!r}.")


def check_permuted_values(m: int, length: int) -> None:
    request = f"{option('m')} times the length is {m * length:,}"
    remedy = f"Lower {option('m')}." if offered("m") else "Use a shorter series."
    check_limit(request, m * length, MAX_PERMUTED_VALUES, remedy)


def refuse_options(reason: str, **given: bool) -> None:
    """Each keyword says whether the caller set that option, which does not apply."""
    for name in (name for name, is_set in given.items() if is_set):
        raise InputError(f"{option(name)} {reason}")
