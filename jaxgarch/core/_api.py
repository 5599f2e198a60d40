"""The public functions of `jaxgarch.core`. Each checks shapes and calls a kernel."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple, TypedDict, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from jaxgarch.defaults import DEFAULT_BURN
from jaxgarch.errors import InputError
from jaxgarch.kernels.draws import uniforms_from
from jaxgarch.kernels.paths import (
    filter_series,
    series_loglik,
    simulate_series,
)
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.kernels.scope.alternatives import StatisticChoice, default_hold, statistic_for
from jaxgarch.kernels.scope.ranks import rank_of_point
from jaxgarch.kernels.scope.statistic import ScopeSpec
from jaxgarch.kernels.solver.implicit import maximum
from jaxgarch.limits import (
    MAX_SIMULATED_VALUES,
    check_count,
    check_keywords,
    check_permutations,
)
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Scalar
from jaxgarch.models.structure import by_name, regressors_of

Numbers = jax.Array | ArrayLike


class OutsideTerms(TypedDict, total=False):
    regressors: Mapping[str, Numbers] | None
    mean_term: Numbers | None
    variance_term: Numbers | None


class Estimate(NamedTuple):
    """`status` is 0 when converged, and otherwise indexes `core.STATUS_NAMES`."""

    params: jax.Array
    loglik: jax.Array
    status: jax.Array


def _floats(values: Numbers) -> jax.Array:
    values = jnp.asarray(values)
    return values.astype(jnp.result_type(values, float))


def _columns(
    model: Model, regressors: Mapping[str, Numbers] | None, length: int, dtype: DTypeLike
) -> dict[str, jax.Array] | None:
    given = dict(regressors or {})
    if set(given) != set(regressors_of(model)):
        raise InputError(
            f"regressors must map exactly the model's regressors {list(regressors_of(model))} to "
            f"arrays, but it has {list(given)}."
        )
    return {name: _along(name, x, length, dtype) for name, x in given.items()} or None


def _along(name: str, values: Numbers | None, length: int, dtype: DTypeLike) -> Scalar:
    if values is not None and np.shape(values) != (length,):
        raise InputError(f"{name} has shape {np.shape(values)}, but there are {length} periods.")
    return None if values is None else jnp.asarray(values, dtype)


def _inputs(
    model: Model, returns: Numbers, weights: Numbers | None, outside: OutsideTerms
) -> Inputs:
    check_keywords(outside, OutsideTerms)
    returns = _floats(returns)
    if returns.ndim != 1 or len(returns) <= model.hold_back:
        raise InputError(
            f"returns has shape {returns.shape}, but must be one series longer than hold_back. "
            "Use jax.vmap for a batch."
        )
    shape = (len(returns), returns.dtype)
    if (mean_term := _along("mean_term", outside.get("mean_term"), *shape)) is not None:
        returns = returns - mean_term
    columns = _columns(model, outside.get("regressors"), *shape)
    return Inputs(
        returns,
        _along("weights", weights, *shape),
        columns,
        _along("variance_term", outside.get("variance_term"), *shape),
    )


def variance(
    model: Model, params: Numbers, returns: Numbers, **outside: Unpack[OutsideTerms]
) -> jax.Array:
    """The conditional variance of each return.

    Here and in the other functions, `outside` may hold `regressors` (a mapping from the model's
    regressor names to arrays), `mean_term` (taken from each return) and `variance_term` (added
    with omega at each step).
    """
    inputs = _inputs(model, returns, None, outside)
    p = by_name(model, jnp.asarray(params, inputs.returns.dtype))
    return filter_series(model, p, inputs).variance


def loglik(
    model: Model,
    params: Numbers,
    returns: Numbers,
    weights: Numbers | None = None,
    **outside: Unpack[OutsideTerms],
) -> jax.Array:
    """The log-likelihood. Weights multiply its terms and leave the recursion alone."""
    return series_loglik(model, params, _inputs(model, returns, weights, outside))


def score(
    model: Model,
    params: Numbers,
    returns: Numbers,
    weights: Numbers | None = None,
    **outside: Unpack[OutsideTerms],
) -> jax.Array:
    """The gradient of `loglik` with respect to every parameter."""
    return jax.jacfwd(series_loglik, 1)(
        model, _floats(params), _inputs(model, returns, weights, outside)
    )


def hessian(
    model: Model,
    params: Numbers,
    returns: Numbers,
    weights: Numbers | None = None,
    **outside: Unpack[OutsideTerms],
) -> jax.Array:
    """The matrix of second derivatives of `loglik`."""
    inputs = _inputs(model, returns, weights, outside)
    return jax.jacfwd(jax.jacfwd(series_loglik, 1), 1)(model, _floats(params), inputs)


def simulate(
    model: Model,
    params: Numbers,
    key: jax.Array,
    n: int,
    *,
    burn: int = DEFAULT_BURN,
    regressors: Mapping[str, Numbers] | None = None,
) -> jax.Array:
    """n returns, after `burn` more that are dropped. Regressors stay at their means until then."""
    params = _floats(params)
    check_count("n", n, 1, MAX_SIMULATED_VALUES)
    check_count("burn", burn, 0, MAX_SIMULATED_VALUES)
    p = by_name(model, params)
    columns = _columns(model, regressors, n, params.dtype)
    columns = jax.tree.map(lambda x: jnp.concatenate([jnp.full(burn, x.mean()), x]), columns)
    noise = model.dist.quantile(uniforms_from(key, burn + n, params.dtype), p).astype(params.dtype)
    return simulate_series(model, p, noise, columns)[burn:]


@partial(jax.jit, static_argnums=0)
def _fit(model: Model, inputs: Inputs) -> Estimate:
    if not model.free_names:
        raise InputError("Every parameter is fixed, so there is nothing to fit.")
    params, status = maximum(model, inputs)
    return Estimate(params, series_loglik(model, params, inputs), status.astype(jnp.int32))


def fit(
    model: Model, returns: Numbers, weights: Numbers | None = None, **outside: Unpack[OutsideTerms]
) -> Estimate:
    """The maximum likelihood estimate. A failure is reported in `status` and raises nothing.

    First derivatives with respect to the data and the weights come from the implicit function
    theorem, with active bounds held.
    """
    return _fit(model, _inputs(model, returns, weights, outside))


def scope_rank(
    model: Model,
    params: Numbers,
    returns: Numbers,
    key: jax.Array,
    m: int = 100,
    *,
    standardize: bool = True,
    statistic: StatisticChoice = "score",
    hold: int | None = None,
    **outside: Unpack[OutsideTerms],
) -> jax.Array:
    """ScoPe's rank of `params`, from 1 to m. With `jax.random.key(seed)` it equals `jg.scope`'s."""
    inputs = _inputs(model, returns, None, outside)
    length = len(inputs.returns)
    m = check_permutations(m)
    hold = default_hold(model, statistic, length, hold)
    spec = ScopeSpec(model, statistic_for(statistic, hold, length), bool(standardize))
    return rank_of_point(spec, jnp.asarray(params, inputs.returns.dtype), inputs, key, m, hold)
