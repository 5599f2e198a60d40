"""Out-of-sample losses over several periods, from origins so far apart that none overlap."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxgarch.engine.batches import padded_batch
from jaxgarch.engine.context import running
from jaxgarch.fitting.evaluation import Evaluation
from jaxgarch.kernels.loops import rows_of
from jaxgarch.risk.losses import Losses
from jaxgarch.risk.rolling import Rolling
from jaxgarch.risk.tails import empirical_tail


def spaced_losses(
    fitted: Evaluation, refits: Rolling, step: int, horizon: int, paths: int, seed: int
) -> pd.DataFrame:
    """The historical `var` and `es`, and the `return` that came, labelled by its last period.

    `refits` expand over `fitted`'s sample, one every `step` periods. These are the rows of
    `rolling` that a backtest keeps, without the cost of the others.
    """
    sample, points, rows = fitted.sample, refits.params.to_numpy(), []
    stops = np.arange(refits.window, len(sample) - horizon + 1, horizon)
    ahead = rows_of(sample.regressors, slice(horizon))
    losses = Losses(
        fitted, refits.tail, "historical", horizon=horizon, paths=paths, seed=seed, regressors=ahead
    )
    with running(), np.errstate(all="ignore"):
        for stop in stops.tolist():
            k, span = (stop - refits.window) // step, slice(stop, stop + horizon)
            known = replace(sample, fitted=refits.window + k * step).batch(fitted.model)
            data = losses.data._replace(
                batch=padded_batch(known),
                stop=np.int32(stop),
                future=rows_of(sample.regressors, span),
            )
            figures = -empirical_tail(losses.beyond or 1, losses.outcomes(points[k], data))
            rows.append([*figures, sample.values[span].sum()])
    return pd.DataFrame(rows, sample.index[stops + horizon - 1], ["var", "es", "return"])
