"""`Bootstrap`: replicated estimates, and the intervals and regions made from them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxgarch.engine.context import running
from jaxgarch.engine.fingerprint import Identity, identity
from jaxgarch.errors import InputError, warn
from jaxgarch.inference.bootstrap.resampling import Resampling
from jaxgarch.inference.regions.criterion import Promise
from jaxgarch.inference.regions.ellipsoid import Ellipse, elliptical_region
from jaxgarch.inference.regions.geometry import squared_distances
from jaxgarch.inference.regions.region import Region
from jaxgarch.limits import check_choice, check_probability
from jaxgarch.notes import Note
from jaxgarch.notes_of_format_2 import identifying
from jaxgarch.results.result import Result
from jaxgarch.results.text import paragraphs, table_text
from jaxgarch.series.points import PointsLike
from jaxgarch.wording import offered, option

if TYPE_CHECKING:
    from matplotlib.figure import Figure
INTERVAL_KINDS = ("basic", "percentile", "normal", "studentized")


def has_enough(count: int, tail: float) -> bool:
    """A quantile at `tail` needs at least one draw beyond it."""
    return (count + 1) * tail >= 1 - 1e-9


def check_enough(count: int, tail: float) -> None:
    if not has_enough(count, tail):
        needed = math.ceil(1 / tail - 1 - 1e-9)
        raise InputError(
            f"{count} usable replicates are too few for a tail of {tail:g}. "
            + (
                f"Use at least {option('replicates', needed)}."
                if offered("replicates")
                else "Lower --level."
            )
        )


def two_sided(draws: np.ndarray, level: float) -> np.ndarray:
    """The lower and upper quantiles along the first axis, at the (B + 1) p order statistics."""
    tail = (1 - level) / 2
    check_enough(len(draws), tail)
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


def ellipsoid_of(deviations: np.ndarray, level: float) -> tuple[np.ndarray, float]:
    """The deviations' covariance, and the squared distance that holds `level` of them."""
    check_enough(len(deviations), 1 - level)
    cov = np.atleast_2d(np.cov(deviations.T))
    return cov, float(np.quantile(squared_distances(deviations, cov), level, method="weibull"))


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
    notes: tuple[Note, ...]
    _stretch: np.ndarray
    _recipe: Resampling | None = None

    @property
    def failed(self) -> int:
        """How many replicates failed."""
        return int((~self.converged).sum())

    def cov(self) -> pd.DataFrame:
        """The estimator's covariance, corrected for the weights' spread or the subsample."""
        names = self.estimate.index
        return pd.DataFrame(np.atleast_2d(np.cov(deviations_of(self).T)), names, names)

    def std_errors(self) -> pd.Series:
        """The square roots of the diagonal of `cov()`."""
        return pd.Series(np.sqrt(np.diag(self.cov())), self.estimate.index, name="std_error")

    def intervals(self, level: float = 0.95, kind: str = "percentile") -> pd.DataFrame:
        """One interval at a time: "basic", "percentile", "normal" or "studentized"."""
        kind = "studentized" if kind == "studentised" else kind
        check_choice("kind", kind, INTERVAL_KINDS)
        level = check_probability("level", level)
        estimate = self.estimate.to_numpy()
        ends = (
            self._studentized(level)
            if kind == "studentized"
            else interval_ends(estimate, deviations_of(self), level, kind)
        )
        return pd.DataFrame(ends.T, self.estimate.index, ["lower", "upper"]).assign(
            guarantee="approximate"
        )

    def region(self, level: float = 0.95, *, points: PointsLike | None = None) -> Region:
        """The ellipsoid shaped by `cov()` that holds `level` of the replicates."""
        level = check_probability("level", level)
        cov, radius = ellipsoid_of(deviations_of(self), level)
        model = None if self._recipe is None else self._recipe.fit.model
        test = Ellipse(tuple(self.estimate.index), self.estimate.to_numpy(), cov, radius, model)
        assumption = "in large samples, where the estimator is asymptotically normal."
        promise = Promise(f"{self.method} ellipsoid", level, "approximate", assumption)
        with running():
            return elliptical_region(test, points, self.notes, promise)

    def plot(self) -> Figure:
        """Draw each parameter's histogram and each pair's scatter, and return the figure."""
        from jaxgarch.plots.replicates import draw_replicates

        draws = self.estimate + pd.DataFrame(deviations_of(self), columns=self.estimate.index)
        return draw_replicates(draws, self.estimate, self.method)

    def to_frame(self) -> pd.DataFrame:
        """The replicates, with `converged`."""
        return self.params.assign(converged=self.converged)

    @cached_property
    def _errors(self) -> tuple[np.ndarray, np.ndarray]:
        if self._recipe is None:
            raise InputError(
                "Studentized intervals need a standard error in each replicate, which a general "
                "statistic lacks."
            )
        with running():
            own, replicated = self._recipe.std_errors(self.params.to_numpy(), self.converged)
        return own, (replicated.T * self._recipe.error_stretch(self._stretch[self.converged])).T

    def _studentized(self, level: float) -> np.ndarray:
        own, replicated = self._errors
        estimate, ends = self.estimate.to_numpy(), np.zeros((2, len(own)))
        with np.errstate(all="ignore"):
            ratios = deviations_of(self) / replicated
        for k in np.flatnonzero(own != 0):
            usable = np.isfinite(ratios[:, k])
            if not usable.all():
                warn(
                    Note(
                        "failed_replicates",
                        f"{(~usable).sum()} replicates have no standard error for "
                        f"{self.estimate.index[k]} and were left out.",
                    )
                )
            ends[:, k] = own[k] * two_sided(ratios[usable, k], level)[::-1]
        return estimate - ends

    def _document(self) -> dict[str, object]:
        counts = {"replicates": len(self.params), "failed": self.failed}
        return {
            "method": self.method,
            "params": self.estimate,
            "std_errors": self.std_errors(),
            **counts,
            "notes": self.notes,
        }

    def _lines(self) -> list[str]:
        return bootstrap_lines(self)


def bootstrap_lines(result: Bootstrap, level: float = 0.95, kind: str = "percentile") -> list[str]:
    heading = (
        f"{result.method.capitalize()}: {len(result.params):,} replicates, {result.failed} failed"
    )
    table = pd.DataFrame({"estimate": result.estimate, "std_error": result.std_errors()})
    if kind == "normal" or has_enough(result.converged.sum(), (1 - level) / 2):
        heading += f"; {100 * level:g}% {kind} intervals"
        table = table.join(result.intervals(level, kind))
    return [heading, table_text(table), *paragraphs(result.notes, "Note: ")]


def resampling_of(result: Bootstrap) -> Resampling | None:
    """How a fit's replicates were made. A general statistic's have no such record."""
    return result._recipe  # noqa: SLF001


def deviations_of(result: Bootstrap, offsets: np.ndarray | None = None) -> np.ndarray:
    """The usable replicates about the estimate, rescaled to the estimator's own spread.

    `offsets` replaces them with those of a function of the parameters.
    """
    usable = result.converged
    if usable.sum() < 2:
        raise InputError(f"Only {usable.sum()} replicates converged, too few to summarise.")
    if offsets is None:
        offsets = result.params.to_numpy()[usable] - result.estimate.to_numpy()
    return (offsets.T * result._stretch[usable]).T  # noqa: SLF001


def bootstrap_identity(result: Bootstrap) -> Identity:
    names = ("method", "estimate", "params", "converged", "notes")
    fields = {name: getattr(result, name) for name in names}
    fields["notes"] = identifying(result.notes)
    fields["_stretch"] = result._stretch  # noqa: SLF001
    resampling = resampling_of(result)
    return identity("Bootstrap", fields, _recipe=resampling and resampling.identity())
