"""Where an LR set looks when it is given no points: step 1 of Luger's Algorithm 2."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from jaxgarch.errors import InputError
from jaxgarch.fitting.fit_result import evaluation_of
from jaxgarch.fitting.prediction import forecast_data, forecasts_at
from jaxgarch.inference.lr.criterion import LRCriterion
from jaxgarch.inference.lr.nulls import stationary_rows
from jaxgarch.inference.regions.criterion import Findings
from jaxgarch.inference.regions.geometry import matrix_root
from jaxgarch.inference.regions.search import RegionSearch, unsettled_note
from jaxgarch.kernels.forecast import ForecastSpec, has_closed_form
from jaxgarch.kernels.loops import rows_of
from jaxgarch.kernels.solver.space import coordinate, free_parameters
from jaxgarch.models.model import ByName, Ends, Model, checked_bounds, given_range
from jaxgarch.models.parameter import Parameter
from jaxgarch.models.scale import rescale
from jaxgarch.models.structure import hints_of, regressors_of, variance_names
from jaxgarch.notes import Note
from jaxgarch.series.points import admissible
from jaxgarch.wording import option

_BOX_ERRORS, _WIDENINGS, _TRACKED_HORIZON = 6.0, 12, 64
# Where the sets are unbounded, a stage pushes in this many boxes at most.
_MOST_BOXES = 3
# The largest statistic that is then simulated for, in critical values.
_FURTHEST = 3.0
# The refits that the pushes may then take, for each unit of resolution.
_REFITS_EACH = 12


def _search_ends(
    model: Model, item: Parameter, size: float, within: tuple[float, float] = (-np.inf, np.inf)
) -> list[float]:
    """The coordinates of `within`, cut to the limits of a fit to returns of this size."""
    pairs = zip(item.box, given_range(model, item), strict=True)
    low, high = (default * size**item.units if given is None else given for default, given in pairs)
    return sorted(coordinate(item, np.clip(end, low, high)) for end in within)


class _Coordinates:
    """The free parameters as search coordinates, with their hard limits and a first box."""

    def __init__(self, test: LRCriterion, box: ByName[Ends] | None) -> None:
        model, size = test.model, test.sample.values.std()
        self.fitted, self.test, self.free = evaluation_of(test.fit), test, free_parameters(model)
        self.is_unbounded = hints_of(model).unbounded_sets
        self.columns = [model.names.index(item.name) for item in self.free]
        self.centre = self.coordinates(self.fitted.point[None])[0]
        lowest, highest = np.transpose([_search_ends(model, item, size) for item in self.free])
        self.lowest = np.minimum(lowest, self.centre)
        self.highest = np.maximum(highest, self.centre)

        slopes = np.where([item.reciprocal for item in self.free], -(self.centre**2), 1.0)
        cov = test.cov[np.ix_(self.columns, self.columns)] * slopes * slopes[:, None]
        typical = np.array([size**item.units for item in self.free])
        if not np.isfinite(cov).all():
            cov = np.diag((0.05 * typical) ** 2)
        errors = np.sqrt(np.diag(cov))
        self.root = matrix_root(cov) * np.minimum(1, 0.3 * typical / errors)[:, None]
        reach = _BOX_ERRORS * np.minimum(errors, 0.3 * typical)
        self.lower = np.maximum(self.centre - reach, self.lowest)
        self.upper = np.minimum(self.centre + reach, self.highest)
        self.open_low, self.open_high = self.lowest.copy(), self.highest.copy()
        for name, pair in checked_bounds(model, box):
            if name not in model.free_names:
                raise InputError(f"box names {name}, which is fixed.")
            k = model.free_names.index(name)
            low, high = _search_ends(model, self.free[k], size, pair)
            if not np.isfinite([low, high]).all():
                raise InputError(f"The box for {name} needs two finite ends.")
            self.lower[k], self.upper[k] = self.open_low[k], self.open_high[k] = low, high

    def coordinates(self, table: np.ndarray) -> np.ndarray:
        return np.stack(
            [
                coordinate(item, table[:, k])
                for item, k in zip(self.free, self.columns, strict=True)
            ],
            -1,
        )

    def place(self, coordinates: np.ndarray) -> np.ndarray:
        table = np.tile(self.fitted.point, (len(coordinates), 1))
        for item, k, x in zip(self.free, self.columns, coordinates.T, strict=True):
            table[:, k] = coordinate(item, x)
        return table

    def allowed(self, table: np.ndarray) -> np.ndarray:
        valid = admissible(self.test.model, table, searched=True)
        if valid.any():
            valid[valid] = stationary_rows(self.test.model, table[valid])
        return valid

    def track(self, table: np.ndarray) -> np.ndarray:
        """The parameters, persistence and some forecasts, so that forecast bands settle too."""
        model, found = self.test.model, [*self.coordinates(table).T]
        found += [x for name, x in self.test.quantities(table).items() if name == "persistence"]
        if not regressors_of(model):
            cheap = has_closed_form(model, 2) and np.isfinite(
                model.variance.moment_order(self.fitted.named)
            )
            spec = ForecastSpec(model, _TRACKED_HORIZON if cheap else 1, "analytic", "moments")
            variances = forecasts_at(spec, table, forecast_data(self.fitted, spec))[:, 0]
            found += [*np.sqrt(variances[:, [0, 3, 15, -1] if cheap else [0]]).T]
        return np.stack(found, axis=-1)

    def search_in(self, lower: np.ndarray, upper: np.ndarray, test: LRCriterion) -> RegionSearch:
        judge = partial(test.judge, furthest=_FURTHEST) if self.is_unbounded else test.judge
        return RegionSearch(lower, upper, self.place, judge, self.track, test.seed, self.allowed)

    def homoskedastic(self) -> np.ndarray:
        """Points with every alpha at zero, which a search in the open would never meet."""
        model = self.test.model
        points = model.variance._constant_variances() if "alpha1" in model.free_names else []
        if not points:
            return np.empty((0, len(self.free)))
        size, rows = self.fitted.sample.values.std(), []
        for point in ({**self.fitted.named, **own} for own in points):
            for factor in (0.85, 1.0, 1.15):
                scaled = rescale(model, point, size * factor)
                own = {name: scaled[name] for name in variance_names(model)}
                rows.append([{**self.fitted.named, **own}[name] for name in model.names])
        return self.coordinates(np.array(rows, float))


def _settle(
    search: RegionSearch,
    space: _Coordinates,
    each: int,
    rounds: int,
    tolerance: float,
    refits: float = math.inf,
) -> bool:
    """Push the ends, widening the box for as long as Luger's check (16) finds it too small."""

    def is_spent() -> bool:
        return refits < math.inf and search.results()[1]["refits"].sum() > refits

    for left in reversed(range(_MOST_BOXES if space.is_unbounded else _WIDENINGS)):
        settled = search.push(each, rounds, tolerance, is_spent)
        if space.is_unbounded and (is_spent() or not left):
            break
        if not search.widen(space.open_low, space.open_high):
            break
    return settled


def _continued(mapped: RegionSearch, space: _Coordinates, test: LRCriterion) -> RegionSearch:
    """A search with the Monte Carlo test, which starts from what the asymptotic one found."""
    search = space.search_in(mapped.lower, mapped.upper, test)
    if test.method == "hybrid":
        known = mapped.results()
        search.record(*rows_of(known, known[1]["inside"]))
    else:
        outward = mapped.leaders(4) - space.centre
        search.test(space.centre + np.vstack([np.zeros_like(space.centre), outward / 2, outward]))
    return search


def search_set(test: LRCriterion, box: ByName[Ends] | None, resolution: int) -> Findings:
    space = _Coordinates(test, box)
    cheap = replace(test, method="asymptotic")
    # The asymptotic set needs no refit, so it is mapped first.
    search = space.search_in(space.lower, space.upper, cheap)
    search.surround(space.centre, space.root, 2 * resolution, (0.05, 2.0))
    settled = _settle(search, space, 96, 60, 5e-4)
    if test.method != "asymptotic":
        search = _continued(search, space, test)
        search.surround(space.centre, space.root, resolution // 8, (0.7, 4.0))
    flat = space.homoskedastic()
    if len(flat := flat[((flat >= space.open_low) & (flat <= space.open_high)).all(axis=1)]):
        verdicts = test.judge(space.place(flat))
        search.record(flat, verdicts)
        search.lower = np.minimum(search.lower, search.members.min(axis=0, initial=np.inf))
        search.upper = np.maximum(search.upper, search.members.max(axis=0, initial=-np.inf))
    if test.method == "asymptotic":
        settled = _settle(search, space, 96, 60, 5e-4)
    else:
        refits = _REFITS_EACH * resolution if space.is_unbounded else math.inf
        settled = _settle(search, space, max(2, resolution // 128), 30, 5e-3, refits)
    outcome = search.fill(
        resolution // (1 if test.method == "asymptotic" else 4), search.lower, search.upper
    )[1]

    notes = search.edge_notes(list(test.model.free_names), space.lowest, space.highest)
    verdicts = search.results()[1]
    if space.is_unbounded and (verdicts["lr"][verdicts["inside"]] > 2 * test.critical).any():
        text = (
            f"The set holds points whose statistic is far above the usual {test.critical:.3g}. The "
            f"search tries none above {_FURTHEST:g} times that, so the set may reach further. "
            f"Such points can be tested with {option('grid')}."
        )
        notes.append(Note("edge_of_search", text))
    if not settled:
        notes.append(unsettled_note())
    area = float(np.nansum(outcome) / max(1, np.sum(~np.isnan(outcome))))
    return Findings(verdicts, tuple(notes), area, "the search box")
