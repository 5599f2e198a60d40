"""A family whose parameters are arrays, as the layers see it: with a scalar for each entry."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgarch.models.laws.base import Law
from jaxgarch.models.parameter import Constraint, Expectation, Parameter, Params, Scalar, State
from jaxgarch.models.process import Conditional, Hints, Observation, Presample, Process, Shock
from jaxgarch.models.special import elementwise


def _entry_names(item: Parameter) -> list[str]:
    places = np.ndindex(np.shape(item.start))
    return [f"{item.name}[{','.join(map(str, k))}]" if k else item.name for k in places]


def with_scalar_parameters(family: Process) -> Process:
    has_arrays = any(np.ndim(getattr(item, "start", 0)) for item in family.parameters)
    return ByEntry(family) if has_arrays else family


@dataclass(frozen=True)
class ByEntry(Process):
    """The entries of `weights` are named `weights[0,0]` and so on, and `family` gets them whole."""

    family: Process

    @property
    def parameters(self) -> Sequence[Parameter]:
        return tuple(
            replace(item, name=name, start=float(start))
            for item in self.family.parameters
            for name, start in zip(_entry_names(item), np.ravel(item.start), strict=True)
        )

    @property
    def init_rules(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.family.init_rules

    @property
    def state_size(self) -> int:
        return self.family.state_size

    @property
    def label(self) -> str:
        return self.family.label

    @property
    def _given_columns(self) -> tuple[str, ...]:
        return self.family._given_columns

    @property
    def _arrays(self) -> list[Parameter]:
        return [item for item in self.family.parameters if np.ndim(item.start)]

    def _is_whole(self, p: Params) -> bool:
        return self._arrays[0].name in p

    def _with_derived(self, p: Params) -> Params:
        """With the arrays, unless their entries are in lanes."""
        if self._is_whole(p) or any(map(np.ndim, p.values())):
            return p
        stacked = {x.name: jnp.array([p[name] for name in _entry_names(x)]) for x in self._arrays}
        return {**p, **{x.name: stacked[x.name].reshape(np.shape(x.start)) for x in self._arrays}}

    def _by_entry(self, p: Params) -> Params:
        """The way back, for any of the parameters."""
        entries = dict(p)
        for item in (x for x in self._arrays if x.name in p):
            given = entries.pop(item.name)
            spread = jnp.broadcast_to if isinstance(given, jax.Array) else np.broadcast_to
            values = spread(given, np.shape(item.start)).ravel()
            entries.update(zip(_entry_names(item), values, strict=True))
        return entries

    def _call(self, member: Callable[..., Any], p: Params, *arrays: Any) -> Any:
        """A member that sees one lane at a time, as its arrays have axes of their own."""
        if self._is_whole(p):
            return elementwise(lambda *x: member(p, *x))(*arrays)
        return elementwise(lambda p, *x: member(self._with_derived(p), *x))(dict(p), *arrays)

    def variance(self, p: Params, state: State) -> Scalar:
        return self._call(self.family.variance, p, state)

    def start(self, p: Params, presample: Presample) -> State:
        def start(p: Params, *known: Any) -> State:
            return self.family.start(p, Presample(presample.rule, *known))

        return self._call(start, p, *presample[1:])

    def averaged(self, p: Params, shock: Shock) -> State:
        return self._call(self.family.averaged, p, shock)

    def resting_state(self, p: Params) -> State:
        return self._call(self.family.resting_state, p)

    def read(self, p: Params, state: State, given: Params) -> State:
        return self._call(self.family._with_given, p, state, given)

    def predict(self, p: Params, state: State) -> Conditional:
        return self._call(self.family._predict_period, p, state)

    def update(self, p: Params, state: State, shock: Shock, law: Law) -> State:
        def update(p: Params, state: State, shock: Shock) -> State:
            return self.family._update_state(p, state, Observation(shock), law)

        return self._call(update, p, state, shock)

    def starts(self) -> Sequence[Params]:
        return [self._by_entry(point) for point in self.family.starts()]

    def constraints(self) -> Sequence[Constraint]:
        return self.family.constraints()

    def rescale(self, p: Params, factor: Scalar) -> Params:
        if type(self.family).rescale is Process.rescale:
            return super().rescale(p, factor)
        return self._call(lambda p, x: self._by_entry(self.family.rescale(p, x)), p, factor)

    def persistence(self, p: Params, expect: Expectation) -> Scalar:
        return self._call(lambda p: self.family.persistence(p, expect), p)

    def long_run_variance(self, p: Params, expect: Expectation) -> Scalar:
        return self._call(lambda p: self.family.long_run_variance(p, expect), p)

    def expected_variances(
        self, p: Params, state: State, horizon: int, expect: Expectation
    ) -> Scalar | None:
        return self.family.expected_variances(self._with_derived(p), state, horizon, expect)

    def moment_order(self, p: Params) -> float:
        return self.family.moment_order(self._with_derived(p))

    @property
    def _solver_hints(self) -> Hints:
        return Hints(has_intercept=not np.ndim(self.family.parameters[0].start))
