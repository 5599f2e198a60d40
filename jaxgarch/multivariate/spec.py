"""`DCCSpec`: all that decides how a panel is fitted, so that refits can repeat it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

import pandas as pd

from jaxgarch.engine.fingerprint import Identity, identity
from jaxgarch.errors import InputError
from jaxgarch.kernels.correlation.recursion import Form, form_of, parameter_names
from jaxgarch.limits import scalar
from jaxgarch.models.model import Model
from jaxgarch.wording import option


@dataclass(frozen=True)
class DCCSpec:
    model: Model
    correlation: str
    dist: str
    method: str
    shrink: bool
    convention: str
    fixed: tuple[tuple[str, float], ...]

    @property
    def names(self) -> list[str]:
        return parameter_names(self.correlation, self.dist)

    @property
    def free_names(self) -> list[str]:
        return [name for name in self.names if name not in dict(self.fixed)]

    @property
    def form(self) -> Form:
        return form_of(self.names)

    def identity(self) -> Identity:
        names = ("model", "correlation", "dist", "method", "shrink", "convention", "fixed")
        return identity("DCCRecipe", {name: getattr(self, name) for name in names})

    def __str__(self) -> str:
        kind = self.correlation.upper().replace("ADCC", "asymmetric DCC")
        return f"{kind}, multivariate {self.dist}"


def checked_values(what: str, values: object, names: list[str]) -> dict[str, float]:
    """Some of the correlation stage's parameters, by name."""
    if not isinstance(values, Mapping | pd.Series):
        raise InputError(f"{option(what)} must map names to numbers, as in {{'a': 0.02}}.")
    for name, value in values.items():
        if name not in names:
            raise InputError(
                f"{option(what)} names {name!r}, but the correlation's parameters are "
                f"{', '.join(names) or 'none'}. Each asset's belong in its Model."
            )
        number = float(value) if isinstance(scalar(value), Real) else math.nan
        if not (2 < number < math.inf if name == "nu" else 0 <= number < 1):
            allowed = "a finite number above 2" if name == "nu" else "from 0 to below 1"
            raise InputError(f"{name} must be {allowed}, not {value!r}.")
    return {name: float(value) for name, value in values.items()}
