"""The words that releases up to format 2 wrote, on which their stored files still depend.

Saved notes were plain text, and get their codes from these phrases. A checkpoint's digest covers
the words of a sample's, a region's and a bootstrap's notes, and of a region's assumption.
"""

import re

from jaxgarch.notes import Note

# The first that matches decides.
_PHRASES = {
    "series_failed": "^No intervals: ",
    "failed_replicates": r"(refits|replicates)( of the LR test)? (failed|did not converge|gave a)",
    "poor_refits": "marked degenerate|forecasts are kept and marked|have no finite loss",
    "not_converged": "did not converge",
    "prices_as_returns": "look like prices",
    "many_zeros": "are exactly zero",
    "tail_is_level": "is the probability of a larger loss",
    "mixed_units": "simple=True takes|The proxy is about|The typical var is|times as large as",
    "dropped_missing": "from the ends of the series|in which no asset has a return",
    "dropped_periods": r"^Dropped [\d,]+ period",
    "merged_periods": r"^Merged [\d,]+ period",
    "measure_units": "The realized measure .* is about",
    "measure_misaligned": "seems misaligned",
    "label_order": "The rows are taken as they stand",
    "degenerate_fit": "The fit is degenerate|are tied at one value|edge of invertibility",
    "extreme_return": "times its volatility",
    "overflow": "paths overflowed",
    "look_ahead": "estimated on returns after the origin",
    "few_forecasts": "the tests have little power|fewer than five violations",
    "law_contradicted": "The residuals contradict the",
    "infinite_forecast": "infinite beyond one step",
    "infinite_variance": "so their variance is in doubt",
    "fourth_moment": "fourth moment",
    "presample": "The presample is the whole",
    "truncation": "fade by a power law|the presample stands in",
    "long_run": "has no reliable long-run variance",
    "infinite_row": "inf throughout",
    "shocks_may_not_fade": "cannot rule out that shocks never fade",
    "model_rejected": "rejects every parameter value",
    "untestable": "cannot be computed at any point",
    "large_returns_decide": "were extended to hold the estimate|excludes the fit's estimate",
    "few_tail_returns": "returns are too few for a",
    "no_interval": "has no interval|does not define every derived|regressors' next values",
    "wide_interval": "interval is open|from above|say almost nothing|nearly reaches 1|drifts to"
    "|says little about beta",
    "earlier_version": "This work was begun with",
    "points_left_out": "not stationary were left out",
    "edge_of_search": "touches the edge of the",
    "disconnected_region": "The region is disconnected",
    "unsettled_search": "still moving when the search stopped",
    "empty_region": "The region is empty",
    "given_points": "cover the given points only",
    "ellipsoid_unreliable": "The ellipsoid crosses|ellipsoid's theory|outer-product form stands",
    "biased_estimate": "where bootstraps are not consistent|The refits put",
    "unidentified": "a is zero, so",
    "at_bound": "is zero, its lower bound|at an end of its range",
    "weights_sum": "The weights sum to",
    "method": "periods overlap|leaves out the in-mean|uncertainty only|does not reach a realized"
    "|pair by position|cannot give 5% exactly",
}

_SINCE_FORMAT_3 = ("halt", "past_halt")
# Each phrase that a digest covers and that has been reworded, with its released form.
_REWORDED = {
    "The usual standard errors and bootstraps need it, but permutation tests do not.": (
        "Gaussian standard errors and the usual bootstraps need it; ScoPe does not."
    ),
    "i.i.d. innovations of any distribution": "i.i.d. noise of any law",
    "distribution and the process is stationary": "law and the process is stationary",
    "Permuting residuals says nothing of their size, so intervals that depend on it are": (
        "The test cannot see the variance's scale, so intervals that depend on it are widened and"
    ),
    "here, as the notes say. It would be valid": "here; see the notes. It would hold",
}


def as_released(text: str) -> str:
    for present, released in _REWORDED.items():
        text = text.replace(present, released)
    return text


def identifying(notes: tuple[Note, ...]) -> tuple[str, ...]:
    """The notes as a checkpoint's digest takes them."""
    return tuple(as_released(note) for note in notes if note.code not in _SINCE_FORMAT_3)


def coded(text: str) -> Note:
    return Note(next((code for code, x in _PHRASES.items() if re.search(x, text)), "other"), text)
