"""The conditional mean."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass

import jax.numpy as jnp

from jaxgarch.errors import InputError
from jaxgarch.limits import MAX_ORDER, check_choice, check_count
from jaxgarch.models.parameter import PERSISTENCE_CAP, Parameter, Params, Scalar, State, numbered

_IN_MEAN_UNITS = {"volatility": 0, "variance": -1}


def regressor_names(option: str, names: Sequence[str]) -> tuple[str, ...]:
    listed = (names,) if isinstance(names, str) or not isinstance(names, Iterable) else tuple(names)
    if not all(isinstance(name, str) for name in listed) or len(set(listed)) < len(listed):
        raise InputError(
            f"{option} takes distinct column names, such as ['vix']. "
            "Pass the values themselves to the call, as regressors=."
        )
    return listed


@dataclass(frozen=True)
class ARMA:
    """mean[t] = mu + sum ar_k return[t - k] + sum ma_k shock[t - k] + further terms.

    Args:
        ar, ma: The numbers of lagged returns and lagged shocks.
        constant: Whether `mu` is included.
        regressors: Names of columns in the call's `regressors=`. Each adds `mean_<name>`.
        in_mean: "volatility" or "variance" adds `in_mean` times that quantity.
    """

    ar: int = 0
    ma: int = 0
    _: KW_ONLY
    constant: bool = True
    regressors: Sequence[str] = ()
    in_mean: str | None = None

    def __post_init__(self) -> None:
        check_count("ar", self.ar, 0, MAX_ORDER)
        check_count("ma", self.ma, 0, MAX_ORDER)
        if self.in_mean is not None:
            check_choice("in_mean", self.in_mean, _IN_MEAN_UNITS)
        object.__setattr__(self, "regressors", regressor_names("regressors", self.regressors))

    @property
    def parameters(self) -> Sequence[Parameter]:
        found = [Parameter("mu", 0.0, units=1)] if self.constant else []
        for stem, order in (("ar", self.ar), ("ma", self.ma)):
            for lag, name in enumerate(numbered(stem, order), 1):
                # The smallest box that holds every stable polynomial.
                reach = math.comb(order, lag) * PERSISTENCE_CAP
                found.append(Parameter(name, 0.0, search=(-reach, reach)))
        if self.in_mean:
            found.append(Parameter("in_mean", 0.0, units=_IN_MEAN_UNITS[self.in_mean]))
        return *found, *(Parameter(f"mean_{name}", 0.0, units=1) for name in self.regressors)

    @property
    def label(self) -> str:
        base = "constant" if self.constant else "zero"
        base = f"ARMA({self.ar},{self.ma})" if self.ar or self.ma else base
        extras = [*self.regressors, *([self.in_mean] if self.in_mean else [])]
        return f"{base} mean" + (f" with {', '.join(extras)}" if extras else "")

    def start(self, p: Params, level: Scalar) -> State:
        """The state after presample returns equal to `level` and presample shocks of zero."""
        ars = [p[name] for name in numbered("ar", self.ar)]
        return tuple(sum(ars[k:]) * level for k in range(max(self.ar, self.ma)))

    def predict(self, p: Params, state: State, variance: Scalar, regressors: Params) -> Scalar:
        """The conditional mean. With no `variance`, the in-mean term is left out."""
        terms = [*([p["mu"]] if self.constant else []), *state[:1]]
        terms += [p[f"mean_{name}"] * regressors[name] for name in self.regressors]
        if self.in_mean and variance is not None:
            risk = variance if self.in_mean == "variance" else jnp.sqrt(variance)
            terms.append(p["in_mean"] * risk)
        return sum(terms[1:], terms[0]) if terms else 0.0

    def step(self, p: Params, state: State, value: Scalar, shock: Scalar) -> State:
        """Entry k of the state holds the part of the mean k + 1 periods on that is now known."""
        following = [*state[1:], 0.0][: len(state)]
        for k, name in enumerate(numbered("ar", self.ar)):
            following[k] = following[k] + p[name] * value
        for k, name in enumerate(numbered("ma", self.ma)):
            following[k] = following[k] + p[name] * shock
        return tuple(following)
