"""What should worry the reader, in plain words and the gravest first."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from jaxgarch.assessment.backtests import BacktestSummary
from jaxgarch.fitting.cautions import contradicted_law_notes, extreme_return_notes
from jaxgarch.fitting.fit_result import cautions_of, evaluation_of
from jaxgarch.fitting.long_run import long_run_doubt
from jaxgarch.fitting.residual_tests import ljung_box
from jaxgarch.labels import confidence
from jaxgarch.models.mean import ar_order
from jaxgarch.notes import KINDS, Note
from jaxgarch.report.analysis import Analysis
from jaxgarch.report.cadence import Cadence, ends_early
from jaxgarch.risk.tails import FEW_IN_TAIL, reaches_tail
from jaxgarch.series.slips import tail_notes

_SHORT = 500
# Several residual tests are run, so each must be clear before it alarms.
_CLEAR, _FAINT = 0.01, 0.1
_OF_THE_TEST = ("untestable", "model_rejected", "infinite_variance", "untested")
_COVERED = ("infinite_row", "shocks_may_not_fade", "fourth_moment", "misspecified")


class Worry(NamedTuple):
    """A note under a heading. A `grave` one puts the figures themselves in doubt."""

    title: str
    text: str
    grave: bool
    code: str


def worry(note: Note, title: str = "") -> Worry:
    """The one rule by which every page grades a note."""
    return Worry(title or KINDS[note.code].title, str(note), note.severity == "serious", note.code)


def _worry(code: str, text: str, title: str = "") -> Worry:
    return worry(Note(code, text), title)


def gravest_first(found: Iterable[Worry], skipped: Mapping[str, str]) -> list[Worry]:
    absent = [_worry("part_left_out", why, f"The {x} is left out") for x, why in skipped.items()]
    return sorted(dict.fromkeys([*found, *absent]), key=lambda item: not item.grave)


def _of_the_data(analysis: Analysis) -> Iterator[Worry]:
    notes = (
        *tail_notes(analysis.request.tail),
        *analysis.origin.cautions,
        *cautions_of(analysis.fit),
        *extreme_return_notes(evaluation_of(analysis.fit)),
    )
    yield from (worry(note) for note in notes if note.severity != "info")
    if ends_early(analysis.fit.returns.index):
        yield _worry(
            "incomplete_period",
            "Its return counts as a whole one, which can understate the volatility. Set --end to "
            "leave it out.",
            f"The last {analysis.origin.cadence.noun} is incomplete",
        )


def _notes(analysis: Analysis) -> list[Note]:
    """An assessment has its own verdict on the model, without the advice to use it."""
    results = (analysis.fit, analysis.table, analysis.forecast, analysis.further)
    notes = [note for result in results if result is not None for note in result.notes]
    if analysis.assessment is None:
        return notes
    return [*analysis.assessment.notes, *(x for x in notes if x.code != "misspecified")]


def _of_the_fit(analysis: Analysis) -> Iterator[Worry]:
    fitted, checks = evaluation_of(analysis.fit), analysis.diagnostics
    notes = _notes(analysis)
    yield from (worry(x) for x in notes if x.code in _OF_THE_TEST)
    allowed = " The intervals above allow for that." * any(x.code == "widened" for x in notes)
    yield from (_worry(x.code, x + allowed) for x in notes if x.code == "misspecified")
    rows = map(analysis.row, ("volatility", "var", "half_life"))
    if not analysis.fit.at_bound and any(
        (x.lower == x.value) != (x.upper == x.value) for x in rows
    ):
        yield _worry(
            "large_returns_decide",
            "A figure above lies at the very end of its interval, which gives such returns less "
            "weight than the fit does. The rest of the data point further inside."
            + " Try --dist t."
            * (fitted.model.dist.label == "normal"),
        )
    if checks is None:
        return
    if checks.tests.p_value[["ljung_box_squares", "engle_lm"]].min() < _CLEAR:
        yield _worry(
            "residual_clustering",
            "Large moves still come in runs after the fitted volatility is allowed for, so it "
            "adapts too slowly at times. Try --family component, or --arch 2.",
        )
    if checks.tests.p_value["ljung_box"] < _CLEAR:
        yield _worry(
            "residual_correlation",
            "The model leaves some correlation in them, which matters most for losses over "
            f"several {analysis.origin.cadence.plural}. "
            f"Try --ar {ar_order(fitted.model.mean) + 1}.",
        )
    if ljung_box(fitted.paths.shock**2, checks.lags).p_value > _FAINT:
        yield _worry(
            "steady_volatility",
            "Large moves show no clear runs, so a constant volatility may serve as well, and "
            "the life of a shock says little.",
        )


def _of_the_length(analysis: Analysis) -> Iterator[Worry]:
    count, tail, cadence = analysis.fit.nobs, analysis.request.tail, analysis.origin.cadence
    if count < _SHORT:
        yield _worry(
            "short_series",
            f"{cadence.span(count)} of returns are few, so the intervals are wide and the "
            "estimates can move a lot as data arrive. Use a longer history if there is one.",
        )
    if count * tail < FEW_IN_TAIL:
        effect = "rest on those alone" if reaches_tail(count, tail) else "are not given"
        yield _worry(
            "few_tail_returns",
            f"About {count * tail:.2g} of the returns lie in the worst {100 * tail:g}%, so the "
            f"value at risk and expected shortfall {effect}. Use a longer series or a larger "
            "--tail.",
        )


def backtest_worries(records: Iterable[BacktestSummary], cadence: Cadence) -> Iterator[Worry]:
    for record in records:
        span, level = cadence.span(record.horizon), confidence(record.tests.tail)
        times = "once" if record.violations == 1 else f"{record.violations} times"
        counts = (
            f"Over {span}, the {level} value at risk was exceeded {times} in the backtest, where "
            f"{record.expected:.1f} were expected."
        )
        if record.verdict == "too many":
            yield _worry("backtest_too_many", counts)
        if record.verdict == "too few":
            yield _worry("backtest_too_few", counts)
        if record.clustered:
            yield _worry(
                "backtest_clustered",
                f"Over {span}, one loss beyond the {level} value at risk made another likelier.",
            )
        if record.shortfall_understated:
            yield _worry(
                "backtest_shortfall",
                f"Over {span}, the backtest's losses beyond the {level} value at risk were "
                "larger than forecast.",
            )


def _of_the_backtest(analysis: Analysis) -> Iterator[Worry]:
    yield from backtest_worries(analysis.records, analysis.origin.cadence)
    if (history := analysis.history) is not None and history.poor:
        yield _worry(
            "poor_refits",
            f"{history.poor:,} of its {len(history.refits[0].forecasts):,} forecasts come from a "
            "fit that failed or is degenerate. They are counted like the rest. Try another "
            "--family.",
        )


def _of_the_reading(analysis: Analysis) -> Iterator[Worry]:
    fit, fitted, life = analysis.fit, evaluation_of(analysis.fit), analysis.row("half_life")
    if analysis.assessment is None and contradicted_law_notes(fitted):
        law = fit.model.dist.label
        yield _worry(
            "law_contradicted",
            "Even after allowing for volatility, their tails or skew do not match it. The losses "
            "above do not assume it, but figures from elsewhere that do will differ. "
            + ("Try --dist t or --dist skewt." if law == "normal" else "Try another --dist."),
            f"The returns contradict the {law} distribution",
        )
    if doubt := long_run_doubt(fitted, fit.at_bound, fit.long_run_variance):
        yield _worry(
            "long_run_unreliable",
            f"So is the long-run volatility, since {doubt}. Look for a lasting change in the "
            "level of volatility, and set --start after it.",
        )
    elif math.isfinite(life.value) and math.isinf(life.upper):
        yield _worry(
            "shocks_may_not_fade",
            "The data cannot rule that out, so do not count on volatility returning to its "
            "long-run level.",
        )


def worries(analysis: Analysis) -> list[Worry]:
    kinds = (_of_the_data, _of_the_fit, _of_the_length, _of_the_backtest, _of_the_reading)
    return gravest_first((item for kind in kinds for item in kind(analysis)), analysis.skipped)


def further_notes(analysis: Analysis, shown: list[Worry]) -> list[Note]:
    """The results' own notes, but for those that a worry covers, or about methods not in use."""
    texts = {item.text for item in shown}
    return [x for x in dict.fromkeys(_notes(analysis)) if x.code not in _COVERED and x not in texts]
