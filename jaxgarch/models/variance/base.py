"""`Variance`: the public base of a family whose shock is the law times a volatility."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxgarch.models.laws.base import Law
from jaxgarch.models.parameter import Params, Scalar, State, typical_point
from jaxgarch.models.process import Conditional, Observation, Presample, Process, ScaledLaw, Shock
from jaxgarch.models.special import concretely

# What a state may hold in place of the variance: its log, the volatility, or the log of that.
_LEVELS: tuple[Callable[[Scalar], Scalar], ...] = (jnp.log, jnp.sqrt, lambda x: jnp.log(x) / 2)


@dataclass(frozen=True)
class Variance(Process):
    """A variance family. A subclass gives `parameters` and `step`; the rest has defaults.

    The state is a tuple of scalars whose first entry gives the coming variance.

    These members are optional, and `check_family` tests each against the step:

    - `state_size`, `variance`, `start`: more lags, or a state that is not the variance.
    - `constraints`, `starts`: linear `Constraint`s, and further starts. Only your constraints keep
      a fit stationary. For a persistence that is not linear, define `persistence`, give one
      constraint with `stationarity=True`, and set the model's `max_persistence`.
    - `rescale`: a change of units that is not a plain power, as for a log variance. Without the
      right one, a fit keeps the returns' own units, and the starts may be far off.
    - `persistence`, `long_run_variance`, `expected_variances`: derived quantities and closed-form
      forecasts.
    - `amplify`, `scale_free`, `scan_size`, `scan_point`: the coordinates of a ScoPe scan, which
      otherwise covers a box around the starts.

    If the step reads a parameter of the distribution, permutation tests keep that at its estimate,
    and are approximate.
    """

    @abstractmethod
    def step(self, p: Params, state: State, shock: Shock) -> State:
        """The state for the next period, once this period's shock is seen."""

    def start(self, p: Params, presample: Presample) -> State:
        """The state at the first observation: one step on from the presample."""
        known = 0.0 if presample.rule == "zero" else presample.variance
        level = known if presample.rule == "zero" else _inverse_of_variance(self)(known)
        shock = Shock(jnp.sqrt(known), known, jnp.asarray(0.5))
        return self.step(p, (level,) * self.state_size, shock)

    def variance(self, p: Params, state: State) -> Scalar:
        """The coming shock's variance."""
        return state[0]

    def update(self, p: Params, state: State, shock: Shock, law: Law) -> State:
        """`step`, which needs no distribution."""
        return self.step(p, state, shock)

    @property
    def _given_columns(self) -> tuple[str, ...]:
        return ()

    def _with_given(self, p: Params, state: State, columns: Params) -> State:
        return state

    def _predict_period(self, p: Params, state: State) -> Conditional:
        return ScaledLaw(self.variance(p, state))

    def _update_state(self, p: Params, state: State, seen: Observation, law: Law) -> State:
        return self.step(p, state, seen.shock)


def _inverse_of_variance(family: Variance) -> Callable[[Scalar], Scalar]:
    """The one of the `_LEVELS` that the family's `variance` undoes, or else no change."""
    if type(family).variance is not Variance.variance:
        p, probe = typical_point(family.parameters), np.float64(3.0)
        for level in _LEVELS:
            try:
                with concretely():
                    undone = float(family.variance(p, (level(probe),) * family.state_size))
            except KeyError:
                # It reads another part's parameters, and so is none of these.
                break
            if math.isclose(undone, probe):
                return level
    return lambda variance: variance
