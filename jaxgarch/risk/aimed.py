"""Bands on forecasts and losses by the method of `jg.intervals`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxgarch.defaults import DEFAULT_AIMED_M
from jaxgarch.errors import InputError
from jaxgarch.fitting.evaluation import Evaluation
from jaxgarch.inference.aimed.aims import UNTESTABLE, aimed_test, forecast_aims, standard_search
from jaxgarch.inference.aimed.held import HeldError
from jaxgarch.inference.aimed.result import Intervals
from jaxgarch.inference.aimed.search import Extent
from jaxgarch.inference.aimed.statistic import AimedTest
from jaxgarch.inference.specification import Misfit, misfits, verdict_notes, widening_notes
from jaxgarch.kernels.loops import rows_of
from jaxgarch.models.parameter import Params
from jaxgarch.models.structure import is_scaled, measure_of, permuted_names
from jaxgarch.risk.losses import Losses
from jaxgarch.risk.refitted import MixtureBootstrap
from jaxgarch.risk.tails import combined
from jaxgarch.risk.uncertainty import Band, Uncertainty

_VARIANCE, _SPREAD = -2, -1
_MOST_STEPS = 6


class AimedRequest(NamedTuple):
    level: float
    test: AimedTest
    seed: int


def asks_for_aims(uncertainty: Uncertainty) -> bool:
    return (
        uncertainty == "intervals"
        if isinstance(uncertainty, str)
        else isinstance(uncertainty, Intervals)
    )


def aimed_request(
    fitted: Evaluation, uncertainty: Uncertainty, level: float, seed: int
) -> AimedRequest | None:
    """None if `uncertainty` asks for another method."""
    if not asks_for_aims(uncertainty):
        return None
    m, seed = (
        (uncertainty.m, uncertainty.seed)
        if isinstance(uncertainty, Intervals)
        else (DEFAULT_AIMED_M, seed)
    )
    return AimedRequest(level, aimed_test(fitted.model, len(fitted.sample), level, m), seed)


def holding(ends: np.ndarray, estimate: np.ndarray | float) -> np.ndarray:
    """A region is centred on its own best point, so it is extended to the figure reported."""
    return np.array([np.fmin(ends[0], estimate), np.fmax(ends[1], estimate)])


class Allowance(NamedTuple):
    """What a band allows for beside the search: the held parameters' error, and a wrong model.

    A mixture has a `bootstrap` in place of both the search and the held error.
    """

    level: float
    held: HeldError
    misfit: Misfit
    bootstrap: MixtureBootstrap | None

    @classmethod
    def of(cls, fitted: Evaluation, level: float, misfit: Misfit, seed: int) -> "Allowance":
        mixed = fitted.model.free_names and not is_scaled(fitted.model)
        bootstrap = MixtureBootstrap(fitted, level, seed) if mixed else None
        return cls(level, HeldError(fitted, level), misfit, bootstrap)

    def variance_ratios(
        self, extent: Extent | None, future: Params | None, horizon: int = 1
    ) -> np.ndarray:
        """Of the variance summed over the horizon, whose log is the last aim but one."""
        if self.bootstrap:
            return self.bootstrap.variance_ratios(future, horizon, summed=True)
        if extent is None:
            return np.zeros((2, 1))
        return extent.ends[:, [_VARIANCE]] - extent.at_estimate[_VARIANCE]

    def volatility_ends(
        self, volatility: np.ndarray, ratios: np.ndarray, slopes: np.ndarray
    ) -> np.ndarray:
        """`ratios` holds the region's ends in the log variance, less that at the estimate."""
        from_mean = np.array([self.held.linear_reach(row) for row in slopes]) / volatility
        centre = np.clip(0, *ratios) / 2
        logs = combined(centre, np.abs(ratios / 2 - centre), from_mean)
        return holding(self.misfit.widened(volatility * np.exp(logs), self.level), volatility)

    def loss_ends(self, losses: Losses, extent: Extent | None) -> np.ndarray:
        """(lower, upper) for (var, es). The last aim is the log of the outcomes' squared spread."""
        centre, ratios = losses.fitted.point, np.zeros(2)
        if extent is not None:
            centre = extent.centre
            ratios = holding(extent.ends[:, _SPREAD] - extent.middle[_SPREAD], 0.0)
        elif self.bootstrap and losses.query.simulated:
            future, horizon = losses.data.future, losses.spec.horizon
            ratios = holding(self.variance_ratios(None, future, horizon)[:, 0], 0.0)
        output = losses.output(centre)
        figures, mean = losses.read(output), losses.outcomes(output).mean()
        moves = np.sort(np.expm1(ratios / 2)[:, None] * (figures + mean), axis=0)
        if self.bootstrap and not losses.query.simulated:
            moves = holding(self.bootstrap.ends(losses.at), figures) - figures
        slopes = np.zeros((2, len(centre))) if self.bootstrap else losses.slopes
        from_mean = np.array([self.held.linear_reach(row) for row in slopes])
        ends = combined(figures, moves, losses.noise_error(centre, self.level), from_mean)
        ends = self.misfit.widened(ends, self.level, -mean)
        return np.minimum(ends, 1.0) if losses.simple else ends


def _extents(
    fitted: Evaluation, asked: AimedRequest, future: Params | None, steps: np.ndarray, summed: bool
) -> tuple[Extent | None, Extent | None]:
    """Those of the standard aims, and of the forecasts at `steps` if there are any."""
    if not permuted_names(fitted.model):
        return None, None
    search, extent = standard_search([fitted], asked.test, asked.seed, future)
    if not np.isfinite(extent.misfit[0]):
        raise InputError(UNTESTABLE)
    aims = forecast_aims(fitted.model, steps, summed=summed, spreads=[summed])
    return rows_of((extent, search.extent(aims) if len(steps) else None), 0)


@np.errstate(all="ignore")
def allowances(fits: Sequence[Evaluation], level: float, seed: int) -> list[Allowance]:
    """The fits share a model and a length."""
    tested = zip(fits, misfits(fits, seed), strict=True)
    return [Allowance.of(fitted, level, misfit, seed) for fitted, misfit in tested]


def _band(
    fitted: Evaluation, ends: np.ndarray, asked: AimedRequest, allowance: Allowance, more: str = ""
) -> Band:
    source, misfit = f"permutation test, m = {asked.test.m}", allowance.misfit
    notes = [*verdict_notes(misfit, fitted), *widening_notes(misfit)]
    if allowance.bootstrap:
        source, notes = "residual bootstrap", notes + allowance.bootstrap.notes
    elif measure_of(fitted.model):
        source = "robust standard errors"
    return Band(
        ends[0], ends[1], asked.level, "approximate", f"{source}{more}, pointwise", tuple(notes)
    )


@np.errstate(all="ignore")
def volatility_band(
    fitted: Evaluation,
    asked: AimedRequest,
    volatility: np.ndarray,
    slopes: np.ndarray,
    future: Params | None,
) -> Band:
    """A few steps get an aim each, and the band's relative width is interpolated between them."""
    horizon = len(volatility)
    steps = np.unique(np.geomspace(1, horizon, _MOST_STEPS + 1).round())
    standard, further = _extents(fitted, asked, future, steps[1:], False)
    (allowance,) = allowances([fitted], asked.level, asked.seed)
    if allowance.bootstrap:
        ratios = allowance.bootstrap.variance_ratios(future, horizon, summed=False)
        return _band(
            fitted, allowance.volatility_ends(volatility, ratios, slopes), asked, allowance
        )
    ratios = allowance.variance_ratios(standard, future)
    if further is not None:
        ratios = np.hstack([ratios, further.ends - further.at_estimate])
    known = steps[: ratios.shape[1]]
    ratios = np.array([np.interp(np.arange(1, horizon + 1), known, side) for side in ratios])
    ends = allowance.volatility_ends(volatility, ratios, slopes)
    return _band(fitted, ends, asked, allowance)


@np.errstate(all="ignore")
def loss_band(losses: Losses, asked: AimedRequest, figures: np.ndarray) -> Band:
    """`losses` come from the residuals, whatever method gave the `figures`."""
    fitted, horizon = losses.fitted, losses.spec.horizon
    steps = np.array([horizon] if horizon > 1 else [])
    standard, further = _extents(fitted, asked, losses.data.future, steps, True)
    (allowance,) = allowances([fitted], asked.level, asked.seed)
    ends = holding(allowance.loss_ends(losses, further or standard), figures)
    return _band(fitted, ends, asked, allowance, ", with the error of the residuals' tail")
