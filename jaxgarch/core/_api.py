"""The public functions of `jaxgarch.core`. Each checks shapes and calls a kernel."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple, Unpack

import jax
import jax.numpy as jnp

from jaxgarch.core import _pure
from jaxgarch.core._arguments import (
    Numbers,
    OutsideTerms,
    call,
    columns_of,
    inputs_of,
    point_of,
    points_of,
    typed_key,
)
from jaxgarch.defaults import DEFAULT_BURN
from jaxgarch.errors import InputError
from jaxgarch.kernels.in_programs import rank_of_point
from jaxgarch.kernels.paths import series_loglik
from jaxgarch.kernels.recursion import measure_in
from jaxgarch.kernels.scope.alternatives import StatisticChoice, default_hold, statistic_for
from jaxgarch.kernels.scope.statistic import ScopeSpec
from jaxgarch.limits import (
    MAX_SIMULATED_VALUES,
    check_burn,
    check_count,
    check_horizon,
    check_limit,
    check_permutations,
    check_replicates,
)
from jaxgarch.models.model import Model
from jaxgarch.models.structure import check_has_measure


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


def _check_simulated(values: int, remedy: str) -> None:
    check_limit(f"That takes {values:,} simulated values", values, MAX_SIMULATED_VALUES, remedy)


def variance(
    model: Model, params: Numbers, returns: Numbers, **outside: Unpack[OutsideTerms]
) -> jax.Array:
    """The conditional variance of each return.

    Here and in the other functions, `outside` may hold `regressors` (a mapping from the model's
    regressor names to arrays), `mean_term` (taken from each return) and `variance_term` (added
    with omega at each step).
    """
    inputs = inputs_of(model, returns, None, outside)
    return call(_pure.variance, (model,), points_of(model, params, inputs.returns.dtype), inputs)


def loglik(
    model: Model,
    params: Numbers,
    returns: Numbers,
    weights: Numbers | None = None,
    **outside: Unpack[OutsideTerms],
) -> jax.Array:
    """The log-likelihood. Weights multiply its terms and leave the recursion alone."""
    inputs = inputs_of(model, returns, weights, outside)
    return call(series_loglik, (model,), point_of(model, params, inputs.returns.dtype), inputs)


def score(
    model: Model,
    params: Numbers,
    returns: Numbers,
    weights: Numbers | None = None,
    **outside: Unpack[OutsideTerms],
) -> jax.Array:
    """The gradient of `loglik` with respect to every parameter."""
    inputs = inputs_of(model, returns, weights, outside)
    return call(_pure.score, (model,), point_of(model, params), inputs)


def hessian(
    model: Model,
    params: Numbers,
    returns: Numbers,
    weights: Numbers | None = None,
    **outside: Unpack[OutsideTerms],
) -> jax.Array:
    """The matrix of second derivatives of `loglik`."""
    inputs = inputs_of(model, returns, weights, outside)
    return call(_pure.hessian, (model,), point_of(model, params), inputs)


def simulate(
    model: Model,
    params: Numbers,
    key: jax.Array,
    n: int,
    *,
    burn: int = DEFAULT_BURN,
    regressors: Mapping[str, Numbers] | None = None,
    with_measure: bool = False,
) -> jax.Array:
    """n returns, after `burn` more that are dropped. Regressors stay at their means until then.

    `with_measure` gives a `Realized` model's returns and measure, as the two rows of one array.
    """
    check_has_measure(model, with_measure)
    params = points_of(model, params)
    check_count("n", n, 1, MAX_SIMULATED_VALUES)
    check_count("burn", burn, 0, MAX_SIMULATED_VALUES)
    columns = columns_of(model, regressors, n, params.dtype)
    found = call(_pure.simulate, (model, n, burn), params, typed_key(key), columns)
    return jnp.stack([found.returns, measure_in(model, found)]) if with_measure else found.returns


def forecast_variance(
    model: Model,
    params: Numbers,
    returns: Numbers,
    horizon: int = 1,
    *,
    key: jax.Array | None = None,
    paths: int = 10_000,
    regressors: Mapping[str, Numbers] | None = None,
    future_regressors: Mapping[str, Numbers] | None = None,
) -> jax.Array:
    """The expected variance 1 to `horizon` periods beyond the returns.

    It comes from the closed form, or with a `key` from the mean of simulated paths, which is
    smooth in the parameters. With `jax.random.key(seed)` it equals `jg.forecast`'s. Where the
    law's tails make the expectation infinite, either way gives inf beyond the first period.
    """
    inputs = inputs_of(model, returns, None, {"regressors": regressors})
    dtype, horizon = inputs.returns.dtype, check_horizon(horizon)
    future = columns_of(model, future_regressors, horizon, dtype, "future_regressors")
    if key is not None:
        paths, key = check_count("paths", paths, 1, MAX_SIMULATED_VALUES), typed_key(key)
        _check_simulated(paths * horizon, "Lower paths or horizon.")
    params = point_of(model, params, dtype)
    return call(_pure.forecast_variance, (model, horizon, paths), params, inputs, future, key)


def fit(
    model: Model, returns: Numbers, weights: Numbers | None = None, **outside: Unpack[OutsideTerms]
) -> Estimate:
    """The maximum likelihood estimate. A failure is reported in `status` and raises nothing.

    Derivatives of any order, with respect to the data and the weights, come from the implicit
    function theorem, with active bounds held. They are NaN where it does not apply, as after a
    failure.
    """
    _check_free(model)
    return Estimate(*call(_pure.fit, (model,), inputs_of(model, returns, weights, outside)))


def lr_test(
    model: Model,
    params: Numbers,
    returns: Numbers,
    key: jax.Array,
    replicates: int = 19,
    *,
    burn: int = DEFAULT_BURN,
    regressors: Mapping[str, Numbers] | None = None,
) -> LikelihoodRatio:
    """Luger's Monte Carlo test that the parameters equal `params`.

    With `jax.random.key(seed)` it equals `jg.lr_test`'s. The p-value is NaN if no fit to the
    returns has a finite likelihood.
    """
    _check_free(model)
    inputs = inputs_of(model, returns, None, {"regressors": regressors})
    settings = (model, check_replicates(replicates, 1), check_burn(burn))
    _check_simulated(replicates * (burn + len(inputs.returns)), "Lower replicates.")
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
    **outside: Unpack[OutsideTerms],
) -> jax.Array:
    """ScoPe's rank of `params`, from 1 to m. With `jax.random.key(seed)` it equals `jg.scope`'s."""
    inputs = inputs_of(model, returns, None, outside)
    length = len(inputs.returns)
    m = check_permutations(m)
    hold = default_hold(model, statistic, length, hold)
    spec = ScopeSpec(model, statistic_for(statistic, hold, length), bool(standardize))
    params = point_of(model, params, inputs.returns.dtype)
    return call(rank_of_point, (spec, m, hold), params, inputs, typed_key(key))
