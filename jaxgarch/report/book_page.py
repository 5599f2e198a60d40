"""A book's risk and its validation as one self-contained HTML page."""

import math
from collections.abc import Sequence

from jaxgarch.assessment.backtests import PastResults
from jaxgarch.assessment.book.result import BookAssessment, origin_text
from jaxgarch.assessment.book.stress import Stress
from jaxgarch.assessment.book.what_if import WhatIf
from jaxgarch.labels import confidence
from jaxgarch.report import charts, numbers
from jaxgarch.report.analysis import IntervalEstimate, Provenance
from jaxgarch.report.cadence import cadence_of
from jaxgarch.report.page import filled
from jaxgarch.report.worries import backtest_worries, gravest_first, worry
from jaxgarch.results.text import money_places

_MEASURES = {"volatility": "Volatility", "var": "Value at risk", "es": "Expected shortfall"}
_MOST_CAUSES = 3


def _figure_name(measure: str, tail: float) -> str:
    name = _MEASURES[measure]
    return name if measure == "volatility" else f"{confidence(tail)} {name.lower()}"


def _amount_format(result: BookAssessment) -> numbers.Format:
    """Every amount on a page has the same places."""
    places = money_places(result.to_frame().estimate)
    return lambda x: f"{x:z,.{places}f}" if math.isfinite(x) else numbers.number(x)


def _causes(stress: Stress) -> list[tuple[object, float]]:
    """The positions that lose the most."""
    profits = stress.to_frame().profit
    return list(profits[profits < 0].nsmallest(_MOST_CAUSES).items())


def render_book(
    result: BookAssessment,
    past: PastResults | None,
    stresses: Sequence[Stress],
    trades: WhatIf | None,
    *,
    description: str,
    command: str,
) -> str:
    dates = result.returns[result.returns.columns.intersection(result.positions.index)]
    cadence = cadence_of(dates.dropna(how="all").index if dates.size else result.returns.index)
    origin = Provenance(description, [], cadence, "plain", False, True)
    refits, records = past or (None, [])
    notes = list(dict.fromkeys([*result.notes, *(refits.notes if refits else ())]))
    worries = [worry(note) for note in notes if note.severity != "info"]
    skipped = {"backtest": "The returns are too few for one."} if past and not records else {}
    first = records[0] if records else None
    return filled(
        "book.html",
        result,
        book=result,
        title=f"{len(result.positions):,} position{'s' * (len(result.positions) > 1)}",
        last=origin_text(result),
        cadence=cadence,
        amount=_amount_format(result),
        name_of=_figure_name,
        figures={
            (x.horizon, _figure_name(x.measure, x.tail)): IntervalEstimate(*x[3:6])
            for x in result.to_frame().itertuples(index=False)
        },
        parts=result.contributions.sort_values("var", ascending=False, kind="stable"),
        stresses=[(x, _causes(x)) for x in stresses],
        trades=trades,
        worries=gravest_first([*worries, *backtest_worries(records, cadence)], skipped),
        notes=[note for note in notes if note.severity == "info"],
        refits=refits,
        records=records,
        chart=first and charts.violations_chart(origin, first, "profit"),
        description=description,
        command=command,
    )
