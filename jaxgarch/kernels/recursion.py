"""One period of a model, on scalars. Every filter, simulation and derivative is built on these."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgarch.kernels.backend import Layout
from jaxgarch.kernels.loops import row
from jaxgarch.models.mean import ar_names, ar_order, chosen_lags
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Params, Scalar, State
from jaxgarch.models.process import (
    RUGARCH,
    RULES_FROM_DATA,
    Conditional,
    Observation,
    Presample,
    ScaledLaw,
    Shock,
    shock_of,
)
from jaxgarch.models.structure import init_rule, is_scaled, measure_of, start_values

_BACKCAST_SPAN, _BACKCAST_DECAY = 75, 0.94
# In the shocks' standard deviations.
_FALSE_SHOCK = 3.0


class Inputs(NamedTuple):
    """The data, for one period or with time along an axis. Absent parts are None.

    Inside a caller's program, `present` is 1 in a series' leading periods and 0 in its padding.
    """

    returns: Scalar
    weights: Scalar = None
    regressors: Mapping[str, Scalar] | None = None
    variance_term: Scalar = None
    present: Scalar = None


def length_of(inputs: Inputs) -> Scalar:
    """The number of periods before any padding."""
    if inputs.present is None:
        return inputs.returns.shape[-1]
    return (inputs.present > 0).sum(axis=-1, dtype=jnp.int32)


def mean_of(values: Scalar, present: Scalar) -> Scalar:
    return values.mean(axis=-1) if present is None else (values * present).sum(-1) / present.sum(-1)


class SeriesMoments(NamedTuple):
    """What the presample takes from a series whatever the parameters are.

    `presample` is the presample variance under "backcast" or a number. With an AR mean,
    `conditioned` is 1 for a series that starts too far from its mean for that to be its presample.
    `log_measure` is the mean log of a realized measure.
    """

    mean: Scalar
    variance: Scalar
    presample: Scalar
    conditioned: Scalar = None
    log_measure: Scalar = None


def _starts_far_off(centred: Scalar, variance: Scalar, order: int) -> Scalar:
    """Whether what an autoregression would carry into the first returns dwarfs its shocks."""
    total = (centred * centred).sum(axis=-1)
    lags = range(1, order + 1)
    rho = [(centred[..., k:] * centred[..., :-k]).sum(axis=-1) / total for k in lags]
    # Levinson's recursion gives the share of the variance that the lags leave unexplained.
    left: Scalar = 1.0
    weights: list[Scalar] = []
    for k in range(order):
        last = (rho[k] - sum(w * r for w, r in zip(weights, rho[:k][::-1], strict=True))) / left
        weights = [*(a - last * b for a, b in zip(weights, weights[::-1], strict=True)), last]
        left = left * (1 - last * last)
    carried = (1 - left) * (centred[..., :order] ** 2).max(axis=-1)
    return (carried > _FALSE_SHOCK**2 * left * variance).astype(centred.dtype)


def first_count(model: Model) -> int:
    return 1 if chosen_lags(model.mean) else ar_order(model.mean)


def moments_of(model: Model, inputs: Inputs) -> SeriesMoments:
    """The moments of series along the last axis, for NumPy and JAX arrays alike."""
    returns, present, order = inputs.returns, inputs.present, first_count(model)
    level = mean_of(returns, present)
    centred = returns - level[..., None]
    centred = centred if present is None else centred * present
    spread = mean_of(centred * centred, present)
    presample = 0 * level + (0.0 if isinstance(model.init, str) else model.init)
    if model.init == "backcast":
        early = (centred if model.mean.constant else returns)[..., :_BACKCAST_SPAN]
        decay = _BACKCAST_DECAY ** np.arange(early.shape[-1], dtype=early.dtype)
        decay = decay if present is None else decay * present[..., :_BACKCAST_SPAN]
        presample = (early * early * (decay / decay.sum(axis=-1, keepdims=True))).sum(axis=-1)
    moments = SeriesMoments(
        level, spread, presample, _starts_far_off(centred, spread, order) if order else None
    )
    if (measure := measure_in(model, inputs)) is None:
        return moments
    log = np.log if isinstance(measure, np.ndarray) else jnp.log
    return moments._replace(log_measure=mean_of(log(measure), present))


def measure_in(model: Model, inputs: Inputs) -> Scalar:
    """The realized measure's column, or None if the model or the inputs have none."""
    return (inputs.regressors or {}).get(name) if (name := measure_of(model)) else None


def without_padded_measure(model: Model, inputs: Inputs, live: Scalar) -> Inputs:
    """A measure of 1 in the padding, since the log of its zeros would spoil the derivatives."""
    if (name := measure_of(model)) is None:
        return inputs
    columns = inputs.regressors or {}
    return inputs._replace(regressors={**columns, name: jnp.where(live, columns[name], 1.0)})


def first_periods(model: Model, inputs: Inputs) -> tuple[Inputs, ...]:
    """The periods that an AR mean may be conditioned on."""
    return tuple(row(inputs, t) for t in range(first_count(model)))


def first_mean_state(
    model: Model, p: Params, moments: SeriesMoments, first: tuple[Inputs, ...]
) -> State:
    """After presample returns at the mean, or else such that the `first` periods have no shock.

    With chosen lags, the second kind has presample returns equal to the first one.
    """
    if chosen_lags(model.mean):
        return model.mean.start(
            p, jnp.where(moments.conditioned > 0, first[0].returns, moments.mean)
        )
    usual = model.mean.start(p, moments.mean)
    state: State = (0.0,) * len(usual)
    matched = list(state)
    for t, now in enumerate(first):
        matched[t] = now.returns - model.mean.predict(p, state, None, now.regressors or {})
        state = model.mean.step(p, state, now.returns, 0.0)
    if not first:
        return usual
    return tuple(
        jnp.where(moments.conditioned > 0, a, b) for a, b in zip(matched, usual, strict=True)
    )


class Memory(NamedTuple):
    """What the mean and the variance carry from one period to the next.

    `rings` are those of `kernels.delays`. The loops over time keep them, and one period does not.
    """

    mean: State
    variance: State
    rings: tuple[Scalar, ...] = ()


def with_regressors(model: Model, p: Params, state: State, inputs: Inputs) -> State:
    """Add this period's outside terms to the variance's level, and let the family read its own."""
    level, columns = state[0], inputs.regressors or {}
    for name in model.variance_regressors:
        level = level + p[f"variance_{name}"] * columns[name]
    if inputs.variance_term is not None:
        level = level + inputs.variance_term
    return model.variance._with_given(p, (level, *state[1:]), columns)


def log_term(
    model: Model, p: Params, shock: Scalar, conditional: Conditional, measure: Scalar
) -> Scalar:
    """One period's log-likelihood: the return's, and the realized measure's if there is one."""
    term = conditional.log_density(p, model.dist, shock)
    if equation := model.variance._explained:
        return term + equation.log_density(p, shock, conditional.variance, measure)
    return term


def observe(
    model: Model, p: Params, memory: Memory, now: Inputs
) -> tuple[Memory, Scalar, Conditional]:
    """Take in one return. Gives the next memory, the shock and its conditional distribution."""
    family, state = model.variance, with_regressors(model, p, memory.variance, now)
    conditional = family._predict_period(p, state)
    shock = now.returns - model.mean.predict(
        p, memory.mean, conditional.variance, now.regressors or {}
    )
    mean_state = model.mean.step(p, memory.mean, now.returns, shock)
    seen = Observation(shock_of(shock), measure_in(model, now))
    return Memory(mean_state, family._update_state(p, state, seen, model.dist)), shock, conditional


def observe_growth(
    model: Model, p: Params, memory: Memory, direction: State, now: Inputs
) -> tuple[tuple[Memory, Scalar, Conditional], State, Scalar]:
    """`observe`, and what the period does to a small error in the variance's state.

    The error lies along `direction`, which a state of one entry does not need. Gives its next
    direction, and a bound on the log of its squared growth s. The bound is near s - 1, so a filter
    earns little by calm periods for those in which it is unstable. Like a root, it lets no single
    outlier decide.
    """
    found, moved = jax.jvp(
        lambda state: observe(model, p, memory._replace(variance=state), now),
        (memory.variance,),
        (direction or (jnp.ones_like(memory.variance[0]),),),
    )
    errors = moved[0].variance
    size = sum((x * x for x in errors[1:]), errors[0] * errors[0])
    following = tuple(x * lax.rsqrt(size + 1e-12) for x in errors) if direction else ()
    return found, following, jnp.sqrt(16 * size + 48) - 8


def first_direction(model: Model) -> State:
    size = model.variance.state_size
    return (size**-0.5,) * size if size > 1 else ()


class Generated(NamedTuple):
    """A return and its variance, its shock, and a realized measure if the model has one."""

    returns: Scalar
    variance: Scalar
    shock: Scalar
    measure: Scalar


def drawn(
    model: Model, p: Params, state: State, innovation: Scalar, noise: Scalar, scaled: bool = False
) -> Observation:
    """What a period shows after these draws. `noise` is a realized measure's own.

    A correlation model's noise has its own shape, so it is only `scaled`, even for a mixture.
    """
    conditional, equation = model.variance._predict_period(p, state), model.variance._explained
    conditional = ScaledLaw(conditional.variance) if scaled else conditional
    shock = shock_of(conditional.shock(p, model.dist, shock_of(innovation)).value)
    return Observation(
        shock, equation and equation.value(p, conditional.variance, innovation, noise)
    )


def generate(
    model: Model, p: Params, memory: Memory, now: Inputs, scaled: bool = False
) -> tuple[Memory, Generated]:
    """Turn the innovation in `now.returns`, and any noise in a measure's column, into a period."""
    family, state = model.variance, with_regressors(model, p, memory.variance, now)
    seen, variance = (
        drawn(model, p, state, now.returns, measure_in(model, now), scaled),
        family.variance(p, state),
    )
    shock = seen.shock.value
    value = shock + model.mean.predict(p, memory.mean, variance, now.regressors or {})
    mean_state = model.mean.step(p, memory.mean, value, shock)
    following = Memory(mean_state, family._update_state(p, state, seen, model.dist))
    return following, Generated(value, variance, shock, seen.measure)


def for_shocks(model: Model, layout: Layout) -> Layout:
    """A mixture's shocks and residuals each take a search, which no fused loop can hold."""
    return layout._replace(fused=layout.fused and is_scaled(model))


def presample_terms(model: Model, p: Params, state: State, now: Inputs) -> tuple[State, State]:
    """The mean's next state, and the terms that the presample averages."""
    shock = now.returns - model.mean.predict(p, state, None, now.regressors or {})
    terms = (shock * shock, *model.variance._presample_terms(p, shock_of(shock), init_rule(model)))
    return model.mean.step(p, state, now.returns, shock), terms


def needs_presample_pass(model: Model) -> bool:
    """Whether the presample needs its own pass over the data, for want of a closed form."""
    plain_mean = len(model.mean.parameters) == model.mean.constant + bool(model.mean.in_mean)
    probe = start_values(model)
    extra_terms = model.variance._presample_terms(probe, Shock(1.0, 1.0, 0.0), init_rule(model))
    return model.init == "first" or (
        model.init in ("sample", RUGARCH) and (not plain_mean or bool(extra_terms))
    )


def first_memory(
    model: Model, p: Params, moments: SeriesMoments, mean_state: State, averages: State | None
) -> tuple[Memory, Scalar]:
    """The memory at the first observation, and the presample variance.

    `averages` comes from the presample pass, if the model needs one.
    """
    if averages is not None:
        presample = Presample(init_rule(model), averages[0], averages[1:])
    elif model.init in ("sample", RUGARCH):
        square = moments.variance + (moments.mean - p.get("mu", 0.0)) ** 2
        presample = Presample(init_rule(model), square)
    else:
        known = init_rule(model) in ("backcast", "number")
        presample = Presample(init_rule(model), moments.presample if known else None)
    memory = Memory(mean_state, model.variance.start(p, presample))
    return memory, model.variance.presample_variance(p, presample)


def resting_memory(model: Model, p: Params, variance: Scalar = None) -> Memory:
    """Where a simulation starts: the model's own presample, unless that needs data.

    A `variance` then stands in for the data, and otherwise the long run does.
    """
    if model.init in RULES_FROM_DATA and variance is not None and not model.variance._dated:
        state = model.variance._state_at(p, variance)
    elif model.init in RULES_FROM_DATA:
        state = model.variance.resting_state(p)
    else:
        known = None if isinstance(model.init, str) else model.init
        state = model.variance.start(p, Presample(init_rule(model), known))
    gap = 1 - sum(p[name] for name in ar_names(model.mean))
    return Memory(model.mean.start(p, p.get("mu", 0.0) / jnp.where(gap > 0, gap, 1.0)), state)
