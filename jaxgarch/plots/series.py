"""Figures over time: volatility, forecasts and violations of the value at risk."""

import textwrap
from collections.abc import Hashable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxgarch.labels import confidence, last_period_text
from jaxgarch.plots.style import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    RED,
    axes_or_new,
    canvas,
    figure_of,
    literal,
    time_axis,
)

_HEADROOM = 1.25
_TITLE_WIDTH = 84


def _titled(name: Hashable, title: str) -> str:
    return literal(title if name is None else f"{name}: {title}")


def draw_volatility(
    returns: pd.Series,
    mean: np.ndarray,
    volatility: pd.Series,
    title: str,
    ax: Axes | None,
    long_run: pd.Series | None = None,
) -> Figure:
    ax, time = axes_or_new(ax), time_axis(returns.index)
    ax.plot(time, returns, color=GREY, lw=0.5, label="return")
    ax.plot(time, mean + 2 * volatility, color=BLUE, lw=1, label="mean ± 2 volatilities")
    ax.plot(time, mean - 2 * volatility, color=BLUE, lw=1)
    if long_run is not None:
        ax.plot(time, mean + 2 * long_run, color=ORANGE, lw=1.5, label="± 2 long-run volatilities")
        ax.plot(time, mean - 2 * long_run, color=ORANGE, lw=1.5)
    ax.set(title=textwrap.fill(_titled(returns.name, title), _TITLE_WIDTH), ylabel="return")
    ax.legend(frameon=False, ncols=2 if long_run is None else 1, loc="best")
    return figure_of(ax)


def two_panels() -> tuple[Axes, Axes]:
    """A new figure with a lower panel that shares the upper one's time."""
    above, below = canvas(2, 1, (8, 6))[1][:, 0]
    below.sharex(above)
    return above, below


def draw_regimes(
    smoothed: pd.DataFrame, filtered: pd.DataFrame, durations: pd.Series, ax: Axes | None
) -> Figure:
    """The probabilities are stacked, with the wildest regime at the bottom."""
    ax, time, count = axes_or_new(ax), time_axis(smoothed.index), len(durations)
    colours = [RED, ORANGE, GREY][: count - 1] + [BLUE]
    labels = [f"regime {k}, duration {x:,.{int(x < 10)}f}" for k, x in durations.items()][::-1]
    ax.stackplot(time, smoothed.to_numpy().T[::-1], colors=colours, labels=labels, alpha=0.55, lw=0)
    ax.plot(time, filtered.iloc[:, -1], color=INK, lw=0.4, label=f"regime {count}, filtered")
    ax.set(ylabel="smoothed probability", ylim=(0, 1))
    ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1.0))
    return figure_of(ax)


def draw_forecast(
    fitted: pd.Series, ahead: pd.DataFrame, band_label: str, long_run: float | None, ax: Axes | None
) -> Figure:
    """`fitted` is the past volatility. `ahead` has "volatility", maybe "lower" and "upper"."""
    ax, steps = axes_or_new(ax), ahead.index
    past = fitted.to_numpy()[-max(60, 4 * len(steps)) :]
    ax.plot(np.arange(1 - len(past), 1), past, color=INK, lw=1, label="fitted")
    # A very wide band would flatten the rest, so it is cut off and the legend gives its top.
    ceiling = 4 * max(past.max(), ahead["volatility"].iloc[0])
    if "lower" in ahead and "upper" in ahead:
        if (top := ahead["upper"].max()) > _HEADROOM * ceiling:
            band_label += f", off the chart up to {top:.3g}"
        ax.fill_between(
            steps, ahead["lower"], ahead["upper"], color=BLUE, alpha=0.22, lw=1, label=band_label
        )
    marker = "." if len(steps) < 15 else None
    ax.plot(steps, ahead["volatility"], color=BLUE, marker=marker, label="forecast")
    if long_run is not None:
        ax.axhline(long_run, color=ORANGE, lw=1, ls="--", label="long-run level")
    ax.set(
        title=_titled(fitted.name, "volatility forecast"),
        ylabel="volatility",
        xlabel=literal(f"periods after {last_period_text(fitted.index)}"),
    )
    ax.set_ylim(0, _HEADROOM * min(ax.get_ylim()[1], ceiling))
    ax.legend(frameon=False, ncols=2, loc="upper left")
    return figure_of(ax)


def draw_violations(returns: pd.Series, var: pd.Series, tail: float, ax: Axes | None) -> Figure:
    ax = axes_or_new(ax)
    time = time_axis(returns.index)
    hits = (returns < -var).to_numpy()
    ax.plot(time, returns, color=GREY, lw=0.5, label="return")
    ax.plot(time, -var, color=BLUE, lw=1, label=f"minus the {confidence(tail)} VaR")
    ax.plot(time[hits], returns[hits], "o", color=RED, ms=4, label="violation")
    ax.set(title=f"{hits.sum()} violations, {tail * len(hits):.1f} expected", ylabel="return")
    ax.legend(frameon=False, ncols=3, loc="best")
    return figure_of(ax)
