"""The heterogeneous ARCH of Müller, Dacorogna, Davé, Olsen, Pictet and von Weizsäcker."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxgarch.limits import MAX_VARIANCE_LAG, check_lags
from jaxgarch.models.parameter import (
    PERSISTENCE_CAP,
    Constraint,
    Expectation,
    Parameter,
    Params,
    Scalar,
    State,
    numbered,
)
from jaxgarch.models.process import Hints, Shock, scanned_starts
from jaxgarch.models.variance.garch import OMEGA
from jaxgarch.models.variance.lagged import break_stick
from jaxgarch.models.variance.long_memory import LongMemory


@dataclass(frozen=True)
class HARCH(LongMemory):
    """variance[t] = omega + sum alpha_i times the mean of the last `lags[i]` squared shocks.

    This is the form that `arch` fits. The alphas are numbered in the lags' ascending order.
    """

    lags: Sequence[int] = (1, 5, 22)

    def __post_init__(self) -> None:
        object.__setattr__(self, "lags", check_lags("lags", self.lags, MAX_VARIANCE_LAG))

    @property
    def _alphas(self) -> tuple[str, ...]:
        return numbered("alpha", len(self.lags))

    @property
    def parameters(self) -> Sequence[Parameter]:
        return OMEGA, *(Parameter(name, 0.8 / len(self.lags), lower=0) for name in self._alphas)

    @property
    def label(self) -> str:
        return f"HARCH({','.join(map(str, self.lags))})"

    @property
    def delays(self) -> tuple[int, ...]:
        return tuple(lag for lag in self.lags if lag > 1)

    @property
    def reach(self) -> int:
        return self.lags[-1]

    @property
    def state_size(self) -> int:
        return 1 + 2 * len(self.delays)

    def step(self, p: Params, state: State, shock: Shock) -> State:
        count = len(self.delays)
        windows = zip(state[1 : 1 + count], state[1 + count :], self.delays, strict=True)
        means = [mean + (shock.square - leaving) * (1 / lag) for mean, leaving, lag in windows]
        pairs = zip(self._alphas, [shock.square, *means][-len(self.lags) :], strict=True)
        return sum((p[name] * mean for name, mean in pairs), p["omega"]), *means, *means

    def after_constant_squares(self, p: Params, square: Scalar) -> State:
        return p["omega"] + self.persistence(p, None) * square, *[square] * (self.state_size - 1)

    def weights(self, p: Params) -> jax.Array:
        pairs = zip(self._alphas, self.lags, strict=True)
        return jnp.asarray(sum(p[x] * (np.arange(self.reach) < lag) / lag for x, lag in pairs))

    def persistence(self, p: Params, expect: Expectation | None) -> Scalar:
        return sum(p[name] for name in self._alphas)

    def constraints(self) -> Sequence[Constraint]:
        weights = dict.fromkeys(self._alphas, 1.0)
        return (Constraint("persistence", weights, upper=PERSISTENCE_CAP, stationarity=True),)

    def starts(self) -> Sequence[Params]:
        even, none = 1 / len(self.lags), dict.fromkeys(self._alphas, 0.0)
        return [
            {"omega": 0.25, **dict.fromkeys(self._alphas, 0.75 * even)},
            {"omega": 0.1, **none, self._alphas[-1]: 0.9},
            {"omega": 0.4, **none, self._alphas[0]: 0.6},
            {"omega": 1.0, **none},
        ]

    def amplify(self, p: Params, factor: Scalar) -> Params | None:
        return {**p, **{name: p[name] * factor for name in ("omega", *self._alphas)}}

    def scale_free(self, p: Params) -> Params:
        return {f"{name}/omega": p[name] / p["omega"] for name in self._alphas}

    @property
    def scan_size(self) -> int:
        return len(self.lags)

    def scan_point(self, unit: Sequence[Scalar]) -> Params:
        shares = break_stick(unit)
        return {"omega": 1 - sum(shares), **dict(zip(self._alphas, shares, strict=True))}

    @property
    def _solver_hints(self) -> Hints:
        return super()._solver_hints._replace(targetable=True, longest_window=self.reach)

    def _spread_starts(self) -> list[Params]:
        return scanned_starts(self)
