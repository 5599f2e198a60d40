"""`Model`: a variance family, a mean and an innovation law, with the conventions for fitting."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

from jaxgarch.errors import InputError
from jaxgarch.limits import MAX_LENGTH, check_choice, check_count
from jaxgarch.models.laws import LAWS, Law
from jaxgarch.models.mean import ARMA, regressor_names
from jaxgarch.models.parameter import Constraint, Expectation, Parameter, Params, Scalar
from jaxgarch.models.variance.base import INIT_RULES, Variance
from jaxgarch.models.variance.garch import GARCH

_MEANS = {"zero": ARMA(constant=False), "constant": ARMA()}


@dataclass(frozen=True, init=False)
class Model:
    """A GARCH-type model. It is frozen and compared by value, so equal models share compiled code.

    Args:
        variance: The variance family; `GARCH(1, 1)` by default.
        mean: "zero", "constant" or an `ARMA`.
        dist: "normal", "t", "skewt", "laplace", "ged", "logistic" or a `Law`.
        init: The presample rule: "sample", "unconditional", "omega", "zero", "first", "backcast",
            "truncated", or a variance.
        hold_back: Leave this many first terms out of the likelihood, and in place in ScoPe.
        fixed: Values, by name, of parameters that are not estimated.
        bounds: (lower, upper) by name, in the returns' units. None leaves a side as it is.
        stationary: Whether estimates keep persistence below 1.
        variance_regressors: Names of columns in the call's `regressors=`. Each adds
            `variance_<name>` times that column to the recursion.
    """

    variance: Variance
    mean: ARMA
    dist: Law
    init: str | float
    hold_back: int
    fixed: tuple[tuple[str, float], ...]
    bounds: tuple[tuple[str, tuple[float, float]], ...]
    stationary: bool
    variance_regressors: tuple[str, ...]

    def __init__(
        self,
        variance: Variance | None = None,
        *,
        mean: str | ARMA = "constant",
        dist: str | Law = "normal",
        init: str | float = "sample",
        hold_back: int = 0,
        fixed: Any = None,
        bounds: Any = None,
        stationary: bool = True,
        variance_regressors: Sequence[str] = (),
    ) -> None:
        variance = GARCH() if variance is None else variance
        if not isinstance(variance, Variance):
            raise InputError(f"variance must be a family such as GARCH(1, 1), not {variance!r}.")
        if not isinstance(mean, ARMA):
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
            init=_checked_init(init, variance),
            hold_back=check_count("hold_back", hold_back, 0, MAX_LENGTH),
            stationary=bool(stationary),
            variance_regressors=regressor_names("variance_regressors", variance_regressors),
        )
        if len(set(self.names)) < len(self.names):
            raise InputError(f"The model's parts repeat a parameter name: {', '.join(self.names)}.")
        self.__dict__.update(fixed=self._checked_fixed(fixed))
        self.__dict__.update(bounds=self._checked_bounds(bounds))
        self._check_room()

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (self._fields(),)

    def _fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def _with(self, **changes: Any) -> "Model":
        return Model(**{**self._fields(), **changes})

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
        """Every parameter's name: the mean's, then the variance's, then the law's."""
        return tuple(item.name for item in self._parameters)

    @cached_property
    def free_names(self) -> tuple[str, ...]:
        """The names of the parameters that are estimated."""
        return tuple(name for name in self.names if name not in dict(self.fixed))

    @cached_property
    def _variance_names(self) -> tuple[str, ...]:
        return self.names[len(self.mean.parameters) : len(self.names) - len(self.dist.parameters)]

    @cached_property
    def _regressors(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*self.mean.regressors, *self.variance_regressors)))

    @cached_property
    def _constraints(self) -> tuple[Constraint, ...]:
        found = self.variance.constraints()
        return tuple(item for item in found if self.stationary or not item.stationarity)

    @property
    def _rule(self) -> str:
        return self.init if isinstance(self.init, str) else "number"

    def __str__(self) -> str:
        extra = f" with {', '.join(self.variance_regressors)}" if self.variance_regressors else ""
        return f"{self.variance.label}{extra}, {self.mean.label}, {self.dist.label} innovations"

    def _named(self, params: Scalar) -> dict[str, Scalar]:
        """Name the entries along the last axis."""
        if params.shape[-1:] != (len(self.names),):
            raise InputError(
                f"params has shape {params.shape}, but the model has {len(self.names)} "
                f"parameters: {', '.join(self.names)}."
            )
        return {name: params[..., i] for i, name in enumerate(self.names)}

    def _expectation(self, p: Params) -> Expectation:
        return lambda function: self.dist.expect(function, p)

    def _rescale(self, p: Params, factor: Scalar) -> dict[str, Scalar]:
        """The parameters of the same process with its returns multiplied by `factor`."""
        scaled = {item.name: p[item.name] * factor**item.units for item in self._parameters}
        own = {item.name: p[item.name] for item in self.variance.parameters}
        scaled.update(self.variance.rescale(own, factor))
        if self.variance_regressors and self.variance.parameters[0].units:
            first = self.variance.parameters[0].name
            unit = self.variance.rescale({**own, first: 1.0}, factor)[first]
            for name in self.variance_regressors:
                scaled[f"variance_{name}"] = p[f"variance_{name}"] * unit
        return scaled

    def _amplify(self, p: Params, factor: Scalar) -> dict[str, Scalar]:
        """Parameters that give `factor` times the variance on the same returns."""
        own = {item.name: p[item.name] for item in self.variance.parameters}
        scaled = self._rescale(p, factor**0.5)
        moved = {name: scaled[name] for name in self._variance_names}
        moved.update(self.variance.amplify(own, factor) or {})
        if self.mean.in_mean:
            exponent = 1.0 if self.mean.in_mean == "variance" else 0.5
            moved["in_mean"] = p["in_mean"] / factor**exponent
        return {**p, **moved}

    def _by_name(self, option: str, given: Any) -> list[tuple[Parameter, Any]]:
        try:
            values = {} if given is None else dict(given)
        except (TypeError, ValueError):
            raise InputError(f"{option} must map parameter names to values.") from None
        if unknown := [repr(name) for name in values if name not in self.names]:
            raise InputError(
                f"{option} names {', '.join(unknown)}, but the model's parameters are "
                f"{', '.join(self.names)}."
            )
        return [(item, values[item.name]) for item in self._parameters if item.name in values]

    def _checked_fixed(self, fixed: Any) -> tuple[tuple[str, float], ...]:
        found = self._by_name("fixed", fixed)
        for item, value in found:
            if not isinstance(value, Real) or not within_domain(item, value):
                raise InputError(f"{item.name} is fixed at {value}, but {domain_rule(item)}.")
        return tuple((item.name, float(value)) for item, value in found)

    def _checked_bounds(self, bounds: Any) -> tuple[tuple[str, tuple[float, float]], ...]:
        checked = []
        for item, pair in self._by_name("bounds", bounds):
            try:
                low, high = pair
                low = -math.inf if low is None else float(low)
                high = math.inf if high is None else float(high)
            except (TypeError, ValueError):
                raise InputError(f"The bounds of {item.name} must be (lower, upper).") from None
            if not low < high:
                raise InputError(
                    f"The bounds of {item.name} need lower < upper. To pin it, use fixed=."
                )
            for end in (low, high):
                if math.isfinite(end) and not item.lower <= end <= item.upper:
                    raise InputError(f"{item.name} is bounded at {end:g}, but {domain_rule(item)}.")
            if not low <= dict(self.fixed).get(item.name, low) <= high:
                raise InputError(f"{item.name} is fixed outside its own bounds.")
            checked.append((item.name, (low, high)))
        return tuple(checked)

    def _range(self, item: Parameter) -> tuple[Any, Any]:
        """The caller's limits on a parameter, with None where the default search range holds."""
        if item.name in dict(self.fixed):
            return (dict(self.fixed)[item.name],) * 2
        ends = dict(self.bounds).get(item.name, (-math.inf, math.inf))
        low, high = (end if within_domain(item, end) else None for end in ends)
        return low, high

    def _check_room(self) -> None:
        lowest = {}
        for item in self._parameters:
            low = self._range(item)[0]
            lowest[item.name] = item.box[0] if low is None else low
        for rule in self._constraints:
            least = sum(weight * lowest[name] for name, weight in rule.weights.items())
            if least > rule.upper:
                remedy = " Use stationary=False to lift the cap." if rule.stationarity else ""
                raise InputError(
                    f"The fixed values and bounds put {rule.label} at {least:g} or more, past its "
                    f"limit of {rule.upper:g}.{remedy}"
                )


def _rebuilt(fields: Mapping[str, Any]) -> Model:
    return Model(**fields)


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


def _checked_init(init: Any, variance: Variance) -> str | float:
    if isinstance(init, Real) and not isinstance(init, bool):
        if not 0 < float(init) < math.inf:
            raise InputError(f"A number for init is a variance and must be positive, not {init}.")
        return float(init)
    check_choice("init", init, INIT_RULES)
    if init not in variance.init_rules:
        raise InputError(
            f"init={init!r} is not defined for {variance.label}. "
            f"Use a number or one of {', '.join(variance.init_rules)}."
        )
    return str(init)
