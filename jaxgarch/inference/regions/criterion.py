"""What a method gives to make a region: a test of single points, and what it found."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from jaxgarch.engine.batches import trait_at
from jaxgarch.engine.fingerprint import Identity
from jaxgarch.errors import InputError
from jaxgarch.fitting.fit import fit_sample
from jaxgarch.fitting.fit_result import Fit
from jaxgarch.limits import MAX_PERMUTATIONS, check_probability
from jaxgarch.models.model import Model
from jaxgarch.models.structure import can_explode, with_changes
from jaxgarch.notes import Note
from jaxgarch.series.points import PointsLike, as_points, point_table
from jaxgarch.series.sample import Sample
from jaxgarch.wording import offered, option

Verdicts = dict[str, np.ndarray]
"""For each point: "inside", "params" as they were tested, and whatever else the method reports."""


@dataclass(frozen=True, eq=False)
class Criterion(ABC):
    """The test that a region inverts, with all that it needs to run again."""

    is_ellipsoid: ClassVar[bool] = False

    @property
    def holds_for_any_law(self) -> bool:
        return False

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]: ...

    @abstractmethod
    def judge(self, table: np.ndarray) -> Verdicts:
        """Test each row."""

    @abstractmethod
    def identity(self) -> Identity: ...

    @abstractmethod
    def reference(self) -> tuple[np.ndarray, np.ndarray] | None:
        """An estimate and its covariance over `names`, for the picture."""

    @property
    def tested_model(self) -> Model | None:
        return None

    @property
    def top_rank(self) -> int:
        """The highest rank that a point can have, or 0 if the test has no ranks."""
        return 0

    def checked(self, points: PointsLike, what: str = "points") -> np.ndarray:
        if self.tested_model is not None:
            return as_points(self.tested_model, points, what)
        table = point_table(self.names, points, what)
        if not np.isfinite(table).all():
            raise InputError(
                f"Row {np.argmin(np.isfinite(table).all(axis=1))} of {what} is not finite."
            )
        return table

    def quantities(self, table: np.ndarray) -> dict[str, np.ndarray]:
        """What `intervals` reports, by name."""
        columns = dict(zip(self.names, table.T, strict=True))
        model = self.tested_model
        if model is None:
            return columns
        found = {name: columns[name] for name in model.free_names}
        if len(table) and can_explode(model):
            persistence = trait_at(model, "persistence", table)
            found.update({"persistence": persistence} if np.isfinite(persistence).all() else {})
        return found

    def held(self, points: np.ndarray) -> tuple[str, ...]:
        """The estimated parameters that have one value at all of several tested points."""
        model = self.tested_model
        free = self.names if model is None else model.free_names
        same = dict(zip(self.names, np.ptp(points, axis=0) == 0, strict=True))
        return tuple(name for name in free if same[name]) if len(points) > 1 else ()

    def flat_points(self, names: list[str]) -> np.ndarray:
        """The most plausible points at which the named parameters are all 0."""
        return np.empty((0, len(self.names)))

    def widened(self, table: np.ndarray) -> np.ndarray:
        """The points that projections range over, given those inside."""
        return table

    def bounds_exactly(self, quantity: str | None) -> bool:
        """Whether the region's guarantee carries over to this quantity, or to any (None)."""
        return True


@dataclass(frozen=True, eq=False)
class SampleCriterion(Criterion):
    """A test of a model's parameters on one sample. `known_fit` saves fitting it again."""

    model: Model
    sample: Sample
    known_fit: Fit | None = field(default=None, kw_only=True)

    @property
    def names(self) -> tuple[str, ...]:
        return self.model.names

    @property
    def tested_model(self) -> Model:
        return self.model

    @cached_property
    def fit(self) -> Fit:
        return self.known_fit or fit_sample(self.sample, self.model)

    def flat_points(self, names: list[str]) -> np.ndarray:
        """The fit of a constant variance, with the betas at 0 if the caller's limits allow it."""
        fixed, bounds = dict(self.model.fixed), dict(self.model.bounds)

        def may_vanish(name: str) -> bool:
            low, high = bounds.get(name, (0, 0))
            return not fixed.get(name) and low <= 0 <= high

        if not all(map(may_vanish, names)):
            return super().flat_points(names)
        betas = [name for name in self.names if name.startswith("beta") and may_vanish(name)]
        flat = with_changes(self.model, fixed=fixed | dict.fromkeys([*names, *betas], 0.0))
        return fit_sample(self.sample, flat).params.to_numpy()[None]


class Findings(NamedTuple):
    """The tested points. A search, unlike given points, also measures the set's area.

    `plane` holds the points' coordinates in a search that had just two.
    """

    verdicts: Verdicts
    notes: tuple[Note, ...] = ()
    relative_area: float | None = None
    relative_to: str = "the given points"
    plane: np.ndarray | None = None

    @property
    def searched(self) -> bool:
        return self.relative_area is not None

    def noting(self, *notes: Note, first: Sequence[Note] = ()) -> "Findings":
        return self._replace(notes=(*first, *self.notes, *notes))


class Promise(NamedTuple):
    """A region's method and coverage, with the guarantee and what it rests on."""

    method: str
    level: float
    guarantee: str
    assumption: str

    def holding(self, names: Sequence[str]) -> "Promise":
        """The promise that is left when these parameters stay at the fit's estimates."""
        if not names:
            return self
        text = f"here, because it holds {', '.join(names)} at the fit's estimate."
        after = "Beyond that, it is" if self.guarantee == "approximate" else "Otherwise it would be"
        text += f" {after} {self.guarantee} {self.assumption}"
        return self._replace(guarantee="approximate", assumption=text)


def accepted_ranks(
    level: float, total: int, name: str, spare: int = 0, most: int = MAX_PERMUTATIONS
) -> int:
    """level times `total`, which must be whole.

    The caller's option `name` is `total` - `spare`. A refusal suggests no total above `most`.
    """
    level = check_probability("level", level)
    count = round(level * total)
    if abs(count - level * total) > 1e-8 or not 0 < count < total:
        nearest = min(max(count, 1), total - 1) / total
        better = next(
            (k for k in range(total + 1, most + 1) if abs(round(level * k) - level * k) < 1e-8),
            None,
        )
        given, other = "This test", ""
        if offered(name):
            given = option(name, total - spare)
            other = "" if better is None else f", or use {option(name, better - spare)}"
        raise InputError(
            f"{given} cannot give level {level:g} exactly, only multiples of 1/{total}. "
            f"The nearest is {option('level', nearest)}{other}."
        )
    return count
