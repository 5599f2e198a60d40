"""Bootstraps of a fit: Varga and Zempléni's weighted one, and the residual and parametric ones."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxgarch.core._api import DEFAULT_BURN
from jaxgarch.engine.batches import fit_pool, fit_slots, information_at
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.engine.draws import innovations
from jaxgarch.errors import InputError
from jaxgarch.fitting.covariance import usable_covariances
from jaxgarch.fitting.fit_result import Fit, check_fit
from jaxgarch.fitting.residual_tests import heavy_tail_note
from jaxgarch.inference.bootstrap.result import Bootstrap
from jaxgarch.inference.bootstrap.samples import (
    METHODS,
    WEIGHTS,
    draw_weights,
    resampled,
    simulated_pool,
    weight_spread,
    weighted_pool,
)
from jaxgarch.inference.regions.ellipsoid import full_covariance
from jaxgarch.kernels.batch import Pool
from jaxgarch.kernels.solver.newton import CONVERGED
from jaxgarch.limits import MAX_LENGTH, MAX_REPLICATES, check_choice, check_count, check_seed
from jaxgarch.series.sample import as_floats, fewest_for


@dataclass(frozen=True, eq=False)
class Recipe:
    """How replicate i is made, so that it can be made again for its standard errors."""

    fit: Fit
    method: str
    weights: Any
    length: int
    burn: int
    seed: int

    def pool(self, residuals: np.ndarray, numbers: np.ndarray) -> Pool:
        model, point, seeds = self.fit.model, self.fit._point[None], (self.seed, 0)
        sample = self.fit._fitted_sample.part(slice(self.length))
        if self.method == "weighted":
            if isinstance(self.weights, str):
                weights = draw_weights(self.weights, numbers, self.fit.nobs, seeds)
            else:
                weights = self.weights[numbers]
            return weighted_pool(model, sample.values[None], weights, sample.regressors)
        if self.method == "residual":
            noise = resampled(residuals[None], numbers[None], self.burn + self.length, seeds)
        else:
            noise = innovations(model, point, numbers, self.burn + self.length, seeds)
        return simulated_pool(model, point, noise, self.burn, sample.regressors)

    def refit(self, residuals: np.ndarray, numbers: range) -> dict[str, np.ndarray]:
        model, pool = self.fit.model, self.pool(residuals, np.asarray(numbers))
        found = fit_pool(model, pool, self.fit._point)
        result = {"params": found.params, "converged": found.status == CONVERGED}
        if self.subsampled:
            result["kurtosis"] = information_at(
                model, found.params, pool, np.arange(len(numbers))
            ).kurtosis
        return result

    @property
    def subsampled(self) -> bool:
        return self.length < self.fit._sample.fitted

    def run(self, task: Any, items: Any, unit: str) -> Any:
        size = fit_slots(self.length + self.burn, 2)
        return map_chunks(partial(task, self.fit._counted_residuals), items, size=size, unit=unit)

    def _errors_of(self, residuals: np.ndarray, items: tuple[np.ndarray, np.ndarray]) -> Any:
        model = self.fit.model
        sums = information_at(
            model, items[1], self.pool(residuals, items[0]), np.arange(len(items[0]))
        )
        errors = np.zeros_like(items[1])
        variances = np.diagonal(usable_covariances(model, sums, "sandwich")[0], axis1=1, axis2=2)
        errors[:, np.isin(model.names, model.free_names)] = np.sqrt(variances)
        return {"errors": errors}

    def std_errors(self, table: np.ndarray, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sandwich errors of the fit itself and of each usable replicate."""
        found = self.run(
            self._errors_of, (np.flatnonzero(usable), table[usable]), "standard errors"
        )
        return np.sqrt(np.diag(full_covariance(self.fit)[0])), found["errors"]

    def error_stretch(self, stretch: np.ndarray) -> Any:
        """A subsample's errors already have its own size; the weights' spread is not in them."""
        return 1.0 if self.method == "weighted" else stretch


def _checked_weights(weights: Any, fit: Fit) -> tuple[np.ndarray, float]:
    rows, length = as_floats("weights", weights), fit._sample.fitted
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
    fit: Fit,
    *,
    method: str = "residual",
    weights: Any = None,
    replicates: int | None = None,
    subsample: int | None = None,
    burn: int = DEFAULT_BURN,
    seed: int = 0,
    **run: Unpack[RunOptions],
) -> Bootstrap:
    """Refit the model on many resampled series, as one batch.

    Args:
        method: "residual" resamples the standardised residuals, "parametric" draws from the fitted
            law, and "weighted" reweights the likelihood's terms.
        weights: For "weighted": "multinomial" (the default), "exponential", "gamma", or an array
            with a row for each replicate.
        replicates: By default 999, or the number of rows of `weights`.
        subsample: For "residual": the length of each replicate, in Hall and Yao's m-out-of-n
            bootstrap for heavy tails.
        burn: Periods simulated and dropped before each replicate.
    """
    fit = check_fit(fit)
    check_choice("method", method, METHODS)
    model, length, stretch = fit.model, fit._sample.fitted, 1.0
    if not model.free_names:
        raise InputError("Every parameter is fixed, so there is nothing to bootstrap.")
    usual_weights = weights is None or (isinstance(weights, str) and weights == WEIGHTS[0])
    if method != "weighted" and not usual_weights:
        raise InputError("weights apply to method='weighted' only.")
    if method != "residual" and subsample is not None:
        raise InputError("subsample applies to method='residual' only.")
    label = f"{method} bootstrap"
    if method == "weighted" and (weights is None or isinstance(weights, str)):
        weights = weights or WEIGHTS[0]
        check_choice("weights", weights, WEIGHTS)
        label = f"{label} ({weights})"
        stretch = 1 / weight_spread(weights, fit.nobs)
    elif method == "weighted":
        weights, spread = _checked_weights(weights, fit)
        if replicates not in (None, len(weights)):
            raise InputError(f"replicates is {replicates}, but weights has {len(weights)} rows.")
        replicates, stretch = len(weights), 1 / spread
    replicates = check_count(
        "replicates", 999 if replicates is None else replicates, 2, MAX_REPLICATES
    )
    size = length
    if subsample is not None:
        size = check_count("subsample", subsample, fewest_for(model), length)
    recipe = Recipe(
        fit, method, weights, size, check_count("burn", burn, 0, MAX_LENGTH), check_seed(seed)
    )

    scheme = (method, weights, size, burn, seed, replicates)
    with running(run, ("bootstrap", model, fit._point, fit._sample, *scheme)):
        found = recipe.run(recipe.refit, range(replicates), "refits")
        stretches = np.full(replicates, stretch)
        if recipe.subsampled:
            # Hall and Yao studentise by the spread of the squared residuals.
            label = f"{size}-out-of-{length} {label}"
            stretches = np.sqrt(
                size / length * (fit._information.kurtosis[0] - 1) / (found["kurtosis"] - 1)
            )
    converged = found["converged"] & np.isfinite(stretches)
    table = pd.DataFrame(found["params"], columns=list(model.names))
    return Bootstrap(
        label, fit.params.copy(), table, converged, _notes(recipe, converged), stretches, recipe
    )


def _notes(recipe: Recipe, converged: np.ndarray) -> tuple[str, ...]:
    fit, notes = recipe.fit, []
    if not converged.all():
        notes.append(f"{(~converged).sum()} of {len(converged)} refits failed and are left out.")
    if fit.status not in ("converged", "evaluated"):
        notes.append("The fit itself did not converge.")
    if fit.at_bound:
        notes.append(
            f"The estimate is on a bound ({', '.join(fit.at_bound)}), where bootstraps are not "
            "consistent."
        )
    if (
        fit.model.dist.label == "normal"
        and not recipe.subsampled
        and (tails := heavy_tail_note(fit._counted_residuals))
    ):
        notes.append(f"{tails} The residual bootstrap with a subsample allows for such tails.")
    return tuple(notes)
