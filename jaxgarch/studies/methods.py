"""The built-in methods of a study. Each handles a whole batch of trials at once."""

from collections.abc import Callable

import numpy as np
from scipy import special

from jaxgarch.engine.batches import (
    fit_batch,
    fit_slots,
    information_at,
    loglik_at,
    profiled,
    residuals_at,
)
from jaxgarch.engine.draws import permutations_for
from jaxgarch.errors import InputError
from jaxgarch.fitting.covariance import check_kind, usable_covariances
from jaxgarch.fitting.fit_result import evaluation_of
from jaxgarch.inference.bootstrap.resampling import (
    SCHEMES,
    WEIGHTS,
    Originals,
    Scheme,
    bootstrap_samples,
    weight_spread,
)
from jaxgarch.inference.bootstrap.result import (
    INTERVAL_KINDS,
    check_enough,
    ellipsoid_of,
    has_enough,
    interval_ends,
)
from jaxgarch.inference.hypotheses.nesting import law_names
from jaxgarch.inference.lr.algorithms import (
    NullSimulation,
    confidence_set,
    critical_value,
    exceedances_needed,
    likelihood_ratio,
)
from jaxgarch.inference.lr.criterion import count_exceedances
from jaxgarch.inference.lr.nulls import check_nulls
from jaxgarch.inference.regions.criterion import accepted_ranks
from jaxgarch.inference.regions.geometry import squared_distances
from jaxgarch.inference.scope.criterion import decide
from jaxgarch.kernels.loops import rows_of
from jaxgarch.kernels.scope.alternatives import StatisticChoice, default_hold, statistic_for
from jaxgarch.kernels.scope.statistic import ScopeSpec
from jaxgarch.kernels.solver.newton import CONVERGED
from jaxgarch.limits import (
    check_choice,
    check_count,
    check_permutations,
    check_permuted_values,
    check_replicates,
)
from jaxgarch.models.scale import can_profile
from jaxgarch.models.structure import free_mask, measurement_names, observed_columns, start_values
from jaxgarch.models.tracing import driving_shapes
from jaxgarch.studies import fit_methods
from jaxgarch.studies.trials import Metrics, Stream, Trials, is_check, samples_of

_SHARING_TRIALS = 64


def candidates_of(trials: Trials) -> np.ndarray:
    """The points to test in every trial: the truth, the false points, and those for areas.

    Where there is no true value, a start value stands in, and `region_metrics` gives no coverage.
    """
    model, truth = trials.model, trials.truth
    usual = np.array(list((start_values(model) | dict(model.fixed)).values()))
    truth = np.where(np.isnan(truth), usual, truth) if _knows_recursion(trials) else usual
    return np.vstack([truth, trials.nulls, trials.points])


def _knows_recursion(trials: Trials) -> bool:
    model = trials.model
    others = {*law_names(model), *measurement_names(model)} - set(driving_shapes(model))
    return all(
        np.isfinite(x) or name in others for name, x in zip(model.names, trials.truth, strict=True)
    )


def pairs_of(trials: Trials) -> tuple[np.ndarray, np.ndarray]:
    """Every (trial, candidate) pair: the candidates repeated, and each row's trial."""
    candidates = candidates_of(trials)
    return np.tile(candidates, (len(trials.numbers), 1)), np.repeat(
        np.arange(len(trials.numbers)), len(candidates)
    )


def region_metrics(trials: Trials, inside: np.ndarray, *, recursion_only: bool = False) -> Metrics:
    """Coverage, size, power, relative area and widths, from each pair's membership."""
    inside = inside.reshape(len(trials.numbers), -1)
    covered = inside[:, 0]
    accepted = inside[:, 1 : 1 + len(trials.nulls)]
    members = inside[:, 1 + len(trials.nulls) :]
    known = _knows_recursion(trials) if recursion_only else np.isfinite(trials.truth).all()
    found = {"coverage": covered, "size": ~covered} if known else {}
    found.update({f"power:null {k}": ~column for k, column in enumerate(accepted.T)})
    if len(trials.points):
        found["relative_area"] = members.mean(axis=1)
        for name, values in zip(trials.model.names, trials.points.T, strict=True):
            if np.ptp(values):
                high = np.where(members, values, -np.inf).max(axis=1)
                low = np.where(members, values, np.inf).min(axis=1)
                found[f"width:{name}"] = np.maximum(high - low, 0.0)
    return found


def interval_metrics(trials: Trials, lower: np.ndarray, upper: np.ndarray) -> Metrics:
    found = Metrics()
    for k, name in enumerate(trials.model.names):
        if name in trials.model.free_names:
            found |= fit_methods.ends_metrics(name, lower[:, k], upper[:, k], trials.truth[k])
    return found


def fit(trials: Trials) -> Metrics:
    """The estimator's bias and error, or the estimate itself where there is no true value."""
    if is_check(trials):
        return {}
    found = {"converged": trials.converged}
    for name, estimates, true in zip(
        trials.model.names, trials.estimates.T, trials.truth, strict=True
    ):
        if name in trials.model.free_names and np.isnan(true):
            found[f"estimate:{name}"] = estimates
        elif name in trials.model.free_names:
            found[f"bias:{name}"] = estimates - true
    return found


def ellipsoid(trials: Trials, *, kind: str = "sandwich") -> Metrics:
    check_kind(model := trials.model, kind)
    if kind == "hac" or model.variance_targeting:
        raise InputError(
            "A study's ellipsoid has no HAC errors, and none that allow for a variance target. "
            "Use another kind or method."
        )
    if is_check(trials):
        return {}
    estimates = trials.estimates
    sums = information_at(model, estimates, samples_of(trials).batch, np.arange(len(estimates)))
    free = free_mask(model)
    cov = usable_covariances(model, sums, kind)[0]
    distances = squared_distances((candidates_of(trials) - estimates[:, None])[..., free], cov)
    reach = np.zeros_like(estimates)
    with np.errstate(invalid="ignore"):
        reach[:, free] = special.ndtri((1 + trials.level) / 2) * np.sqrt(
            np.diagonal(cov, axis1=1, axis2=2)
        )
    inside = distances <= critical_value(model, trials.level)
    return {
        **region_metrics(trials, inside),
        **interval_metrics(trials, estimates - reach, estimates + reach),
    }


def scope(
    trials: Trials,
    *,
    statistic: StatisticChoice = "score",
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
    accepted = accepted_ranks(trials.level, check_permutations(m), "m")
    hold = default_hold(model, statistic, length, hold)
    spec = ScopeSpec(model, statistic_for(statistic, hold, length), standardize)
    check_permuted_values(m, length)
    if is_check(trials):
        return {}
    table, series = pairs_of(trials)
    if scale == "profile":
        if means := len(model.mean.parameters):
            table[:, :means] = trials.estimates[series, :means]
        table = (
            profiled(model, table, samples_of(trials).batch, series)
            if can_profile(model)
            else table
        )
    # Drawing permutations costs more than testing a point, so fixed groups of trials share them.
    inside = np.zeros(len(table), bool)
    groups = trials.numbers // _SHARING_TRIALS
    for group in np.unique(groups):
        rows = np.flatnonzero(groups[series] == group)
        permutations = permutations_for(
            length,
            m,
            hold,
            (trials.seed ^ (int(group) << 32), samples_of(trials).seeds(Stream.SCOPE)[1]),
        )
        inside[rows] = decide(
            spec, table[rows], samples_of(trials).batch, series[rows], permutations, accepted
        )
    return region_metrics(trials, inside, recursion_only=True)


def lr(trials: Trials, *, test: str = "hybrid", replicates: int = 19) -> Metrics:
    """`test` is "hybrid", "bootstrap", "asymptotic", or "all" three from the same refits."""
    check_choice("test", test, ("hybrid", "bootstrap", "asymptotic", "all"))
    model, enough = trials.model, 0
    if test != "asymptotic":
        check_nulls(model, candidates_of(trials), "the study's true, null and area points")
        enough = exceedances_needed(trials.level, check_replicates(replicates, 1))
    if is_check(trials):
        return {}
    samples, (table, series) = samples_of(trials), pairs_of(trials)
    at_null = loglik_at(model, table, samples.batch, series)
    ratios = likelihood_ratio(samples.fits.loglik[series], at_null)
    failed: Metrics = {}

    def passes_monte_carlo(rows: np.ndarray) -> np.ndarray:
        length, seeds = trials.returns.shape[1], samples.seeds(Stream.LR)
        counts, failures = np.zeros((2, len(table)), int)
        # Samples that are simulated together share their regressors.
        apart = observed_columns(model) and len(rows)
        for own in np.split(rows, 1 + np.flatnonzero(np.diff(series[rows]))) if apart else [rows]:
            columns = samples.columns_of(series[own[0]]) if apart else None
            simulation = NullSimulation(model, length, samples.burn, columns, seeds)
            items = (table[own], ratios[own], trials.numbers[series[own]] * replicates)
            found = count_exceedances(simulation, enough, replicates, items)
            counts[own], failures[own] = found["count"], found["failed"]
        failed["failed_refits"] = np.bincount(series, failures, len(trials.numbers))
        return counts[rows] >= enough

    def inside(method: str) -> np.ndarray:
        critical = critical_value(model, trials.level)
        return confidence_set(ratios, critical, method, passes_monte_carlo)

    if test != "all":
        return region_metrics(trials, inside(test)) | failed
    sets = {method: inside(method) for method in ("asymptotic", "bootstrap")}
    sets["hybrid"] = sets["asymptotic"] | sets["bootstrap"]
    return {
        f"{method}/{key}": x
        for method, members in sets.items()
        for key, x in region_metrics(trials, members).items()
    } | failed


def replicated_estimates(
    trials: Trials, rows: np.ndarray, scheme: str, weights: str, replicates: int
) -> np.ndarray:
    """Bootstrap estimates (rows, replicates, parameters), with NaN where a refit failed."""
    model, samples, estimates = trials.model, samples_of(trials), trials.estimates[rows]
    residuals, columns = None, samples.columns_of(rows[0])
    if scheme == "residual" and measurement_names(model) and rows[0] in samples.labelled:
        residuals = evaluation_of(samples.labelled[rows[0]]).counted_noise[None]
    elif scheme == "residual":
        residuals = residuals_at(model, estimates, rows_of(samples.batch, rows))
        residuals = residuals[:, model.hold_back :]
    batch = bootstrap_samples(
        Scheme(scheme, weights, samples.burn, samples.seeds(Stream.BOOTSTRAP)),
        Originals(model, estimates, trials.returns[rows], residuals, columns),
        trials.numbers[rows, None] * replicates + np.arange(replicates),
    )
    found = fit_batch(model, batch, np.repeat(estimates, replicates, axis=0))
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
    check_choice("kind", kind, INTERVAL_KINDS[:3])
    check_enough(check_count("replicates", replicates, 2, 100_000), (1 - trials.level) / 2)
    if is_check(trials):
        return {}
    count, length = trials.returns.shape
    candidates = candidates_of(trials)
    estimates = trials.estimates
    spread = (
        weight_spread(weights, length - trials.model.hold_back) if scheme == "weighted" else 1.0
    )
    inside = np.zeros((count, len(candidates)), bool)
    ends = np.full((2, *estimates.shape), np.nan)
    failed = np.zeros(count)
    group = 1 if observed_columns(trials.model) else max(1, 2 * fit_slots(length, 2) // replicates)
    for rows in np.split(np.arange(count), range(group, count, group)):
        for row, draws in zip(
            rows, replicated_estimates(trials, rows, scheme, weights, replicates), strict=True
        ):
            deviations = (draws[~np.isnan(draws).any(axis=1)] - estimates[row]) / spread
            failed[row] = replicates - len(deviations)
            if has_enough(len(deviations), (1 - trials.level) / 2):
                cov, radius = ellipsoid_of(deviations, trials.level)
                inside[row] = squared_distances(candidates - estimates[row], cov) <= radius
                ends[:, row] = interval_ends(estimates[row], deviations, trials.level, kind)
    return {
        **region_metrics(trials, inside),
        **interval_metrics(trials, *ends),
        "failed_refits": failed,
    }


METHODS: dict[str, Callable[..., Metrics]] = {
    "fit": fit,
    "ellipsoid": ellipsoid,
    "scope": scope,
    "lr": lr,
    "bootstrap": bootstrap,
    "intervals": fit_methods.intervals,
    "specification_test": fit_methods.specification_test,
    "restriction_test": fit_methods.restriction_test,
    "break_test": fit_methods.break_test,
}
