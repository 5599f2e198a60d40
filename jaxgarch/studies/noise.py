"""A study's noise: a built-in distribution, or a caller's quantile function, standardised."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from jaxgarch.engine.batches import law_tails_at
from jaxgarch.engine.context import running
from jaxgarch.engine.draws import Seeds, noise_rows, uniforms
from jaxgarch.errors import InputError, warn
from jaxgarch.models.laws import LAWS, Law
from jaxgarch.models.model import Model
from jaxgarch.models.structure import noise_count, stacked, start_values
from jaxgarch.notes import Note
from jaxgarch.series.points import as_params

Quantile = Callable[[np.ndarray], ArrayLike]


class Distribution(Protocol):
    def ppf(self, q: np.ndarray, /) -> ArrayLike: ...


NoiseChoice = Quantile | Distribution | str | Mapping[str, Any] | None

# Probabilities that are even in their logit, down to 1e-15 on each side, with their weights.
_LOGITS = np.linspace(-34.5, 34.5, 40_001)
_SHARES = special.expit(_LOGITS)
_WEIGHTS = _SHARES * special.expit(-_LOGITS) * (_LOGITS[1] - _LOGITS[0])
# Moments this near 0 and 1 differ by the quadrature's error alone.
_STANDARD = 2e-3


class StudyNoise(NamedTuple):
    """A `law` with its `shapes`, or else a `quantile` function, less `mean` and over `scale`."""

    law: Law | None = None
    shapes: Mapping[str, float] = {}
    quantile: Quantile | None = None
    mean: float = 0.0
    scale: float = 1.0
    has_variance: bool = True

    def _standard(self, u: np.ndarray) -> np.ndarray:
        assert self.quantile is not None
        return (_values_at(self.quantile, u) - self.mean) / self.scale

    def _carrier(self, source: Model) -> tuple[Model, np.ndarray]:
        """A model with this law, and with the source's second noise if it has one."""
        model = Model(source.variance if noise_count(source) > 1 else None, dist=self.law or "")
        return model, stacked(model, {**start_values(model), **self.shapes})[None]

    @running()
    def draws(self, source: Model, numbers: np.ndarray, length: int, seeds: Seeds) -> np.ndarray:
        """A row for each trial. Every noise inverts the same uniforms, which couples the cells."""
        if self.law is not None:
            return noise_rows(*self._carrier(source), numbers, length, seeds)
        noise = self._standard(u := uniforms(numbers, length * noise_count(source), seeds))
        if noise_count(source) > 1:
            noise[:, 1::2] = special.ndtri(u[:, 1::2])
        return noise

    @running()
    def tail(self, probability: float) -> tuple[float, float]:
        """The quantile, and the mean below it."""
        if self.law is not None:
            return tuple(law_tails_at(*self._carrier(Model()), probability)[0])
        values = self._standard(probability * _SHARES[None])[0]
        return values[-1], values @ _WEIGHTS


def _values_at(quantile: Quantile, u: np.ndarray) -> np.ndarray:
    if (values := np.asarray(quantile(u), float)).shape != u.shape:
        raise InputError(
            "noise must be a quantile function that maps an array of uniforms to one of the "
            "same shape."
        )
    return values


def _moments(given: Any, quantile: Quantile) -> tuple[float, float]:
    """The mean and the standard deviation, which is not finite if far quantiles still raise it."""
    if hasattr(given, "mean") and hasattr(given, "std"):
        return float(given.mean()), float(given.std())
    with np.errstate(all="ignore"):
        values = _values_at(quantile, _SHARES[None])[0]
        values = np.where(np.isfinite(values) | (np.abs(_LOGITS) < 20), values, 0.0)
        squares = (values - (mean := values @ _WEIGHTS)) ** 2 * _WEIGHTS
    settled = squares[np.abs(_LOGITS) > 25].sum() <= 0.02 * squares.sum()
    return mean, np.sqrt(squares.sum()) if settled else np.inf


def names_a_law(given: object) -> bool:
    """As in {"dist": "t", "nu": 5}. Any other mapping is a factor."""
    return isinstance(given, Mapping) and isinstance(given.get("dist"), str | Law)


def noise_of(given: Any, what: str) -> StudyNoise | None:
    """None stands for the truth's own noise."""
    if given is None:
        return None
    if isinstance(given, str | Law) or names_a_law(given):
        shapes = dict(given) if isinstance(given, Mapping) else {"dist": given}
        if not isinstance(law := shapes.pop("dist"), Law) and law not in LAWS:
            raise InputError(f"{what} names {law!r}, but the choices are {', '.join(LAWS)}.")
        model = Model(dist=law)
        if set(shapes) != set(names := [item.name for item in model.dist.parameters]):
            raise InputError(f"{what} needs exactly the keys {', '.join(['dist', *names])}.")
        point = as_params(model, {**start_values(model), **shapes}, what)
        return StudyNoise(model.dist, {x: float(point[model.names.index(x)]) for x in names})
    if not callable(quantile := getattr(given, "ppf", given)):
        raise InputError(
            f"{what} must be a quantile function, a SciPy distribution, or a built-in one such as "
            "{'dist': 't', 'nu': 5}."
        )
    mean, scale = _moments(given, quantile)
    if scale < 1e-12 * abs(mean) or not scale:
        raise InputError(f"{what} does not vary, so it cannot be given a variance of 1.")
    if not np.isfinite(scale):
        text = f"{what} has no finite variance, so it is used as it is, with no true volatility."
        warn(Note("infinite_variance", text))
        return StudyNoise(quantile=quantile, has_variance=False)
    if max(abs(mean), abs(scale - 1)) < _STANDARD:
        mean, scale = 0.0, 1.0
    return StudyNoise(quantile=quantile, mean=mean, scale=scale)
