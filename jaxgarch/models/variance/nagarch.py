"""Engle and Ng's nonlinear asymmetric GARCH."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp

from jaxgarch.models.parameter import (
    PERSISTENCE_CAP,
    Constraint,
    Expectation,
    Parameter,
    Params,
    Scalar,
    numbered,
)
from jaxgarch.models.process import Hints, Reparametrisation, Shock
from jaxgarch.models.variance.garch import GARCH, OMEGA
from jaxgarch.models.variance.lagged import Spread

_MOST_SHIFT = 10.0


@dataclass(frozen=True)
class NAGARCH(GARCH):
    """GARCH in which a shock's square is replaced by (shock - gamma_k volatility)^2.

    A positive gamma makes falls raise the variance more than rises do.
    """

    @property
    def parameters(self) -> Sequence[Parameter]:
        shifts = numbered("gamma", self.arch)
        return (
            OMEGA,
            *self.coefficients("alpha", self.arch, 0.09, lower=0),
            *(Parameter(name, 0.0, search=(-_MOST_SHIFT, _MOST_SHIFT)) for name in shifts),
            *self.coefficients("beta", self.garch, 0.87, lower=0),
        )

    def news(self, p: Params, lag: int, shock: Shock, level: Scalar) -> Scalar:
        return p[f"alpha{lag}"] * (shock.value - p[f"gamma{lag}"] * jnp.sqrt(level)) ** 2

    def loading(self, p: Params, lag: int, expect: Expectation | None) -> Scalar:
        return p[f"alpha{lag}"] * (1 + p[f"gamma{lag}"] ** 2)

    def constraints(self) -> Sequence[Constraint]:
        # Persistence is not linear in these parameters, so a wall caps it.
        weights = dict.fromkeys(numbered("beta", self.garch), 1.0)
        cap = Constraint("sum of betas", weights, upper=PERSISTENCE_CAP, stationarity=True)
        return (cap,) if weights else ()

    def starts(self) -> Sequence[Params]:
        """Short series often have another maximum, at which mostly a shock's sign counts."""
        far = []
        for shift in (5.0, -5.0) if self.arch else ():
            point = {**self.start_at(0.25, 0.7 * bool(self.garch)), "gamma1": shift}
            far.append({**point, "alpha1": point["alpha1"] ** 2 / self.loading(point, 1, None)})
        return [*super().starts(), *far]

    def amplify(self, p: Params, factor: Scalar) -> Params | None:
        shifts = {name: p[name] / factor**0.5 for name in numbered("gamma", self.arch)}
        return {**(super().amplify(p, factor) or {}), **shifts}

    def scale_free(self, p: Params) -> Params:
        found = dict(super().scale_free(p))
        for lag in self.lags:
            shift = found.pop(f"gamma{lag}")
            found[f"gamma{lag}*sqrt(alpha{lag})"] = shift * p[f"alpha{lag}"] ** 0.5
        return found

    @property
    def scan_size(self) -> int:
        return 2 * self.arch + self.garch

    def scan_point(self, unit: Sequence[Scalar]) -> Params:
        point = dict(super().scan_point(unit))
        for lag, u in enumerate(unit[self.arch + self.garch :], 1):
            tilt = 2 * u - 1
            point[f"gamma{lag}"] = shift = tilt * (2 + (_MOST_SHIFT - 2) * tilt**4)
            point[f"alpha{lag}"] = point[f"alpha{lag}"] / (1 + shift**2)
        return point

    @property
    def _solver_hints(self) -> Hints:
        return super()._solver_hints._replace(
            curved_persistence=tuple(x.name for x in self.parameters[1:] if self.arch),
            walled_persistence=bool(self.arch),
            gammas_need_alphas=True,
            targetable=True,
            narrow_maxima=True,
        )

    def _spread_totals(self, at: Spread) -> dict[str, Scalar]:
        point, shift = super()._spread_totals(at), 4 * at.tilt * abs(at.tilt)
        loading = self.loading({"alpha1": 1.0, "gamma1": shift}, 1, None)
        return {**point, "alpha": point["alpha"] / loading, "gamma": shift}

    def _reparametrised(self, limited: Sequence[str]) -> Reparametrisation | None:
        """The solver follows a linear cap in a step or two, and a wall only by many barriers.

        These coordinates also straighten the ridge on which alpha falls as the shift grows. They
        would lose a subclass's changes, and the caller's limits on an alpha.
        """
        if type(self) is not NAGARCH or any(name.startswith("alpha") for name in limited):
            return None
        ways = (partial(self._with_alphas_scaled, power) for power in (1, -1))
        return Reparametrisation(_ByLoadings(self.arch, self.garch), *ways)

    def _with_alphas_scaled(self, power: int, p: Params) -> Params:
        """Each alpha times (1 + gamma^2)^power. A start that leaves gamma open counts it as 0."""
        factors = {k: (1 + jnp.nan_to_num(p[f"gamma{k}"]) ** 2) ** power for k in self.lags}
        return {**p, **{f"alpha{k}": p[f"alpha{k}"] * factor for k, factor in factors.items()}}


@dataclass(frozen=True)
class _ByLoadings(NAGARCH):
    """The solver's form of the same processes. Its alpha is NAGARCH's alpha (1 + gamma^2)."""

    def news(self, p: Params, lag: int, shock: Shock, level: Scalar) -> Scalar:
        own = p[f"alpha{lag}"] / (1 + p[f"gamma{lag}"] ** 2)
        return super().news({**p, f"alpha{lag}": own}, lag, shock, level)

    loading = GARCH.loading
    constraints = GARCH.constraints
