"""What should worry the reader, in plain words and the gravest first."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from jaxgarch.fitting.cautions import extreme_return_notes
from jaxgarch.fitting.fit_result import cautions_of, evaluation_of
from jaxgarch.fitting.law_check import contradicted_law_notes, normal_fit_tail_note
from jaxgarch.fitting.long_run import long_run_doubt
from jaxgarch.fitting.residual_tests import ljung_box
from jaxgarch.inference.aimed.aims import UNTESTABLE
from jaxgarch.inference.regions.doubts import mean_doubts
from jaxgarch.interval_table.rows import INFINITE_ROW, OPEN_LONG_RUN, rejected_model_note
from jaxgarch.models.mean import ar_order
from jaxgarch.report.analysis import Analysis
from jaxgarch.report.cadence import ends_early
from jaxgarch.risk.tails import reaches_tail
from jaxgarch.series.slips import tail_notes

_SHORT, _FEW_IN_TAIL = 500, 5
# Several residual tests are run, so each must be clear before it alarms.
_CLEAR, _FAINT = 0.01, 0.1


class Worry(NamedTuple):
    """A `grave` one puts the figures themselves in doubt."""

    title: str
    text: str
    grave: bool = True


def _of_the_data(analysis: Analysis) -> Iterator[Worry]:
    fitted = evaluation_of(analysis.fit)
    for text in tail_notes(analysis.request.tail):
        yield Worry("The tail may be a confidence level", text)
    for text in analysis.origin.cautions:
        yield Worry("A likely split" if "unadjusted split" in text else "Check the data", text)
    for text in cautions_of(analysis.fit):
        yield Worry("Check the data" if text in fitted.sample.notes else "A poor fit", text)
    for text in extreme_return_notes(fitted):
        yield Worry("An extreme return", text)
    if ends_early(analysis.fit.returns.index):
        yield Worry(
            f"The last {analysis.origin.cadence.noun} is incomplete",
            "Its return counts as a whole one, which can understate the volatility. Set --end to "
            "leave it out.",
            grave=False,
        )


def _of_the_fit(analysis: Analysis) -> Iterator[Worry]:
    fitted, checks = evaluation_of(analysis.fit), analysis.diagnostics
    for text in (UNTESTABLE, rejected_model_note()):
        if text in analysis.table.notes:
            yield Worry("A poor fit", text)
    for text in mean_doubts(fitted.model, fitted.counted_residuals):
        yield Worry("Very heavy tails", text)
    rows = map(analysis.row, ("volatility", "var", "half_life"))
    if not analysis.fit.at_bound and any(
        (x.lower == x.value) != (x.upper == x.value) for x in rows
    ):
        yield Worry(
            "A few large returns may decide the fit",
            "A figure above lies at the very end of its interval, which gives such returns less "
            "weight than the fit does. The rest of the data point further inside."
            + " Try --dist t."
            * (fitted.model.dist.label == "normal"),
        )
    if checks is None:
        return
    if checks.tests.p_value[["ljung_box_squares", "engle_lm"]].min() < _CLEAR:
        yield Worry(
            "The model misses some of the swings",
            "Large moves still come in runs after the fitted volatility is allowed for, so it "
            "adapts too slowly at times. Try --family gjr, or --arch 2.",
        )
    if checks.tests.p_value["ljung_box"] < _CLEAR:
        yield Worry(
            "Returns follow their own past",
            "The model leaves some correlation in them, which matters most for losses over "
            f"several {analysis.origin.cadence.plural}. "
            f"Try --ar {ar_order(fitted.model.mean) + 1}.",
        )
    if ljung_box(fitted.paths.shock**2, checks.lags).p_value > _FAINT:
        yield Worry(
            "Little sign of changing volatility",
            "Large moves show no clear runs, so a constant volatility may serve as well, and "
            "the life of a shock says little.",
            grave=False,
        )


def _of_the_length(analysis: Analysis) -> Iterator[Worry]:
    count, tail, cadence = analysis.fit.nobs, analysis.request.tail, analysis.origin.cadence
    if count < _SHORT:
        yield Worry(
            "A short series",
            f"{cadence.span(count)} of returns bound little, so the intervals are wide and the "
            "estimates can move a lot as data arrive. Use a longer history if there is one.",
        )
    if count * tail < _FEW_IN_TAIL:
        effect = "rest on those alone" if reaches_tail(count, tail) else "are not given"
        yield Worry(
            "Few large losses to learn from",
            f"About {count * tail:.2g} of the returns lie in the worst {100 * tail:g}%, so the "
            f"value at risk and expected shortfall {effect}. Use a longer series or a larger "
            "--tail.",
        )


def _of_the_backtest(analysis: Analysis) -> Iterator[Worry]:
    for record in analysis.records:
        span = analysis.origin.cadence.span(record.horizon)
        counts = (
            f"Over {span} it was exceeded {record.violations} times in the backtest, where "
            f"{record.expected:.1f} were expected."
        )
        if record.verdict == "too many":
            yield Worry("The value at risk has been too low", counts)
        if record.verdict == "too few":
            yield Worry("The value at risk has been too high", counts, grave=False)
        if record.clustered:
            yield Worry(
                "Violations came in runs",
                f"Over {span}, one loss beyond the value at risk made the next more likely.",
            )
        if record.shortfall_understated:
            yield Worry(
                "The expected shortfall has been too low",
                f"Over {span}, the backtest's losses beyond the value at risk were larger than "
                "forecast.",
            )
    if analysis.history is not None:
        rows = analysis.history.refits.forecasts
        if doubtful := int((rows.degenerate | ~rows.converged).sum()):
            yield Worry(
                "Some of the backtest's fits are poor",
                f"{doubtful:,} of its {len(rows):,} forecasts come from a fit that failed or is "
                "degenerate. They are counted like the rest. Try another --family.",
            )


def _of_the_reading(analysis: Analysis) -> Iterator[Worry]:
    fit, fitted, life = analysis.fit, evaluation_of(analysis.fit), analysis.row("half_life")
    if contradicted_law_notes(fitted):
        law = fit.model.dist.label
        yield Worry(
            f"The returns contradict the {law} law",
            "Even after allowing for volatility, their tails or skew do not match it. The losses "
            "above do not assume that law, but figures from elsewhere that do will differ. "
            + ("Try --dist t or --dist skewt." if law == "normal" else "Try another --dist."),
            grave=False,
        )
    if doubt := long_run_doubt(fitted, fit.at_bound, fit.long_run_variance):
        yield Worry(
            "The life of a shock is unreliable",
            f"So is the long-run volatility, since {doubt}. Look for a lasting change in the "
            "level of volatility, and set --start after it.",
        )
    elif math.isfinite(life.value) and math.isinf(life.upper):
        yield Worry(
            "Shocks may never fade",
            "The data cannot rule that out, so do not count on volatility returning to its "
            "long-run level.",
            grave=False,
        )


def worries(analysis: Analysis) -> list[Worry]:
    kinds = (_of_the_data, _of_the_fit, _of_the_length, _of_the_backtest, _of_the_reading)
    found = [worry for kind in kinds for worry in kind(analysis)]
    found += [Worry(f"The {x} is left out", why, False) for x, why in analysis.skipped.items()]
    return sorted(found, key=lambda worry: not worry.grave)


def further_notes(analysis: Analysis, shown: list[Worry]) -> list[str]:
    """The results' own notes, but for those that a worry covers, or about methods not in use."""
    results = (analysis.fit, analysis.table, analysis.forecast, analysis.further)
    notes = (note for result in results if result is not None for note in result.notes)
    covered = {INFINITE_ROW, OPEN_LONG_RUN, normal_fit_tail_note(evaluation_of(analysis.fit))}
    covered |= {worry.text for worry in shown}
    return [note for note in dict.fromkeys(notes) if note not in covered]
