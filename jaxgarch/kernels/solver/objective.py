"""What the solver minimises, at each lane's trial point: exactly, or roughly for scouts."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxgarch.kernels.autodiff.jets import dense
from jaxgarch.kernels.backend import CPU_LANES, Layout, any_lane
from jaxgarch.kernels.batch import SeriesLanes
from jaxgarch.kernels.likelihood import growth_over, totals_over
from jaxgarch.kernels.loops import Tree
from jaxgarch.kernels.solver.barrier import forgetting_slack, growth_slack
from jaxgarch.kernels.solver.newton import NewtonState, Objective, SearchLimits, may_accept, trial
from jaxgarch.kernels.solver.space import Scaling, working_jets
from jaxgarch.kernels.solver.targeting import remainder_jets, targeted_jets
from jaxgarch.models.model import AtPersistence, Model
from jaxgarch.models.walls import needs_invertibility


def exact_lanes(model: Model, layout: Layout) -> int:
    """How many of the lanes the exact pass takes. Scouts take them all."""
    # A larger Hessian's lanes outgrow the cache, and its slow descents leave more of them idle.
    halved = layout.lanes == CPU_LANES and not layout.wide and len(model.free_names) > 4
    return layout.lanes // 2 if halved else layout.lanes


def _as_type(tree: Tree, dtype: jax.typing.DTypeLike) -> Tree:
    def cast(x: jax.Array) -> jax.Array:
        return x.astype(dtype) if hasattr(x, "dtype") and x.dtype.kind == "f" else x

    return jax.tree.map(cast, tree)


def objective_at(
    model: Model,
    layout: Layout,
    state: NewtonState,
    limits: SearchLimits,
    lanes: SeriesLanes,
    scaling: Scaling,
    scouting: jax.Array | None,
) -> tuple[Objective, bool]:
    """The objective before its barriers, and whether a kink was smoothed."""
    kinks, whole = [], (state, trial(state, limits), scaling)

    def of(state: NewtonState, x: jax.Array, scaling: Scaling, scoring: bool = False) -> Objective:
        own = lanes._replace(moments=scaling.moments, length=scaling.length)
        smoothing = state.smoothing * jnp.sqrt(scaling.moments.variance)
        p, order = working_jets(model, x, scaling), 1 + layout.wide
        if isinstance(model, AtPersistence):
            p = remainder_jets(model, p, own.like)
        if model.variance_targeting:
            p = targeted_jets(model, layout, p, own)
        (loglik, lowest, growth), kinked = totals_over(
            model, layout, p, own, smoothing, order * needs_invertibility(model), scoring
        )
        kinks.append(kinked)
        if growth is not None and order == 1 and not scoring:
            # The growth's Hessian is a third of the work, and only a point by the wall needs it.
            near = forgetting_slack(growth.value, scaling.length) < 1
            needed = any_lane(near & ~state.finished & may_accept(state, -loglik.value))
            own = own._replace(longest=jnp.where(needed, own.longest, 0))
            growth = growth._replace(second=growth_over(model, layout, p, own, smoothing).second)
        slacks = [] if growth is None else [growth_slack(growth, len(x), scaling)]
        gradient, hessian = dense(loglik, len(x), scaling.scale)
        return Objective(-loglik.value, -gradient, -hessian, -lowest, slacks)

    def roughly() -> Objective:
        return _as_type(of(*_as_type(whole, jnp.float32), True), lanes.like.dtype)

    def exactly() -> Objective:
        if (count := exact_lanes(model, layout)) >= len(lanes.like):
            return of(*whole)
        half = of(*jax.tree.map(lambda x: x[..., :count], whole))
        return jax.tree.map(lambda x: jnp.concatenate([x, x], axis=-1), half)

    return exactly() if scouting is None else lax.cond(scouting, roughly, exactly), any(kinks)
