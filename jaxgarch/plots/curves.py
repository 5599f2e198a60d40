"""The news impact curve."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxgarch.plots.style import BLUE, INK, ORANGE, RED, axes_or_new, figure_of, literal

_COLOURS, _DASHES = (BLUE, ORANGE, INK, RED), ("-", "--", ":")


def draw_news_impact(curves: pd.DataFrame, ax: Axes | None) -> Figure:
    ax, curves = axes_or_new(ax, (6.5, 4.2)), curves.sort_index()
    lines = [
        ax.plot(curves.index, curves[name], color=_COLOURS[k % 4], ls=_DASHES[k % 3])[0]
        for k, name in enumerate(curves)
    ]
    ax.set(title="News impact", xlabel="shock", ylabel="next period's variance")
    ax.legend(lines, map(literal, curves), frameon=False, loc="best")
    return figure_of(ax)
