"""The two algorithms of Luger, "Finite-sample bootstrap inference in GARCH models with heavy-tailed
innovations", in the paper's order. A `table` has a row for each null point theta_0.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxgarch.engine.batches import fit_batch, loglik_at
from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.draws import Seeds, noise_rows, simulated_batch
from jaxgarch.errors import InputError
from jaxgarch.inference.regions.criterion import accepted_ranks
from jaxgarch.kernels.batch import SeriesBatch
from jaxgarch.kernels.solver.fitting import Estimates
from jaxgarch.kernels.solver.newton import CONVERGED
from jaxgarch.models.model import Model
from jaxgarch.series.regressors import Columns
from jaxgarch.series.sample import Sample


class NullSimulation(NamedTuple):
    """How samples are simulated under a null point: T is `length`, and H is `burn`."""

    model: Model
    length: int
    burn: int
    regressors: Columns | None
    seeds: Seeds
    first_variance: float | None = None


def likelihood_ratio(maximum: float | np.ndarray, at_null: np.ndarray) -> np.ndarray:
    """LR(theta_0, Y) = 2 (L(theta_hat; Y) - L(theta_0; Y))."""
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.maximum(2 * (maximum - at_null), 0.0), nan=np.inf, posinf=np.inf)


def observed_maximum(sample: Sample, model: Model) -> Estimates:
    """Proposition 1 needs Y to go through the very kernel that refits the simulated samples."""
    found = fit_batch(model, sample.batch(model))
    if not np.isfinite(found.loglik[0]):
        raise InputError(
            "The likelihood of these returns is not finite under this model, so there is no LR "
            "test."
        )
    return found


def simulated_samples(
    simulation: NullSimulation, table: np.ndarray, numbers: np.ndarray
) -> SeriesBatch:
    """Algorithm 1, step 1. Generate samples under the null, one for each replicate number.

    Equal numbers share their uniforms, which holds the randomness constant across the points.
    """
    model, length, burn, regressors, seeds, first_variance = simulation
    noise = noise_rows(model, table, numbers, burn + length, seeds)
    return simulated_batch(model, table, noise, burn, regressors, first_variance)


def simulated_ratios(simulation: NullSimulation, items: tuple[np.ndarray, np.ndarray]) -> Outputs:
    """Algorithm 1, step 2. The simulated statistics, for a table and its replicate numbers.

    A refit that stops short keeps the likelihood that it reached, as the observed sample's fit
    does, so the test stays exact. One with no finite likelihood gets an infinite statistic, which
    can only raise the p-value.
    """
    (table, numbers), model = items, simulation.model
    samples = simulated_samples(simulation, table, numbers)
    nulls = np.repeat(table, numbers.shape[1], axis=0)
    refits = fit_batch(model, samples)
    ratios = likelihood_ratio(
        refits.loglik, loglik_at(model, nulls, samples, np.arange(len(nulls)))
    )
    ratios = np.where(np.isfinite(refits.loglik), ratios, np.inf).reshape(numbers.shape)
    return {"ratios": ratios, "failed": (refits.status != CONVERGED).reshape(numbers.shape)}


def monte_carlo_p_value(observed: float, simulated: np.ndarray) -> float:
    """Algorithm 1, step 3. Equation (10)."""
    return (1 + int((simulated >= observed).sum())) / (len(simulated) + 1)


def exceedances_needed(level: float, replicates: int) -> int:
    """How many simulated statistics must reach the observed one for p_B > alpha.

    Proposition 2 needs alpha (B + 1) to be whole, so any other level is refused.
    """
    return replicates + 1 - accepted_ranks(level, replicates + 1, "replicates", 1)


def critical_value(model: Model, level: float) -> float:
    """c_alpha, from the chi-square law."""
    return float(special.chdtri(len(model.free_names), 1 - level))


def confidence_set(
    observed: np.ndarray,
    critical: float,
    method: str,
    passes_monte_carlo: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Algorithm 2. Which candidates are in the set, from their observed statistics.

    Step 1 gives the candidates: the caller's, or those of `search`. The "hybrid" method is the
    whole algorithm, "asymptotic" leaves out step 3, and "bootstrap" step 2.
    """
    # Step 2. A point that passes the conventional test is in.
    inside = (observed <= critical) & (method != "bootstrap")
    # Step 3. Every other is in only if p_B > alpha.
    if method != "asymptotic":
        rest = np.flatnonzero(~inside)
        inside[rest] = passes_monte_carlo(rest)
    return inside
