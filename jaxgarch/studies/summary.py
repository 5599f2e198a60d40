"""Trials' values as a tidy table with Monte Carlo errors. Many trials are summed up in blocks."""

import re
from collections.abc import Iterable, Iterator

import numpy as np

from jaxgarch.engine.checkpoint import Outputs

COLUMNS = ["method", "metric", "parameter", "value", "std_error", "trials"]
_HUGE = 1e300
# A label may hold a colon, and a parameter such as alpha1/omega a slash.
_KEY = re.compile(r"(.*?)/([^/:]*)(?::(.*))?", re.DOTALL)


def _mean(x: np.ndarray) -> tuple[float, float, int]:
    error = x.std(ddof=1) / np.sqrt(len(x)) if len(x) > 1 else np.nan
    return x.mean() if len(x) else np.nan, error, len(x)


def _median(x: np.ndarray) -> tuple[float, float, int]:
    """An open interval counts as the widest."""
    if not len(x):
        return np.nan, np.nan, 0
    # Half the distance between the order statistics one binomial deviation from the middle.
    shares = 0.5 + np.array([-0.5, 0, 0.5]) / np.sqrt(len(x))
    low, middle, high = np.quantile(x.clip(-_HUGE, _HUGE), shares)
    middle, error = (y if y < _HUGE**0.5 else np.inf for y in (middle, (high - low) / 2))
    return middle, error if middle < np.inf else np.nan, len(x)


@np.errstate(over="ignore", invalid="ignore")
def block_summary(values: Outputs) -> Outputs:
    """For each key, one row of (value, error, count): of the mean, and of a second figure."""
    summary = {}
    for key, given in values.items():
        x = given.astype(float)
        finite = x[np.isfinite(x)]
        second = _median(x[~np.isnan(x)]) if _split(key)[1].endswith("width") else _mean(finite**2)
        summary[key] = np.array([[_mean(finite), second]])
    return summary


def _pooled(blocks: np.ndarray) -> tuple[float, float, int]:
    """Blocks are independent. Their medians' mean is the median, but for a negligible bias."""
    if not len(used := blocks[blocks[:, 2] > 0]):
        return np.nan, np.nan, 0
    values, errors, counts = used.T
    weights = counts / counts.sum()
    return weights @ values, float(np.hypot.reduce(weights * errors)), int(counts.sum())


def _split(key: str) -> tuple[str, str, str]:
    """Keys are "method/metric" or "method/metric:parameter", and a method may have parts."""
    label, metric, parameter = _KEY.fullmatch(key).groups("")  # type: ignore[union-attr]
    return label.replace("/", " "), metric, parameter


def tidy_rows(blocks: list[Outputs], labels: Iterable[str]) -> Iterator[tuple[object, ...]]:
    """The `COLUMNS`, grouped by method in the caller's order."""
    keys = sorted({key for block in blocks for key in block}, key=_split)
    for key in (key for label in labels for key in keys if key.startswith(f"{label}/")):
        method, metric, parameter = _split(key)
        means, seconds = np.concatenate([x[key] for x in blocks if key in x]).swapaxes(0, 1)
        yield method, metric, parameter, *_pooled(means)
        value, error, count = _pooled(seconds)
        if metric == "bias":
            root = np.sqrt(value)
            yield method, "rmse", parameter, root, error / (2 * root + 1e-300), count
        if metric.endswith("width") and count:
            yield method, f"median_{metric}", parameter, value, error, count
