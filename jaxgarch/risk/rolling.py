"""Rolling and expanding refits as one batch, with out-of-sample forecasts."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Unpack

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from jaxgarch.defaults import DEFAULT_TAIL
from jaxgarch.engine.batches import fit_slots
from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.errors import InputError, warn
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.kernels.solver.newton import CONVERGED, STATUS_NAMES
from jaxgarch.limits import (
    MAX_LENGTH,
    MAX_SIMULATED_VALUES,
    check_choice,
    check_count,
    check_horizon,
    check_probability,
    check_seed,
)
from jaxgarch.models.model import Model
from jaxgarch.notes import Note
from jaxgarch.results.result import Result
from jaxgarch.results.text import paragraphs, table_text
from jaxgarch.risk.losses import checked_paths
from jaxgarch.risk.tails import tail_count
from jaxgarch.risk.windows import Windows, refit
from jaxgarch.series.regressors import Regressors
from jaxgarch.series.sample import check_model, fewest_for, prepare
from jaxgarch.series.slips import tail_notes
from jaxgarch.wording import option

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
            `volatility`, `var` and `es`, the `return` that came, whether its fit `converged`, and
            whether the fit or the forecast is `degenerate`. Over several periods these describe
            the summed return, and the target is the last period.
        horizon: The number of periods that each forecast spans.
    """

    model: Model
    window: int
    expanding: bool
    tail: float
    params: pd.DataFrame
    loglik: pd.Series
    status: pd.Series
    forecasts: pd.DataFrame
    notes: tuple[Note, ...]
    horizon: int = 1
    _variance: np.ndarray | None = None

    @property
    def variance(self) -> pd.DataFrame:
        """The variance forecasts, with a row for each origin and a column for each step ahead."""
        table = self.forecasts
        found = table[["volatility"]].to_numpy() ** 2 if self._variance is None else self._variance
        steps = pd.RangeIndex(1, self.horizon + 1, name="step")
        return pd.DataFrame(found, pd.Index(table["origin"]), steps)

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the returns against the value at risk, and return the figure."""
        from jaxgarch.plots.series import draw_violations

        return draw_violations(self.forecasts["return"], self.forecasts["var"], self.tail, ax)

    def to_frame(self) -> pd.DataFrame:
        """The forecasts."""
        return self.forecasts.copy()

    def _subject(self) -> str:
        return str(self.model)

    def _law(self) -> tuple[Model, np.ndarray]:
        return self.model, self.params.to_numpy()

    def _document(self) -> dict[str, object]:
        return {
            "model": str(self.model),
            **self._attributes(
                "window", "expanding", "horizon", "tail", "notes", "params", "status", "forecasts"
            ),
        }

    def _lines(self) -> list[str]:
        kind = "expanding from" if self.expanding else "rolling over"
        heading = (
            f"{self._subject()}: {len(self.params):,} fits {kind} {self.window:,} returns; "
            f"{100 * self.tail:g}% VaR" + f" over {self.horizon} periods" * (self.horizon > 1)
        )
        return [heading, table_text(self.forecasts), *paragraphs(self.notes, "Note: ")]


def law_of(result: Rolling) -> tuple[Model, np.ndarray]:
    """A model with the forecasts' law, and each fit's point in it."""
    return result._law()  # noqa: SLF001


def forecast_count(total: int, window: int, horizon: int = 1) -> int:
    if (count := total - window - horizon + 1) < 1:
        raise InputError(
            f"{option('window')} is {window}, which leaves none of the {total} returns to forecast"
            f"{f' {horizon} periods ahead' * (horizon > 1)}. Lower it."
        )
    return count


class RefitTables(NamedTuple):
    """The fields of a `Rolling` that hold labels."""

    params: pd.DataFrame
    loglik: pd.Series
    status: pd.Series
    forecasts: pd.DataFrame


def labelled_refits(
    found: Outputs,
    names: list[str],
    index: pd.Index,
    ends: np.ndarray,
    step: int,
    returns: np.ndarray,
    horizon: int = 1,
) -> RefitTables:
    """From the windows that stop before `ends`. `returns` are those that were forecast."""
    window, count, labels = ends[0], len(returns), index.to_flat_index()
    origins, targets = labels[ends - 1].rename("origin"), index[window + horizon - 1 :]
    forecasts = pd.DataFrame(
        {
            "origin": labels[window - 1 : -horizon],
            **{name: found[name].ravel()[:count] for name in ("mean", "volatility", "var", "es")},
            "return": returns,
            "converged": np.repeat(found["status"] == CONVERGED, step)[:count],
            "degenerate": found.get("degenerate", np.zeros(count, bool)).ravel()[:count],
        },
        targets if targets.nlevels > 1 else targets.rename("target"),
    )
    return RefitTables(
        pd.DataFrame(found["params"], origins, names),
        pd.Series(found["loglik"], origins, name="loglik"),
        pd.Series(np.array(STATUS_NAMES)[found["status"]], origins, name="status"),
        forecasts,
    )


def refit_notes(tables: RefitTables) -> list[Note]:
    notes = []
    degenerate, converged = tables.forecasts.degenerate, tables.status == STATUS_NAMES[CONVERGED]
    if degenerate.any():
        notes.append(
            Note(
                "poor_refits",
                f"{degenerate.sum()} of {len(degenerate)} forecasts are marked degenerate: the fit "
                "is at the edge of invertibility or has ties under the GED, or the volatility is "
                f"far from its window's. Try a longer {option('window')} or another model.",
            )
        )
    if not converged.all():
        notes.append(
            Note(
                "poor_refits",
                f"{(~converged).sum()} of {len(converged)} fits did not converge. "
                "Their forecasts are kept and marked.",
            )
        )
        warn(notes[-1])
    return notes


def rolling(
    returns: ArrayLike,
    model: Model | None = None,
    *,
    window: int,
    step: int = 1,
    expanding: bool = False,
    tail: float = DEFAULT_TAIL,
    method: str = "analytic",
    horizon: int = 1,
    paths: int = 10_000,
    seed: int = 0,
    regressors: Regressors | None = None,
    **run: Unpack[RunOptions],
) -> Rolling:
    """Refit on moving windows, and forecast each later period from the data before it alone.

    Args:
        window: The number of returns in each fit, or in the first if `expanding`.
        step: Refit every this many periods. In between, new returns are filtered in.
        tail: The value at risk's probability.
        method: "analytic" takes the quantile from the fitted law, "historical" from the residuals.
        horizon: Forecast the return summed over this many periods. Regressors are taken as known.
        paths, seed: For the simulation that a horizon above 1 needs.
    """
    model = check_model(model)
    check_choice("method", method, ("analytic", "historical"))
    sample = prepare(returns, model, regressors)
    tail = check_probability("tail", tail)
    window = check_count("window", window, fewest_for(model), MAX_LENGTH)
    horizon = check_horizon(horizon)
    total, notes = len(sample), [*sample.notes, *tail_notes(tail)]
    count = forecast_count(total, window, horizon)
    if horizon > 1:
        tail_count(checked_paths(paths, horizon), tail, "paths")
        check_count(
            f"forecasts times {option('horizon')}", count * horizon, 1, MAX_SIMULATED_VALUES // 10
        )
    step = min(check_count("step", step, 1, MAX_LENGTH), count)
    if method == "historical":
        tail_count(window - model.hold_back, tail, "residuals")
    plan = Windows(
        model,
        Inputs(sample.values, None, sample.regressors),
        window,
        step,
        bool(expanding),
        tail,
        method == "historical",
        horizon,
        paths,
        check_seed(seed),
    )
    ends = np.arange(window, window + count, step)
    data = (sample.values, None, sample.regressors, None)
    asked = (model, data, window, step, plan.expanding, tail, plan.historical)
    size = fit_slots(total if expanding else window + step + horizon, 2)
    size, simulation = (min(size, 64), (horizon, paths, seed)) if horizon > 1 else (size, ())
    with running(run, ("rolling", (*asked, *simulation))):
        found = map_chunks(partial(refit, plan), ends, size=size, unit="windows")
    summed = sliding_window_view(sample.values[window:], horizon).sum(axis=1)
    tables = labelled_refits(found, list(model.names), sample.index, ends, step, summed, horizon)
    notes += refit_notes(tables)
    return Rolling(
        model,
        window,
        bool(expanding),
        tail,
        *tables,
        tuple(notes),
        horizon,
        found["variance"].reshape(-1, horizon)[:count] if horizon > 1 else None,
    )
