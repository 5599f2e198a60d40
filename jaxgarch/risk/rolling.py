"""Rolling and expanding refits as one batch, with out-of-sample forecasts."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack, cast, overload

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from jaxgarch.defaults import DEFAULT_TAIL, ONE_PERIOD_METHODS
from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.engine.launch import join
from jaxgarch.errors import InputError, warn
from jaxgarch.fitting.each_series import is_panel, notes_with_failures, panel_sample
from jaxgarch.fitting.fit_many import Fits, panel_and_model
from jaxgarch.fitting.fit_result import Fit
from jaxgarch.kernels.loops import rows_of
from jaxgarch.kernels.solver.newton import CONVERGED, STATUS_NAMES
from jaxgarch.kernels.solver.optax_fit import OptaxSearch, Optimizer, chosen_search
from jaxgarch.labels import confidence
from jaxgarch.limits import (
    MAX_LENGTH,
    MAX_SIMULATED_VALUES,
    check_choice,
    check_count,
    check_horizon,
    check_probability,
    check_seed,
    refuse_options,
)
from jaxgarch.models.model import Model
from jaxgarch.multivariate.data.labels import Weights
from jaxgarch.multivariate.result import DCCFit
from jaxgarch.multivariate.spec import DCCSpec
from jaxgarch.notes import Note
from jaxgarch.results.panel import PanelResults
from jaxgarch.results.result import Result
from jaxgarch.results.text import paragraphs, table_text
from jaxgarch.risk.one_series import SeriesHistory
from jaxgarch.risk.predictive import History, history_of, taking_fit_by_name
from jaxgarch.risk.tails import (
    FIGURES,
    RiskQuery,
    check_residuals,
    checked_paths,
    empirical_tail,
    figures_at,
    tail_count,
)
from jaxgarch.series.panel import PanelSample, column_sample
from jaxgarch.series.regressors import Regressors
from jaxgarch.series.slips import tail_notes
from jaxgarch.wording import PORTFOLIO_ONLY, option

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLUMNS = ("mean", *FIGURES)
# A forecast volatility this many times above or below its window's deviation is not believed.
_IMPLAUSIBLE = 20.0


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
        if self._variance is None and self.horizon > 1:
            raise InputError("A book's paths are valued at their ends. Use forecasts.volatility.")
        found = table[["volatility"]].to_numpy() ** 2 if self._variance is None else self._variance
        steps = pd.RangeIndex(1, self.horizon + 1, name="step")
        return pd.DataFrame(found, pd.Index(table["origin"]), steps)

    def plot(self, ax: Axes | None = None) -> Figure:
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
            f"{confidence(self.tail)} VaR" + f" over {self.horizon} periods" * (self.horizon > 1)
        )
        return [heading, table_text(self.forecasts), *paragraphs(self.notes, "Note: ")]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PortfolioRolling(Rolling):
    """A `Rolling` for a portfolio's return, which `backtest` takes.

    `model` is the margins', `params` are the correlation stage's, and `loglik` is that of the
    portfolio's return in each window, under the fitted distribution.

    Attributes:
        weights: The portfolio.
    """

    weights: pd.Series
    _spec: DCCSpec

    def _subject(self) -> str:
        return f"{self._spec}, {len(self.weights):,} assets"

    def _law(self) -> tuple[Model, np.ndarray]:
        model = Model(dist=self._spec.dist)
        return model, self.params.reindex(columns=model.names).to_numpy()

    def _document(self) -> dict[str, object]:
        return {**super()._document(), "weights": self.weights}


def subject_of(result: Rolling) -> str:
    return result._subject()  # noqa: SLF001


def law_of(result: Rolling) -> tuple[Model, np.ndarray]:
    """A model with the forecasts' law, and each fit's point in it."""
    return result._law()  # noqa: SLF001


class Windows(NamedTuple):
    history: History
    window: int
    step: int
    expanding: bool
    query: RiskQuery


@np.errstate(all="ignore")
def _refit_windows(plan: Windows, spans: tuple[np.ndarray, np.ndarray]) -> Outputs:
    """Fit the windows of these ends and lengths, and forecast from each period after them."""
    (ends, length), history, query, step = spans, plan.history, plan.query, plan.step
    periods = (ends - length)[:, None] + np.arange(length.max() + step + query.horizon - 1)
    fits, by_step = history.refitted(np.minimum(periods, len(history.index) - 1), length), {}
    if query.horizon == 1:
        path, ahead = fits.one_step(), length[:, None] + np.arange(step)
        tails = fits.tails(path, ahead, query)
        figures = np.dstack(
            [np.take_along_axis(path.mean, ahead, 1), figures_at(path, ahead, tails)]
        )
    else:
        beyond = tail_count(query.paths, query.tail, "paths")
        rows = [
            [x.mean, x.volatility, *-empirical_tail(beyond, x.outcomes), *x.variance]
            for x in fits.outlooks(query, step)
        ]
        figures, by_step["variance"] = np.split(
            np.reshape(rows, (len(ends), step, -1)), [4], axis=2
        )
    ratio = figures[..., 1] / (fits.deviation[:, None] * np.sqrt(query.horizon))
    return {
        "params": fits.params,
        "loglik": fits.loglik,
        "status": fits.status,
        **dict(zip(_COLUMNS, np.moveaxis(figures, 2, 0), strict=True)),
        **by_step,
        "degenerate": fits.unsound[:, None]
        | ~((ratio < _IMPLAUSIBLE) & (ratio > 1 / _IMPLAUSIBLE)),
    }


def _refit_notes(degenerate: pd.Series, converged: np.ndarray) -> list[Note]:
    notes = []
    if degenerate.any():
        text = (
            f"{degenerate.sum()} of {len(degenerate)} forecasts are marked degenerate: the fit is "
            "at the edge of invertibility, has ties under the GED or has a collapsed regime, or "
            "the volatility is far from its window's. "
            f"Try a longer {option('window')} or another model."
        )
        notes.append(Note("poor_refits", text))
    if not converged.all():
        text = f"{(~converged).sum()} of {len(converged)} fits did not converge. "
        notes.append(warn(Note("poor_refits", text + "Their forecasts are kept and marked.")))
    return notes


def _labelled(plan: Windows, rows: Outputs, ends: np.ndarray) -> Rolling:
    history, window, step, expanding, query = plan
    index, horizon, converged = history.index, query.horizon, rows["status"] == CONVERGED
    summed = sliding_window_view(history.returns[window:], horizon).sum(axis=1)
    count, labels = len(summed), index.to_flat_index()
    origins, targets = labels[ends - 1].rename("origin"), index[window + horizon - 1 :]
    forecasts = pd.DataFrame(
        {
            "origin": labels[window - 1 : -horizon],
            **{name: rows[name].ravel()[:count] for name in _COLUMNS},
            "return": summed,
            "converged": np.repeat(converged, step)[:count],
            "degenerate": rows.get("degenerate", np.zeros(count, bool)).ravel()[:count],
        },
        targets if targets.nlevels > 1 else targets.rename("target"),
    )
    fields = (
        *(history.model, window, expanding, query.tail),
        pd.DataFrame(rows["params"], origins, history.names),
        pd.Series(rows["loglik"], origins, name="loglik"),
        pd.Series(np.array(STATUS_NAMES)[rows["status"]], origins, name="status"),
        forecasts,
        (*history.notes, *tail_notes(query.tail), *_refit_notes(forecasts.degenerate, converged)),
        horizon,
        rows["variance"].reshape(-1, horizon)[:count] if horizon > 1 else None,
    )
    if isinstance(history.spec, DCCSpec):
        return PortfolioRolling(*fields, weights=history.weights, _spec=history.spec)
    return Rolling(*fields)


def _checked(plan: Windows) -> tuple[Windows, np.ndarray]:
    """The caller's choices, and the row after each window."""
    history, window, step, expanding, query = plan
    check_choice("method", query.method, ONE_PERIOD_METHODS)
    tail, horizon = check_probability("tail", query.tail), check_horizon(query.horizon)
    query = query._replace(tail=tail, horizon=horizon, seed=check_seed(query.seed))
    total, window = len(history.index), check_count("window", window, history.fewest, MAX_LENGTH)
    if (count := total - window - horizon + 1) < 1:
        raise InputError(
            f"{option('window')} is {window}, which leaves none of the {total} returns to forecast"
            f"{f' {horizon} periods ahead' * (horizon > 1)}. Lower it."
        )
    if horizon > 1:
        tail_count(checked_paths(query.paths, horizon), tail, "paths")
        check_count(
            f"forecasts times {option('horizon')}", count * horizon, 1, MAX_SIMULATED_VALUES // 10
        )
    step = min(check_count("step", step, 1, MAX_LENGTH), count)
    check_residuals(window - history.model.hold_back, query.method, tail)
    history.check(window, count, query)
    ends = np.arange(window, window + count, step)
    return Windows(history, window, step, bool(expanding), query), ends


def _lengths(plan: Windows, ends: np.ndarray) -> np.ndarray:
    return ends if plan.expanding else np.full_like(ends, plan.window)


def _refitted(
    plan: Windows, spans: tuple[np.ndarray, np.ndarray], run: RunOptions, *more: object
) -> Outputs:
    history, window, step, expanding, query = plan
    simulation = (query.horizon, query.paths, query.seed) if query.horizon > 1 else ()
    asked = history.identity(window, step, expanding, query.tail, query.noise_identity, *simulation)
    with running(
        run,
        ("rolling", *asked, *more),
        fitted=spans[1].sum() * (history.weights is None),
    ):
        size = history.slots(int(spans[1].max()) + step + query.horizon)
        size = min(size, 64) if query.horizon > 1 else size
        least = 64 if history.weights is None else 4
        task = partial(_refit_windows, plan)
        return map_chunks(task, spans, size=size, unit="windows", least=least)


def rolled(plan: Windows, run: RunOptions) -> Rolling:
    """Check the caller's choices, and make the forecasts."""
    plan, ends = _checked(plan)
    return _labelled(plan, _refitted(plan, (ends, _lengths(plan, ends)), run), ends)


def _rolled_together(plans: list[tuple[Windows, np.ndarray]], run: RunOptions) -> Iterator[Rolling]:
    """The series are laid end to end, so that all their windows make one batch."""
    histories = [cast(SeriesHistory, plan.history) for plan, _ in plans]
    firsts = np.cumsum([0, *(len(x.index) for x in histories[:-1])])
    spans = join(
        [(first + ends, _lengths(x, ends)) for first, (x, ends) in zip(firsts, plans, strict=True)]
    )
    # A series with fewer forecasts than the step has had its own cut short.
    step = max(plan.step for plan, _ in plans)
    whole = plans[0][0]._replace(history=SeriesHistory.end_to_end(histories), step=step)
    rows, done = _refitted(whole, spans, run, firsts), 0
    for plan, ends in plans:
        own = rows_of(rows, slice(done, done := done + len(ends)))
        yield _labelled(plan._replace(step=step), own, ends)


def _of_panel(
    data: PanelSample,
    model: Model,
    search: OptaxSearch | None,
    settings: tuple[Any, ...],
    run: RunOptions,
) -> PanelResults:
    plans, faults = {}, dict(data.faults)
    for k in np.flatnonzero(data.length).tolist():
        try:
            history = SeriesHistory(column_sample(data, k, model), model, search)
            plans[k] = _checked(Windows(history, *settings))
        except InputError as error:
            faults[k] = f"bad input: {error}"
    if not plans:
        raise InputError(faults[int(np.argmax(data.length))].removeprefix("bad input: "))
    parts = dict(zip(plans, _rolled_together(list(plans.values()), run), strict=True))
    names, rows = data.names.to_flat_index().rename("series"), range(len(data.names))
    status = pd.Series([faults.get(k, "ok") for k in rows], names, name="status")
    tables = [x.forecasts for x in parts.values()]
    breaches = [(x["return"].to_numpy() < -x["var"].to_numpy()) for x in tables]
    summary = {"forecasts": list(map(len, breaches)), "breached": list(map(np.mean, breaches))}
    first = next(iter(parts.values()))
    return PanelResults(
        f"{model}: each series' {confidence(first.tail)} VaR, with a window of {first.window:,}",
        status,
        notes_with_failures(
            status, (parts[k].notes if k in parts else () for k in rows), "forecasts"
        ),
        pd.concat(tables, keys=names[list(parts)], names=["series"]),
        pd.DataFrame(summary, names[list(parts)]),
        tuple(map(parts.get, rows)),
    )


# fmt: off
@overload
def rolling(
    returns: Fits | Mapping[Hashable, ArrayLike], model: Model | None = ..., *, window: int,
    step: int = ..., expanding: bool = ..., tail: float = ..., method: str = ...,
    horizon: int = ..., paths: int = ..., seed: int = ..., regressors: Regressors | None = ...,
    optimizer: Optimizer = ..., max_steps: int | None = ..., **run: Unpack[RunOptions],
) -> PanelResults: ...
@overload
def rolling(
    returns: DCCFit, model: Model | None = ..., *, weights: Weights = ..., window: int,
    step: int = ..., expanding: bool = ..., tail: float = ..., method: str = ...,
    horizon: int = ..., paths: int = ..., seed: int = ..., **run: Unpack[RunOptions],
) -> PortfolioRolling: ...
@overload
def rolling(
    returns: ArrayLike | Fit, model: Model | None = ..., *, window: int, step: int = ...,
    expanding: bool = ..., tail: float = ..., method: str = ..., horizon: int = ...,
    paths: int = ..., seed: int = ..., regressors: Regressors | None = ...,
    optimizer: Optimizer = ..., max_steps: int | None = ..., **run: Unpack[RunOptions],
) -> Rolling: ...
# fmt: on
@taking_fit_by_name
def rolling(
    returns: Any,
    model: Model | None = None,
    *,
    window: int,
    weights: Weights = None,
    step: int = 1,
    expanding: bool = False,
    tail: float = DEFAULT_TAIL,
    method: str = "analytic",
    horizon: int = 1,
    paths: int = 10_000,
    seed: int = 0,
    regressors: Regressors | None = None,
    optimizer: Optimizer = "newton",
    max_steps: int | None = None,
    **run: Unpack[RunOptions],
) -> Rolling | PanelResults:
    """Refit on moving windows, and forecast each later period from the data before it alone.

    Each window is fitted exactly as `fit` would. A row is marked `degenerate` if its fit is, or if
    its volatility is 20 times off its window's standard deviation.

    Args:
        returns: The returns, or a fit, which gives its returns and options and none of its
            estimates. For a `DCCFit`, each window gets its own margins, target and correlations.
            A panel or its `Fits` gives each series' own `Rolling`, from one batch of all windows.
        model: By default a fit's own. For a `DCCFit` it is each asset's.
        window: The number of returns in each fit, or in the first if `expanding`.
        weights: A portfolio's, as in `value_at_risk`. They are the same in every period.
        step: Refit every this many periods. In between, new returns are filtered in.
        tail: The value at risk's probability.
        method: "analytic" takes the quantile from the fitted distribution, "historical" from the
            residuals, and "pareto" from a generalised Pareto tail that is fitted to them.
        horizon: Forecast the return summed over this many periods. Regressors are taken as known,
            but a `MIDAS` series stays as it was at the origin.
        paths, seed: For the simulation that a horizon above 1 needs.
        optimizer, max_steps: As in `fit`.

    Examples:
        >>> import jaxgarch as jg
        >>> returns = 100 * jg.example_returns()
        >>> forecasts = jg.rolling(returns, window=1000, step=20).forecasts
        >>> forecasts["var"].tail(3).round(1).tolist()
        [7.4, 7.2, 7.0]
    """
    query = RiskQuery(method, horizon, paths, seed, tail=tail)
    search = chosen_search(optimizer, max_steps)
    if is_panel(returns):
        refuse_options(PORTFOLIO_ONLY, weights=weights is not None)
        model = panel_and_model(returns, model, None)[1]
        data = panel_sample(returns, model, regressors)
        return _of_panel(data, model, search, (window, step, expanding, query), run)
    history = history_of(returns, model, regressors, weights, search)
    return rolled(Windows(history, window, step, expanding, query), run)
