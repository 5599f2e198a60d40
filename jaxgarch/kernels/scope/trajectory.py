"""The recursions under ScoPe's steps: the observed filter, and the differentiated variance."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxgarch.kernels.autodiff import jets
from jaxgarch.kernels.autodiff.jets import Jet
from jaxgarch.kernels.autodiff.rules import JetFunction
from jaxgarch.kernels.backend import Layout, computed_once, opaque
from jaxgarch.kernels.batch import SeriesLanes
from jaxgarch.kernels.delays import first_rings, recalling, recorded, recorded_jet
from jaxgarch.kernels.likelihood import prepared_jets, start_memory
from jaxgarch.kernels.loops import Index, Tree, choose, row, set_row
from jaxgarch.kernels.one_launch.loop import time_loop
from jaxgarch.kernels.recursion import Inputs, Memory, measure_in, observe, with_regressors
from jaxgarch.kernels.scope.statistic import Periods, ScopeSpec, Sums
from jaxgarch.kernels.tiles import for_values, idle_periods, in_tiles
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Params, Scalar, State
from jaxgarch.models.process import Conditional, Observation, Shock
from jaxgarch.models.scale import rescale
from jaxgarch.models.structure import free_variance_names, variance_names


class Precision(NamedTuple):
    """The type that trajectories run in, if not the data's, and a factor on their derivatives."""

    dtype: DTypeLike | None = None
    seed: float = 1.0

    def cast(self, tree: Tree) -> Tree:
        if self.dtype is None:
            return tree
        return jax.tree.map(lambda x: x.astype(self.dtype) if hasattr(x, "dtype") else x, tree)


FULL_PRECISION = Precision()
_Period = Callable[[Index, State], tuple[State, Scalar, Jet]]
"""From a period and its state to the next state, the mark and the variance."""
_Update = Callable[..., Any]


def fold_observed(
    model: Model,
    layout: Layout,
    p: Params,
    lanes: SeriesLanes,
    use: Callable[[jax.Array, Tree, jax.Array, Conditional], tuple[Tree, Scalar]],
    carry: Tree,
    blank: Scalar = None,
) -> tuple[Tree, Scalar]:
    """Fold `carry, row = use(t, carry, shock, conditional)` over the series. Rows fill `blank`."""
    like, p = lanes.like, prepared_jets(model, p, lanes, 0)
    memory = jets.values_of(start_memory(model, layout, p, lanes, 0)[0])
    example = (memory, row(lanes.inputs, 0))
    step = JetFunction(lambda p, x: observe(model, p, *x), p, example, like, 0)

    def body(t: jax.Array, state: tuple[Memory, Tree]) -> tuple[tuple[Memory, Tree], Scalar]:
        now = (state[0]._replace(rings=()), row(lanes.inputs, t))
        memory, shock, conditional = jets.values_of(step(now))
        rings = recorded(state[0].rings, t, (shock * shock + 0 * like,) * len(state[0].rings))
        memory = Memory(memory.mean, recalling(memory.variance, rings, t + 1), rings)
        carry, found = use(t, state[1], shock, conditional)
        if layout.wide:
            carry = choose(t < lanes.length, carry, state[1])
        return (jets.widen(memory, memory, like), carry), found

    def writing(t: jax.Array, done: tuple[Any, Scalar]) -> tuple[Any, Scalar]:
        state, found = body(t, done[0])
        return state, set_row(done[1], t, found)

    memory = jets.widen(memory, memory, like)
    start = (memory._replace(rings=first_rings(model, memory.variance)), carry)
    if layout.tiled:
        (_, carry), rows = in_tiles(
            for_values(layout), body, start, lanes.longest, lanes.width, blank
        )
    else:
        (_, carry), rows = time_loop(layout)(writing, (start, blank), 0, lanes.longest)
    return carry, rows


def _differentiated(spec: ScopeSpec, values: Params) -> tuple[list[str], bool]:
    """The parameters that the score is taken in, and whether the first two form a contrast."""
    model, omega = spec.model, spec.model.variance.parameters[0]
    names = list(free_variance_names(model) or variance_names(model))
    redundant = names[0] == omega.name and len(names) > 1 and model.variance.amplify(values, 1.0)
    level = spec.statistic.level if redundant else "keep"
    contrast = level == "contrast" and omega.strict
    return names if level == "keep" or contrast else names[1:], contrast


def _contrasted(rate: Scalar, count: int, item: Jet | Scalar) -> Jet | Scalar:
    """With one derivative in place of the first two: the second, less `rate` times the first."""
    if not isinstance(item, Jet):
        return item
    moves = [Jet(0.0, {0: -rate}, {}), *(jets.variable(0.0, i) for i in range(count - 1))]
    return jets.chain(item, moves, 1)


class VarianceRecursion:
    """The family's recursion at each lane's point. Its state carries the derivatives, as jets.

    The rings of past squares, if the family has any, follow the family's own entries.
    """

    def __init__(
        self, spec: ScopeSpec, layout: Layout, p: Params, lanes: SeriesLanes, precision: Precision
    ) -> None:
        model = spec.model
        names, contrast = _differentiated(spec, p)
        self._layout, self._seed, self._dtype = layout, precision.seed, lanes.like.dtype
        self.slope_count = len(names) - contrast
        seeded = {**p, **{x: Jet(p[x], {i: precision.seed}, {}) for i, x in enumerate(names)}}
        seeded = dict(prepared_jets(model, seeded, lanes, 1))
        memory, presample = start_memory(model, layout, seeded, lanes, 1)

        # Each parameter, as a function of those for returns with unit presample variance.
        size = jnp.sqrt(presample.value + 0 * lanes.like)
        unit = rescale(model, p, 1 / size)
        unit.update({name: jets.variable(unit[name], i) for i, name in enumerate(names)})
        restored = JetFunction(partial(rescale, model), unit, size, lanes.like, 1)(size)
        self._restored: list[Jet] = [restored[name] for name in names]
        if contrast:
            merged = partial(_contrasted, self._restored[0].first[0], len(names))
            seeded, memory = jax.tree.map(merged, (seeded, memory), is_leaf=jets.is_jet)

        outside = lanes.inputs._replace(returns=None, weights=None)
        p, self._start, self._outside, like = precision.cast(
            (seeded, tuple(memory.variance), outside, lanes.like)
        )
        self._like, self._width, self._length = like, lanes.width, lanes.length

        self._model, self._values = model, jets.values_of(p)

        def read(p: Params, x: tuple[State, Inputs]) -> tuple[State, Conditional, Scalar]:
            state = with_regressors(model, p, *x)
            return state, (coming := model.variance._predict_period(p, state)), coming.variance

        def update(p: Params, x: tuple[State, Observation]) -> State:
            return model.variance._update_state(p, *x, model.dist)

        self._read = JetFunction(read, p, (self._start, row(self._outside, 0)), like, 1)
        example = (self._start, self._seen(0, Shock(like, like, like)))
        self._step = JetFunction(update, p, example, like, 1)
        self._size = len(self._start)
        self._start += first_rings(model, jets.widen(self._start, self._start, like))

    def _seen(self, t: Index, shock: Shock) -> Observation:
        """A realized measure stays in place."""
        return Observation(shock, measure_in(self._model, row(self._outside, t)))

    def predict(self, t: Index, state: State, innovation: Shock) -> tuple[State, Jet, Shock]:
        """The state with period t's outside terms in it, its variance, and the shock's value."""
        own, conditional, variance = self._read((state[: self._size], row(self._outside, t)))
        shock = jets.values_of(conditional).shock(self._values, self._model.dist, innovation)
        return (*own, *state[self._size :]), variance, shock

    def step(self, t: Index, state: State, shock: Shock) -> State:
        rings = recorded_jet(state[self._size :], t, jets.constant(shock.square), self._like)
        following = self._step((state[: self._size], self._seen(t, shock)))
        return *recalling(following, rings, t + 1), *rings

    def variance_at(self, t: Index, state: State) -> Jet:
        return self._read((state[: self._size], row(self._outside, t)))[2]

    def slopes(self, variance: Jet) -> list[Scalar]:
        return [variance.first.get(i, 0.0) for i in range(self.slope_count)]

    def in_unit_scale(self, gradient: Sequence[Scalar]) -> list[Scalar]:
        """A gradient as it would be for returns with unit presample variance."""
        slopes = {i: entry.astype(self._dtype) / self._seed for i, entry in enumerate(gradient)}
        converted = jets.chain(Jet(0.0, slopes, {}), self._restored, 1)
        return [converted.first[i] for i in range(len(self._restored))]

    def folder(
        self, periods: Periods, held: Callable[[Index, State], State]
    ) -> Callable[..., tuple[State, Any]]:
        """A function that takes the state through the permuted periods, and updates the sums.

        `held(t, state)` runs the periods before them, once for all orderings. On a CPU the
        function also takes a `loop` in place of `over_time`. In tiles it also takes `at_once`.
        """
        like = self._like
        start = jets.settle(partial(held, 0), self._start, like)
        if self._layout.tiled:
            return partial(self._fold_in_tiles, periods, start)
        loop = time_loop(self._layout)
        start = loop(lambda t, s: jets.widen(held(t, s), s, like), start, 0, periods.hold)
        return partial(self._fold, periods, start, loop=loop)

    def _fold(
        self,
        periods: Periods,
        start: State,
        period: _Period,
        update: _Update,
        sums: Sums,
        loop: Callable[..., tuple[State, Sums]],
    ) -> tuple[State, Sums]:
        def body(t: jax.Array, carry: tuple[State, Sums]) -> tuple[State, Sums]:
            state, mark, variance = period(t, carry[0])
            sums = update(carry[1], t, mark, opaque(variance.value), self.slopes(variance))
            state = jets.widen(state, carry[0], self._like)
            own = (x._replace(value=computed_once(x.value)) for x in state[: self._size])
            return (*own, *state[self._size :]), sums

        # A long state gains nothing from unrolling, and would take far longer to compile.
        unroll = self._layout.unroll if len(start) == self._size else 1
        state, sums = loop(body, (start, self._in_lanes(sums)), periods.hold, periods.stop, unroll)
        return state[: self._size], sums

    def _fold_in_tiles(
        self,
        periods: Periods,
        start: State,
        period: _Period,
        update: _Update,
        sums: Sums,
        at_once: _Update | None = None,
    ) -> tuple[State, Sums]:
        """One loop serves the held periods too, since a GPU would wait for the host in another.

        Its idle periods come first. Until the permuted ones, a mark of 0 and an infinite variance
        leave the sums as they are. `at_once(sums, sums before each period, ...)` then gets what
        `update` got, for all periods. It serves sums that are too many for a tile to carry.
        """
        idle = idle_periods(periods.stop, self._width)
        begins = idle + periods.stop - self._length

        def body(turn: jax.Array, carry: tuple[State, Sums]) -> tuple[tuple[State, Sums], Any]:
            t, counted = turn - idle, turn >= begins + periods.hold
            state, mark, variance = period(t, carry[0])
            mark, value = jnp.where(counted, mark, 0.0), jnp.where(counted, variance.value, jnp.inf)
            seen = (mark, value, *self.slopes(variance))
            state = choose(turn >= begins, jets.widen(state, carry[0], self._like), carry[0])
            sums = update(carry[1], t, *seen[:2], seen[2:])
            return (state, sums), at_once and jnp.stack(
                self._in_lanes((*seen, *jax.tree.leaves(carry[1])))
            )

        carry = (start, self._in_lanes(sums))
        loop = partial(in_tiles, self._layout, body, carry, periods.stop, self._width)
        if at_once is None:
            (state, sums), _ = loop()
            return state[: self._size], sums
        (leaves, structure), known = jax.tree.flatten(sums), 2 + self.slope_count
        shape = (self._width, known + len(leaves), len(self._like))
        idle_row = jnp.where(jnp.arange(shape[1]) == 1, jnp.inf, 0.0)[:, None]
        (state, sums), rows = loop(jnp.broadcast_to(idle_row.astype(self._like.dtype), shape))
        mark, value, *slopes = (columns := list(rows.swapaxes(0, 1)))[:known]
        before = jax.tree.unflatten(structure, columns[known:])
        times = jnp.arange(self._width) - idle
        return state[: self._size], at_once(sums, before, times, mark, value, slopes)

    def _in_lanes(self, sums: Sums) -> Sums:
        return jax.tree.map(lambda x: x + jnp.zeros_like(self._like), sums)
