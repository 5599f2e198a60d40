"""The figure of a bootstrap: each parameter's histogram and each pair's scatter."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxgarch.plots.style import BLUE, GREY, MOST_DOTS, RED, canvas, literal


def draw_replicates(draws: pd.DataFrame, estimate: pd.Series, method: str) -> Figure:
    names = [name for name in draws if draws[name].std() > 0] or list(draws)
    figure, axes = canvas(len(names), len(names), (2 + 1.6 * len(names),) * 2)
    for (i, j), ax in np.ndenumerate(axes):
        x, y = names[j], names[i]
        ax.set_visible(j <= i)
        if i == j:
            ax.hist(draws[x], bins=30, color=GREY)
            ax.axvline(estimate[x], color=RED)
            ax.set_yticks([])
        elif j < i:
            ax.plot(draws[x][:MOST_DOTS], draws[y][:MOST_DOTS], ".", color=BLUE, ms=2, alpha=0.4)
            ax.plot(estimate[x], estimate[y], "+", color=RED, ms=10, mew=2)
        ax.set(xlabel=literal(x) * (i == len(names) - 1), ylabel=literal(y) * (j == 0 < i))
        ax.locator_params(axis="x", nbins=3)
        ax.ticklabel_format(scilimits=(-2, 4))
        ax.tick_params(labelsize=8)
    figure.suptitle(f"{method.capitalize()}; the estimate in red")
    return figure
