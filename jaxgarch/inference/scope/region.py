"""ScoPe: exact, distribution-free confidence regions, after Csáji."""

from __future__ import annotations

from dataclasses import replace
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from jaxgarch.engine.context import RunOptions, current, running
from jaxgarch.errors import InputError
from jaxgarch.fitting.fit import fit_sample
from jaxgarch.fitting.fit_result import Fit, check_fit, evaluation_of, returns_and_model
from jaxgarch.inference.regions.criterion import Findings, Promise, accepted_ranks
from jaxgarch.inference.regions.doubts import estimates_mean, mean_doubts, presample_doubts
from jaxgarch.inference.regions.region import Region, region_from
from jaxgarch.inference.regions.search import count_pieces, pieces_note
from jaxgarch.inference.scope.criterion import MEAN_SCALED_NOTE, ScopeCriterion
from jaxgarch.inference.scope.scan import scan, targeted, with_profile
from jaxgarch.kernels.scope.alternatives import StatisticChoice, default_hold, statistic_for
from jaxgarch.limits import (
    MAX_POINTS,
    check_choice,
    check_count,
    check_permutations,
    check_permuted_values,
    check_seed,
)
from jaxgarch.models.model import Model
from jaxgarch.models.process import RULES_FROM_DATA
from jaxgarch.models.scale import can_profile
from jaxgarch.models.structure import (
    by_name,
    free_variance_names,
    is_scaled,
    measure_of,
    variance_names,
)
from jaxgarch.models.tracing import driving_shapes
from jaxgarch.notes import Note
from jaxgarch.series.arrays import as_floats
from jaxgarch.series.points import Grid, PointsLike, as_points, grid_points
from jaxgarch.series.regressors import Regressors
from jaxgarch.series.sample import Sample, prepare
from jaxgarch.wording import either, offered, option

_UNION_FACTORS = np.geomspace(1 / 16, 16, 13)
_WIDE_BETA, _ENOUGH_HELD = 0.4, 50


def scope(
    returns: ArrayLike | Fit,
    model: Model | None = None,
    *,
    points: PointsLike | None = None,
    grid: Grid | None = None,
    level: float = 0.9,
    m: int | None = None,
    seed: int = 0,
    standardize: bool = True,
    statistic: StatisticChoice = "score",
    permutations: ArrayLike | None = None,
    scale: str = "profile",
    hold: int | None = None,
    presample: ArrayLike | None = None,
    ranks: bool = True,
    resolution: int = 4096,
    regressors: Regressors | None = None,
    **run: Unpack[RunOptions],
) -> Region:
    """A joint confidence region for the variance parameters, which assumes no distribution.

    ScoPe is Csáji's score permutation method. The default scan covers alpha / omega and beta, with
    the mean at its estimate and omega where the residuals have a mean square of 1. `relative_area`
    is a share of the scanned cube, whose axes for GARCH(1,1) are beta and alpha v / (alpha v +
    omega), for the sample variance v. A point whose variance overflows gets the rank m.

    The region is labelled approximate if a grid leaves out a parameter other than the mean and
    omega, if the residuals' tail index is below 1.7 under an estimated mean, or if the paper's
    statistic starts from a presample that is 4 times off the first 20 returns' variance.

    Args:
        points: Parameter vectors to test as they are. By default a scan chooses its own.
        grid: Values by name. Every combination is tested, with the rest at the estimate.
        level: The coverage, a multiple of 1 / m.
        m: The number of orderings of the residuals, the observed one included: 100, or as
            `permutations` says.
        standardize: Centre and scale the residuals before they are permuted. "robust"
            only scales them.
        statistic: "score" (the paper's), "robust" (tighter), or a JAX function from residuals (n,)
            and gradients of the log variance (n, parameters) to a scalar, large against the point.
        permutations: An (m - 1, n) array of 0-based indices, in place of random ones.
        scale: "profile" scans the coordinates that permutations can test. "target" is the paper's
            triangle, which takes the sample variance for the true one.
        hold: How many first residuals stay in place: by default `model.hold_back`, and for
            "robust" at least 50, or a fifth of a shorter series.
        presample: "union", or a list of variances, takes the union over those presample values.
        ranks: False finds membership only, which is faster.
        resolution: About how many points the scan spreads before it refines the ends.

    Examples:
        >>> import jaxgarch as jg
        >>> returns = 100 * jg.example_returns(start="2016")
        >>> region = jg.scope(returns, grid={"beta1": [0.3, 0.9]}, statistic="robust")
        >>> region.inside.tolist()
        [False, True]
    """
    returns, model, regressors = returns_and_model(returns, model, regressors)
    check_choice("scale", scale, ("profile", "target"))
    if points is not None and grid is not None:
        raise InputError("Give points or grid, not both.")
    sample = prepare(
        returns, model, regressors, fewest=None if points is None else model.hold_back + 2
    )
    length = len(sample)
    if permutations is not None and hold is None:
        hold = 0
    hold = default_hold(model, statistic, length, hold)
    statistic_for(statistic, hold, length)
    orders = None if permutations is None else _checked_permutations(permutations, m, length, hold)
    if orders is not None:
        m = len(orders) + 1
    m = check_permutations(100 if m is None else m)
    check_permuted_values(m, length)
    accepted = accepted_ranks(level, m, "m")
    resolution = check_count("resolution", resolution, 256, MAX_POINTS)
    test = ScopeCriterion(
        model,
        sample,
        statistic,
        bool(standardize),
        m,
        accepted,
        hold,
        check_seed(seed),
        orders,
        _presamples(presample, sample),
        bool(ranks),
    )
    table = None if points is None else as_points(model, points)

    # Given points state their own number as they are judged.
    steps = resolution * m * length * (table is None and grid is None)
    with running(run, ("scope", test.identity(), table, grid, scale, resolution), steps=steps):
        test = replace(test, mean_scaled=current().begun == 1)
        if table is not None:
            findings = Findings(test.judge(table))
        else:
            test = replace(test, known_fit=check_fit(fit_sample(sample, model)))
            if grid is not None:
                findings = _on_grid(test, grid, scale)
            else:
                test = with_profile(test, level) if scale == "profile" else test
                findings = _with_hint(test, scan(test, scale, resolution))
        doubts = _doubts(test, fitted=points is None)
        findings = findings.noting(*doubts, *_estimate_notes(test, findings), first=sample.notes)
    if test.mean_scaled and statistic == "robust":
        findings = findings.noting(MEAN_SCALED_NOTE)
    promise = _promise(test, level, scale if points is None else "given", doubted=bool(doubts))
    if points is None:
        promise = promise.holding(_held_at_estimates(test, grid, scale))
    return region_from(test, findings, promise)


def _held_at_estimates(test: ScopeCriterion, grid: Grid | None, scale: str) -> list[str]:
    """The parameters that drive the recursion, but had one value at every tested point."""
    model = test.model
    unscanned = [x for x in free_variance_names(model) if grid is not None and x not in grid]
    # The test cannot see the scale, so a slice at any one intercept loses nothing.
    if scale == "target" or (test.standardize and can_profile(model)):
        unscanned = [name for name in unscanned if name != variance_names(model)[0]]
    return unscanned + [name for name in driving_shapes(model) if name not in (grid or ())]


def _doubts(test: ScopeCriterion, *, fitted: bool) -> list[Note]:
    """Given points bring their own mean."""
    found = mean_doubts(test.model, evaluation_of(test.fit).counted_residuals) if fitted else []
    guarded = test.presamples or test.hold >= _ENOUGH_HELD or test.statistic == "robust"
    return found + ([] if guarded else presample_doubts(test.model, test.sample.values))


def _estimate_notes(test: ScopeCriterion, findings: Findings) -> list[Note]:
    if not findings.searched or not findings.verdicts["inside"].any():
        return []
    if test.judge(evaluation_of(test.fit).point[None])["inside"][0]:
        return []
    return [
        Note(
            "large_returns_decide",
            "The region excludes the fit's estimate. The two weigh large returns differently, so "
            "this suggests that a few of them decide the estimate, or that the model does not fit. "
            f"Compare a fit with {option('dist', 't')}, and see "
            f"{either('jg.diagnose', 'jaxgarch fit --diagnose')}.",
        )
    ]


def _on_grid(test: ScopeCriterion, grid: Grid, scale: str) -> Findings:
    model, fitted, notes = test.model, evaluation_of(test.fit), []
    table = grid_points(model.names, grid, fitted.point)
    if scale == "target":
        table = targeted(fitted, table)
        stationary = by_name(model, table)["omega"] > 0
        if left_out := (~stationary).sum():
            notes.append(
                Note(
                    "points_left_out",
                    f"{left_out:,} grid points that are not stationary were left out.",
                )
            )
        table = table[stationary]
    table = as_points(model, table, option("grid"))
    verdicts = test.judge(table)
    return Findings(verdicts, (*notes, *_grid_notes(model, grid, table, verdicts["inside"])))


def _with_hint(test: ScopeCriterion, findings: Findings) -> Findings:
    inside = findings.verdicts["params"][findings.verdicts["inside"]]
    betas = by_name(test.model, inside).get("beta1", ())
    if test.statistic == "score" and len(betas) and np.ptp(betas) > _WIDE_BETA:
        robust = option("statistic", "robust") if offered("statistic") else "The robust statistic"
        return findings.noting(
            Note(
                "wide_interval",
                f"This region says little about beta. {robust} has the same guarantee and is "
                "usually far tighter.",
            )
        )
    return findings


def _promise(test: ScopeCriterion, level: float, scale: str, *, doubted: bool) -> Promise:
    """The guarantee, and what it rests on in this call."""
    model, name = test.model, test.statistic if isinstance(test.statistic, str) else "custom"
    method = f"ScoPe region ({name} statistic, m = {test.m})"
    if scale == "target":
        text = (
            "because omega comes from the sample variance; it is exact only if that is the "
            "true variance."
        )
        return Promise(method, level, "approximate", text)
    if measure_of(model):
        text = (
            "in large samples. The theorem does not reach a realized measure, which depends on the "
            "noise but is held in place here. Its own equation is not tested."
        )
        return Promise(method, level, "approximate", text)
    estimated = []
    if scale != "given" and estimates_mean(model):
        estimated.append("the mean")
    if test.presamples:
        given = "the true presample is among those searched"
    else:
        given = "the presample is the true one"
        if model.init in RULES_FROM_DATA:
            estimated.append("the presample")
    text = f"for i.i.d. innovations of any distribution, if {given}"
    if not is_scaled(model):
        text = (
            f"only if each regime's shocks follow the {model.dist.label} distribution, and {given}"
        )
    text += " and so is the mean." if "the mean" in estimated and not test.presamples else "."
    if estimated:
        verb = "are" if len(estimated) > 1 else "is"
        text += f" Here {' and '.join(estimated)} {verb} estimated"
        text += (
            "."
            if doubted
            else ", which moves coverage: slightly, unless the series starts far from its usual "
            "variance."
        )
    if test.profile:
        text += (
            " Permuting residuals says nothing of their size, "
            "so intervals that depend on it are approximate."
        )
    if doubted:
        return Promise(
            method, level, "approximate", f"here, as the notes say. It would be valid {text}"
        )
    return Promise(method, level, "conservative" if test.presamples else "exact", text)


def _grid_notes(model: Model, grid: Grid, table: np.ndarray, inside: np.ndarray) -> list[Note]:
    columns = {name: by_name(model, table)[name] for name in grid}
    reached = [
        name
        for name, x in columns.items()
        if np.ptp(x) and np.isin([x.min(), x.max()], x[inside]).any()
    ]
    edge = (
        [
            Note(
                "edge_of_search",
                f"The region touches the edge of the grid in {', '.join(reached)}.",
            )
        ]
        if reached
        else []
    )
    steps = np.stack([np.unique(x, return_inverse=True)[1] for x in columns.values()], axis=-1)
    return pieces_note(count_pieces(steps.astype(float), inside)) + edge


def _presamples(presample: ArrayLike | None, sample: Sample) -> tuple[float, ...]:
    if presample is None:
        return ()
    if isinstance(presample, str):
        check_choice("presample", presample, ("union",))
        presample = sample.values.var() * _UNION_FACTORS
    values = as_floats("presample", presample).ravel()
    if not len(values) or not (np.isfinite(values) & (values > 0)).all():
        raise InputError("presample must be 'union' or a list of positive variances.")
    return tuple(values.tolist())


def _checked_permutations(
    permutations: ArrayLike, m: int | None, length: int, hold: int
) -> np.ndarray:
    rows = as_floats("permutations", permutations)
    if rows.ndim != 2 or rows.shape[1] != length or (m is not None and len(rows) != m - 1):
        wanted = "m - 1" if m is None else m - 1
        raise InputError(
            f"permutations has shape {rows.shape}, but must be ({wanted}, {length}), without the "
            "identity."
        )
    if (bad := (np.sort(rows, axis=1) != np.arange(length)).any(axis=1)).any():
        raise InputError(
            f"Row {np.argmax(bad)} of permutations is not a permutation of 0 to {length - 1}."
        )
    if (bad := (rows[:, :hold] != np.arange(hold)).any(axis=1)).any():
        raise InputError(
            f"Row {np.argmax(bad)} of permutations moves one of the first {hold} residuals, which "
            "are held in place."
        )
    return rows.astype(np.int32)
