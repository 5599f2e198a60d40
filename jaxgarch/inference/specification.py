"""The permutation test of a fit's recursion, and how far its rival models move the volatility.

Under the model, the residuals' order does not matter. Each statistic is the sum of squares of u
that some columns explain beyond the fit's own (`kernels/scope/specification.py` has the formulas),
and is ranked among those of shuffled residuals. The regression's fitted value is one scoring step
towards a rival model, whose log variance has those columns added.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from jaxgarch.engine.batches import specification_sums
from jaxgarch.engine.context import current
from jaxgarch.engine.draws import orderings
from jaxgarch.engine.launch import join
from jaxgarch.fitting.evaluation import Evaluation
from jaxgarch.kernels.loops import rows_of
from jaxgarch.kernels.scope.alternatives import default_hold
from jaxgarch.kernels.scope.specification import MEMORIES, STRETCHES, Regression, Shuffled
from jaxgarch.labels import label_text
from jaxgarch.limits import MAX_AIMED_PARAMETERS
from jaxgarch.models.model import Model
from jaxgarch.models.structure import free_variance_names
from jaxgarch.notes import Note
from jaxgarch.wording import either

FAULTS = ("leverage", "clustering", "break")
USUAL_ORDERINGS = 200
TEST_SIZE = 0.05
_FEWEST_RESIDUALS = 60
# u bends at this many times the median square.
_KNEE = 10.0
# A break is sought outside the first and last 15% of the sample, as Andrews advises.
_EDGE_STRETCHES = 6
# An outlier can pull a fit far from where u's score vanishes, which then passes for clustering.
# That statistic is discounted by the share of u that the fit's own columns explain
# beyond twice what chance would.
_POOR_FIT_DISCOUNT = 40.0
# A rival widens the intervals up to this p-value, since a mild fault often escapes rejection.
_WIDENING_P_VALUES = np.array([0.1, 0.015, 0.1])
# The share of each rival's move that is taken. A break's is overstated by the search for its date.
_SHARE_OF_MOVE = np.array([1.0, 1.0, 0.7])
# What one scoring step leaves unexplained, as a share of the rival's typical move.
_SHARE_UNEXPLAINED = np.array([0.5, 0.0, 0.0])
# A step this long in the log volatility has diverged, as when most residuals are nearly zero.
_LARGEST_MOVE = 2.0
_MEANINGS = {
    "leverage": "it misses some of the difference between falls and rises",
    "clustering": "it misses some runs of large moves",
    "break": "the level of volatility changed",
}


class Misfit(NamedTuple):
    """What the test finds in one series, for each of the `FAULTS`. NaN where it cannot tell.

    `p_value` is that of the three together. The likeliest break follows the period `break_after`.
    A rival moves the next log volatility by `move`, and those of the sample by `typical_move`.
    """

    statistics: np.ndarray
    p_values: np.ndarray
    p_value: float
    break_after: int
    move: np.ndarray
    typical_move: np.ndarray

    @property
    def rejected(self) -> bool:
        return bool(self.p_value <= TEST_SIZE)

    @property
    def suspected(self) -> np.ndarray:
        return self.p_values <= _WIDENING_P_VALUES

    @property
    def rival_failed(self) -> np.ndarray:
        return ~(np.maximum(np.abs(self.move), self.typical_move) < _LARGEST_MOVE)

    @np.errstate(all="ignore")
    def widened(self, ends: np.ndarray, level: float, origin: float = 0.0) -> np.ndarray:
        """(lower, upper) ends, stretched to hold the suspected rivals' own intervals.

        The figures, measured from `origin`, are in proportion to the volatility.
        """
        if not (used := self.suspected & ~self.rival_failed).any():
            return ends
        lower, upper = ends - origin
        reach = np.nan_to_num(np.abs((upper - lower) / (upper + lower)), nan=1.0)[..., None]
        doubt = special.ndtri((1 + level) / 2) * _SHARE_UNEXPLAINED * self.typical_move
        further, move = np.hypot(reach, doubt[used]) - reach, (_SHARE_OF_MOVE * self.move)[used]
        logs = [(move - further).min(axis=-1, initial=0), (move + further).max(axis=-1, initial=0)]
        moved = np.exp(logs)[:, None] * (ends - origin) + origin
        return np.array([moved[:, 0].min(axis=0), moved[:, 1].max(axis=0)])


_UNKNOWN = np.full(len(FAULTS), np.nan)
UNTESTED = Misfit(_UNKNOWN, _UNKNOWN, np.nan, 0, _UNKNOWN, _UNKNOWN)


def _inverse(products: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """A direction is skipped if little is left in it of the columns' squared `sizes`."""
    scale = 1 / np.sqrt(np.where(sizes > 0, sizes, np.inf))
    scales = scale[..., None] * scale[..., None, :]
    strengths, directions = np.linalg.eigh(products * scales)
    kept = directions / np.where(strengths > 1e-10, strengths, np.inf)[..., None, :]
    return kept @ directions.mT * scales


def _regressed(sums: Regression, periods: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each ordering's statistics, its fitted u in the next period, and its break's stretch."""
    own, count = sums.stretches.shape[-1] - 2, sums.following.shape[-1]
    rows, columns = np.tril_indices(count)
    products = np.empty((len(sums.products), count, count))
    products[:, rows, columns] = products[:, columns, rows] = sums.products
    sizes = np.diagonal(products, axis1=1, axis2=2)
    inverse = _inverse(products[:, :own, :own], sizes[:, :own])
    loadings = inverse @ products[:, :own]
    left = products - products[:, :, :own] @ loadings
    following = sums.following - (sums.following[:, None, :own] @ loadings)[:, 0]

    statistics, fitted = [], []
    for part in (slice(own, own + 1), slice(own + 1, own + 1 + len(MEMORIES))):
        effects = (_inverse(left[:, part, part], sizes[:, part]) @ left[:, part, -1:])[..., 0]
        statistics.append((effects * left[:, part, -1]).sum(axis=1))
        fitted.append((effects * following[:, part]).sum(axis=1))
    beyond_chance = np.maximum(products[:, -1, -1] - left[:, -1, -1] - 2 * (own - 1), 0)
    statistics[1] /= 1 + _POOR_FIT_DISCOUNT * beyond_chance / periods

    after = sums.stretches[:, ::-1].cumsum(axis=1)[:, ::-1]
    after = after[:, _EDGE_STRETCHES : STRETCHES - _EDGE_STRETCHES + 1]
    explained = after[..., :own] @ inverse
    score = after[..., -1] - (explained * products[:, None, -1, :own]).sum(axis=-1)
    size = after[..., -2] - (explained * after[..., :own]).sum(axis=-1)
    effects = score / np.where(size > 1e-10 * after[..., -2], size, np.inf)
    column = sums.following[:, -1:] - (explained * sums.following[:, None, :own]).sum(axis=-1)
    best = np.arange(len(score)), (effects * score).argmax(axis=1)
    statistics.append((effects * score)[best])
    fitted.append((effects * column)[best])
    return np.array(statistics), np.array(fitted), best[1] + _EDGE_STRETCHES


def _ranked(sums: Regression, slope: float, hold: int, length: int) -> Misfit:
    """`slope` is u's mean derivative in the log volatility. Overflows speak for the model."""
    sound = np.isfinite(sums.products).all(axis=1) & np.isfinite(sums.stretches).all(axis=(1, 2))
    if not sound[0]:
        return UNTESTED
    statistics = np.full((len(FAULTS), len(sound)), np.inf)
    statistics[:, sound], fitted, stretch = _regressed(rows_of(sums, sound), length - hold)
    p_values = np.array([np.searchsorted(np.sort(x), x, "right") for x in -statistics.round(9)])
    p_values = p_values / len(sound)
    # The least p-value is itself ranked, as Westfall and Young do.
    least, observed = p_values.min(axis=0), statistics[:, 0]
    return Misfit(
        observed,
        p_values[:, 0],
        float(np.mean(least <= least[0])),
        -(-int(stretch[0]) * length // STRETCHES) - 1,
        fitted[:, 0] / slope,
        np.sqrt(np.abs(observed) / (length - hold)) / slope,
    )


def _obstacle(model: Model, length: int) -> str:
    if length - model.hold_back < _FEWEST_RESIDUALS:
        return f"it needs {_FEWEST_RESIDUALS} residuals"
    if len(free_variance_names(model)) > MAX_AIMED_PARAMETERS:
        return f"it takes at most {MAX_AIMED_PARAMETERS} free variance parameters"
    return ""


@np.errstate(all="ignore")
def misfits(fits: Sequence[Evaluation], seed: int, m: int = USUAL_ORDERINGS) -> list[Misfit]:
    """The fits share a model and a length, and so their permutations and every launch."""
    model, length = fits[0].model, len(fits[0].sample)
    if _obstacle(model, length):
        return [UNTESTED] * len(fits)
    hold = default_hold(model, "robust", length, None)
    residuals = np.array([x.residuals for x in fits])
    squares = residuals[:, hold:] ** 2
    knee = _KNEE * np.median(squares, axis=1)
    u = squares / (knee[:, None] + squares)
    slopes = 2 * np.mean(u * (1 - u), axis=1) / u.std(axis=1)
    own = (np.array([x.point for x in fits]), knee, u.mean(axis=1), u.std(axis=1))
    params, *weighing = jax.tree.map(lambda x: x[:, None].repeat(m, axis=1), own)
    shuffled = Shuffled(params, residuals[:, orderings(length, m, hold, seed)], *weighing)
    sums = specification_sums(model, shuffled, join([x.sample.batch(model) for x in fits]), hold)
    return [_ranked(rows_of(sums, k), slope, hold, length) for k, slope in enumerate(slopes)]


def _remedy(fault: str, model: Model) -> str:
    if fault == "break":
        return either("the returns after that", "from a later --start")
    choices = {"leverage": ("GJR", "EGARCH"), "clustering": ("Component", "FIGARCH")}[fault]
    family = choices[choices[0] == type(model.variance).__name__]
    return either(f"jg.{family}()", f"--family {family.lower()}")


def verdict_notes(misfit: Misfit, fitted: Evaluation, advise: bool = True) -> list[Note]:
    """Why the test rejects the model and what to fit instead, or why there is no test."""
    if np.isnan(misfit.p_value) and current().begun < 3:
        text = (
            "This work was begun with an earlier version, which has no specification test and "
            "understates historical losses. For today's results, use a new checkpoint."
        )
        return [Note("earlier_version", text)]
    if np.isnan(misfit.p_value):
        why = _obstacle(fitted.model, len(fitted.sample)) or "the residuals barely vary"
        return [Note("untested", f"The specification test was not run, as {why}.")]
    if not misfit.rejected:
        return []
    faults = [x for x, p in zip(FAULTS, misfit.p_values, strict=True) if p <= TEST_SIZE]
    date = f" after about {label_text(fitted.sample.index[misfit.break_after])}"
    reasons = "; ".join(f"{_MEANINGS[x]}{date * (x == 'break')} ({x})" for x in faults)
    remedies = " or ".join(_remedy(x, fitted.model) for x in faults)
    advice = f" Fit {remedies} instead, or use {either('jg.assess', 'jaxgarch risk')}."
    text = f"The specification test rejects the model: {reasons}.{advice * advise}"
    return [Note("misspecified", text)]


def widening_notes(misfit: Misfit) -> list[Note]:
    notes = []
    if widening := " and ".join(
        "a break" if x == "break" else x
        for x in np.array(FAULTS)[misfit.suspected & ~misfit.rival_failed]
    ):
        text = f"The intervals for volatility and losses are widened to allow for {widening}."
        notes.append(Note("widened", text))
    for fault in np.array(FAULTS)[misfit.suspected & misfit.rival_failed]:
        text = (
            f"A model that allows for {fault} could not be fitted, so the intervals leave it out."
        )
        notes.append(Note("part_left_out", text))
    return notes
