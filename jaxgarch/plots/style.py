"""What all figures share."""

from typing import cast

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

INK, BLUE, ORANGE, RED, GREY = "#222222", "#0072b2", "#e69f00", "#d1311f", "#a8adb3"
MOST_DOTS = 5000


def literal(text: object) -> str:
    """The caller's text, with no dollar sign left to start mathematics."""
    return str(text).replace("$", r"\$")


def canvas(rows: int, columns: int, size: tuple[float, float]) -> tuple[Figure, np.ndarray]:
    figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (8, 3.8)) -> Axes:
    return canvas(1, 1, size)[1][0, 0] if ax is None else ax


def figure_of(ax: Axes) -> Figure:
    return cast(Figure, ax.figure)


def time_axis(index: pd.Index) -> pd.Index | np.ndarray:
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    return index if index.dtype.kind in "iufM" else np.arange(len(index))
