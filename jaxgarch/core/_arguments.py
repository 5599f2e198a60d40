"""Checking the shapes of the core's arguments, and running a function on them."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TypedDict, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from jaxgarch.errors import InputError
from jaxgarch.kernels.backend import on_equal_terms
from jaxgarch.kernels.recursion import Inputs, Memory
from jaxgarch.limits import MAX_SIMULATED_VALUES, check_count, check_keywords, check_limit
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Scalar
from jaxgarch.models.process import DatedSeries
from jaxgarch.models.revisions import own_effects, revision
from jaxgarch.models.special import usual_promotion
from jaxgarch.models.structure import (
    by_name,
    hints_of,
    observed_columns,
    regressors_of,
    start_values,
)

Numbers = jax.Array | ArrayLike
_Result = TypeVar("_Result")


class OutsideTerms(TypedDict, total=False):
    regressors: Mapping[str, Numbers] | None
    mean_term: Numbers | None
    variance_term: Numbers | None


class SeriesOptions(OutsideTerms, total=False):
    length: Numbers | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FilterState:
    """All that a model remembers of the returns so far. It is a pytree, so a scan can carry it."""

    _memory: Memory


def memory_of(model: Model, state: FilterState | None) -> Memory | None:
    if state is None:
        return None
    if not isinstance(state, FilterState):
        raise InputError(
            f"state must come from core.filter_state, not be a {type(state).__name__}."
        )
    memory, usual = state._memory, model.mean.start(start_values(model), 0.0)  # noqa: SLF001
    if (len(memory.mean), len(memory.variance)) != (len(usual), model.variance.state_size):
        raise InputError(f"This state comes from another model than {model}.")
    if np.ndim(memory.variance[0]):
        raise InputError("This state holds a batch of series. Use jax.vmap for it.")
    return memory


def floats(values: Numbers) -> jax.Array:
    with usual_promotion():
        values = jnp.asarray(values)
        return values.astype(jnp.result_type(values, float))


def points_of(model: Model, params: Numbers, dtype: DTypeLike | None = None) -> jax.Array:
    params = floats(params)
    by_name(model, np.empty(params.shape[-1:]))
    return params.astype(dtype or params.dtype)


def point_of(model: Model, params: Numbers, dtype: DTypeLike | None = None) -> jax.Array:
    params = points_of(model, params, dtype)
    if params.ndim != 1:
        raise InputError(f"params has shape {params.shape}. Use jax.vmap for a batch.")
    return params


def typed_key(key: jax.Array) -> jax.Array:
    if not hasattr(key, "dtype"):
        raise InputError(f"key must be a JAX key, such as jax.random.key(0), not {key!r}.")
    is_typed = jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    return key if is_typed else jax.random.wrap_key_data(key)


def _with_lags(
    dated: DatedSeries, given: dict[str, Numbers], length: int, called: str
) -> dict[str, Numbers]:
    """The core knows no dates, so a dated series comes as a table of each period's lags."""
    if dated.columns[0] in given:
        return given
    if np.shape(table := given.pop(dated.name, ())) != (length, dated.lags):
        raise InputError(
            f"{called} must map {dated.name!r} to an array of shape {(length, dated.lags)}, with "
            "each period's lags and the latest first. jg.midas_lags makes one from dates."
        )
    return given | dict(zip(dated.columns, jnp.asarray(table).T, strict=True))


def columns_of(
    model: Model,
    regressors: Mapping[str, Numbers] | None,
    length: int,
    dtype: DTypeLike,
    called: str = "regressors",
    *,
    observed: bool = False,
) -> dict[str, jax.Array] | None:
    """Only `observed` periods have a realized measure."""
    given, names = dict(regressors or {}), (observed_columns if observed else regressors_of)(model)
    if dated := model.variance._dated:
        given = _with_lags(dated, given, length, called)
    if set(given) != set(names):
        raise InputError(
            f"{called} must map exactly the model's regressors {list(names)} to "
            f"arrays, but it has {list(given)}."
        )
    return {name: along(name, x, length, dtype) for name, x in given.items()} or None


def along(name: str, values: Numbers | None, length: int, dtype: DTypeLike) -> Scalar:
    if values is not None and np.shape(values) != (length,):
        raise InputError(f"{name} has shape {np.shape(values)}, but there are {length} periods.")
    return None if values is None else jnp.asarray(values, dtype)


def _present(length: Numbers, returns: jax.Array, fewest: int) -> jax.Array:
    if np.ndim(length) or not jnp.issubdtype(jnp.asarray(length).dtype, jnp.integer):
        raise InputError("length must be one whole number. Use jax.vmap for a batch.")
    if not isinstance(length, jax.core.Tracer):
        check_count("length", length, fewest, len(returns))
    with usual_promotion():
        return (jnp.arange(len(returns)) < jnp.asarray(length)).astype(returns.dtype)


def inputs_of(
    model: Model,
    returns: Numbers,
    weights: Numbers | None,
    outside: SeriesOptions,
    state: FilterState | None = None,
) -> Inputs:
    """Returns that follow a `state` may be as few as one."""
    check_keywords(outside, SeriesOptions)
    returns, fewest = floats(returns), 1 + (model.hold_back if state is None else 0)
    if returns.ndim != 1 or len(returns) < fewest:
        raise InputError(
            f"returns has shape {returns.shape}, but must be one series longer than hold_back. "
            "Use jax.vmap for a batch."
        )
    if outside.get("variance_term") is not None and not hints_of(model).has_intercept:
        raise InputError(
            f"{model.variance.label} has no one intercept for a variance_term to join."
        )
    shape = (len(returns), returns.dtype)
    if (mean_term := along("mean_term", outside.get("mean_term"), *shape)) is not None:
        returns = returns - mean_term
    inputs = Inputs(
        returns,
        along("weights", weights, *shape),
        columns_of(model, outside.get("regressors"), *shape, observed=True),
        along("variance_term", outside.get("variance_term"), *shape),
    )
    if (length := outside.get("length")) is None:
        return inputs
    # Whatever the padding holds, even NaN, the first period's values take its place.
    present = _present(length, returns, fewest)
    return jax.tree.map(lambda x: jnp.where(present > 0, x, x[0]), inputs)._replace(present=present)


def _apply(
    function: Callable[..., _Result], settings: tuple[Hashable, ...], *arrays: object
) -> _Result:
    with usual_promotion():
        return function(*settings, *on_equal_terms(arrays))


@partial(jax.jit, static_argnums=(0, 1, 2))
def _compiled(
    _: Hashable, function: Callable[..., _Result], settings: tuple[Hashable, ...], *arrays: object
) -> _Result:
    with own_effects(settings):
        return _apply(function, settings, *arrays)


def check_simulated(values: int, remedy: str) -> None:
    check_limit(f"That takes {values:,} simulated values", values, MAX_SIMULATED_VALUES, remedy)


def call(
    function: Callable[..., _Result], settings: tuple[Hashable, ...], *arrays: object
) -> _Result:
    """`function(*settings, *arrays)`, compiled once for equal settings and shapes."""
    try:
        hash(settings)
    except TypeError:
        # A caller's family may hold arrays, and even be differentiated in them.
        return _apply(function, settings, *arrays)
    return _compiled(revision(settings), function, settings, *arrays)
