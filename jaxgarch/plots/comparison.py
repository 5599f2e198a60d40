"""Models' mean losses beside one another."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy import special

from jaxgarch.plots.style import BLUE, GREY, canvas, literal

_TITLES = {
    "qlike": "QLIKE",
    "squared": "Squared error",
    "quantile": "Quantile loss",
    "fissler_ziegel": "Fissler-Ziegel loss",
}


def draw_losses(table: pd.DataFrame, level: float) -> Figure:
    """`table` has a row for each (loss, model): "excess", its "std_error" and "in_set"."""
    losses, names = (table.index.unique(k) for k in (0, 1))
    figure, axes = canvas(1, len(losses), (2.5 + 2.5 * len(losses), 1.9 + 0.34 * len(names)))
    for ax, loss in zip(axes[0], losses, strict=True):
        rows = table.loc[loss]
        ax.axvline(0, color=GREY, lw=0.8)
        for k, row in enumerate(rows.itertuples()):
            reach = special.ndtri((1 + level) / 2) * np.nan_to_num(row.std_error)
            colour = BLUE if row.in_set else GREY
            ax.plot([row.excess - reach, row.excess + reach], [k, k], color=colour, lw=1.5)
            ax.plot(row.excess, k, "o", color=colour, mfc=colour if row.in_set else "white")
        ax.set(title=_TITLES[loss], ylim=(len(names) - 0.5, -0.5))
        ax.set_yticks(range(len(names)), [literal(x) * (loss == losses[0]) for x in names])
        ax.locator_params(axis="x", nbins=3)
        ax.ticklabel_format(axis="x", scilimits=(-3, 4))
    figure.supxlabel(
        literal(f"mean loss less that of {names[0]}, with its {100 * level:g}% interval"),
        fontsize="medium",
    )
    marks = [Line2D([], [], color=x, marker="o", mfc=y) for x, y in ((BLUE, BLUE), (GREY, "white"))]
    labels = [f"in the {100 * level:g}% model confidence set", "ruled out"]
    figure.legend(marks, labels, loc="outside upper center", ncols=2, frameon=False)
    return figure
