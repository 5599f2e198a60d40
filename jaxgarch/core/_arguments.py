"""Checking the shapes of the core's arguments, and running a function on them."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import TypedDict, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from jaxgarch.errors import InputError
from jaxgarch.kernels.backend import on_equal_terms
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.limits import check_keywords
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Scalar
from jaxgarch.models.revisions import own_effects, revision
from jaxgarch.models.special import usual_promotion
from jaxgarch.models.structure import by_name, observed_columns, regressors_of

Numbers = jax.Array | ArrayLike
_Result = TypeVar("_Result")


class OutsideTerms(TypedDict, total=False):
    regressors: Mapping[str, Numbers] | None
    mean_term: Numbers | None
    variance_term: Numbers | None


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
    if set(given) != set(names):
        raise InputError(
            f"{called} must map exactly the model's regressors {list(names)} to "
            f"arrays, but it has {list(given)}."
        )
    return {name: _along(name, x, length, dtype) for name, x in given.items()} or None


def _along(name: str, values: Numbers | None, length: int, dtype: DTypeLike) -> Scalar:
    if values is not None and np.shape(values) != (length,):
        raise InputError(f"{name} has shape {np.shape(values)}, but there are {length} periods.")
    return None if values is None else jnp.asarray(values, dtype)


def inputs_of(
    model: Model, returns: Numbers, weights: Numbers | None, outside: OutsideTerms
) -> Inputs:
    check_keywords(outside, OutsideTerms)
    returns = floats(returns)
    if returns.ndim != 1 or len(returns) <= model.hold_back:
        raise InputError(
            f"returns has shape {returns.shape}, but must be one series longer than hold_back. "
            "Use jax.vmap for a batch."
        )
    shape = (len(returns), returns.dtype)
    if (mean_term := _along("mean_term", outside.get("mean_term"), *shape)) is not None:
        returns = returns - mean_term
    return Inputs(
        returns,
        _along("weights", weights, *shape),
        columns_of(model, outside.get("regressors"), *shape, observed=True),
        _along("variance_term", outside.get("variance_term"), *shape),
    )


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
