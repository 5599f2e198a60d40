"""Paths simulated onward from a date in a fit's sample."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Unpack

import numpy as np
import pandas as pd

from jaxgarch.engine.context import RunOptions, running
from jaxgarch.errors import InputError, warn
from jaxgarch.fitting.fit_result import Fit, cautions_of, check_fit, evaluation_of
from jaxgarch.fitting.prediction import forecast_data, forecasts_at
from jaxgarch.kernels.forecast import ForecastSpec
from jaxgarch.labels import label_text
from jaxgarch.limits import check_choice, check_horizon, check_seed
from jaxgarch.notes import Note
from jaxgarch.results.result import Result
from jaxgarch.results.text import paragraphs, table_text
from jaxgarch.risk.forecast import METHODS, checked_paths
from jaxgarch.risk.tails import tail_count
from jaxgarch.series.ordering import row_labelled
from jaxgarch.series.regressors import Regressors

_QUANTILES = (0.01, 0.05, 0.5, 0.95, 0.99)


@dataclass(frozen=True, eq=False, repr=False)
class Scenarios(Result):
    """Simulated futures.

    Attributes:
        returns, variance: Arrays (horizon, paths) of each return and its conditional variance.
        origin: The label of the last observation that the paths know.
    """

    returns: np.ndarray
    variance: np.ndarray
    origin: Hashable
    method: str
    notes: tuple[Note, ...]

    def to_frame(self) -> pd.DataFrame:
        """For each step, the mean and some quantiles of the returns summed up to it."""
        totals = self.returns.cumsum(axis=0)
        columns = {f"{q:.0%}": np.quantile(totals, q, axis=1) for q in _QUANTILES}
        steps = pd.RangeIndex(1, len(totals) + 1, name="step")
        return pd.DataFrame({"mean": totals.mean(axis=1), **columns}, steps)

    def _document(self) -> dict[str, object]:
        return self._attributes("origin", "method", "notes", "returns", "variance")

    def _lines(self) -> list[str]:
        heading = (
            f"{self.returns.shape[1]:,} paths from {label_text(self.origin)} ({self.method}); "
            "the return summed up to each step"
        )
        return [heading, table_text(self.to_frame()), *paragraphs(self.notes, "Note: ")]


def _known_until(index: pd.Index, origin: Hashable) -> int:
    if (row := row_labelled(index, origin)) is None:
        raise InputError(
            f"origin must be the label of one return, from {label_text(index[0])} to "
            f"{label_text(index[-1])}, not {origin!r}."
        )
    return row + 1


def simulate_ahead(
    fit: Fit,
    horizon: int,
    *,
    paths: int = 1000,
    origin: Hashable | None = None,
    method: str = "simulation",
    seed: int = 0,
    regressors: Regressors | None = None,
    **run: Unpack[RunOptions],
) -> Scenarios:
    """Simulate returns onward from the state that the fit had reached at `origin`.

    With the same `paths` and `seed`, these are the paths behind `forecast` and `value_at_risk`.

    Args:
        origin: The label of the last return to know; by default the sample's last.
        method: "simulation" from the fitted law, or "historical", which resamples the residuals
            up to `origin`.
        regressors: The regressors' values over the horizon.
    """
    fitted, horizon = evaluation_of(check_fit(fit)), check_horizon(horizon)
    check_choice("method", method, METHODS[1:])
    paths, seed, sample = checked_paths(paths, horizon, 1), check_seed(seed), fitted.sample
    stop = len(sample) if origin is None else _known_until(sample.index, origin)
    notes = cautions_of(fit)
    if method == "historical":
        tail_count(stop - fit.model.hold_back, 0.1, "residuals")
    if stop < sample.fitted:
        notes.append(
            Note("look_ahead", "The parameters were estimated on returns after the origin too.")
        )
    spec = ForecastSpec(fit.model, horizon, method, "paths")
    asked = (horizon, method, paths, seed, stop, regressors)
    with running(run, ("simulate_ahead", fit.model, fitted.point, sample.identity(), *asked)):
        data = forecast_data(fitted, spec, regressors, paths, seed, stop=stop)
        returns, variance = np.array(forecasts_at(spec, fitted.point[None], data)[0])
    if overflowed := int((~np.isfinite(returns).all(axis=0)).sum()):
        notes.append(
            Note("overflow", f"{overflowed} of {paths} paths overflowed. Use a shorter horizon.")
        )
        warn(notes[-1])
    return Scenarios(returns, variance, sample.index[stop - 1], method, tuple(notes))
