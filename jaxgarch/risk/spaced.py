"""Out-of-sample losses over several periods, from origins so far apart that none overlap."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from jaxgarch.engine.batches import padded_batch
from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import running
from jaxgarch.fitting.evaluation import Evaluation
from jaxgarch.fitting.prediction import forecasts_at
from jaxgarch.kernels.loops import rows_of
from jaxgarch.risk.losses import Losses
from jaxgarch.risk.rolling import Rolling
from jaxgarch.risk.tails import RiskQuery, sample_tail
from jaxgarch.series.sample import Sample


def _chunk(
    losses: Losses, tails: Sequence[float], points: np.ndarray, ends: range, stops: np.ndarray
) -> Outputs:
    """The fit at `points[k]` knew the returns before `ends[k]`."""
    model, sample, rows = losses.fitted.model, losses.fitted.sample, []
    for stop in stops.tolist():
        k, span = (stop - ends.start) // ends.step, slice(stop, stop + losses.spec.horizon)
        data = losses.data._replace(
            batch=padded_batch(replace(sample, fitted=ends[k]).batch(model)),
            stop=np.int32(stop),
            future=rows_of(sample.regressors, span),
        )
        outcomes = forecasts_at(losses.spec, points[k : k + 1], data)[0]
        with np.errstate(all="ignore"):
            figures = [-sample_tail(outcomes, tail, "simulation").figures() for tail in tails]
        rows.append(np.c_[figures, np.full(len(tails), sample.values[span].sum())])
    return {"rows": np.array(rows)}


def spaced_losses(
    sample: Sample, refits: Rolling, step: int, query: RiskQuery, tails: Sequence[float]
) -> list[pd.DataFrame]:
    """For each tail, `var` and `es`, and the `return` that came, labelled by its last period.

    `refits` expand over the sample, one every `step` periods. These are the rows of `rolling` that
    a backtest keeps, without the cost of the others.
    """
    horizon = query.horizon
    stops = np.arange(refits.window, len(sample) - horizon + 1, horizon)
    query = query._replace(regressors=rows_of(sample.regressors, slice(horizon)), tail=min(tails))
    losses = Losses(Evaluation(refits.model, refits.params.iloc[-1], sample), query)
    ends = range(refits.window, len(sample), step)
    task = partial(_chunk, losses, tails, refits.params.to_numpy(), ends)
    with running():
        rows = map_chunks(task, stops, size=32, unit="forecasts", least=8)["rows"]
    labels = sample.index[stops + horizon - 1]
    return [pd.DataFrame(x, labels, ["var", "es", "return"]) for x in rows.swapaxes(0, 1)]
