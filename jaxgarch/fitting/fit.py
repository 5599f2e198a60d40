"""Fitting one series, and evaluating a model at given parameters."""

from __future__ import annotations

from dataclasses import replace
from typing import Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgarch.engine.batches import fit_batch
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.errors import InputError, warn
from jaxgarch.fitting.fit_result import Fit, evaluation_of, returns_and_model
from jaxgarch.kernels.loops import rows_of
from jaxgarch.kernels.solver.fitting import Estimates, reached_limits
from jaxgarch.kernels.solver.newton import STATUS_NAMES
from jaxgarch.kernels.solver.optax_fit import OptaxSearch, Optimizer, chosen_search
from jaxgarch.models.model import Model
from jaxgarch.notes import Note
from jaxgarch.series.arrays import place
from jaxgarch.series.points import PointsLike, as_params, as_start, model_and_params
from jaxgarch.series.regressors import Regressors
from jaxgarch.series.sample import Sample, prepare


def labelled_fit(model: Model, sample: Sample, found: Estimates) -> Fit:
    """A `Fit` from the estimates for a batch of one."""
    estimate = rows_of(found, 0)
    reached = reached_limits(model, found.side, found.walled)
    at_bound = tuple(name for name, flags in reached.items() if flags[0])
    params = pd.Series(estimate.params, model.names, name="params", copy=True)
    return Fit(
        model, params, float(estimate.loglik), STATUS_NAMES[estimate.status], at_bound, sample
    )


def fit_sample(
    sample: Sample,
    model: Model,
    start: np.ndarray | None = None,
    search: OptaxSearch | None = None,
) -> Fit:
    estimates = fit_batch(model, sample.batch(model), start, alone=True, search=search)
    return labelled_fit(model, sample, estimates)


def warn_if_failed(result: Fit) -> None:
    if not result.converged:
        warn(
            Note(
                "not_converged",
                f"The fit did not converge ({result.status}). Do not rely on its estimates.",
            )
        )


def fit(
    returns: ArrayLike | Fit,
    model: Model | None = None,
    *,
    regressors: Regressors | None = None,
    start: PointsLike | None = None,
    optimizer: Optimizer = "newton",
    max_steps: int | None = None,
    **run: Unpack[RunOptions],
) -> Fit:
    """Fit a model by maximum likelihood. A fit that does not converge warns and says so.

    To fix or bound a parameter, give the `Model` its `fixed` or `bounds`. A fit needs two returns
    for each free parameter, plus two.

    Args:
        returns: A list, array or Series, oldest first. Wherever returns and a model go, a `Fit`
            gives its returns, and by default its model and regressors.
        model: By default GARCH(1,1) with a constant mean and normal innovations.
        regressors: The columns that the model names, as a DataFrame, mapping or array.
        start: Start values by name, for any of the parameters. They are tried first.
        optimizer: "newton", "lbfgs", or any optax optimiser.
        max_steps: The most steps that "lbfgs" or an optax optimiser may take; by default 8,000.
            A fit that stops there has the status "iteration limit".

    Examples:
        >>> import jaxgarch as jg
        >>> fit = jg.fit(100 * jg.example_returns(), jg.Model(jg.GJR()))
        >>> fit.params.round(2).to_dict()
        {'mu': -0.01, 'omega': 0.03, 'alpha1': 0.01, 'gamma1': 0.08, 'beta1': 0.94}
    """
    returns, model, regressors = returns_and_model(returns, model, regressors)
    search, sample = chosen_search(optimizer, max_steps), prepare(returns, model, regressors)
    first = as_start(model, start)
    with running(run, "fit"):
        result = fit_sample(sample, model, first, search)
    warn_if_failed(result)
    return result


def evaluate(
    returns: ArrayLike | Fit,
    model: Model | PointsLike | None = None,
    params: PointsLike | None = None,
    *,
    regressors: Regressors | None = None,
) -> Fit:
    """A `Fit` at the given parameters, with no optimisation. `evaluate(fit, params)` works too.

    Examples:
        >>> import jaxgarch as jg
        >>> params = {"mu": 0, "omega": 0.05, "alpha1": 0.1, "beta1": 0.85}
        >>> round(jg.evaluate(100 * jg.example_returns(), jg.Model(), params).loglik, 1)
        -5429.6
    """
    given, params = model_and_params(model, params)
    returns, model, regressors = returns_and_model(returns, given, regressors)
    sample = prepare(returns, model, regressors, fewest=model.hold_back + 1)
    point = pd.Series(as_params(model, params), model.names, name="params")
    result = Fit(model, point, np.nan, "evaluated", (), sample)
    _, variance, terms = evaluation_of(result).paths
    if not (sound := np.isfinite(variance) & (variance > 0)).all():
        bad = int(np.argmin(sound))
        raise InputError(
            f"At these parameters the variance is {variance[bad]:g} at {place(sample.index, bad)}. "
            f"Check that they are stable and suit init={model.init!r}."
        )
    return replace(result, loglik=float(terms[model.hold_back :].sum()))
