"""Series that are resampled under a null hypothesis, and a statistic of each."""

from collections.abc import Callable
from functools import partial

import numpy as np

from jaxgarch.engine.batches import fit_slots, information_at
from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.fitting.evaluation import Evaluation
from jaxgarch.inference.bootstrap.resampling import Originals, Scheme, bootstrap_samples
from jaxgarch.kernels.batch import SeriesBatch
from jaxgarch.models.laws import LAWS
from jaxgarch.models.model import Model
from jaxgarch.models.structure import measure_of

BatchStatistic = Callable[[SeriesBatch], Outputs]


def tail_factor(model: Model, params: np.ndarray, batch: SeriesBatch) -> np.ndarray:
    """By how much heavy tails inflate each series' likelihood ratio for the variance's parameters.

    Under the normal likelihood that is (kurtosis - 1) / 2. Dividing by it leaves a statistic that
    barely depends on the noise, which a bootstrap needs in short samples.
    """
    if model.dist != LAWS["normal"] or measure_of(model):
        return np.ones(len(params))
    kurtosis = information_at(model, params, batch, np.arange(len(params))).kurtosis
    return np.where(np.isfinite(kurtosis) & (kurtosis > 1), (kurtosis - 1) / 2, 1.0)


def _of_replicates(
    statistic: BatchStatistic, scheme: Scheme, fit: Originals, numbers: range
) -> Outputs:
    return statistic(bootstrap_samples(scheme, fit, np.asarray(numbers)[None]))


def under_null(
    fitted: Evaluation, statistic: BatchStatistic, scheme: Scheme, replicates: int, fits: int = 1
) -> Outputs:
    """The statistic of series like the `fitted` one. It takes so many `fits` at once for each."""
    sample = fitted.sample
    original = Originals(
        fitted.model,
        fitted.point[None],
        sample.values[None],
        fitted.counted_noise[None],
        sample.regressors,
        float(sample.values.var()),
    )
    size = max(1, fit_slots(len(sample) + scheme.burn, 2) // fits)
    task = partial(_of_replicates, statistic, scheme, original)
    return map_chunks(task, range(replicates), size=size, unit="replicates", least=-(-64 // fits))
