"""The correlation models' filter and likelihood, on standardised residuals."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxgarch.core._arguments import Numbers, call, floats
from jaxgarch.errors import InputError
from jaxgarch.kernels.correlation.paths import Dynamics, correlations, decorrelated
from jaxgarch.kernels.correlation.recursion import (
    NAMES,
    Form,
    form_of,
    parameter_names,
    presample_under,
    targets_of,
)


def _loglik(form: Form, dynamics: Dynamics, z: jax.Array) -> jax.Array:
    return decorrelated(form, dynamics, z)[1].sum()


def _filtered(
    read: Callable[[Form, Dynamics, jax.Array], jax.Array],
    names: tuple[str, ...],
    convention: str,
    params: jax.Array,
    z: jax.Array,
    target: jax.Array | None,
) -> jax.Array:
    point = jnp.zeros(len(NAMES), z.dtype)
    for k, name in enumerate(names):
        point = point.at[NAMES.index(name)].set(params[k])
    targets = targets_of(z, convention)
    targets = targets if target is None else targets._replace(whole=target)
    presample = jnp.asarray(presample_under(convention), z.dtype)
    return read(form_of(list(names)), Dynamics(point, targets, presample), z)


def _checked(
    names: list[str], params: Numbers, residuals: Numbers, target: Numbers | None
) -> tuple[jax.Array, jax.Array, jax.Array | None]:
    z, point = floats(residuals), floats(params)
    if z.ndim != 2 or min(z.shape) < 2:
        raise InputError(
            f"residuals has shape {z.shape}, but needs rows of time and a column for each of two "
            "or more assets. Use jax.vmap for a batch."
        )
    if point.shape != (len(names),):
        raise InputError(f"params has shape {point.shape}, but must hold {names}.")
    if target is not None and floats(target).shape != (z.shape[1],) * 2:
        raise InputError(
            f"target has shape {floats(target).shape}, but there are {z.shape[1]} assets."
        )
    return point.astype(z.dtype), z, None if target is None else floats(target).astype(z.dtype)


def dcc_loglik(
    params: Numbers,
    residuals: Numbers,
    *,
    correlation: str = "dcc",
    dist: str = "normal",
    convention: str = "jaxgarch",
    target: Numbers | None = None,
) -> jax.Array:
    """The log-density of standardised residuals (periods, assets) under a correlation model.

    For the returns' log-likelihood, subtract the sum of the log volatilities. The options are those
    of `fit_dcc`. Where a correlation matrix is not positive definite, the result is NaN.

    Args:
        params: Those of a, b, g and nu that the model has, in that order.
        target: The long-run matrix; by default the residuals' covariance.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxgarch as jg
        >>> residuals = jnp.array([[1.0, 0.5], [-1.0, -1.5], [0.5, -0.5], [-0.5, 1.0]])
        >>> print(f"{jg.core.dcc_loglik(jnp.array([0.05, 0.9]), residuals):.2f}")
        -10.16
    """
    names = parameter_names(correlation, dist)
    arrays = _checked(names, params, residuals, target)
    return call(_filtered, (_loglik, tuple(names), convention), *arrays)


def dcc_correlation(
    params: Numbers,
    residuals: Numbers,
    *,
    correlation: str = "dcc",
    dist: str = "normal",
    convention: str = "jaxgarch",
    target: Numbers | None = None,
) -> jax.Array:
    """Each period's conditional correlation, as (periods, assets, assets).

    The arguments are those of `dcc_loglik`. Unlike a fit, this holds every date's matrix at once.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxgarch as jg
        >>> residuals = jnp.array([[1.0, 0.5], [-1.0, -1.5], [0.5, -0.5], [-0.5, 1.0]])
        >>> values = jg.core.dcc_correlation(jnp.array([0.05, 0.9]), residuals)[:, 0, 1]
        >>> [round(x, 2) for x in values.tolist()]
        [0.41, 0.42, 0.46, 0.44]
    """
    names = parameter_names(correlation, dist)
    arrays = _checked(names, params, residuals, target)
    return call(_filtered, (correlations, tuple(names), convention), *arrays)
