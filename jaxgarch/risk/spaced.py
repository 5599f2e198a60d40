"""Out-of-sample losses over several periods, from origins so far apart that none overlap."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from jaxgarch.engine.batches import padded_batch
from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import running
from jaxgarch.fitting.evaluation import Evaluation
from jaxgarch.kernels.loops import rows_of
from jaxgarch.risk.losses import Losses
from jaxgarch.risk.rolling import Rolling
from jaxgarch.risk.tails import RiskQuery, empirical_tail


def _chunk(losses: Losses, points: np.ndarray, ends: range, stops: np.ndarray) -> Outputs:
    """The fit at `points[k]` knew the returns before `ends[k]`."""
    model, sample, rows = losses.fitted.model, losses.fitted.sample, []
    for stop in stops.tolist():
        k, span = (stop - ends.start) // ends.step, slice(stop, stop + losses.spec.horizon)
        data = losses.data._replace(
            batch=padded_batch(replace(sample, fitted=ends[k]).batch(model)),
            stop=np.int32(stop),
            future=rows_of(sample.regressors, span),
        )
        with np.errstate(all="ignore"):
            figures = -empirical_tail(losses.beyond or 1, losses.outcomes(points[k], data))
        rows.append([*figures, sample.values[span].sum()])
    return {"rows": np.array(rows)}


def spaced_losses(
    fitted: Evaluation, refits: Rolling, step: int, horizon: int, paths: int, seed: int
) -> pd.DataFrame:
    """The historical `var` and `es`, and the `return` that came, labelled by its last period.

    `refits` expand over `fitted`'s sample, one every `step` periods. These are the rows of
    `rolling` that a backtest keeps, without the cost of the others.
    """
    sample = fitted.sample
    stops = np.arange(refits.window, len(sample) - horizon + 1, horizon)
    ahead = rows_of(sample.regressors, slice(horizon))
    losses = Losses(fitted, RiskQuery("historical", horizon, paths, seed, ahead, refits.tail))
    task = partial(
        _chunk, losses, refits.params.to_numpy(), range(refits.window, len(sample), step)
    )
    with running():
        rows = map_chunks(task, stops, size=32, unit="forecasts", least=8)["rows"]
    return pd.DataFrame(rows, sample.index[stops + horizon - 1], ["var", "es", "return"])
