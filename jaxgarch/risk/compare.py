"""`compare`: score several models' forecasts of one series or portfolio."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Unpack, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgarch.defaults import DEFAULT_TAIL
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import RunOptions, current, running
from jaxgarch.engine.launch import slots
from jaxgarch.errors import InputError, JaxgarchWarning, warn
from jaxgarch.fitting.fit_many import Fits
from jaxgarch.fitting.fit_result import Fit
from jaxgarch.labels import distinct_labels
from jaxgarch.limits import (
    MAX_COMPARED_MODELS,
    MAX_LENGTH,
    MAX_PERMUTATIONS,
    MAX_SIMULATED_VALUES,
    check_choice,
    check_count,
    check_limit,
    check_probability,
    check_seed,
)
from jaxgarch.models.model import Model
from jaxgarch.models.structure import observed_columns
from jaxgarch.multivariate.data.labels import Weights
from jaxgarch.multivariate.fit import fit_dcc
from jaxgarch.multivariate.result import DCCFit
from jaxgarch.multivariate.spec import DCCSpec
from jaxgarch.notes import Note, about
from jaxgarch.risk.comparison import (
    GAP_COLUMNS,
    LOSSES,
    STATISTICS,
    Comparison,
    confidence_set_p_values,
    diebold_mariano,
    resampled_means,
)
from jaxgarch.risk.predictive import History, history_of
from jaxgarch.risk.rolling import Rolling, Windows, rolled
from jaxgarch.risk.tails import RiskQuery
from jaxgarch.series.arrays import one_series, place
from jaxgarch.series.dated import check_same_start
from jaxgarch.series.ordering import periods_of
from jaxgarch.series.regressors import Regressors, aligned_column
from jaxgarch.series.sample import check_model
from jaxgarch.series.slips import OTHER_UNITS, variance_ratio
from jaxgarch.wording import either, option

Candidates = Iterable[Model | Fit | DCCFit] | Mapping[str, Model | Fit | DCCFit]

_USUAL_WINDOW, _FEWEST_FORECASTS, _FEW_FORECASTS = 1000, 20, 250


def _label_choices(spec: Model | DCCSpec) -> tuple[str, ...]:
    if isinstance(spec, Model):
        return spec.variance.label, f"{spec.variance.label} {spec.dist.label}", str(spec)
    own = f"{spec.correlation.upper()} {spec.dist}"
    return spec.correlation.upper(), own, *(f"{own}; {x}" for x in _label_choices(spec.model))


def _margin_model(candidate: Model | Fit | DCCFit) -> Model:
    owner = candidate.margins if isinstance(candidate, DCCFit) else candidate
    return owner.model if isinstance(owner, Fit | Fits) else check_model(owner)


def _histories(
    returns: ArrayLike | Fit | DCCFit,
    models: Candidates,
    regressors: Regressors | None,
    weights: Weights,
) -> dict[str, History]:
    entries = models.values() if isinstance(models, Mapping) else models
    listed = list(entries) if isinstance(entries, Iterable) else []
    if len(listed) < 2:
        raise InputError(
            "A comparison needs two models or more. "
            + either("Pass a list of them.", "List more in --families or --dists.")
        )
    check_limit(f"There are {len(listed):,} models", len(listed), MAX_COMPARED_MODELS)
    own = list(map(_margin_model, listed))
    if regressors is not None and not any(map(observed_columns, own)):
        raise InputError("regressors were given, but no model names any.")
    of_panel = weights is not None or any(isinstance(x, DCCFit) for x in listed)
    if of_panel and not isinstance(returns, Fit | DCCFit):
        widest = max(own, key=lambda model: len(observed_columns(model)))
        returns, regressors = fit_dcc(returns, widest, regressors=regressors), None
    columns = [regressors if observed_columns(model) else None for model in own]
    histories = [
        history_of(returns, x, given, weights) for x, given in zip(listed, columns, strict=True)
    ]
    check_same_start(history.index for history in histories)
    specs = [history.spec for history in histories]
    if len(set(specs)) < len(specs):
        raise InputError(f"{max(specs, key=specs.count)} is listed twice. Leave one out.")
    labels = (
        [(str(x),) for x in models]
        if isinstance(models, Mapping)
        else list(map(_label_choices, specs))
    )
    return dict(zip(distinct_labels(labels), histories, strict=True))


def _checked_proxy(
    proxy: ArrayLike, returns: ArrayLike, count: int
) -> tuple[np.ndarray, list[Note]]:
    """The proxy in the last `count` periods that have a return, and any doubt about it."""
    values, index = one_series(returns)
    stop = int(np.flatnonzero(~np.isnan(values))[-1]) + 1
    rows = slice(stop - count, stop)
    found = aligned_column("proxy", proxy, periods_of(returns, len(index)), rows)
    if (found < 0).any():
        bad = place(index, rows.start + int(np.argmax(found < 0)))
        raise InputError(f"The proxy is negative at {bad}, but must measure a variance.")
    if 1 / OTHER_UNITS < (ratio := variance_ratio(found, values[rows])) < OTHER_UNITS:
        return found, []
    note = Note(
        "mixed_units",
        f"The proxy is about {ratio:.2g} times the returns' variance, so it seems to be in other "
        "units. The losses then favour whichever model errs the same way. Rescale it.",
    )
    warn(note)
    return found, [note]


def _losses(result: Rolling, proxy: np.ndarray | None) -> dict[str, pd.Series]:
    """A squared return is a proxy for the second moment, to which the mean adds its square."""
    table = result.forecasts
    outcome, expected = table["return"], table.volatility**2
    seen, expected = (
        (outcome**2, expected + table["mean"] ** 2) if proxy is None else (proxy, expected)
    )
    room = outcome + table["var"]
    with np.errstate(all="ignore"):
        found = (
            np.log(expected) + seen / expected,
            (seen - expected) ** 2,
            room * (result.tail - (room < 0)),
            (np.maximum(-room, 0) / result.tail + table["var"]) / table.es + np.log(table.es) - 1,
        )
    return dict(zip(LOSSES, found, strict=True))


def _scores(losses: pd.DataFrame, resampled: np.ndarray, statistic: str) -> pd.DataFrame:
    """One loss's rows. A model with a loss that is not finite gets a p-value of zero."""
    values = losses.to_numpy()
    scored = np.isfinite(values).all(axis=0)
    with np.errstate(all="ignore"):
        means = values.mean(axis=0)
        gaps = [diebold_mariano(column - values[:, 0]) for column in values.T[1:]]
    table = pd.DataFrame([(0.0, np.nan, np.nan, np.nan), *gaps], losses.columns, GAP_COLUMNS)
    table.insert(0, "mean_loss", means)
    p_values = np.zeros(len(means))
    p_values[scored] = confidence_set_p_values(means[scored], resampled[:, scored], statistic)
    return table.assign(mcs_p_value=p_values)


def _notes(results: dict[str, Rolling], losses: pd.DataFrame) -> list[Note]:
    """The models' own notes, with those that all share given once."""
    owners: dict[Note, list[str]] = {}
    for name, result in results.items():
        for note in result.notes:
            owners.setdefault(note, []).append(name)
        if broken := int((~np.isfinite(losses.xs(name, axis=1, level=1))).any(axis=1).sum()):
            text = Note(
                "poor_refits", f"{broken} forecasts have no finite loss, which rules the model out."
            )
            owners.setdefault(text, []).append(name)
    notes = [
        note if len(names) == len(results) else about("; ".join(names), note)
        for note, names in owners.items()
    ]
    if len(losses) < _FEW_FORECASTS:
        notes.append(
            Note(
                "few_forecasts",
                f"With only {len(losses)} forecasts, the tests have little power and rough "
                "p-values.",
            )
        )
    return notes


def compare(
    returns: ArrayLike | Fit | DCCFit,
    models: Candidates,
    *,
    weights: Weights = None,
    window: int | None = None,
    step: int = 1,
    expanding: bool = False,
    tail: float = DEFAULT_TAIL,
    method: str = "analytic",
    proxy: ArrayLike | None = None,
    level: float = 0.9,
    statistic: str = "range",
    replicates: int = 4999,
    block: int | None = None,
    seed: int = 0,
    regressors: Regressors | None = None,
    **run: Unpack[RunOptions],
) -> Comparison:
    """Refit each model on moving windows, and test whose forecasts of the next period are best.

    With h the variance forecast, x its proxy, r the return, q minus the VaR at the tail p, and e
    the ES, the losses are:

    - `qlike`: log h + x / h, the usual first choice.
    - `squared`: (x - h)^2, which a few large returns decide.
    - `quantile`: (r - q) (p - [r < q]).
    - `fissler_ziegel`: (max(q - r, 0) / p - q) / e + log e - 1.

    The tests need large samples and windows of one length. A proxy must be unbiased, so one that
    covers trading hours alone favours low forecasts.

    Args:
        returns: A series, a panel for a portfolio, or a fit of either.
        models: The models, which a mapping names. The first is the benchmark. A fit stands for its
            specification. In a portfolio, a `Model` replaces the margins of `returns`' own.
        weights, window, step, expanding, tail, method: As in `rolling`. The window is by default
            half the returns, and 1,000 at most.
        proxy: Each period's measured variance, such as a realized one, in the returns' units
            squared. By default the squared return, which is noisier.
        level: The confidence set's coverage.
        statistic: The set's test, "range" or "max".
        replicates, block: The stationary bootstrap's resamples, and its mean block length, which
            is by default the root of the number of forecasts.
        regressors: The columns that any of the models names.

    Examples:
        >>> import jaxgarch as jg
        >>> models = {"garch": jg.Model(), "gjr": jg.Model(jg.GJR())}
        >>> jg.compare(jg.example_returns(), models, step=100).confidence_set("qlike")
        ['gjr']
    """
    named = _histories(returns, models, regressors, weights)
    check_choice("statistic", statistic, STATISTICS)
    level, seed = check_probability("level", level), check_seed(seed)
    replicates = check_count("replicates", replicates, 19, MAX_PERMUTATIONS)
    pairs, most = replicates * len(named) ** 2, MAX_SIMULATED_VALUES // 10
    request = f"{option('replicates')} times the models squared is {pairs:,}"
    check_limit(request, pairs, most, f"Lower {option('replicates')}.")
    first = next(iter(named.values()))
    total, fewest = len(first.index), max(history.fewest for history in named.values())
    window = max(min(_USUAL_WINDOW, total // 2), fewest) if window is None else window
    count = total - check_count("window", window, fewest, MAX_LENGTH)
    if count < _FEWEST_FORECASTS:
        raise InputError(
            f"{option('window')} is {window}, which leaves {max(count, 0)} of the {total} returns "
            f"to forecast, and a comparison needs {_FEWEST_FORECASTS}. Lower it."
        )
    block = int(np.sqrt(count)) if block is None else check_count("block", block, 1, count)
    if isinstance(returns, Fit | DCCFit) or first.weights is not None:
        returns = pd.Series(first.returns, first.index)
    seen, doubts = (
        (None, []) if proxy is None else _checked_proxy(proxy, cast(ArrayLike, returns), count)
    )
    windows = (window, step, expanding, tail, method)
    data = [history.identity() for history in named.values()]
    settings = (
        "compare",
        [history.model for history in named.values()],
        data,
        windows,
        seen,
        replicates,
        block,
        seed,
    )
    with running(run, settings):
        # The checks above have warned of the data, and failed fits are reported by name below.
        with warnings.catch_warnings(action="ignore", category=JaxgarchWarning):
            query = RiskQuery(method, tail=tail)
            results = {
                name: rolled(Windows(x, window, step, expanding, query), {})
                for name, x in named.items()
            }
        each = {name: _losses(result, seen) for name, result in results.items()}
        scored = LOSSES if current().begun >= 3 else LOSSES[:3]
        losses = pd.concat(
            {(loss, name): each[name][loss] for loss in scored for name in named},
            axis=1,
            names=["loss", "model"],
        )
        task = partial(resampled_means, np.nan_to_num(losses, posinf=0, neginf=0), block, seed)
        size = slots(96 * count, 256)
        means = map_chunks(task, range(replicates), size=size, unit="resamples")["means"]
    parts = zip(scored, np.split(means, len(scored), axis=1), strict=True)
    table = pd.concat({x: _scores(losses[x], own, statistic) for x, own in parts}, names=["loss"])
    table["in_set"] = table.mcs_p_value > 1 - level + 1e-12
    if failed := [name for name, x in results.items() if not x.forecasts.converged.all()]:
        warn(
            Note(
                "poor_refits",
                f"Some fits of {'; '.join(failed)} did not converge. The notes count them.",
            )
        )
    return Comparison(table, losses, results, level, (*doubts, *_notes(results, losses)))
