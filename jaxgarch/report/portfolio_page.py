"""The portfolio's findings as one self-contained HTML page."""

import pandas as pd

from jaxgarch.labels import last_period_text
from jaxgarch.multivariate.result import Pairs
from jaxgarch.report import charts, numbers
from jaxgarch.report.analysis import Origin
from jaxgarch.report.page import filled
from jaxgarch.report.portfolio import Findings
from jaxgarch.report.worries import Worry


def _worries(found: Findings, origin: Origin) -> list[Worry]:
    fit, record, listed = found.fit, found.record, []
    if not fit.converged:
        listed.append(Worry("The fit did not converge", f"Its status is: {fit.status}.", True))
    if record is not None and record.verdict == "too many":
        text = f"It was exceeded {record.violations} times, against {record.expected:.1f} expected."
        listed.append(Worry("This value at risk has been too low", text, True))
    constant = not fit.params.filter(["a", "g"]).any()
    if found.test is not None and constant and found.test.p_value <= 1 - found.request.level:
        text = "This model holds them constant. Try --correlation dcc."
        listed.append(Worry("The correlations move", text, True))
    notes = [*origin.cautions, *fit.notes, *(note for risk in found.risks for note in risk.notes)]
    notes += found.refits.notes if found.refits else ()
    listed += [Worry("", note, False) for note in dict.fromkeys(notes)]
    return listed + [
        Worry(f"The {name} is left out", why, False) for name, why in found.skipped.items()
    ]


def render_portfolio(
    found: Findings, origin: Origin, pairs: Pairs, *, title: str, command: str
) -> str:
    fit, index = found.fit, found.fit.returns.index
    holdings: pd.DataFrame = found.holdings.sort_values("var", ascending=False, kind="stable")
    return filled(
        "portfolio.html",
        found.request,
        found=found,
        fit=fit,
        model=repr(fit).partition(":")[0],
        index=index,
        origin=origin,
        cadence=origin.cadence,
        size=numbers.size_format(origin.units),
        last=last_period_text(index),
        worries=_worries(found, origin),
        holdings=holdings,
        pairs_chart=charts.pairs_chart(origin, fit.correlations(pairs)),
        heatmap=charts.snapshot(fit.plot_heatmap()),
        violations_chart=found.record and charts.violations_chart(origin, found.record),
        title=title,
        command=command,
    )
