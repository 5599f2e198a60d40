"""Rolling and expanding refits as one batch, with one-step forecasts."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgarch.defaults import DEFAULT_TAIL
from jaxgarch.engine.batches import filtered, fit_batch, fit_slots, law_tails_at, series_batch
from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.errors import InputError, warn
from jaxgarch.kernels.loops import rows_of
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.kernels.solver.newton import CONVERGED, STATUS_NAMES
from jaxgarch.limits import MAX_LENGTH, check_choice, check_count, check_probability
from jaxgarch.models.model import Model
from jaxgarch.results.result import Result
from jaxgarch.results.text import paragraphs, table_text
from jaxgarch.risk.tails import empirical_tail, tail_count
from jaxgarch.series.regressors import Regressors
from jaxgarch.series.sample import check_model, fewest_for, prepare

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Rolling(Result):
    """Out-of-sample forecasts from repeated fits.

    Attributes:
        params: A row for each fit, labelled by its window's last observation.
        loglik, status: For each fit.
        forecasts: A row for each target period, with its `origin`, the forecast `mean`,
            `volatility`, `var` and `es`, the `return` that came, and whether its fit `converged`.
    """

    model: Model
    window: int
    expanding: bool
    tail: float
    params: pd.DataFrame
    loglik: pd.Series
    status: pd.Series
    forecasts: pd.DataFrame
    notes: tuple[str, ...]

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the returns against the value at risk, and return the figure."""
        from jaxgarch.plots.series import draw_violations

        return draw_violations(self.forecasts["return"], self.forecasts["var"], self.tail, ax)

    def to_frame(self) -> pd.DataFrame:
        """The forecasts."""
        return self.forecasts.copy()

    def _document(self) -> dict[str, object]:
        return {
            "model": str(self.model),
            **self._attributes(
                "window", "expanding", "tail", "notes", "params", "status", "forecasts"
            ),
        }

    def _lines(self) -> list[str]:
        kind = "expanding from" if self.expanding else "rolling over"
        heading = (
            f"{self.model}: {len(self.params):,} fits {kind} {self.window:,} returns; "
            f"{100 * self.tail:g}% VaR"
        )
        return [heading, table_text(self.forecasts), *paragraphs(self.notes, "Note: ")]


class _Windows(NamedTuple):
    model: Model
    inputs: Inputs
    window: int
    step: int
    expanding: bool
    tail: float
    historical: bool


def _refit(plan: _Windows, ends: np.ndarray) -> Outputs:
    """Fit the windows that stop before `ends`, and filter on through the periods that follow."""
    model, total = plan.model, len(plan.inputs.returns)
    length = ends if plan.expanding else np.full_like(ends, plan.window)
    periods = np.minimum((ends - length)[:, None] + np.arange(length.max() + plan.step), total - 1)
    batch = series_batch(model, rows_of(plan.inputs, periods), length)
    found = fit_batch(model, batch)
    shock, variance, _ = filtered(model, found.params, batch)
    ahead = (np.arange(len(ends))[:, None], length[:, None] + np.arange(plan.step))
    with np.errstate(all="ignore"):
        if plan.historical:
            rows = [
                (e / np.sqrt(h))[model.hold_back : n]
                for e, h, n in zip(shock, variance, length, strict=True)
            ]
            tails = np.array(
                [empirical_tail(tail_count(len(z), plan.tail, "residuals"), z) for z in rows]
            )
        else:
            tails = law_tails_at(model, found.params, plan.tail)
        mean = (batch.inputs.returns - shock)[ahead]
        volatility = np.sqrt(variance[ahead])
    losses = {name: -mean - volatility * tails[:, k, None] for k, name in enumerate(("var", "es"))}
    return {
        "params": found.params,
        "loglik": found.loglik,
        "status": found.status,
        "mean": mean,
        "volatility": volatility,
        **losses,
    }


def rolling(
    returns: ArrayLike,
    model: Model | None = None,
    *,
    window: int,
    step: int = 1,
    expanding: bool = False,
    tail: float = DEFAULT_TAIL,
    method: str = "analytic",
    regressors: Regressors | None = None,
    **run: Unpack[RunOptions],
) -> Rolling:
    """Refit on moving windows, and forecast each later period from the data before it alone.

    Args:
        window: The number of returns in each fit, or in the first if `expanding`.
        step: Refit every this many periods. In between, new returns are filtered in.
        tail: The value at risk's probability.
        method: "analytic" takes the quantile from the fitted law, "historical" from the residuals.
    """
    model = check_model(model)
    check_choice("method", method, ("analytic", "historical"))
    sample = prepare(returns, model, regressors)
    tail = check_probability("tail", tail)
    window = check_count("window", window, fewest_for(model), MAX_LENGTH)
    total = len(sample)
    if window >= total:
        raise InputError(
            f"window is {window}, which leaves none of the {total} returns to forecast."
        )
    step = min(check_count("step", step, 1, MAX_LENGTH), total - window)
    if method == "historical":
        tail_count(window - model.hold_back, tail, "residuals")
    plan = _Windows(
        model,
        Inputs(sample.values, None, sample.regressors),
        window,
        step,
        bool(expanding),
        tail,
        method == "historical",
    )
    ends = np.arange(window, total, step)
    data = (sample.values, None, sample.regressors, None)
    with running(
        run, ("rolling", (model, data, window, step, plan.expanding, tail, plan.historical))
    ):
        found = map_chunks(
            partial(_refit, plan),
            ends,
            size=fit_slots(total if expanding else window + step, 2),
            unit="windows",
        )

    converged = found["status"] == CONVERGED
    origins = sample.index[ends - 1].rename("origin")
    columns = {
        name: found[name].ravel()[: total - window] for name in ("mean", "volatility", "var", "es")
    }
    columns = {"origin": sample.index[window - 1 : -1], **columns, "return": sample.values[window:]}
    forecasts = pd.DataFrame(
        {**columns, "converged": np.repeat(converged, step)[: total - window]},
        sample.index[window:].rename("target"),
    )
    notes = list(sample.notes)
    if not converged.all():
        notes.append(
            f"{(~converged).sum()} of {len(ends)} fits did not converge. "
            "Their forecasts are kept and marked."
        )
        warn(notes[-1])
    return Rolling(
        model,
        window,
        bool(expanding),
        tail,
        pd.DataFrame(found["params"], origins, list(model.names)),
        pd.Series(found["loglik"], origins, name="loglik"),
        pd.Series(np.array(STATUS_NAMES)[found["status"]], origins, name="status"),
        forecasts,
        tuple(notes),
    )
