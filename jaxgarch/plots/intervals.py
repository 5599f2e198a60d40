"""The figure of a table of intervals: a panel for each row, with two intervals side by side."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxgarch.errors import InputError
from jaxgarch.labels import label_text
from jaxgarch.plots.style import BLUE, GREY, INK, canvas, literal
from jaxgarch.wording import either

_MOST_SERIES, _FURTHEST = 30, 8
_KINDS = (("", BLUE, 0.17), ("asymptotic_", GREY, -0.17))


def _draw_row(ax: Axes, rows: pd.DataFrame) -> None:
    own = rows[["estimate", "lower", "upper"]].to_numpy(float)
    usual = rows[["asymptotic_lower", "asymptotic_upper"]].to_numpy(float)
    finite = own[np.isfinite(own)]
    heights = -np.arange(len(rows))
    ax.set(ylim=(heights[-1] - 0.55, 0.55), yticks=[])
    ax.spines["left"].set_visible(False)
    if not len(finite):
        ax.text(0.5, 0.5, "no finite value", ha="center", transform=ax.transAxes, color=INK)
        ax.set_xticks([])
        return
    # A usual interval that dwarfs the rest runs off the edge.
    span = max(np.ptp(finite), np.abs(finite).max() if np.isinf(own).any() else 0)
    near = np.abs(usual - finite.mean()) < _FURTHEST * span
    finite = np.append(finite, usual[near])
    margin = 0.15 * (np.ptp(finite) or abs(finite[0]) or 1.0)
    left, right = finite.min() - margin, finite.max() + margin
    for prefix, colour, offset in _KINDS:
        ends = rows[[f"{prefix}lower", f"{prefix}upper"]].to_numpy(float).T
        shown = np.clip(ends, left, right)
        ax.hlines(heights + offset, shown[0], shown[1], colour, lw=3.5)
        for end, at, marker in zip(ends, shown, "<>", strict=True):
            ax.plot(at[at != end], heights[at != end] + offset, marker, color=colour, ms=9)
    ax.vlines(rows.estimate.where(np.isfinite), heights - 0.33, heights + 0.33, INK, lw=1.2)
    ax.set_xlim(left - margin / 3, right + margin / 3)
    ax.locator_params(axis="x", nbins=4)
    ax.ticklabel_format(axis="x", scilimits=(-3, 4))
    ax.tick_params(labelsize=8)
    ax.xaxis.get_offset_text().set_fontsize(8)


def draw_intervals(table: pd.DataFrame, title: str) -> Figure:
    """The index holds quantities, or (series, quantity)."""
    names = table.index.get_level_values(-1).unique()
    count = len(table) // len(names)
    if count > _MOST_SERIES:
        raise InputError(
            f"{count:,} series are too many to draw. Name one"
            + either(", as in plot('AAPL').", " with --column, or leave out --plot.")
        )
    columns = 2 if len(names) in (4, 10) else min(3, len(names))
    lines = math.ceil(len(names) / columns)
    figure, axes = canvas(lines, columns, (9, 0.9 + lines * (0.7 + 0.3 * count)))
    for ax in axes.flat[len(names) :]:
        ax.set_visible(False)
    for k, (name, ax) in enumerate(zip(names, axes.flat, strict=False)):
        rows = table.iloc[k :: len(names)]
        _draw_row(ax, rows)
        promised = ", ".join(x for x in rows.guarantee.unique() if x != "none") or "no interval"
        ax.set_title(f"{literal(name)} ({promised})", fontsize=9, loc="left")
        if table.index.nlevels > 1 and k % columns == 0:
            series = [literal(label_text(x)) for x in rows.index.get_level_values(0)]
            ax.set_yticks(-np.arange(count), series)
    keys = {
        "interval": Line2D([], [], color=BLUE, lw=3.5),
        "usual asymptotic interval": Line2D([], [], color=GREY, lw=3.5),
        "estimate": Line2D([], [], color=INK, ls="", marker="|", ms=12),
        "open, or off the scale": Line2D([], [], color=BLUE, ls="", marker=">"),
    }
    figure.legend(keys.values(), keys, loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(literal(title))
    return figure
