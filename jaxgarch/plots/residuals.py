"""The figure of a fit's standardised residuals."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxgarch.plots.style import BLUE, GREY, INK, ORANGE, canvas, literal, time_axis


class LawCurves(NamedTuple):
    """A law's density on a grid, and its quantiles beside the residuals' own."""

    label: str
    grid: np.ndarray
    density: np.ndarray
    expected: np.ndarray
    observed: np.ndarray


def draw_residuals(
    residuals: pd.Series, counted: np.ndarray, law: LawCurves, correlations: pd.DataFrame
) -> Figure:
    """`correlations` has a row for each lag, and the columns "residuals" and "squares"."""
    (figure, ((series, histogram), (quantiles, bars))) = canvas(2, 2, (8, 6))
    series.plot(time_axis(residuals.index), residuals, color=GREY, lw=0.5)
    series.set(title="Standardised residuals")
    series.tick_params(axis="x", labelrotation=30)
    bins = int(np.clip(len(counted) ** 0.5 * 1.5, 10, 80))
    histogram.hist(counted, bins=bins, density=True, color=GREY)
    histogram.plot(law.grid, law.density, color=BLUE)
    histogram.set(title=literal(f"Histogram and the {law.label} density"))
    quantiles.plot(law.expected, law.observed, ".", color=INK, ms=3)
    quantiles.axline((0, 0), slope=1, color=BLUE, lw=1)
    quantiles.set(title="QQ plot", xlabel=literal(f"{law.label} quantile"), ylabel="residual")
    bars.axhspan(*np.array([-1.96, 1.96]) / len(counted) ** 0.5, color=GREY, alpha=0.3, lw=0)
    for name, shift, colour in (("residuals", -0.2, BLUE), ("squares", 0.2, ORANGE)):
        bars.bar(correlations.index + shift, correlations[name], 0.4, color=colour, label=name)
    bars.set(title="Autocorrelations", xlabel="lag")
    bars.locator_params(axis="x", integer=True)
    bars.margins(y=0.3)
    bars.legend(frameon=False, ncols=2)
    return figure
