"""Simulated returns: from a model at rest, or onward from a date in a fit's sample."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Unpack, cast, overload

import numpy as np
import pandas as pd

from jaxgarch.defaults import DEFAULT_BURN, PATH_METHODS
from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.engine.device_rows import on_host
from jaxgarch.engine.draws import innovations, simulated
from jaxgarch.engine.launch import slots
from jaxgarch.errors import InputError, warn
from jaxgarch.fitting.fit_result import Fit
from jaxgarch.kernels.recursion import measure_in
from jaxgarch.labels import label_text
from jaxgarch.limits import (
    MAX_LENGTH,
    MAX_SIMULATED_VALUES,
    check_burn,
    check_choice,
    check_count,
    check_horizon,
    check_limit,
    check_seed,
    refuse_options,
    scalar,
)
from jaxgarch.models.model import Model
from jaxgarch.models.structure import check_has_measure
from jaxgarch.multivariate.data.labels import Weights
from jaxgarch.multivariate.result import DCCFit
from jaxgarch.notes import Note
from jaxgarch.results.result import Result
from jaxgarch.results.text import paragraphs, table_text
from jaxgarch.risk.predictive import Predictive, predictive_of, taking_fit_by_name
from jaxgarch.risk.tails import RiskQuery, check_residuals
from jaxgarch.series.halts import warn_of_halts
from jaxgarch.series.ordering import row_labelled
from jaxgarch.series.points import PointsLike, as_params
from jaxgarch.series.regressors import Columns, Regressors, future_columns, regressor_columns
from jaxgarch.series.sample import check_model

_QUANTILES = (0.01, 0.05, 0.5, 0.95, 0.99)


@dataclass(frozen=True, eq=False, repr=False)
class Scenarios(Result):
    """Simulated futures.

    Attributes:
        returns, variance: Arrays (horizon, paths) of each return and its conditional variance.
        origin: The label of the last observation that the paths know.
    """

    returns: np.ndarray
    variance: np.ndarray
    origin: Hashable
    method: str
    notes: tuple[Note, ...]

    def to_frame(self) -> pd.DataFrame:
        """For each step, the mean and some quantiles of the returns summed up to it."""
        totals = self.returns.cumsum(axis=0)
        columns = {f"{q:.0%}": np.quantile(totals, q, axis=1) for q in _QUANTILES}
        steps = pd.RangeIndex(1, len(totals) + 1, name="step")
        return pd.DataFrame({"mean": totals.mean(axis=1), **columns}, steps)

    def _document(self) -> dict[str, object]:
        return self._attributes("origin", "method", "notes", "returns", "variance")

    def _lines(self) -> list[str]:
        heading = (
            f"{self.returns.shape[1]:,} paths from {label_text(self.origin)} ({self.method}); "
            "the return summed up to each step"
        )
        return [heading, table_text(self.to_frame()), *paragraphs(self.notes, "Note: ")]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PortfolioScenarios(Scenarios):
    """`Scenarios` of a portfolio's return.

    Attributes:
        asset_returns: Each asset's, as an array (horizon, paths, assets).
        weights: The portfolio.
    """

    asset_returns: np.ndarray
    weights: pd.Series

    def _document(self) -> dict[str, object]:
        return {**super()._document(), **self._attributes("weights", "asset_returns")}


def _overflow_notes(returns: np.ndarray) -> list[Note]:
    """For returns with their paths along the second axis."""
    sound = np.isfinite(returns).all(axis=(0, *range(2, returns.ndim)))
    text = (
        f"{(~sound).sum()} of {len(sound)} paths overflowed, because the process is explosive. "
        "Simulate fewer periods."
    )
    return [] if sound.all() else [warn(Note("overflow", text))]


def _known_until(index: pd.Index, origin: Hashable) -> int:
    if (row := row_labelled(index, origin)) is None:
        raise InputError(
            f"origin must be the label of one return, from {label_text(index[0])} to "
            f"{label_text(index[-1])}, not {origin!r}."
        )
    return row + 1


# fmt: off
@overload
def simulate_ahead(
    fit: DCCFit, horizon: int, *, paths: int = ..., origin: Hashable | None = ...,
    method: str = ..., seed: int = ..., regressors: Regressors | None = ..., weights: Weights = ...,
    **run: Unpack[RunOptions],
) -> PortfolioScenarios: ...
@overload
def simulate_ahead(
    fit: Fit, horizon: int, *, paths: int = ..., origin: Hashable | None = ..., method: str = ...,
    seed: int = ..., regressors: Regressors | None = ..., **run: Unpack[RunOptions],
) -> Scenarios: ...
# fmt: on
def simulate_ahead(
    fit: Fit | DCCFit,
    horizon: int,
    *,
    weights: Weights = None,
    paths: int = 1000,
    origin: Hashable | None = None,
    method: str = "simulation",
    seed: int = 0,
    regressors: Regressors | None = None,
    **run: Unpack[RunOptions],
) -> Scenarios:
    """Simulate returns onward from the state that the fit had reached at `origin`.

    With the same `paths` and `seed`, these are the paths behind `forecast` and `value_at_risk`.

    Args:
        weights: A portfolio's, as in `value_at_risk`.
        origin: The label of the last return to know; by default the sample's last.
        method: "simulation" from the fitted distribution, "historical", which resamples the
            residuals up to `origin`, or "pareto", which gives those a generalised Pareto tail of
            losses.
        regressors: The regressors' values over the horizon.

    Examples:
        >>> import jaxgarch as jg
        >>> fit = jg.fit(100 * jg.example_returns())
        >>> jg.simulate_ahead(fit, 20, paths=5000).returns.shape
        (20, 5000)
    """
    source, horizon, seed = predictive_of(fit, weights), check_horizon(horizon), check_seed(seed)
    check_choice("method", method, PATH_METHODS)
    index, notes, held = source.index, source.notes, source.weights
    stop = len(index) if origin is None else _known_until(index, origin)
    check_residuals(stop - source.model.hold_back, method, 0.1)
    if stop < source.estimated:
        notes.append(
            Note("look_ahead", "The parameters were estimated on returns after the origin too.")
        )
    asked = (horizon, method, paths, seed, stop, regressors, *([] if held is None else [held]))
    query = RiskQuery(method, horizon, paths, seed, regressors)
    with running(run, ("simulate_ahead", *source.identity(), *asked)):
        returns, variance = source.paths(query, stop, True)
    fields = (
        cast(np.ndarray, variance),
        index[stop - 1],
        method,
        (*notes, *_overflow_notes(returns)),
    )
    if held is None:
        return Scenarios(returns, *fields)
    return PortfolioScenarios(
        returns @ held.to_numpy(), *fields, asset_returns=returns, weights=held
    )


def _paths_from_rest(
    model: Model,
    point: np.ndarray,
    n: int,
    burn: int,
    columns: Columns | None,
    seed: int,
    numbers: range,
) -> Outputs:
    noise = innovations(model, point[None], np.asarray(numbers), burn + n, (seed, 0))[0]
    series = on_host(simulated(model, point, noise, burn, columns))
    measure = measure_in(model, series)
    return {"returns": series.returns, **({} if measure is None else {"measure": measure})}


def _onward(source: Predictive, query: RiskQuery, run: RunOptions) -> np.ndarray:
    check_choice("method", query.method, PATH_METHODS)
    future = future_columns(source.model, query.regressors, source.index, query.horizon)
    asked = (query.horizon, query.paths, query.method, query.seed, future)
    with running(run, ("simulate", *source.identity(), *asked)):
        returns = source.paths(query, len(source.index), False)[0]
    warn_of_halts(source.notes)
    _overflow_notes(returns)
    return returns


@taking_fit_by_name
def simulate(
    model: Model | Fit | DCCFit | None,
    params: PointsLike | None = None,
    n: int | None = None,
    *,
    paths: int = 1,
    burn: int = DEFAULT_BURN,
    method: str = "simulation",
    seed: int = 0,
    regressors: Regressors | None = None,
    with_measure: bool = False,
    **run: Unpack[RunOptions],
) -> np.ndarray:
    """Simulate returns, as an array (n, paths). Path i is the same however many are drawn.

    Args:
        model: A model, which starts at rest. A fit, as in `simulate(fit, n)`, goes on from its
            sample's end, and a `DCCFit` gives (n, paths, assets).
        params: The model's parameters. For a fit, any that are to differ from its estimates: for a
            `DCCFit`, a, b, g or nu.
        burn: Periods that a model simulates first and drops. With `burn=0` and an `init` that does
            not read the data, the path starts from the model's own presample.
        method: For a fit, as in `simulate_ahead`.
        with_measure: For `Realized`, give an array (2, n, paths) of the returns and their measure.

    Examples:
        >>> import jaxgarch as jg
        >>> params = {"mu": 0, "omega": 0.05, "alpha1": 0.1, "beta1": 0.85}
        >>> returns = jg.simulate(jg.Model(), params, 1000, paths=200, seed=1)
        >>> print(returns.shape, returns.var().round(1))
        (1000, 200) 1.0
    """
    if isinstance(model, Fit | DCCFit) and n is None and isinstance(scalar(params), Integral):
        params, n = None, cast(int, params)
    n, seed = check_count("n", n, 1, MAX_LENGTH), check_seed(seed)
    if isinstance(model, Fit | DCCFit):
        reason = "is for a Model only, as a fit goes on from its sample's end."
        refuse_options(reason, burn=burn != DEFAULT_BURN, with_measure=with_measure)
        source = predictive_of(model) if params is None else predictive_of(model).at(params)
        return _onward(source, RiskQuery(method, n, paths, seed, regressors), run)
    refuse_options("is for a fit only, as a Model has no residuals.", method=method != "simulation")
    check_has_measure(model := check_model(model), with_measure)
    point = as_params(model, {} if params is None else params)
    paths, burn = check_count("paths", paths, 1, MAX_SIMULATED_VALUES), check_burn(burn)
    remedy = "jg.study simulates in chunks and has no such limit."
    check_limit(f"n times paths is {n * paths:,}", n * paths, MAX_SIMULATED_VALUES, remedy)
    settings = (
        model,
        point,
        n,
        burn,
        regressor_columns(model, regressors, n, observed=False),
        seed,
    )
    with running(run, ("simulate", settings, paths)):
        task, size = partial(_paths_from_rest, *settings), slots(64 * (n + burn), 1024)
        rows = map_chunks(task, range(paths), size=size, unit="paths")
    _overflow_notes(rows["returns"].T)
    if with_measure:
        return np.stack([rows["returns"].T, rows["measure"].T])
    return np.require(rows["returns"], requirements=["C", "W"]).T
