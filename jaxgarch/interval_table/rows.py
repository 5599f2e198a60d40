"""One series' rows, from what the aimed search found."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxgarch.engine.batches import trait_at
from jaxgarch.fitting.cautions import extreme_return_notes
from jaxgarch.fitting.covariance import unidentified
from jaxgarch.fitting.fit_result import Fit, cautions_of, evaluation_of
from jaxgarch.fitting.long_run import half_lives, long_run_variances, truncation_notes
from jaxgarch.fitting.prediction import forecast_data, forecasts_at
from jaxgarch.inference.aimed.aims import TableFunction, is_scale_free, standard_names
from jaxgarch.inference.aimed.held import HeldError
from jaxgarch.inference.aimed.search import Extent
from jaxgarch.inference.aimed.space import parameter_ranges
from jaxgarch.inference.regions.doubts import mean_doubts
from jaxgarch.inference.specification import Misfit, verdict_notes, widening_notes
from jaxgarch.interval_table.quantities import AHEAD, DERIVED
from jaxgarch.kernels.forecast import ForecastSpec
from jaxgarch.models.model import constraints_of
from jaxgarch.models.parameter import PERSISTENCE_CAP
from jaxgarch.models.scale import moves_with_scale
from jaxgarch.models.structure import (
    free_mask,
    hints_of,
    named_regressors,
    needs_second_method,
    permuted_names,
    why_unpermuted,
)
from jaxgarch.models.tracing import driving_shapes
from jaxgarch.models.walls import persistence_wall
from jaxgarch.notes import Note
from jaxgarch.risk.aimed import Allowance, holding
from jaxgarch.risk.losses import Losses
from jaxgarch.risk.tails import RiskQuery, combined, open_tail_notes, short_tail_notes
from jaxgarch.series.dated import future_notes
from jaxgarch.wording import either, option

# An end this many times as far off as the other is a pole, cut short only by the model's cap.
_POLE = 1e3
_COLLAPSED = 0.05
# Within this share of its width from 1, the persistence's end leaves the half-life's to chance.
_NEAR_ONE = 0.1
_NOWHERE = np.full(2, np.nan)
INFINITE_ROW = Note(
    "infinite_row", "A row that is inf throughout is infinite under the fitted model."
)
OPEN_LONG_RUN = Note(
    "shocks_may_not_fade",
    "The data cannot rule out that shocks never fade, so the half-life or the long-run volatility "
    "has no upper end.",
)


def rejected_model_note() -> Note:
    return Note(
        "model_rejected",
        "The test rejects every parameter value, so the model does not describe this series' "
        "volatility. The intervals surround the values that fit best, and may be too short. Try "
        + either(
            "another family or order, or a shorter series.", "another --family, or a later --start."
        ),
    )


class Row(NamedTuple):
    estimate: float
    ends: np.ndarray = _NOWHERE
    asymptotic: np.ndarray = _NOWHERE
    guarantee: str = "none"


class SeriesRows:
    """`extent` is that of the standard aims, or None if no variance parameter is free.

    `query` is about the next period. `notes` grows as rows are asked for.
    """

    def __init__(
        self, fit: Fit, extent: Extent | None, misfit: Misfit, level: float, query: RiskQuery
    ) -> None:
        self._fit, self._fitted, self._model = fit, evaluation_of(fit), fit.model
        self._extent, self._level, self._query = extent, level, query
        self._allowance = Allowance.of(self._fitted, level, misfit, query.seed)
        self._held, self._bootstrap = self._allowance.held, self._allowance.bootstrap
        doubts = mean_doubts(fit.model, self._fitted.counted_residuals)
        if extent is not None and extent.misfit > 1:
            doubts.append(rejected_model_note())
        self.notes = [*cautions_of(fit), *extreme_return_notes(self._fitted), *doubts]
        self.notes += [*verdict_notes(misfit, self._fitted), *truncation_notes(self._fitted)]
        if reason := why_unpermuted(fit.model):
            source = "a residual bootstrap" if self._bootstrap else "robust standard errors"
            text = f"so these intervals come from {source}, and are approximate."
            if self._bootstrap:
                text += (
                    f" They still need each regime's shocks to follow the {fit.model.dist.label} "
                    "distribution. Under heavier tails, the intervals "
                    "for the regimes' parameters miss."
                )
            self.notes.append(Note("method", f"{reason}, {text}"))
        self.notes += self._bootstrap.notes if self._bootstrap else []
        if driving := () if reason else driving_shapes(fit.model):
            self.notes.append(
                Note(
                    "held_parameter",
                    f"The recursion reads {', '.join(driving)}, which the permutation test holds "
                    "at its estimate. The rows leave out most of that error, and are approximate.",
                )
            )
        self._sound = fit.status in ("converged", "evaluated")
        limited = set(moves_with_scale(fit.model)) & {"in_mean", *dict(fit.model.bounds)}
        self._theorem_applies = self._sound and not (
            doubts or misfit.rejected or limited or driving or fit.model.max_persistence
        )

    def standard(self, name: str) -> Row:
        if name in self._model.names:
            return self._parameter(name)
        if name in AHEAD:
            self.notes += widening_notes(self._allowance.misfit) + future_notes(self._model)
        if name in ("var", "es"):
            return self._losses[name == "es"]
        return {
            "persistence": lambda: self._persistence,
            "half_life": self._half_life,
            "long_run_volatility": self._long_run_volatility,
            "volatility": self._volatility,
        }[name]()

    def own(self, name: str, function: TableFunction, extent: Extent | None) -> Row:
        """A caller's function, which was its own aim."""
        if not np.isfinite(estimate := function(self._fitted.point[None])[0]):
            self.notes.append(
                Note("no_interval", f"{name} is not finite at the estimate, so it has no interval.")
            )
            return Row(estimate)
        found = np.array([estimate]) if extent is None else extent.ends[:, 0]
        row = self._of_function(function, estimate, found)
        reach = np.abs(row.ends - estimate)
        if reach.min() > 0 and self._fit.at_bound == ():
            row = row._replace(
                ends=np.where(reach > _POLE * reach[::-1], [-np.inf, np.inf], row.ends)
            )
        if np.isinf(row.ends).any():
            self.notes.append(
                Note("wide_interval", f"The data do not bound {name}, so its interval is open.")
            )
        return row

    def note_extensions(self, rows: dict[str, Row]) -> None:
        """Name the rows that reach their estimate only because they were extended to it."""
        limited = {*self._fit.at_bound, *(DERIVED if self._fit.at_bound else ())}
        names = [
            name
            for name, row in rows.items()
            if np.isfinite(row.estimate) and (row.ends == row.estimate).sum() == 1
        ]
        if names := [name for name in names if name not in limited]:
            self.notes.append(
                Note(
                    "large_returns_decide",
                    f"The intervals for {', '.join(names)} were extended to hold the estimate. The "
                    "test weighs large returns less than the fit does, so a few may decide the "
                    "fit.",
                )
            )

    def _slopes(self, function: TableFunction, estimate: float) -> np.ndarray:
        point, free = self._fitted.point, free_mask(self._model)
        errors = np.nan_to_num(np.sqrt(np.diag(self._covariance)))
        steps = -1e-7 * np.where(point == 0, -np.maximum(errors, 1e-9), point)
        slopes = np.zeros(len(point))
        if free.any():
            slopes[free] = (function((point + np.diag(steps))[free]) - estimate) / steps[free]
        return slopes

    @cached_property
    def _covariance(self) -> np.ndarray:
        return self._fitted.full_covariance()[0]

    def _delta_reach(self, slopes: np.ndarray) -> np.ndarray:
        variance = np.sum(slopes @ self._covariance * slopes, axis=-1)
        return np.array([special.ndtri((1 + self._level) / 2) * np.sqrt(variance)] * 2)

    def _with_second_method(
        self, ends: np.ndarray, function: TableFunction, estimate: float, slopes: np.ndarray
    ) -> np.ndarray:
        """The ends that reach further, of these and of a bootstrap's or Wald's."""
        if self._bootstrap:
            other = self._bootstrap.ends(function)
        elif hints_of(self._model).misleads_search:
            reach = self._wald.reach(function, slopes)
            other = np.where(np.isfinite(reach), combined(np.array(estimate), reach), np.nan)
        else:
            return ends
        return np.array([np.fmin(ends[0], other[0]), np.fmax(ends[1], other[1])])

    @cached_property
    def _wald(self) -> HeldError:
        return HeldError(self._fitted, self._level, everything=True)

    def _of_function(self, function: TableFunction, estimate: float, found: np.ndarray) -> Row:
        """`found` holds the function's values at the ends of its region."""
        found = found[~np.isnan(found)] if not np.isnan(found).all() else np.array([estimate])
        ends, asymptotic, exact = np.array([found.min(), found.max()]), _NOWHERE, False
        if np.isfinite(estimate):
            slopes = self._slopes(function, estimate)
            asymptotic = combined(np.array(estimate), self._delta_reach(slopes))
            from_held, centre = self._held.reach(function, slopes), np.clip(estimate, *ends)
            if from_held.any() and np.isfinite(centre):
                ends = combined(centre, np.abs(ends - centre), from_held)
            ends = self._with_second_method(ends, function, estimate, slopes)
            exact = self._theorem_applies and not slopes[self._held.mask].any()
            exact = exact and is_scale_free(self._model, function, self._fitted.point)
        guarantee = "conservative" if exact and self._extent is not None else "approximate"
        return Row(estimate, holding(ends, estimate), asymptotic, guarantee)

    def _by_aim(self, function: TableFunction, aim: str, few: int | None = None) -> Row:
        point = self._fitted.point
        estimate = function(point[None])[0]
        if np.isnan(estimate):
            self.notes.append(
                Note(
                    "no_interval",
                    f"{self._model.variance.label} does not define every derived row. Give it "
                    "`persistence` and `long_run_variance` methods to fill those that are NaN.",
                )
            )
            return Row(estimate)
        if self._extent is None or aim not in standard_names(self._model):
            return self._of_function(function, estimate, np.array([estimate]))
        furthest = self._extent.furthest[:, standard_names(self._model).index(aim), :few]
        return self._of_function(function, estimate, function(furthest.reshape(-1, len(point))))

    def _parameter(self, name: str) -> Row:
        column = self._model.names.index(name)
        row = self._by_aim(lambda table: table[:, column], name)
        limits = parameter_ranges(self._model, float(self._fitted.sample.values.std()))[name]
        # The solver's floor on omega moves with the units, in some families by another power.
        ends = row.ends if name == "omega" else holding(np.clip(row.ends, *limits), row.estimate)
        if needs_second_method(self._model) and name in unidentified(
            self._model, self._fitted.point
        ):
            ends = holding(np.array(limits), row.estimate)
        usual = special.ndtri((1 + self._level) / 2) * self._std_errors[column]
        row = row._replace(ends=ends, asymptotic=row.estimate + np.array([-usual, usual]))
        if name not in permuted_names(self._model):
            if np.isinf(ends).any():
                self.notes.append(
                    Note("wide_interval", f"{name} has no standard error, so its interval is open.")
                )
            if name in ("nu", "shape") and ends[1] >= limits[1]:
                self.notes.append(
                    Note(
                        "wide_interval",
                        f"The data do not bound {name} from above; {ends[1]:g} is its limit.",
                    )
                )
            return row if self._sound else row._replace(guarantee="none")
        if np.isfinite(limits).all() and np.ptp(ends) > 0.95 * np.ptp(limits):
            self.notes.append(Note("wide_interval", f"The data say almost nothing about {name}."))
        return row

    @cached_property
    def _std_errors(self) -> np.ndarray:
        return self._fit.std_errors().to_numpy()

    @cached_property
    def _persistence(self) -> Row:
        row = self._by_aim(partial(trait_at, self._model, "persistence"), "persistence")
        caps = [rule.upper for rule in constraints_of(self._model) if rule.label == "persistence"]
        cap = min([persistence_wall(self._model) or np.inf, *caps])
        return row._replace(ends=holding(np.minimum(row.ends, cap), row.estimate))

    def _half_life(self) -> Row:
        row, rates = (
            self._by_aim(partial(half_lives, self._model), "persistence"),
            self._persistence,
        )
        if rates.ends[0] < 0 < rates.ends[1]:
            row.ends[0] = 0.0
        elif rates.ends[0] > 0 and np.isclose(rates.estimate**row.estimate, 0.5):
            # The law's error is far from linear in the half-life, but not in the persistence.
            row.ends[0] = max(row.ends[0], np.log(0.5) / np.log(rates.ends[0]))
        if np.abs(rates.ends).max() >= PERSISTENCE_CAP - 1e-12:
            row.ends[1] = np.inf
        elif 1 - rates.ends[1] < _NEAR_ONE * np.ptp(rates.ends):
            self.notes.append(
                Note(
                    "wide_interval",
                    "The persistence's interval nearly reaches 1, so the upper ends of the "
                    "half-life and the long-run volatility move with the seed. "
                    f"A larger {option('m')} steadies them.",
                )
            )
        return self._noting_open_end(row)

    def _long_run_volatility(self) -> Row:
        def function(table: np.ndarray) -> np.ndarray:
            return np.sqrt(long_run_variances(self._fitted, table))

        row = self._by_aim(function, "long run", 2)
        if row.ends[0] < _COLLAPSED * self._fitted.sample.values.std():
            self.notes.append(
                Note(
                    "wide_interval",
                    "The data cannot rule out a variance that drifts towards zero, so the long-run "
                    "volatility has no useful lower end.",
                )
            )
        return self._noting_open_end(row)

    def _noting_open_end(self, row: Row) -> Row:
        if np.isinf(row.ends[0]):
            self.notes.append(INFINITE_ROW)
        elif np.isinf(row.ends[1]):
            self.notes.append(OPEN_LONG_RUN)
        return row

    def _lacks_future(self) -> bool:
        if lacking := bool(named_regressors(self._model)) and self._query.regressors is None:
            self.notes.append(
                Note(
                    "no_interval",
                    "volatility, var and es need the regressors' next values. "
                    + either(
                        "Pass them as regressors=.",
                        "Add a row to the file, or use --regressor-lag 1.",
                    ),
                )
            )
        return lacking

    def _volatility(self) -> Row:
        if self._lacks_future():
            return Row(np.nan)
        spec, point = ForecastSpec(self._model, 1, "analytic", "moments"), self._fitted.point[None]
        data = forecast_data(self._fitted, spec, self._query.regressors)
        volatility = np.sqrt(forecasts_at(spec, point, data)[0, 0])
        slopes = forecasts_at(spec._replace(differentiate=True), point, data)[0, 0] / (
            2 * volatility
        )
        ratios = self._allowance.variance_ratios(self._extent, data.future)
        ends = self._allowance.volatility_ends(volatility, ratios, slopes)
        usual = combined(volatility, self._delta_reach(slopes))
        return Row(volatility[0], ends[:, 0], usual[:, 0], "approximate")

    @cached_property
    def _losses(self) -> list[Row]:
        fitted, count = self._fitted, len(self._fitted.sample) - self._model.hold_back
        if self._lacks_future():
            return [Row(np.nan)] * 2
        if too_short := short_tail_notes(count, self._query):
            self.notes += too_short
            return [Row(np.nan)] * 2
        losses = Losses(fitted, self._query, kept={})
        figures = losses.read(losses.output(fitted.point))
        ends = holding(self._allowance.loss_ends(losses, self._extent), figures)
        own_error = losses.noise_error(fitted.point, self._level)
        usual = combined(figures, self._delta_reach(losses.slopes), own_error)
        self.notes += open_tail_notes(ends[1], count, self._query.tail)
        return [Row(figures[k], ends[:, k], usual[:, k], "approximate") for k in range(2)]
