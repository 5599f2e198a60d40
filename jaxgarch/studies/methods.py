"""The built-in methods of a study. Each handles a whole batch of trials at once."""

from typing import Any

import jax
import numpy as np
from scipy import special

from jaxgarch.engine.batches import (
    filtered,
    fit_pool,
    fit_slots,
    information_at,
    loglik_at,
    profiled,
)
from jaxgarch.engine.draws import innovations, orders_for
from jaxgarch.fitting.covariance import check_kind, usable_covariances
from jaxgarch.inference.bootstrap.result import KINDS, check_enough, interval_ends
from jaxgarch.inference.bootstrap.samples import METHODS as SCHEMES
from jaxgarch.inference.bootstrap.samples import (
    WEIGHTS,
    draw_weights,
    resampled,
    simulated_pool,
    weight_spread,
    weighted_pool,
)
from jaxgarch.inference.lr.point_test import (
    Design,
    check_nulls,
    count_exceedances,
    likelihood_ratio,
)
from jaxgarch.inference.regions.ellipsoid import squared_distances
from jaxgarch.inference.regions.region import accepted_ranks
from jaxgarch.inference.scope.membership import decide
from jaxgarch.inference.scope.scan import can_profile
from jaxgarch.kernels.scope.alternatives import default_hold, statistic_for
from jaxgarch.kernels.scope.trajectory import Setup
from jaxgarch.kernels.solver.newton import CONVERGED
from jaxgarch.limits import MAX_PERMUTATIONS, MAX_REPLICATES, check_choice, check_count
from jaxgarch.studies.trials import Trials

Metrics = dict[str, np.ndarray]
_SHARING_TRIALS = 64


def fit(trials: Trials) -> Metrics:
    """The estimator's bias and error."""
    found = {"converged": trials.converged}
    for name, errors in zip(trials.model.names, (trials.estimates - trials.truth).T, strict=True):
        if name in trials.model.free_names:
            found[f"bias:{name}"] = errors
    return found


def ellipsoid(trials: Trials, *, kind: str = "sandwich") -> Metrics:
    model, estimates = trials.model, trials.estimates
    check_kind(model, kind)
    sums = information_at(model, estimates, trials._pool, np.arange(len(estimates)))
    free = np.isin(model.names, model.free_names)
    cov = usable_covariances(model, sums, kind)[0]
    distances = squared_distances((trials._candidates - estimates[:, None])[..., free], cov)
    reach = np.zeros_like(estimates)
    with np.errstate(invalid="ignore"):
        reach[:, free] = special.ndtri((1 + trials.level) / 2) * np.sqrt(
            np.diagonal(cov, axis1=1, axis2=2)
        )
    inside = distances <= special.chdtri(free.sum(), 1 - trials.level)
    return {
        **trials._region_metrics(inside),
        **trials._interval_metrics(estimates - reach, estimates + reach),
    }


def scope(
    trials: Trials,
    *,
    statistic: Any = "score",
    m: int = 100,
    standardize: bool = True,
    hold: int | None = None,
    scale: str = "profile",
) -> Metrics:
    """ScoPe's coverage, power and area.

    With scale="profile" a candidate is tested as the default scan would: at the estimated mean and
    the profiled scale. With "given" it is tested as it is.
    """
    check_choice("scale", scale, ("profile", "given"))
    model, length = trials.model, trials.returns.shape[1]
    accepted = accepted_ranks(trials.level, check_count("m", m, 2, MAX_PERMUTATIONS), "m")
    hold = default_hold(model, statistic, length, hold)
    setup = Setup(model, statistic_for(statistic, hold, length), standardize)
    table, series = trials._pairs()
    if scale == "profile":
        if means := len(model.mean.parameters):
            table[:, :means] = trials.estimates[series, :means]
        table = profiled(model, table, trials._pool, series) if can_profile(model) else table
    # Drawing permutations costs more than testing a point, so fixed groups of trials share them.
    inside = np.zeros(len(table), bool)
    groups = trials.numbers // _SHARING_TRIALS
    for group in np.unique(groups):
        rows = np.flatnonzero(groups[series] == group)
        orders = orders_for(
            length, m, hold, (trials.seed ^ (int(group) << 32), trials._seeds(1)[1])
        )
        inside[rows] = decide(setup, table[rows], trials._pool, series[rows], orders, accepted)
    return trials._region_metrics(inside)


def lr(trials: Trials, *, test: str = "hybrid", replicates: int = 19) -> Metrics:
    """`test` is "hybrid", "bootstrap", "asymptotic", or "all" three from the same refits."""
    check_choice("test", test, ("hybrid", "bootstrap", "asymptotic", "all"))
    model, (table, series) = trials.model, trials._pairs()
    ratios = likelihood_ratio(
        trials._fits.loglik[series], loglik_at(model, table, trials._pool, series)
    )
    passes = {"asymptotic": ratios <= special.chdtri(len(model.free_names), 1 - trials.level)}
    if test == "asymptotic":
        return trials._region_metrics(passes[test])
    check_nulls(model, trials._candidates, "the study's true, null and area points")
    replicates = check_count("replicates", replicates, 1, MAX_REPLICATES)
    enough = replicates + 1 - accepted_ranks(trials.level, replicates + 1, "replicates", 1)
    rows = np.flatnonzero(~passes["asymptotic"] | (test != "hybrid"))
    design = Design(model, trials.returns.shape[1], trials._burn, None, trials._seeds(2))
    found = count_exceedances(
        design,
        enough,
        replicates,
        (table[rows], ratios[rows], trials.numbers[series[rows]] * replicates),
    )
    passes["bootstrap"] = np.isin(np.arange(len(table)), rows[found["count"] >= enough])
    passes["hybrid"] = passes["asymptotic"] | passes["bootstrap"]
    failed = {"failed_refits": np.bincount(series[rows], found["failed"], len(trials.numbers))}
    if test != "all":
        return {**trials._region_metrics(passes[test]), **failed}
    return {
        **{
            f"{name}/{key}": x
            for name in passes
            for key, x in trials._region_metrics(passes[name]).items()
        },
        **failed,
    }


def replicated_estimates(
    trials: Trials, rows: np.ndarray, scheme: str, weights: str, replicates: int
) -> np.ndarray:
    """Bootstrap estimates (rows, replicates, parameters), with NaN where a refit failed."""
    model = trials.model
    length = trials.returns.shape[1]
    seeds = trials._seeds(3)
    numbers = trials.numbers[rows, None] * replicates + np.arange(replicates)
    estimates, total = trials.estimates[rows], trials._burn + length
    if scheme == "weighted":
        drawn = draw_weights(weights, numbers, length - model.hold_back, seeds)
        pool = weighted_pool(model, trials.returns[rows], drawn)
    else:
        if scheme == "parametric":
            noise = innovations(model, estimates, numbers, total, seeds)
        else:
            own = jax.tree.map(lambda x: x[rows], trials._pool)
            shock, variance, _ = filtered(model, estimates, own)
            residuals = (shock / np.sqrt(variance))[:, model.hold_back :]
            noise = resampled(residuals, numbers, total, seeds)
        pool = simulated_pool(model, estimates, noise, trials._burn)
    found = fit_pool(model, pool, np.repeat(estimates, replicates, axis=0))
    params = np.where((found.status == CONVERGED)[:, None], found.params, np.nan)
    return params.reshape(len(rows), replicates, -1)


def bootstrap(
    trials: Trials,
    *,
    scheme: str = "residual",
    weights: str = "multinomial",
    replicates: int = 199,
    kind: str = "percentile",
) -> Metrics:
    check_choice("scheme", scheme, SCHEMES)
    check_choice("weights", weights, WEIGHTS)
    check_choice("kind", kind, KINDS[:3])
    check_enough(
        check_count("replicates", replicates, 2, 100_000), (1 - trials.level) / 2, "replicates"
    )
    count, length = trials.returns.shape
    candidates = trials._candidates
    estimates = trials.estimates
    spread = (
        weight_spread(weights, length - trials.model.hold_back) if scheme == "weighted" else 1.0
    )
    inside = np.zeros((count, len(candidates)), bool)
    ends = np.full((2, *estimates.shape), np.nan)
    failed = np.zeros(count)
    group = max(1, 2 * fit_slots(length, 2) // replicates)
    for rows in np.split(np.arange(count), range(group, count, group)):
        for row, draws in zip(
            rows, replicated_estimates(trials, rows, scheme, weights, replicates), strict=True
        ):
            deviations = (draws[~np.isnan(draws).any(axis=1)] - estimates[row]) / spread
            failed[row] = replicates - len(deviations)
            if (len(deviations) + 1) * (1 - trials.level) / 2 >= 1 - 1e-9:
                cov = np.atleast_2d(np.cov(deviations.T))
                radius = np.quantile(
                    squared_distances(deviations, cov), trials.level, method="weibull"
                )
                inside[row] = squared_distances(candidates - estimates[row], cov) <= radius
                ends[:, row] = interval_ends(estimates[row], deviations, trials.level, kind)
    return {
        **trials._region_metrics(inside),
        **trials._interval_metrics(*ends),
        "failed_refits": failed,
    }


METHODS: dict[str, Any] = {
    "fit": fit,
    "ellipsoid": ellipsoid,
    "scope": scope,
    "lr": lr,
    "bootstrap": bootstrap,
}
