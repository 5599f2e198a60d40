"""The page's charts, each drawn at two widths so that its text stays legible on a phone."""

import base64
import io
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxgarch.assessment.backtests import BacktestSummary
from jaxgarch.labels import confidence, last_period_text, share
from jaxgarch.plots.correlations import draw_pairs
from jaxgarch.plots.series import draw_forecast, draw_violations
from jaxgarch.plots.style import BLUE, figure_of, time_axis
from jaxgarch.report.analysis import Analysis, Provenance
from jaxgarch.report.numbers import TO_PERCENT

# In inches. Fixed margins spare the layout engine's second drawing.
_WIDE, _NARROW, _HEIGHT = 8.8, 3.8, 2.9
_LEFT, _RIGHT, _BOTTOM, _TOP = 0.6, 0.2, 0.5, 0.5


class Chart(NamedTuple):
    wide: str
    narrow: str


def _address(figure: Figure, kind: str, media: str, **options: Any) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, **options)
    return f"data:{media};base64,{base64.b64encode(buffer.getvalue()).decode()}"


def snapshot(figure: Figure) -> str:
    """A result's own plot, as a PNG, since it may hold thousands of dots."""
    import matplotlib.pyplot as plt

    plt.close(figure)
    return _address(figure, "png", "image/png", dpi=110)


def _axes() -> Axes:
    ax = Figure().add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=9)
    return ax


def _finished(ax: Axes, origin: Provenance, index: pd.Index | None) -> Chart:
    """`index` labels the horizontal axis, unless that is already done."""
    figure, found = figure_of(ax), []
    ax.set(title="", ylabel="")
    sign = "%" * (origin.units != "plain")
    ax.yaxis.set_major_formatter(ticker.StrMethodFormatter(f"{{x:,.10g}}{sign}"))
    ax.yaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
    # Amounts of money need more room than percentages.
    left = max(_LEFT, 0.15 + 0.08 * len(f"{-np.abs(ax.get_ylim()).max():,.0f}"))
    for width in (_WIDE, _NARROW):
        figure.set_size_inches(width, _HEIGHT)
        figure.subplots_adjust(
            left / width, _BOTTOM / _HEIGHT, 1 - _RIGHT / width, 1 - _TOP / _HEIGHT
        )
        if isinstance(index, pd.DatetimeIndex):
            places = dates.AutoDateLocator(minticks=2, maxticks=round(1.5 * width))
            ax.xaxis.set(major_locator=places, major_formatter=dates.ConciseDateFormatter(places))
        else:
            ax.xaxis.set_major_locator(ticker.MaxNLocator(round(width), integer=True))
        if index is not None and not isinstance(index, pd.DatetimeIndex):
            ax.set_xlabel(origin.cadence.noun)
        ax.legend(
            frameon=False,
            fontsize=9,
            ncols=4 if width == _WIDE else 2,
            loc="lower left",
            bbox_to_anchor=(-0.4 / (width - _LEFT), 1),
            borderpad=0,
            columnspacing=1,
        )
        with mpl.rc_context({"svg.hashsalt": "jaxgarch", "svg.fonttype": "none"}):
            found.append(_address(figure, "svg", "image/svg+xml", metadata={"Date": None}))
    return Chart(*found)


def _volatility_scale(analysis: Analysis) -> float:
    return TO_PERCENT[analysis.origin.units] * analysis.origin.cadence.annual


def volatility_chart(analysis: Analysis) -> Chart:
    ax, volatility = _axes(), _volatility_scale(analysis) * analysis.fit.volatility
    label = "annualised volatility" if analysis.origin.cadence.per_year else "volatility"
    ax.plot(time_axis(volatility.index), volatility, color=BLUE, lw=1, label=label)
    ax.set_ylim(bottom=0)
    return _finished(ax, analysis.origin, volatility.index)


def forecast_chart(analysis: Analysis) -> Chart | None:
    if analysis.forecast is None or analysis.request.horizon == 1:
        return None
    ax, scale, fit = _axes(), _volatility_scale(analysis), analysis.fit
    ahead = scale * analysis.forecast.to_frame()[["volatility", "lower", "upper"]]
    if not np.isfinite(ahead.volatility).all():
        return None
    band = f"{share(analysis.request.level)} interval"
    draw_forecast(scale * fit.volatility, ahead, band, None, ax)
    ax.set_xlabel(f"{analysis.origin.cadence.plural} after {last_period_text(fit.returns.index)}")
    ax.set_ylim(top=ax.get_ylim()[1] / 1.2)
    return _finished(ax, analysis.origin, None)


def violations_chart(origin: Provenance, record: BacktestSummary, outcome: str = "return") -> Chart:
    ax, scale, tests = _axes(), TO_PERCENT[origin.units], record.tests
    draw_violations(scale * tests.returns, scale * tests.var, tests.tail, ax)
    labels = (outcome, f"minus the {confidence(tests.tail)} VaR", "exception")
    for line, label in zip(ax.lines, labels, strict=True):
        line.set_label(label)
    return _finished(ax, origin, tests.var.index)


def pairs_chart(origin: Provenance, paths: pd.DataFrame) -> Chart:
    draw_pairs(paths, ax := _axes())
    return _finished(ax, origin._replace(units="plain"), paths.index)
