"""How a row's label, or a level, is written in messages, tables and figures."""

from collections.abc import Iterable, Sequence

import pandas as pd


def label_text(label: object) -> str:
    """A date without its midnight, or any other label as it is."""
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return label.strftime("%Y-%m-%d")
    return str(label)


def listing(names: Iterable[object], most: int = 5) -> str:
    texts = [label_text(name) for name in names]
    more = len(texts) - most
    return ", ".join(texts[:most]) + f" and {more:,} more" * (more > 0)


def share(value: float) -> str:
    return f"{100 * value:.10g}%"


def confidence(tail: float) -> str:
    """Desks name a value at risk by its confidence, so that of a 1% tail is the 99% one."""
    return share(1 - tail)


def last_period_text(index: pd.Index) -> str:
    """The last label, unless it is a mere position, which could be mistaken for a year."""
    return "the last return" if isinstance(index, pd.RangeIndex) else label_text(index[-1])


def distinct_labels(choices: Sequence[Sequence[str]]) -> list[str]:
    """Each item's label, from the first of its `choices` at which all differ, or else numbered."""
    for labels in zip(*choices, strict=True):
        if len(set(labels)) == len(labels):
            return list(labels)
    return [f"{k}: {own[-1]}" for k, own in enumerate(choices, 1)]
