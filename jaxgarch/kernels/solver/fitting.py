"""Maximum likelihood for a batch of series, with more starts at any sign of trouble."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgarch.kernels.backend import Layout
from jaxgarch.kernels.batch import SeriesBatch
from jaxgarch.kernels.loops import Index, choose
from jaxgarch.kernels.solver import scouts
from jaxgarch.kernels.solver.descents import (
    BestFits,
    Jobs,
    Problems,
    descend_refilling,
    descend_side_by_side,
    descend_together,
    no_fits,
)
from jaxgarch.kernels.solver.newton import CONVERGED, has_collapsed
from jaxgarch.kernels.solver.objective import exact_lanes
from jaxgarch.kernels.solver.space import caller_params, limit_names, relabelled, scaling_of
from jaxgarch.kernels.solver.starts import start_table
from jaxgarch.kernels.solver.targeting import targeted_omega
from jaxgarch.kernels.solver.trouble import mean_shifts, stages_needed
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Params, Scalar
from jaxgarch.models.structure import by_name, with_changes
from jaxgarch.models.walls import wall_parameters


class Estimates(NamedTuple):
    """A row for each series.

    `side` follows `limit_names`: -1 at a lower limit, 1 at an upper. `walled` follows
    `wall_parameters`, with one column at least.
    """

    params: Scalar
    loglik: Scalar
    status: Scalar
    side: Scalar
    evaluations: Scalar
    walled: Scalar


def _converted(model: Model, convert: Callable[[Params], Params], table: jax.Array) -> jax.Array:
    p = convert(by_name(model, table))
    return jnp.stack([p[name] for name in model.names], axis=-1)


def _with_own_limits(model: Model, other: Model, found: Estimates) -> Estimates:
    """The limits and walls that a fit of the `other` form has reached, as the model's own."""
    sides = dict(zip(limit_names(other), found.side.T, strict=True))
    walls = dict(zip(wall_parameters(other), found.walled.T, strict=False))
    none = jnp.zeros_like(found.side[:, 0])
    touched = [walls.get(x, sides.get(x, none) != 0) for x in wall_parameters(model)]
    side = jnp.stack([sides.get(name, none) for name in limit_names(model)], axis=-1)
    return found._replace(side=side, walled=jnp.stack(touched or [none != 0], axis=-1))


def _in_stages(
    model: Model, layout: Layout, problems: Problems, shifted: jax.Array, explore: bool
) -> BestFits:
    """Each stage runs its starts in full on some series, and as scouts on others.

    It then follows each series' best scout. All three phases share one compiled loop.
    """
    table, scaling = start_table(model), problems.scaling
    descend = descend_refilling if len(shifted) > exact_lanes(model, layout) else descend_together
    descend = descend_side_by_side if layout.wide else descend
    # A scout is followed as a caller's start is, from row 0.
    followed = np.broadcast_to(table.full[0], table.full.shape)
    rows = jnp.stack([table.full, table.scouted, followed], axis=1)
    # A GPU runs the starts side by side, so cheaper ones would save it little.
    has_scouts = explore and not layout.wide and bool(table.scouted.any())
    has_scouts &= problems.inputs.returns.shape[1] > scouts.SHORTEST
    scoutable = has_scouts & (scaling.length > scouts.SHORTEST) & (scaling.length <= scouts.LONGEST)
    blank = no_fits(model, scaling.scale)

    def one_phase(count: jax.Array, carry: tuple[BestFits, BestFits]) -> tuple[BestFits, BestFits]:
        (best_fits, scouted), (stage, phase) = carry, divmod(count, 3)
        best, scouting, following = best_fits.best, phase == 1, phase == 2
        sound = (best.status == CONVERGED) & ~has_collapsed(best)
        promising = scouted.merit < jnp.inf
        # A fit that has failed gets full descents, in case float32 is the cause.
        by_scouts = scoutable & (sound | (stage == 0)) & rows[stage, 1].any()
        needed = stages_needed(model, best_fits, scaling, shifted)[stage] & (scouting == by_scouts)
        jobs = Jobs(
            jnp.where(following, promising | (by_scouts & (stage == 0)), needed),
            rows[stage, phase, 0],
            rows[stage, phase, 1],
            scouting if has_scouts else None,
            jnp.where(sound, best.rough, jnp.inf),
            best.x.T,
        )

        def run() -> tuple[BestFits, BestFits]:
            reached = caller_params(model, scouted.best.x, scaling)
            own = problems._replace(given=jnp.where(promising[:, None], reached, problems.given))
            ended = descend(model, layout, own, jobs, choose(scouting, blank, best_fits))
            counted = best_fits._replace(
                evaluations=best_fits.evaluations + ended.evaluations,
                runner_up=jnp.minimum(best_fits.runner_up, ended.runner_up),
            )
            return choose(scouting, (counted, ended), (ended, blank))

        busy = jobs.needed.any() & (jobs.first < jobs.stop)
        return lax.cond(busy, run, lambda: (best_fits, blank))

    return lax.fori_loop(0, 3 * len(rows) if explore else 1, one_phase, (blank, blank))[0]


def search(
    model: Model,
    layout: Layout,
    items: tuple[SeriesBatch, jax.Array | None],
    longest: Index | None,
    explore: bool,
) -> Estimates:
    batch, start = items
    if form := model.variance._reparametrised(list(dict(model.fixed + model.bounds))):
        other = with_changes(model, variance=form.family)
        start = None if start is None else _converted(model, form.forward, start)
        found = _with_own_limits(
            model, other, search(other, layout, (batch, start), longest, explore)
        )
        return found._replace(params=_converted(model, form.backward, found.params))
    scaling = scaling_of(model, batch.moments, batch.length)
    shape = (len(batch.length), len(model.names))
    given = jnp.full(shape, jnp.nan, scaling.scale.dtype) if start is None else start
    problems = Problems(
        batch.inputs, scaling, given, batch.length.max() if longest is None else longest
    )
    best_fits = _in_stages(model, layout, problems, mean_shifts(batch), explore)
    best = best_fits.best
    x, side = relabelled(model, best.x, best.side, scaling)
    params, side = caller_params(model, x, scaling), side.T.astype(jnp.int8)
    if model.variance_targeting:
        omega = jax.vmap(partial(targeted_omega, model))(by_name(model, params), batch)
        params = params.at[:, model.names.index("omega")].set(omega)
        side = side.at[:, model.free_names.index("omega")].set(0)
    return Estimates(
        params,
        -best.value - _total_weight(model, batch) * jnp.log(scaling.scale),
        best.status,
        side,
        best_fits.evaluations,
        best.walled.T,
    )


def fit_kernel(
    model: Model,
    layout: Layout,
    items: tuple[SeriesBatch, jax.Array | None],
    longest: Index | None = None,
) -> Estimates:
    """Fit each series of the batch. Rows of length zero are padding."""
    return search(model, layout, items, longest, explore=True)


def descent_kernel(
    model: Model, layout: Layout, items: tuple[SeriesBatch, jax.Array], _: None
) -> Estimates:
    """The maximum that each series' own start leads to, with no other start."""
    return search(model, layout, items, None, explore=False)


def _total_weight(model: Model, batch: SeriesBatch) -> Scalar:
    if batch.inputs.weights is None:
        return batch.length - model.hold_back
    return batch.inputs.weights[:, model.hold_back :].sum(axis=1)


def reached_limits(model: Model, side: np.ndarray, walled: np.ndarray) -> dict[str, np.ndarray]:
    """For each limit and wall by name, the series whose estimate sits on it."""
    walls = zip(wall_parameters(model), walled.T, strict=False)
    return dict(zip(limit_names(model), side.T != 0, strict=True)) | dict(walls)
