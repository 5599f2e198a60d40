"""The log-likelihood and its derivatives for series in lanes, in one pass over time.

Arrays have time first and lanes last. Each lane has its own parameters and length.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxgarch.kernels.autodiff import jets
from jaxgarch.kernels.autodiff.jets import Jet
from jaxgarch.kernels.autodiff.rules import JetFunction
from jaxgarch.kernels.autodiff.spans import in_spans
from jaxgarch.kernels.backend import PLAIN, Layout, computed_once, fuse
from jaxgarch.kernels.batch import Points, SeriesBatch, SeriesLanes, map_lanes
from jaxgarch.kernels.delays import Rings, first_rings, recalling, recorded_jet
from jaxgarch.kernels.loops import Tree
from jaxgarch.kernels.recursion import (
    Inputs,
    Memory,
    first_count,
    first_direction,
    first_mean_state,
    first_memory,
    log_term,
    measure_in,
    needs_presample_pass,
    observe,
    observe_growth,
    presample_terms,
    without_padded_measure,
)
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Params, Scalar, State
from jaxgarch.models.structure import (
    by_name,
    hints_of,
    is_scaled,
    measure_of,
    measurement_names,
    prepared,
    variance_reach,
)
from jaxgarch.models.tracing import has_log_variance, mixes_state

_Carried = tuple[Memory, State, Rings]


class Period(NamedTuple):
    """One period's weighted log-likelihood term, with what it was computed from.

    `growth`, if asked for, is that of `observe_growth`.
    """

    term: Jet
    shock: Jet
    variance: Jet
    counted: Scalar
    weight: Scalar
    growth: Jet | None


def parameter_jet(model: Model, value: jax.Array, index: int) -> Jet:
    """A free parameter. Those of a measure's equation stay out of the state, and so cost little."""
    # An in-mean term carries every parameter into every part of the state.
    sparse = 0 if model.mean.in_mean else hints_of(model).sparse_parameters
    sparse += 4 * bool(measure_of(model))
    return jets.parameter(value, index, len(model.free_names), sparse)


def prepared_jets(model: Model, p: Params, lanes: SeriesLanes, order: int) -> Params:
    """`prepared`, so that the presample and the step share one computation."""
    if not variance_reach(model):
        return p
    return JetFunction(lambda p, _: prepared(model, p), p, (), lanes.like, order)(())


def start_memory(
    model: Model,
    layout: Layout,
    p: Params,
    lanes: SeriesLanes,
    order: int,
    smoothing: Scalar = None,
) -> tuple[Memory, Jet]:
    """The memory at the first observation and the presample variance, as jets."""
    like, averages = lanes.like, None
    data = (lanes.moments, tuple(map(lanes.at, range(first_count(model)))))
    state = JetFunction(lambda p, x: first_mean_state(model, p, *x), p, data, like, order)(data)
    if needs_presample_pass(model):
        example = (state, lanes.at(0))
        terms = JetFunction(
            lambda p, x: presample_terms(model, p, *x), p, example, like, order, smoothing
        )
        count = jnp.minimum(lanes.length, 1) if model.init == "first" else lanes.length
        share = 1 / count.astype(like.dtype)

        def body(t: jax.Array, carry: tuple[State, State]) -> tuple[State, State]:
            state, found = terms((carry[0], lanes.at(t)))
            weight = jnp.where(t < count, share, 0.0)
            pairs = zip(carry[1], found, strict=True)
            return state, tuple(jets.add(total, jets.scaled(x, weight)) for total, x in pairs)

        zeros = (jets.constant(0.0),) * (terms.outputs.num_leaves - len(state))
        stop = 1 if model.init == "first" else lanes.longest
        if layout.wide and not state:
            # With no mean state to carry, the periods need no loop.
            times = jnp.arange(stop if isinstance(stop, int) else lanes.width)
            each = jax.vmap(lambda t: body(t, (state, zeros))[1])(times)
            averages = jax.tree.map(lambda x: x.sum(axis=0), each)
        else:
            rolled = PLAIN if layout.tiled and model.init == "first" else layout
            averages = jets.loop(rolled, body, (state, zeros), stop, lanes.width, like)[1]
    known = (lanes.moments, state, averages)
    return JetFunction(lambda p, x: first_memory(model, p, *x), p, known, like, order, smoothing)(
        known
    )


def fold_periods(
    model: Model,
    layout: Layout,
    p: Params,
    lanes: SeriesLanes,
    combine: Callable[[Tree, Period], Tree],
    total: Tree,
    *,
    smoothing: Scalar = None,
    law_smoothing: Scalar = None,
    with_growth: bool = False,
    scoring: bool = False,
) -> tuple[Tree, bool]:
    """Fold `combine` over the periods. Also says whether a kink was smoothed.

    With `scoring` the recursion is differentiated only once, and a term's curvature is its law's.
    """
    order = 1 if scoring else 2
    like, p = lanes.like, prepared_jets(model, p, lanes, order)
    memory, _ = start_memory(model, layout, p, lanes, order, smoothing)
    direction = tuple(map(jets.constant, first_direction(model))) if with_growth else ()

    # Where the recursion has the log variance, the law is differentiated in that.
    in_logs, scaled = has_log_variance(model), is_scaled(model)

    def one_period(p: Params, x: tuple[Memory, State, Inputs]) -> object:
        plain = None if with_growth else (observe(model, p, x[0], x[2]), (), None)
        (memory, shock, conditional), *growth = plain or observe_growth(model, p, *x)
        fields = jax.tree.map(jnp.log, conditional) if in_logs else conditional
        return fields, memory, shock, conditional.variance, *growth

    def law_term(p: Params, x: tuple[Scalar, Any, Scalar]) -> Scalar:
        return log_term(model, p, x[0], jax.tree.map(jnp.exp, x[1]) if in_logs else x[1], x[2])

    step = JetFunction(one_period, p, (memory, direction, lanes.at(0)), like, order, smoothing)

    # The density is differentiated once in (shock, conditional, shape) and then chained.
    form: Any = step.outputs.children()[0]
    names = [*(item.name for item in model.dist.parameters), *measurement_names(model)]
    shapes = [jets.constant(p[name]) for name in names]
    local = {name: _local(shapes[k], 1 + form.num_leaves + k) for k, name in enumerate(names)}
    example = (
        like,
        form.unflatten([like] * form.num_leaves),
        measure_in(model, lanes.at(0)),
    )
    law = JetFunction(law_term, local, example, like, 2, law_smoothing)

    rings = first_rings(model, jets.widen(memory.variance, memory.variance, like))
    # Taking the state as variables of its own pays only where the variance reads one entry of few,
    # or where most parameters reach little of the period.
    mixed = not (layout.tiled or hints_of(model).sparse_parameters) and mixes_state(model)
    count = None if rings or mixed or scoring else jets.separate_count(p)
    held = jnp.minimum(model.hold_back, lanes.length) if layout.tiled else model.hold_back
    once = (lambda x: x) if layout.wide else computed_once

    def advance(t: jax.Array, now: Inputs, carry: tuple[_Carried, Tree]) -> tuple[_Carried, Tree]:
        now = without_padded_measure(model, now, t < lanes.length)
        # The period has few derivatives in its own state, so the state's many are chained on last.
        state, inner = jets.detached(carry[0][:2], count) if count else (carry[0][:2], None)
        conditional, memory, shock, variance, direction, growth = step((*state, now))
        if rings := carry[0][2]:
            square = Jet(shock.value**2, {0: 2 * shock.value}, {(0, 0): 2.0})
            rings = recorded_jet(rings, t, jets.chain(square, (shock,), order), like)
            memory = memory._replace(variance=recalling(memory.variance, rings, t + 1))
        counted = (t >= held) & (t < lanes.length) if model.hold_back else t < lanes.length
        parts = form.flatten_up_to(conditional)
        fields = form.unflatten([_local(x, k) for k, x in enumerate(parts, 1)])
        density = law((_local(shock, 0), fields, measure_in(model, now)))
        density = _for_scoring(density, conditional, in_logs) if scoring and scaled else density
        if now.weights is not None:
            density = jets.scaled(density, now.weights)
        density = jax.tree.map(lambda entry: once(jnp.where(counted, entry, 0.0)), density)
        term = jets.chain(density, (shock, *parts, *shapes), 2)
        if scoring and not scaled:
            # A mixture's curvature has no fixed sign, so the score's outer product stands in.
            outer = jets.chain(Jet(0.0, {}, {(0, 0): -_once(now.weights)}), (term,), 2)
            term = term._replace(second=outer.second)
        growth = jax.tree.map(lambda entry: jnp.where(t < lanes.length, entry, 0.0), growth)
        period = Period(term, shock, variance, counted, now.weights, growth)
        found = (memory, direction, rings), period
        following, period = jets.attached(found, inner) if inner else found
        return following, combine(carry[1], period)

    def body(t: jax.Array, carry: tuple[_Carried, Tree]) -> tuple[_Carried, Tree]:
        return advance(t, lanes.at(t), carry)

    state = (memory, direction, rings)
    if layout.tiled and count is not None:
        total = in_spans(layout, advance, state, total, lanes, count)
    else:
        total = jets.loop(layout, body, (state, total), lanes.longest, lanes.width, like)[1]
    return total, step.kinked or law.kinked


def _for_scoring(density: Jet, conditional: Any, in_logs: bool) -> Jet:
    """With the curvature in the log variance, whose sign is fixed, and no tie to the shock's."""
    second = dict(density.second)
    second.pop((0, 1), None)
    if (1, 1) in second and not in_logs:
        second[1, 1] += density.first[1] / conditional.variance.value
    return density._replace(second=second)


def _once(weight: Scalar) -> Scalar:
    """A term is already weighted, and its outer product must carry the weight only once."""
    return 1.0 if weight is None else jnp.where(weight > 0, 1 / weight, 0.0)


def _local(jet: Jet, index: int) -> Jet:
    return jets.variable(jet.value, index) if jet.first else jet


class Totals(NamedTuple):
    """The log-likelihood, its lowest term, and the sum of `Period.growth`."""

    loglik: Jet
    lowest: Scalar
    growth: Jet | None


def totals_over(
    model: Model,
    layout: Layout,
    p: Params,
    lanes: SeriesLanes,
    smoothing: Scalar = None,
    growth_order: int = 0,
    scoring: bool = False,
) -> tuple[Totals, bool]:
    """The growth comes with its derivatives up to `growth_order`, or at 0 not at all."""

    def combine(total: Totals, period: Period) -> Totals:
        term, growth = period.term.value, period.growth
        if growth and growth_order == 1:
            growth = growth._replace(second={})
        return Totals(
            jets.add(total.loglik, period.term),
            jnp.where(term < total.lowest, term, total.lowest),
            total.growth and growth and jets.add(total.growth, growth),
        )

    zero = jets.constant(0.0)
    return fold_periods(
        model,
        layout,
        p,
        lanes,
        combine,
        Totals(zero, 0.0, zero if growth_order else None),
        smoothing=smoothing,
        law_smoothing=smoothing,
        with_growth=growth_order > 0,
        scoring=scoring,
    )


def growth_over(
    model: Model, layout: Layout, p: Params, lanes: SeriesLanes, smoothing: Scalar
) -> Jet:
    """`Totals.growth` alone, with its Hessian."""

    def combine(total: Jet, period: Period) -> Jet:
        return jets.add(total, jets.constant(period.growth))

    zero = jets.constant(0.0)
    return fold_periods(
        model, layout, p, lanes, combine, zero, smoothing=smoothing, with_growth=True
    )[0]


def loglik_kernel(model: Model, layout: Layout, points: Points, batch: SeriesBatch) -> jax.Array:
    """The log-likelihood of each point on its series."""

    def of_lanes(params: jax.Array, lanes: SeriesLanes) -> jax.Array:
        return totals_over(model, layout, by_name(model, params), lanes)[0].loglik.value

    return map_lanes(lambda *args: fuse(layout, of_lanes, *args), layout, points, batch)


class Information(NamedTuple):
    """Sums over the periods, each (points, free, free), and the residuals' fourth moment.

    `variance_outer` sums the outer products of d log variance, and `mean_outer` those of
    d shock / volatility.
    """

    hessian: Scalar
    score_outer: Scalar
    variance_outer: Scalar
    mean_outer: Scalar
    kurtosis: Scalar


class _Sums(NamedTuple):
    """`Information` on its way. Each matrix is a jet's second derivatives."""

    loglik: Jet
    score_outer: Jet
    variance_outer: Jet
    mean_outer: Jet
    squares: Jet
    fourth_powers: Jet


def information_in_lanes(
    model: Model, layout: Layout, params: jax.Array, lanes: SeriesLanes
) -> Information:
    """Everything that the covariance estimates need, at each lane's point."""
    size = len(model.free_names)

    def outer(total: Jet, jet: Jet, weight: Scalar) -> Jet:
        square = jets.chain(Jet(0.0, {}, {(0, 0): weight}), (jet,), 2)
        return jets.add(total, square)

    def combine(total: _Sums, period: Period) -> _Sums:
        inverse = jnp.where(period.counted, 1 / period.variance.value, 0.0)
        square = period.shock.value**2 * inverse
        return _Sums(
            jets.add(total.loglik, period.term),
            outer(total.score_outer, period.term, _once(period.weight)),
            outer(total.variance_outer, period.variance, inverse * inverse),
            outer(total.mean_outer, period.shock, inverse),
            jets.add(total.squares, jets.constant(square)),
            jets.add(total.fourth_powers, jets.constant(square * square)),
        )

    def sums(params: jax.Array, lanes: SeriesLanes) -> _Sums:
        p = by_name(model, params)
        p.update(
            {name: parameter_jet(model, p[name], i) for i, name in enumerate(model.free_names)}
        )
        # A kink has no curvature to measure at a point, so it is averaged over a shrinking window.
        window = (
            0.5 * jnp.sqrt(lanes.moments.variance) * lanes.length.astype(params.dtype) ** (-1 / 3)
        )
        zero = jets.constant(0.0)
        start = _Sums._make([zero] * len(_Sums._fields))
        smoothing = window if model.dist.kinked else None
        return fold_periods(model, layout, p, lanes, combine, start, law_smoothing=smoothing)[0]

    *matrices, squares, fourth_powers = fuse(layout, sums, params, lanes)
    second, fourth, zero = squares.value, fourth_powers.value, 0 * lanes.like
    stacked = [jnp.moveaxis(jets.dense(jet, size, second, zero)[1], -1, 0) for jet in matrices]
    return Information._make([*stacked, fourth * (lanes.length - model.hold_back) / second**2])


def information_kernel(
    model: Model, layout: Layout, points: Points, batch: SeriesBatch
) -> Information:
    return map_lanes(partial(information_in_lanes, model, layout), layout, points, batch)
