"""Bootstraps of a fit: Varga and Zempléni's weighted one, and the residual and parametric ones."""

from __future__ import annotations

from typing import Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgarch.defaults import DEFAULT_BURN
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.errors import InputError
from jaxgarch.fitting.cautions import normal_fit_tail_note
from jaxgarch.fitting.fit_result import Fit, cautions_of, check_fit, evaluation_of
from jaxgarch.inference.bootstrap.of_panel import bootstrap_panel
from jaxgarch.inference.bootstrap.resampling import SCHEMES, WEIGHTS, Resampling, weight_spread
from jaxgarch.inference.bootstrap.result import Bootstrap
from jaxgarch.limits import (
    check_burn,
    check_choice,
    check_count,
    check_replicates,
    check_seed,
    refuse_options,
)
from jaxgarch.multivariate.result import DCCFit
from jaxgarch.notes import Note
from jaxgarch.series.arrays import as_floats
from jaxgarch.series.ordering import is_unlabelled, matching_rows
from jaxgarch.series.sample import fewest_for
from jaxgarch.wording import ONE_SERIES_ONLY, either, keyword, option


def _checked_weights(weights: ArrayLike, fit: Fit) -> tuple[np.ndarray, float]:
    rows, length = as_floats("weights", weights), evaluation_of(fit).sample.fitted
    # pandas numbers columns that have no labels, from 0.
    if isinstance(weights, pd.DataFrame) and not weights.columns.equals(pd.RangeIndex(length)):
        wanted = evaluation_of(fit).fitted_sample.index
        if not is_unlabelled(weights.columns, wanted):
            found = matching_rows(weights.columns, wanted, "table of weights")
            rows = rows if found is None else rows[:, found]
    if rows.ndim != 2 or rows.shape[1] != length or len(rows) < 2:
        raise InputError(
            f"weights has shape {rows.shape}, but needs a row of {length} for each of several "
            "replicates."
        )
    if (bad := ~(np.isfinite(rows) & (rows >= 0))).any():
        row, column = np.argwhere(bad)[0]
        raise InputError(
            f"weights[{row}, {column}] is {rows[row, column]:g}, but weights must be finite and "
            "not negative."
        )
    means = rows[:, fit.model.hold_back :].mean(axis=1, keepdims=True)
    if not means.all():
        raise InputError(f"Row {np.argmin(means)} of weights is all zero.")
    rows = rows / means
    spread = float(rows[:, fit.model.hold_back :].std())
    if spread < 1e-9:
        raise InputError("The weights do not vary, so every replicate would equal the fit.")
    return rows, spread


def bootstrap(
    fit: Fit | DCCFit,
    *,
    method: str = "residual",
    weights: ArrayLike | None = None,
    replicates: int | None = None,
    subsample: int | None = None,
    burn: int = DEFAULT_BURN,
    seed: int = 0,
    **run: Unpack[RunOptions],
) -> Bootstrap:
    """Refit the model on many resampled series, as one batch.

    For a `DCCFit` it resamples whole rows of the decorrelated residuals, runs them through the
    fitted correlations and margins, and refits both stages. It then takes `replicates` and `seed`.

    `params` holds the replicates as they were estimated. Intervals first rescale them to the
    estimator's own spread, so an interval can cross a bound.

    Args:
        method: "residual" resamples the standardised residuals, "parametric" draws from the fitted
            distribution, and "weighted" reweights the likelihood's terms.
        weights: For "weighted": "multinomial" (the default), "exponential", "gamma", or an array
            with a row for each replicate.
        replicates: By default 999, the number of rows of `weights`, or 199 for a `DCCFit`.
        subsample: For "residual": the length of each replicate, in Hall and Yao's m-out-of-n
            bootstrap for heavy tails.
        burn: Periods simulated and dropped before each replicate.

    Examples:
        >>> import jaxgarch as jg
        >>> fit = jg.fit(100 * jg.example_returns())
        >>> refits = jg.bootstrap(fit, replicates=199)
        >>> refits.intervals(0.9).loc["beta1", ["lower", "upper"]].astype(float).round(2).tolist()
        [0.9, 0.95]
    """
    if isinstance(fit, DCCFit):
        refuse_options(
            ONE_SERIES_ONLY,
            method=method != "residual",
            weights=weights is not None,
            subsample=subsample is not None,
            burn=burn != DEFAULT_BURN,
        )
        return bootstrap_panel(fit, replicates, seed, run)
    fit = check_fit(fit)
    check_choice("method", method, SCHEMES)
    fitted = evaluation_of(fit)
    model, length = fit.model, fitted.sample.fitted
    if not model.free_names:
        raise InputError(
            "Every parameter is fixed, so there is nothing to bootstrap. "
            f"Leave one out of {keyword('fixed')}."
        )
    usual_weights = weights is None or (isinstance(weights, str) and weights == WEIGHTS[0])
    if method != "weighted" and not usual_weights:
        raise InputError(f"{option('weights')} apply to {option('method', 'weighted')} only.")
    if method != "residual" and subsample is not None:
        raise InputError(f"{option('subsample')} applies to {option('method', 'residual')} only.")
    label, stretch = f"{method} bootstrap", 1.0
    chosen: str | np.ndarray | None = None if weights is None else WEIGHTS[0]
    if method == "weighted" and (weights is None or isinstance(weights, str)):
        chosen = weights or WEIGHTS[0]
        check_choice("weights", chosen, WEIGHTS)
        label, stretch = f"{label} ({chosen})", 1 / weight_spread(chosen, fit.nobs)
    elif method == "weighted" and weights is not None:
        chosen, spread = _checked_weights(weights, fit)
        if replicates not in (None, len(chosen)):
            raise InputError(f"replicates is {replicates}, but weights has {len(chosen)} rows.")
        replicates, stretch = len(chosen), 1 / spread
    replicates = check_replicates(999 if replicates is None else replicates, 2)
    size = length
    if subsample is not None:
        size = check_count("subsample", subsample, fewest_for(model), length)
    resampling = Resampling(fit, method, chosen, size, check_burn(burn), check_seed(seed))

    scheme = (method, chosen, size, burn, seed, replicates)
    with running(
        run,
        ("bootstrap", model, fitted.point, fitted.sample.identity(), *scheme),
        fitted=replicates * size,
    ):
        found = resampling.refit(replicates)
        stretches = np.full(replicates, stretch)
        if resampling.subsampled:
            # Hall and Yao studentise by the spread of the squared residuals.
            label = f"{size}-out-of-{length} {label}"
            stretches = np.sqrt(
                size / length * (fitted.information.kurtosis[0] - 1) / (found["kurtosis"] - 1)
            )
    converged = found["converged"] & np.isfinite(stretches)
    table = pd.DataFrame(found["params"], columns=list(model.names))
    return Bootstrap(
        label,
        fit.params.copy(),
        table,
        converged,
        _notes(resampling, converged),
        stretches,
        resampling,
    )


def _notes(resampling: Resampling, converged: np.ndarray) -> tuple[Note, ...]:
    fit, notes = resampling.fit, []
    if not converged.all():
        notes.append(
            Note(
                "failed_replicates",
                f"{(~converged).sum()} of {len(converged)} refits failed and are left out.",
            )
        )
    notes += cautions_of(fit)
    if fit.at_bound:
        notes.append(
            Note(
                "biased_estimate",
                f"The estimate is on a bound ({', '.join(fit.at_bound)}), where bootstraps are not "
                "consistent.",
            )
        )
    if not resampling.subsampled and (tails := normal_fit_tail_note(evaluation_of(fit))):
        notes.append(
            Note(
                "fourth_moment",
                f"{tails} The residual bootstrap with "
                f"{either('a subsample', '--subsample')} allows for such tails.",
            )
        )
    return tuple(notes)
