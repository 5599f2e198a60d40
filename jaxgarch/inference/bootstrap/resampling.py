"""How a fit's replicates are made, so that each can be made again for its standard errors."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from jaxgarch.engine.batches import fit_batch, fit_slots, information_at
from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.fingerprint import Identity, identity
from jaxgarch.fitting.covariance import usable_covariances
from jaxgarch.fitting.fit_result import Fit, evaluation_of, fit_identity
from jaxgarch.inference.bootstrap.samples import Originals, Scheme, bootstrap_samples
from jaxgarch.kernels.likelihood import Information
from jaxgarch.kernels.solver.newton import CONVERGED
from jaxgarch.models.model import Model
from jaxgarch.models.structure import free_mask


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
