"""The recursions under ScoPe's steps: the observed filter, and the differentiated variance."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxgarch.kernels.autodiff import jets
from jaxgarch.kernels.autodiff.jets import Jet
from jaxgarch.kernels.autodiff.rules import JetFunction
from jaxgarch.kernels.backend import computed_once
from jaxgarch.kernels.batch import SeriesLanes
from jaxgarch.kernels.likelihood import start_memory
from jaxgarch.kernels.loops import Index, Tree, over_time, row
from jaxgarch.kernels.recursion import Inputs, Memory, observe, with_regressors
from jaxgarch.kernels.scope.statistic import Periods, ScopeSpec, Sums
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Params, Scalar, State
from jaxgarch.models.scale import rescale
from jaxgarch.models.structure import free_variance_names, variance_names
from jaxgarch.models.variance.base import Shock


class Precision(NamedTuple):
    """The type that trajectories run in, if not the data's, and a factor on their derivatives."""

    dtype: DTypeLike | None = None
    seed: float = 1.0

    def cast(self, tree: Tree) -> Tree:
        if self.dtype is None:
            return tree
        return jax.tree.map(lambda x: x.astype(self.dtype) if hasattr(x, "dtype") else x, tree)


FULL_PRECISION = Precision()


def fold_observed(
    model: Model,
    p: Params,
    lanes: SeriesLanes,
    use: Callable[[jax.Array, Tree, jax.Array, jax.Array], Tree],
    carry: Tree,
) -> Tree:
    """Fold `use(t, carry, shock, variance)` over the observed series."""
    like = lanes.like
    memory = jets.values_of(start_memory(model, p, lanes, 0)[0])
    example = (memory, row(lanes.inputs, 0))
    step = JetFunction(lambda p, x: observe(model, p, *x), p, example, like, 0)

    def body(t: jax.Array, state: tuple[Memory, Tree]) -> tuple[Memory, Tree]:
        memory, shock, variance = jets.values_of(step((state[0], row(lanes.inputs, t))))
        return jets.widen(memory, memory, like), use(t, state[1], shock, variance)

    return over_time(body, (jets.widen(memory, memory, like), carry), 0, lanes.longest)[1]


def _differentiated(spec: ScopeSpec, values: Params) -> tuple[list[str], bool]:
    """The parameters that the score is taken in, and whether the first two form a contrast."""
    model, omega = spec.model, spec.model.variance.parameters[0]
    names = list(free_variance_names(model) or variance_names(model))
    redundant = names[0] == omega.name and len(names) > 1 and model.variance.amplify(values, 1.0)
    level = spec.statistic.level if redundant else "keep"
    contrast = level == "contrast" and omega.strict
    return names if level == "keep" or contrast else names[1:], contrast


class VarianceRecursion:
    """The family's recursion at each lane's point. Its state carries the derivatives, as jets."""

    def __init__(
        self, spec: ScopeSpec, p: Params, lanes: SeriesLanes, precision: Precision
    ) -> None:
        model = spec.model
        names, self._contrast = _differentiated(spec, p)
        self._seed, self._dtype = precision.seed, lanes.like.dtype
        self.slope_count = len(names) - self._contrast
        seeded = {**p, **{x: Jet(p[x], {i: precision.seed}, {}) for i, x in enumerate(names)}}
        memory, presample = start_memory(model, seeded, lanes, 1)

        # Each parameter, as a function of those for returns with unit presample variance.
        size = jnp.sqrt(presample.value + 0 * lanes.like)
        unit = rescale(model, p, 1 / size)
        unit.update({name: jets.variable(unit[name], i) for i, name in enumerate(names)})
        restored = JetFunction(partial(rescale, model), unit, size, lanes.like, 1)(size)
        self._restored: list[Jet] = [restored[name] for name in names]

        outside = lanes.inputs._replace(returns=None, weights=None)
        p, self._start, self._outside, like = precision.cast(
            (seeded, memory.variance, outside, lanes.like)
        )
        self._like = like

        def read(p: Params, x: tuple[State, Inputs]) -> tuple[State, Scalar]:
            state = with_regressors(model, p, *x)
            return state, model.variance.variance(p, state)

        self._read = JetFunction(read, p, (self._start, row(self._outside, 0)), like, 1)
        example = (self._start, Shock(like, like, like))
        self._step = JetFunction(lambda p, x: model.variance.step(p, *x), p, example, like, 1)

    def variance(self, t: Index, state: State) -> tuple[State, Jet]:
        """The state with period t's outside terms in it, and that period's variance."""
        return self._read((state, row(self._outside, t)))

    def step(self, state: State, shock: Shock) -> State:
        return self._step((state, shock))

    def slopes(self, variance: Jet) -> list[Scalar]:
        slopes = [variance.first.get(i, 0.0) for i in range(len(self._restored))]
        if self._contrast:
            return [slopes[1] - self._restored[0].first[0] * slopes[0], *slopes[2:]]
        return slopes

    def in_unit_scale(self, gradient: Sequence[Scalar]) -> list[Scalar]:
        """A gradient as it would be for returns with unit presample variance."""
        slopes = {i: entry.astype(self._dtype) / self._seed for i, entry in enumerate(gradient)}
        converted = jets.chain(Jet(0.0, slopes, {}), self._restored, 1)
        return [converted.first[i] for i in range(len(self._restored))]

    def state_after(self, count: Index, period: Callable[[Index, State], State]) -> State:
        """The state after the first `count` periods, from the presample."""
        state = jets.settle(partial(period, 0), self._start, self._like)
        return over_time(lambda t, s: jets.widen(period(t, s), s, self._like), state, 0, count)

    def fold(
        self,
        period: Callable[[Index, State, Sums], tuple[State, Sums]],
        state: State,
        sums: Sums,
        periods: Periods,
        unroll: int,
    ) -> tuple[State, Sums]:
        """The end of `state, sums = period(t, state, sums)` over the permuted periods."""

        def body(t: jax.Array, carry: tuple[State, Sums]) -> tuple[State, Sums]:
            state, sums = period(t, *carry)
            state = jets.widen(state, carry[0], self._like)
            return tuple(x._replace(value=computed_once(x.value)) for x in state), sums

        sums = jax.tree.map(lambda x: x + jnp.zeros_like(self._like), sums)
        return over_time(body, (state, sums), periods.hold, periods.stop, unroll)
