"""The picture of a region: its field, its outline, the estimate and the asymptotic ellipse."""

from typing import Any

import numpy as np
from matplotlib.colors import to_rgba
from matplotlib.tri import Triangulation
from scipy.spatial import ConvexHull, QhullError

from jaxgarch.engine.context import running
from jaxgarch.errors import InputError
from jaxgarch.inference.regions.ellipsoid import Ellipse, matrix_root
from jaxgarch.inference.regions.region import Region
from jaxgarch.plots.style import BLUE, GREY, INK, ORANGE, RED, axes_or_new, literal

_MOST_POINTS = 60_000


def _default_axes(region: Region) -> list[str]:
    table = region.points
    varying = [name for name in table if table[name].nunique() > 1]
    if {"alpha1", "beta1"} <= set(varying):
        return ["alpha1", "beta1"]
    shapes = [name for name in varying if name not in ("mu", "omega")]
    return list(dict.fromkeys([*(varying if len(varying) == 2 else shapes), *varying, *table]))[:2]


def _mesh(
    region: Region, xy: np.ndarray, names: list[str], rows: np.ndarray
) -> Triangulation | None:
    """Triangles over the points, if these two axes show them as a surface without overlap."""
    table = region.points.iloc[rows]
    if region._plane is not None and set(names) == {"alpha1", "beta1"}:
        plane = region._plane[rows]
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


def _draw(ax: Any, region: Region, names: list[str], colour: str, field: bool) -> np.ndarray:
    """Draw one region, and give its inside points."""
    rows = np.unique(np.linspace(0, len(region.inside) - 1, _MOST_POINTS).astype(int))
    xy, inside = region.points[names].to_numpy()[rows], region.inside[rows]
    mesh = _mesh(region, xy, names, rows)
    label = f"{100 * region.level:g}% {region.method.partition(', m =')[0]}"
    label += ")" * (label.count("(") - label.count(")"))
    if mesh is not None:
        if field and region.ranks is not None:
            top = getattr(region._criterion, "m", region.ranks.max())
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
            ax.plot(
                *xy[~inside].T,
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


def _draw_estimate(ax: Any, region: Region, names: list[str]) -> np.ndarray:
    with running():
        reference = region._criterion.reference()
    if reference is None:
        return np.empty((0, 2))
    picks = [list(region.points).index(name) for name in names]
    centre, cov = reference[0][picks], reference[1]
    ax.plot(*centre, "+", color=INK, ms=11, mew=2, label="estimate", zorder=5)
    if cov is None or isinstance(region._criterion, Ellipse) or not np.isfinite(cov).all():
        return centre[None]
    angles = np.linspace(0, 2 * np.pi, 200)
    radius = np.sqrt(-2 * np.log(1 - region.level))
    ellipse = (
        centre
        + radius * np.c_[np.cos(angles), np.sin(angles)] @ matrix_root(cov[np.ix_(picks, picks)]).T
    )
    ax.plot(
        *ellipse.T, color=INK, lw=1.2, ls="--", label=f"{100 * region.level:g}% asymptotic ellipse"
    )
    return ellipse


def _draw_line(ax: Any, region: Region, name: str) -> None:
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
    region: Region, x: str | None, y: str | None, compare: Region | None, ax: Any
) -> Any:
    for name in (x, y):
        if name is not None and name not in region.points:
            raise InputError(
                f"There is no parameter {name!r}. Choose from {', '.join(region.points)}."
            )
    defaults = [name for name in _default_axes(region) if name not in (x, y)]
    names = [name or (defaults.pop(0) if defaults else "") for name in (x, y)]
    ax = axes_or_new(ax, (7, 5.6))
    if not names[1] or region.points[names[1]].nunique() == 1:
        _draw_line(ax, region, names[0])
    else:
        shown = [_draw(ax, region, names, RED, True)]
        shown += [] if compare is None else [_draw(ax, compare, names, ORANGE, False)]
        marks = _draw_estimate(ax, region, names)
        tested = region.points[names].to_numpy()
        focus = np.vstack([*shown, marks]) if region._searched and len(shown[0]) else tested
        pad = 0.15 * np.ptp(focus, axis=0)
        low = np.maximum(focus.min(0) - pad, tested.min(0))
        high = np.minimum(focus.max(0) + pad, tested.max(0))
        for k, (name, setter) in enumerate(zip(names, (ax.set_xlim, ax.set_ylim), strict=True)):
            # Where the variance can vanish, a scan reaches huge alphas that would flatten the rest.
            if region._searched and name.startswith("alpha") and high[k] > 1.2:
                low[k], high[k] = 0.0, max(1.0, marks[:, k].mean() * 1.2 if len(marks) else 0)
            if low[k] < high[k]:
                setter(low[k], high[k])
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
    return ax.figure
