"""The table's rows: those that every model has, and the caller's functions."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgarch.errors import InputError
from jaxgarch.models.model import Model
from jaxgarch.wording import option

DERIVED = ("persistence", "half_life", "long_run_volatility")
AHEAD = ("volatility", "var", "es")

Function = Callable[..., ArrayLike]
Quantities = str | Iterable[str | Mapping[str, Function]] | Mapping[str, Function | str] | None


@dataclass(frozen=True)
class OwnFunction:
    """A caller's function of the parameters by name, as a function of a table of points."""

    name: str
    function: Function
    names: tuple[str, ...]

    @cached_property
    def _index(self) -> pd.Index:
        """Built once, since it takes longer to make than a Series does."""
        return pd.Index(self.names)

    def _at(self, point: np.ndarray) -> np.ndarray:
        return np.asarray(self.function(pd.Series(point, self._index)), float)

    def _one(self, point: np.ndarray) -> float:
        try:
            value = self._at(point)
        except (ArithmeticError, ValueError):
            return np.nan
        return value.item()

    def check(self, point: np.ndarray) -> None:
        try:
            shape = self._at(point).shape
        except (KeyError, AttributeError, TypeError, IndexError) as error:
            raise InputError(
                f"The function for {self.name!r} failed with {error!r}. It is given the parameters "
                f"by name: {', '.join(self.names)}."
            ) from error
        except (ArithmeticError, ValueError):
            return
        if np.prod(shape) != 1:
            raise InputError(
                f"The function for {self.name!r} gave shape {shape}, but a row needs one number."
            )

    def __call__(self, table: np.ndarray) -> np.ndarray:
        """All points at once where the function allows that, which its first and last show."""
        if len(table) > 4:
            try:
                found = np.asarray(
                    self.function(dict(zip(self.names, table.T, strict=True))), float
                )
                checks = [self._one(table[k]) for k in (0, -1)]
                if found.shape == (len(table),) and np.allclose(
                    found[[0, -1]], checks, 1e-12, 0, equal_nan=True
                ):
                    return found
            except (ArithmeticError, ValueError, TypeError, AttributeError, KeyError):
                pass
        return np.array([self._one(point) for point in table])


def chosen_rows(model: Model, quantities: Quantities) -> dict[str, str | OwnFunction]:
    """Each row's label, with the standard row or the function behind it."""
    standard = (*model.free_names, *DERIVED, *AHEAD)
    parts = [quantities] if isinstance(quantities, str | Mapping) else quantities
    if parts is not None and not isinstance(parts, Iterable):
        raise InputError("quantities must list rows by name, or map new names to functions.")
    rows: dict[str, str | OwnFunction] = {}
    for part in standard if parts is None else parts:
        pairs = part.items() if isinstance(part, Mapping) else [(part, part)]
        for label, what in pairs:
            if not isinstance(label, str):
                raise InputError("Give each function a name, as in quantities={'name': function}.")
            if callable(what):
                rows[label] = OwnFunction(label, what, model.names)
            elif isinstance(what, str) and what in standard:
                rows[label] = what
            else:
                fault = "is fixed" if what in model.names else "is not a row"
                raise InputError(
                    f"{what!r} {fault}. The rows are {', '.join(standard)}. "
                    f"Change {option('quantities')}."
                )
    if not rows:
        raise InputError(f"{option('quantities')} is empty. The rows are {', '.join(standard)}.")
    return rows
