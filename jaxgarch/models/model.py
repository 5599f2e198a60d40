"""`Model`: a variance family, a mean and an innovation law, with the conventions for fitting."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Real
from typing import Any, TypeVar

from jaxgarch.errors import InputError
from jaxgarch.limits import MAX_LENGTH, check_choice, check_count, check_probability, scalar
from jaxgarch.models.arrays import with_scalar_parameters
from jaxgarch.models.laws import LAWS, Law
from jaxgarch.models.mean import ARMA, Mean, regressor_names
from jaxgarch.models.parameter import (
    PERSISTENCE_CAP,
    Constraint,
    Parameter,
    domain_rule,
    within_domain,
)
from jaxgarch.models.process import INIT_RULES, Process
from jaxgarch.models.variance.garch import GARCH
from jaxgarch.wording import keyword, option

_Value = TypeVar("_Value")
ByName = Mapping[str, _Value] | Iterable[tuple[str, _Value]]
Ends = Sequence[float | None]

_MEANS = {"zero": ARMA(constant=False), "constant": ARMA()}


@dataclass(frozen=True, init=False)
class Model:
    """A GARCH-type model. It is frozen and compared by value, so equal models share compiled code.

    The first variance is one step on from the presample, which `init` sets:

    - "sample": the mean squared shock, at each trial value of the mean.
    - "unconditional": the long-run variance.
    - "omega", "zero", "first": omega, zero, or the first squared shock.
    - "backcast": a decaying average of the first 75 squared shocks, as in `arch`.
    - "truncated": shocks of zero, and the variance that they imply.
    - "rugarch": the first variance itself is the mean squared shock.
    - "msgarch": each regime starts at its long-run variance, and the first return is not counted.

    The shape parameters of `dist` are searched in these ranges:

    - "t" and "skewt" (Hansen's): nu from 2.05 to 500, and skew from -0.995 to 0.995.
    - "ged": nu from 0.25 to 20.
    - "sstd" and "sged" (Fernández and Steel's): nu from 2.01, or 0.1, to 60, and skew from 0.01 to
      30, where 1 is symmetric.
    - "jsu" (Johnson's SU): shape from 0.1 to 10, and skew from -20 to 20.
    - "nig": shape from 0.01 to 25, and skew from -0.99 to 0.99. Its quantiles lose digits as shape
      nears 0.01.

    Variance targeting serves GARCH, GJR, NAGARCH, HARCH and the component model. Its standard
    errors need a finite fourth moment. Variance regressors must not be negative, except in EGARCH
    and Realized GARCH.

    Args:
        variance: The variance family; `GARCH(1, 1)` by default.
        mean: "zero", "constant", an `ARMA` or a `HAR`.
        dist: "normal", "t", "skewt", "laplace", "ged", "logistic", "sstd", "sged", "jsu", "nig" or
            a `Law`.
        init: The presample rule, or a number, which is the presample variance.
        hold_back: Leave this many first terms out of the likelihood, and in place in ScoPe.
        fixed: Values, by name, of parameters that are not estimated.
        bounds: (lower, upper) by name, in the returns' units. None leaves a side as it is.
        stationary: Whether estimates keep persistence below 1.
        max_persistence: A lower cap on persistence, such as 0.99.
        variance_regressors: Names of columns in the call's `regressors=`. Each adds
            `variance_<name>` times that column to the recursion.
        variance_targeting: Whether a fit sets omega so that the long-run variance equals the mean
            squared shock.
    """

    variance: Process
    mean: Mean
    dist: Law
    init: str | float
    hold_back: int
    fixed: tuple[tuple[str, float], ...]
    bounds: tuple[tuple[str, tuple[float, float]], ...]
    stationary: bool
    variance_regressors: tuple[str, ...]
    max_persistence: float | None = None
    variance_targeting: bool = False

    def __init__(
        self,
        variance: Process | None = None,
        *,
        mean: str | Mean = "constant",
        dist: str | Law = "normal",
        init: str | float = "sample",
        hold_back: int = 0,
        fixed: ByName[float] | None = None,
        bounds: ByName[Ends] | None = None,
        stationary: bool = True,
        variance_regressors: Sequence[str] = (),
        max_persistence: float | None = None,
        variance_targeting: bool = False,
    ) -> None:
        variance = GARCH() if variance is None else variance
        if not isinstance(variance, Process):
            raise InputError(f"variance must be a family such as GARCH(1, 1), not {variance!r}.")
        variance = with_scalar_parameters(variance)
        if not isinstance(mean, Mean):
            check_choice("mean", mean, _MEANS)
            mean = _MEANS[mean]
        if not isinstance(dist, Law):
            check_choice("dist", dist, LAWS)
            dist = LAWS[dist]
        # The instance is frozen, so its fields are written to __dict__ directly.
        self.__dict__.update(
            variance=variance,
            mean=mean,
            dist=dist,
            init=(init := _checked_init(init, variance)),
            hold_back=max(
                check_count("hold_back", hold_back, 0, MAX_LENGTH),
                int(init in variance._solver_hints.unscored_rules),
            ),
            stationary=bool(stationary),
            variance_regressors=regressor_names("variance_regressors", variance_regressors),
            max_persistence=_checked_cap(max_persistence, variance, bool(stationary)),
            variance_targeting=bool(variance_targeting),
        )
        if variance._solver_hints.ignores_shocks and not self.variance_regressors:
            raise InputError(
                f"With {option('arch', 0)} nothing moves the variance, so the garch terms are "
                f"unidentified. Use {option('arch')} >= 1, add {option('variance_regressors')}, "
                f"or add {option('garch', 0)} for a constant variance."
            )
        if self.variance_regressors and not variance._solver_hints.has_intercept:
            raise InputError(
                f"{variance.label} has no one intercept that {option('variance_regressors')} "
                "could join. Leave them out."
            )
        if not stationary and variance._solver_hints.needs_cap:
            raise InputError(
                f"{variance.label} has no positive variance beyond a persistence of 1, so "
                f"{option('stationary', False)} cannot apply."
            )
        variance._check_law(dist)
        if len(set(self.names)) < len(self.names):
            raise InputError(f"The model's parts repeat a parameter name: {', '.join(self.names)}.")
        self.__dict__.update(fixed=_checked_fixed(self, fixed))
        self.__dict__.update(bounds=checked_bounds(self, bounds))
        _check_room(self)
        _check_measure(self)
        if self.variance_targeting:
            _check_targeting(self)

    def __reduce__(self) -> tuple[Callable[[], Model], tuple[()]]:
        return partial(Model, **fields_of(self)), ()

    @cached_property
    def _parameters(self) -> tuple[Parameter, ...]:
        # A regressor enters with omega, so it has omega's units and sign.
        omega = self.variance.parameters[0]
        lower = 0 if omega.lower == 0 else -math.inf
        extra = [
            Parameter(f"variance_{name}", 0.0, lower=lower, units=omega.units)
            for name in self.variance_regressors
        ]
        return *self.mean.parameters, *self.variance.parameters, *extra, *self.dist.parameters

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Every parameter's name: the mean's, then the variance's, then the distribution's."""
        return tuple(item.name for item in self._parameters)

    @cached_property
    def free_names(self) -> tuple[str, ...]:
        """The names of the parameters that are estimated."""
        return tuple(name for name in self.names if name not in dict(self.fixed))

    def __str__(self) -> str:
        extra = f" with {', '.join(self.variance_regressors)}" if self.variance_regressors else ""
        extra += " with a targeted variance" * self.variance_targeting
        return f"{self.variance.label}{extra}, {self.mean.label}, {self.dist.label} innovations"


class AtPersistence(Model):
    """A model whose fits have a persistence of exactly `max_persistence`.

    One coefficient is fixed at 0, so that the cap keeps the others within that persistence. The
    likelihood and the estimates then give that coefficient whatever is left.
    """

    def __reduce__(self) -> tuple[Callable[[], Model], tuple[()]]:
        return partial(AtPersistence, **fields_of(self)), ()


def fields_of(model: Model) -> dict[str, Any]:
    return {item.name: getattr(model, item.name) for item in dataclasses.fields(model)}


def parameters_of(model: Model) -> tuple[Parameter, ...]:
    """Every parameter, in the order of `model.names`."""
    return model._parameters  # noqa: SLF001


def has_symmetric_law(model: Model) -> bool:
    return model.dist in LAWS.values() and "skew" not in model.names


def caps_linearly(model: Model) -> bool:
    """Whether persistence is the family's linear sum. A gamma's weight in it needs symmetry."""
    rules = [item for item in model.variance.constraints() if item.label == "persistence"]
    return bool(rules) and (has_symmetric_law(model) or "gamma1" not in rules[0].weights)


def constraints_of(model: Model) -> tuple[Constraint, ...]:
    found = model.variance.constraints()
    if (cap := model.max_persistence) is not None:
        others = [item for item in found if item.label != "persistence"]
        lowered = [item._replace(upper=cap) for item in found if item.label == "persistence"]
        found = [*(lowered if caps_linearly(model) else ()), *others]
    return tuple(item for item in found if model.stationary or not item.stationarity)


def given_range(model: Model, item: Parameter) -> tuple[float | None, float | None]:
    """The caller's limits on a parameter, with None where the default search range holds."""
    if item.name in dict(model.fixed):
        return (dict(model.fixed)[item.name],) * 2
    ends = dict(model.bounds).get(item.name, (-math.inf, math.inf))
    low, high = (end if within_domain(item, end) else None for end in ends)
    return low, high


def _matched(
    model: Model, name: str, given: ByName[_Value] | None
) -> list[tuple[Parameter, _Value]]:
    try:
        values = {} if given is None else dict(given)
    except (TypeError, ValueError):
        raise InputError(f"{option(name)} must map parameter names to values.") from None
    if unknown := [repr(key) for key in values if key not in model.names]:
        raise InputError(
            f"{option(name)} names {', '.join(unknown)}, but the model's parameters are "
            f"{', '.join(model.names)}."
        )
    return [(item, values[item.name]) for item in parameters_of(model) if item.name in values]


def _checked_fixed(model: Model, fixed: ByName[float] | None) -> tuple[tuple[str, float], ...]:
    found = _matched(model, "fixed", fixed)
    for item, given in found:
        if not isinstance(value := scalar(given), Real):
            raise InputError(f"{item.name} is fixed at {value!r}, which is not one plain number.")
        if not within_domain(item, float(value)):
            raise InputError(
                f"{item.name} is fixed at {value}, but {domain_rule(item)}. "
                f"Change {keyword('fixed')}."
            )
    return tuple((item.name, float(value)) for item, value in found)


def checked_bounds(
    model: Model, bounds: ByName[Ends] | None
) -> tuple[tuple[str, tuple[float, float]], ...]:
    checked = []
    for item, pair in _matched(model, "bounds", bounds):
        try:
            low, high = pair
            low = -math.inf if low is None else float(low)
            high = math.inf if high is None else float(high)
        except (TypeError, ValueError):
            raise InputError(f"The bounds of {item.name} must be (lower, upper).") from None
        if not low < high:
            raise InputError(
                f"The bounds of {item.name} need lower < upper. To pin it, use {keyword('fixed')}."
            )
        for end in (low, high):
            if math.isfinite(end) and not item.lower <= end <= item.upper:
                raise InputError(
                    f"{item.name} is bounded at {end:g}, but {domain_rule(item)}. "
                    f"Change {keyword('bounds')}."
                )
        if not low <= dict(model.fixed).get(item.name, low) <= high:
            raise InputError(
                f"{item.name} is fixed outside its own bounds. "
                f"Change {keyword('fixed')} or {keyword('bounds')}."
            )
        checked.append((item.name, (low, high)))
    return tuple(checked)


def _check_room(model: Model) -> None:
    ends = {}
    for item in parameters_of(model):
        pairs = zip(item.box, given_range(model, item), strict=True)
        ends[item.name] = [usual if given is None else given for usual, given in pairs]
    for rule in constraints_of(model):
        if unknown := [name for name in rule.weights if name not in ends]:
            raise InputError(
                f"The family's constraints name {unknown[0]!r}, which is no parameter."
            )
        terms = [
            sorted(weight * end for end in ends[x]) for x, weight in rule.weights.items() if weight
        ]
        least, most = (sum(term[side] for term in terms) for side in (0, 1))
        if most < rule.lower - 1e-12:
            raise InputError(
                f"The fixed values and bounds put {rule.label} at {most:g} or less, below its "
                f"limit of {rule.lower:g}."
            )
        if least > rule.upper:
            lift = f"Use {option('stationary', False)}"
            lift = f"Raise {option('max_persistence')}" if model.max_persistence else lift
            remedy = f" {lift} to lift the cap." if rule.stationarity else ""
            raise InputError(
                f"The fixed values and bounds put {rule.label} at {least:g} or more, past its "
                f"limit of {rule.upper:g}.{remedy}"
            )


def _check_measure(model: Model) -> None:
    others = (*model.mean.regressors, *model.variance_regressors)
    if (measure := model.variance._explained) and measure.column in others:
        raise InputError(
            f"{measure.column} is the realized measure, which is known only with its "
            "period's return, so it cannot be a regressor too. Add a lagged copy under "
            "another name."
        )


def _check_targeting(model: Model) -> None:
    name, fault = option("variance_targeting", True), None
    if not model.variance._solver_hints.targetable:
        fault = (
            "a long-run variance of omega / (1 - persistence), as GARCH, GJR, NAGARCH, HARCH and "
            f"the component model have. {model.variance.label} has none"
        )
    elif "omega" in dict(model.fixed + model.bounds):
        fault = "omega to be free of fixed values and bounds"
    elif not model.stationary:
        fault = f"a stationary model, which {option('stationary', False)} does not ensure"
    elif model.variance_regressors or model.mean.in_mean:
        fault = "a model with no variance regressor and no in-mean term"
    if fault:
        raise InputError(f"{name} needs {fault}.")


def can_cap(family: Process) -> bool:
    """Whether there is a persistence to estimate."""
    capped = any(rule.stationarity for rule in family.constraints())
    return capped or bool(family._solver_hints.curved_persistence)


def _checked_cap(cap: object, variance: Process, stationary: bool) -> float | None:
    if cap is None:
        return None
    if not can_cap(variance):
        raise InputError(
            f"{variance.label} has no persistence to estimate, so none to cap. "
            f"Leave out {option('max_persistence')}."
        )
    if not stationary:
        raise InputError(
            f"{option('stationary', False)} lifts the cap that {option('max_persistence')} sets. "
            "Give one."
        )
    return min(check_probability("max_persistence", cap), PERSISTENCE_CAP)


def _checked_init(init: object, variance: Process) -> str | float:
    init = scalar(init)
    if isinstance(init, Real) and not isinstance(init, bool):
        if not 0 < float(init) < math.inf:
            raise InputError(
                f"A number for {option('init')} is a variance and must be positive, not {init}."
            )
        return float(init)
    check_choice("init", init, dict.fromkeys((*INIT_RULES, *variance.init_rules)))
    if init not in variance.init_rules:
        raise InputError(
            f"{option('init', init)} is not defined for {variance.label}. "
            f"Use a number or one of {', '.join(variance.init_rules)}."
        )
    return str(init)
