"""ScoPe's kernels: Csáji, "Score Permutation Based Finite Sample Inference for GARCH Models"."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgarch.kernels.autodiff import jets
from jaxgarch.kernels.autodiff.rules import Staged
from jaxgarch.kernels.backend import Layout, fuse, over_time, row, set_row, stored
from jaxgarch.kernels.batch import Block, Points, Pool, per_block
from jaxgarch.kernels.likelihood import start_memory
from jaxgarch.kernels.ranking import outranks
from jaxgarch.kernels.recursion import observe, with_regressors
from jaxgarch.kernels.scope.alternatives import Statistic
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Params, Scalar
from jaxgarch.models.variance.base import Shock

_PROFILE_ROUNDS = 10


class Setup(NamedTuple):
    model: Model
    statistic: Statistic
    standardize: bool


class Orders(NamedTuple):
    """The permutations, with the identity in row 0, and which of them to compare with it.

    Each leaves the first `hold` residuals in place. `wins_ties[i]` says whether the identity
    outranks row i when they tie. Rows `first` to `last` - 1 are compared.
    """

    rows: Scalar
    wins_ties: Scalar
    hold: Scalar
    first: Scalar
    last: Scalar


class Precision(NamedTuple):
    """The type that trajectories run in, if not the data's, and a factor on their derivatives."""

    dtype: Any = None
    seed: float = 1.0

    def cast(self, tree: Any) -> Any:
        if self.dtype is None:
            return tree
        return jax.tree.map(lambda x: x.astype(self.dtype) if hasattr(x, "dtype") else x, tree)


_FULL = Precision()


def _values(tree: Any) -> Any:
    return jax.tree.map(lambda jet: jet.value, tree, is_leaf=jets.is_jet)


def _with_stored_values(tree: Any) -> Any:
    return jax.tree.map(lambda x: x._replace(value=stored(x.value)), tree, is_leaf=jets.is_jet)


def _filter(model: Model, p: Any, block: Block, use: Callable[..., Any], carry: Any) -> Any:
    """Fold `use(t, carry, shock, variance)` over the observed series."""
    like = block.origin.level
    memory = _values(start_memory(model, p, block, 0)[0])
    step = Staged(lambda p, x: observe(model, p, *x), p, (memory, row(block.inputs, 0)), like, 0)

    def body(t: Any, state: Any) -> Any:
        memory, shock, variance = _values(step((state[0], row(block.inputs, t))))
        return jets.widen(memory, memory, like), use(t, state[1], shock, variance)

    return over_time(body, (jets.widen(memory, memory, like), carry), 0, block.longest, 1)[1]


def _residuals(setup: Setup, p: Any, block: Block, hold: Scalar) -> tuple[Any, ...]:
    """The residuals (time, lanes), their squares, their marks, and which lanes are sound."""
    like = block.origin.level

    def keep(t: Any, carry: Any, shock: Scalar, variance: Scalar) -> Any:
        sound = carry[1] & (variance > 0) & (variance < jnp.inf)
        return set_row(carry[0], t, shock / jnp.sqrt(variance) + 0 * like), sound

    blank = jnp.zeros((len(block.inputs.returns), len(like)), like.dtype)
    residuals, sound = _filter(setup.model, p, block, keep, (blank, like == like))

    def mean_of(function: Callable[[Scalar], Scalar], source: jax.Array) -> Scalar:
        summed = over_time(
            lambda t, s: s + function(row(source, t)), 0 * like, hold, block.longest, 1
        )
        return summed / (block.longest - hold)

    def each(function: Callable[[Scalar], Scalar], source: jax.Array) -> jax.Array:
        # A loop, since the rows past the series' end are padding and need no work.
        return over_time(
            lambda t, x: set_row(x, t, function(row(x, t))), source, 0, block.longest, 1
        )

    if setup.standardize:
        centre = mean_of(lambda z: z, residuals)
        spread = mean_of(lambda z: (z - centre) ** 2, residuals)
        factor = 1 / jnp.sqrt(jnp.where(spread > 0, spread, 1.0))
        residuals = each(lambda z: (z - centre) * factor, residuals)
    squares = each(jnp.square, residuals)
    marks = setup.statistic.marks(residuals, squares, mean_of, each)
    return residuals, squares, marks, sound


def _differentiated(setup: Setup, values: Params) -> tuple[list[str], bool]:
    """The parameters that the score is taken in, and whether the first two form a contrast."""
    model, omega = setup.model, setup.model.variance.parameters[0]
    names = [name for name in model._variance_names if name in model.free_names]
    names = names or list(model._variance_names)
    redundant = names[0] == omega.name and len(names) > 1 and model.variance.amplify(values, 1.0)
    level = setup.statistic.level if redundant else "keep"
    contrast = level == "contrast" and omega.strict
    return names if level == "keep" or contrast else names[1:], contrast


def statistic_of(
    setup: Setup,
    layout: Layout,
    params: jax.Array,
    block: Block,
    hold: Scalar,
    precision: Precision = _FULL,
) -> tuple[Callable[..., jax.Array], jax.Array]:
    """The function from a permutation to each lane's statistic, and which lanes are sound."""
    model = setup.model
    statistic = setup.statistic
    full = block.origin.level
    values = model._named(params)
    names, contrast = _differentiated(setup, values)
    *filtered, sound = _residuals(setup, values, block, hold)
    seeded = {name: jets.Jet(values[name], {i: precision.seed}, {}) for i, name in enumerate(names)}
    memory, presample = start_memory(model, {**values, **seeded}, block, 1)

    size = jnp.sqrt(presample.value + 0 * full)
    unit = model._rescale(values, 1 / size)
    unit.update({name: jets.variable(unit[name], i) for i, name in enumerate(names)})
    restored = Staged(model._rescale, unit, size, full, 1)(size)

    def standardised(gradient: Any) -> list[Scalar]:
        slopes = {i: entry.astype(full.dtype) / precision.seed for i, entry in enumerate(gradient)}
        converted = jets.chain(jets.Jet(0.0, slopes, {}), [restored[name] for name in names], 1)
        return [converted.first[i] for i in range(len(names))]

    outside = block.inputs._replace(returns=None, weights=None)
    p, state, outside, like, (residuals, squares, marks) = precision.cast(
        ({**values, **seeded}, memory.variance, outside, full, filtered)
    )

    def read(p: Any, x: Any) -> Any:
        state = with_regressors(model, p, *x)
        return state, model.variance.variance(p, state)

    reader = Staged(read, p, (state, row(outside, 0)), like, 1)
    example = (state, Shock(like, like, like))
    stepper = Staged(lambda p, x: model.variance.step(p, *x), p, example, like, 1)

    def period(t: Any, source: Any, state: Any) -> tuple[Any, jets.Jet]:
        state, variance = reader((state, row(outside, t)))
        # The trajectory is data: its shock is built from the variance's value and has no tangent.
        z, h = row(residuals, source), variance.value
        shock = Shock(jnp.sqrt(h) * z, h * row(squares, source), (z < 0).astype(z.dtype))
        return stepper((state, shock)), variance

    state = jets.settle(lambda state: period(0, 0, state)[0], state, like)
    state = over_time(lambda t, s: jets.widen(period(t, t, s)[0], s, like), state, 0, hold, 1)

    def statistic_under(order: jax.Array, remark: Callable[..., Scalar] = jnp.asarray) -> jax.Array:
        def body(t: Any, carry: Any) -> Any:
            source = row(order, t)
            state, variance = period(t, source, carry[0])
            slopes = [variance.first.get(i, 0.0) for i in range(len(names))]
            if contrast:
                slopes = [slopes[1] - restored[names[0]].first[0] * slopes[0], *slopes[2:]]
            mark = remark(row(marks, source))
            sums = statistic.update(carry[1], t, mark, variance.value, slopes)
            return _with_stored_values(jets.widen(state, carry[0], like)), sums

        sums = jax.tree.map(
            lambda x: x + jnp.zeros_like(like), statistic.begin(len(names) - contrast, residuals)
        )
        sums = over_time(body, (state, sums), hold, block.longest, layout.unroll)[1]
        return statistic.finish(sums, standardised, (hold, block.longest)) + jnp.zeros_like(full)

    return statistic_under, sound


def count_comparisons(
    layout: Layout,
    statistic_under: Callable[[jax.Array], jax.Array],
    orders: Orders,
    compare: Callable[[Scalar, Scalar, Scalar], Any],
    like: jax.Array,
) -> tuple[jax.Array, Any]:
    """The identity's statistic, and the counts of each flag of `compare(it, other, wins_tie)`."""
    if layout.wide:
        found = jax.vmap(statistic_under)(orders.rows)
        index = jnp.arange(len(orders.rows))
        chosen = ((index >= orders.first) & (index < orders.last))[:, None]
        flags = compare(found[0], found, orders.wins_ties[:, None])
        return found[0], jax.tree.map(lambda x: (x & chosen).sum(axis=0, dtype=jnp.int32), flags)

    # The identity takes the first turn of the same loop, so rounding cannot favour it.
    def turn(i: Any, carry: Any) -> Any:
        (reference, counts), identity = carry, i < orders.first
        found = statistic_under(row(orders.rows, jnp.where(identity, 0, i)))
        flags = compare(reference, found, row(orders.wins_ties, i))
        counts = jax.tree.map(lambda count, flag: count + (flag & ~identity), counts, flags)
        return jnp.where(identity, found, reference), counts

    none = jax.tree.map(lambda x: jnp.zeros(x.shape, jnp.int32), compare(like, like, False))
    return over_time(turn, (jnp.zeros_like(like), none), orders.first - 1, orders.last, 1)


def outranked(setup: Setup, layout: Layout, params: jax.Array, block: Block, orders: Orders) -> Any:
    """How many of the chosen permutations the identity outranks, in each lane.

    A point whose own variance overflows or vanishes outranks them all.
    """
    statistic_under, sound = statistic_of(setup, layout, params, block, orders.hold)
    reference, count = count_comparisons(
        layout, statistic_under, orders, outranks, block.origin.level
    )
    return jnp.where(sound & ~jnp.isnan(reference), count, orders.last - orders.first)


def rank_kernel(setup: Setup, layout: Layout, points: Points, shared: tuple[Pool, Orders]) -> Any:
    """`outranked` for each point. The pool's series have one length."""
    layout = layout._replace(fused=layout.fused and setup.statistic.elementwise)

    def of_block(params: jax.Array, block: Block) -> jax.Array:
        return fuse(layout, partial(outranked, setup, layout), params, block, shared[1])

    return per_block(of_block, layout, points, shared[0])


def profile_kernel(model: Model, layout: Layout, points: Points, pool: Pool) -> jax.Array:
    """Move each point along the direction that ScoPe cannot see, to unit mean square residuals."""

    def solve(params: jax.Array, block: Block) -> jax.Array:
        p, zero = model._named(params), jnp.zeros_like(block.origin.level)

        def add(t: Any, total: Scalar, shock: Scalar, variance: Scalar) -> Scalar:
            return total + jnp.where(t >= model.hold_back, shock * shock / variance, 0.0)

        def secant(_: int, carry: Any) -> Any:
            x, last_x, last_gap = carry
            total = _filter(model, model._amplify(p, jnp.exp(x)), block, add, zero)
            gap = jnp.log(total / (block.length - model.hold_back))
            # The slope is -1 but for the presample, which does not scale and so flattens it.
            slope = jnp.where(jnp.abs(x - last_x) > 1e-9, (last_gap - gap) / (x - last_x), 1.0)
            move = jnp.clip(gap / jnp.clip(slope, 0.02, 2.0), -3.0, 12.0)
            return jnp.where(jnp.isfinite(move), x + move, x), x, gap

        return lax.fori_loop(0, _PROFILE_ROUNDS, secant, (zero, zero, zero))[0]

    def of_block(params: jax.Array, block: Block) -> jax.Array:
        found = model._amplify(model._named(params), jnp.exp(fuse(layout, solve, params, block)))
        return jnp.stack([found[name] for name in model.names], axis=-1)

    return per_block(of_block, layout, points, pool)
