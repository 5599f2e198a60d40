"""The Monte Carlo likelihood ratio test.

Algorithm 1 of Luger, "Finite-sample bootstrap inference in GARCH models with heavy-tailed
innovations".
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd
from scipy import special

from jaxgarch.core._api import DEFAULT_BURN
from jaxgarch.engine.batches import fit_pool, fit_slots, loglik_at, trait_at
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.engine.draws import Seeds, innovations
from jaxgarch.errors import InputError
from jaxgarch.inference.bootstrap.samples import simulated_pool
from jaxgarch.inference.regions.region import accepted_ranks
from jaxgarch.kernels.solver.fitting import Estimates
from jaxgarch.kernels.solver.newton import CONVERGED
from jaxgarch.limits import MAX_LENGTH, MAX_REPLICATES, check_count, check_seed
from jaxgarch.models.model import Model
from jaxgarch.results.result import Result, paragraphs, table_text
from jaxgarch.series.points import as_params, broken_rules
from jaxgarch.series.sample import Sample, check_model, prepare


class Design(NamedTuple):
    """How samples are simulated under a null point."""

    model: Model
    length: int
    burn: int
    regressors: Any
    seeds: Seeds


def simulated_ratios(design: Design, items: tuple[np.ndarray, np.ndarray]) -> dict[str, np.ndarray]:
    """The LR statistics (points, replicates) of samples simulated at each point.

    `items` holds the points and their replicate numbers. A refit that stops short keeps the
    likelihood that it reached, as the observed sample's fit does, so the test stays exact. One with
    no finite likelihood gets an infinite statistic, which can only raise the p-value.
    """
    (table, numbers), model = items, design.model
    noise = innovations(model, table, numbers, design.burn + design.length, design.seeds)
    pool = simulated_pool(model, table, noise, design.burn, design.regressors)
    nulls = np.repeat(table, numbers.shape[1], axis=0)
    refits = fit_pool(model, pool)
    ratios = likelihood_ratio(refits.loglik, loglik_at(model, nulls, pool, np.arange(len(nulls))))
    ratios = np.where(np.isfinite(refits.loglik), ratios, np.inf).reshape(numbers.shape)
    return {"ratios": ratios, "failed": (refits.status != CONVERGED).reshape(numbers.shape)}


def likelihood_ratio(maximum: Any, at_null: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.maximum(2 * (maximum - at_null), 0.0), nan=np.inf, posinf=np.inf)


def count_exceedances(
    design: Design, enough: int, replicates: int, items: tuple[np.ndarray, np.ndarray, np.ndarray]
) -> dict[str, np.ndarray]:
    """For each point, how many simulated statistics reach the observed one, stopping at `enough`.

    `items` holds the points, their observed statistics and their first replicate numbers.
    """
    table, observed, offsets = items
    counts, refits, failed = np.zeros((3, len(table)), int)
    done, step = 0, 2 * enough
    while done < replicates and len(pending := np.flatnonzero(counts < enough)):
        numbers = np.arange(done, min(replicates, done + min(step, 1024)))
        group = max(1, 4 * fit_slots(design.length) // len(numbers))
        for rows in np.split(pending, range(group, len(pending), group)):
            found = simulated_ratios(design, (table[rows], offsets[rows, None] + numbers))
            counts[rows] += (found["ratios"] >= observed[rows, None]).sum(axis=1)
            failed[rows] += found["failed"].sum(axis=1)
        refits[pending] += len(numbers)
        done, step = done + len(numbers), replicates
    return {"count": counts, "refits": refits, "failed": failed}


def observed_maximum(sample: Sample, model: Model) -> Estimates:
    """The observed sample goes through the very kernel that refits the simulated ones."""
    found = fit_pool(model, sample.pool(model))
    if not np.isfinite(found.loglik[0]):
        raise InputError(
            "The likelihood of these returns is not finite under this model, so there is no LR "
            "test."
        )
    return found


def stationary_rows(model: Model, table: np.ndarray) -> np.ndarray:
    """Luger's simulated samples must reach their stationary law during the burn-in."""
    if not any(rule.stationarity for rule in model.variance.constraints()):
        return np.ones(len(table), bool)
    stable = ~(trait_at(model, "persistence", table) >= 1)
    if model.mean.ar:
        companion = np.tile(np.eye(model.mean.ar, k=-1), (len(table), 1, 1))
        companion[:, 0] = table[:, [model.names.index(f"ar{k + 1}") for k in range(model.mean.ar)]]
        stable &= np.abs(np.linalg.eigvals(companion)).max(axis=1) < 1
    return stable


def check_nulls(model: Model, table: np.ndarray, what: str) -> None:
    faults = [
        *broken_rules(model, table, searched=True),
        (
            "the process must be stationary: lower the alphas or betas",
            ~stationary_rows(model, table),
        ),
    ]
    for rule, rows in faults:
        if rows.any():
            where = what if len(table) == 1 else f"Row {np.argmax(rows)} of {what}"
            raise InputError(
                f"{where} cannot be tested: {rule}. Choose a point inside the parameter space."
            )


def assumption_for(model: Model) -> str:
    text = f"if the innovations follow the {model.dist.label} law and the process is stationary."
    if model._regressors:
        text += " With regressors, the burn-in holds them at their means."
    return text


@dataclass(frozen=True, eq=False, repr=False)
class LRTest(Result):
    """A test of one fully specified parameter vector.

    Attributes:
        null: The tested point.
        params: The maximum likelihood estimate.
        statistic: Twice the log-likelihood ratio.
        p_value: The Monte Carlo p-value, exact in finite samples.
        p_asymptotic: The chi-square p-value.
        level: Decisions are taken at 1 - level.
        simulated: The replicates' statistics.
        failed: How many refits did not converge. Each keeps the likelihood that it reached.
    """

    model: Model
    null: pd.Series
    params: pd.Series
    statistic: float
    p_value: float
    p_asymptotic: float
    level: float
    simulated: np.ndarray
    failed: int
    notes: tuple[str, ...]

    @property
    def reject(self) -> bool:
        """The Monte Carlo test's decision."""
        return self.p_value <= 1 - self.level + 1e-12

    @property
    def reject_hybrid(self) -> bool:
        """The hybrid decision: reject only if both tests do."""
        return self.reject and self.p_asymptotic < 1 - self.level

    def to_frame(self) -> pd.DataFrame:
        """The three tests' p-values and decisions."""
        return pd.DataFrame(
            {
                "p_value": [self.p_value, self.p_asymptotic, max(self.p_value, self.p_asymptotic)],
                "reject": [self.reject, self.p_asymptotic < 1 - self.level, self.reject_hybrid],
                "guarantee": [
                    "exact" if np.isfinite(self.simulated).all() else "conservative",
                    "approximate",
                    "conservative",
                ],
            },
            ["Monte Carlo", "asymptotic", "hybrid"],
        )

    def _document(self) -> dict[str, Any]:
        shown = (
            "params",
            "null",
            "statistic",
            "p_value",
            "p_asymptotic",
            "level",
            "reject",
            "reject_hybrid",
            "failed",
            "notes",
        )
        return {"model": str(self.model), **{name: getattr(self, name) for name in shown}}

    def _lines(self) -> list[str]:
        return [
            f"LR test at {100 * (1 - self.level):g}%: statistic {self.statistic:.4g}, "
            f"{len(self.simulated)} refits, {self.failed} failed",
            table_text(self.to_frame()),
            *paragraphs([f"Exact {assumption_for(self.model)}"]),
            *paragraphs(self.notes, "Note: "),
        ]


def lr_test(
    returns: Any,
    model: Model | None,
    params: Any,
    *,
    replicates: int = 19,
    burn: int = DEFAULT_BURN,
    seed: int = 0,
    level: float | None = None,
    regressors: Any = None,
    **run: Unpack[RunOptions],
) -> LRTest:
    """Test that the parameters equal `params`, by refitting samples simulated from them.

    Args:
        replicates: The number of simulated samples, B.
        burn: Periods simulated and dropped before each sample.
        level: Decisions are taken at 1 - level, by default 5%. If given, it must be a multiple of
            1 / (B + 1).
    """
    model = check_model(model)
    sample = prepare(returns, model, regressors)
    null = as_params(model, params, "The null point")
    replicates = check_count("replicates", replicates, 1, MAX_REPLICATES)
    design = Design(
        model,
        len(sample),
        check_count("burn", burn, 0, MAX_LENGTH),
        sample.regressors,
        (check_seed(seed), 0),
    )
    notes = list(sample.notes)
    if level is not None:
        accepted_ranks(level, replicates + 1, "replicates", 1)
    elif (replicates + 1) % 20:
        notes.append(
            f"{replicates} replicates cannot give 5% exactly, so the decision is conservative. "
            "Use 19, 99 or 999."
        )
    with running(run, ("lr_test", design, sample, null, replicates)):
        check_nulls(model, null[None], "The null point")
        best = observed_maximum(sample, model)
        statistic = float(
            likelihood_ratio(best.loglik, loglik_at(model, null[None], sample.pool(model)))[0]
        )
        items = (np.broadcast_to(null, (replicates, len(null))), np.arange(replicates)[:, None])
        found = map_chunks(
            partial(simulated_ratios, design), items, size=fit_slots(len(sample)), unit="refits"
        )
    ratios = found["ratios"][:, 0]
    if best.status[0] != CONVERGED:
        notes.append(
            "The observed sample's fit did not converge, so its statistic may be too small."
        )
    return LRTest(
        model,
        pd.Series(null, model.names, name="null"),
        pd.Series(best.params[0], model.names, name="params"),
        statistic,
        (1 + int((ratios >= statistic).sum())) / (replicates + 1),
        float(special.chdtrc(len(model.free_names), statistic)),
        0.95 if level is None else level,
        ratios,
        int(found["failed"].sum()),
        tuple(notes),
    )
