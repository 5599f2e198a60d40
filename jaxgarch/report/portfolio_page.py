"""The portfolio's findings as one self-contained HTML page."""

import pandas as pd

from jaxgarch.labels import last_period_text
from jaxgarch.multivariate.result import Pairs
from jaxgarch.notes import Note
from jaxgarch.report import charts, numbers
from jaxgarch.report.analysis import IntervalEstimate, Provenance
from jaxgarch.report.page import filled
from jaxgarch.report.portfolio import PortfolioAnalysis
from jaxgarch.report.worries import Worry, backtest_worries, gravest_first, worry


def _notes(found: PortfolioAnalysis, origin: Provenance) -> list[Note]:
    fit, notes = found.fit, list(origin.cautions)
    for result in (fit, *found.risks, found.refits):
        notes += result.notes if result else ()
    constant = not fit.params.filter(["a", "g"]).any()
    if found.test is not None and constant and found.test.p_value <= 1 - found.request.level:
        notes.append(
            Note("correlations_move", "This model holds them constant. Try --correlation dcc.")
        )
    if found.currency is not None:
        # The library cannot know that the weights are amounts, which need not sum to 1.
        notes = [x for x in notes if x.code != "weights_sum" or x in origin.cautions]
    return list(dict.fromkeys(notes))


def portfolio_worries(found: PortfolioAnalysis, origin: Provenance) -> list[Worry]:
    listed = [worry(note) for note in _notes(found, origin) if note.severity != "info"]
    listed += backtest_worries(filter(None, [found.record]), origin.cadence)
    return gravest_first(listed, found.skipped)


def render_portfolio(
    found: PortfolioAnalysis, origin: Provenance, pairs: Pairs, *, title: str, command: str
) -> str:
    fit, index = found.fit, found.fit.returns.index
    holdings: pd.DataFrame = found.holdings.sort_values("var", ascending=False, kind="stable")
    weights, in_money = holdings.weight, found.currency is not None
    size = (
        numbers.money_format(found.currency or "")
        if in_money
        else numbers.size_format(origin.units)
    )
    losses = [
        found.row("var"),
        found.row("es"),
        *(IntervalEstimate(x.es, 0, 0) for x in found.risks),
    ]
    held = weights.sum() if (weights >= 0).all() else None
    scale = origin._replace(units="plain") if in_money else origin
    return filled(
        "portfolio.html",
        found.request,
        found=found,
        fit=fit,
        model=repr(fit).partition(":")[0],
        index=index,
        origin=origin,
        cadence=origin.cadence,
        size=size,
        loss=numbers.loss_format(size, origin.units, losses, held),
        last=last_period_text(index),
        worries=portfolio_worries(found, origin),
        notes=[note for note in _notes(found, origin) if note.severity == "info"],
        holdings=holdings,
        pairs_chart=charts.pairs_chart(origin, fit.correlations(pairs)),
        heatmap=charts.snapshot(fit.plot_heatmap()),
        violations_chart=found.record and charts.violations_chart(scale, found.record),
        title=title,
        command=command,
    )
