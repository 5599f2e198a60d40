"""The log-likelihood and its derivatives for a block of series, in one pass over time.

Arrays have time first and lanes last. Each lane has its own parameters and length.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxgarch.kernels.autodiff import jets
from jaxgarch.kernels.autodiff.jets import Jet
from jaxgarch.kernels.autodiff.rules import Staged
from jaxgarch.kernels.backend import Layout, fuse, over_time, row, stored
from jaxgarch.kernels.batch import Block, Points, Pool, per_block
from jaxgarch.kernels.recursion import (
    Memory,
    first_memory,
    needs_presample_pass,
    observe,
    presample_terms,
)
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Scalar


class Period(NamedTuple):
    """One period's weighted log-likelihood term, with what it was computed from."""

    term: Jet
    shock: Jet
    variance: Jet
    counted: Scalar
    weight: Scalar


def jet_loop(
    body: Callable[[Any, Any], Any], carry: Any, stop: Any, like: jax.Array, unroll: int
) -> Any:
    """`over_time` for a carry of jets, whose derivatives fill in as the recursion runs."""
    carry = jets.settle(partial(body, jnp.int32(0)), carry, like)
    return over_time(lambda t, now: jets.widen(body(t, now), now, like), carry, 0, stop, unroll)


def start_memory(
    model: Model, p: Mapping[str, Any], block: Block, order: int, smoothing: Scalar = None
) -> tuple[Memory, Jet]:
    """The memory at the first observation and the presample variance, as jets."""
    like, averages = block.origin.level, None
    if needs_presample_pass(model):
        state = Staged(model.mean.start, p, like, like, order)(like)
        example = (state, row(block.inputs, 0))
        terms = Staged(
            lambda p, x: presample_terms(model, p, *x), p, example, like, order, smoothing
        )
        count = jnp.minimum(block.length, 1) if model.init == "first" else block.length
        share = 1 / count.astype(like.dtype)

        def body(t: Any, carry: Any) -> Any:
            state, found = terms((carry[0], row(block.inputs, t)))
            weight = jnp.where(t < count, share, 0.0)
            pairs = zip(carry[1], found, strict=True)
            return state, tuple(jets.add(total, jets.scaled(x, weight)) for total, x in pairs)

        zeros = (jets.constant(0.0),) * (terms.outputs.num_leaves - len(state))
        stop = 1 if model.init == "first" else block.longest
        averages = jet_loop(body, (state, zeros), stop, like, 1)[1]
    known = (block.origin, averages)
    return Staged(lambda p, x: first_memory(model, p, *x), p, known, like, order, smoothing)(known)


def fold_periods(
    model: Model,
    p: Mapping[str, Any],
    block: Block,
    combine: Callable[[Any, Period], Any],
    total: Any,
    *,
    unroll: int = 1,
    smoothing: Scalar = None,
    law_smoothing: Scalar = None,
) -> tuple[Any, bool]:
    """Fold `combine` over the periods. Also says whether a kink was smoothed."""
    like = block.origin.level
    memory, _ = start_memory(model, p, block, 2, smoothing)
    example = (memory, row(block.inputs, 0))
    step = Staged(lambda p, x: observe(model, p, *x), p, example, like, 2, smoothing)

    # The density is differentiated once in (shock, variance, shape) and then chained.
    shapes = [jets.constant(p[item.name]) for item in model.dist.parameters]
    local = {item.name: _local(shapes[k], 2 + k) for k, item in enumerate(model.dist.parameters)}
    law = Staged(
        lambda p, x: model.dist.log_term(x[0], x[1], p), local, (like, like), like, 2, law_smoothing
    )

    def body(t: Any, carry: Any) -> Any:
        now = row(block.inputs, t)
        memory, shock, variance = step((carry[0], now))
        counted = (t >= model.hold_back) & (t < block.length)
        density = law((_local(shock, 0), _local(variance, 1)))
        if now.weights is not None:
            density = jets.scaled(density, now.weights)
        density = jax.tree.map(lambda entry: stored(jnp.where(counted, entry, 0.0)), density)
        term = jets.chain(density, (shock, variance, *shapes), 2)
        return memory, combine(carry[1], Period(term, shock, variance, counted, now.weights))

    return jet_loop(body, (memory, total), block.longest, like, unroll)[
        1
    ], step.kinked or law.kinked


def _local(jet: Jet, index: int) -> Jet:
    return jets.variable(jet.value, index) if jet.first else jet


def loglik_jet(
    model: Model, p: Mapping[str, Any], block: Block, unroll: int, smoothing: Scalar = None
) -> tuple[Jet, bool]:
    return fold_periods(
        model,
        p,
        block,
        lambda total, period: jets.add(total, period.term),
        jets.constant(0.0),
        unroll=unroll,
        smoothing=smoothing,
        law_smoothing=smoothing,
    )


def loglik_kernel(model: Model, layout: Layout, batch: Points, pool: Pool) -> jax.Array:
    """The log-likelihood of each point on its series."""

    def of_block(params: jax.Array, block: Block) -> jax.Array:
        return loglik_jet(model, model._named(params), block, layout.unroll)[0].value

    return per_block(lambda *args: fuse(layout, of_block, *args), layout, batch, pool)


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


def information_kernel(model: Model, layout: Layout, batch: Points, pool: Pool) -> Information:
    """Everything that the covariance estimates need, at each point."""
    size = len(model.free_names)

    def outer(total: Jet, jet: Jet, weight: Scalar) -> Jet:
        square = jets.chain(Jet(0.0, {}, {(0, 0): weight}), (jet,), 2)
        return jets.add(total, square)

    def combine(total: Any, period: Period) -> Any:
        inverse = jnp.where(period.counted, 1 / period.variance.value, 0.0)
        square = period.shock.value**2 * inverse
        # The term is already weighted, and its outer product must carry the weight only once.
        once = (
            1.0 if period.weight is None else jnp.where(period.weight > 0, 1 / period.weight, 0.0)
        )
        return (
            jets.add(total[0], period.term),
            outer(total[1], period.term, once),
            outer(total[2], period.variance, inverse * inverse),
            outer(total[3], period.shock, inverse),
            total[4] + square,
            total[5] + square * square,
        )

    def sums(params: jax.Array, block: Block) -> Any:
        p: dict[str, Any] = model._named(params)
        p.update(
            {name: jets.parameter(p[name], i, size) for i, name in enumerate(model.free_names)}
        )
        # A kink has no curvature to measure at a point, so it is averaged over a shrinking window.
        window = 0.5 * jnp.sqrt(block.origin.spread) * block.length.astype(params.dtype) ** (-1 / 3)
        start = (*(jets.constant(0.0),) * 4, 0.0, 0.0)
        smoothing = window if model.dist.kinked else None
        return fold_periods(model, p, block, combine, start, law_smoothing=smoothing)[0]

    def of_block(params: jax.Array, block: Block) -> Information:
        *matrices, second, fourth = fuse(layout, sums, params, block)
        stacked = [jnp.moveaxis(jets.dense(jet, size, second)[1], -1, 0) for jet in matrices]
        return Information._make([*stacked, fourth * (block.length - model.hold_back) / second**2])

    return per_block(of_block, layout, batch, pool)
