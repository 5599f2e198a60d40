"""What the functions of a region's parameters range over, and what those ranges promise."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxgarch.engine.context import running
from jaxgarch.errors import InputError, warn
from jaxgarch.inference.regions.criterion import Criterion
from jaxgarch.models.parameter import Scalar
from jaxgarch.notes import Note


@dataclass(frozen=True, eq=False)
class Projection:
    """`inside` holds the tested points that are in the set, a row each.

    The parameters in `held` had one value at every tested point.
    """

    criterion: Criterion
    inside: np.ndarray
    guarantee: str
    searched: bool
    held: tuple[str, ...]

    @cached_property
    def members(self) -> np.ndarray:
        """Those points, and any that the test cannot tell from them."""
        with running():
            return self.criterion.widened(self.inside)

    def guarantee_for(self, quantity: str | None) -> str:
        """The promise of the named quantity's range, or of any function's (None)."""
        holds = self.guarantee != "approximate" and self.searched
        return (
            "conservative" if holds and self.criterion.bounds_exactly(quantity) else "approximate"
        )

    def range_of(self, values_at: Callable[[np.ndarray], np.ndarray]) -> tuple[Scalar, Scalar, str]:
        """The ends of a function over the set, and their promise."""
        if not len(self.members):
            return np.nan, np.nan, self.guarantee_for(None)
        values = values_at(self.members)
        lower, upper = values.min(axis=0), values.max(axis=0)
        if not self.held:
            return lower, upper, self.guarantee_for(None)
        some = np.linspace(0, len(values) - 1, 3).astype(int)
        table, is_held = self.members[some], np.isin(self.criterion.names, self.held)
        nudged = values_at(table + is_held * 1e-4 * (np.abs(table) + 1e-4))
        if not (reads_held := ~np.isclose(nudged, values[some], 1e-12, 0, True).all(axis=0)).any():
            return lower, upper, self.guarantee_for(None)
        others = np.where(
            is_held, table[0], self.members[np.linspace(0, len(values) - 1, 64).astype(int)]
        )
        only_held = reads_held & (np.ptp(values_at(others), axis=0) == 0)
        fact = f"This region holds {', '.join(self.held)} at one value"
        if only_held.all():
            raise InputError(
                f"{fact}, so it gives no interval for this function. Use jg.intervals, or a "
                "jg.lr_region that chooses its own points."
            )
        warn(
            Note(
                "held_parameter",
                f"{fact}, so the range leaves out that error. jg.intervals counts it.",
            )
        )
        lower, upper = (np.where(only_held, np.nan, end)[()] for end in (lower, upper))
        return lower, upper, "approximate"
