"""Series that are resampled under a null hypothesis, and a statistic of each."""

from collections.abc import Callable
from functools import partial

import numpy as np

from jaxgarch.engine.batches import fit_slots
from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.fitting.evaluation import Evaluation
from jaxgarch.inference.bootstrap.resampling import Originals, Scheme, bootstrap_samples
from jaxgarch.kernels.batch import SeriesBatch

BatchStatistic = Callable[[SeriesBatch], Outputs]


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
