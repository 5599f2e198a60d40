"""`study`: simulate many samples in each cell of a design, apply methods, and summarise."""

from __future__ import annotations

import inspect
from collections.abc import Hashable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple, Unpack, cast

import numpy as np
import pandas as pd

from jaxgarch.defaults import DEFAULT_BURN
from jaxgarch.engine.batches import fit_slots
from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.chunks import map_chunks, summarised
from jaxgarch.engine.context import RunOptions, current, running
from jaxgarch.engine.device_rows import on_host
from jaxgarch.engine.launch import slots
from jaxgarch.errors import InputError, warn
from jaxgarch.inference.scope.criterion import MEAN_SCALED_NOTE
from jaxgarch.interval_table.quantities import DERIVED, chosen_rows
from jaxgarch.kernels.scope.alternatives import MeanScaledRobust
from jaxgarch.limits import (
    MAX_LENGTH,
    MAX_TRIALS,
    check_burn,
    check_choice,
    check_count,
    check_limit,
    check_probability,
    check_seed,
)
from jaxgarch.models.laws import Law
from jaxgarch.models.model import Model
from jaxgarch.models.structure import observed_columns
from jaxgarch.notes import Note
from jaxgarch.series.points import Grid, PointsLike
from jaxgarch.series.sample import fewest_for
from jaxgarch.studies import fit_methods
from jaxgarch.studies.design import Cell, cells_of, point_by_names
from jaxgarch.studies.methods import METHODS
from jaxgarch.studies.noise import NoiseChoice
from jaxgarch.studies.summary import COLUMNS, block_summary, tidy_rows
from jaxgarch.studies.trials import Method, Trials
from jaxgarch.studies.truths import Draws, ModelTruth, TruthChoice, check_columns

MethodChoice = str | Mapping[str, object] | Method

# No more trials' values than this are held at once, unless the caller asks for them all.
BLOCK = 2**16
# Roughly what a trial costs, in fits, if a method refits or scans.
_FITS_IN_TRIAL = 20


class StudySettings(NamedTuple):
    """What all the cells share."""

    burn: int
    seed: int
    level: float
    methods: list[tuple[str, Method]]


def _built_in(method: Method) -> Any:
    function = getattr(method, "func", None)
    return function if function in METHODS.values() else None


def _trials(cell: Cell, shared: StudySettings, length: int, numbers: np.ndarray) -> Trials:
    returns, columns, risk = np.empty((0, length)), None, None
    if len(numbers):
        draws = Draws(length, shared.burn, numbers, cell.noise, shared.seed)
        returns, columns, risk = cell.truth.simulate(draws, cell.noise)
        check_columns(cell.model, columns, "the truth")
    if not all(_built_in(method) for _, method in shared.methods):
        returns, columns = on_host((returns, columns))
    tested = (cell.model, cell.true_point, cell.nulls, cell.points)
    truths = () if risk is None else (columns, risk, cell.stated)
    return Trials(returns, numbers, *tested, shared.level, shared.seed, shared.burn, *truths)


def _run_trials(cell: Cell, shared: StudySettings, length: int, chunk: range) -> Outputs:
    trials, values = _trials(cell, shared, length, np.asarray(chunk)), {}
    for label, method in shared.methods:
        metrics = method(trials)
        if not isinstance(metrics, Mapping) or any(
            np.shape(x) != (len(chunk),) for x in metrics.values()
        ):
            raise InputError(
                f"The method {label} must return a dict of arrays with one value for each trial."
            )
        values.update({f"{label}/{name}": np.asarray(x) for name, x in metrics.items()})
    return values


def _method(entry: object, position: int) -> tuple[str, Method]:
    if callable(entry):
        return getattr(entry, "__name__", f"method{position}"), entry
    if not isinstance(entry, str | Mapping):
        raise InputError(
            f"methods[{position}] must be a name, a mapping with `name`, or a function."
        )
    options: dict[str, Any] = {"name": entry} if isinstance(entry, str) else dict(entry)
    name = options.pop("name", None)
    check_choice(f"methods[{position}].name", name, METHODS)
    label = options.pop(
        "label",
        " ".join([name, *(x for x in options.values() if isinstance(x, str) and x != "all")]),
    )
    known = list(inspect.signature(METHODS[name]).parameters)[1:]
    if unknown := [key for key in options if key not in known]:
        raise InputError(
            f"methods[{position}].{unknown[0]} is not an option of {name}, which takes "
            f"{', '.join(['label', *known])}."
        )
    return label, partial(METHODS[name], **options)


def _labelled_methods(methods: object) -> list[tuple[str, Method]]:
    single = isinstance(methods, str | Mapping) or callable(methods)
    entries = [methods] if single else cast(Iterable[object], methods)
    chosen = [_method(entry, k) for k, entry in enumerate(entries)]
    if len({label for label, _ in chosen}) != len(chosen) or not chosen:
        raise InputError("methods must list at least one method, each with its own label.")
    return chosen


def _check_cell(cell: Cell, shared: StudySettings, length: int) -> None:
    """Whatever would stop the cell, before any has run. A generator is tried on two trials."""
    try:
        check_count("n", length, fewest_for(cell.model), MAX_LENGTH)
        if not isinstance(cell.truth, ModelTruth) or observed_columns(cell.model):
            _trials(cell, shared, length, np.arange(2)).true_risk()
        for _, method in shared.methods:
            if _built_in(method):
                method(_trials(cell, shared, length, np.arange(0)))
    except InputError as error:
        raise InputError(
            f"In the cell with {cell}: {error}" if cell.labels else str(error)
        ) from None


def _check_stated(cells: list[Cell], methods: list[tuple[str, Method]]) -> None:
    asked = [getattr(x, "keywords", {}) for _, x in methods if _built_in(x) is METHODS["intervals"]]
    known = {*DERIVED, *(name for cell in cells for name in cell.model.names)}
    known |= {x for own in asked for x in chosen_rows(cells[0].model, own.get("quantities"))}
    if unknown := [name for cell in cells for name in cell.stated if name not in known]:
        raise InputError(f"pseudo_true names {unknown[0]!r}, which no fitted model has.")


def _identity(cell: Cell, shared: StudySettings, plain: bool) -> tuple[object, ...]:
    """A `plain` study has one model, and no option that earlier releases lack."""
    truth, noise = cell.truth, cell.noise.quantile
    tested = (cell.model, point_by_names(truth, cell.model), cell.nulls, cell.points)
    given = filter(lambda x: x is not None, truth)
    known = (*given, noise, shared.burn, shared.seed, *tested, shared.level, shared.methods)
    # Two distributions can share a function's name, so their values tell them apart.
    quantiles = noise and np.asarray(noise(np.linspace(0.01, 0.99, 9)[None]), float)
    return known, quantiles, *([] if plain else [cell.noise[:2], cell.stated, str(cell)])


def _as_begun(cell: Cell, shared: StudySettings) -> tuple[Cell, StudySettings]:
    """A study from before format 3 is finished with the noise, truth and statistic that it had."""
    point = point_by_names(cell.truth, cell.model)
    if cell.noise[3:5] != (0, 1) or not np.array_equal(point, cell.true_point):
        text = (
            "This study was begun with an earlier version, which did not standardise the noise and "
            "took any parameter of the same name to be true. It is finished so. Start a new "
            "checkpoint for today's results."
        )
        warn(Note("earlier_version", text))
    methods = []
    for label, method in shared.methods:
        options = getattr(method, "keywords", {})
        robust = _built_in(method) is METHODS["scope"] and options.get("statistic") == "robust"
        if robust and current().begun == 1:
            warn(MEAN_SCALED_NOTE)
            method = partial(METHODS["scope"], **{**options, "statistic": MeanScaledRobust()})
        methods.append((label, method))
    noise = cell.noise._replace(mean=0.0, scale=1.0)
    return cell._replace(noise=noise, true_point=point), shared._replace(methods=methods)


def _only_fits(shared: StudySettings) -> bool:
    """Whether a trial costs one fit. The other methods refit or scan."""
    return all(_built_in(x) in (METHODS["fit"], METHODS["ellipsoid"]) for _, x in shared.methods)


def _values(cell: Cell, shared: StudySettings, length: int, numbers: range) -> Outputs:
    # Methods that refit or scan get small chunks, which keeps checkpoints and Ctrl-C prompt.
    if _only_fits(shared):
        size, least = fit_slots(length + shared.burn), 64
    else:
        size, least = slots(32 * (length + shared.burn), 64 if len(cell.points) else 256), 16
    if any(inspect.getmodule(_built_in(x)) is fit_methods for _, x in shared.methods):
        size = min(size, fit_methods.SHARING_INTERVALS)
    task = partial(_run_trials, cell, shared, length)
    return map_chunks(task, numbers, size=size, unit="trials", least=min(size, least))


def _blocks(cell: Cell, shared: StudySettings, length: int, trials: int) -> Iterator[Outputs]:
    def summary(numbers: range) -> Outputs:
        return block_summary(_values(cell, shared, length, numbers))

    if trials <= BLOCK or current().begun < 3:
        yield summary(range(trials))
        return
    count = -(-trials // BLOCK)
    for k in range(count):
        yield summarised(partial(summary, range(k * trials // count, (k + 1) * trials // count)))


def study(
    model: Model | Mapping[Hashable, TruthChoice] | TruthChoice | None,
    params: PointsLike | None = None,
    *,
    n: int | Iterable[int],
    methods: MethodChoice | Iterable[MethodChoice] = ("fit",),
    trials: int = 1000,
    level: float = 0.9,
    fit_model: Model | Mapping[Hashable, Model | None] | None = None,
    noise: NoiseChoice | Mapping[Hashable, NoiseChoice] = None,
    pseudo_true: Mapping[Hashable, Any] | None = None,
    null: PointsLike | None = None,
    points: PointsLike | None = None,
    grid: Grid | None = None,
    burn: int = DEFAULT_BURN,
    seed: int = 0,
    raw: bool = False,
    **run: Unpack[RunOptions],
) -> pd.DataFrame:
    """Measure methods on simulated samples, in every combination of the factors.

    Gives a tidy table with the columns n, method, metric, parameter, value, std_error and trials.
    A mapping for `model`, `noise` or `fit_model` is a factor, and adds the column `truth`, `noise`
    or `fit_model`. A metric that needs a true value is left out where there is none.

    These are the methods' options, and then their metrics:

    - "fit": `bias`, `rmse` and `converged`.
    - "ellipsoid" (`kind`), "scope" (`statistic`, `m`, `standardize`, `hold`, `scale`), "lr"
      (`test`, `replicates`) and "bootstrap" (`scheme`, `weights`, `replicates`, `kind`):
      `coverage`, `size`, `power` against each `null`, and `relative_area` and `width` over the
      `points`.
    - "intervals" (`quantities`, `tail`, `method`, `m`): `interval_coverage`, `interval_width` and
      `relative_width`. The ellipsoid and the bootstrap have the first two as well.
    - "specification_test" (`m`), "restriction_test" (`null`, `method`, `replicates`) and
      "break_test" (`at`, `replicates`): `rejection`.

    A parameter has a true value only if the fitted model can filter a series as the truth does. A
    value that is not finite is left out of its mean, but a missing interval counts as a miss. Cells
    with the same n share their random numbers, and each run of 64 trials shares ScoPe's
    permutations. Beyond 65,536 trials, a median is the mean of the blocks' medians.

    A generator returns an array with a row for each trial, or a mapping with `returns` and any of
    `regressors`, `variance` and `risk`. An extra last column is the next period's, and `risk` maps
    a tail to the true VaR and ES.

    Args:
        model, params: The true model and its parameters. In their place, a generator, which is a
            function of a `Draws`, or a mapping from labels to generators and (model, params).
            A `MIDAS` truth adds its series, as (model, params, regressors).
        n: One sample size or several.
        methods: "fit", "ellipsoid", "scope", "lr", "bootstrap", "intervals", "specification_test",
            "restriction_test" or "break_test"; a mapping with such a `name`, a `label` and
            options; or a function of a `Trials`.
        level: The nominal coverage. Tests reject at 1 - level.
        fit_model: The model that the methods assume, by default the true one.
        noise: In place of the model's own, a SciPy distribution, a quantile function, or a
            built-in one such as `{"dist": "t", "nu": 5}`. It is given mean 0 and variance 1.
        pseudo_true: Values to take as true, by name. Those in a mapping under a factor's label
            apply to the cells with that label.
        null: False points, for power. A mapping need name only what differs from the truth.
        points: Points over which each region's relative area and widths are measured.
        grid: In their place, values by name, with the rest at the truth. Combinations outside the
            parameter space are left out.
        raw: Give each trial's values, a column for each, in place of the summary.

    Examples:
        >>> import jaxgarch as jg
        >>> truth = {"mu": 0, "omega": 0.05, "alpha1": 0.1, "beta1": 0.85}
        >>> table = jg.study(jg.Model(), truth, n=[250, 1000], methods="scope", trials=200)
        >>> table.query("metric == 'coverage'").value.tolist()
        [0.9, 0.92]
    """
    if params is not None and not isinstance(model, Model | None):
        raise InputError(f"params needs a Model before it, not {type(model).__name__}.")
    if points is not None and grid is not None:
        raise InputError("Give points or grid, not both.")
    truths = (model, params) if isinstance(model, Model | None) else model
    level, sizes = check_probability("level", level), n if isinstance(n, Iterable) else [n]
    shared = StudySettings(check_burn(burn), check_seed(seed), level, _labelled_methods(methods))
    if not (lengths := [check_count("n", size, 1, MAX_LENGTH) for size in sizes]):
        raise InputError("n must list at least one sample size.")
    trials, frames = check_count("trials", trials, 1, MAX_TRIALS), []
    with running({**run, "checkpoint": None}):
        cells = cells_of((truths, noise, fit_model), len(lengths), pseudo_true, null, points, grid)
        total = len(cells) * trials
        check_limit(f"The design has {total:,} trials for each n", total, MAX_TRIALS, "Split it.")
        _check_stated(cells, shared.methods)
        for cell in cells:
            for length in lengths:
                _check_cell(cell, shared, length)
    plain = not (cells[0].labels or pseudo_true or isinstance(noise, str | Mapping | Law))
    identities = [part for cell in cells for part in _identity(cell, shared, plain)]
    with running(
        run,
        ("study", *identities, lengths, trials),
        fitted=total * sum(lengths) * (1 if _only_fits(shared) else _FITS_IN_TRIAL),
    ):
        if current().begun < 3:
            cells[0], shared = _as_begun(cells[0], shared)
        for cell in cells:
            for length in lengths:
                if raw:
                    values = _values(cell, shared, length, range(trials))
                    frame = pd.DataFrame({"trial": np.arange(trials), **values})
                else:
                    blocks = list(_blocks(cell, shared, length, trials))
                    rows = tidy_rows(blocks, [label for label, _ in shared.methods])
                    frame = pd.DataFrame(rows, columns=COLUMNS)
                for name, label in reversed({**cell.labels, "n": length}.items()):
                    frame.insert(0, name, pd.Series([label]).repeat(len(frame)).to_numpy())
                frames.append(frame)
    table = pd.concat([x for x in frames if len(x)] or frames, ignore_index=True)
    table.attrs["level"] = level
    return table
