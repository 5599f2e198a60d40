"""Whole paths by `lax.scan`: the filter and the simulator. Both are differentiable in reverse."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import ArrayLike

from jaxgarch.kernels.autodiff.rules import is_elementwise
from jaxgarch.kernels.backend import PLAIN, Layout, fuse
from jaxgarch.kernels.batch import SeriesBatch
from jaxgarch.kernels.delays import first_rings, recalling, recorded, rings_after
from jaxgarch.kernels.loops import Tree, choose, rows_of
from jaxgarch.kernels.recursion import (
    Generated,
    Inputs,
    Memory,
    SeriesMoments,
    first_direction,
    first_mean_state,
    first_memory,
    first_periods,
    for_shocks,
    generate,
    length_of,
    log_term,
    measure_in,
    moments_of,
    needs_presample_pass,
    observe,
    observe_growth,
    presample_terms,
    resting_memory,
    with_regressors,
)
from jaxgarch.kernels.tiles import scan_periods
from jaxgarch.models.mixture import Mixture, merged_pairs
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Params, Scalar, State
from jaxgarch.models.process import Conditional, Observation
from jaxgarch.models.revisions import cached_by_revision
from jaxgarch.models.special import elementwise
from jaxgarch.models.structure import by_name, measure_of, prepared
from jaxgarch.models.tracing import traced_period


class Filtered(NamedTuple):
    """Each period's shock and its distribution, and the memory after the last one."""

    shock: Scalar
    conditional: Conditional
    memory: Memory


class Hidden(NamedTuple):
    """What a filter knows beyond each period's variance. A family that lacks a part has None.

    A mixture has `residuals` that are no standardised shocks. Its parts' probabilities, before and
    after the period's return, and their `variances` lie along a last axis. So does, for each pair
    of parts, the log-likelihood that the period loses if the two are `merged`.
    """

    residuals: Scalar = None
    predicted: Scalar = None
    filtered: Scalar = None
    variances: Scalar = None
    merged: Scalar = None
    long_run: Scalar = None


class Paths(NamedTuple):
    """Each period's shock, variance and log-likelihood term."""

    shock: Scalar
    variance: Scalar
    log_term: Scalar


def _shaped(tree: Tree, like: Scalar) -> Tree:
    return jax.tree.map(lambda x: jnp.asarray(x, like.dtype) + jnp.zeros_like(like), tree)


def initial_memory(
    model: Model,
    p: Params,
    inputs: Inputs,
    moments: SeriesMoments,
    length: Scalar,
    layout: Layout = PLAIN,
) -> Memory:
    like, averages = moments.mean, None
    state = _shaped(first_mean_state(model, p, moments, first_periods(model, inputs)), like)
    if needs_presample_pass(model):
        terms = scan_periods(layout, partial(presample_terms, model, p), state, inputs)[1]
        count = 1 if model.init == "first" else length
        used = jnp.arange(len(inputs.returns)) < count
        averages = tuple(jnp.where(used, term, 0.0).sum() / count for term in terms)
    return _shaped(first_memory(model, p, moments, state, averages)[0], like)


def filter_from(
    model: Model,
    p: Params,
    memory: Memory,
    inputs: Inputs,
    length: Scalar,
    layout: Layout = PLAIN,
    kept_of: Callable[[State, Conditional], Any] | None = None,
) -> Filtered:
    """Filter one series on from a memory, which stops changing after `length` periods.

    `kept_of` gives what to keep in place of each conditional, from the state that led to it.
    """
    p, first = prepared(model, p), memory.rings or first_rings(model, memory.variance)

    def body(memory: Memory, item: tuple[Inputs, jax.Array]) -> tuple[Memory, State]:
        now, t = item
        following, shock, conditional = observe(model, p, memory, now)
        if kept_of:
            conditional = kept_of(with_regressors(model, p, memory.variance, now), conditional)
        rings = recorded(memory.rings, t, (shock * shock,) * len(first))
        following = following._replace(variance=recalling(following.variance, rings, t + 1))
        kept = choose(t < length, following, memory._replace(rings=()))
        return kept._replace(rings=rings), (shock, conditional)

    memory, (shocks, conditionals) = scan_periods(
        layout, body, memory._replace(rings=first), (inputs, jnp.arange(len(inputs.returns)))
    )
    return Filtered(
        shocks, conditionals, memory._replace(rings=rings_after(first, shocks**2, length))
    )


def filter_series(
    model: Model, p: Params, inputs: Inputs, memory: Memory | None = None
) -> Filtered:
    """Filter one series, from its own presample unless an earlier filter left a `memory`."""
    length = length_of(inputs)
    if memory is None:
        memory = initial_memory(model, p, inputs, moments_of(model, inputs), length)
    return filter_from(model, p, memory, inputs, length)


def series_loglik(model: Model, params: ArrayLike, inputs: Inputs) -> jax.Array:
    p = by_name(model, jnp.asarray(params, inputs.returns.dtype))
    shock, conditional, _ = filter_series(model, p, inputs)
    periods = (shock, conditional, measure_in(model, inputs), inputs.weights, inputs.present)
    *counted, weights, present = rows_of(periods, slice(model.hold_back, None))
    terms = log_term(model, p, *counted)
    terms = terms if present is None else jnp.where(present > 0, terms, 0.0)
    return jnp.sum(terms if weights is None else terms * weights)


def filter_growth(
    model: Model, p: Params, memory: Memory, inputs: Inputs, length: Scalar
) -> Scalar:
    """The sum of the bounds of `observe_growth` over `length` periods."""

    def body(carry: tuple[Memory, State], now: Inputs) -> tuple[tuple[Memory, State], Scalar]:
        (following, _, _), direction, growth = observe_growth(model, p, *carry, now)
        return (following, direction), growth

    first = (memory, _shaped(first_direction(model), memory.variance[0]))
    counted = jnp.arange(len(inputs.returns)) < length
    return jnp.where(counted, lax.scan(body, first, inputs)[1], 0.0).sum()


def noise_inputs(model: Model, noise: jax.Array, regressors: Params | None) -> Inputs:
    """What `generate_from` takes, from `noise_count` rows of noise for each period."""
    if (measure := measure_of(model)) is None:
        return Inputs(noise, None, regressors)
    return Inputs(noise[::2], None, {**(regressors or {}), measure: noise[1::2]})


@cached_by_revision
def _has_arrays_inside(model: Model) -> bool:
    family = model.variance

    def period(p: Params, state: State, seen: Observation) -> object:
        state = family._with_given(p, state, dict.fromkeys(family._given_columns, seen.measure))
        return family.variance(p, state), family._update_state(p, state, seen, model.dist)

    return not is_elementwise(traced_period(model, period)[0])


def _on_lanes(model: Model, function: Callable[..., Any], p: Params) -> Callable[..., Any]:
    """`function` of a period at `p`, for arrays. A step with its own arrays would mix the lanes."""
    if not _has_arrays_inside(model):
        return partial(function, p)
    if any(np.ndim(p[name]) for name in model.names):
        return partial(elementwise(function), p)
    return elementwise(partial(function, p))


def generate_from(
    model: Model,
    p: Params,
    memory: Memory,
    inputs: Inputs,
    layout: Layout = PLAIN,
    scaled: bool = False,
) -> Generated:
    """Paths from the innovations in `inputs.returns`, time first. `scaled` is as in `drawn`."""
    like, steps, p = inputs.returns[0], len(inputs.returns), prepared(model, p)
    rings = memory.rings or first_rings(model, _shaped(memory.variance, like))
    # No path lasts long enough to read its own shocks in the longer rings, so all share those.
    shared = tuple(x for x in rings if len(x) >= steps)
    own = tuple(jax.vmap(partial(_shaped, like=like))(x) for x in rings[: len(rings) - len(shared)])
    one_period = _on_lanes(model, partial(generate, model, scaled=scaled), p)

    def body(memory: Memory, item: tuple[Inputs, jax.Array]) -> tuple[Memory, Generated]:
        now, t = item
        following, period = one_period(memory._replace(rings=()), now)
        rings = recorded(memory.rings, t, (period.shock**2,) * len(own))
        state = recalling(following.variance, (*rings, *shared), t + 1)
        following = _shaped(following._replace(variance=state), like)._replace(rings=rings)
        return following, period

    first = _shaped(memory._replace(rings=()), like)._replace(rings=own)
    return scan_periods(layout, body, first, (inputs, jnp.arange(steps)))[1]


def simulate_series(
    model: Model,
    layout: Layout,
    params: jax.Array,
    noise: jax.Array,
    shared: tuple[Params | None, Scalar],
) -> Generated:
    """Paths from noise, time first. `shared` holds the regressors, and any first variance."""
    p, inputs = by_name(model, params), noise_inputs(model, noise, shared[0])
    return generate_from(model, p, resting_memory(model, p, shared[1]), inputs, layout)


def _paths(model: Model, layout: Layout, params: jax.Array, series: SeriesBatch) -> Paths:
    p, inputs = by_name(model, params), series.inputs
    memory = initial_memory(model, p, *series, layout)
    shock, conditional, _ = filter_from(model, p, memory, inputs, len(inputs.returns), layout)
    terms = log_term(model, p, shock, conditional, measure_in(model, inputs))
    return Paths(shock, conditional.variance, terms)


def filter_kernel(
    model: Model, layout: Layout, items: tuple[Scalar, SeriesBatch], _: None
) -> Paths:
    """Each row's paths, at that row's parameters.

    The presample comes from the first `length` values, and the filter runs on through the rest.
    """
    return jax.vmap(partial(_paths, model, layout))(*items)


def hidden_kernel(
    static: tuple[Model, bool], layout: Layout, items: tuple[Scalar, SeriesBatch], _: None
) -> Hidden:
    """As `filter_kernel`. A mixture's residuals are dear, so they come only if asked for."""
    model, with_residuals = static

    def one(params: jax.Array, series: SeriesBatch) -> Hidden:
        p, inputs, law = by_name(model, params), series.inputs, model.dist

        def both(state: State, conditional: Conditional) -> tuple[Conditional, Scalar]:
            return conditional, model.variance._long_run_component(p, state)

        memory = initial_memory(model, p, *series, layout)
        shock, kept, _ = filter_from(model, p, memory, inputs, len(inputs.returns), layout, both)
        conditional, long_run = cast(tuple[Conditional, Scalar], kept)
        if with_residuals:
            return Hidden(conditional.innovation(p, law, shock))
        if not isinstance(conditional, Mixture):
            return Hidden(long_run=long_run)
        fitted, own = jnp.arange(len(shock)) < series.length, conditional.log_density(p, law, shock)
        shares = [jnp.where(fitted, x, 0.0).sum() for x in conditional.weights]
        lost = [own - x.log_density(p, law, shock) for x in merged_pairs(conditional, shares)]
        posterior = conditional.posterior(p, law, shock)
        parts = (conditional.weights, posterior, conditional.variances, lost)
        return Hidden._make([None, *(jnp.stack(x, axis=-1) for x in parts), long_run])

    return jax.vmap(one)(*items)


def score_kernel(
    model: Model, layout: Layout, items: tuple[Scalar, SeriesBatch], _: None
) -> jax.Array:
    """The gradient of each of `filter_kernel`'s terms, as (rows, periods, parameters)."""
    return jax.vmap(jax.jacfwd(lambda *row: _paths(model, PLAIN, *row).log_term))(*items)


def simulation_kernel(
    static: tuple[Model, bool],
    layout: Layout,
    items: tuple[Scalar, Scalar],
    shared: tuple[Params | None, Scalar],
) -> Generated:
    """Each row's paths, from its parameters and its noise. Variances and shocks come if asked."""
    model, whole = static
    layout = for_shocks(model, layout)

    def run(*arrays: Scalar) -> Generated:
        paths = simulate_series(model, layout, *arrays)
        return paths if whole else paths._replace(variance=None, shock=None)

    return jax.tree.map(jnp.transpose, fuse(layout, run, items[0], items[1].T, shared))
