"""`restriction_test`: fixed values, a persistence or a nested model, against the fit's model.

The bootstrap simulates series from the restricted fit, with its resampled residuals, and fits both
models to each. Then p = (1 + the number of LR* >= LR) / (replicates + 1), where each LR is first
divided by its own series' `tail_factor`.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple, Unpack

import numpy as np
import pandas as pd
from scipy import special

from jaxgarch.defaults import DEFAULT_BURN, TEST_METHODS
from jaxgarch.engine.batches import fit_batch, series_batch
from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.errors import InputError
from jaxgarch.fitting.cautions import normal_fit_tail_note
from jaxgarch.fitting.evaluation import Evaluation
from jaxgarch.fitting.fit_result import Fit, cautions_of, check_fit, evaluation_of, fit_identity
from jaxgarch.inference.bootstrap.resampling import Scheme
from jaxgarch.inference.hypotheses.largest import NullSearch, PValue, lr_p_value, scope_p_value
from jaxgarch.inference.hypotheses.nesting import Null, Restriction, restriction_of
from jaxgarch.inference.hypotheses.resampled import tail_factor, under_null
from jaxgarch.inference.hypotheses.result import RestrictionTest, bootstrap_p_value, failure_notes
from jaxgarch.inference.lr.algorithms import likelihood_ratio
from jaxgarch.kernels.batch import SeriesBatch
from jaxgarch.kernels.solver.fitting import Estimates
from jaxgarch.kernels.solver.newton import CONVERGED
from jaxgarch.limits import (
    check_burn,
    check_choice,
    check_permutations,
    check_permuted_values,
    check_replicates,
    check_seed,
)
from jaxgarch.models.model import Model
from jaxgarch.models.structure import observed_columns, variance_names
from jaxgarch.wording import option

_CANDIDATES = 128


class RestrictionRequest(NamedTuple):
    """The search for the largest p-value may end at one that is above `enough`."""

    restriction: Restriction
    method: str
    replicates: int
    burn: int
    enough: float = 1.0


def checked_request(
    model: Model, null: Null, method: str, replicates: int, burn: int, length: int
) -> RestrictionRequest:
    check_choice("method", method, TEST_METHODS)
    restriction, replicates = restriction_of(model, null), check_replicates(replicates, 1)
    if method == "scope":
        check_permuted_values(check_permutations(replicates + 1), length)
        unseen = set(restriction.values) - {*variance_names(model), *dict(model.fixed)}
        if unseen:
            raise InputError(
                f"ScoPe tests the variance's recursion, and not {', '.join(sorted(unseen))}. "
                f"Use {option('method', 'bootstrap')}."
            )
    return RestrictionRequest(restriction, method, replicates, check_burn(burn))


def _null_fits(null: Model, start: np.ndarray | None, batch: SeriesBatch) -> Estimates:
    columns = {name: (batch.inputs.regressors or {})[name] for name in observed_columns(null)}
    inputs = batch.inputs._replace(regressors=columns or None)
    # The presample's moments depend on the mean's lags.
    return fit_batch(null, series_batch(null, inputs), start)


def _null_estimates(null: Model, start: np.ndarray, batch: SeriesBatch) -> Outputs:
    return {"null": _null_fits(null, start, batch).params}


def _both_fits(restriction: Restriction, start: np.ndarray | None, batch: SeriesBatch) -> Outputs:
    """The wider fit starts from the restricted one, and so cannot end below it."""
    held = _null_fits(restriction.null, start, batch)
    model, points = restriction.model, restriction.embedded(held.params)
    free = fit_batch(model, batch, points)
    in_mean = {item.name for item in model.mean.parameters} & set(restriction.values)
    ratio = likelihood_ratio(free.loglik, held.loglik)
    return {
        "ratio": ratio,
        "factor": np.ones_like(ratio) if in_mean else tail_factor(model, points, batch),
        "failed": (held.status != CONVERGED) | (free.status != CONVERGED),
        "null": held.params,
        "params": free.params,
        "loglik": free.loglik,
    }


def _bootstrap_p_value(
    fitted: Evaluation, request: RestrictionRequest, seed: int, start: np.ndarray, observed: float
) -> PValue:
    restriction = request.restriction
    # Residuals would keep their own distribution, which is what such a null restricts.
    name = "parametric" if restriction.restricts_law else "residual"
    scheme = Scheme(name, None, request.burn, (seed, 0))
    refits = under_null(fitted, partial(_both_fits, restriction, start), scheme, request.replicates)
    noise = "from the null's distribution" if name == "parametric" else "with a fourth moment"
    return PValue(
        bootstrap_p_value(observed, refits["ratio"] / refits["factor"]),
        "approximate",
        f"in large samples, for i.i.d. innovations {noise}, and other parameters "
        "that are not on a bound.",
        [*filter(None, [normal_fit_tail_note(fitted)]), *failure_notes(False, refits["failed"])],
    )


def tested_restriction(fit: Fit, request: RestrictionRequest, seed: int) -> RestrictionTest:
    restriction, method, replicates, burn, enough = request
    model, sample = fit.model, evaluation_of(fit).fitted_sample
    observed = _both_fits(restriction, None, sample.batch(model))
    ratio, start, params, loglik = (observed[x][0] for x in ("ratio", "null", "params", "loglik"))
    if not np.isfinite(ratio):
        raise InputError(f"The returns have no finite likelihood under the null, {restriction}.")
    if fit.converged and fit.loglik > loglik:
        ratio, params, loglik = ratio + 2 * (fit.loglik - loglik), fit.params, fit.loglik
    point = pd.Series(restriction.embedded(start[None])[0], model.names)
    fitted = Evaluation(model, point, sample)
    if method == "bootstrap":
        p = _bootstrap_p_value(fitted, request, seed, start, ratio / observed["factor"][0])
    else:
        estimates = partial(_null_estimates, restriction.null, start)
        scheme = Scheme("residual", None, burn, (seed, 1))
        spread = under_null(fitted, estimates, scheme, _CANDIDATES)["null"]
        search = NullSearch(restriction, start, spread, replicates, seed, enough)
        if method == "scope":
            p = scope_p_value(fitted, search)
        else:
            best = Evaluation(model, pd.Series(params, model.names), sample)
            p = lr_p_value(best, search, loglik, burn)
    notes = [*cautions_of(fit), *failure_notes(observed["failed"][0], np.zeros(0)), *p.notes]
    return RestrictionTest(
        model,
        str(restriction),
        method,
        float(ratio),
        p.value,
        float(special.chdtrc(restriction.df, ratio)),
        restriction.df,
        p.guarantee,
        p.assumption,
        replicates,
        pd.DataFrame({"estimate": params, "null": point}),
        tuple(notes),
    )


def restriction_test(
    fit: Fit,
    null: Null,
    *,
    method: str = "bootstrap",
    replicates: int = 999,
    seed: int = 0,
    burn: int = DEFAULT_BURN,
    **run: Unpack[RunOptions],
) -> RestrictionTest:
    """Test a hypothesis that fixes some parameters and leaves the others free.

    A nested model must be the fit's own with some terms switched off. Give any other special case
    as values, such as `{"delta": 2}`. "scope" takes no null on the mean or the distribution, and is
    approximate for one that depends on the variance's scale.

    Args:
        null: Values of parameters or of the persistence, as in `{"gamma1": 0}` or
            `{"persistence": 1}`, or a `Model` that is nested in the fit's.
        method: "bootstrap" resamples the restricted fit's residuals. "scope" and "lr" take the
            largest p-value over the null set, of ScoPe's robust test or of Luger's Monte Carlo
            test. Those two are valid in finite samples, and have less power.
        replicates: The number of simulated series or permutations behind a p-value.
        burn: Periods simulated and dropped before each series.

    Examples:
        >>> import jaxgarch as jg
        >>> fit = jg.fit(100 * jg.example_returns(), jg.Model(jg.GJR()))
        >>> jg.restriction_test(fit, {"gamma1": 0}, replicates=99).p_value
        0.01
    """
    fit, seed = check_fit(fit), check_seed(seed)
    request = checked_request(fit.model, null, method, replicates, burn, len(fit.returns))
    with running(
        run,
        ("restriction_test", fit_identity(fit), request, seed),
        fitted=2 * request.replicates * len(fit.returns),
    ):
        return tested_restriction(fit, request, seed)
