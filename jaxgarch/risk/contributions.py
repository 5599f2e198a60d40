"""A portfolio's `FIGURES` as each asset's contribution to them, and their bootstrap intervals."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import special

from jaxgarch.defaults import RESIDUAL_METHODS
from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.errors import InputError
from jaxgarch.fitting.prediction import OneStep
from jaxgarch.inference.bootstrap.of_panel import (
    Replicates,
    bias_corrected,
    failure_notes,
    parameter_ends,
    replicated,
)
from jaxgarch.inference.bootstrap.result import check_enough
from jaxgarch.kernels.correlation.recursion import NAMES
from jaxgarch.kernels.loops import rows_of
from jaxgarch.kernels.pareto import LOSSES_FOR_EACH_EXCESS
from jaxgarch.kernels.solver.newton import CONVERGED
from jaxgarch.limits import MAX_SIMULATED_VALUES, check_limit
from jaxgarch.multivariate.filter import PanelFilter, extended
from jaxgarch.multivariate.simulation import PanelNoise, PathSampler, check_factoring, residual_pool
from jaxgarch.multivariate.spec import DCCSpec
from jaxgarch.multivariate.stages import PanelEstimates, margins_at, portfolio_of
from jaxgarch.notes import Note
from jaxgarch.risk.tails import (
    FIGURES,
    RiskQuery,
    check_residuals,
    checked_paths,
    combined,
    figures_at,
    fitted_pareto,
    fitted_tails,
    is_extrapolated,
    open_tail_notes,
    resampling_error,
    sample_tail,
    tail_count,
    tail_error,
)
from jaxgarch.series.regressors import Columns
from jaxgarch.wording import option

# The law is said to be contradicted if so many violations would be rarer than this under it.
_UNLIKELY = 0.02
# The law's tail is cut into this many equally likely slices, for the curvature of simple returns.
_SLICES = 256
_NUDGE = 1e-7
_WEIGHT_NUDGE = 1e-4
# Each replicate simulates enough paths to put this many in the tail.
_REPLICATE_TAIL = 40


def law_tails(spec: DCCSpec, points: np.ndarray, tail: float) -> np.ndarray:
    """The quantile and the tail mean of any portfolio's residual, as (points, 2)."""
    if not spec.form.student:
        quantile = special.ndtri(tail)
        density = np.exp(-(quantile**2) / 2) / np.sqrt(2 * np.pi)
        return np.tile([quantile, -density / tail], (len(points), 1))
    nu = points[:, -1]
    t = special.stdtrit(nu, tail)
    density = (1 + t * t / nu) ** (-(nu + 1) / 2) / (np.sqrt(nu) * special.beta(0.5, nu / 2))
    return np.c_[t, -density * (nu + t * t) / (nu - 1) / tail] * np.sqrt(1 - 2 / nu)[:, None]


def _own_residuals(panel: PanelFilter, weights: np.ndarray) -> np.ndarray:
    path = portfolio_of(panel.spec, panel.dynamics, panel.margins, weights)
    return path.residuals[0, panel.counted]


def noise_pool(
    panel: PanelFilter, weights: np.ndarray, stop: int, method: str
) -> PanelNoise | None:
    """The rows before `stop` that the method resamples, or None if it draws from the law.

    Under "pareto", each row in the portfolio's tail is scaled so that the portfolio's residual is
    the Pareto tail's mean over that rank's slice of probability.
    """
    if method not in RESIDUAL_METHODS:
        return None
    pool = residual_pool(panel, stop)
    if method == "pareto":
        z = _own_residuals(panel, weights)[: len(pool.returns)]
        check_residuals(len(z), method)
        worst, fitted = np.argsort(z)[: len(z) // LOSSES_FOR_EACH_EXCESS], fitted_pareto(z)
        ranks = np.arange(1, len(worst) + 1)
        means = np.diff(ranks * fitted.mean_loss(ranks / len(z)), prepend=0)
        pool.returns[worst] *= np.where(z[worst] < 0, -means / z[worst], 1.0)[:, None]
    return pool


def _totals(
    sampler: PathSampler, size: int, weights: np.ndarray, simple: bool, numbers: range
) -> Outputs:
    totals = sampler.paths(sampler.noise(numbers), size)[0].sum(axis=2)
    return {"parts": (np.expm1(totals) if simple else totals) * weights}


def _parts_of_paths(parts: np.ndarray, beyond: int) -> np.ndarray:
    """Contributions (assets, 3), from each asset's part of each path's return."""
    total = parts.sum(axis=1)
    if not np.isfinite(total).all():
        raise InputError(
            "Some paths overflowed, because an asset's volatility is explosive. Shorten the "
            "horizon."
        )
    order, centred = np.argsort(total), total - total.mean()
    # One path's parts are noise, so its neighbours' are averaged and moved to its own total.
    near = parts[order[beyond - 1 - beyond // 2 : beyond + beyond // 2]].mean(axis=0)
    betas = centred @ parts / (centred @ centred)
    at_quantile = near + betas * (total[order[beyond - 1]] - near.sum())
    return np.c_[betas * total.std(), -at_quantile, -parts[order[:beyond]].mean(axis=0)]


@dataclass(frozen=True, eq=False)
class PortfolioLosses:
    """One query about one portfolio. `future` holds the regressors over its horizon."""

    panel: PanelFilter
    weights: np.ndarray
    query: RiskQuery
    future: Columns | None

    def identity(self) -> tuple[object, ...]:
        query = self.query
        asked = (query.tail, query.noise_identity, self.future, *["simple"] * query.simple)
        return self.weights, *asked

    @cached_property
    def _margins(self) -> OneStep:
        return self.panel.through_next(self.future)

    @cached_property
    def residuals(self) -> np.ndarray:
        """The portfolio's own."""
        return _own_residuals(self.panel, self.weights)

    @cached_property
    def _tails(self) -> np.ndarray:
        if not self.query.historical:
            return law_tails(self.panel.spec, self.panel.point[None], self.query.tail)[0]
        return sample_tail(self.residuals, self.query.tail, self.query.method).figures()

    @cached_property
    def _pool(self) -> PanelNoise | None:
        return noise_pool(self.panel, self.weights, self.panel.periods, self.query.method)

    def _path_parts(self, paths: int, pool: PanelNoise | None) -> np.ndarray:
        """Each asset's part of each path's return."""
        panel, query = self.panel, self.query
        sampler = PathSampler(panel, panel.periods, query.horizon, self.future, pool, query.seed)
        task = partial(
            _totals, sampler, size := min(paths, sampler.slots), self.weights, query.simple
        )
        return map_chunks(task, range(paths), size=size, unit="paths")["parts"]

    @cached_property
    def _simulated(self) -> np.ndarray:
        query, assets = self.query, len(self.weights)
        paths = checked_paths(query.paths, query.horizon)
        # Too few paths for the tail are refused before any is simulated.
        tail_count(paths, query.tail, "paths")
        values = paths * assets
        check_limit(f"paths times assets is {values:,}", values, MAX_SIMULATED_VALUES // 10)
        remedy = "Use fewer paths, a shorter horizon, or the method 'simulation'."
        check_factoring(assets, query.horizon, query.paths, query.historical, remedy)
        return self._path_parts(query.paths, self._pool)

    @cached_property
    def contributions(self) -> np.ndarray:
        """As (assets, 3)."""
        if self.query.simulated:
            return self._parts
        # The residuals' tail and the curvature depend on the weights too, but not on their scale.
        parts = self._parts.copy()
        if self.query.historical:
            parts[:, 1:] -= parts[:, 0].sum() * self._tail_parts()
        if self.query.simple:
            parts[:, 1:] -= self._curvature_parts()
        return parts

    @property
    def figures(self) -> np.ndarray:
        return self._parts.sum(axis=0)

    def _curvature_parts(self) -> np.ndarray:
        """Each weight times the derivatives in it of the curvature, through the assets' slopes."""
        changes = [
            self.weights @ (self._curvature(self.weights + x) - self._curvature(self.weights - x))
            for x in _WEIGHT_NUDGE * np.diag(self.weights)
        ]
        return (changes - np.mean(changes, axis=0)) / (2 * _WEIGHT_NUDGE)

    def _tail_parts(self) -> np.ndarray:
        """Each weight times the derivatives in it of the residuals' quantile and tail mean."""
        query, order = self.query, np.argsort(self.residuals)
        z, parts = self.residuals[order], self.panel.residual_parts(self.weights)[order]
        # One date's parts are noise, so a quantile or a threshold takes its neighbours' mean.
        is_pareto = is_extrapolated(len(z), query.tail, query.method)
        rank = len(z) // LOSSES_FOR_EACH_EXCESS if is_pareto else int((len(z) + 1) * query.tail)
        near = parts[rank - 1 - (rank - 1) // 2 : rank + rank // 2 + 1].mean(axis=0)
        if is_pareto:
            parts[rank] = near
        up, down = (
            sample_tail(z + step * parts.T, query.tail, query.method).figures()
            for step in (_NUDGE, -_NUDGE)
        )
        slopes = (up - down) / (2 * _NUDGE)
        if not is_pareto:
            slopes[:, 0] = near
        return slopes - slopes.mean(axis=0)

    @cached_property
    def _parts(self) -> np.ndarray:
        """The `contributions`, with one period's tail and curvature held as they are."""
        if self.query.simulated:
            beyond = tail_count(len(self._simulated), self.query.tail, "paths")
            return _parts_of_paths(self._simulated, beyond)
        slopes = self._slopes(self.weights)
        returns = self._margins.mean[0, self.panel.periods, :, None] + np.outer(slopes, self._tails)
        if self.query.simple:
            returns += self._curvature(self.weights)
        return self.weights[:, None] * np.c_[slopes, -returns]

    @cached_property
    def _covariance(self) -> np.ndarray:
        scale = self._margins.volatility[0, self.panel.periods]
        return self.panel.correlation_at(self.panel.periods) * np.outer(scale, scale)

    def _slopes(self, weights: np.ndarray) -> np.ndarray:
        """How far each asset is expected to move with that portfolio's residual of 1."""
        covariances = self._covariance @ weights
        return covariances / np.sqrt(weights @ covariances)

    def _curvature(self, holdings: np.ndarray) -> np.ndarray:
        """Each asset's expected simple return less its log return, at the quantile and beyond."""
        mean, slopes = self._margins.mean[0, self.panel.periods], self._slopes(holdings)
        unexplained = self._covariance.diagonal() - slopes**2
        tail, nu, spread = self.query.tail, self.panel.coefficients.nu, np.ones(1)
        if self.query.historical:
            _, beyond, weights = sample_tail(self.residuals, tail, self.query.method)
            # A Pareto tail's deepest nodes would overflow a hedge's gain, and weigh nothing.
            beyond = np.maximum(beyond, min(self.residuals.min(), 10 * self._tails[1]))
        else:
            weights = np.full(_SLICES, 1 / _SLICES)
            shares = tail * (np.arange(_SLICES) + 0.5) / _SLICES
            beyond = (
                special.ndtri(shares)
                if nu is None
                else special.stdtrit(nu, shares) * np.sqrt(1 - 2 / nu)
            )
        z = np.r_[self._tails[0], beyond]
        if nu is not None:
            spread = (nu - 2 + z * z) / (nu - 1)
        logs = mean[:, None] + np.outer(slopes, z)
        gaps = np.expm1(logs + np.outer(unexplained, spread) / 2) - logs
        return np.c_[gaps[:, 0], gaps[:, 1:] @ weights]

    def law_notes(self) -> list[Note]:
        if self.query.historical or self.query.simulated:
            return []
        count, size = int((self.residuals < self._tails[0]).sum()), len(self.residuals)
        if not count or special.bdtrc(count - 1, size, self.query.tail) >= _UNLIKELY:
            return []
        text = (
            f"The residuals contradict the {self.panel.spec.dist} distribution: the portfolio "
            f"passed its value at risk {count} times in the sample, where "
            f"{self.query.tail * size:.0f} were expected. Use {option('method', 'historical')}."
        )
        return [Note("law_contradicted", text)]

    @property
    def _few_paths(self) -> int:
        return min(self.query.paths, math.ceil(_REPLICATE_TAIL / self.query.tail))

    def _rough_figures(self, panel: PanelFilter) -> np.ndarray:
        """Under other estimates, from the first few paths. NaN if those overflow."""
        try:
            rough = replace(self, panel=panel, query=self.query._replace(paths=self._few_paths))
            return rough.figures
        except InputError:
            return np.full(len(FIGURES), np.nan)

    def _replicate_figures(self, fits: PanelEstimates) -> np.ndarray:
        """The risk depends on the real returns, so the replicates' estimates are run over those."""
        spec, query, count = self.panel.spec, self.query, len(fits.params)
        if query.simulated or query.simple:
            figures = np.full((count, len(FIGURES)), np.nan)
            for k in np.flatnonzero(fits.status == CONVERGED).tolist():
                point, targets, _ = rows_of(fits.dynamics, k)
                figures[k] = self._rough_figures(
                    replace(self.panel, params=fits.params[k], point=point, targets=targets)
                )
            return figures
        real = extended(self.panel.inputs, self.future, count)
        margins = margins_at(spec.model, fits.params, real.batch(spec.model))
        path = portfolio_of(spec, fits.dynamics, margins, self.weights)
        if query.historical:
            tails = fitted_tails(path.residuals, spec.model.hold_back, real.length, query)
        else:
            tails = law_tails(spec, fits.dynamics.point, query.tail)
        return figures_at(path, real.length[:, None], tails)[:, 0]

    def _noise_error(self, level: float) -> np.ndarray:
        """The error that refits understate or miss: that of the residuals' tail, and the paths'."""
        query = self.query
        if not query.simulated:
            error = tail_error(self.residuals, query.tail, level, query.method)
            return self.figures[0] * error
        direct = tail_error(self._simulated.sum(axis=1), query.tail, level)

        def resampled(rows: np.ndarray) -> np.ndarray:
            return self._path_parts(self._few_paths, rows_of(self._pool, rows)).sum(axis=1)

        return (
            resampling_error(self.residuals, resampled, direct, query, level)
            if query.historical
            else direct
        )

    def intervals(
        self, level: float, seed: int, replicates: int | Replicates
    ) -> tuple[pd.DataFrame, list[Note]]:
        """For the correlation parameters and the `FIGURES`, from new replicates or known ones."""
        known = replicates if isinstance(replicates, Replicates) else None
        count = len(replicates.status) if isinstance(replicates, Replicates) else replicates
        check_enough(count, (1 - level) / 2)
        # A fresh copy, since it may be sent to workers and need not take our paths along.
        fits, figures = replicated(self.panel, count, seed, replace(self)._replicate_figures, known)  # noqa: SLF001
        usable = (fits.status == CONVERGED) & np.isfinite(figures).all(axis=1)
        estimate = self.figures
        if self.query.simulated:
            figures = figures + estimate - self._rough_figures(self.panel)
        ends = bias_corrected(estimate, figures[usable], level)
        ends[0, 0] = max(ends[0, 0], 0.0)
        if self.query.historical or self.query.simulated:
            ends[:, 1:] = combined(
                estimate[1:], np.abs(ends - estimate)[:, 1:], self._noise_error(level)
            )
        params = pd.Series(self.panel.point, NAMES)[self.panel.spec.free_names]
        draws = pd.DataFrame(fits.point[usable], columns=NAMES)[params.index]
        risk = pd.DataFrame(ends.T, list(FIGURES), ["lower", "upper"]).assign(
            guarantee="approximate"
        )
        table = pd.concat([parameter_ends(params, draws, level), risk])
        table.insert(0, "estimate", [*params, *estimate])
        open_ends = open_tail_notes(ends[1, 1:], len(self.residuals), self.query.tail)
        return table, failure_notes(~usable) + bias_notes(table) + open_ends


def bias_notes(table: pd.DataFrame) -> list[Note]:
    """Explains each interval that reaches its `estimate` only because it was stretched to it."""
    notes, inside = [], table[table.estimate > 0]
    for end, side in (("lower", "low"), ("upper", "high")):
        if len(names := inside.index[np.isclose(inside[end], inside.estimate, 1e-9, 0)]):
            notes.append(
                Note(
                    "biased_estimate",
                    f"The refits put {', '.join(names)} too {side}, so the estimate is probably "
                    f"too {side} as well. The interval allows for that, and so ends at the "
                    "estimate.",
                )
            )
    return notes
