"""The bootstrap for any statistic of an independent sample."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from functools import partial
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.engine.launch import launch, slots
from jaxgarch.errors import InputError
from jaxgarch.inference.bootstrap.result import Bootstrap
from jaxgarch.kernels.draws import Sampler, SampleStatistic, resample_kernel
from jaxgarch.limits import check_replicates, check_seed
from jaxgarch.notes import Note
from jaxgarch.series.arrays import as_floats


def _replicates(
    statistic: SampleStatistic,
    sampler: Sampler | None,
    jit: bool,
    shared: tuple[np.ndarray, ...],
    size: int,
    numbers: range,
) -> Outputs:
    static = (statistic if jit else None, sampler)
    found = np.asarray(
        launch(resample_kernel, static, np.asarray(numbers, np.uint32), shared, size=size)
    )
    return {
        "values": found if jit else np.array([np.ravel(statistic(drawn)) for drawn in found], float)
    }


def bootstrap_statistic(
    sample: ArrayLike,
    statistic: SampleStatistic,
    *,
    sampler: Sampler | None = None,
    replicates: int = 999,
    seed: int = 0,
    names: Iterable[Hashable] | None = None,
    jit: bool = True,
    **run: Unpack[RunOptions],
) -> Bootstrap:
    """Bootstrap a statistic of independent observations.

    Args:
        sample: An array with a row for each observation.
        statistic: Maps such an array to a number or a vector.
        sampler: `sampler(key, estimate, n)` draws a sample in JAX, for a parametric bootstrap.
            By default rows are drawn with replacement.
        names: Labels for the statistic's entries.
        jit: False calls `statistic` on NumPy arrays one at a time, for code that is not JAX.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxgarch as jg
        >>> refits = jg.bootstrap_statistic(jnp.arange(100.0), jnp.mean)
        >>> refits.intervals()[["lower", "upper"]].round().to_numpy()
        array([[44., 55.]])
    """
    sample = as_floats("sample", sample)
    replicates = check_replicates(replicates, 2)
    if not sample.ndim or len(sample) < 2 or not np.isfinite(sample).all():
        raise InputError("sample must hold at least two observations, all finite.")
    with running(run, ("bootstrap_statistic", sample, statistic, sampler, replicates, seed)):
        estimate = np.asarray(statistic(jnp.asarray(sample) if jit else sample), float)
        names = (
            [f"statistic{k + 1}" for k in range(estimate.size)] if names is None else list(names)
        )
        if len(names) != estimate.size or not np.isfinite(estimate).all():
            raise InputError(
                f"The statistic gave {estimate}, but {len(names)} finite values are expected."
            )
        size = slots(64 * sample.size, 256)
        shared = (sample, estimate, np.array([check_seed(seed), 0]))
        try:
            values = map_chunks(
                partial(_replicates, statistic, sampler, jit, shared, size),
                range(replicates),
                size=size,
                unit="replicates",
            )["values"]
        except jax.errors.JAXTypeError as error:
            raise InputError(
                "The statistic or sampler is not written in JAX. For a NumPy or SciPy statistic, "
                "pass jit=False."
            ) from error
    usable = np.asarray(np.isfinite(values).all(axis=1))
    notes = (
        []
        if usable.all()
        else [
            Note(
                "failed_replicates",
                f"{(~usable).sum()} replicates gave a value that is not finite and are left out.",
            )
        ]
    )
    method = "parametric bootstrap" if sampler else "nonparametric bootstrap"
    return Bootstrap(
        method,
        pd.Series(estimate.ravel(), names),
        pd.DataFrame(values, columns=names),
        usable,
        tuple(notes),
        np.ones(replicates),
    )
