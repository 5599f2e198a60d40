"""Fitting one series, and evaluating a model at given parameters."""

from dataclasses import replace
from typing import Any, Unpack

import jax
import numpy as np
import pandas as pd

from jaxgarch.engine.batches import fit_pool, pool_widths
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.engine.launch import launch
from jaxgarch.errors import InputError
from jaxgarch.fitting.fit_result import Fit
from jaxgarch.kernels.solver.fitting import Estimates
from jaxgarch.kernels.solver.newton import STATUS_NAMES
from jaxgarch.kernels.solver.optax_fit import optax_kernel
from jaxgarch.kernels.solver.space import limit_names
from jaxgarch.models.model import Model
from jaxgarch.series.points import as_params, as_start
from jaxgarch.series.sample import Sample, check_model, place, prepare, warn


def labelled_fit(model: Model, sample: Sample, estimate: Estimates) -> Fit:
    """A `Fit` from one row of estimates."""
    at_bound = tuple(
        name for name, side in zip(limit_names(model), estimate.side, strict=True) if side
    )
    params = pd.Series(estimate.params, model.names, name="params", copy=True)
    return Fit(
        model, params, float(estimate.loglik), STATUS_NAMES[estimate.status], at_bound, sample
    )


def fit_sample(
    sample: Sample, model: Model, start: np.ndarray | None = None, optimizer: Any = "newton"
) -> Fit:
    pool = sample.pool(model)
    if optimizer == "newton" or not model.free_names:
        found = fit_pool(model, pool, start, alone=True)
    else:
        batch = (pool, np.broadcast_to(np.nan if start is None else start, (1, len(model.names))))
        found = launch(
            optax_kernel, (model, optimizer), batch, size=1, widths=(pool_widths(pool, 256), 0)
        )
    return labelled_fit(model, sample, jax.tree.map(lambda x: x[0], found))


def fit(
    returns: Any,
    model: Model | None = None,
    *,
    regressors: Any = None,
    start: Any = None,
    optimizer: Any = "newton",
    **run: Unpack[RunOptions],
) -> Fit:
    """Fit a model by maximum likelihood. A fit that does not converge warns and says so.

    Args:
        returns: A list, array or Series, oldest first.
        model: By default GARCH(1,1) with a constant mean and normal innovations.
        regressors: The columns that the model names, as a DataFrame, mapping or array.
        start: Start values by name, for any of the parameters. They are tried first.
        optimizer: "newton", "lbfgs", or any optax optimiser.
    """
    model = check_model(model)
    if optimizer not in ("newton", "lbfgs") and not hasattr(optimizer, "update"):
        raise InputError(
            f"optimizer must be 'newton', 'lbfgs' or an optax optimiser, not {optimizer!r}."
        )
    sample = prepare(returns, model, regressors)
    first = as_start(model, start)
    with running(run, "fit"):
        result = fit_sample(sample, model, first, optimizer)
    if not result.converged:
        warn(f"The fit did not converge ({result.status}). Do not rely on its estimates.")
    return result


def evaluate(returns: Any, model: Model | None, params: Any, *, regressors: Any = None) -> Fit:
    """A `Fit` at the given parameters, with no optimisation."""
    model = check_model(model)
    sample = prepare(returns, model, regressors, fewest=model.hold_back + 1)
    point = pd.Series(as_params(model, params), model.names, name="params")
    result = Fit(model, point, np.nan, "evaluated", (), sample)
    _, variance, terms = result._paths
    if not (sound := np.isfinite(variance) & (variance > 0)).all():
        bad = int(np.argmin(sound))
        raise InputError(
            f"At these parameters the variance is {variance[bad]:g} at {place(sample.index, bad)}. "
            f"Check that they are stable and suit init={model.init!r}."
        )
    return replace(result, loglik=float(terms[model.hold_back :].sum()))
