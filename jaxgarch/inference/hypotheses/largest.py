"""The largest p-value over the null set, by ScoPe's test or Luger's.

Each point of the null set has an exact p-value. The true point is among them, so their largest is
a valid p-value for the whole hypothesis (Dufour, "Monte Carlo tests with nuisance parameters").

The candidates are restricted estimates from resampled series, which lie in the null set and spread
as far as the data leave open. Later rounds move the best by differences between those candidates.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxgarch.engine.batches import filtered, fit_batch, fit_slots, loglik_at
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.launch import join
from jaxgarch.fitting.cautions import contradicted_law_notes
from jaxgarch.fitting.evaluation import Evaluation
from jaxgarch.inference.hypotheses.nesting import Restriction, law_names
from jaxgarch.inference.hypotheses.result import failure_notes
from jaxgarch.inference.lr.algorithms import NullSimulation, likelihood_ratio, simulated_ratios
from jaxgarch.inference.lr.nulls import assumption_for
from jaxgarch.inference.regions.doubts import mean_doubts
from jaxgarch.inference.scope.criterion import ScopeCriterion
from jaxgarch.kernels.loops import rows_of
from jaxgarch.kernels.scope.alternatives import default_hold
from jaxgarch.models.scale import amplify, can_profile
from jaxgarch.models.structure import by_name, measure_of, stacked, start_values, with_changes
from jaxgarch.models.tracing import driving_shapes
from jaxgarch.notes import Note
from jaxgarch.series.points import admissible

# The size of each round's moves, in differences between candidates.
_SCOPE_STEPS = (1.5, 0.7, 0.7, 0.35, 0.35, 0.15, 0.15)
_LR_STEPS = (0.5, 0.25, 0.1)
_PROPOSALS = 192
_PARENTS = 4
# Luger's test refits every replicate at each point, so it takes these of the likeliest proposals.
_LR_PICKS = [0, 1, 2, 4, 8, 16, 32, 64]


class PValue(NamedTuple):
    value: float
    guarantee: str
    assumption: str
    notes: list[Note]


class NullSearch(NamedTuple):
    """`estimate` and `spread` are the null model's points. It ends at a p-value above `enough`."""

    restriction: Restriction
    estimate: np.ndarray
    spread: np.ndarray
    replicates: int
    seed: int
    enough: float


def _inside(restriction: Restriction, table: np.ndarray) -> np.ndarray:
    null = restriction.null
    table = stacked(null, {**by_name(null, table), **dict(null.fixed)})
    return table[admissible(null, table, searched=True)]


def _maximised(
    search: NullSearch,
    p_values: Callable[[np.ndarray], np.ndarray],
    first: np.ndarray,
    steps: tuple[float, ...],
    pick: Callable[[np.ndarray], np.ndarray] = lambda table: table,
) -> tuple[float, list[Note]]:
    restriction, spread = search.restriction, search.spread
    random, tried = np.random.default_rng(search.seed), first
    values, before = p_values(restriction.embedded(first)), 1.0
    for step in steps if restriction.null.free_names else ():
        if (before := values.max()) > search.enough or before == 1:
            break
        parents = tried[np.argsort(-values, kind="stable")[:_PARENTS]]
        a, b = spread[random.integers(len(spread), size=(2, _PROPOSALS))]
        table = _inside(restriction, random.choice(parents, _PROPOSALS) + step * (a - b))
        if len(table):
            tried = np.vstack([tried, table := pick(table)])
            values = np.r_[values, p_values(restriction.embedded(table))]
    # One more exceedance is within the p-value's own Monte Carlo error.
    if values.max() <= 1.25 * before + 1 / search.replicates:
        return float(values.max()), []
    text = "The p-value was still rising in the search's last round, so it may be too small."
    return float(values.max()), [Note("unsettled_search", text)]


def _depends_on_scale(restriction: Restriction, point: np.ndarray) -> bool:
    """Whether scaling the variance, which no permutation can detect, leaves the null set."""
    model = restriction.model
    if not can_profile(model):
        return False
    moved = stacked(model, amplify(model, by_name(model, point), 1.5))
    own = stacked(restriction.null, {**dict(restriction.null.fixed), **by_name(model, moved)})
    return not np.allclose(restriction.embedded(own[None])[0], moved, 1e-9, 0)


def _scale_p_values(fitted: Evaluation, table: np.ndarray) -> np.ndarray:
    """That the residuals have a mean square of 1, by the central limit theorem."""
    model, batch = fitted.model, fitted.sample.batch(fitted.model)

    def of(table: np.ndarray) -> np.ndarray:
        shock, variance, _ = filtered(model, table, rows_of(batch, np.zeros(len(table), int)))
        squares = (shock**2 / variance)[:, model.hold_back :]
        mean = squares.mean(axis=1)
        error = squares.std(axis=1) / mean / np.sqrt(squares.shape[1])
        return np.nan_to_num(2 * special.ndtr(-np.abs(np.log(mean)) / error))

    with np.errstate(all="ignore"):
        return join([of(part) for part in np.split(table, range(64, len(table), 64))])


def _robust_estimate(restriction: Restriction, fitted: Evaluation) -> np.ndarray:
    """The restricted fit with Student t errors. The robust statistic is lowest near it."""
    null = restriction.null
    limits = {
        kind: [pair for pair in getattr(null, kind) if pair[0] not in law_names(null)]
        for kind in ("fixed", "bounds")
    }
    robust = with_changes(null, dist="t", **limits)
    p = by_name(robust, fit_batch(robust, fitted.sample.batch(robust), alone=True).params)
    return stacked(null, p | {x: start_values(null)[x] for x in law_names(null)})


def scope_p_value(fitted: Evaluation, search: NullSearch) -> PValue:
    """`fitted` is the wider model at the restricted estimate."""
    model, sample, m = fitted.model, fitted.sample, search.replicates + 1
    hold = default_hold(model, "robust", len(sample), None)
    test = ScopeCriterion(model, sample, "robust", True, m, 1, hold, search.seed, None, (), True)
    scaled = _depends_on_scale(search.restriction, fitted.point)

    def p_values(table: np.ndarray) -> np.ndarray:
        permuted = (m + 1 - test.judge(table)["rank"]) / m
        if not scaled:
            return permuted
        # Bonferroni's inequality joins the two tests.
        return np.clip(2 * np.minimum(permuted, _scale_p_values(fitted, table)), 2 / m, 1)

    first = np.vstack([search.estimate, search.spread])
    if not model.dist.parameters:
        first = np.vstack([_robust_estimate(search.restriction, fitted), first])
    first = np.vstack([search.estimate, _inside(search.restriction, first)])
    value, notes = _maximised(search, p_values, first, _SCOPE_STEPS)
    notes += mean_doubts(model, fitted.counted_residuals)
    text = (
        "for i.i.d. innovations of any distribution, if the presample is the true one and the "
        "search has found the largest p-value of the null set. It also rejects a wrong recursion."
    )
    if scaled:
        text = (
            "because permutations cannot detect the scale of the variance, which this null depends "
            "on. That scale is tested by the residuals' mean square, which needs a fourth moment. "
            f"The rest is conservative {text}"
        )
    elif doubted := bool(notes or measure_of(model) or driving_shapes(model)):
        text = f"here. Otherwise it would be conservative {text}"
    return PValue(value, "approximate" if scaled or doubted else "conservative", text, notes)


def lr_p_value(fitted: Evaluation, search: NullSearch, maximum: float, burn: int) -> PValue:
    """`fitted` is the wider model at its own estimate, whose log-likelihood is `maximum`."""
    model, sample, restriction = fitted.model, fitted.sample, search.restriction
    simulation = NullSimulation(
        model, len(sample), burn, sample.regressors, (search.seed, 0), float(sample.values.var())
    )
    count, failed = search.replicates, []

    def ratios(table: np.ndarray) -> np.ndarray:
        return likelihood_ratio(maximum, loglik_at(model, table, sample.batch(model)))

    def likeliest(table: np.ndarray) -> np.ndarray:
        order = np.argsort(ratios(restriction.embedded(table)))
        return table[order[[k for k in _LR_PICKS if k < len(table)]]]

    def p_values(table: np.ndarray) -> np.ndarray:
        items = (table.repeat(count, axis=0), np.tile(np.arange(count), len(table))[:, None])
        refits = map_chunks(
            partial(simulated_ratios, simulation), items, size=fit_slots(len(sample)), unit="refits"
        )
        failed.append(refits["failed"])
        reached = refits["ratios"].reshape(len(table), count) >= ratios(table)[:, None]
        return (1 + reached.sum(axis=1)) / (count + 1)

    value, notes = _maximised(search, p_values, search.estimate[None], _LR_STEPS, likeliest)
    text = f"{assumption_for(model)} The search must have found the null set's largest p-value."
    if contradicted := contradicted_law_notes(fitted):
        advice = f"The residuals contradict the {model.dist.label} distribution, which this test "
        notes.append(Note(contradicted[0].code, f"{advice}assumes. It can then reject too often."))
    if doubted := bool(notes or restriction.limits):
        text = f"here. Otherwise it would be conservative {text}"
    notes += failure_notes(False, join(failed))
    return PValue(value, "approximate" if doubted else "conservative", text, notes)
