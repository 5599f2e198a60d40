"""A study's rates, such as size and power, along one factor."""

from textwrap import fill

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxgarch.plots.style import GREY, canvas, literal

MOST_PANELS = 36
_MARKERS = "osD^vP*X"


def draw_rates(
    table: pd.DataFrame,
    x: str,
    panels: list[str],
    lines: list[str],
    what: str,
    nominal: float | None,
) -> Figure:
    groups = list(table.groupby(panels, sort=False)) if panels else [((), table)]
    across = min(len(groups), 2 if len(groups) == 4 else 3)
    down, styles = -(-len(groups) // across), table[lines].drop_duplicates()
    names = [literal(" ".join(map(str, own)).strip()) for own in styles.to_numpy()]
    legend_rows = -(-len(names) // across)
    size = (max(6, 3.6 * across), 2.9 * down + 0.5 + 0.22 * legend_rows)
    figure, axes = canvas(down, across, size)
    numeric = table[x].dtype.kind in "iuf"
    places = {label: label if numeric else k for k, label in enumerate(table[x].unique())}
    # Lines stand a little apart, so that their bars do not hide each other.
    gap = 0.008 * (np.ptp(list(places.values())) or 1)
    handles = {}
    for ax, (labels, rows) in zip(axes.flat, groups, strict=False):
        for k, style in enumerate(styles.to_numpy()):
            own = rows[(rows[lines] == style).all(axis=1)]
            at = np.array([places[label] for label in own[x]], float)
            order = np.argsort(at)
            handles[k] = ax.errorbar(
                at[order] + gap * (k - (len(names) - 1) / 2),
                own.value.to_numpy()[order],
                1.96 * own.std_error.to_numpy()[order],
                color=f"C{k}",
                marker=_MARKERS[k % len(_MARKERS)],
                markersize=4,
                linewidth=1.2,
            )
        if nominal is not None:
            ax.axhline(nominal, color=GREY, linestyle="--", zorder=0)
        if len(places) <= 8 or not numeric:
            ax.set_xticks(list(places.values()), [fill(literal(label), 12) for label in places])
        title = ", ".join(f"{key} {label}" for key, label in zip(panels, labels, strict=True))
        ax.set_title(fill(literal(title), 42), fontsize=10)
        ax.set_xlabel(x)
        if ax is not axes[0, 0]:
            ax.sharey(axes[0, 0])
    for ax in axes[:, 0]:
        ax.set_ylabel(literal(what))
    for ax in axes.flat[len(groups) :]:
        ax.set_visible(False)
    axes[0, 0].autoscale(axis="y")
    figure.legend(handles.values(), names, loc="outside lower center", ncols=across, frameon=False)
    return figure
