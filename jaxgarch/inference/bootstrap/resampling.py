"""How the bootstraps make their samples, so that each can be made again for its standard errors."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxgarch.engine.batches import fit_batch, fit_slots, information_at, series_batch
from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.draws import Seeds, noise_rows, resampled_rows, simulated_batch, weight_rows
from jaxgarch.engine.fingerprint import Identity, identity
from jaxgarch.engine.launch import sent
from jaxgarch.fitting.covariance import usable_covariances
from jaxgarch.fitting.fit_result import Fit, evaluation_of, fit_identity
from jaxgarch.kernels.batch import SeriesBatch
from jaxgarch.kernels.likelihood import Information
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.kernels.solver.newton import CONVERGED
from jaxgarch.models.model import Model
from jaxgarch.models.structure import free_mask
from jaxgarch.series.regressors import Columns

SCHEMES = ("residual", "weighted", "parametric")
WEIGHTS = ("multinomial", "exponential", "gamma")


class Scheme(NamedTuple):
    """One of `SCHEMES`. `weights` is one of `WEIGHTS`, or has a row for each replicate number."""

    name: str
    weights: str | np.ndarray | None
    burn: int
    seeds: Seeds


class Originals(NamedTuple):
    """The fits to bootstrap, a row each. Only the residual scheme needs `residuals`.

    With a realized measure these have a last axis, of each period's two noises.
    """

    model: Model
    params: np.ndarray
    returns: np.ndarray
    residuals: np.ndarray | None
    regressors: Columns | None = None
    first_variance: float | None = None


def bootstrap_samples(scheme: Scheme, fits: Originals, numbers: np.ndarray) -> SeriesBatch:
    """A series like the fit's own for each replicate number. `numbers` has a row for each fit."""
    model, length = fits.model, fits.returns.shape[1]
    if scheme.name == "weighted":
        if isinstance(scheme.weights, str):
            weights = weight_rows(
                scheme.weights, numbers.ravel(), length, model.hold_back, scheme.seeds
            )
        else:
            weights = np.asarray(scheme.weights)[numbers.ravel()]
        return _weighted(model, fits.returns, weights, fits.regressors)
    if scheme.name == "residual":
        noise = _resampled(np.asarray(fits.residuals), numbers, scheme.burn + length, scheme.seeds)
    else:
        noise = noise_rows(model, fits.params, numbers, scheme.burn + length, scheme.seeds)
    return simulated_batch(model, fits.params, noise, scheme.burn, *fits[-2:])


def weight_spread(law: str, length: int) -> float:
    """The weights' standard deviation, which is the replicates' spread over the estimator's."""
    return {"multinomial": 1 - 1 / length, "exponential": 1.0, "gamma": 1 / length}[law] ** 0.5


def _weighted(
    model: Model, returns: np.ndarray, weights: np.ndarray, regressors: Columns | None
) -> SeriesBatch:
    """Each row of `returns` under its share of the rows of `weights`.

    Weights for the terms that are held back may be left out.
    """
    count, length = returns.shape
    if weights.shape[1] < length:
        weights = np.pad(weights, ((0, 0), (model.hold_back, 0)))
    owners = np.arange(count).repeat(len(weights) // count)
    copies = sent(returns)[owners] if count > 1 else np.broadcast_to(returns, weights.shape)
    return series_batch(model, Inputs(copies, weights, regressors))


def _resampled(residuals: np.ndarray, numbers: np.ndarray, length: int, seeds: Seeds) -> np.ndarray:
    """Rows of noise, drawn from each fit's standardised residuals."""
    residuals = np.atleast_3d(residuals)
    centred = residuals - residuals.mean(axis=1, keepdims=True)
    return resampled_rows(centred / residuals.std(axis=1, keepdims=True), numbers, length, seeds)


@dataclass(frozen=True, eq=False)
class Resampling:
    """`length` is each replicate's, and is less than the fit's for a subsample."""

    fit: Fit
    scheme: str
    weights: str | np.ndarray | None
    length: int
    burn: int
    seed: int

    @property
    def subsampled(self) -> bool:
        return self.length < evaluation_of(self.fit).sample.fitted

    def identity(self) -> Identity:
        fields = {
            "fit": fit_identity(self.fit),
            "method": self.scheme,
            "weights": self.weights,
            "length": self.length,
            "burn": self.burn,
            "seed": self.seed,
        }
        return identity("Recipe", fields)

    def refit(self, replicates: int) -> Outputs:
        """Each replicate's "params" and "converged", and a subsample's "kurtosis"."""
        task = partial(_refit, self._scheme, self._originals, self.subsampled)
        return map_chunks(task, range(replicates), size=self._chunk_size, unit="refits")

    def std_errors(self, table: np.ndarray, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sandwich errors of the fit itself and of each usable replicate."""
        task = partial(_std_errors, self._scheme, self._originals)
        items = (np.flatnonzero(usable), table[usable])
        found = map_chunks(task, items, size=self._chunk_size, unit="standard errors")
        fitted = evaluation_of(self.fit)
        # Like the replicates' errors, these take no account of a variance target.
        return _sandwich_errors(fitted.model, fitted.sums)[0], found["errors"]

    def error_stretch(self, stretch: np.ndarray) -> float | np.ndarray:
        """A subsample's errors already have its own size; the weights' spread is not in them."""
        return 1.0 if self.scheme == "weighted" else stretch

    @property
    def _scheme(self) -> Scheme:
        return Scheme(self.scheme, self.weights, self.burn, (self.seed, 0))

    @property
    def _originals(self) -> Originals:
        fitted = evaluation_of(self.fit)
        sample = fitted.fitted_sample.part(slice(self.length))
        residuals = fitted.counted_noise[None]
        return Originals(
            fitted.model, fitted.point[None], sample.values[None], residuals, sample.regressors
        )

    @property
    def _chunk_size(self) -> int:
        return fit_slots(self.length + self.burn, 2)


def _refit(scheme: Scheme, fit: Originals, with_kurtosis: bool, numbers: range) -> Outputs:
    samples = bootstrap_samples(scheme, fit, np.asarray(numbers)[None])
    found = fit_batch(fit.model, samples, fit.params[0])
    outputs = {"params": found.params, "converged": found.status == CONVERGED}
    if with_kurtosis:
        sums = information_at(fit.model, found.params, samples, np.arange(len(numbers)))
        outputs["kurtosis"] = sums.kurtosis
    return outputs


def _std_errors(scheme: Scheme, fit: Originals, items: tuple[np.ndarray, np.ndarray]) -> Outputs:
    (numbers, table), model = items, fit.model
    samples = bootstrap_samples(scheme, fit, numbers[None])
    sums = information_at(model, table, samples, np.arange(len(numbers)))
    return {"errors": _sandwich_errors(model, sums)}


def _sandwich_errors(model: Model, sums: Information) -> np.ndarray:
    errors = np.zeros((len(sums.hessian), len(model.names)))
    variances = np.diagonal(usable_covariances(model, sums, "sandwich")[0], axis1=1, axis2=2)
    errors[:, free_mask(model)] = np.sqrt(variances)
    return errors
