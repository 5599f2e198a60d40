"""A `DCCFit` with weights as a `Predictive`, and as a `History`."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxgarch.defaults import DEFAULT_PANEL_REPLICATES
from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.errors import InputError
from jaxgarch.fitting.fit_many import data_of
from jaxgarch.fitting.prediction import OneStep
from jaxgarch.inference.bootstrap.of_panel import SCHEME, DCCBootstrap, Replicates, replicates_of
from jaxgarch.kernels.correlation.recursion import NAMES
from jaxgarch.kernels.loops import rows_of
from jaxgarch.labels import label_text, listing
from jaxgarch.limits import MAX_SIMULATED_VALUES, check_count, check_limit, check_probability
from jaxgarch.models.model import Model
from jaxgarch.models.structure import observed_columns, regressors_of
from jaxgarch.multivariate.data.alignment import fewest_periods
from jaxgarch.multivariate.data.labels import Weights, checked_weights, weight_notes
from jaxgarch.multivariate.estimation.targets import asymmetry_weight
from jaxgarch.multivariate.filter import PanelFilter
from jaxgarch.multivariate.result import (
    DCCFit,
    cautions_of,
    data_cautions_of,
    dcc_identity,
    filter_of,
)
from jaxgarch.multivariate.simulation import PathSampler, check_factoring
from jaxgarch.multivariate.spec import DCCSpec, checked_values
from jaxgarch.multivariate.stages import Panels, portfolio_of, refit, refit_slots
from jaxgarch.risk.contributions import PortfolioLosses, law_tails, noise_pool
from jaxgarch.risk.tails import Outlook, RiskQuery, fitted_tails
from jaxgarch.risk.uncertainty import Band, RiskEstimate, Uncertainty
from jaxgarch.series.dated import as_known_at_origin, future_notes
from jaxgarch.series.points import PointsLike
from jaxgarch.series.regressors import future_columns
from jaxgarch.wording import option


def _paths(sampler: PathSampler, size: int, weights: np.ndarray | None, numbers: range) -> Outputs:
    returns, *variance = sampler.paths(sampler.noise(numbers), size, weights)
    return {"returns": returns.mT, **({} if weights is None else {"variance": variance[0]})}


def _check_values(query: RiskQuery, assets: int, most: int) -> None:
    values = query.horizon * check_count("paths", query.paths, 1, most) * assets
    check_limit(f"Periods times paths times assets is {values:,}", values, most)


def band_from(table: pd.DataFrame, level: float) -> Band:
    rows = table.loc[["var", "es"]]
    return Band(rows.lower.to_numpy(), rows.upper.to_numpy(), level, "approximate", SCHEME)


class PortfolioPredictive:
    def __init__(self, fit: DCCFit, weights: Weights, panel: PanelFilter | None = None) -> None:
        self.fit, self.model, self.panel = fit, fit.margins.model, panel or filter_of(fit)
        self.values, self.index, _ = data_of(fit.margins)
        self.weights, self.estimated = checked_weights(fit.assets, weights), len(self.index)
        self.notes = [*cautions_of(fit), *weight_notes(self.weights), *future_notes(self.model)]

    def identity(self) -> tuple[object, ...]:
        return (dcc_identity(self.fit, self.panel),)

    def at(self, params: PointsLike) -> "PortfolioPredictive":
        panel = self.panel
        given = checked_values("params", params, panel.spec.names)
        a, b, g, _ = point = [
            given.get(name, x) for name, x in zip(NAMES, panel.point, strict=True)
        ]
        if (total := a + b + g * asymmetry_weight(panel.spec, panel.targets)) >= 1:
            raise InputError(
                "These params leave no stationary model: a + b, with about half of g, is "
                f"{total:.4g}. It must be below 1."
            )
        return PortfolioPredictive(self.fit, self.weights, replace(panel, point=np.array(point)))

    def paths(
        self, query: RiskQuery, stop: int, with_variance: bool
    ) -> tuple[np.ndarray, np.ndarray | None]:
        assets, horizon = len(self.weights), query.horizon
        _check_values(query, assets, MAX_SIMULATED_VALUES)
        check_factoring(
            assets, horizon, query.paths, query.historical, "Use fewer periods or paths."
        )
        fewest = fewest_periods(self.model, assets)
        if query.historical and stop < fewest:
            raise InputError(
                f"Resampling needs {fewest} periods up to the origin. Choose a later one."
            )
        future = future_columns(self.model, query.regressors, self.index[:stop], horizon)
        pool = noise_pool(self.panel, self.weights.to_numpy(), stop, query.method)
        sampler = PathSampler(self.panel, stop, horizon, future, pool, query.seed)
        size = min(query.paths, sampler.slots)
        task = partial(_paths, sampler, size, self.weights.to_numpy() if with_variance else None)
        rows = map_chunks(task, range(query.paths), size=size, unit="paths")
        returns = np.require(rows["returns"], requirements=["W"]).swapaxes(0, 1)
        return returns, rows["variance"].T if with_variance else None

    def losses(self, query: RiskQuery) -> PortfolioLosses:
        future = future_columns(self.model, query.regressors, self.index, query.horizon)
        return PortfolioLosses(self.panel, self.weights.to_numpy(), query, future)

    def risk(
        self, query: RiskQuery, uncertainty: Uncertainty, level: float | None, run: RunOptions
    ) -> RiskEstimate:
        replicates: int | Replicates = DEFAULT_PANEL_REPLICATES
        seed = query.seed
        given = uncertainty if isinstance(uncertainty, str | None) else type(uncertainty).__name__
        if isinstance(uncertainty, DCCBootstrap):
            replicates, seed = replicates_of(uncertainty, self.fit)
        elif given not in (None, "bootstrap", "intervals"):
            raise InputError(
                "For a portfolio, uncertainty must be 'bootstrap' or the result of "
                f"jg.bootstrap(fit), not {given!r}."
            )
        if uncertainty is None and level is not None:
            raise InputError("level is a band's coverage, so it needs uncertainty='bootstrap'.")
        level = check_probability("level", 0.95 if level is None else level)
        losses = self.losses(query)
        draws = (query.paths, query.seed if query.simulated else seed, replicates)
        asked = (losses.identity(), query.horizon, query.method, *draws)
        with running(run, ("value_at_risk", *self.identity(), *asked)):
            parts, notes, band = losses.contributions, losses.law_notes() + self.notes, None
            if uncertainty is not None:
                table, more = losses.intervals(level, seed, replicates)
                band, notes = band_from(table, level), notes + more
        return RiskEstimate(parts.sum(axis=0)[1:], notes, parts, band)


def _returns_from(
    panel: PanelFilter, weights: np.ndarray, stop: int, query: RiskQuery, kept: dict[object, Any]
) -> np.ndarray:
    """As (paths, assets, periods), from within a panel whose later regressors are known."""
    columns, ahead = panel.inputs.regressors or {}, slice(stop, stop + query.horizon)
    future = {name: columns[name][0, ahead] for name in regressors_of(panel.spec.model)}
    future = as_known_at_origin(panel.spec.model, future)
    pool = noise_pool(panel, weights, stop, query.method)
    sampler = PathSampler(panel, stop, query.horizon, future or None, pool, query.seed)
    size = min(query.paths, sampler.slots)
    chunks = (range(query.paths)[first : first + size] for first in range(0, query.paths, size))
    return np.concatenate([sampler.paths(sampler.noise(x, kept), size)[0] for x in chunks])


class PortfolioRefits:
    """`params` are the correlation stage's, and `loglik` is that of the portfolio's return."""

    @np.errstate(all="ignore")
    def __init__(self, spec: DCCSpec, panels: Panels, weights: np.ndarray) -> None:
        self._spec, self._panels, self._weights = spec, panels, weights
        self._fits = fits = refit(spec, panels)
        self._path = path = portfolio_of(spec, fits.dynamics, fits.margins, weights)
        point, time = fits.dynamics.point, np.arange(path.mean.shape[1])
        fitted = time < panels.length[:, None]
        density = Model(dist=spec.dist).dist.log_density(path.residuals, {"nu": point[:, -1:]})
        terms = np.asarray(density) - np.log(path.volatility)
        self.loglik = terms.sum(axis=1, where=fitted & (time >= spec.model.hold_back))
        self.params = point[:, [NAMES.index(name) for name in spec.names]]
        self.status, self.unsound = fits.status, np.asarray(fits.unsound)
        self.deviation = np.std(weights @ panels.inputs.returns, axis=1, where=fitted)

    def one_step(self) -> OneStep:
        return self._path

    def tails(self, path: OneStep, periods: np.ndarray, query: RiskQuery) -> np.ndarray:
        if query.historical:
            first, length = self._spec.model.hold_back, self._panels.length
            return fitted_tails(path.residuals, first, length, query)
        return law_tails(self._spec, self._fits.dynamics.point, query.tail)

    def outlooks(self, query: RiskQuery, step: int) -> Iterator[Outlook]:
        for k, length in enumerate(self._panels.length):
            (point, targets, _), inputs = rows_of((self._fits.dynamics, self._panels.inputs), k)
            panel = PanelFilter(self._spec, inputs, length, self._fits.params[k], point, targets)
            kept: dict[object, Any] = {}
            for stop in length + np.arange(step):
                returns = np.full((query.paths, query.horizon), np.nan)
                if np.isfinite(point).all():
                    returns = self._weights @ _returns_from(panel, self._weights, stop, query, kept)
                totals = returns.sum(axis=1)
                yield Outlook(totals.mean(), totals.std(), returns.var(axis=0), totals)


class PortfolioHistory:
    """The aligned returns of a `DCCFit`, under a specification that need not be its own."""

    def __init__(self, fit: DCCFit, spec: DCCSpec, weights: Weights) -> None:
        self.spec, self.model, self.names = spec, spec.model, spec.names
        inputs, self.index = filter_of(fit).inputs, data_of(fit.margins)[1]
        if absent := set(observed_columns(spec.model)) - set(inputs.regressors or ()):
            raise InputError(
                f"The fit has no column {listing(sorted(absent))}. Pass a fit that has it."
            )
        self._inputs, self.weights = inputs, checked_weights(fit.assets, weights)
        self.returns = self.weights.to_numpy() @ inputs.returns
        self.notes = [*data_cautions_of(fit), *weight_notes(self.weights)]
        self.fewest = fewest_periods(spec.model, len(self.weights))
        self._identity = dcc_identity(fit, replace(filter_of(fit), spec=spec))

    def identity(self, *asked: object) -> tuple[object, ...]:
        return self._identity, self.weights.to_numpy(), *asked

    def check(self, window: int, count: int, query: RiskQuery) -> None:
        assets = self.weights.index
        spans = pd.DataFrame(self._inputs.returns.T, self.index, assets).iloc[:-1].rolling(window)
        if (still := spans.max() == spans.min()).any(axis=None):
            raise InputError(
                f"{listing(assets[still.any()])} is constant in the {window:,} periods up to "
                f"{label_text(still.any(axis=1).idxmax())}. "
                f"Leave it out, or raise {option('window')}."
            )
        if query.horizon > 1:
            _check_values(query, len(assets), MAX_SIMULATED_VALUES // 10)
            remedy = f"Lower {option('paths')} or {option('horizon')}."
            check_factoring(
                len(assets), query.horizon, count * query.paths, query.historical, remedy
            )

    def slots(self, periods: int) -> int:
        return refit_slots(periods, len(self.weights))

    def refitted(self, periods: np.ndarray, length: np.ndarray) -> PortfolioRefits:
        windows = jax.tree.map(lambda x: x[:, periods].swapaxes(0, 1), self._inputs)
        return PortfolioRefits(self.spec, Panels(windows, length), self.weights.to_numpy())
