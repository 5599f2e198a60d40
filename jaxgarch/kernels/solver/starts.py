"""Where descents begin, in stages. Each is for the series that earlier ones left in doubt.

Starts are stated for returns with unit variance.
"""

from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgarch.kernels.solver.newton import SearchLimits
from jaxgarch.kernels.solver.space import (
    Scaling,
    coordinate,
    free_parameters,
    geometry_of,
    made_feasible,
    size_of,
)
from jaxgarch.models.mean import ar_names, ar_order, longest_lag
from jaxgarch.models.model import Model, given_range
from jaxgarch.models.parameter import PERSISTENCE_CAP, Params
from jaxgarch.models.revisions import cached_by_revision
from jaxgarch.models.scale import rescale
from jaxgarch.models.structure import by_name, hints_of, start_values
from jaxgarch.models.tracing import has_log_variance

_FREQUENCIES, _FEWEST_SPREAD = 40, 8


def shifted_starts(model: Model) -> list[Params]:
    """After a break in the mean, the mean on each side of it may give a maximum."""
    slow = model.variance._slow_start()
    if "mu" not in model.free_names or longest_lag(model.mean) or slow is None:
        return []
    return [{**slow, "mu": sign * size} for size in (0.3, 0.6, 0.9) for sign in (1, -1)]


def cancelling_starts(model: Model) -> list[Params]:
    """AR and MA polynomials that share their roots.

    Each gives white noise, and beside it the likelihood may have a maximum that fits one peak or
    trough of the spectrum.
    """
    order = min(ar_order(model.mean), model.mean.ma)
    reals = [sign * size for size in (0.5, 0.85, 0.96, 0.995) for sign in (1, -1)]
    shared: list[list[complex]] = [[root] for root in reals] if order else []
    if order > 1:
        angles = np.pi * (np.arange(2 * _FREQUENCIES) + 0.5) / (2 * _FREQUENCIES)
        roots = np.append(0.985 * np.exp(1j * angles), 0.88 * np.exp(1j * angles[2::5]))
        shared += [[root, root.conjugate()] for root in roots]
        shared += [[a, b] for a, b in (*product((0.7, 0.97), (-0.97, -0.7, 0.9)), (-0.9, -0.97))]
    # A slow drift in the mean gives a maximum with the MA root on the circle.
    found: list[Params] = [
        {**variance, "ar1": sign * size, "ma1": -sign * 0.9999}
        for variance in model.variance.starts()[: 3 * bool(order)]
        for sign, size in ((1, 0.95), (1, 0.99), (-1, 0.98))
    ]
    for sign, size in product((1, -1), (0.96, 0.985)) if order > 1 else ():
        ar = {"ar1": 2 * sign * size, "ar2": -(size**2) - 2e-4}
        found.append({**ar, "ma1": -1.9985 * sign, "ma2": 0.9995})
    # One order too many puts such a pair beside the series' own slow root.
    for root in [*reals, 0.9999, -0.9999] if order > 1 else ():
        slow = 0.985 * root
        found.append(
            {"ar1": 0.99 + slow, "ar2": -0.99 * slow, "ma1": -0.2 - root, "ma2": 0.2 * root}
        )
    for factors in shared:
        terms = list(enumerate(np.poly(factors).real[1:], 1))
        found.append({f"ar{k}": -c for k, c in terms} | {f"ma{k}": c for k, c in terms})
    return found


class StartTable(NamedTuple):
    """`table` has a row of parameters for each start, for returns with unit variance.

    `full` and `scouted` give each stage's first row and its stop, for full descents and for scouts.
    The first two stages begin with the usual start, and the caller's values replace those of row 0.
    """

    table: np.ndarray
    full: np.ndarray
    scouted: np.ndarray


def soft_floor(model: Model) -> str | None:
    """The family's soft floor, unless the caller has set that parameter's lower limit."""
    items = [x for x in free_parameters(model) if x.name == hints_of(model).soft_floor]
    return items[0].name if items and given_range(model, items[0])[0] is None else None


def _negative_starts(model: Model) -> list[Params]:
    bounded_below_zero = dict(model.bounds).get("beta1", (0,))[0] < 0
    name = soft_floor(model) or ("beta1" if bounded_below_zero else None)
    return [{name: -0.3}, {name: -0.8}] if name else []


@cached_by_revision
def start_table(model: Model) -> StartTable:
    usual, *others = model.variance.starts()
    spread, own = model.variance._spread_starts(), model.variance._scouted_starts()
    few = max(_FEWEST_SPREAD, len(spread) // 5)
    # A recursion in logs has dear passes, so even its first descent follows scouts. They overshoot
    # less than Newton's steps, and need a persistent start to find as much.
    dear = has_log_variance(model) or hints_of(model).scouts_first
    early = own[:1] if dear else []
    groups = [
        [usual],
        early,
        [usual, *others],
        own[len(early) :],
        spread[:few],
        spread[few:],
        shifted_starts(model),
        _negative_starts(model),
        cancelling_starts(model),
    ]
    points = [{**start_values(model), **usual, **point} for group in groups for point in group]
    table = np.array([[point[name] for name in model.names] for point in points], float)
    edges = np.cumsum([0, *map(len, groups)], dtype=np.int32)
    # Scouts try a few of the spread starts, and the rest in a stage of their own.
    full = [(0, 1), (2, 3), (4, 6), (6, 6), (6, 7), (7, 8), (8, 9)]
    scouted = [(0, 2 * dear), (2, 4), (4, 5), (5, 6), (0, 0), (0, 0), (8, 9)]
    # Scouts pass by narrow maxima, such as those of two pairs of cancelling roots.
    narrow = min(ar_order(model.mean), model.mean.ma) > 1 or hints_of(model).narrow_maxima
    return StartTable(table, edges[full], edges[scouted] * (not narrow))


def limits_for_start(model: Model, limits: SearchLimits, point: jax.Array) -> SearchLimits:
    """A start below the soft floor lifts it. `point` is (lanes, all)."""
    if (name := soft_floor(model)) is None:
        return limits
    below, k = by_name(model, point)[name] < 0, model.free_names.index(name)
    lower = list(limits.lower)
    lower[k] = jnp.where(below, -(model.max_persistence or PERSISTENCE_CAP), lower[k])
    return limits._replace(lower=jnp.stack(lower))


def start_coordinates(
    model: Model, row: jax.Array, given: jax.Array, scaling: Scaling, limits: SearchLimits
) -> jax.Array:
    """A `row` of the `StartTable` for each lane, with the `given` values that are not NaN."""
    zero = jnp.zeros_like(scaling.scale)
    planned = rescale(model, by_name(model, row), size_of(model, scaling))
    if measure := model.variance._explained:
        planned = measure.rescale(planned, scaling.moments.log_measure)
    if model.mean.constant:
        gap = 1 - sum(planned[name] for name in ar_names(model.mean))
        planned["mu"] = planned["mu"] + gap * scaling.moments.mean
    own = rescale(model, by_name(model, given), 1 / scaling.scale)
    x = [
        coordinate(item, jnp.where(jnp.isnan(own[item.name]), planned[item.name], own[item.name]))
        for item in free_parameters(model)
    ]
    return made_feasible(
        jnp.stack([entry + zero for entry in x]), geometry_of(model).matrix, limits
    )
