"""`Process`: all that the kernels, the solver and the methods ask of a family.

No layer asks a family for its class. Members with an underscore are private. The kernels reach
`read`, `predict` and `update` through such members, so that a `Variance` may use those names too.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxgarch.models.laws.base import Law
from jaxgarch.models.parameter import (
    Constraint,
    Expectation,
    Parameter,
    Params,
    Scalar,
    State,
    Wall,
)
from jaxgarch.models.special import concretely
from jaxgarch.notes import Note

DATA_RULES = ("sample", "first", "backcast")
RUGARCH = "rugarch"
INIT_RULES = (*DATA_RULES, "unconditional", "omega", "zero", "truncated", RUGARCH)
RULES_FROM_DATA = (*DATA_RULES, RUGARCH)
SPREAD_STARTS = 16


class Shock(NamedTuple):
    """A return less its conditional mean: its value, its square, and 1 if it is negative, else 0.

    A step that reads only `square` and `negative` spares the kernels a square root.
    """

    value: Scalar
    square: Scalar
    negative: Scalar


class Presample(NamedTuple):
    """What an `init` rule knows before the first observation.

    `variance` is set by the rules that read the data and by "number". `averages` holds the sample
    means of `Variance.averaged` under "sample".
    """

    rule: str
    variance: Scalar = None
    averages: State = ()


def shock_of(value: Scalar) -> Shock:
    value = jnp.asarray(value)
    return Shock(value, value * value, (value < 0).astype(value.dtype))


class Observation(NamedTuple):
    """What a period shows: its shock, and the value of the family's `Measure` if it has one."""

    shock: Shock
    measure: Scalar = None


class Conditional(Protocol):
    """The distribution of one period's shock, given the past. It is a NamedTuple of scalars."""

    @property
    def variance(self) -> Scalar: ...

    def log_density(self, p: Params, law: Law, shock: Scalar) -> Scalar:
        """It may read the law's parameters. Any others must be among its own fields."""

    def shock(self, p: Params, law: Law, innovation: Shock) -> Shock:
        """The shock that a draw from the law gives. It rises with the draw."""

    def innovation(self, p: Params, law: Law, shock: Scalar) -> Scalar:
        """The way back from `shock`."""


class ScaledLaw(NamedTuple):
    """The usual `Conditional`: the law, times the volatility."""

    variance: Scalar

    def log_density(self, p: Params, law: Law, shock: Scalar) -> Scalar:
        return law.log_term(shock, self.variance, p)

    def shock(self, p: Params, law: Law, innovation: Shock) -> Shock:
        value, square, negative = innovation
        return Shock(jnp.sqrt(self.variance) * value, self.variance * square, negative)

    def innovation(self, p: Params, law: Law, shock: Scalar) -> Scalar:
        return shock / jnp.sqrt(self.variance)


class Measure(Protocol):
    """A positive column that a family explains beside the returns, with normal noise of its own."""

    column: str
    names: ClassVar[tuple[str, ...]]
    """The parameters of its equation, which the recursion does not read. The intercept is first."""

    def log_density(self, p: Params, shock: Scalar, variance: Scalar, value: Scalar) -> Scalar: ...

    def value(self, p: Params, variance: Scalar, innovation: Scalar, noise: Scalar) -> Scalar: ...

    def noise(self, p: Params, shock: Scalar, variance: Scalar, value: Scalar) -> Scalar:
        """The way back from `value`."""

    def rescale(self, p: Params, log_factor: Scalar) -> dict[str, Scalar]:
        """The same process with its measure multiplied by exp(`log_factor`)."""


class DatedSeries(NamedTuple):
    """A series on its own dates, whose latest `lags` values a family reads in each period.

    A period that brings no news of it has NaN in the first column and 0 in the others.
    """

    name: str
    lags: int

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(f"{self.name}[{k}]" for k in range(1, self.lags + 1))


class Hints(NamedTuple):
    """A family's limits beyond its `constraints`, and what helps the solver and the methods."""

    walls: tuple[Wall, ...] = ()
    curved_persistence: tuple[str, ...] = ()
    """The parameters of a persistence that no linear constraint can cap."""
    walled_persistence: bool = False
    """Whether a wall keeps that persistence below 1 unasked."""
    stable_lags: tuple[str, ...] = ()
    """Coefficients whose roots need a wall once the caller's bounds let them turn negative."""
    constraints_limit_search_only: bool = False
    """Whether points beyond the `constraints` are valid, if `_broken_rules` lets them pass."""
    may_not_forget: bool = False
    """Whether the filter can fail to be invertible."""
    soft_floor: str | None = None
    """A parameter that may turn negative once a fit has stopped at its lower limit of 0."""
    integrated: bool = False
    ignores_shocks: bool = False
    """Whether lagged levels have nothing but a regressor to move them."""
    gammas_need_alphas: bool = False
    """Whether no shock reaches the variance once every alpha is zero."""
    targetable: bool = False
    """Whether the long-run variance is omega / (1 - persistence), as variance targeting needs."""
    linear_in_squares: bool = False
    """Whether the variance is a floor plus `_decay_weights` times the past squared shocks."""
    decay_lags: int = 1
    """The number of `_decay_weights`."""
    longest_window: int = 0
    """The longest lag with a coefficient of its own, which the series must outlast."""
    scale_free_persistence: bool = False
    """Whether `amplify` leaves the persistence as it is."""
    kinked_presample: bool = False
    """Whether init="sample" takes the size of the mean shock."""
    watched: tuple[str, ...] | None = None
    """The parameters that leave the likelihood flat at a limit, if not the usual ones."""
    always_restart: bool = False
    """Whether every fit needs the later `starts`."""
    close_maxima: bool = False
    """Whether a short series often has a higher maximum than two that nearly tie."""
    narrow_maxima: bool = False
    """Whether scouts miss so many maxima that every start must run in full."""
    weak_maxima: bool = False
    """Whether a fit that barely beats a constant variance has often missed the maximum."""
    flat_score: bool = False
    """Whether the score nearly vanishes along whole faces of far worse points."""
    has_intercept: bool = True
    """Whether a regressor can be added to the state's first entry, as the first parameter is."""
    columns_scale: bool = False
    """Whether the `columns` only multiply the variance, and leave its recursion as it is."""
    scouts_first: bool = False
    """Whether the first descent is so long that a scout should go most of its way."""
    misleads_search: bool = False
    """Whether the aimed search must score the first periods too, and needs Wald's backing."""
    unbounded_sets: bool = False
    """Whether an LR set has thin, endless arms, which its search must not follow for ever."""
    needs_cap: bool = False
    """Whether the variance can turn negative beyond the cap on persistence."""
    sparse_parameters: int = 0
    """How many parameters reach so little of a period that their derivatives cost little."""
    unscored_rules: tuple[str, ...] = ()
    """The `init` rules under which the first return has no term in the likelihood."""


class Remarks(NamedTuple):
    """A family's own words, where the general ones would mislead."""

    at_bound: Mapping[str, str] = {}
    """By the label of a constraint: the note on a fit that sits on it."""
    broken_constraint: str = ""
    unmoved: str = ""
    """What follows from alpha = 0."""
    infinite_long_run: str = ""
    simulated_null: str = ""
    """What a test that simulates must assume beyond stationarity."""


class Reparametrisation(NamedTuple):
    """The same processes in coordinates that suit the solver, with the ways there and back."""

    family: "Process"
    forward: Callable[[Params], Params]
    backward: Callable[[Params], Params]


@dataclass(frozen=True)
class Process(ABC):
    """A recursion whose state, a tuple of scalars, gives each period's distribution.

    A subclass gives `parameters`, `start` and `update`; the rest has defaults. A period takes three
    steps: `read`, `predict` and `update`. `p` maps every parameter's name to its value.
    """

    init_rules: ClassVar[tuple[str, ...]] = (*DATA_RULES, "zero")
    columns: ClassVar[tuple[str, ...]] = ()
    """The names, in the call's `regressors=`, of the columns that `read` is given."""

    @property
    @abstractmethod
    def parameters(self) -> Sequence[Parameter]:
        """The family's parameters, in order."""

    @property
    def state_size(self) -> int:
        return 1

    @property
    def label(self) -> str:
        return type(self).__name__

    def variance(self, p: Params, state: State) -> Scalar:
        """The coming shock's variance: that of an own `predict`, or the state's first entry."""
        return (
            state[0] if type(self).predict is Process.predict else self.predict(p, state).variance
        )

    def read(self, p: Params, state: State, given: Params) -> State:
        """The state once this period's values of the `columns` are known."""
        return state

    def predict(self, p: Params, state: State) -> Conditional:
        """The coming shock's distribution: the model's own, scaled, or else a `Mixture`."""
        return ScaledLaw(self.variance(p, state))

    @abstractmethod
    def update(self, p: Params, state: State, shock: Shock, law: Law) -> State:
        """The state for the next period, once this period's shock is seen."""

    @abstractmethod
    def start(self, p: Params, presample: Presample) -> State:
        """The state at the first observation."""

    def presample_variance(self, p: Params, presample: Presample) -> Scalar:
        """The variance before the first observation, or a positive omega where that is zero."""
        known = 0.0 if presample.variance is None else presample.variance
        return jnp.where(known > 0, known, _nominal_variance(p))

    def averaged(self, p: Params, shock: Shock) -> State:
        """Terms whose sample means `start` needs under init="sample", beside the mean square."""
        return ()

    def resting_state(self, p: Params) -> State:
        """Where a burn-in begins when there are no data to start from."""
        return self.start(p, Presample("number", _nominal_variance(p)))

    def starts(self) -> Sequence[Params]:
        """Start values for returns with unit variance. Later ones are tried when needed."""
        return ({item.name: item.start for item in self.parameters},)

    def constraints(self) -> Sequence[Constraint]:
        return ()

    def rescale(self, p: Params, factor: Scalar) -> Params:
        """The parameters of the same process with its returns multiplied by `factor`."""
        return {item.name: p[item.name] * factor**item.units for item in self.parameters}

    def persistence(self, p: Params, expect: Expectation) -> Scalar:
        return jnp.nan

    def long_run_variance(self, p: Params, expect: Expectation) -> Scalar:
        return jnp.nan

    def expected_variances(
        self, p: Params, state: State, horizon: int, expect: Expectation
    ) -> Scalar | None:
        """Variance forecasts 1 to `horizon` steps ahead, or None if they must be simulated."""
        return None

    def moment_order(self, p: Params) -> float:
        """The innovations' moment that multi-step forecasts need; inf means exponential moments."""
        return 2.0

    def amplify(self, p: Params, factor: Scalar) -> Params | None:
        """Parameters that give `factor` times the variance on the same returns, if there are any.

        ScoPe cannot tell such points apart, so its default scan profiles this direction out.
        """
        return None

    def scale_free(self, p: Params) -> Params:
        """The functions of the parameters that `amplify` leaves unchanged, by name."""
        return {item.name: p[item.name] for item in self.parameters}

    @property
    def scan_size(self) -> int:
        return len(self.parameters)

    def scan_point(self, unit: Sequence[Scalar]) -> Params:
        """Map the unit cube onto the set that ScoPe scans, for returns with unit variance."""
        point = {}
        for item, u in zip(self.parameters, unit, strict=True):
            low, high = item.box
            reach = max(1.0, abs(item.start))
            low, high = max(low, item.start - reach), min(high, item.start + reach)
            point[item.name] = low + u * (high - low)
        return point

    # One period.

    @property
    def _given_columns(self) -> tuple[str, ...]:
        return tuple(self.columns)

    @property
    def _dated(self) -> DatedSeries | None:
        """The series whose lags the `columns` are, if the caller gives that in their place."""
        return None

    @property
    def _explained(self) -> Measure | None:
        return None

    @property
    def _square_delays(self) -> tuple[int, ...]:
        """The state ends with an entry for each: the squared shock of that many periods before.

        The kernels keep that history and fill these entries in. `_update_state` returns guesses
        for them, which serve where there is no history.
        """
        return ()

    def _with_derived(self, p: Params) -> Params:
        """`p` with what a period derives from it, so that a loop need not do that each time."""
        return p

    def _with_given(self, p: Params, state: State, columns: Params) -> State:
        return self.read(p, state, {name: columns[name] for name in self._given_columns})

    def _predict_period(self, p: Params, state: State) -> Conditional:
        return self.predict(p, state)

    def _update_state(self, p: Params, state: State, seen: Observation, law: Law) -> State:
        return self.update(p, state, seen.shock, law)

    def _long_run_component(self, p: Params, state: State) -> Scalar | None:
        """The slow level to which the variance reverts, if the family has one."""
        return None

    def _transitions(self, p: Params) -> list[list[Scalar]] | None:
        """If the parts of a `Mixture` are a chain's regimes, the chance of each move, by row."""
        return None

    def _presample_terms(self, p: Params, shock: Shock, rule: str) -> State:
        """`averaged`, under any rule that reads the data."""
        return () if rule == RUGARCH else self.averaged(p, shock)

    # Limits, starts and hints.

    @property
    def _solver_hints(self) -> Hints:
        return Hints()

    @property
    def _own_remarks(self) -> Remarks:
        return Remarks()

    def _check_law(self, law: Law) -> None:
        """Raise an `InputError` if the family cannot work with this law."""
        return

    def _has_collapsed(self, p: Params, square: Scalar) -> Scalar | None:
        """Whether the point lies where the likelihood has no upper limit, if it can."""
        return None

    def _relabelled(self, p: Params, square: Scalar) -> Params | None:
        """The usual one of several points that give the same process, if there are several.

        `square` is the returns' mean square.
        """
        return None

    def _broken_rules(self, p: Params) -> list[tuple[str, np.ndarray]]:
        """Each rule beyond the ranges and `constraints`, with the points that break it."""
        return []

    def _spread_starts(self) -> list[Params]:
        """Starts across the whole space, for a likelihood with several maxima."""
        return scanned_starts(self) if self.scan_size == len(self.parameters) else []

    def _scouted_starts(self) -> list[Params]:
        """Starts that scouts try beside `starts`, near where long real series have maxima."""
        return []

    def _slow_start(self) -> Params | None:
        """A start whose variance adapts slowly, as suits a break in the mean."""
        return None

    def _constant_variances(self) -> list[Params]:
        """Points at which no shock moves the variance from 1."""
        return []

    def _reparametrised(self, limited: Sequence[str]) -> Reparametrisation | None:
        """`limited` names the parameters that the caller has fixed or bounded."""
        return None

    def _unidentified_stems(self, p: Params, driven: bool) -> tuple[str, ...]:
        """How the names begin that drop out at this point. A regressor may keep it `driven`."""
        alphas, gammas = ([x for k, x in p.items() if k.startswith(s)] for s in ("alpha", "gamma"))
        if not alphas or any(alphas):
            return ()
        if self._solver_hints.gammas_need_alphas:
            return ("gamma",) if driven else ("beta", "gamma", "delta")
        return () if driven or any(gammas) else ("beta",)

    def _length_notes(self, length: int) -> list[Note]:
        """What the long-run figures of a fit to so many returns depend on."""
        return []

    # The periods ahead.

    def _at_means(self, p: Params, means: Params) -> Params | None:
        """Parameters at which columns of zeros do what these `means` do, if there are any."""
        return None if self._given_columns else p

    def _lacks_moment(self, p: Params, law: Law) -> Scalar:
        """Whether the expected variance is infinite beyond one step. `p` may be traced."""
        order = self.moment_order(p)
        # Every law has a variance.
        return False if isinstance(order, float) and order <= 2 else order > law.tail_order(p)

    def _decay_weights(self, p: Params, expect: Expectation) -> jax.Array:
        """The weight of each earlier level in the expected level, at one point."""
        return jnp.atleast_1d(self.persistence(p, expect))

    def _state_at(self, p: Params, variance: Scalar) -> State:
        """A state with this variance, after a past that was like it."""
        return self.start(p, Presample("number", variance))

    def _expected_state(self, p: Params, state: State, square: Scalar, law: Law) -> State:
        """About the mean of the next state, after a shock with this mean square."""
        shocks = (Observation(shock_of(sign * jnp.sqrt(square))) for sign in (1, -1))
        up, down = (self._update_state(p, state, seen, law) for seen in shocks)
        return tuple((a + b) / 2 for a, b in zip(up, down, strict=True))

    def _long_run_angle(self, p: Params, added: Scalar, expect: Expectation) -> Scalar:
        """A bounded, smooth figure that rises with the long-run variance.

        Regressors have `added` this much to each period's level.
        """
        return jnp.arctan(self.long_run_variance(p, expect))

    def _surprises(self, p: Params, shock: Shock, variance: Scalar, expect: Expectation) -> Scalar:
        """What a shock adds, beyond expectation, to the sum of its square and all later ones."""
        return (shock.square - variance) / (1 - self.persistence(p, expect))


def _nominal_variance(p: Params) -> Scalar:
    """Somewhere to start without data. In a recursion of logs, omega may be negative."""
    return jnp.where((omega := p.get("omega", 1.0)) > 0, omega, 1.0)


def scanned_starts(family: Process) -> list[Params]:
    units = np.random.default_rng(0).uniform(size=(SPREAD_STARTS, family.scan_size))
    with concretely():
        return [family.scan_point(list(unit)) for unit in units]
