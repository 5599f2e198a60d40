"""What the functions of a region's parameters range over, and what those ranges promise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxgarch.engine.context import running
from jaxgarch.inference.regions.criterion import Criterion


@dataclass(frozen=True, eq=False)
class Projection:
    """`inside` holds the tested points that are in the set, a row each."""

    criterion: Criterion
    inside: np.ndarray
    guarantee: str
    searched: bool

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
