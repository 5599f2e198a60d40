"""Each series' volatility and losses, with their intervals, for several tails and horizons.

They are those of `intervals` and `value_at_risk`, with the work that the rows share done once.
"""

from collections.abc import Hashable, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from jaxgarch.assessment.recipe import METHOD
from jaxgarch.engine.checkpoint import Outputs, packed_notes
from jaxgarch.engine.chunks import side_by_side
from jaxgarch.fitting.cautions import extreme_return_notes
from jaxgarch.fitting.each_series import by_length
from jaxgarch.fitting.evaluation import Evaluation
from jaxgarch.fitting.fit_result import Fit, cautions_of, evaluation_of
from jaxgarch.fitting.prediction import forecast_data, forecasts_at, held_slopes
from jaxgarch.inference.aimed.aims import UNTESTABLE, forecast_aims, standard_search
from jaxgarch.inference.aimed.search import Extent
from jaxgarch.inference.aimed.statistic import AimedTest
from jaxgarch.inference.specification import Misfit, verdict_notes, widening_notes
from jaxgarch.kernels.loops import rows_of
from jaxgarch.models.structure import permuted_names
from jaxgarch.notes import Note
from jaxgarch.risk.aimed import Allowance, allowances, holding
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


def _volatility(
    fit: Fit, query: RiskQuery, extent: Extent | None, allowance: Allowance
) -> list[float]:
    """Of the return summed over the horizon."""
    fitted, horizon = evaluation_of(fit), query.horizon
    spec = moments_spec(fit.model, fitted.point, horizon, query.method)
    data = forecast_data(fitted, spec, None, query.paths, query.seed)
    weights = summed_variance_weights(fit.model, fitted.point, horizon)
    point = fitted.point
    volatility = np.sqrt([weights @ forecasts_at(spec, point[None], data)[0, 0]])
    slopes = weights @ held_slopes(spec, point, data, allowance.held.mask)[0] / (2 * volatility)
    ratios = allowance.variance_ratios(extent, None, horizon)
    ends = allowance.volatility_ends(volatility, ratios, slopes[None])
    return [*volatility, *ends[:, 0]]


def _status(misfit: Misfit) -> str:
    if np.isnan(misfit.p_value):
        return "untested"
    if (misfit.suspected & misfit.rival_failed).any():
        return "in doubt"
    return "widened" if misfit.suspected.any() else "ok"


def _of_series(
    request: AssessmentRequest, fit: Fit, allowance: Allowance, extents: Sequence[Extent | None]
) -> tuple[np.ndarray, list[str], list[Note]]:
    """Each row's estimate and ends, each row's status, and the notes."""
    fitted, misfit = evaluation_of(fit), allowance.misfit
    notes = [*cautions_of(fit), *extreme_return_notes(fitted)]
    notes += [*verdict_notes(misfit, fitted, advise=False), *widening_notes(misfit)]
    notes += allowance.bootstrap.notes if allowance.bootstrap else []
    usual = _status(misfit)
    rows, status = [], []
    for horizon, extent in zip(request.horizons, extents, strict=True):
        queries = [request.query(tail, horizon) for tail in request.tails]
        rows.append(_volatility(fit, queries[0], extent, allowance))
        status.append(usual)
        kept: dict[Hashable, np.ndarray] = {}
        for query in queries:
            if too_short := short_tail_notes(fit.nobs, query):
                rows += [[np.nan] * 3] * 2
            else:
                losses = Losses(fitted, query, kept, allowance.held.mask)
                figures = losses.read(losses.output(fitted.point))
                ends = holding(allowance.loss_ends(losses, extent), figures)
                rows += np.c_[figures, ends.T].tolist()
                notes += open_tail_notes(ends[1], fit.nobs, query.tail)
            notes += too_short
            status += ["too few returns" if too_short else usual] * 2
    numbers = np.array(rows)
    if any(x is not None and not np.isfinite(x.misfit) for x in extents):
        numbers[:, 1:] = np.nan
        notes.append(UNTESTABLE)
    return numbers, status, list(dict.fromkeys(notes))


def _extents(request: AssessmentRequest, fits: Sequence[Evaluation]) -> list[Extent | None]:
    """For each horizon. The last two aims are the summed variance and its spread."""
    if not permuted_names(model := fits[0].model):
        return [None] * len(request.horizons)
    search, standard = standard_search(fits, request.test, request.seed, None)
    aims = partial(forecast_aims, model, summed=True, spreads=(False, True))
    return [standard if x == 1 else search.extent(aims([x])) for x in request.horizons]


@np.errstate(all="ignore")
def figures_of(request: AssessmentRequest, overlap: bool, fits: np.ndarray) -> Outputs:
    """Neighbouring fits of one model and length share their permutations and their searches."""
    tables = []
    for alike in by_length(fits):
        fitted = list(map(evaluation_of, alike))
        extents, allowed = side_by_side(
            partial(_extents, request, fitted),
            partial(allowances, fitted, request.level, request.seed),
            overlap,
        )
        for k, pair in enumerate(zip(alike, allowed, strict=True)):
            tables.append(_of_series(request, *pair, rows_of(extents, k)))
    numbers, status, notes = zip(*tables, strict=True)
    return {"numbers": np.array(numbers), "status": np.array(status), **packed_notes(notes)}
