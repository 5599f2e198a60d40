"""The public functions of `jaxgarch.core`."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxgarch.errors import InputError
from jaxgarch.kernels.backend import Layout
from jaxgarch.kernels.batch import Block, Pool
from jaxgarch.kernels.draws import uniforms
from jaxgarch.kernels.paths import Filtered, filter_from, generate_from, initial_memory
from jaxgarch.kernels.ranking import sort_keys
from jaxgarch.kernels.recursion import Inputs, origin_of, resting_memory
from jaxgarch.kernels.scope.alternatives import default_hold, statistic_for
from jaxgarch.kernels.scope.trajectory import Orders, Setup, outranked
from jaxgarch.kernels.solver.fitting import fit_kernel
from jaxgarch.kernels.solver.implicit import params_tangent
from jaxgarch.limits import MAX_PERMUTATIONS, MAX_SIMULATED_VALUES, check_count
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Scalar

DEFAULT_BURN = 500


class Estimate(NamedTuple):
    """`status` is 0 when converged, and otherwise indexes `core.STATUS_NAMES`."""

    params: jax.Array
    loglik: jax.Array
    status: jax.Array


def _floats(values: Any) -> jax.Array:
    values = jnp.asarray(values)
    return values.astype(jnp.result_type(values, float))


def _columns(model: Model, regressors: Any, length: int, dtype: Any) -> dict[str, jax.Array] | None:
    given = dict(regressors or {})
    if set(given) != set(model._regressors):
        raise InputError(
            f"regressors must map exactly the model's regressors {list(model._regressors)} to "
            f"arrays, but it has {list(given)}."
        )
    return {name: _along(name, x, length, dtype) for name, x in given.items()} or None


def _along(name: str, values: Any, length: int, dtype: Any) -> Scalar:
    if values is not None and jnp.shape(values) != (length,):
        raise InputError(f"{name} has shape {jnp.shape(values)}, but there are {length} periods.")
    return None if values is None else jnp.asarray(values, dtype)


def _inputs(
    model: Model,
    returns: Any,
    weights: Any,
    regressors: Any = None,
    mean_term: Any = None,
    variance_term: Any = None,
) -> Inputs:
    returns = _floats(returns)
    if returns.ndim != 1 or len(returns) <= model.hold_back:
        raise InputError(
            f"returns has shape {returns.shape}, but must be one series longer than hold_back. "
            "Use jax.vmap for a batch."
        )
    shape = (len(returns), returns.dtype)
    if mean_term is not None:
        returns = returns - _along("mean_term", mean_term, *shape)
    columns = _columns(model, regressors, *shape)
    return Inputs(
        returns,
        _along("weights", weights, *shape),
        columns,
        _along("variance_term", variance_term, *shape),
    )


def _filtered(model: Model, params: Any, inputs: Inputs) -> tuple[Any, Filtered]:
    p = model._named(jnp.asarray(params, inputs.returns.dtype))
    length = len(inputs.returns)
    memory = initial_memory(model, p, inputs, origin_of(model, inputs.returns), length)
    return p, filter_from(model, p, memory, inputs, length)


def _loglik(model: Model, params: Any, inputs: Inputs) -> jax.Array:
    p, (shock, variances, _) = _filtered(model, params, inputs)
    kept = slice(model.hold_back, None)
    terms = model.dist.log_term(shock[kept], variances[kept], p)
    return jnp.sum(terms if inputs.weights is None else terms * inputs.weights[kept])


def variance(model: Model, params: Any, returns: Any, **outside: Any) -> jax.Array:
    """The conditional variance of each return.

    Here and in the other functions, `outside` may hold `regressors` (a mapping from the model's
    regressor names to arrays), `mean_term` (taken from each return) and `variance_term` (added
    with omega at each step).
    """
    return _filtered(model, params, _inputs(model, returns, None, **outside))[1].variance


def loglik(
    model: Model, params: Any, returns: Any, weights: Any = None, **outside: Any
) -> jax.Array:
    """The log-likelihood. Weights multiply its terms and leave the recursion alone."""
    return _loglik(model, params, _inputs(model, returns, weights, **outside))


def score(
    model: Model, params: Any, returns: Any, weights: Any = None, **outside: Any
) -> jax.Array:
    """The gradient of `loglik` with respect to every parameter."""
    return jax.jacfwd(_loglik, 1)(
        model, _floats(params), _inputs(model, returns, weights, **outside)
    )


def hessian(
    model: Model, params: Any, returns: Any, weights: Any = None, **outside: Any
) -> jax.Array:
    """The matrix of second derivatives of `loglik`."""
    inputs = _inputs(model, returns, weights, **outside)
    return jax.jacfwd(jax.jacfwd(_loglik, 1), 1)(model, _floats(params), inputs)


def simulate(
    model: Model,
    params: Any,
    key: jax.Array,
    n: int,
    *,
    burn: int = DEFAULT_BURN,
    regressors: Any = None,
) -> jax.Array:
    """n returns, after `burn` more that are dropped. Regressors stay at their means until then."""
    params = _floats(params)
    check_count("n", n, 1, MAX_SIMULATED_VALUES)
    check_count("burn", burn, 0, MAX_SIMULATED_VALUES)
    p = model._named(params)
    columns = _columns(model, regressors, n, params.dtype)
    columns = jax.tree.map(lambda x: jnp.concatenate([jnp.full(burn, x.mean()), x]), columns)
    noise = model.dist.quantile(uniforms(key, burn + n, params.dtype), p).astype(params.dtype)
    return generate_from(model, p, resting_memory(model, p), Inputs(noise, None, columns))[0][burn:]


def _solve(model: Model, inputs: Inputs) -> Any:
    length = len(inputs.returns)
    rows = jax.tree.map(lambda x: x[None], inputs)
    pool = Pool(rows, origin_of(model, rows.returns), jnp.full(1, length, jnp.int32))
    return jax.tree.map(lambda x: x[0], fit_kernel(model, Layout(), (pool, None), length))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _maximum(model: Model, inputs: Inputs) -> tuple[jax.Array, jax.Array]:
    found = _solve(model, inputs)
    return found.params, found.status.astype(found.params.dtype)


@_maximum.defjvp
def _maximum_jvp(model: Model, primals: Any, tangents: Any) -> Any:
    found = _solve(model, jax.lax.stop_gradient(primals[0]))
    status = found.status.astype(found.params.dtype)
    moved = params_tangent(
        model, partial(_loglik, model), found.params, found.side, *primals, *tangents
    )
    return (found.params, status), (moved, jnp.zeros_like(status))


@partial(jax.jit, static_argnums=0)
def _fit(model: Model, inputs: Inputs) -> Estimate:
    if not model.free_names:
        raise InputError("Every parameter is fixed, so there is nothing to fit.")
    params, status = _maximum(model, inputs)
    return Estimate(params, _loglik(model, params, inputs), status.astype(jnp.int32))


def fit(model: Model, returns: Any, weights: Any = None, **outside: Any) -> Estimate:
    """The maximum likelihood estimate. A failure is reported in `status` and raises nothing.

    First derivatives with respect to the data and the weights come from the implicit function
    theorem, with active bounds held.
    """
    inputs = _inputs(model, returns, weights, **outside)
    return _fit(model, inputs)


@partial(jax.jit, static_argnums=(0, 4, 5))
def _rank(
    setup: Setup, params: jax.Array, inputs: Inputs, key: jax.Array, m: int, hold: int
) -> jax.Array:
    length = len(inputs.returns)

    def shuffled(index: Scalar, size: int) -> jax.Array:
        return jnp.lexsort(sort_keys(key, index, size).T).astype(jnp.int32)

    moved = hold + jax.vmap(lambda i: shuffled(i, length - hold))(jnp.arange(1, m))
    rows = jnp.tile(jnp.arange(length, dtype=jnp.int32), (m, 1)).at[1:, hold:].set(moved)
    priority = shuffled(0, m)
    orders = Orders(rows, priority[0] > priority, jnp.int32(hold), jnp.int32(1), jnp.int32(m))
    origin = origin_of(setup.model, inputs.returns[None])
    block = Block(inputs, origin, jnp.full(1, length, jnp.int32), jnp.int32(length))
    return 1 + outranked(setup, Layout(wide=True), params[None], block, orders)[0]


def scope_rank(
    model: Model,
    params: Any,
    returns: Any,
    key: jax.Array,
    m: int = 100,
    *,
    standardize: bool = True,
    statistic: Any = "score",
    hold: int | None = None,
    **outside: Any,
) -> jax.Array:
    """ScoPe's rank of `params`, from 1 to m. With `jax.random.key(seed)` it equals `jg.scope`'s."""
    inputs = _inputs(model, returns, None, **outside)
    length = len(inputs.returns)
    m = check_count("m", m, 2, MAX_PERMUTATIONS)
    hold = default_hold(model, statistic, length, hold)
    setup = Setup(model, statistic_for(statistic, hold, length), bool(standardize))
    return _rank(setup, jnp.asarray(params, inputs.returns.dtype), inputs, key, m, hold)
