"""`check_family`: whether the members of a variance family agree with its step."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxgarch.engine.context import running
from jaxgarch.errors import InputError
from jaxgarch.kernels.draws import noise_from
from jaxgarch.kernels.in_programs import can_fuse
from jaxgarch.kernels.paths import filter_series, generate_from, noise_inputs
from jaxgarch.kernels.recursion import Inputs, Memory, drawn
from jaxgarch.models.mixture import Mixture
from jaxgarch.models.model import Model, parameters_of
from jaxgarch.models.parameter import Parameter, Params, Scalar, State, typical_point, within_domain
from jaxgarch.models.process import Process, ScaledLaw, Shock
from jaxgarch.models.scale import follows_units
from jaxgarch.models.structure import (
    expectation_of,
    noise_count,
    observed_columns,
    prepared,
    presample_after,
    start_values,
    variance_columns,
)
from jaxgarch.models.variance import arguments_of

_PATHS = 1024
_PERIODS = 1500
# A simulated mean may differ by this many standard errors, and by this share besides.
_ERRORS = 5.0
_SHARE = 0.01
_ABSENT = "not defined"


class _Mismatch(Exception):
    """A member disagrees with the step."""


def _require(holds: Scalar, fault: str) -> None:
    if not np.all(holds):
        raise _Mismatch(fault)


def _require_mean(claimed: Scalar, draws: Scalar, what: str) -> None:
    mean, error = draws.mean(), draws.std() / len(draws) ** 0.5
    holds = abs(claimed - mean) <= _ERRORS * error + _SHARE * mean
    _require(holds, f"it gives {claimed:.4g} {what}, where simulating the step gives {mean:.4g}")


class _Checks:
    """A method for each member. It raises `_Mismatch`, or returns a remark or None."""

    def __init__(self, model: Model) -> None:
        self.model, self.family = model, model.variance

    @cached_property
    def p(self) -> Params:
        return typical_point(parameters_of(self.model))

    def _state(self, p: Params, variance: float) -> State:
        p, shock = prepared(self.model, p), Shock(*jnp.array([variance**0.5, variance, 0.5]))
        return self.family.start(p, presample_after(self.model, p, shock))

    def _variances(self, state: State, periods: int) -> np.ndarray:
        """Of paths from this state, as (periods, paths)."""
        model, p = self.model, self.p
        given = dict.fromkeys(variance_columns(model), np.zeros(periods)) or None

        def simulate(uniforms: jax.Array) -> jax.Array:
            inputs = noise_inputs(model, noise_from(model, p, uniforms), given)
            return generate_from(model, p, Memory((), state), inputs).variance

        uniforms = np.random.default_rng(0).uniform(size=(periods * noise_count(model), _PATHS))
        return np.asarray(jax.jit(simulate)(uniforms))

    def _trait(self, name: str, *args: object) -> Scalar:
        member, expect = getattr(self.family, name), expectation_of(self.model, self.p)
        return jax.tree.map(np.asarray, jax.jit(lambda: member(self.p, *args, expect))())

    def parameters(self) -> None:
        for item in self.family.parameters:
            inside = item.box[0] <= item.start <= item.box[1] and within_domain(item, item.start)
            _require(inside, f"{item.name} starts at {item.start:g}, outside its own range")

    def step(self) -> str | None:
        size, p = self.family.state_size, prepared(self.model, self.p)
        seen = drawn(self.model, p, state := (jnp.ones(()),) * size, -1.0, 0.0)
        following = self.family._update_state(p, state, seen, self.model.dist)
        sound = (
            isinstance(following, tuple)
            and len(following) == size
            and not any(map(np.ndim, following))
        )
        _require(sound, f"it must return a tuple of state_size = {size} scalars")
        variance = self._variances(self._state(self.p, 1.0), 50)
        _require(
            (variance > 0) & (variance < np.inf), "near the starts, the variance leaves (0, inf)"
        )
        return None if can_fuse(self.model) else "ok, but arrays or control flow make it slower"

    def predict(self) -> None:
        p, state = prepared(self.model, self.p), self._state(self.p, 2.0)
        coming = self.family._predict_period(p, state)
        _require(isinstance(coming, ScaledLaw | Mixture), "an own one must give a jg.Mixture")
        same = np.isclose(coming.variance, self.family.variance(p, state))
        _require(same, "its distribution has another variance than the member variance gives")
        if isinstance(coming, Mixture):
            weights = np.array(coming.weights)
            sound = weights.min() >= 0 and np.isclose(weights.sum(), 1)
            _require(sound, "a mixture's weights must be probabilities that add up to 1")

    def start(self) -> str | None:
        if self._state(self.p, 0.25) == self._state(self.p, 4.0):
            return "ok, but it does not read the presample"
        for level in (0.25, 4.0):
            first = self.family.variance(self.p, self._state(self.p, level))
            fault = f"after a presample variance of {level:g}, the first variance is {first:.4g}"
            _require(1 / 3 < first / level < 3, fault)
        return None

    def rescale(self) -> None:
        _require(
            follows_units(self.model),
            "the same returns in other units give another variance. Give each Parameter its "
            "units, or define rescale(p, factor). Until then, fits keep the returns' own units",
        )

    def starts(self) -> None:
        first = {**start_values(self.model), **self.family.starts()[0]}
        for rule in self.family.constraints():
            value = sum(weight * first[name] for name, weight in rule.weights.items())
            _require(rule.lower <= value <= rule.upper, f"the first start breaks {rule.label}")

    def persistence(self) -> str | None:
        p, expect = self.p, expectation_of(self.model, self.p)
        if np.isnan(claimed := self._trait("persistence")):
            return _ABSENT
        if self.family.state_size > 1:
            return "not checked, as the state has several entries"

        def following(level: Scalar, z: Scalar) -> Scalar:
            seen = drawn(self.model, p, (level,), z, 0.0)
            return self.family._update_state(p, (level,), seen, self.model.dist)[0]

        level = jnp.asarray(self._state(p, 1.0)[0])
        slope = jax.jit(lambda: expect(jax.vmap(lambda z: jax.grad(following)(level, z))))()
        fault = f"it gives {claimed:.4g}, where the step passes on {slope:.4g} of its state"
        _require(abs(claimed - slope) < 1e-4, fault)
        return None

    def long_run_variance(self) -> str | None:
        claimed = self._trait("long_run_variance")
        if not np.isfinite(claimed):
            return _ABSENT if np.isnan(claimed) else "not checked, as it is infinite at the starts"
        variance = self._variances(self.family.resting_state(self.p), _PERIODS)
        _require_mean(claimed, variance[_PERIODS // 2 :].mean(axis=0), "in the long run")
        return None

    def expected_variances(self) -> str | None:
        state = jax.tree.map(jnp.asarray, self._state(self.p, 4.0))
        if (claimed := self._trait("expected_variances", state, 10)) is None:
            return _ABSENT
        _require(np.shape(claimed) == (10,), "it must give one variance for each step")
        for step, variance in enumerate(self._variances(state, 10)):
            _require_mean(claimed[step], variance, f"at step {step + 1}")
        return None

    def amplify(self) -> str | None:
        if (changed := self.family.amplify(self.p, 2.0)) is None:
            return _ABSENT
        # The two filters start apart, so they are compared once they have forgotten that.
        shocks = np.tile([0.4, -1.7, 2.6, -0.1], _PERIODS)
        columns = dict.fromkeys(observed_columns(self.model), np.ones_like(shocks))
        inputs = Inputs(shocks, None, columns or None)
        last = jax.jit(lambda p: filter_series(self.model, p, inputs).conditional.variance[-1])
        before, after = (float(last({**self.p, **p})) for p in ({}, changed))
        _require(
            abs(after / before - 2) < 1e-4,
            f"a factor of 2 gives {after / before:.4g} times the variance",
        )
        return None

    def scale_free(self) -> None:
        changed = {**self.p, **(self.family.amplify(self.p, 2.0) or {})}
        before, after = map(self.family.scale_free, (self.p, changed))
        for name in before:
            _require(np.isclose(before[name], after[name]), f"amplify changes {name}")

    def scan_point(self) -> None:
        units = np.random.default_rng(0).uniform(size=(self.family.scan_size, 64))
        point = self.family.scan_point(list(units))
        for item in (x for x in self.family.parameters if x.name in point):
            _require(
                within_domain(item, point[item.name]), f"it puts {item.name} outside its range"
            )


def _as_model(family: Process | type[Process] | Model) -> Model:
    if inspect.isabstract(family):
        raise InputError(f"The family lacks {' and '.join(sorted(family.__abstractmethods__))}.")  # type: ignore[union-attr]
    own = family.variance if isinstance(family, Model) else family
    if isinstance(own, type):
        if any(x.default is x.empty for x in arguments_of(own).values()):
            raise InputError(f"{own.__name__} needs arguments, so pass an instance of it.")
        own = own()
    if not isinstance(own, Process):
        raise InputError(f"family must be a subclass of jg.Variance or jg.Process, not {own!r}.")
    if not isinstance(own.parameters, Sequence) or not all(
        isinstance(x, Parameter) for x in own.parameters
    ):
        raise InputError("The family's parameters must be a sequence of jg.Parameter.")
    given = family if isinstance(family, Model) else Model()
    return Model(
        own, mean="zero", dist=given.dist, init="sample" if "sample" in own.init_rules else 1.0
    )


def check_family(family: Process | type[Process] | Model) -> pd.Series:
    """Check a variance family of your own, member by member, against its `step` or `update`.

    The checks run near the parameters' starts, some of them on simulated paths. They raise an
    `InputError` that names each missing or inconsistent member.

    Args:
        family: The family or its class. If its step reads a distribution's parameter, give a
            `Model` with that distribution.

    Returns:
        For each member, "ok", "not defined" for an optional one, or a remark.

    Examples:
        >>> import jaxgarch as jg
        >>> print(jg.check_family(jg.NAGARCH())["persistence"])
        ok
    """
    checks, verdicts, faults = _Checks(model := _as_model(family)), {}, []
    members: dict[str, Callable[..., str | None]] = {
        name: x for name, x in vars(_Checks).items() if inspect.isfunction(x) and name[0] != "_"
    }
    with running():
        for name, check in members.items():
            try:
                verdicts[name] = check(checks) or "ok"
            except _Mismatch as fault:
                faults.append(f"{name}: {fault}.")
            except KeyError as error:
                faults.append(f"{name}: it reads {error}, which is not a parameter of {model}.")
            except Exception as error:
                faults.append(f"{name}: it raises {type(error).__name__}: {error}")
            # Every later check runs the step.
            if faults and name in ("parameters", "step"):
                break
    if faults:
        raise InputError("\n".join([f"{model.variance.label} is not consistent.", *faults]))
    return pd.Series(verdicts, name=model.variance.label).rename_axis("member")
