"""`Bootstrap`: replicated estimates, and the intervals and regions made from them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxgarch.engine.context import running
from jaxgarch.errors import InputError
from jaxgarch.inference.regions.ellipsoid import Ellipse, elliptical_region, squared_distances
from jaxgarch.inference.regions.region import Region
from jaxgarch.limits import check_choice, check_probability
from jaxgarch.results.result import Result, figures, paragraphs, table_text
from jaxgarch.series.sample import warn

KINDS = ("basic", "percentile", "normal", "studentized")


def check_enough(count: int, tail: float, option: str) -> None:
    """A quantile at `tail` needs at least one draw beyond it."""
    if (count + 1) * tail < 1 - 1e-9:
        raise InputError(
            f"{count} usable {option} are too few for a tail of {tail:g}. "
            f"Use at least {option}={math.ceil(1 / tail - 1 - 1e-9)}."
        )


def two_sided(draws: np.ndarray, level: float) -> np.ndarray:
    """The lower and upper quantiles along the first axis, at the (B + 1) p order statistics."""
    tail = (1 - level) / 2
    check_enough(len(draws), tail, "replicates")
    return np.quantile(draws, [tail, 1 - tail], axis=0, method="weibull")


def interval_ends(
    estimate: np.ndarray, deviations: np.ndarray, level: float, kind: str
) -> np.ndarray:
    """(lower, upper) from deviations that have the estimator's own spread, replicates first."""
    if kind == "normal":
        reach = ndtri((1 + level) / 2) * deviations.std(axis=0, ddof=1)
        return np.array([estimate - reach, estimate + reach])
    ends = two_sided(deviations, level)
    return estimate + ends if kind == "percentile" else estimate - ends[::-1]


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Result):
    """Replicated estimates. Failed ones are counted and left out of every summary.

    Attributes:
        method: The scheme, in words.
        estimate: The estimate on the original sample.
        params: A row for each replicate, as it was estimated.
        converged: Whether each replicate's estimate is usable.
        notes: Failures, and reasons to doubt the bootstrap here.
    """

    method: str
    estimate: pd.Series
    params: pd.DataFrame
    converged: np.ndarray
    notes: tuple[str, ...]
    _stretch: np.ndarray
    _recipe: Any = None

    @property
    def failed(self) -> int:
        """How many replicates failed."""
        return int((~self.converged).sum())

    def cov(self) -> pd.DataFrame:
        """The estimator's covariance, corrected for the weights' spread or the subsample."""
        names = self.estimate.index
        return pd.DataFrame(np.atleast_2d(np.cov(self._deviations().T)), names, names)

    def std_errors(self) -> pd.Series:
        """The square roots of the diagonal of `cov()`."""
        return pd.Series(np.sqrt(np.diag(self.cov())), self.estimate.index, name="std_error")

    def intervals(self, level: float = 0.95, kind: str = "percentile") -> pd.DataFrame:
        """One interval at a time: "basic", "percentile", "normal" or "studentized"."""
        kind = "studentized" if kind == "studentised" else kind
        check_choice("kind", kind, KINDS)
        level = check_probability("level", level)
        estimate = self.estimate.to_numpy()
        ends = (
            self._studentized(level)
            if kind == "studentized"
            else interval_ends(estimate, self._deviations(), level, kind)
        )
        return pd.DataFrame(ends.T, self.estimate.index, ["lower", "upper"]).assign(
            guarantee="approximate"
        )

    def region(self, level: float = 0.95, *, points: Any = None) -> Region:
        """The ellipsoid shaped by `cov()` that holds `level` of the replicates."""
        level = check_probability("level", level)
        cov = self.cov().to_numpy()
        deviations = self._deviations()
        check_enough(len(deviations), 1 - level, "replicates")
        radius = float(np.quantile(squared_distances(deviations, cov), level, method="weibull"))
        model = None if self._recipe is None else self._recipe.fit.model
        test = Ellipse(tuple(self.estimate.index), self.estimate.to_numpy(), cov, radius, model)
        with running():
            return elliptical_region(
                test,
                points,
                list(self.notes),
                method=f"{self.method} ellipsoid",
                level=level,
                guarantee="approximate",
                assumption="in large samples, where the estimator is asymptotically normal.",
            )

    def plot(self) -> Any:
        """Draw each parameter's histogram and each pair's scatter, and return the figure."""
        return figures().bootstrap(self)

    def to_frame(self) -> pd.DataFrame:
        """The replicates, with `converged`."""
        return self.params.assign(converged=self.converged)

    def _deviations(self, values: np.ndarray | None = None, centre: Any = None) -> np.ndarray:
        """The usable replicates, or `values` from them, about the estimate and rescaled."""
        if self.converged.sum() < 2:
            raise InputError(
                f"Only {self.converged.sum()} replicates converged, too few to summarise."
            )
        if values is None:
            values = self.params.to_numpy()[self.converged]
            centre = self.estimate.to_numpy()
        return ((values - centre).T * self._stretch[self.converged]).T

    @cached_property
    def _errors(self) -> tuple[np.ndarray, np.ndarray]:
        if self._recipe is None:
            raise InputError(
                "Studentized intervals need a standard error in each replicate, which a general "
                "statistic lacks."
            )
        with running():
            return self._recipe.std_errors(self.params.to_numpy(), self.converged)

    def _studentized(self, level: float) -> np.ndarray:
        own, replicated = self._errors
        estimate, ends = self.estimate.to_numpy(), np.zeros((2, len(own)))
        with np.errstate(all="ignore"):
            ratios = (
                self._deviations()
                / (replicated.T * self._recipe.error_stretch(self._stretch[self.converged])).T
            )
        for k in np.flatnonzero(own != 0):
            usable = np.isfinite(ratios[:, k])
            if not usable.all():
                warn(
                    f"{(~usable).sum()} replicates have no standard error for "
                    f"{self.estimate.index[k]} and were left out."
                )
            ends[:, k] = own[k] * two_sided(ratios[usable, k], level)[::-1]
        return estimate - ends

    def _document(self) -> dict[str, Any]:
        counts = {"replicates": len(self.params), "failed": self.failed}
        return {
            "method": self.method,
            "params": self.estimate,
            "std_errors": self.std_errors(),
            **counts,
            "notes": self.notes,
        }

    def _lines(self, level: float = 0.95, kind: str = "percentile") -> list[str]:
        heading = (
            f"{self.method.capitalize()}: {len(self.params):,} replicates, {self.failed} failed"
        )
        table = pd.DataFrame({"estimate": self.estimate, "std_error": self.std_errors()})
        if kind == "normal" or (self.converged.sum() + 1) * (1 - level) > 2 - 1e-9:
            heading += f"; {100 * level:g}% {kind} intervals"
            table = table.join(self.intervals(level, kind))
        return [heading, table_text(table), *paragraphs(self.notes, "Note: ")]
