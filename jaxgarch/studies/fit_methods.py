"""The methods of a study that start from each trial's `Fit`: the intervals and the tests."""

from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd

from jaxgarch.defaults import DEFAULT_AIMED_M, DEFAULT_BURN, DEFAULT_TAIL, RESIDUAL_METHODS
from jaxgarch.engine.batches import trait_at
from jaxgarch.errors import InputError
from jaxgarch.fitting.fit_result import Fit, evaluation_of
from jaxgarch.fitting.long_run import half_lives
from jaxgarch.inference.aimed.aims import aimed_test
from jaxgarch.inference.hypotheses.breaks import break_rows, tested_break
from jaxgarch.inference.hypotheses.nesting import Null, law_names
from jaxgarch.inference.hypotheses.restrictions import checked_request, tested_restriction
from jaxgarch.inference.hypotheses.result import RestrictionTest
from jaxgarch.inference.specification import FAULTS, USUAL_ORDERINGS, misfits
from jaxgarch.interval_table.build import TableRequest, tables_of
from jaxgarch.interval_table.quantities import AHEAD, OwnFunction, Quantities, chosen_rows
from jaxgarch.kernels.loops import rows_of
from jaxgarch.limits import (
    MAX_AIMED_PERMUTATIONS,
    check_choice,
    check_count,
    check_permuted_values,
    check_probability,
    check_replicates,
)
from jaxgarch.models.model import parameters_of
from jaxgarch.models.parameter import typical_point
from jaxgarch.models.structure import by_name, lacks_moment, regressors_of, stacked, start_values
from jaxgarch.studies.trials import Metrics, Stream, Trials, is_check, own_entropy, samples_of

SHARING_INTERVALS = 16
"""This many trials share the permutations of `intervals`, and so its launches."""


def _own_seed(trials: Trials, number: int) -> int:
    return int(own_entropy(samples_of(trials).seeds(Stream.TESTS), number).generate_state(1)[0])


def ends_metrics(name: str, lower: np.ndarray, upper: np.ndarray, true: object) -> Metrics:
    """A missing interval counts as a miss. With no true value, there is only a width."""
    true = np.asarray(true, float)
    with np.errstate(invalid="ignore"):
        metrics = {f"interval_width:{name}": upper - lower}
    if np.isnan(true).all():
        return metrics
    metrics[f"interval_coverage:{name}"] = (lower <= true) & (true <= upper)
    if name in AHEAD:
        metrics[f"relative_width:{name}"] = (upper - lower) / np.abs(true)
    return metrics


@np.errstate(all="ignore")
def _true_value(trials: Trials, what: str | OwnFunction) -> float:
    """A row at the true parameters, unless it depends on a shape that has no true value."""
    model = trials.model
    known = {k: x for k, x in by_name(model, trials.truth).items() if not np.isnan(x)}
    if isinstance(what, str) and what in model.names:
        return known.get(what, np.nan)
    if set(model.names) - {*known, *law_names(model)}:
        return np.nan
    guesses = (start_values(model), typical_point(parameters_of(model)))
    table = np.array([stacked(model, guess | known) for guess in guesses])
    if isinstance(what, OwnFunction):
        values = what(table)
    elif what == "half_life":
        values = half_lives(model, table)
    elif what == "persistence":
        values = trait_at(model, what, table)
    elif lacks_moment(model, by_name(model, table[0])) or model.variance._dated:
        return np.nan
    else:
        values = np.sqrt(trait_at(model, "long_run_variance", table))
    return values[0] if np.isclose(values[0], values[1], 1e-9, 0) else np.nan


def intervals(
    trials: Trials,
    *,
    quantities: Quantities = None,
    tail: float = DEFAULT_TAIL,
    method: str = "historical",
    m: int = DEFAULT_AIMED_M,
) -> Metrics:
    """The coverage and width of each row, and of the asymptotic interval beside it."""
    model, (count, length) = trials.model, trials.returns.shape
    check_choice("method", method, RESIDUAL_METHODS)
    test, rows = aimed_test(model, length, trials.level, m), chosen_rows(model, quantities)
    request = TableRequest(
        rows, trials.level, check_probability("tail", tail), test, 0, None, method
    )
    if is_check(trials):
        return {}
    samples, apart = samples_of(trials), regressors_of(model)
    ahead = samples.true_risk().next_columns or {}
    future = {x: ahead[x] for x in apart} if apart and set(apart) <= set(ahead) else None
    if apart and future is None:
        request = request._replace(rows=(rows := {k: x for k, x in rows.items() if x not in AHEAD}))
    groups = trials.numbers // (1 if apart else SHARING_INTERVALS)
    numbers = np.full((count, len(rows), 5), np.nan)
    for group in np.unique(groups[list(samples.labelled)]) if rows else ():
        own = [row for row in samples.labelled if groups[row] == group]
        asked = request._replace(seed=_own_seed(trials, group), future=rows_of(future, own[0]))
        fits = np.array([samples.labelled[row] for row in own], object)
        numbers[own] = tables_of(asked, fits)["numbers"]
    risk, metrics = trials.true_risk(tail), Metrics()
    for (name, what), (_, *ends) in zip(rows.items(), numbers.transpose(1, 2, 0), strict=True):
        true = risk.get(str(what), np.nan) if what in AHEAD else _true_value(trials, what)
        true = samples.stated.get(name, true)
        metrics |= ends_metrics(name, ends[0], ends[1], true)
        if name not in ("var", "es"):
            usual = ends_metrics(name, ends[2], ends[3], true)
            metrics |= {f"asymptotic/{key}": x for key, x in usual.items()}
    return metrics


def _decisions(trials: Trials, p_values: Callable[[Fit, int], list[float]], *keys: str) -> Metrics:
    """Each trial has its own seed. One that cannot be tested has no decision, and is counted."""
    values = np.full((len(keys), len(trials.numbers)), np.nan)
    for row, fit in samples_of(trials).labelled.items():
        values[:, row] = p_values(fit, _own_seed(trials, trials.numbers[row]))
    rejected = np.where(np.isnan(values), np.nan, values <= 1 - trials.level + 1e-12)
    metrics = {key.format("rejection"): x for key, x in zip(keys, rejected, strict=True)}
    return metrics | {keys[0].format("p_value"): values[0]}


def _with_chi_square(trials: Trials, test: Callable[[Fit, int], RestrictionTest]) -> Metrics:
    def p_values(fit: Fit, seed: int) -> list[float]:
        try:
            result = test(fit, seed)
        except InputError:
            return [np.nan, np.nan]
        return [result.p_value, result.p_asymptotic]

    return _decisions(trials, p_values, "{}", "chi-square/{}")


def specification_test(trials: Trials, *, m: int = USUAL_ORDERINGS) -> Metrics:
    check_permuted_values(check_count("m", m, 2, MAX_AIMED_PERMUTATIONS), trials.returns.shape[1])

    def p_values(fit: Fit, seed: int) -> list[float]:
        (misfit,) = misfits([evaluation_of(fit)], seed, m)
        return [misfit.p_value, *misfit.p_values]

    keys = ["{}", *(f"{{}}:{fault}" for fault in FAULTS)]
    return {} if is_check(trials) else _decisions(trials, p_values, *keys)


def restriction_test(
    trials: Trials, *, null: Null | None = None, method: str = "bootstrap", replicates: int = 99
) -> Metrics:
    """The search for the largest p-value stops once the null is sure to stand."""
    if null is None:
        raise InputError("The method restriction_test needs the option null, as {'gamma1': 0}.")
    length = trials.returns.shape[1]
    request = checked_request(trials.model, null, method, replicates, DEFAULT_BURN, length)
    request = request._replace(enough=1 - trials.level + 1e-12)
    if is_check(trials):
        return {}
    metrics = _with_chi_square(trials, lambda fit, seed: tested_restriction(fit, request, seed))
    return {key: x for key, x in metrics.items() if key != "p_value" or method == "bootstrap"}


def break_test(trials: Trials, *, at: Hashable = None, replicates: int = 99) -> Metrics:
    rows = break_rows(trials.model, pd.RangeIndex(trials.returns.shape[1]), at)
    settings = (rows, check_replicates(replicates, 1), DEFAULT_BURN)
    if is_check(trials):
        return {}
    return _with_chi_square(trials, lambda fit, seed: tested_break(fit, *settings, seed))
