"""`Region`: the one type for every confidence set."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgarch.engine.context import running
from jaxgarch.engine.fingerprint import Identity, identity
from jaxgarch.errors import InputError
from jaxgarch.fitting.fit_result import Fit
from jaxgarch.inference.regions.criterion import Criterion, Findings, Promise, SampleCriterion
from jaxgarch.inference.regions.geometry import outline
from jaxgarch.inference.regions.projection import Projection
from jaxgarch.models.parameter import Scalar
from jaxgarch.models.structure import hints_of
from jaxgarch.notes import Note
from jaxgarch.notes_of_format_2 import as_released, identifying
from jaxgarch.results.result import Result
from jaxgarch.results.text import paragraphs, table_text
from jaxgarch.series.points import PointsLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Interval:
    """The range of a function over a region. It unpacks as `lower, upper`."""

    lower: Scalar
    upper: Scalar
    guarantee: str

    def __iter__(self) -> Iterator[Scalar]:
        return iter((self.lower, self.upper))


@dataclass(frozen=True, eq=False, repr=False)
class Region(Result):
    """A confidence set, known at the points that were tested.

    Attributes:
        method: The method, in words.
        level: The nominal coverage.
        guarantee: "exact", "conservative" or "approximate".
        assumption: What that guarantee rests on.
        points: The tested points, a row each.
        inside: Whether each is in the set.
        relative_area: The share of `relative_to` that is in the set.
        relative_to: What `relative_area` is a share of.
        notes: Notices that the set is empty, is disconnected or touches the search's edge.
        details: What the method reports for each point, such as "rank", "lr" or "p_value".
    """

    method: str
    level: float
    guarantee: str
    assumption: str
    points: pd.DataFrame
    inside: np.ndarray
    relative_area: float
    relative_to: str
    notes: tuple[Note, ...]
    details: dict[str, np.ndarray]
    _criterion: Criterion
    _searched: bool = False
    _plane: np.ndarray | None = None

    @property
    def ranks(self) -> np.ndarray | None:
        """Each point's rank from 1 to m, for ScoPe and SPS. None if only membership was asked."""
        return self.details.get("rank")

    def contains(self, params: PointsLike) -> bool | np.ndarray:
        """Run the test itself at `params`: a bool, or an array for a table of points."""
        with running():
            inside = self._criterion.judge(self._criterion.checked(params, "params"))["inside"]
        is_table = not isinstance(params, Mapping) and np.ndim(params) == 2
        return inside if is_table or len(inside) > 1 else bool(inside[0])

    def intervals(self) -> pd.DataFrame:
        """Simultaneous intervals, with `lower`, `upper` and `guarantee`. NaN for an empty set."""
        return self._intervals.copy()

    def project(self, function: Callable[..., ArrayLike], *, vectorized: bool = False) -> Interval:
        """The range of `function(params)` over the set. All projections hold simultaneously.

        Args:
            function: Maps a Series of parameters to a number or an array.
            vectorized: Call it once, with a DataFrame of points, for a row of results each.

        A parameter that was held at one value, as ScoPe holds the mean, has no range to project.
        """

        def values_at(table: np.ndarray) -> np.ndarray:
            frame = pd.DataFrame(table, columns=self.points.columns)
            found = function(frame) if vectorized else [function(x) for _, x in frame.iterrows()]
            return np.asarray(found, float)

        return Interval(*self._projection.range_of(values_at))

    def rejects_homoskedasticity(self) -> bool:
        """Luger's conservative test at 1 - level: true if no point inside has every alpha at 0.

        The constant variance is tested itself, whether or not it was among the points.
        """
        model = self._criterion.tested_model
        if model is None or "alpha1" not in model.names:
            raise InputError("This region has no ARCH coefficient to test.")
        stems = ("alpha",) if hints_of(model).gammas_need_alphas else ("alpha", "gamma")
        names = [name for name in model.names if name.startswith(stems)]
        flat = (self.points[names] == 0).all(axis=1).to_numpy()
        if not flat.any() and not self._searched:
            raise InputError(
                "None of this region's points has alpha = 0. Include some, or let the region "
                "choose its points."
            )
        if (flat & self.inside).any():
            return False
        with running():
            table = self._criterion.flat_points(names)
            return not (len(table) and self._criterion.judge(table)["inside"].any())

    def plot(
        self,
        x: str | None = None,
        y: str | None = None,
        *,
        compare: Region | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Draw the set over two parameters, with the estimate and its asymptotic ellipse.

        `compare` adds a second region's outline. Returns the matplotlib figure.
        """
        from jaxgarch.plots.region import EstimateMarks, RegionLayer, choose_axes, draw_region

        def layer(region: Region) -> RegionLayer:
            projection = projection_of(region)
            return RegionLayer(
                region.points,
                region.inside,
                region.ranks,
                projection.criterion.top_rank,
                region.level,
                region.method,
                projection.searched,
                region._plane,  # noqa: SLF001
            )

        names, marks = choose_axes(self.points, x, y), None
        if len(names) == 2:
            with running():
                reference = self._criterion.reference()
            if reference is not None:
                picks = [list(self.points).index(name) for name in names]
                centre, cov = reference[0][picks], reference[1][np.ix_(picks, picks)]
                drawn = np.isfinite(reference[1]).all() and not self._criterion.is_ellipsoid
                marks = EstimateMarks(centre, outline(centre, cov, self.level) if drawn else None)
        return draw_region(
            layer(self), names, None if compare is None else layer(compare), marks, ax
        )

    def to_frame(self) -> pd.DataFrame:
        """The points, with `inside` and the details."""
        return self.points.assign(inside=self.inside, **self.details)

    @cached_property
    def _projection(self) -> Projection:
        points = self.points.to_numpy()
        held = self._criterion.held(points)
        return Projection(
            self._criterion, points[self.inside], self.guarantee, self._searched, held
        )

    @cached_property
    def _intervals(self) -> pd.DataFrame:
        empty = not self.inside.any()
        with running():
            found = self._criterion.quantities(
                self.points.to_numpy()[:1] if empty else self._projection.members
            )
        ends = [(np.nan, np.nan) if empty else (x.min(), x.max()) for x in found.values()]
        table = pd.DataFrame(ends, list(found), ["lower", "upper"])
        return table.assign(guarantee=[self._projection.guarantee_for(name) for name in found])

    def _document(self) -> dict[str, object]:
        counts = {"points_tested": len(self.inside), "points_inside": int(self.inside.sum())}
        return {
            **self._attributes(
                "method",
                "level",
                "guarantee",
                "assumption",
                "relative_area",
                "relative_to",
                "notes",
            ),
            **counts,
            "intervals": self._intervals,
        }

    def _lines(self) -> list[str]:
        unmeasured = self.inside.any() and not self.relative_area
        share = "an unmeasurably small share" if unmeasured else f"{self.relative_area:.3g}"
        area = (
            f"{self.inside.sum():,} of {len(self.inside):,} tested points are inside; "
            f"the region is {share} of {self.relative_to}."
        )
        return [
            f"{100 * self.level:g}% {self.method}",
            table_text(self._intervals),
            *paragraphs([f"{self.guarantee.capitalize()} {self.assumption}", area]),
            *paragraphs(self.notes, "Note: "),
        ]


def projection_of(region: Region) -> Projection:
    """The other layers' way to a region's workings, which stay out of its public members."""
    return region._projection  # noqa: SLF001


def fit_behind(region: Region) -> Fit:
    """The fit that a ScoPe or LR region was built around."""
    criterion = projection_of(region).criterion
    assert isinstance(criterion, SampleCriterion)
    return criterion.fit


def region_identity(region: Region) -> Identity:
    names = (
        "method",
        "level",
        "guarantee",
        "assumption",
        "points",
        "inside",
        "relative_area",
        "relative_to",
        "notes",
        "details",
    )
    fields, projection = {name: getattr(region, name) for name in names}, projection_of(region)
    fields |= {"notes": identifying(region.notes), "assumption": as_released(region.assumption)}
    return identity(
        "Region",
        {**fields, "_criterion": projection.criterion.identity()},
        _searched=projection.searched,
        _plane=region._plane,  # noqa: SLF001
    )


def region_from(criterion: Criterion, findings: Findings, promise: Promise) -> Region:
    verdicts, area = findings.verdicts, findings.relative_area
    inside = verdicts["inside"]
    if not inside.any():
        empty = Note(
            "empty_region",
            "The region is empty: every tested point was rejected. "
            "The model may not fit, or the points may miss it.",
        )
        findings = findings.noting(first=[empty])
    if not findings.searched:
        findings = findings.noting(
            Note("given_points", "Intervals cover the given points only, so they may be too short.")
        )
    return Region(
        **promise._asdict(),
        points=pd.DataFrame(verdicts["params"], columns=list(criterion.names)),
        inside=inside,
        relative_area=float(inside.mean()) if area is None else area,
        relative_to=findings.relative_to,
        notes=findings.notes,
        details={name: x for name, x in verdicts.items() if name not in ("params", "inside")},
        _criterion=criterion,
        _searched=findings.searched,
        _plane=findings.plane,
    )
