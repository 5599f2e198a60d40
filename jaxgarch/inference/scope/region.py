"""ScoPe: exact, distribution-free confidence regions, after Csáji."""

from typing import Any, Unpack

import numpy as np

from jaxgarch.engine.context import RunOptions, running
from jaxgarch.errors import InputError
from jaxgarch.fitting.fit import fit_sample
from jaxgarch.fitting.fit_result import Fit, check_fit
from jaxgarch.inference.regions.region import Region, accepted_ranks, region_from
from jaxgarch.inference.regions.search import count_pieces, pieces_note
from jaxgarch.inference.scope.criterion import ScopeRanks
from jaxgarch.inference.scope.scan import scan, targeted
from jaxgarch.kernels.scope.alternatives import default_hold, statistic_for
from jaxgarch.limits import (
    MAX_PERMUTATIONS,
    MAX_PERMUTED_VALUES,
    MAX_POINTS,
    check_choice,
    check_count,
    check_seed,
)
from jaxgarch.models.model import Model
from jaxgarch.models.variance.base import DATA_RULES
from jaxgarch.series.points import as_points, grid_points
from jaxgarch.series.sample import Sample, as_floats, check_model, prepare

_UNION_FACTORS = np.geomspace(1 / 16, 16, 13)
_WIDE_BETA = 0.4


def scope(
    returns: Any,
    model: Model | None = None,
    *,
    points: Any = None,
    grid: Any = None,
    level: float = 0.9,
    m: int | None = None,
    seed: int = 0,
    standardize: bool = True,
    statistic: Any = "score",
    permutations: Any = None,
    scale: str = "profile",
    hold: int | None = None,
    presample: Any = None,
    ranks: bool = True,
    resolution: int = 4096,
    regressors: Any = None,
    **run: Unpack[RunOptions],
) -> Region:
    """A permutation confidence region for the variance parameters, whatever the noise's law.

    Args:
        points: Parameter vectors to test as they are. By default a scan chooses its own.
        grid: Values by name. Every combination is tested, with the rest at the estimate.
        level: The coverage, a multiple of 1 / m.
        m: The number of trajectories, the observed one included: 100, or as `permutations` says.
        standardize: Centre and scale the residuals before building the trajectories.
        statistic: "score" (the paper's), "robust" (tighter), or a JAX function from residuals (n,)
            and gradients of the log variance (n, parameters) to a scalar, large against the point.
        permutations: An (m - 1, n) array of 0-based indices, in place of random ones.
        scale: "profile" scans the coordinates that ScoPe can see. "target" is the paper's triangle,
            which takes the sample variance for the true one.
        hold: How many first residuals stay in place: by default `model.hold_back`, and for
            "robust" at least 50, or a fifth of a shorter series.
        presample: "union", or a list of variances, takes the union over those presample values.
        ranks: False finds membership only, which is faster.
        resolution: About how many points the scan spreads before it refines the ends.
    """
    model = check_model(model)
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
    m = check_count("m", 100 if m is None else m, 2, MAX_PERMUTATIONS)
    if m * length > MAX_PERMUTED_VALUES:
        raise InputError(
            f"m times the length is {m * length:,}, past the limit of {MAX_PERMUTED_VALUES:,}. "
            "Lower m."
        )
    accepted = accepted_ranks(level, m, "m")
    resolution = check_count("resolution", resolution, 256, MAX_POINTS)
    test = ScopeRanks(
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

    notes: list[str] = []
    fields: dict[str, Any] = {}
    with running(run, ("scope", test, table, grid, scale, resolution)):
        if table is None:
            fit = check_fit(fit_sample(sample, model))
        if grid is not None:
            table, notes = _grid_table(fit, grid, scale)
        if table is None:
            test, verdicts, notes, fields = scan(test, fit, scale, level, resolution)
        else:
            verdicts = test.judge(table)
            notes += [] if grid is None else _grid_notes(model, grid, table, verdicts["inside"])
        if fields and statistic == "score" and "beta1" in model.names and verdicts["inside"].any():
            notes += _pointer(model._named(verdicts["params"])["beta1"][verdicts["inside"]])
        name = statistic if isinstance(statistic, str) else "custom"
        promise = _promise(test, scale if points is None else "given")
        return region_from(
            test,
            verdicts,
            [*sample.notes, *notes],
            method=f"ScoPe region ({name} statistic, m = {m})",
            level=level,
            **promise,
            **fields,
        )


def _grid_table(fit: Fit, grid: Any, scale: str) -> tuple[np.ndarray, list[str]]:
    table, notes = grid_points(fit.model.names, grid, fit._point), []
    if scale == "target":
        table = targeted(fit, table)
        stationary = fit.model._named(table)["omega"] > 0
        if left_out := (~stationary).sum():
            notes.append(f"{left_out:,} grid points that are not stationary were left out.")
        table = table[stationary]
    return as_points(fit.model, table, "grid"), notes


def _promise(test: ScopeRanks, scale: str) -> dict[str, str]:
    """The guarantee, and what it rests on in this call."""
    model = test.model
    if scale == "target":
        return {
            "guarantee": "approximate",
            "assumption": (
                "because omega comes from the sample variance; it is exact only if that is the "
                "true variance."
            ),
        }
    estimated = []
    if scale != "given" and {item.name for item in model.mean.parameters} & set(model.free_names):
        estimated.append("the mean")
    if test.presamples:
        given = "the true presample is among those searched"
    else:
        given = "the presample is the true one"
        if model.init in DATA_RULES:
            estimated.append("the presample")
    text = f"for i.i.d. noise of any law, if {given}"
    text += " and so is the mean." if "the mean" in estimated and not test.presamples else "."
    if estimated:
        text += (
            f" Here {' and '.join(estimated)} {'are' if len(estimated) > 1 else 'is'} estimated, "
            "which moves coverage slightly."
        )
    if test.profile:
        text += (
            " The test cannot see the variance's scale, so intervals that depend on it are "
            "widened and approximate."
        )
    return {"guarantee": "conservative" if test.presamples else "exact", "assumption": text}


def _pointer(betas: np.ndarray) -> list[str]:
    hint = (
        "This region says little about beta. statistic='robust' has the same guarantee and is "
        "usually far tighter."
    )
    return [hint] if np.ptp(betas) > _WIDE_BETA else []


def _grid_notes(model: Model, grid: Any, table: np.ndarray, inside: np.ndarray) -> list[str]:
    columns = {name: model._named(table)[name] for name in grid}
    reached = [
        name
        for name, x in columns.items()
        if np.ptp(x) and np.isin([x.min(), x.max()], x[inside]).any()
    ]
    edge = [f"The region touches the edge of the grid in {', '.join(reached)}."] if reached else []
    steps = np.stack([np.unique(x, return_inverse=True)[1] for x in columns.values()], axis=-1)
    return pieces_note(count_pieces(steps.astype(float), inside)) + edge


def _presamples(presample: Any, sample: Sample) -> tuple[float, ...]:
    if presample is None:
        return ()
    if isinstance(presample, str):
        check_choice("presample", presample, ("union",))
        presample = sample.values.var() * _UNION_FACTORS
    values = as_floats("presample", presample).ravel()
    if not len(values) or not (np.isfinite(values) & (values > 0)).all():
        raise InputError("presample must be 'union' or a list of positive variances.")
    return tuple(values.tolist())


def _checked_permutations(permutations: Any, m: int | None, length: int, hold: int) -> np.ndarray:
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
