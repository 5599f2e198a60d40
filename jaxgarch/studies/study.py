"""`study`: simulate many samples, apply methods to them, and summarise."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple, Protocol, Unpack, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgarch.defaults import DEFAULT_BURN
from jaxgarch.engine.batches import fit_slots
from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import RunOptions, current, running
from jaxgarch.engine.draws import innovations, simulated, uniforms
from jaxgarch.engine.launch import slots
from jaxgarch.errors import InputError, warn
from jaxgarch.inference.scope.criterion import MEAN_SCALED_NOTE
from jaxgarch.kernels.scope.alternatives import MeanScaledRobust
from jaxgarch.limits import (
    MAX_LENGTH,
    MAX_TRIALS,
    check_burn,
    check_choice,
    check_count,
    check_permutations,
    check_permuted_values,
    check_probability,
    check_seed,
)
from jaxgarch.models.model import Model
from jaxgarch.models.structure import observed_columns, start_values
from jaxgarch.series.points import PointsLike, as_params, as_points
from jaxgarch.series.sample import check_model, fewest_for
from jaxgarch.studies.methods import METHODS
from jaxgarch.studies.trials import Method, Stream, Trials, stream_seeds

Quantile = Callable[[np.ndarray], ArrayLike]
MethodChoice = str | Mapping[str, object] | Method
_COLUMNS = ["n", "method", "metric", "parameter", "value", "std_error", "trials"]


def _summary(values: np.ndarray, metric: str) -> Iterable[tuple[str, float, float, int]]:
    """(metric, value, Monte Carlo standard error, trials with a finite value)."""
    x = values[np.isfinite(values)].astype(float)

    def mean(x: np.ndarray) -> tuple[float, float, int]:
        error = x.std(ddof=1) / np.sqrt(len(x)) if len(x) > 1 else np.nan
        return x.mean() if len(x) else np.nan, error, len(x)

    yield metric, *mean(x)
    if metric == "bias":
        square, error, count = mean(x * x)
        yield "rmse", np.sqrt(square), error / (2 * np.sqrt(square) + 1e-300), count
    if metric.endswith("width") and len(x):
        # Half the distance between the order statistics one binomial deviation from the middle.
        low, middle, high = np.quantile(x, 0.5 + np.array([-0.5, 0, 0.5]) / np.sqrt(len(x)))
        yield f"median_{metric}", middle, (high - low) / 2, len(x)


def _in_order(keys: Iterable[str], labels: list[str]) -> list[str]:
    """Keys such as "lr/hybrid/size", grouped by method in the caller's order."""
    by_name = sorted(keys, key=lambda key: key.rpartition("/"))
    return [key for label in labels for key in by_name if key.startswith(f"{label}/")]


def tidy_table(found: dict[str, np.ndarray], labels: list[str], length: int) -> pd.DataFrame:
    """`found` is keyed by "method/metric" or "method/metric:parameter"."""
    rows = []
    for key in _in_order(found, labels):
        label, _, rest = key.rpartition("/")
        metric, _, parameter = rest.partition(":")
        for name, *figures in _summary(found[key], metric):
            rows.append((length, label.replace("/", " "), name, parameter, *figures))
    return pd.DataFrame(rows, columns=_COLUMNS)


class Distribution(Protocol):
    def ppf(self, q: np.ndarray, /) -> ArrayLike: ...


class _StudyPlan(NamedTuple):
    source: Model
    params: np.ndarray
    noise: Quantile | None
    burn: int
    seed: int
    model: Model
    truth: np.ndarray
    nulls: np.ndarray
    points: np.ndarray
    level: float
    methods: list[tuple[str, Method]]

    def identity(self) -> tuple[object, ...]:
        simulation = (self.source, self.params, self.noise, self.burn, self.seed)
        return (
            *simulation,
            self.model,
            self.truth,
            self.nulls,
            self.points,
            self.level,
            self.methods,
        )


def _run_trials(plan: _StudyPlan, length: int, chunk: range) -> Outputs:
    numbers = np.asarray(chunk)
    seeds = stream_seeds(plan.seed, length, Stream.RETURNS)
    total = plan.burn + length
    if plan.noise is None:
        noise = innovations(plan.source, plan.params[None], numbers, total, seeds)[0]
    else:
        noise = np.asarray(plan.noise(uniforms(numbers, total, seeds)), float)
        if noise.shape != (len(numbers), total):
            raise InputError(
                "noise must be a quantile function that maps an array of uniforms to one of the "
                "same shape."
            )
    returns = simulated(plan.source, plan.params, noise, plan.burn, None).returns
    if not np.isfinite(returns).all():
        raise InputError(
            "The simulated returns overflow, because the process is explosive. Shorten n and burn."
        )
    trials = Trials(
        returns,
        numbers,
        plan.model,
        plan.truth,
        plan.nulls,
        plan.points,
        plan.level,
        plan.seed,
        plan.burn,
    )
    found = {}
    for label, method in plan.methods:
        metrics = method(trials)
        if not isinstance(metrics, Mapping) or any(
            np.shape(x) != numbers.shape for x in metrics.values()
        ):
            raise InputError(
                f"The method {label} must return a dict of arrays with one value for each trial."
            )
        found.update({f"{label}/{name}": np.asarray(x) for name, x in metrics.items()})
    return found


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


def _truth(fitted: Model, given: dict[str, float]) -> np.ndarray:
    """The true point in the fitted model, where coefficients that the true one lacks are zero."""
    vanishing = ("mu", "ar", "har", "ma", "alpha", "beta", "gamma", "skew")
    if absent := [x for x in fitted.free_names if x not in given and not x.startswith(vanishing)]:
        raise InputError(
            f"fit_model has {', '.join(absent)}, for which params gives no true value."
        )
    # The skew of a symmetric law is where its search starts, which need not be zero.
    known = {"skew": start_values(fitted).get("skew", 0.0), **given, **dict(fitted.fixed)}
    return np.array([known.get(name, 0.0) for name in fitted.names])


def _run_length(plan: _StudyPlan, length: int, trials: int) -> Outputs:
    # Methods that refit or scan get small chunks, which keeps checkpoints and Ctrl-C prompt.
    light = (METHODS["fit"], METHODS["ellipsoid"])
    if all(getattr(method, "func", None) in light for _, method in plan.methods):
        size, least = fit_slots(length + plan.burn), 64
    else:
        size, least = slots(32 * (length + plan.burn), 64 if len(plan.points) else 256), 16
    task = partial(_run_trials, plan, length)
    return map_chunks(task, range(trials), size=size, unit="trials", least=min(size, least))


def _as_begun(plan: _StudyPlan) -> _StudyPlan:
    """A study from format 1 is finished with the robust statistic that it began with."""
    methods = []
    for label, method in plan.methods:
        options = getattr(method, "keywords", {})
        if (
            getattr(method, "func", None) is METHODS["scope"]
            and options.get("statistic") == "robust"
        ):
            warn(MEAN_SCALED_NOTE)
            method = partial(METHODS["scope"], **{**options, "statistic": MeanScaledRobust()})
        methods.append((label, method))
    return plan._replace(methods=methods)


def study(
    model: Model | None,
    params: PointsLike,
    *,
    n: int | Iterable[int],
    methods: MethodChoice | Iterable[MethodChoice] = ("fit",),
    trials: int = 1000,
    level: float = 0.9,
    fit_model: Model | None = None,
    noise: Quantile | Distribution | None = None,
    null: PointsLike | None = None,
    points: PointsLike | None = None,
    burn: int = DEFAULT_BURN,
    seed: int = 0,
    raw: bool = False,
    **run: Unpack[RunOptions],
) -> pd.DataFrame:
    """Measure methods on samples simulated from `model` at `params`.

    Gives a tidy table with the columns n, method, metric, parameter, value, std_error and trials.

    Args:
        n: One sample size or several.
        methods: "fit", "ellipsoid", "scope", "lr" or "bootstrap"; a mapping with such a `name`, a
            `label` and options; or a function of a `Trials`.
        fit_model: The model that the methods assume, if it is not the true one.
        noise: A quantile function, or a SciPy distribution, to use in place of the model's law.
        null: False points, for power.
        points: Points over which each region's relative area and widths are measured.
        raw: Give each trial's values, a column for each, in place of the summary.
    """
    source = check_model(model)
    fitted = source if fit_model is None else check_model(fit_model)
    point = as_params(source, params)
    if observed_columns(source) or observed_columns(fitted):
        raise InputError(
            "A study's trials hold returns alone, with no regressors or realized measure. Use "
            "jg.simulate and jg.fit for such a model."
        )
    quantile = getattr(noise, "ppf", noise)
    if quantile is not None and not callable(quantile):
        raise InputError("noise must be a quantile function or a SciPy distribution.")
    no_points = np.empty((0, len(fitted.names)))
    plan = _StudyPlan(
        source=source,
        params=point,
        noise=quantile,
        burn=check_burn(burn),
        seed=check_seed(seed),
        model=fitted,
        truth=_truth(fitted, dict(zip(source.names, point, strict=True))),
        nulls=no_points if null is None else as_points(fitted, null, "null"),
        points=no_points if points is None else as_points(fitted, points, "points"),
        level=check_probability("level", level),
        methods=_labelled_methods(methods),
    )
    sizes = n if isinstance(n, Iterable) else [n]
    lengths = [check_count("n", size, fewest_for(fitted), MAX_LENGTH) for size in sizes]
    trials = check_count("trials", trials, 1, MAX_TRIALS)
    for _, method in plan.methods:
        if isinstance(method, partial) and method.func is METHODS["scope"]:
            m = check_permutations(method.keywords.get("m", 100))
            check_permuted_values(m, max(lengths, default=0))
    # Two laws can share a function's name, so a checkpoint tells them apart by their values.
    quantiles = quantile and np.asarray(quantile(np.linspace(0.01, 0.99, 9)[None]), float)

    frames = []
    with running(run, ("study", plan.identity(), quantiles, lengths, trials)):
        plan = _as_begun(plan) if current().begun == 1 else plan
        for length in lengths:
            found = _run_length(plan, length, trials)
            if raw:
                frames.append(pd.DataFrame({"n": length, "trial": np.arange(trials), **found}))
            else:
                frames.append(tidy_table(found, [label for label, _ in plan.methods], length))
    return pd.concat(frames, ignore_index=True)
