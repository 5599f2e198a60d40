"""Asking the core what many parameter vectors imply beyond one sample."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxgarch.engine.batches import padded_pool
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.draws import uniforms
from jaxgarch.engine.launch import capacity, launch, slots
from jaxgarch.errors import InputError
from jaxgarch.fitting.fit_result import Fit
from jaxgarch.kernels.forecast import Question, Setting, outlook_kernel
from jaxgarch.series.sample import regressor_columns


def setting_for(
    fit: Fit,
    question: Question,
    regressors: Any = None,
    paths: int = 0,
    seed: int = 0,
    tail: float = 0.5,
) -> Setting:
    """Every point gets the same uniforms, so simulated answers are smooth in the parameters."""
    model, horizon = fit.model, question.horizon
    if model._regressors and regressors is None:
        raise InputError(
            f"The regressors {', '.join(model._regressors)} are absent for the forecast horizon. "
            f"Pass their next {horizon} values as regressors=."
        )
    future = regressor_columns(model, regressors, pd.RangeIndex(horizon), slice(None))
    draws = None if question.source == "analytic" else uniforms(range(horizon), paths, (seed, 0))
    return Setting(
        padded_pool(fit._sample.pool(model)),
        np.int32(len(fit._sample)),
        future,
        draws,
        np.float64(tail),
    )


def _chunk(question: Question, setting: Setting, size: int, reduce: Any, table: np.ndarray) -> Any:
    found = launch(outlook_kernel, question, table, setting, size=size)
    return {"answer": found if reduce is None else reduce(found)}


def answers(
    question: Question,
    table: np.ndarray,
    setting: Setting,
    reduce: Callable[[np.ndarray], np.ndarray] | None = None,
) -> np.ndarray:
    """The answer at each point. `reduce` shrinks each chunk's answers before they are gathered."""
    values = capacity(int(setting.stop)) + (
        question.horizon if setting.uniforms is None else setting.uniforms.size
    )
    size = 1 if len(table) == 1 else slots(96 * values, 256)
    return map_chunks(
        partial(_chunk, question, setting, size, reduce),
        table,
        size=size,
        unit="points",
        least=size,
    )["answer"]
