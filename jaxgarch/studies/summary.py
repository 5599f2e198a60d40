"""From each trial's values to a study's tidy table."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

_COLUMNS = ["n", "method", "metric", "parameter", "value", "std_error", "trials"]


def _summary(values: np.ndarray, metric: str) -> Iterable[tuple[str, float, float, int]]:
    """(metric, value, Monte Carlo standard error, trials with a finite value)."""
    x = values[np.isfinite(values)].astype(float)

    def mean(x: np.ndarray) -> tuple[float, float, int]:
        error = x.std(ddof=1) / np.sqrt(len(x)) if len(x) > 1 else np.nan
        return x.mean() if len(x) else np.nan, error, len(x)

    yield metric, *mean(x)
    if metric == "bias":
        square, error, count = mean(x * x)
        yield "rmse", np.sqrt(square), error / (2 * np.sqrt(square) + 1e-300), count
    if metric.endswith("width") and len(x):
        # Half the distance between the order statistics one binomial deviation from the middle.
        low, middle, high = np.quantile(x, 0.5 + np.array([-0.5, 0, 0.5]) / np.sqrt(len(x)))
        yield f"median_{metric}", middle, (high - low) / 2, len(x)


def _in_order(keys: Iterable[str], labels: list[str]) -> list[str]:
    """Keys such as "lr/hybrid/size", grouped by method in the caller's order."""
    by_name = sorted(keys, key=lambda key: key.rpartition("/"))
    return [key for label in labels for key in by_name if key.startswith(f"{label}/")]


def tidy_table(found: dict[str, np.ndarray], labels: list[str], length: int) -> pd.DataFrame:
    """`found` is keyed by "method/metric" or "method/metric:parameter"."""
    rows = []
    for key in _in_order(found, labels):
        label, _, rest = key.rpartition("/")
        metric, _, parameter = rest.partition(":")
        for name, *figures in _summary(found[key], metric):
            rows.append((length, label.replace("/", " "), name, parameter, *figures))
    return pd.DataFrame(rows, columns=_COLUMNS)
