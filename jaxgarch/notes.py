"""`Note`: what a result or a warning says, with a code for programs and a severity for readers.

Codes are public and kept for good. docs/reference/notes.csv lists them.
"""

from collections.abc import Iterable
from typing import Literal, NamedTuple

Severity = Literal["info", "caution", "serious"]

# Each code's heading on a page. A serious note puts the figures themselves in doubt.
_SERIOUS = {
    "backtest_clustered": "Exceptions came in runs",
    "backtest_shortfall": "The expected shortfall has been too low",
    "backtest_too_many": "The value at risk has been too low",
    "closing_times": "Closing times hide a correlation",
    "correlations_move": "The correlations move",
    "degenerate_fit": "A poor fit",
    "degenerate_regime": "A regime means little",
    "empty_region": "The region is empty",
    "extreme_return": "An extreme return",
    "few_tail_returns": "Few large losses to learn from",
    "halt": "A price has stopped moving",
    "infinite_variance": "Very heavy tails",
    "label_order": "The rows may be out of order",
    "large_returns_decide": "A few large returns may decide the fit",
    "long_run_unreliable": "The life of a shock is unreliable",
    "many_zeros": "Many returns are zero",
    "measure_misaligned": "The realized measure seems misaligned",
    "mixed_units": "The units seem to differ",
    "model_rejected": "A poor fit",
    "not_converged": "A poor fit",
    "overflow": "Some paths overflowed",
    "poor_refits": "Some of the backtest's fits are poor",
    "prices_as_returns": "These look like prices",
    "residual_clustering": "The model misses some of the swings",
    "residual_correlation": "Returns follow their own past",
    "series_failed": "Some series have no result",
    "short_series": "A short series",
    "split": "A likely split",
    "stale_price": "A price is out of date",
    "tail_is_level": "The tail may be a confidence level",
    "unread_column": "A column could not be read",
    "untestable": "A poor fit",
}
# A caution limits how the figures should be read.
_CAUTION = {
    "backtest_too_few": "The value at risk has been too high",
    "biased_estimate": "An estimate is probably biased",
    "cancelling_roots": "Two terms of the mean cancel",
    "columns_left_out": "Some columns were left out",
    "disconnected_region": "The region is in pieces",
    "dropped_periods": "Some periods were dropped",
    "earlier_version": "An earlier version began this work",
    "edge_of_search": "The region may be larger",
    "ellipsoid_unreliable": "The ellipsoid is unreliable",
    "failed_replicates": "Some replicates failed",
    "few_forecasts": "Few forecasts to judge by",
    "fourth_moment": "Heavy tails",
    "held_parameter": "A parameter was held at its estimate",
    "incomplete_period": "The last period is incomplete",
    "infinite_forecast": "The expected variance is infinite",
    "label_gap": "The dates leave a gap",
    "late_start": "An asset has a shorter history",
    "law_contradicted": "The returns contradict the distribution",
    "look_ahead": "The estimates use later returns",
    "measure_units": "The realized measure seems to be in other units",
    "misspecified": "The model misses a pattern",
    "missing_codes": "Some numbers stand for missing values",
    "no_interval": "A figure has no interval",
    "no_last_price": "An asset has no price on the last date",
    "no_standard_errors": "There are no standard errors",
    "other": "A note from an earlier version",
    "part_left_out": "A part is left out",
    "past_halt": "A price stood still for a time",
    "persistence_at_bound": "Shocks barely fade",
    "positions_unclear": "The positions may be quantities",
    "presample": "The variance at the start is in doubt",
    "repeated_rows": "Some rows are repeated",
    "shocks_may_not_fade": "Shocks may never fade",
    "spare_regime": "A regime adds little",
    "steady_volatility": "Little sign of changing volatility",
    "tables_left_out": "The file holds further tables",
    "time_zone": "A time zone is not known",
    "typical_dynamics": "An asset has no fit of its own",
    "unbounded_loss": "A few paths decide a short position's loss",
    "unsettled_search": "The search had not settled",
    "untested": "The model was not tested",
    "weights_left_out": "Some holdings were left out",
    "weights_sum": "The weights do not add up to the whole",
    "wide_interval": "The data bound a figure only loosely",
}
# The rest say what was done.
_INFO = {
    "at_bound": "An estimate is on a bound",
    "dropped_missing": "Missing values were dropped",
    "given_points": "Only the given points were tested",
    "holidays": "Some assets had holidays",
    "infinite_row": "A figure is infinite",
    "long_run": "The long-run variance",
    "merged_periods": "Holidays were merged",
    "method": "The method",
    "points_left_out": "Some points were left out",
    "positions_read": "How the positions were read",
    "truncation": "The lags are cut off",
    "unidentified": "A parameter has no effect",
    "updated": "Returns were added after the fit",
    "weights_read": "How the weights were read",
    "widened": "The intervals allow for a wrong model",
}


class Kind(NamedTuple):
    severity: Severity
    title: str


KINDS = {
    **{code: Kind("serious", title) for code, title in _SERIOUS.items()},
    **{code: Kind("caution", title) for code, title in _CAUTION.items()},
    **{code: Kind("info", title) for code, title in _INFO.items()},
}


class Note(str):
    """A sentence or two. Programs read its `code` and `severity`, since its words may change."""

    code: str

    def __new__(cls, code: str, text: str) -> "Note":
        if code not in KINDS:
            raise KeyError(code)
        note = super().__new__(cls, text)
        note.code = code
        return note

    def __reduce__(self) -> tuple[type["Note"], tuple[str, str]]:
        return Note, (self.code, str(self))

    @property
    def severity(self) -> Severity:
        return KINDS[self.code].severity


def about(subject: object, note: Note) -> Note:
    """The note, led by the series or the model that it is about."""
    return Note(note.code, f"{subject}: {note}")


def details(notes: Iterable[Note]) -> list[dict[str, str]]:
    """Notes as JSON carries them."""
    return [{"code": x.code, "severity": x.severity, "text": str(x)} for x in notes]
