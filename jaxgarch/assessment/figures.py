"""Each series' volatility and losses, with their intervals, for several tails and horizons.

They are those of `intervals` and `value_at_risk`, with the work that the rows share done once.
"""

from collections.abc import Hashable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from jaxgarch.assessment.recipe import METHOD
from jaxgarch.engine.checkpoint import Outputs, packed_notes
from jaxgarch.fitting.cautions import extreme_return_notes
from jaxgarch.fitting.fit_many import by_length
from jaxgarch.fitting.fit_result import Fit, cautions_of, evaluation_of
from jaxgarch.fitting.prediction import forecast_data, forecasts_at
from jaxgarch.inference.aimed.aims import UNTESTABLE, forecast_aims, standard_search
from jaxgarch.inference.aimed.held import HeldError
from jaxgarch.inference.aimed.search import Extent
from jaxgarch.inference.aimed.statistic import AimedTest
from jaxgarch.inference.specification import Misfit, misfits, verdict_notes, widening_notes
from jaxgarch.kernels.loops import rows_of
from jaxgarch.models.structure import permuted_names
from jaxgarch.notes import Note
from jaxgarch.risk.aimed import Allowance, holding, variance_ratios
from jaxgarch.risk.losses import Losses
from jaxgarch.risk.one_series import moments_spec, summed_variance_weights
from jaxgarch.risk.tails import RiskQuery, enough_paths, open_tail_notes, short_tail_notes


class AssessmentRequest(NamedTuple):
    tails: tuple[float, ...]
    horizons: tuple[int, ...]
    level: float
    test: AimedTest
    seed: int

    @property
    def rows(self) -> list[tuple[str, float, int]]:
        """The measure, tail and horizon of each."""
        each = [("volatility", np.nan), *((x, p) for p, x in product(self.tails, ("var", "es")))]
        return [(*row, horizon) for horizon in self.horizons for row in each]

    def query(self, tail: float, horizon: int) -> RiskQuery:
        return RiskQuery(METHOD, horizon, enough_paths(min(self.tails)), self.seed, tail=tail)


class _Extents(NamedTuple):
    """One horizon's: of the summed variance, and of its spread. None without a free parameter."""

    variance: Extent | None = None
    spread: Extent | None = None


def _volatility(
    fit: Fit, query: RiskQuery, extent: Extent | None, allowance: Allowance
) -> list[float]:
    """Of the return summed over the horizon."""
    fitted, horizon = evaluation_of(fit), query.horizon
    spec = moments_spec(fit.model, fitted.point, horizon, query.method)
    data = forecast_data(fitted, spec, None, query.paths, query.seed)
    weights = summed_variance_weights(fit.model, fitted.point, horizon)
    variance, slopes = (
        weights @ forecasts_at(spec._replace(differentiate=x), fitted.point[None], data)[0, 0]
        for x in (False, True)
    )
    volatility = np.sqrt([variance])
    ratios = variance_ratios(extent) if horizon == 1 else variance_ratios(extent, 0)
    ends = allowance.volatility_ends(volatility, ratios, slopes[None] / (2 * volatility))
    return [*volatility, *ends[:, 0]]


def _of_series(
    request: AssessmentRequest, fit: Fit, misfit: Misfit, extents: Sequence[_Extents]
) -> tuple[np.ndarray, list[str], list[Note]]:
    """Each row's estimate and ends, each row's status, and the notes."""
    fitted = evaluation_of(fit)
    allowance = Allowance(request.level, HeldError(fitted, request.level), misfit)
    notes = [*cautions_of(fit), *extreme_return_notes(fitted)]
    notes += [*verdict_notes(misfit, fitted, advise=False), *widening_notes(misfit)]
    usual = (
        "untested" if np.isnan(misfit.p_value) else "model rejected" if misfit.rejected else "ok"
    )
    rows, status = [], []
    for horizon, extent in zip(request.horizons, extents, strict=True):
        queries = [request.query(tail, horizon) for tail in request.tails]
        rows.append(_volatility(fit, queries[0], extent.variance, allowance))
        status.append(usual)
        kept: dict[Hashable, np.ndarray] = {}
        for query in queries:
            if too_short := short_tail_notes(fit.nobs, query):
                rows += [[np.nan] * 3] * 2
            else:
                losses = Losses(fitted, query, kept)
                figures = losses.read(losses.output(fitted.point))
                ends = holding(allowance.loss_ends(losses, extent.spread), figures)
                rows += np.c_[figures, ends.T].tolist()
                notes += open_tail_notes(ends[1], fit.nobs, query.tail)
            notes += too_short
            status += ["too few returns" if too_short else usual] * 2
    numbers = np.array(rows)
    if any(x.variance is not None and not np.isfinite(x.variance.misfit) for x in extents):
        numbers[:, 1:] = np.nan
        notes.append(UNTESTABLE)
    return numbers, status, list(dict.fromkeys(notes))


def _of_equal_length(
    request: AssessmentRequest, fits: list[Fit]
) -> list[tuple[np.ndarray, list[str], list[Note]]]:
    model, fitted = fits[0].model, list(map(evaluation_of, fits))
    extents = [_Extents()] * len(request.horizons)
    if permuted_names(model):
        search, standard = standard_search(fitted, request.test, request.seed, None)
        for k, horizon in enumerate(request.horizons):
            aims = (forecast_aims(model, [horizon], summed=True, spread=x) for x in (False, True))
            extents[k] = _Extents(*([standard] * 2 if horizon == 1 else map(search.extent, aims)))
    tested = zip(fits, misfits(fitted, request.seed), strict=True)
    return [_of_series(request, *pair, rows_of(extents, k)) for k, pair in enumerate(tested)]


@np.errstate(all="ignore")
def figures_of(request: AssessmentRequest, fits: np.ndarray) -> Outputs:
    """Neighbouring fits of one model and length share their permutations and their searches."""
    tables = [table for alike in by_length(fits) for table in _of_equal_length(request, alike)]
    numbers, status, notes = zip(*tables, strict=True)
    return {"numbers": np.array(numbers), "status": np.array(status), **packed_notes(notes)}
