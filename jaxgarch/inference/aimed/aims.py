"""What a search can aim at, and the start of one."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxgarch.engine.launch import Kernel, Static, launch, slots
from jaxgarch.fitting.evaluation import Evaluation
from jaxgarch.inference.aimed.search import ROUND, AimedSearch, Aims, Extent
from jaxgarch.inference.aimed.space import Space
from jaxgarch.inference.aimed.statistic import AimedTest, Tuning
from jaxgarch.inference.regions.criterion import accepted_ranks
from jaxgarch.kernels.scope.aims import (
    STANDARD_AIMS,
    Ahead,
    FilteredPoint,
    forecast_aims_kernel,
    standard_aims_kernel,
)
from jaxgarch.limits import (
    MAX_AIMED_PARAMETERS,
    MAX_AIMED_PERMUTATIONS,
    check_count,
    check_limit,
    check_permuted_values,
)
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Params
from jaxgarch.models.scale import amplify, can_profile, moves_with_scale
from jaxgarch.models.structure import (
    by_name,
    free_variance_names,
    hints_of,
    permuted_names,
    stacked,
)
from jaxgarch.notes import Note
from jaxgarch.wording import either

TableFunction = Callable[[np.ndarray], np.ndarray]
"""From parameter vectors, a row each, to a number for each."""

UNTESTABLE = Note(
    "untestable",
    "The permutation test cannot be computed at any point, as when nearly all returns are equal, "
    "so it gives no interval.",
)
# Further ahead, the direction in which a forecast moves has long settled.
_FURTHEST_STEP = 1000
_searches: ContextVar[dict[Hashable, tuple[AimedSearch, Extent]]] = ContextVar("searches")


def aimed_test(model: Model, length: int, level: float, m: int) -> AimedTest:
    m = check_count("m", m, 2, MAX_AIMED_PERMUTATIONS)
    check_permuted_values(m, length)
    size = len(permuted_names(model))
    check_limit(
        f"The model has {size} free variance parameters",
        size,
        MAX_AIMED_PARAMETERS,
        either(
            "Lower the orders, or use jg.bootstrap.",
            "Lower --arch and --garch, or run jaxgarch bootstrap.",
        ),
    )
    return AimedTest(m, accepted_ranks(level, m, "m", most=MAX_AIMED_PERMUTATIONS), Tuning())


def search_slots(model: Model, m: int) -> int:
    """How many series one search holds."""
    return slots(2**12 * (m + 256) * (4 + len(permuted_names(model)) ** 2), 8)


def is_scale_free(model: Model, function: TableFunction, point: np.ndarray) -> bool:
    """Whether `function` stays put along the direction that the test cannot see, near `point`."""
    if not can_profile(model):
        return False
    # Off the estimate, since at alpha = 0 nothing moves.
    near = by_name(model, point[None])
    near.update({x: 0.9 * near[x] + 0.01 for x in moves_with_scale(model) if x != "omega"})
    table = stacked(model, amplify(model, near, np.array([1.0, 0.7])))
    before, after = function(table)
    return bool(abs(after - before) <= 1e-10 * abs(before) < np.inf)


def _launched(
    kernel: Kernel[Static, tuple[jax.Array, jax.Array]],
    static: Static,
    shared: Ahead | None,
    _: np.ndarray,
    filtered: FilteredPoint,
) -> tuple[np.ndarray, np.ndarray]:
    rows = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), filtered)
    found = launch(kernel, static, rows, shared, size=ROUND)
    return jax.tree.map(lambda x: x.reshape(*filtered.scale.shape, *x.shape[1:]), found)


def standard_names(model: Model) -> tuple[str, ...]:
    return *free_variance_names(model), *STANDARD_AIMS


def _standard_aims(model: Model) -> Aims:
    moved = moves_with_scale(model)
    free = [name for name in free_variance_names(model) if name not in moved]
    free += ["persistence"] if hints_of(model).scale_free_persistence else []
    free = [*(free if can_profile(model) else ()), "next spread"]
    at = partial(_launched, standard_aims_kernel, model, None)
    return Aims(at, np.isin(standard_names(model), free))


def forecast_aims(
    model: Model, steps: ArrayLike, *, summed: bool = False, spreads: Sequence[bool] = (False,)
) -> Aims:
    reached = np.minimum(steps, _FURTHEST_STEP).astype(np.int32)
    ahead = Ahead(reached, np.bool_(summed), np.array(spreads))
    at = partial(_launched, forecast_aims_kernel, model, ahead)
    return Aims(at, np.repeat(spreads, len(reached)))


def function_aims(space: Space, function: TableFunction, scale_free: bool) -> Aims:
    """A caller's function need not be JAX's, nor be defined outside the model's space."""

    def at(points: np.ndarray, _: FilteredPoint) -> tuple[np.ndarray, np.ndarray]:
        def values(points: np.ndarray) -> np.ndarray:
            table = space.in_own_units(points)
            return function(table.reshape(-1, table.shape[-1])).reshape(table.shape[:2])

        points = space.within_model(points)
        # Downwards where there is room, since the caps lie above.
        steps = 1e-7 * (np.abs(points) + 1e-3 * space.sizes)
        steps = np.where(points - steps > space.box.lower, -steps, steps)
        here = values(points)
        slopes = [values(points + steps * unit) - here for unit in np.eye(len(space.names))]
        return here[..., None], (np.stack(slopes, axis=-1) / steps)[:, :, None]

    return Aims(at, np.array([scale_free]))


@contextmanager
def sharing_searches() -> Iterator[None]:
    """Calls within this that need the same standard search make it once."""
    token = _searches.set({})
    try:
        yield
    finally:
        _searches.reset(token)


def standard_search(
    fits: Sequence[Evaluation], test: AimedTest, seed: int, future: Params | None
) -> tuple[AimedSearch, Extent]:
    """The fits share a model and a length. Any further aim starts from this search's points."""
    space = Space(fits)
    coming = {
        name: np.full(len(fits), future[name].mean()) if future else past[:, -1]
        for name, past in space.regressors.items()
    }
    key = (tuple(fits), test, seed, tuple(x.tobytes() for x in coming.values()))
    known = _searches.get({})
    if key not in known:
        search = AimedSearch(space, test, seed, coming)
        known[key] = search, search.extent(_standard_aims(space.model), keep=True)
    return known[key]
