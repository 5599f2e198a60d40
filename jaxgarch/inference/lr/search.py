"""Where an LR set looks when it is given no points."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxgarch.errors import InputError
from jaxgarch.fitting.fit_result import Fit
from jaxgarch.fitting.prediction import answers, setting_for
from jaxgarch.inference.lr.criterion import LikelihoodRatio
from jaxgarch.inference.lr.point_test import stationary_rows
from jaxgarch.inference.regions.ellipsoid import matrix_root
from jaxgarch.inference.regions.region import Verdicts
from jaxgarch.inference.regions.search import Survey
from jaxgarch.kernels.forecast import Question, has_closed_form
from jaxgarch.kernels.solver.space import coordinate, free_parameters
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Parameter
from jaxgarch.series.points import admissible

_BOX_ERRORS, _WIDENINGS, _TRACKED_HORIZON = 6.0, 12, 64


def _search_ends(
    model: Model, item: Parameter, size: float, within: tuple[float, float] = (-np.inf, np.inf)
) -> list[float]:
    """The coordinates of `within`, cut to the limits of a fit to returns of this size."""
    pairs = zip(item.box, model._range(item), strict=True)
    low, high = (default * size**item.units if given is None else given for default, given in pairs)
    return sorted(coordinate(item, np.clip(end, low, high)) for end in within)


class _Space:
    """The free parameters as search coordinates, with their hard limits and a first box."""

    def __init__(self, fit: Fit, test: LikelihoodRatio, box: Any) -> None:
        self.fit, self.test, self.free = fit, test, free_parameters(fit.model)
        model, size = fit.model, fit._sample.values.std()
        self.columns = [model.names.index(item.name) for item in self.free]
        self.centre = self.coordinates(fit._point[None])[0]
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
        for name, pair in model._checked_bounds(box):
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
        table = np.tile(self.fit._point, (len(coordinates), 1))
        for item, k, x in zip(self.free, self.columns, coordinates.T, strict=True):
            table[:, k] = coordinate(item, x)
        return table

    def allowed(self, table: np.ndarray) -> np.ndarray:
        valid = admissible(self.fit.model, table, searched=True)
        if valid.any():
            valid[valid] = stationary_rows(self.fit.model, table[valid])
        return valid

    def track(self, table: np.ndarray) -> np.ndarray:
        """The parameters, persistence and some forecasts, so that forecast bands settle too."""
        model, found = self.fit.model, [*self.coordinates(table).T]
        found += [x for name, x in self.test.quantities(table).items() if name == "persistence"]
        if not model._regressors:
            cheap = has_closed_form(model, 2) and np.isfinite(
                model.variance.moment_order(self.fit._p)
            )
            question = Question(model, _TRACKED_HORIZON if cheap else 1, "analytic", "moments")
            variances = answers(question, table, setting_for(self.fit, question))[:, 0]
            found += [*np.sqrt(variances[:, [0, 3, 15, -1] if cheap else [0]]).T]
        return np.stack(found, axis=-1)

    def survey(self, lower: np.ndarray, upper: np.ndarray, test: LikelihoodRatio) -> Survey:
        return Survey(lower, upper, self.place, test.judge, self.track, test.seed, self.allowed)

    def homoskedastic(self) -> np.ndarray:
        """Points with every alpha at zero, which a search in the open would never meet."""
        model = self.fit.model
        shocks = [name for name in model.free_names if name.startswith(("alpha", "gamma"))]
        if "alpha1" not in shocks or not hasattr(model.variance, "start_at"):
            return np.empty((0, len(self.free)))
        size, rows = self.fit._sample.values.std(), []
        for beta in (0.0, 0.3, 0.6, 0.8, 0.9, 0.95, 0.99):
            point = {
                **self.fit._p,
                **model.variance.start_at(0.0, beta * bool(getattr(model.variance, "garch", 0))),
            }
            for factor in (0.85, 1.0, 1.15):
                scaled = model._rescale(point, size * factor)
                own = {name: scaled[name] for name in model._variance_names}
                rows.append([{**self.fit._p, **own}[name] for name in model.names])
        return self.coordinates(np.array(rows, float))


def _settle(survey: Survey, space: _Space, each: int, rounds: int, tolerance: float) -> bool:
    """Push the ends, widening the box for as long as Luger's check (16) finds it too small."""
    for _ in range(_WIDENINGS):
        settled = survey.push(each, rounds, tolerance)
        if not survey.widen(space.open_low, space.open_high):
            break
    return settled


def _continued(mapped: Survey, space: _Space, test: LikelihoodRatio) -> Survey:
    """A survey with the Monte Carlo test, which starts from what the asymptotic one found."""
    survey = space.survey(mapped.lower, mapped.upper, test)
    if test.method == "hybrid":
        known = mapped.results()
        survey.record(*jax.tree.map(lambda x: x[known[1]["inside"]], known))
    else:
        outward = mapped.leaders(4) - space.centre
        survey.test(space.centre + np.vstack([np.zeros_like(space.centre), outward / 2, outward]))
    return survey


def search(
    test: LikelihoodRatio, fit: Fit, box: Any, resolution: int
) -> tuple[Verdicts, list[str], dict[str, Any]]:
    space = _Space(fit, test, box)
    cheap = replace(test, method="asymptotic")
    # The asymptotic set needs no refit, so it is mapped first.
    survey = space.survey(space.lower, space.upper, cheap)
    survey.surround(space.centre, space.root, 2 * resolution, (0.05, 2.0))
    settled = _settle(survey, space, 96, 60, 5e-4)
    if test.method != "asymptotic":
        survey = _continued(survey, space, test)
        survey.surround(space.centre, space.root, resolution // 8, (0.7, 4.0))
    flat = space.homoskedastic()
    if len(flat := flat[((flat >= space.open_low) & (flat <= space.open_high)).all(axis=1)]):
        verdicts = test.judge(space.place(flat))
        survey.record(flat, verdicts)
        survey.lower = np.minimum(survey.lower, survey.members.min(axis=0, initial=np.inf))
        survey.upper = np.maximum(survey.upper, survey.members.max(axis=0, initial=-np.inf))
    if test.method == "asymptotic":
        settled = _settle(survey, space, 96, 60, 5e-4)
    else:
        settled = _settle(survey, space, max(2, resolution // 128), 30, 5e-3)
    outcome = survey.fill(
        resolution // (1 if test.method == "asymptotic" else 4), survey.lower, survey.upper
    )[1]

    notes = survey.edge_notes(list(fit.model.free_names), space.lowest, space.highest)
    if not settled:
        notes.append(
            "The intervals' ends were still moving when the search stopped. Raise resolution."
        )
    area = float(np.nansum(outcome) / max(1, np.sum(~np.isnan(outcome))))
    return (
        survey.results()[1],
        notes,
        {"relative_area": area, "relative_to": "the search box", "_searched": True},
    )
