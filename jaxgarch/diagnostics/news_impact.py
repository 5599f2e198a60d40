"""Engle and Ng's news impact curve."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgarch.engine.context import running
from jaxgarch.engine.launch import launch
from jaxgarch.errors import InputError
from jaxgarch.fitting.fit_result import Fit, cautions_of, check_fit, evaluation_of
from jaxgarch.fitting.long_run import long_run_doubt
from jaxgarch.kernels.traits import impact_kernel
from jaxgarch.labels import distinct_labels
from jaxgarch.limits import MAX_LENGTH, check_limit, scalar
from jaxgarch.models.structure import variance_columns
from jaxgarch.notes import Note, about
from jaxgarch.results.result import Result
from jaxgarch.results.text import paragraphs, table_text
from jaxgarch.series.arrays import as_floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_REACH, _POINTS = 4.0, 161


@dataclass(frozen=True, eq=False, repr=False)
class NewsImpact(Result):
    """The next period's variance against this period's shock.

    Attributes:
        variance: A row for each shock and a column for each fit.
        level: The variance at which each fit stood before the shock.
    """

    variance: pd.DataFrame
    level: pd.Series
    notes: tuple[Note, ...]

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the curves, and return the figure."""
        from jaxgarch.plots.curves import draw_news_impact

        return draw_news_impact(self.variance, ax)

    def to_frame(self) -> pd.DataFrame:
        """The curves."""
        return self.variance.copy()

    def _document(self) -> dict[str, object]:
        curves = self.variance.to_dict("list")
        return {
            "shock": self.variance.index,
            "variance": curves,
            **self._attributes("level", "notes"),
        }

    def _lines(self) -> list[str]:
        shown = self.variance.iloc[:: max(1, (len(self.variance) - 1) // 8)]
        heading = "News impact: the next variance after each shock"
        return [heading, table_text(shown), *paragraphs(self.notes, "Note: ")]


def _mean_square(fit: Fit) -> float:
    return float(np.mean(evaluation_of(fit).paths.shock ** 2))


def _curve(fit: Fit, shocks: np.ndarray, level: float) -> np.ndarray:
    fitted = evaluation_of(fit)
    columns = fitted.sample.regressors or {}
    usual = {name: columns[name].mean() for name in variance_columns(fit.model)}
    with running():
        shared = (fitted.point, np.float64(level), usual)
        return np.asarray(launch(impact_kernel, fit.model, shocks, shared, size=256))


def news_impact(
    fits: Fit | Iterable[Fit] | Mapping[str, Fit],
    shocks: ArrayLike | None = None,
    *,
    variance: float | None = None,
) -> NewsImpact:
    """How a shock moves the next variance, with the past held at the long-run variance.

    Args:
        fits: One fit, or several to compare, which a mapping names.
        shocks: In the returns' units; by default up to four standard deviations on each side.
        variance: The level before the shock, in place of each fit's long-run variance. Where that
            is infinite or unreliable, the mean squared shock stands in.

    Examples:
        >>> import jaxgarch as jg
        >>> fit = jg.fit(100 * jg.example_returns(), jg.Model(jg.GJR()))
        >>> jg.news_impact(fit, shocks=[-5, 0, 5]).to_frame().round(1).to_numpy().ravel()
        array([6.6, 4.5, 4.7])
    """
    given = fits.values() if isinstance(fits, Mapping) else fits
    listed = [check_fit(x) for x in (given if isinstance(given, Iterable) else [given])]
    if not listed:
        raise InputError("There is no fit to draw a news impact curve for.")
    variance = cast("float | None", scalar(variance))
    if variance is not None and not (isinstance(variance, int | float) and 0 < variance < np.inf):
        raise InputError(f"variance must be a positive number, not {variance!r}.")
    usual = np.linspace(-_REACH, _REACH, _POINTS) * np.sqrt(_mean_square(listed[0]))
    sizes = usual if shocks is None else as_floats("shocks", shocks).ravel()
    if not len(sizes) or not np.isfinite(sizes).all():
        raise InputError("shocks must hold finite numbers, in the returns' units.")
    check_limit(f"There are {len(sizes):,} shocks", len(sizes), MAX_LENGTH)
    names = (
        list(map(str, fits))
        if isinstance(fits, Mapping)
        else distinct_labels([(x.model.variance.label, str(x.model)) for x in listed])
    )
    levels, notes = {}, []
    for name, fit in zip(names, listed, strict=True):
        notes += [about(name, note) for note in cautions_of(fit)]
        levels[name] = level = variance or fit.long_run_variance
        if not variance and (
            not np.isfinite(level) or long_run_doubt(evaluation_of(fit), fit.at_bound, level)
        ):
            levels[name] = _mean_square(fit)
            notes.append(
                Note(
                    "long_run",
                    f"{name} has no reliable long-run variance, so its curve starts from the mean "
                    "squared shock.",
                )
            )
    curves = {x: _curve(fit, sizes, levels[x]) for x, fit in zip(names, listed, strict=True)}
    table = pd.DataFrame(curves, pd.Index(sizes, name="shock"))
    return NewsImpact(table, pd.Series(levels, name="level", dtype=float), tuple(notes))
