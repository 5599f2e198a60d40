"""A study's tidy table as a paper's table, and as a plot of size and power."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxgarch.engine.outputs import replacing
from jaxgarch.errors import InputError
from jaxgarch.limits import check_choice, check_count, check_probability
from jaxgarch.results.tables import write_table
from jaxgarch.results.text import Text
from jaxgarch.studies.design import FACTORS
from jaxgarch.studies.summary import COLUMNS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Names = str | Iterable[str] | None

_KEYS = (*FACTORS, "n", "method", "metric", "parameter")
_FORMATS = {".md": "markdown", ".tex": "latex", ".xlsx": "workbook"}
_HEADLINES = ("coverage", "interval_coverage", "rejection")
_RATES = ("size", "power", "rejection")
_LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After the end of a row, these would be read as its options.
    "[": "{[}",
    "*": "{*}",
}


def _listed(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())


def _chosen(results: pd.DataFrame, metrics: list[str], usual: tuple[str, ...]) -> pd.DataFrame:
    if not isinstance(results, pd.DataFrame) or not {"n", *COLUMNS} <= set(results):
        raise InputError("Expected the table that jg.study gives without raw=True.")
    present = list(results.metric.unique())
    wanted = metrics or [name for name in usual if name in present] or list(usual)
    if absent := [name for name in wanted if name not in present]:
        raise InputError(
            f"The study has no metric {' or '.join(absent)}. It has {', '.join(present)}."
        )
    # A CSV file gives an empty parameter back as NaN.
    return results[results.metric.isin(wanted)].fillna({"parameter": ""})


def _varying(table: pd.DataFrame) -> list[str]:
    return [key for key in _KEYS if key in table and table[key].nunique() > 1]


def _check_keys(table: pd.DataFrame, keys: list[str]) -> None:
    known = [key for key in _KEYS if key in table]
    if any(key not in known or keys.count(key) > 1 for key in keys):
        raise InputError(f"Name each of {', '.join(known)} at most once, not {', '.join(keys)}.")


def table_format(path: str | os.PathLike[str]) -> str:
    if (suffix := Path(path).suffix.lower()) not in _FORMATS:
        raise InputError(f"A study's table needs a name that ends in {', '.join(_FORMATS)}.")
    return _FORMATS[suffix]


def _pivoted(table: pd.DataFrame, rows: list[str], columns: list[str]) -> list[pd.DataFrame]:
    """The values and their errors, in the order in which their labels first come."""
    if table.duplicated(rows + columns).any():
        left = [key for key in _varying(table) if key not in rows + columns]
        raise InputError(
            f"Several results fall in one cell of the table, as {' and '.join(left) or 'nothing'} "
            "tells them apart. Add that to rows or columns, or choose among its values first."
        )
    places, labels = [], []
    for keys in (rows, columns):
        codes = np.transpose([table[key].factorize()[0] for key in keys])
        _, firsts, place = np.unique(codes, return_index=True, return_inverse=True, axis=0)
        places.append(place.ravel())
        labels.append(pd.MultiIndex.from_frame(table[keys].iloc[firsts]))
    grid = np.full((2, *map(len, labels)), np.nan)
    grid[:, places[0], places[1]] = table[["value", "std_error"]].to_numpy().T
    return [pd.DataFrame(x, *labels) for x in grid]


def _markdown(lines: list[list[str]], labels: int) -> str:
    def literal(text: str) -> str:
        return re.sub(r"[\\`*\[\]<>|&~$]|(?<!\w)_|_(?!\w)", r"\\\g<0>", text)

    rule = ["---"] * labels + ["---:"] * (len(lines[0]) - labels)
    head, *body = ([*map(literal, line)] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in (head, rule, *body))


def _latex(lines: list[list[str]], labels: int) -> str:
    def literal(text: str) -> str:
        return re.sub(r"^-(?=\d)", "$-$", text.translate(str.maketrans(_LATEX)))

    head, *body = (" & ".join(map(literal, line)) + r" \\" for line in lines)
    opening = rf"\begin{{tabular}}{{{'l' * labels}{'r' * (len(lines[0]) - labels)}}}"
    return "\n".join([opening, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}"])


def study_table(
    results: pd.DataFrame,
    metric: Names = None,
    *,
    rows: Names = None,
    columns: Names = None,
    format: str = "markdown",
    digits: int = 3,
    path: str | os.PathLike[str] | None = None,
) -> str:
    """Pivot a study's results into a table whose cells are "value (Monte Carlo error)".

    Args:
        results: What `study` gave, or some of its rows.
        metric: One metric or several. By default the coverages and the rejection rates.
        rows, columns: Which of truth, noise, fit_model, n, method, metric and parameter go where.
            By default the methods are the columns, and whatever else varies makes the rows.
        format: "markdown" or "latex", for the text that is returned.
        digits: The decimals that are shown.
        path: A file to write, whose ending sets the format: .md, .tex or .xlsx. A workbook holds
            whole numbers, with each error in a column beside its value.

    Examples:
        >>> import jaxgarch as jg
        >>> truth = {"mu": 0, "omega": 0.05, "alpha1": 0.1, "beta1": 0.85}
        >>> table = jg.study(jg.Model(), truth, n=[250, 1000], methods="scope", trials=200)
        >>> print(jg.study_table(table, "coverage"))
        | n | scope |
        | --- | ---: |
        | 250 | 0.900 (0.021) |
        | 1000 | 0.920 (0.019) |
    """
    table, digits = (
        _chosen(results, _listed(metric), _HEADLINES),
        check_count("digits", digits, 0, 17),
    )
    check_choice("format", format, ("markdown", "latex"))
    down, across, varying = _listed(rows), _listed(columns), _varying(table)
    if not across:
        across = [x for x in varying if x not in down] if down else ["method"]
    down = down or [x for x in varying if x not in across]
    spare = (x for x in ("method", "n", "metric", "parameter") if x not in down + across)
    across = across or [next(spare, "method")]
    down = down or [next(spare, "n")]
    _check_keys(table, down + across)
    values, errors = _pivoted(table, down, across)

    def cell(value: float, error: float) -> str:
        known = "" if np.isnan(error) else f" ({error:.{digits}f})"
        return "" if np.isnan(value) else f"{value:.{digits}f}{known}"

    def words(*labels: object) -> str:
        return " ".join(" ".join(map(str, labels)).split())

    heads = [
        words(*(f"n = {x}" if key == "n" else x for key, x in zip(across, own, strict=True)))
        for own in values.columns
    ]
    lines = [[*down, *heads]]
    for own, *numbers in zip(values.index, values.to_numpy(), errors.to_numpy(), strict=True):
        lines.append([*map(words, own), *map(cell, *numbers)])
    kind = format if path is None else table_format(path)
    write = _latex if "latex" in (kind, kind == "workbook" and format) else _markdown
    text = Text(write(lines, len(down)))
    if path is not None and kind == "workbook":
        both = np.stack([values, errors], axis=2).reshape(len(values), -1)
        names = pd.MultiIndex.from_product([heads, ["value", "std_error"]])
        write_table(pd.DataFrame(both, values.index, names), path)
    elif path is not None:
        with replacing(path) as temporary:
            temporary.write_text(text + "\n", encoding="utf-8")
    return text


def plot_study(
    results: pd.DataFrame,
    metric: Names = None,
    *,
    x: str | None = None,
    nominal: float | None = None,
) -> Figure:
    """Draw size and power with 95% Monte Carlo bars, and return the matplotlib figure.

    Each method has a line, and each combination of the other factors a panel.

    Args:
        metric: By default size, power and the tests' rejection rates.
        x: The factor along the horizontal axis. By default the first that varies.
        nominal: Where the dashed line goes. By default the study's level, or its tests' size.

    Examples:
        >>> import jaxgarch as jg
        >>> truth = {"mu": 0, "omega": 0.05, "alpha1": 0.1, "beta1": 0.85}
        >>> table = jg.study(jg.Model(), truth, n=[250, 1000], methods="scope", trials=200)
        >>> jg.plot_study(table, x="n").axes[0].get_xlabel()
        'n'
    """
    from jaxgarch.plots.rates import MOST_PANELS, draw_rates

    table = _chosen(results, _listed(metric), _RATES)
    # Each method of one test brings the same chi-square test.
    same = table.drop(columns="method").assign(usual=table.method.str.endswith("chi-square"))
    table = table[~(same.duplicated() & same.usual)]
    varying = _varying(table)
    factors = [key for key in varying if key in (*FACTORS, "n")]
    _check_keys(table, [x := x or next(iter(factors), "n")])
    panels = [key for key in factors if key != x]
    if panels and (count := table.groupby(panels, sort=False).ngroups) > MOST_PANELS:
        raise InputError(f"That takes {count} panels, of at most {MOST_PANELS}. Pass fewer rows.")
    metrics, level = set(table.metric), results.attrs.get("level")
    if nominal is not None:
        nominal = check_probability("nominal", nominal)
    elif level and metrics <= set(_RATES):
        nominal = 1 - level
    elif level and metrics <= set(_HEADLINES[:2]):
        nominal = level
    lines: list[str] = [
        key for key in ("method", "metric", "parameter") if key in varying and key != x
    ]
    what = "rejection rate" if metrics <= set(_RATES) else ", ".join(table.metric.unique())
    return draw_rates(table, x, panels, lines or ["method"], what, nominal)
