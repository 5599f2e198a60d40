"""Where a study's series come from, and which true values that gives a fitted model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxgarch.engine.batches import hidden_at, series_batch
from jaxgarch.engine.context import running
from jaxgarch.engine.device_rows import all_finite
from jaxgarch.engine.draws import simulated, simulated_paths
from jaxgarch.errors import InputError
from jaxgarch.inference.hypotheses.nesting import absent_values, law_names, same_paths, shapes_in
from jaxgarch.kernels.loops import rows_of
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.limits import check_probability
from jaxgarch.models.laws import LAWS
from jaxgarch.models.model import Model
from jaxgarch.models.process import RULES_FROM_DATA
from jaxgarch.models.structure import (
    by_name,
    dated_names,
    hints_of,
    is_scaled,
    measure_of,
    named_regressors,
    observed_columns,
    remainder_name,
    stacked,
    start_values,
    with_changes,
)
from jaxgarch.risk.tails import RiskQuery, mixture_tails
from jaxgarch.series.arrays import as_floats
from jaxgarch.series.points import PointsLike, as_params
from jaxgarch.series.regressors import Columns, Regressors, regressor_columns
from jaxgarch.series.sample import check_model
from jaxgarch.studies.noise import StudyNoise
from jaxgarch.studies.trials import Stream, TrueRisk, own_entropy, stream_seeds

_KEYS = ("returns", "regressors", "variance", "risk")


@dataclass(frozen=True, eq=False)
class Draws:
    """What a study's generator receives: the random numbers of a batch of trials.

    Attributes:
        n: How many returns each trial needs.
        burn: How many periods the generator may simulate and drop before those.
        numbers: Each trial's number.
    """

    n: int
    burn: int
    numbers: np.ndarray
    _noise: StudyNoise
    _seed: int

    @cached_property
    def noise(self) -> np.ndarray:
        """The study's noise, normal by default, with a row for each trial and burn + n columns."""
        return np.asarray(_noise_for(self, Model(), self.burn + self.n))

    def generators(self) -> list[np.random.Generator]:
        """A NumPy generator for each trial, for any further randomness."""
        seeds = stream_seeds(self._seed, self.n, Stream.GENERATOR)
        return [np.random.default_rng(own_entropy(seeds, number)) for number in self.numbers]

    def tail(self, probability: float) -> tuple[float, float]:
        """The noise's quantile at this probability, and its mean below that."""
        return self._noise.tail(check_probability("probability", probability))


def _noise_for(draws: Draws, source: Model, length: int) -> np.ndarray:
    seeds = stream_seeds(draws._seed, draws.n, Stream.RETURNS)  # noqa: SLF001
    return draws._noise.draws(source, draws.numbers, length, seeds)  # noqa: SLF001


Generator = Callable[[Draws], ArrayLike | Mapping[str, Any]]
TruthChoice = tuple[Model | None, PointsLike] | tuple[Model, PointsLike, Regressors] | Generator


class Simulated(NamedTuple):
    """Few methods ask for the `true_risk`, so it is computed when one does."""

    returns: np.ndarray
    regressors: Columns | None
    true_risk: Callable[[], TrueRisk]


class ModelTruth(NamedTuple):
    """Every trial shares the `regressors`, which can only be a dated series."""

    model: Model
    params: np.ndarray
    regressors: Regressors | None = None

    def _columns(self, length: int) -> Columns | None:
        return regressor_columns(self.model, self.regressors, length, observed=False)

    @property
    def noise(self) -> StudyNoise:
        p = by_name(self.model, self.params)
        return StudyNoise(self.model.dist, {name: float(p[name]) for name in law_names(self.model)})

    def simulate(self, draws: Draws, noise: StudyNoise) -> Simulated:
        values = _noise_for(draws, self.model, draws.burn + draws.n)
        columns = self._columns(draws.n + 1)
        inputs = simulated(self.model, self.params, values, draws.burn, rows_of(columns, slice(-1)))
        if not all_finite(inputs.returns):
            raise InputError(
                "The simulated returns overflow, because the process is explosive. "
                "Shorten n and burn."
            )
        # Other noise reshapes a mixture, whose variance is then no longer the model's.
        known = noise.has_variance and (is_scaled(self.model) or noise == self.noise)
        true_risk = partial(self._true_risk, draws, columns) if known else TrueRisk
        shape, own = np.shape(inputs.returns), dict(inputs.regressors or {})
        own |= {name: np.broadcast_to(own[name], shape) for name in columns or ()}
        return Simulated(inputs.returns, own or None, cache(true_risk))

    @running()
    def _true_risk(self, draws: Draws, columns: Columns | None) -> TrueRisk:
        """The same draws, with one more period."""
        values = _noise_for(draws, self.model, draws.burn + draws.n + 1)
        # The burn-in holds columns at their means, which must be those of the trials' own.
        burning = {
            k: np.r_[np.full(draws.burn, x[:-1].mean()), x] for k, x in (columns or {}).items()
        }
        whole = simulated_paths(self.model, self.params, values, 0, burning)
        returns, variance, shock, _ = rows_of(whole, np.s_[:, draws.burn :])
        mean, volatility = returns[:, -1] - shock[:, -1], np.sqrt(variance[:, -1])

        def losses(tail: float) -> tuple[np.ndarray, np.ndarray]:
            if is_scaled(self.model):
                quantile, below = np.multiply.outer(draws.tail(tail), volatility)
            else:
                quantile, below = self._mixture_tail(whole.shock, tail).T
            return -mean - quantile, -mean - below

        ahead = {name: np.full((len(returns), 1), x[-1]) for name, x in (columns or {}).items()}
        return TrueRisk(variance, losses, ahead)

    @running()
    def _mixture_tail(self, shocks: np.ndarray, tail: float) -> np.ndarray:
        """In the last period of paths that began at rest."""
        init = "unconditional" if self.model.init in RULES_FROM_DATA else self.model.init
        model = Model(self.model.variance, mean="zero", dist=self.model.dist, init=init)
        points = np.tile(self.params[len(self.model.mean.parameters) :], (len(shocks), 1))
        hidden = hidden_at(model, points, series_batch(model, Inputs(shocks)))
        query = RiskQuery("analytic", tail=tail)
        return mixture_tails(model, points, rows_of(hidden, np.s_[:, -1:]), query)[:, 0]

    def values_in(self, fitted: Model, noise: StudyNoise) -> dict[str, float]:
        """The fitted model's parameters that this process gives a true value.

        Equal names are not enough: at those values, the two must filter a series alike.
        """
        source, p = self.model, by_name(self.model, self.params)
        shapes = noise.law and shapes_in(fitted.dist, noise.law, noise.shapes)
        law = {x: value for x, value in shapes[0].items() if x not in shapes[1]} if shapes else {}
        shared = {x: value for x, value in p.items() if x not in law_names(source)}
        point = start_values(fitted) | absent_values(fitted, source) | shared | law
        if hints_of(source).integrated and (name := remainder_name(fitted)) not in (None, *p):
            point[str(name)] = 1 - sum(x for k, x in p.items() if k.startswith(("alpha", "beta")))
        point |= dict(fitted.fixed)
        same = [True, True]
        alike = (fitted.variance, fitted.mean, fitted.variance_regressors) == (
            source.variance,
            source.mean,
            (),
        )
        if not alike or any(point[name] != value for name, value in shared.items()):
            models = [with_changes(x, init=1.0) for x in (source, fitted)]
            same = list(same_paths((models[0], self.params), (models[1], stacked(fitted, point))))
        names = [x for x in fitted.names if x not in law_names(fitted)] if same[1] else []
        names += [item.name for item in fitted.mean.parameters] if same[0] else []
        names += list(law) if same[1] else []
        return {name: float(point[name]) for name in names}


class OwnTruth(NamedTuple):
    generator: Generator
    what: str

    @property
    def noise(self) -> StudyNoise:
        return StudyNoise(LAWS["normal"])

    def _checked(self, name: str, given: object, draws: Draws, extra: int = 1) -> np.ndarray:
        """Any but the returns may have a further column, for the next period."""
        values, count = as_floats(f"The {name} of {self.what}", given), len(draws.numbers)
        if values.shape not in [(count, draws.n), (count, draws.n + extra)]:
            raise InputError(
                f"The {name} of {self.what} came with shape {values.shape}, but {count} trials of "
                f"n = {draws.n} need {(count, draws.n)}"
                + (f", or {(count, draws.n + 1)} with the next period." if extra else ".")
                + " Drop the burn-in, and give each trial a row."
            )
        if not np.isfinite(values).all():
            trial = draws.numbers[np.argmin(np.isfinite(values).all(axis=1))]
            raise InputError(
                f"A value in the {name} of {self.what} is not finite, in trial {trial}."
            )
        return values

    def _losses(self, risk: Any, count: int, tail: float) -> tuple[np.ndarray, np.ndarray]:
        losses = as_floats(f"The risk of {self.what}", risk(tail)) if callable(risk) else None
        if losses is None or losses.shape != (2, count):
            raise InputError(
                f"The risk of {self.what} must be a function from a tail probability to two "
                f"arrays, VaR and ES, each of shape {(count,)}."
            )
        return losses[0], losses[1]

    def simulate(self, draws: Draws, noise: StudyNoise) -> Simulated:
        made = self.generator(draws)
        parts = dict(made) if isinstance(made, Mapping) else {"returns": made}
        if "returns" not in parts or set(parts) - set(_KEYS):
            raise InputError(
                f"The generator of {self.what} gave the keys {list(parts)}. It must give returns, "
                f"and may give {', '.join(_KEYS[1:])}."
            )
        returns = self._checked("returns", parts["returns"], draws, 0)
        if not isinstance(given := parts.get("regressors") or {}, Mapping):
            raise InputError(f"The regressors of {self.what} must map names to arrays.")
        columns = {x: self._checked(f"regressor {x!r}", given[x], draws) for x in given}
        variance, risk = parts.get("variance"), parts.get("risk")
        known = TrueRisk(
            None if variance is None else self._checked("variance", variance, draws),
            None if risk is None else partial(self._losses, risk, len(returns)),
            {name: x[:, -1:] for name, x in columns.items() if x.shape[1] > draws.n},
        )
        past = {name: x[:, : draws.n] for name, x in columns.items()}
        return Simulated(returns, past or None, lambda: known)

    def values_in(self, fitted: Model, noise: StudyNoise) -> dict[str, float]:
        return {}


Truth = ModelTruth | OwnTruth


def truth_of(given: Any, what: str) -> Truth:
    if callable(given):
        return OwnTruth(given, what)
    if not (isinstance(given, tuple | list) and len(given) in (2, 3) and given[1] is not None):
        raise InputError(f"Give {what} as a model and its params, or as a generator function.")
    model = check_model(given[0])
    if named_regressors(model):
        raise InputError(
            f"The model of {what} has regressors, which a study cannot invent. Give a generator "
            "that returns them."
        )
    if bool(names := dated_names(model)) != (len(given) == 3):
        raise InputError(
            f"The model of {what} needs its series too. Give the truths by label, each as "
            f"(model, params, {{{names[0]!r}: series}})."
            if names
            else f"Give {what} as a model and its params alone, as that model reads no series."
        )
    return ModelTruth(model, as_params(model, given[1], f"For {what}, params"), *given[2:])


def check_columns(fitted: Model, columns: Columns | None, what: str) -> None:
    for name in observed_columns(fitted):
        if name not in (columns or {}):
            raise InputError(f"The fitted model reads the column {name!r}, which {what} lacks.")
    if (measure := measure_of(fitted)) and not ((columns or {})[measure] > 0).all():
        raise InputError(f"The realized measure {measure!r} of {what} must be positive.")
