"""The base of the families that weigh many past squared shocks."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxgarch.models.parameter import Expectation, Params, Scalar, State
from jaxgarch.models.process import DATA_RULES, Hints, Presample
from jaxgarch.models.variance.base import Variance


@dataclass(frozen=True)
class LongMemory(Variance):
    """variance[t] = floor + sum_k weight_k shock[t - k]^2, at a cost that does not grow with k.

    The state ends with the squared shocks that lie `delays` before the one that `step` is given.
    """

    init_rules: ClassVar[tuple[str, ...]] = (*DATA_RULES, "unconditional", "zero", "truncated")

    @property
    @abstractmethod
    def delays(self) -> tuple[int, ...]:
        """How far back `step` looks."""

    @property
    @abstractmethod
    def reach(self) -> int:
        """The last lag with a weight."""

    @abstractmethod
    def weights(self, p: Params) -> jax.Array:
        """The weight of each lag up to `reach`, at one point."""

    @abstractmethod
    def after_constant_squares(self, p: Params, square: Scalar) -> State:
        """The state when every past squared shock equals `square`."""

    def prepared(self, p: Params) -> Params:
        """`p` with what `step` derives from it, so that a loop need not do that in every period."""
        return p

    def floor(self, p: Params) -> Scalar:
        return p["omega"]

    def start(self, p: Params, presample: Presample) -> State:
        if presample.rule == "unconditional":
            return self.after_constant_squares(p, self.floor(p) / (1 - self.persistence(p, None)))
        return self.after_constant_squares(
            p, 0.0 if presample.variance is None else presample.variance
        )

    def resting_state(self, p: Params) -> State:
        gap = 1 - self.persistence(p, None)
        return self.after_constant_squares(p, self.floor(p) / jnp.where(gap > 1e-8, gap, 1.0))

    @abstractmethod
    def persistence(self, p: Params, expect: Expectation | None) -> Scalar:
        """The sum of the weights."""

    def long_run_variance(self, p: Params, expect: Expectation) -> Scalar:
        gap = 1 - self.persistence(p, expect)
        return jnp.where(gap > 1e-12, jnp.divide(self.floor(p), gap), jnp.inf)

    @property
    def _square_delays(self) -> tuple[int, ...]:
        return self.delays

    def _with_derived(self, p: Params) -> Params:
        return self.prepared(p)

    @property
    def _solver_hints(self) -> Hints:
        return Hints(linear_in_squares=True, decay_lags=self.reach)

    def _decay_weights(self, p: Params, expect: Expectation) -> jax.Array:
        return self.weights(p)

    def _state_at(self, p: Params, variance: Scalar) -> State:
        return variance, *super()._state_at(p, variance)[1:]

    def _long_run_angle(self, p: Params, added: Scalar, expect: Expectation) -> Scalar:
        return jnp.arctan2(self.floor(p), 1 - self.persistence(p, expect))
