"""How a row's label is written in messages, tables and figures."""

import pandas as pd


def label_text(label: object) -> str:
    """A date without its midnight, or any other label as it is."""
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return label.strftime("%Y-%m-%d")
    return str(label)


def last_period_text(index: pd.Index) -> str:
    """The last label, unless it is a mere position, which could be mistaken for a year."""
    return "the last return" if isinstance(index, pd.RangeIndex) else label_text(index[-1])
