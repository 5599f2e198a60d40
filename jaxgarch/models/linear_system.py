"""The general linear system that Sign-Perturbed Sums applies to."""

from dataclasses import dataclass, fields

from jaxgarch.errors import InputError
from jaxgarch.limits import MAX_ORDER, check_count
from jaxgarch.models.parameter import numbered


@dataclass(frozen=True, kw_only=True)
class LinearSystem:
    """A(q) y = B(q) / F(q) u + C(q) / D(q) noise, at rest before the first period.

    Each argument counts a polynomial's coefficients. A, C, D and F are 1 + a1 q^-1 + ..., and B is
    b1 q^-1 + .... ARX has `a` and `b`, ARMAX adds `c`, and Box-Jenkins has `b`, `c`, `d` and `f`.
    """

    a: int = 0
    b: int = 0
    c: int = 0
    d: int = 0
    f: int = 0

    def __post_init__(self) -> None:
        for item in fields(self):
            check_count(item.name, getattr(self, item.name), 0, MAX_ORDER)
        if not self.names or (self.f and not self.b):
            raise InputError("A linear system needs at least one coefficient, and f needs b.")

    @property
    def names(self) -> tuple[str, ...]:
        """The coefficients' names, in order."""
        return tuple(name for stem in "abcdf" for name in numbered(stem, getattr(self, stem)))
