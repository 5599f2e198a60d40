"""The picture of a region: its field, its outline, the estimate and the asymptotic ellipse."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from scipy.spatial import ConvexHull, QhullError

from jaxgarch.errors import InputError
from jaxgarch.plots.style import BLUE, GREY, INK, ORANGE, RED, axes_or_new, figure_of, literal

_MOST_POINTS = 60_000
# Beyond that many points, one stands for each cell of a grid with up to this many on a side.
_CELLS = 400


class RegionLayer(NamedTuple):
    """One region, as it is drawn.

    Attributes:
        top_rank: The highest rank that a point could have, if there are `ranks`.
        searched: Whether a search chose the points, so that the view may close in on the set.
        plane: Two coordinates in which the points were spread evenly, if there are any.
    """

    points: pd.DataFrame
    inside: np.ndarray
    ranks: np.ndarray | None
    top_rank: int
    level: float
    method: str
    searched: bool
    plane: np.ndarray | None


class EstimateMarks(NamedTuple):
    """The estimate on the two axes, and points along its asymptotic ellipse."""

    centre: np.ndarray
    ellipse: np.ndarray | None


def _default_axes(table: pd.DataFrame) -> list[str]:
    varying = [name for name in table if table[name].nunique() > 1]
    if {"alpha1", "beta1"} <= set(varying):
        return ["alpha1", "beta1"]
    shapes = [name for name in varying if name not in ("mu", "omega")]
    return list(dict.fromkeys([*(varying if len(varying) == 2 else shapes), *varying, *table]))[:2]


def choose_axes(points: pd.DataFrame, x: str | None, y: str | None) -> list[str]:
    """Two parameters to draw over, or one if no second varies."""
    for name in (x, y):
        if name is not None and name not in points:
            raise InputError(f"There is no parameter {name!r}. Choose from {', '.join(points)}.")
    defaults = [name for name in _default_axes(points) if name not in (x, y)]
    names = [name or (defaults.pop(0) if defaults else "") for name in (x, y)]
    return names if names[1] and points[names[1]].nunique() != 1 else names[:1]


def _mesh(
    region: RegionLayer, xy: np.ndarray, names: list[str], rows: np.ndarray
) -> Triangulation | None:
    """Triangles over the points, if these two axes show them as a surface without overlap."""
    table = region.points.iloc[rows]
    if region.plane is not None and set(names) == {"alpha1", "beta1"}:
        plane = region.plane[rows]
    else:
        varying = table.loc[:, table.nunique() > 1].to_numpy()
        if (
            varying.shape[1] < 2
            or not np.ptp(xy, axis=0).all()
            or np.linalg.matrix_rank((varying - varying.mean(0)) / varying.std(0), 1e-6) > 2
        ):
            return None
        plane = xy / np.ptp(xy, axis=0)
    try:
        return Triangulation(xy[:, 0], xy[:, 1], Triangulation(plane[:, 0], plane[:, 1]).triangles)
    except (RuntimeError, ValueError):
        return None


def _shown_rows(region: RegionLayer, xy: np.ndarray) -> np.ndarray:
    """The rows to draw. A cell's best point stands for it, so no accepted cell looks rejected."""
    if len(xy) <= _MOST_POINTS:
        return np.arange(len(xy))
    cells = np.zeros(len(xy), np.int32)
    for axis in xy.T:
        values = np.unique(axis)
        edges = values[:: -(-len(values) // _CELLS)]
        cells = cells * (_CELLS + 1) + np.searchsorted(edges, axis, "right")
    order = np.lexsort([*([] if region.ranks is None else [region.ranks]), ~region.inside])
    return np.sort(order[np.unique(cells[order], return_index=True)[1]])


def _draw(ax: Axes, region: RegionLayer, names: list[str], colour: str, field: bool) -> np.ndarray:
    """Draw one region, and give its inside points."""
    rows = _shown_rows(region, xy := region.points[names].to_numpy())
    xy, inside = xy[rows], region.inside[rows]
    mesh = _mesh(region, xy, names, rows)
    label = f"{100 * region.level:g}% {region.method.partition(', m =')[0]}"
    label += ")" * (label.count("(") - label.count(")"))
    if mesh is not None:
        if field and region.ranks is not None:
            top = region.top_rank
            shade = ax.tripcolor(
                mesh,
                region.ranks[rows],
                shading="gouraud",
                cmap="Blues_r",
                vmin=1 - 0.15 * top,
                vmax=top,
                rasterized=True,
            )
            ax.figure.colorbar(shade, ax=ax, label="rank (darker fits better)").ax.set_ylim(1, top)
        if inside.any():
            # A filled contour's edge also runs along the edge of the search, so it is closed.
            tint = to_rgba(colour, 0.0 if field and region.ranks is not None else 0.12)
            outline = ax.tricontourf(mesh, inside.astype(float), [0.5, 1.5], colors=[tint])
            outline.set(edgecolor=colour, linewidth=1.3, antialiased=True, zorder=1.5 + field / 4)
    else:
        if field:
            # Points that differ only in other parameters lie on one spot.
            spots = xy[:, 0] + 1j * xy[:, 1]
            ax.plot(
                *xy[~np.isin(spots, spots[inside])].T,
                ".",
                color=GREY,
                ms=1.5,
                alpha=0.4,
                rasterized=True,
                label="rejected",
            )
            ax.plot(
                *xy[inside].T, ".", color=BLUE, ms=2.5, alpha=0.5, rasterized=True, label="inside"
            )
        try:
            hull = xy[inside][ConvexHull(xy[inside] / (np.ptp(xy, axis=0) + 1e-300)).vertices]
            ax.plot(*np.vstack([hull, hull[:1]]).T, color=colour, lw=1.4)
            label += ", hull"
        except (QhullError, ValueError):
            label = ""
    ax.plot([], [], color=colour, lw=1.4, label=literal(label))
    return xy[inside]


def _draw_estimate(ax: Axes, marks: EstimateMarks | None, level: float) -> np.ndarray:
    if marks is None:
        return np.empty((0, 2))
    ax.plot(*marks.centre, "+", color=INK, ms=11, mew=2, label="estimate", zorder=5)
    if marks.ellipse is None:
        return marks.centre[None]
    label = f"{100 * level:g}% asymptotic ellipse"
    ax.plot(*marks.ellipse.T, color=INK, lw=1.2, ls="--", label=label)
    return marks.ellipse


def _draw_line(ax: Axes, region: RegionLayer, name: str) -> None:
    """One varying parameter: its rank or membership along a line."""
    x = region.points[name].to_numpy()
    y = region.inside.astype(int) if region.ranks is None else region.ranks
    for chosen, colour, label in (
        (~region.inside, GREY, "rejected"),
        (region.inside, BLUE, "inside"),
    ):
        ax.plot(x[chosen], y[chosen], ".", color=colour, label=label)
    ax.set(xlabel=literal(name), ylabel="inside" if region.ranks is None else "rank")


def draw_region(
    region: RegionLayer,
    names: list[str],
    compare: RegionLayer | None,
    estimate: EstimateMarks | None,
    ax: Axes | None,
) -> Figure:
    ax = axes_or_new(ax, (7, 5.6))
    if len(names) == 1:
        _draw_line(ax, region, names[0])
    else:
        shown = [_draw(ax, region, names, RED, True)]
        shown += [] if compare is None else [_draw(ax, compare, names, ORANGE, False)]
        marks = _draw_estimate(ax, estimate, region.level)
        tested = region.points[names].to_numpy()
        focus = np.vstack([*shown, marks]) if region.searched and len(shown[0]) else tested
        pad = 0.15 * np.ptp(focus, axis=0)
        low = np.maximum(focus.min(0) - pad, tested.min(0))
        high = np.minimum(focus.max(0) + pad, tested.max(0))
        for k, (name, limits) in enumerate(zip(names, ("xlim", "ylim"), strict=True)):
            # Where the variance can vanish, a scan reaches huge alphas that would flatten the rest.
            if region.searched and name.startswith("alpha") and high[k] > 1.2:
                low[k], high[k] = 0.0, max(1.0, marks[:, k].mean() * 1.2 if len(marks) else 0)
            if low[k] < high[k]:
                ax.set(**{limits: (low[k], high[k])})
        ax.set(xlabel=literal(names[0]), ylabel=literal(names[1]))
    ax.set_title(
        literal(f"{100 * region.level:g}% {region.method}")
        + ("" if region.inside.any() else ": empty")
    )
    ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, -0.11),
        ncols=2,
        frameon=False,
        markerscale=1.2,
        fontsize=9,
    )
    return figure_of(ax)
