"""`study`: simulate many samples, apply methods to them, and summarise."""

import inspect
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from jaxgarch.core._api import DEFAULT_BURN
from jaxgarch.engine.batches import fit_slots
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.engine.draws import innovations, simulated, uniforms
from jaxgarch.errors import InputError
from jaxgarch.inference.points import as_params, as_points
from jaxgarch.inference.sample import check_model, fewest_for
from jaxgarch.limits import (
    MAX_LENGTH,
    MAX_TRIALS,
    check_choice,
    check_count,
    check_probability,
    check_seed,
)
from jaxgarch.models.model import Model
from jaxgarch.studies.methods import METHODS
from jaxgarch.studies.trials import Method, Trials


class _Plan(NamedTuple):
    source: Model
    params: np.ndarray
    noise: Any
    burn: int
    seed: int
    model: Model
    truth: np.ndarray
    nulls: np.ndarray
    points: np.ndarray
    level: float
    methods: list[tuple[str, Method]]


def _run_trials(plan: _Plan, length: int, chunk: range) -> dict[str, np.ndarray]:
    numbers, seeds, total = np.asarray(chunk), (plan.seed, 16 * length), plan.burn + length
    if plan.noise is None:
        noise = innovations(plan.source, plan.params[None], numbers, total, seeds)[0]
    else:
        noise = np.asarray(plan.noise(uniforms(numbers, total, seeds)), float)
        if noise.shape != (len(numbers), total):
            raise InputError(
                "noise must be a quantile function that maps an array of uniforms to one of the "
                "same shape."
            )
    returns = simulated(plan.source, plan.params, noise, plan.burn, None)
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


def _method(entry: Any, position: int) -> tuple[str, Method]:
    if callable(entry):
        return getattr(entry, "__name__", f"method{position}"), entry
    if not isinstance(entry, str | Mapping):
        raise InputError(
            f"methods[{position}] must be a name, a mapping with `name`, or a function."
        )
    options = {"name": entry} if isinstance(entry, str) else dict(entry)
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


def study(
    model: Model | None,
    params: Any,
    *,
    n: int | Iterable[int],
    methods: Any = ("fit",),
    trials: int = 1000,
    level: float = 0.9,
    fit_model: Model | None = None,
    noise: Any = None,
    null: Any = None,
    points: Any = None,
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
    fitted, point = (
        source if fit_model is None else check_model(fit_model),
        as_params(source, params),
    )
    if source._regressors or fitted._regressors:
        raise InputError(
            "A study cannot simulate regressors. Use jg.simulate and jg.fit_many for such a model."
        )
    given = dict(zip(source.names, point, strict=True))
    if absent := [
        name
        for name in fitted.free_names
        if name not in given
        and not name.startswith(("mu", "ar", "ma", "alpha", "beta", "gamma", "skew"))
    ]:
        raise InputError(
            f"fit_model has {', '.join(absent)}, for which params gives no true value."
        )
    truth = np.array([{**given, **dict(fitted.fixed)}.get(name, 0.0) for name in fitted.names])
    tables = [
        np.empty((0, len(truth))) if x is None else as_points(fitted, x, name)
        for name, x in (("null", null), ("points", points))
    ]
    chosen = [
        _method(entry, k)
        for k, entry in enumerate(
            [methods] if isinstance(methods, str | Mapping) or callable(methods) else methods
        )
    ]
    if len({label for label, _ in chosen}) != len(chosen) or not chosen:
        raise InputError("methods must list at least one method, each with its own label.")
    if noise is not None and not callable(getattr(noise, "ppf", noise)):
        raise InputError("noise must be a quantile function or a SciPy distribution.")
    lengths = [
        check_count("n", x, fewest_for(fitted), MAX_LENGTH)
        for x in (n if isinstance(n, Iterable) else [n])
    ]
    trials, burn = (
        check_count("trials", trials, 1, MAX_TRIALS),
        check_count("burn", burn, 0, MAX_LENGTH),
    )
    plan = _Plan(
        source,
        point,
        getattr(noise, "ppf", noise),
        burn,
        check_seed(seed),
        fitted,
        truth,
        tables[0],
        tables[1],
        check_probability("level", level),
        chosen,
    )
    noise_values = (
        None if noise is None else np.asarray(plan.noise(np.linspace(0.01, 0.99, 9)[None]), float)
    )
    # Methods that refit or scan get small chunks, so that progress, checkpoints and Ctrl-C stay
    # prompt.
    light = all(
        getattr(method, "func", None) in (METHODS["fit"], METHODS["ellipsoid"])
        for _, method in chosen
    )

    frames = []
    with running(run, ("study", plan, noise_values, lengths, trials)):
        for length in lengths:
            size = fit_slots(length + burn) if light else 64 if len(plan.points) else 256
            found = map_chunks(
                partial(_run_trials, plan, length),
                range(trials),
                size=size,
                unit="trials",
                least=min(size, 64 if light else 16),
            )
            if raw:
                frames.append(pd.DataFrame({"n": length, "trial": np.arange(trials), **found}))
                continue
            rows = []
            for key in _in_order(found, [label for label, _ in chosen]):
                label, _, rest = key.rpartition("/")
                metric, _, parameter = rest.partition(":")
                rows += [
                    (length, label.replace("/", " "), name, parameter, *figures)
                    for name, *figures in _summary(found[key], metric)
                ]
            frames.append(
                pd.DataFrame(
                    rows,
                    columns=["n", "method", "metric", "parameter", "value", "std_error", "trials"],
                )
            )
    return pd.concat(frames, ignore_index=True)
