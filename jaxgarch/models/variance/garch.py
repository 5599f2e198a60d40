"""Bollerslev's GARCH, with Engle's ARCH and a constant variance as special cases."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax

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
from jaxgarch.models.process import Hints, Shock
from jaxgarch.models.variance.lagged import Lagged, break_stick

OMEGA = Parameter("omega", 0.04, lower=0, strict=True, units=2)


@dataclass(frozen=True)
class GARCH(Lagged):
    """variance[t] = omega + sum alpha_k shock[t - k]^2 + sum beta_k variance[t - k].

    `GARCH(q, 0)` is ARCH(q), and `GARCH(0, 0)` a constant variance.
    """

    @property
    def parameters(self) -> Sequence[Parameter]:
        alphas = self.coefficients("alpha", self.arch, 0.09, lower=0)
        return OMEGA, *alphas, *self.coefficients("beta", self.garch, 0.87, lower=0)

    def news(self, p: Params, lag: int, shock: Shock, level: Scalar) -> Scalar:
        return p[f"alpha{lag}"] * shock.square

    def loading(self, p: Params, lag: int, expect: Expectation | None) -> Scalar:
        return p[f"alpha{lag}"]

    @property
    def amplified(self) -> tuple[str, ...]:
        """The coefficients that grow with omega when the variance is scaled up."""
        return numbered("alpha", self.arch)

    def constraints(self) -> Sequence[Constraint]:
        names = numbered("alpha", self.arch) + numbered("beta", self.garch)
        cap = Constraint("persistence", dict.fromkeys(names, 1.0), -jnp.inf, PERSISTENCE_CAP, True)
        return (cap,) if names else ()

    def long_run_variance(self, p: Params, expect: Expectation) -> Scalar:
        gap = 1 - self.persistence(p, expect)
        return jnp.where(gap > 1e-12, jnp.divide(self.intercept(p), gap), jnp.inf)

    def expected_variances(
        self, p: Params, state: State, horizon: int, expect: Expectation
    ) -> Scalar | None:
        loadings = [self.loading(p, lag, expect) for lag in self.lags]

        def ahead(state: State, _: None) -> tuple[State, Scalar]:
            return self.shift(p, state, [item * state[0] for item in loadings]), state[0]

        return lax.scan(ahead, state, length=horizon)[1]

    def amplify(self, p: Params, factor: Scalar) -> Params | None:
        return {**p, **{name: p[name] * factor for name in ("omega", *self.amplified)}}

    def scale_free(self, p: Params) -> Params:
        ratios = {f"{name}/omega": p[name] / p["omega"] for name in self.amplified}
        others = [item.name for item in self.parameters[1:] if item.name not in self.amplified]
        return {**ratios, **{name: p[name] for name in others}}

    @property
    def scan_size(self) -> int:
        return self.arch + self.garch

    def scan_point(self, unit: Sequence[Scalar]) -> Params:
        shares = break_stick(unit[: self.arch])
        betas = break_stick(unit[self.arch : self.arch + self.garch])
        room = 1 - sum(betas)
        return {
            "omega": room * (1 - sum(shares)),
            **{f"alpha{lag}": room * share for lag, share in enumerate(shares, 1)},
            **{f"beta{lag}": beta for lag, beta in enumerate(betas, 1)},
        }

    @property
    def _solver_hints(self) -> Hints:
        # A subclass may have changed the long run, so each must say for itself.
        return super()._solver_hints._replace(targetable=type(self) is GARCH)
