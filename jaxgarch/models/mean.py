"""The conditional mean."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass

import jax.numpy as jnp

from jaxgarch.errors import InputError
from jaxgarch.limits import MAX_MEAN_LAG, MAX_ORDER, check_choice, check_count, check_lags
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


class Mean:
    """What the means share.

    Entry k of the state holds the part of the mean k + 1 periods on that is now known. Chosen lags
    keep the past returns themselves after those entries, since these need no derivatives.
    """

    ma: int
    constant: bool
    regressors: Sequence[str]
    in_mean: str | None

    def _check_terms(self) -> None:
        if self.in_mean is not None:
            check_choice("in_mean", self.in_mean, _IN_MEAN_UNITS)
        object.__setattr__(self, "regressors", regressor_names("regressors", self.regressors))

    @property
    def parameters(self) -> Sequence[Parameter]:
        found = [Parameter("mu", 0.0, units=1)] if self.constant else []
        found += [Parameter(name, 0.0) for name in chosen_lags(self)]
        for stem, order in (("ar", ar_order(self)), ("ma", self.ma)):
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
        if isinstance(self, HAR):
            base = f"HAR({','.join(map(str, self.lags))})"
        elif isinstance(self, ARMA) and (self.ar or self.ma):
            base = (
                f"ARMA({ar_order(self) if not chosen_lags(self) else [*ar_lags(self)]},{self.ma})"
            )
        extras = [*self.regressors, *([self.in_mean] if self.in_mean else [])]
        return f"{base.replace(' ', '')} mean" + (f" with {', '.join(extras)}" if extras else "")

    def start(self, p: Params, level: Scalar) -> State:
        """The state after presample returns equal to `level` and presample shocks of zero."""
        ars = [p[name] for name in numbered("ar", ar_order(self))]
        known = tuple(sum(ars[k:]) * level for k in range(_known_size(self)))
        return known + (level,) * (longest_lag(self) if chosen_lags(self) else 0)

    def predict(self, p: Params, state: State, variance: Scalar, regressors: Params) -> Scalar:
        """The conditional mean. With no `variance`, the in-mean term is left out."""
        known, past = state[: _known_size(self)], state[_known_size(self) :]
        terms = [*([p["mu"]] if self.constant else []), *known[:1]]
        for name, lags in chosen_lags(self).items():
            terms.append(p[name] * (sum(past[k - 1] for k in lags) * (1 / len(lags))))
        terms += [p[f"mean_{name}"] * regressors[name] for name in self.regressors]
        if self.in_mean and variance is not None:
            risk = variance if self.in_mean == "variance" else jnp.sqrt(variance)
            terms.append(p["in_mean"] * risk)
        return sum(terms[1:], terms[0]) if terms else 0.0

    def step(self, p: Params, state: State, value: Scalar, shock: Scalar) -> State:
        """The state for the next period, once this period's return and shock are seen."""
        known, past = state[: _known_size(self)], state[_known_size(self) :]
        following = [*known[1:], 0.0][: len(known)]
        for k, name in enumerate(numbered("ar", ar_order(self))):
            following[k] = following[k] + p[name] * value
        for k, name in enumerate(numbered("ma", self.ma)):
            following[k] = following[k] + p[name] * shock
        return *following, *(value, *past)[: len(past)]


@dataclass(frozen=True)
class ARMA(Mean):
    """mean[t] = mu + sum ar_k return[t - k] + sum ma_k shock[t - k] + further terms.

    Presample returns equal the sample mean, and presample shocks are zero. A series that starts far
    from its mean is conditioned on its first returns instead. Estimates are stable and invertible.
    Row t of a regressor enters period t, so lag a column yourself.

    Args:
        ar: The number of lagged returns, or chosen lags such as `[1, 5]`.
        ma: The number of lagged shocks.
        constant: Whether `mu` is included.
        regressors: Names of columns in the call's `regressors=`. Each adds `mean_<name>`.
        in_mean: "volatility" or "variance" adds `in_mean` times that quantity.
    """

    ar: int | Sequence[int] = 0
    ma: int = 0
    _: KW_ONLY
    constant: bool = True
    regressors: Sequence[str] = ()
    in_mean: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.ar, Iterable) and not isinstance(self.ar, str):
            lags = check_lags("ar", self.ar, MAX_MEAN_LAG)
            object.__setattr__(self, "ar", len(lags) if lags[-1] == len(lags) else lags)
        else:
            check_count("ar", self.ar, 0, MAX_ORDER)
        check_count("ma", self.ma, 0, MAX_ORDER)
        self._check_terms()


@dataclass(frozen=True)
class HAR(Mean):
    """Corsi's heterogeneous autoregression: `har<k>` multiplies the mean of the last k returns.

    The other arguments are those of `ARMA`.
    """

    lags: Sequence[int] = (1, 5, 22)
    _: KW_ONLY
    constant: bool = True
    regressors: Sequence[str] = ()
    in_mean: str | None = None

    ma = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "lags", check_lags("lags", self.lags, MAX_MEAN_LAG))
        self._check_terms()


def ar_order(mean: Mean) -> int:
    """The number of lagged returns if they are simply the latest ones, and otherwise 0."""
    return mean.ar if isinstance(mean, ARMA) and not isinstance(mean.ar, Sequence) else 0


def chosen_lags(mean: Mean) -> dict[str, range]:
    """Each coefficient that `ar_order` does not count, with the lags whose mean it multiplies."""
    if isinstance(mean, HAR):
        return {f"har{k}": range(1, k + 1) for k in mean.lags}
    lags = mean.ar if isinstance(mean, ARMA) and isinstance(mean.ar, Sequence) else ()
    return {f"ar{k}": range(k, k + 1) for k in lags}


def ar_names(mean: Mean) -> tuple[str, ...]:
    return tuple(chosen_lags(mean)) or numbered("ar", ar_order(mean))


def ar_lags(mean: Mean) -> Sequence[int]:
    return [lags[-1] for lags in chosen_lags(mean).values()] or range(1, ar_order(mean) + 1)


def longest_lag(mean: Mean) -> int:
    return max(ar_lags(mean), default=0)


def ar_weights(mean: Mean, p: Params) -> list[Scalar]:
    """The weight of each earlier return, from the latest to the `longest_lag`."""
    if not (chosen := chosen_lags(mean)):
        return [p[name] for name in ar_names(mean)]
    return [
        sum(p[name] * ((k in lags) / len(lags)) for name, lags in chosen.items())
        for k in range(1, longest_lag(mean) + 1)
    ]


def _known_size(mean: Mean) -> int:
    return max(ar_order(mean), mean.ma)
