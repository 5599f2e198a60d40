"""Figures of correlations: pairs over time, and one matrix."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.cluster import hierarchy

from jaxgarch.labels import label_text
from jaxgarch.plots.style import BLUE, INK, ORANGE, RED, axes_or_new, figure_of, literal, time_axis

_COLOURS = (BLUE, ORANGE, "#009e73", RED, "#cc79a7", "#56b4e9", INK)
_MOST_NUMBERED, _MOST_NAMED, _LONGEST_NAME = 10, 60, 18


def _short(name: object) -> str:
    text = label_text(name)
    return literal(text if len(text) <= _LONGEST_NAME else f"{text[: _LONGEST_NAME - 1]}…")


def draw_pairs(paths: pd.DataFrame, ax: Axes | None) -> Figure:
    """`paths` has a column for each pair of names."""
    ax, time = axes_or_new(ax), time_axis(paths.index)
    for k, (names, path) in enumerate(paths.items()):
        colour, style = _COLOURS[k % len(_COLOURS)], ("-", "--", ":")[k // len(_COLOURS) % 3]
        # A label that starts with an underscore would be left out of the legend.
        label = "\N{ZERO WIDTH SPACE}" * _short(names[0]).startswith("_")
        ax.plot(
            time, path, style, color=colour, lw=1, label=label + " and ".join(map(_short, names))
        )
    ax.set(ylabel="conditional correlation")
    ax.legend(frameon=False, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
    return figure_of(ax)


def cluster_order(correlation: np.ndarray) -> np.ndarray:
    """By average linkage on 1 - correlation, with the branches turned to put the like together."""
    distances = np.maximum(1 - correlation[np.triu_indices(len(correlation), 1)], 0)
    return hierarchy.leaves_list(hierarchy.linkage(distances, "average", optimal_ordering=True))


def draw_heatmap(correlation: pd.DataFrame, title: str, ax: Axes | None) -> Figure:
    ax, order = axes_or_new(ax, (7, 6)), cluster_order(correlation.to_numpy())
    values, size = correlation.to_numpy()[np.ix_(order, order)], len(order)
    others = np.ma.masked_where(np.eye(size, dtype=bool), values)
    # The scale is even about zero, and no wider than it need be.
    reach = max(0.1, np.ceil(10 * np.abs(others).max()) / 10)
    image = ax.imshow(others, cmap="RdBu_r", vmin=-reach, vmax=reach, interpolation="nearest")
    figure_of(ax).colorbar(image, ax=ax, shrink=0.8, label="correlation")
    if size <= _MOST_NAMED:
        names, points = [_short(x) for x in correlation.index[order]], min(10, 300 / size)
        ax.set_xticks(range(size), names, rotation=90, fontsize=points)
        ax.set_yticks(range(size), names, fontsize=points)
    else:
        ax.set(xticks=[], yticks=[], xlabel=f"{size:,} assets, ordered by cluster")
    for i, j in np.argwhere(~others.mask) if size <= _MOST_NUMBERED else ():
        colour = "white" if abs(values[i, j]) > 0.6 * reach else INK
        ax.text(j, i, f"{values[i, j]:.2f}", ha="center", va="center", color=colour, fontsize=9)
    ax.set_title(literal(title))
    ax.spines[:].set_visible(False)
    return figure_of(ax)
