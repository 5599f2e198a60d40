"""`Region`: the one type for every confidence set."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxgarch.engine.batches import trait_at
from jaxgarch.engine.context import running
from jaxgarch.errors import InputError
from jaxgarch.limits import check_probability
from jaxgarch.models.model import Model
from jaxgarch.results.result import Result, paragraphs, table_text
from jaxgarch.series.points import as_points, point_table

Verdicts = dict[str, np.ndarray]
"""For each point: "inside", "params" as they were tested, and whatever else the method reports."""


@dataclass(frozen=True, eq=False)
class Criterion(ABC):
    """The test that a region inverts, with all that it needs to run again."""

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]: ...

    @abstractmethod
    def judge(self, table: np.ndarray) -> Verdicts:
        """Test each row."""

    @property
    def model_of(self) -> Model | None:
        return getattr(self, "model", None)

    def checked(self, points: Any, what: str = "points") -> np.ndarray:
        if self.model_of is not None:
            return as_points(self.model_of, points, what)
        table = point_table(self.names, points, what)
        if not np.isfinite(table).all():
            raise InputError(
                f"Row {np.argmin(np.isfinite(table).all(axis=1))} of {what} is not finite."
            )
        return table

    def quantities(self, table: np.ndarray) -> dict[str, np.ndarray]:
        """What `intervals` reports, by name."""
        columns = dict(zip(self.names, table.T, strict=True))
        model = self.model_of
        if model is None:
            return columns
        found = {name: columns[name] for name in model.free_names}
        if len(table) and any(rule.stationarity for rule in model.variance.constraints()):
            persistence = trait_at(model, "persistence", table)
            found.update({"persistence": persistence} if np.isfinite(persistence).all() else {})
        return found

    def widened(self, table: np.ndarray) -> np.ndarray:
        """The points that projections range over, given those inside."""
        return table

    def bounds_exactly(self, quantity: str | None) -> bool:
        """Whether the region's guarantee carries over to this quantity, or to any (None)."""
        return True

    def reference(self) -> tuple[np.ndarray, np.ndarray | None] | None:
        """An estimate and its covariance over `names`, for the picture."""
        return None


@dataclass(frozen=True, eq=False)
class Interval:
    """The range of a function over a region. It unpacks as `lower, upper`."""

    lower: Any
    upper: Any
    guarantee: str

    def __iter__(self) -> Iterator[Any]:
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
    notes: tuple[str, ...]
    details: dict[str, np.ndarray]
    _criterion: Criterion
    _searched: bool = False
    _plane: np.ndarray | None = None

    @property
    def ranks(self) -> np.ndarray | None:
        """Each point's rank from 1 to m, for ScoPe and SPS. None if only membership was asked."""
        return self.details.get("rank")

    def contains(self, params: Any) -> Any:
        """Run the test itself at `params`: a bool, or an array for a table of points."""
        with running():
            inside = self._criterion.judge(self._criterion.checked(params, "params"))["inside"]
        return inside if np.ndim(params) == 2 or len(inside) > 1 else bool(inside[0])

    def intervals(self) -> pd.DataFrame:
        """Simultaneous intervals, with `lower`, `upper` and `guarantee`. NaN for an empty set."""
        return self._intervals.copy()

    def project(self, function: Callable[[Any], Any], *, vectorized: bool = False) -> Interval:
        """The range of `function(params)` over the set. All projections hold simultaneously.

        Args:
            function: Maps a Series of parameters to a number or an array.
            vectorized: Call it once, with a DataFrame of points, for a row of results each.
        """
        table = pd.DataFrame(self._members, columns=self.points.columns)
        if table.empty:
            return Interval(np.nan, np.nan, self._guarantee_for(None))
        found = function(table) if vectorized else [function(row) for _, row in table.iterrows()]
        values = np.asarray(found, float)
        return Interval(values.min(axis=0), values.max(axis=0), self._guarantee_for(None))

    def rejects_homoskedasticity(self) -> bool:
        """Luger's conservative test at 1 - level: true if no point inside has every alpha at 0."""
        model = self._criterion.model_of
        if model is None or "alpha1" not in model.names:
            raise InputError("This region has no ARCH coefficient to test.")
        stems = ("alpha",) if hasattr(model.variance, "power") else ("alpha", "gamma")
        flat = (
            (self.points[[x for x in model.names if x.startswith(stems)]] == 0)
            .all(axis=1)
            .to_numpy()
        )
        if not flat.any() and not self._searched:
            raise InputError(
                "None of this region's points has alpha = 0. Include some, or let the region "
                "choose its points."
            )
        return not (flat & self.inside).any()

    def plot(
        self,
        x: str | None = None,
        y: str | None = None,
        *,
        compare: "Region | None" = None,
        ax: Any = None,
    ) -> Any:
        """Draw the set over two parameters, with the estimate and its asymptotic ellipse.

        `compare` adds a second region's outline. Returns the matplotlib figure.
        """
        from jaxgarch.plots.region import draw_region

        return draw_region(self, x, y, compare, ax)

    def to_frame(self) -> pd.DataFrame:
        """The points, with `inside` and the details."""
        return self.points.assign(inside=self.inside, **self.details)

    @cached_property
    def _members(self) -> np.ndarray:
        with running():
            return self._criterion.widened(self.points.to_numpy()[self.inside])

    @cached_property
    def _intervals(self) -> pd.DataFrame:
        empty = not self.inside.any()
        with running():
            found = self._criterion.quantities(
                self.points.to_numpy()[:1] if empty else self._members
            )
        ends = [(np.nan, np.nan) if empty else (x.min(), x.max()) for x in found.values()]
        table = pd.DataFrame(ends, list(found), ["lower", "upper"])
        return table.assign(guarantee=[self._guarantee_for(name) for name in found])

    def _guarantee_for(self, quantity: str | None) -> str:
        holds = self.guarantee != "approximate" and self._searched
        return (
            "conservative" if holds and self._criterion.bounds_exactly(quantity) else "approximate"
        )

    def _document(self) -> dict[str, Any]:
        shown = (
            "method",
            "level",
            "guarantee",
            "assumption",
            "relative_area",
            "relative_to",
            "notes",
        )
        counts = {"points_tested": len(self.inside), "points_inside": int(self.inside.sum())}
        return {
            **{name: getattr(self, name) for name in shown},
            **counts,
            "intervals": self._intervals,
        }

    def _lines(self) -> list[str]:
        area = (
            f"{self.inside.sum():,} of {len(self.inside):,} tested points are inside; "
            f"the region is {self.relative_area:.3g} of {self.relative_to}."
        )
        return [
            f"{100 * self.level:g}% {self.method}",
            table_text(self._intervals),
            *paragraphs([f"{self.guarantee.capitalize()} {self.assumption}", area]),
            *paragraphs(self.notes, "Note: "),
        ]


def region_from(
    criterion: Criterion, verdicts: Verdicts, notes: list[str], **fields: Any
) -> Region:
    """Label a set of verdicts. Without an area in `fields`, it is the share of the points."""
    inside = verdicts["inside"]
    if not inside.any():
        notes = [
            "The region is empty: every tested point was rejected. "
            "The model may not fit, or the points may miss it.",
            *notes,
        ]
    if not fields.get("_searched"):
        notes = [*notes, "Intervals cover the given points only, so they may be too short."]
    return Region(
        points=pd.DataFrame(verdicts["params"], columns=list(criterion.names)),
        inside=inside,
        notes=tuple(notes),
        details={name: x for name, x in verdicts.items() if name not in ("params", "inside")},
        _criterion=criterion,
        **{"relative_area": float(inside.mean()), "relative_to": "the given points", **fields},
    )


def accepted_ranks(level: Any, total: int, option: str, spare: int = 0) -> int:
    """level times `total`, which must be whole. The caller's `option` is `total` - `spare`."""
    level = check_probability("level", level)
    count = round(level * total)
    if abs(count - level * total) > 1e-8 or not 0 < count < total:
        nearest = min(max(count, 1), total - 1) / total
        better = next(
            (k for k in range(total + 1, 10**5) if abs(round(level * k) - level * k) < 1e-8), None
        )
        other = "" if better is None else f", or use {option}={better - spare}"
        raise InputError(
            f"{option}={total - spare} cannot give level {level:g} exactly, only multiples of "
            f"1/{total}. "
            f"The nearest is level={nearest:.10g}{other}."
        )
    return count
