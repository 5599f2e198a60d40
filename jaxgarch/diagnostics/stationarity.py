"""Strict stationarity, from the top Lyapunov exponent."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxgarch.engine.batches import trait_at
from jaxgarch.engine.context import running
from jaxgarch.engine.draws import innovations
from jaxgarch.engine.launch import launch
from jaxgarch.errors import InputError
from jaxgarch.kernels.traits import growth_kernel
from jaxgarch.limits import MAX_LENGTH, check_count, check_seed
from jaxgarch.models.model import Model
from jaxgarch.models.structure import hints_of
from jaxgarch.results.result import Result
from jaxgarch.series.points import PointsLike, as_params
from jaxgarch.series.sample import check_model

_CHAINS = 64


@dataclass(frozen=True, eq=False, repr=False)
class Lyapunov(Result):
    """The top Lyapunov exponent, with its Monte Carlo standard error.

    The variance process is strictly stationary exactly when the exponent is negative, which can
    hold with `persistence` at or above 1.
    """

    exponent: float
    std_error: float
    persistence: float

    @property
    def stationary(self) -> bool | None:
        """Whether the process is strictly stationary; None within three standard errors of zero."""
        return None if abs(self.exponent) <= 3 * self.std_error else self.exponent < 0

    def to_frame(self) -> pd.DataFrame:
        """The result as one row."""
        return pd.DataFrame([self._document()])

    def _document(self) -> dict[str, object]:
        return self._attributes("exponent", "std_error", "persistence", "stationary")

    def _lines(self) -> list[str]:
        verdict = {
            True: "strictly stationary",
            False: "not stationary",
            None: "too close to call; raise steps",
        }
        return [
            f"Lyapunov exponent {self.exponent:.5g} (s.e. {self.std_error:.2g}): "
            f"{verdict[self.stationary]}"
        ]


def lyapunov(
    model: Model | None, params: PointsLike, *, steps: int = 1_000_000, seed: int = 0
) -> Lyapunov:
    """Estimate the Lyapunov exponent, which is negative if the process is strictly stationary.

    It comes from the product of the recursion's matrices over `steps` periods.

    Examples:
        >>> import jaxgarch as jg
        >>> params = {"mu": 0, "omega": 0.05, "alpha1": 0.1, "beta1": 0.9}
        >>> print(round(jg.lyapunov(jg.Model(), params).exponent, 2))
        -0.01
    """
    model = check_model(model)
    if not hints_of(model).has_intercept:
        raise InputError(
            f"The state of {model.variance.label} holds more than variances, so its exponent "
            "would not decide stationarity. Use a fit's persistence."
        )
    point = as_params(model, params)
    length = check_count("steps", steps, 100 * _CHAINS, MAX_LENGTH) // _CHAINS
    with running():
        seeds = (check_seed(seed), 0)
        noise = innovations(model, point[None], np.arange(_CHAINS), length, seeds)[0]
        rates = np.asarray(launch(growth_kernel, model, noise, point, size=_CHAINS))
        persistence = float(trait_at(model, "persistence", point[None])[0])
    error = rates.std(ddof=1) / np.sqrt(_CHAINS) if np.isfinite(rates).all() else 0.0
    return Lyapunov(float(rates.mean()), float(error), persistence)
