"""What all figures share."""

from typing import Any

import matplotlib.pyplot as plt

INK, BLUE, ORANGE, RED, GREY = "#222222", "#0072b2", "#e69f00", "#d1311f", "#a8adb3"


def literal(text: Any) -> str:
    """The caller's text, with no dollar sign left to start mathematics."""
    return str(text).replace("$", r"\$")


def canvas(rows: int, columns: int, size: tuple[float, float]) -> tuple[Any, Any]:
    figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def axes_or_new(ax: Any, size: tuple[float, float] = (8, 3.8)) -> Any:
    return canvas(1, 1, size)[1][0, 0] if ax is None else ax
