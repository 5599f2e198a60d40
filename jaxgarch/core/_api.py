"""The public functions of `jaxgarch.core`. Each checks shapes and calls a kernel."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jaxgarch.core import _pure
from jaxgarch.core._arguments import (
    FilterState,
    Numbers,
    OutsideTerms,
    SeriesOptions,
    call,
    check_simulated,
    inputs_of,
    memory_of,
    point_of,
    points_of,
    typed_key,
)
from jaxgarch.defaults import DEFAULT_BURN
from jaxgarch.errors import InputError
from jaxgarch.kernels.covariance import covariance_at
from jaxgarch.kernels.in_programs import rank_of_point
from jaxgarch.kernels.paths import series_loglik
from jaxgarch.kernels.recursion import length_of
from jaxgarch.kernels.scope.alternatives import (
    StatisticChoice,
    default_hold,
    statistic_for,
    usual_hold,
)
from jaxgarch.kernels.scope.statistic import ScopeSpec
from jaxgarch.limits import (
    check_burn,
    check_choice,
    check_keywords,
    check_permutations,
    check_replicates,
)
from jaxgarch.models.model import Model


class Estimate(NamedTuple):
    """`status` is 0 when converged, and otherwise indexes `core.STATUS_NAMES`."""

    params: jax.Array
    loglik: jax.Array
    status: jax.Array


class LikelihoodRatio(NamedTuple):
    """`failed` counts the fits that did not converge, the observed sample's among them."""

    p_value: jax.Array
    statistic: jax.Array
    failed: jax.Array


def _check_free(model: Model) -> None:
    if not model.free_names:
        raise InputError("Every parameter is fixed, so there is nothing to fit.")


def variance(
    model: Model,
    params: Numbers,
    returns: Numbers,
    *,
    state: FilterState | None = None,
    **outside: Unpack[SeriesOptions],
) -> jax.Array:
    """The conditional variance of each return. With a `state`, the returns follow it.

    Here and in the other functions, `outside` may hold `regressors` (a mapping from the model's
    regressor names to arrays), `mean_term` (taken from each return), `variance_term` (added
    with omega at each step) and `length`. Only that many leading periods count, so series of
    unequal length can share a batch. A path is NaN in the padding, which may hold anything.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxgarch as jg
        >>> model, params = jg.Model(mean="zero"), jnp.array([0.05, 0.1, 0.85])
        >>> returns = jnp.array([0.5, -2.0, 1.0, 0.3])
        >>> values = jg.core.variance(model, params, returns)
        >>> [round(x, 2) for x in values.tolist()]
        [1.32, 1.2, 1.47, 1.4]
    """
    inputs = inputs_of(model, returns, None, outside, state)
    params = points_of(model, params, inputs.returns.dtype)
    return call(_pure.variance, (model,), params, inputs, memory_of(model, state))


def residuals(
    model: Model,
    params: Numbers,
    returns: Numbers,
    *,
    state: FilterState | None = None,
    **outside: Unpack[SeriesOptions],
) -> jax.Array:
    """Each return's shock over its volatility.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxgarch as jg
        >>> model, params = jg.Model(mean="zero"), jnp.array([0.05, 0.1, 0.85])
        >>> returns = jnp.array([0.5, -2.0, 1.0, 0.3])
        >>> values = jg.core.residuals(model, params, returns)
        >>> [round(x, 2) for x in values.tolist()]
        [0.44, -1.83, 0.83, 0.25]
    """
    inputs = inputs_of(model, returns, None, outside, state)
    params = point_of(model, params, inputs.returns.dtype)
    return call(_pure.residuals, (model,), params, inputs, memory_of(model, state))


def filter_state(
    model: Model,
    params: Numbers,
    returns: Numbers,
    *,
    state: FilterState | None = None,
    **outside: Unpack[SeriesOptions],
) -> FilterState:
    """The state after the returns, from which to `update`, forecast, simulate or filter on.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxgarch as jg
        >>> model, params = jg.Model(mean="zero"), jnp.array([0.05, 0.1, 0.85])
        >>> returns = jnp.array([0.5, -2.0, 1.0, 0.3])
        >>> state = jg.core.filter_state(model, params, returns[:2])
        >>> values = jg.core.variance(model, params, returns[2:], state=state)
        >>> [round(x, 2) for x in values.tolist()]
        [2.01, 1.86]
    """
    inputs = inputs_of(model, returns, None, outside, state)
    params = point_of(model, params, inputs.returns.dtype)
    return FilterState(call(_pure.memory, (model,), params, inputs, memory_of(model, state)))


def update(
    model: Model,
    params: Numbers,
    state: FilterState,
    value: Numbers,
    **outside: Unpack[OutsideTerms],
) -> FilterState:
    """The state after one more return. That `value` and each outside term are scalars.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxgarch as jg
        >>> model, params = jg.Model(mean="zero"), jnp.array([0.05, 0.1, 0.85])
        >>> state = jg.core.filter_state(model, params, jnp.array([0.5, -2.0, 1.0]))
        >>> state = jg.core.update(model, params, state, -4.0)
        >>> values = jg.core.forecast_variance(model, params, state=state, horizon=1)
        >>> [round(x, 2) for x in values.tolist()]
        [3.04]
    """
    check_keywords(outside, OutsideTerms)
    if any(np.ndim(x) for x in jax.tree.leaves((value, outside), lambda x: isinstance(x, list))):
        raise InputError(
            "core.update takes one period's scalars. For several, use core.filter_state(state=)."
        )
    returns, terms = jax.tree.map(lambda x: jnp.asarray(x)[None], (value, outside))
    dtype = jax.tree.leaves(memory_of(model, state))[0].dtype
    return filter_state(model, params, returns.astype(dtype), state=state, **terms)


def loglik(
    model: Model,
    params: Numbers,
    returns: Numbers,
    weights: Numbers | None = None,
    **outside: Unpack[SeriesOptions],
) -> jax.Array:
    """The log-likelihood. Weights multiply its terms and leave the recursion alone.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxgarch as jg
        >>> model, params = jg.Model(mean="zero"), jnp.array([0.05, 0.1, 0.85])
        >>> returns = jnp.array([0.5, -2.0, 1.0, 0.3])
        >>> print(f"{jg.core.loglik(model, params, returns):.2f}")
        -6.40
    """
    inputs = inputs_of(model, returns, weights, outside)
    return call(series_loglik, (model,), point_of(model, params, inputs.returns.dtype), inputs)


def score(
    model: Model,
    params: Numbers,
    returns: Numbers,
    weights: Numbers | None = None,
    **outside: Unpack[SeriesOptions],
) -> jax.Array:
    """The gradient of `loglik` with respect to every parameter.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxgarch as jg
        >>> model, params = jg.Model(mean="zero"), jnp.array([0.05, 0.1, 0.85])
        >>> returns = jnp.array([0.5, -2.0, 1.0, 0.3])
        >>> values = jg.core.score(model, params, returns)
        >>> [round(x, 2) for x in values.tolist()]
        [0.16, -1.42, 0.22]
    """
    inputs = inputs_of(model, returns, weights, outside)
    return call(_pure.score, (model,), point_of(model, params), inputs)


def hessian(
    model: Model,
    params: Numbers,
    returns: Numbers,
    weights: Numbers | None = None,
    **outside: Unpack[SeriesOptions],
) -> jax.Array:
    """The matrix of second derivatives of `loglik`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxgarch as jg
        >>> model, params = jg.Model(mean="zero"), jnp.array([0.05, 0.1, 0.85])
        >>> returns = jnp.array([0.5, -2.0, 1.0, 0.3])
        >>> values = jnp.diag(jg.core.hessian(model, params, returns))
        >>> [round(x, 1) for x in values.tolist()]
        [-4.9, 0.7, -10.9]
    """
    inputs = inputs_of(model, returns, weights, outside)
    return call(_pure.hessian, (model,), point_of(model, params), inputs)


def covariance(
    model: Model,
    params: Numbers,
    returns: Numbers,
    *,
    kind: str = "sandwich",
    **outside: Unpack[SeriesOptions],
) -> jax.Array:
    """The covariance of the estimates `params`: "sandwich", "hessian" or "opg", as in `Fit.cov`.

    A parameter that is fixed, on a bound or unidentified has NaN, and the others treat it as known.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxgarch as jg
        >>> returns = jnp.array(100 * jg.example_returns().to_numpy())
        >>> model = jg.Model(mean="zero")
        >>> params = jg.core.fit(model, returns).params
        >>> values = jnp.sqrt(jnp.diag(jg.core.covariance(model, params, returns)))
        >>> [round(x, 2) for x in values.tolist()]
        [0.02, 0.01, 0.01]
    """
    _check_free(model)
    check_choice("kind", kind, ("sandwich", "hessian", "opg"))
    if model.variance_targeting:
        raise InputError("core.covariance leaves out the error of a variance target. Use Fit.cov.")
    inputs = inputs_of(model, returns, None, outside)
    params = point_of(model, params, inputs.returns.dtype)
    return call(covariance_at, (model, kind), params, inputs)


def fit(
    model: Model,
    returns: Numbers,
    weights: Numbers | None = None,
    *,
    start: Numbers | None = None,
    **outside: Unpack[SeriesOptions],
) -> Estimate:
    """The maximum likelihood estimate. A failure is reported in `status` and raises nothing.

    Derivatives of any order, with respect to the data and the weights, come from the implicit
    function theorem, with active bounds held. They are NaN where it does not apply, as after a
    failure. `start` is tried first, and a NaN in it leaves that parameter to the solver.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxgarch as jg
        >>> returns = jnp.array(100 * jg.example_returns().to_numpy())
        >>> values = jg.core.fit(jg.Model(mean="zero"), returns).params
        >>> [round(x, 2) for x in values.tolist()]
        [0.04, 0.06, 0.93]
    """
    _check_free(model)
    inputs = inputs_of(model, returns, weights, outside)
    start = None if start is None else point_of(model, start, inputs.returns.dtype)
    return Estimate(*call(_pure.fit, (model,), inputs, start))


def lr_test(
    model: Model,
    params: Numbers,
    returns: Numbers,
    key: jax.Array,
    replicates: int = 19,
    *,
    burn: int = DEFAULT_BURN,
    regressors: Mapping[str, Numbers] | None = None,
    length: Numbers | None = None,
) -> LikelihoodRatio:
    """Luger's Monte Carlo test that the parameters equal `params`.

    With `jax.random.key(seed)` it equals `jg.lr_test`'s. The p-value is NaN if no fit to the
    returns has a finite likelihood.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import jaxgarch as jg
        >>> model, params = jg.Model(mean="zero"), jnp.array([0.05, 0.1, 0.85])
        >>> returns = jnp.array(100 * jg.example_returns().to_numpy())
        >>> test = jg.core.lr_test(model, params, returns, jax.random.key(0), replicates=19)
        >>> print(f"{test.p_value:.2f}")
        0.05
    """
    _check_free(model)
    inputs = inputs_of(model, returns, None, {"regressors": regressors, "length": length})
    settings = (model, check_replicates(replicates, 1), check_burn(burn))
    check_simulated(replicates * (burn + len(inputs.returns)), "Lower replicates.")
    params = point_of(model, params, inputs.returns.dtype)
    return LikelihoodRatio(*call(_pure.lr_test, settings, params, inputs, typed_key(key)))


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
    **outside: Unpack[SeriesOptions],
) -> jax.Array:
    """ScoPe's rank of `params`, from 1 to m. With `jax.random.key(seed)` it equals `jg.scope`'s.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import jaxgarch as jg
        >>> model, params = jg.Model(mean="zero"), jnp.array([0.05, 0.1, 0.85])
        >>> returns = jnp.array(100 * jg.example_returns().to_numpy())
        >>> print(jg.core.scope_rank(model, params, returns, jax.random.key(0), m=20))
        20
    """
    inputs = inputs_of(model, returns, None, outside)
    length = len(inputs.returns)
    m = check_permutations(m)
    own_hold = None
    if inputs.present is not None:
        if callable(statistic):
            raise InputError("A statistic of your own sees whole series, so it takes no length.")
        usual = usual_hold(statistic, length_of(inputs)) if hold is None else hold
        own_hold = jnp.maximum(usual, model.hold_back).astype(jnp.int32)
    hold = default_hold(model, statistic, length, hold)
    spec = ScopeSpec(model, statistic_for(statistic, hold, length), bool(standardize))
    params = point_of(model, params, inputs.returns.dtype)
    return call(rank_of_point, (spec, m, hold), params, inputs, typed_key(key), own_hold)
