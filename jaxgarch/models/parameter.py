"""How a part of a model declares its parameters and the linear constraints among them."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

Scalar = Any
"""A Python float, or a JAX or NumPy value that is used elementwise."""

Params = Mapping[str, Scalar]
State = tuple[Scalar, ...]

Expectation = Callable[[Callable[[Scalar], Scalar]], Scalar]
"""Maps a function f to E f(z) under the innovation law."""


@dataclass(frozen=True)
class Parameter:
    """One parameter. Its numbers are stated for returns with unit variance.

    Args:
        name: The label in `model.names`.
        start: Where the solver starts. An array makes the parameter an array of that shape, whose
            entries share the other settings.
        lower, upper: The values at which the model is defined.
        strict: Whether `lower` and `upper` themselves are excluded.
        search: The closed range that the solver searches, if narrower than that.
        units: Multiplying the returns by c multiplies this parameter by c ** units.
        reciprocal: Search in 1 / value, for a likelihood that flattens as the value grows.
    """

    name: str
    start: Scalar
    _: KW_ONLY
    lower: float = -math.inf
    upper: float = math.inf
    strict: bool = False
    search: tuple[float, float] | None = None
    units: float = 0
    reciprocal: bool = False

    @property
    def box(self) -> tuple[float, float]:
        """The range that the solver searches."""
        if self.search is not None:
            return self.search
        margin = 1e-8 if self.strict else 0.0
        return self.lower + margin, self.upper - margin


class Constraint(NamedTuple):
    """lower <= sum of weights[name] * parameter <= upper, among parameters without units.

    A `stationarity` constraint is dropped by `Model(stationary=False)`.
    """

    label: str
    weights: Mapping[str, float]
    lower: float = -math.inf
    upper: float = math.inf
    stationarity: bool = False


class Wall(NamedTuple):
    """A limit that is not linear. All `size` of `slacks(p)` must be positive.

    They move with the parameters in `names`, and the solver begins to feel one at 1. `rule` says
    what a caller's point must obey, and is empty if the family checks that itself.
    """

    label: str
    names: tuple[str, ...]
    slacks: Callable[[Params], list[Scalar]]
    size: int
    rule: str = ""


PERSISTENCE_CAP = 1 - 1e-6


def total(terms: Iterable[Scalar]) -> Scalar:
    """A sum with no zero to begin with, which stays elementwise over a short first axis."""
    return reduce(add, list(terms))


def numbered(stem: str, count: int) -> tuple[str, ...]:
    return tuple(f"{stem}{lag}" for lag in range(1, count + 1))


def typical_point(items: Sequence[Parameter]) -> dict[str, Scalar]:
    """The starts, moved a little, since a start of 0 or 1 can hide what a parameter does."""
    return {
        item.name: np.clip(np.float64(0.97 * item.start + 0.01 / k), *item.box)
        for k, item in enumerate(items, 1)
    }


def within_domain(item: Parameter, value: Scalar) -> Scalar:
    finite = (value > -math.inf) & (value < math.inf)
    if item.strict:
        return finite & (value > item.lower) & (value < item.upper)
    return finite & (value >= item.lower) & (value <= item.upper)


def domain_rule(item: Parameter) -> str:
    above, below = ("above", "below") if item.strict else ("at least", "at most")
    ends = ((above, item.lower), (below, item.upper))
    rules = [f"{word} {end:g}" for word, end in ends if math.isfinite(end)]
    return f"{item.name} must be {' and '.join(rules) or 'a finite number'}"
