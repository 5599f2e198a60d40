"""Signs that a fit has failed, is degenerate, or has residuals that contradict its law."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from jaxgarch.engine.batches import hidden_at
from jaxgarch.engine.context import running
from jaxgarch.engine.launch import launch
from jaxgarch.fitting.evaluation import Evaluation
from jaxgarch.fitting.regimes import collapsed_regimes, fitted_regime_notes
from jaxgarch.fitting.residual_tests import heavy_tail_note, jarque_bera
from jaxgarch.kernels.batch import SeriesBatch
from jaxgarch.kernels.loops import rows_of
from jaxgarch.kernels.solver.fitting import Estimates, reached_limits
from jaxgarch.kernels.traits import density_kernel
from jaxgarch.models.laws import GED
from jaxgarch.models.mean import ar_weights
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import numbered
from jaxgarch.models.structure import regime_count
from jaxgarch.models.walls import INVERTIBILITY
from jaxgarch.notes import Note
from jaxgarch.series.arrays import place
from jaxgarch.wording import either, option

EXTREME_RESIDUAL, _CANCELLING = 9.0, 0.1
_GRID = 0.01 * np.sinh(np.linspace(-14, 14, 2001))
_STEPS = np.diff(_GRID)
# High enough that a right law is seldom contradicted.
_ANDERSON_DARLING, _JARQUE_BERA = 1.6, 14.0


DEGENERATE_LIMITS = (INVERTIBILITY, "nu")


def has_ties_that_matter(model: Model) -> bool:
    return isinstance(model.dist, GED) and "nu" in model.free_names


def tied_share(model: Model, values: np.ndarray) -> float:
    """The share of equal returns, if it is enough to make the law's likelihood degenerate."""
    if not has_ties_that_matter(model):
        return 0.0
    count = np.unique(values, return_counts=True)[1].max()
    return count / len(values) if count >= max(4, 0.03 * len(values)) else 0.0


def convergence_notes(status: str) -> list[Note]:
    text = (
        f"The fit did not converge ({status}). Do not rely on these estimates. "
        "Check the data for errors, or try a simpler model."
    )
    return [] if status in ("converged", "evaluated") else [Note("not_converged", text)]


def degeneracies(fitted: Evaluation, status: str, at_bound: tuple[str, ...]) -> list[Note]:
    values = fitted.fitted_sample.values
    own = estimate_degeneracies(fitted.model, values, fitted.params, at_bound)
    own += fitted_regime_notes(fitted) if status != "not finite" else []
    return convergence_notes(status) + own


def estimate_degeneracies(
    model: Model, values: np.ndarray, params: Mapping[str, float], at_bound: tuple[str, ...]
) -> list[Note]:
    found = []
    if INVERTIBILITY in at_bound:
        found.append(
            Note(
                "degenerate_fit",
                "The fit is degenerate: it lies at the edge of invertibility, where the variance "
                "barely forgets its start. Its forecasts can be far off, and the variance's terms "
                "have no standard errors. Use a longer series, or "
                f"{either('GJR', '--family gjr')}.",
            )
        )
    if share := tied_share(model, values):
        found.append(
            Note(
                "degenerate_fit",
                f"{share:.0%} of the returns are tied at one value, such as zero. Ties make the "
                "GED likelihood degenerate: it grows as nu falls, which distorts the variance and "
                f"every quantile. Drop days without trading, or use {option('dist', 't')}.",
            )
        )
    if "nu" in at_bound and not isinstance(model.dist, GED) and params["nu"] < 2.1:
        found.append(
            Note(
                "degenerate_fit",
                "The fit is degenerate: nu is at its lower bound, where the variance barely "
                "exists. Quantiles may serve, but the volatility does not.",
            )
        )
    return found


def extreme_return_notes(fitted: Evaluation) -> list[Note]:
    sizes = np.abs(fitted.paths.shock / np.sqrt(fitted.paths.variance))[: fitted.sample.fitted]
    worst = int(np.argmax(np.nan_to_num(sizes)))
    if not EXTREME_RESIDUAL < sizes[worst] < math.inf:
        return []
    return [
        Note(
            "extreme_return",
            f"The return of {fitted.sample.values[worst]:.4g} at "
            f"{place(fitted.sample.index, worst)} is extreme: {sizes[worst]:.0f} times its "
            "volatility. One such value can decide the estimates, so check that it is no error.",
        )
    ]


def cancelling_root_notes(fitted: Evaluation) -> list[Note]:
    mean, p = fitted.model.mean, fitted.named
    ar = np.roots([1.0, *(-weight for weight in ar_weights(mean, p))])
    ma = np.roots([1.0, *(p[name] for name in numbered("ma", mean.ma))])
    if not (gap := np.abs(ar[:, None] - ma).min(initial=math.inf)) < _CANCELLING:
        return []
    return [
        Note(
            "cancelling_roots",
            f"An AR root and an MA root nearly cancel (their inverses are {gap:.2g} apart). Those "
            "terms are barely identified, and the likelihood has many maxima. "
            f"Lower both {option('ar')} and {option('ma')}.",
        )
    ]


def unsound_fits(model: Model, fits: Estimates, batch: SeriesBatch) -> np.ndarray:
    """Which of a batch's fits lie at the edge of invertibility, rest on ties, or have collapsed."""
    rows = zip(batch.inputs.returns, batch.length, strict=True)
    tied = np.array([tied_share(model, values[:n]) for values, n in rows]) > 0
    if regime_count(model):
        hidden = hidden_at(model, fits.params, batch)
        spans = enumerate(slice(model.hold_back, n) for n in batch.length)
        tied |= [collapsed_regimes(rows_of(hidden, k), span).any() for k, span in spans]
    return reached_limits(model, fits.side, fits.walled).get(INVERTIBILITY, False) | tied


def _anderson_darling(density: np.ndarray, residuals: np.ndarray) -> float:
    """The cdf is summed from the density, which is all that a caller's law must have."""
    cdf = np.concatenate([[0], np.cumsum(_STEPS * (density[1:] + density[:-1]))])
    u = (np.interp(np.sort(residuals), _GRID, cdf) / cdf[-1]).clip(1e-12, 1 - 1e-12)
    return float(-len(u) - np.arange(1, 2 * len(u), 2) @ np.log(u * (1 - u[::-1])) / len(u))


def contradict_law(model: Model, table: np.ndarray, residuals: Sequence[np.ndarray]) -> np.ndarray:
    """For each point, whether its own residuals do."""
    normal = model.dist.label == "normal"
    flags = np.array([normal and jarque_bera(z)[0] > _JARQUE_BERA for z in residuals])
    if len(rows := np.flatnonzero(~flags)):
        points = table[rows] if model.dist.parameters else table[:1]
        size = 1 if len(points) == 1 else 16
        with running():
            densities = launch(density_kernel, model, points, _GRID, size=size, alone=size == 1)
        each = np.broadcast_to(np.fmax(densities, 0), (len(rows), len(_GRID)))
        for k, density in zip(rows.tolist(), each, strict=True):
            flags[k] = _anderson_darling(density, residuals[k]) > _ANDERSON_DARLING
    return flags


def normal_fit_tail_note(fitted: Evaluation) -> Note | None:
    """A warning if a fit by the normal likelihood left residuals with too heavy tails for it."""
    normal = fitted.model.dist.label == "normal"
    return heavy_tail_note(fitted.counted_residuals) if normal else None


def contradicted_law_note(model: Model) -> Note:
    return Note(
        "law_contradicted",
        f"The residuals contradict the {model.dist.label} distribution, so figures from it are "
        "biased, and a band that assumes it covers far less than its level. "
        f"Use {either('jg.assess', 'jaxgarch risk')}, {option('method', 'historical')}, or a "
        f"{either('dist', '--dist')} that fits.",
    )


def contradicted_law_notes(fitted: Evaluation) -> list[Note]:
    (flag,) = contradict_law(fitted.model, fitted.point[None], [fitted.counted_residuals])
    return [contradicted_law_note(fitted.model)] if flag else []
