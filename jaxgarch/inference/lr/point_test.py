"""`lr_test`: the Monte Carlo likelihood ratio test of one point, by Luger's Algorithm 1."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from jaxgarch.defaults import DEFAULT_BURN
from jaxgarch.engine.batches import fit_slots, loglik_at
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.fitting.fit_result import Fit, returns_and_model
from jaxgarch.inference.lr.algorithms import (
    NullSimulation,
    exceedances_needed,
    likelihood_ratio,
    monte_carlo_p_value,
    observed_maximum,
    simulated_ratios,
)
from jaxgarch.inference.lr.nulls import assumption_for, check_nulls
from jaxgarch.kernels.solver.newton import CONVERGED
from jaxgarch.limits import check_burn, check_replicates, check_seed
from jaxgarch.models.model import Model
from jaxgarch.notes import Note
from jaxgarch.results.result import Result
from jaxgarch.results.text import paragraphs, table_text
from jaxgarch.series.points import PointsLike, as_params, model_and_params
from jaxgarch.series.regressors import Regressors
from jaxgarch.series.sample import prepare
from jaxgarch.wording import either, option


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
    notes: tuple[Note, ...]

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

    def _document(self) -> dict[str, object]:
        return {
            "model": str(self.model),
            **self._attributes(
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
            ),
        }

    def _lines(self) -> list[str]:
        return [
            f"LR test at {100 * (1 - self.level):g}%: statistic {self.statistic:.4g}, "
            f"{len(self.simulated)} refits, {self.failed} failed",
            table_text(self.to_frame()),
            *paragraphs([f"Exact {assumption_for(self.model)}"]),
            *paragraphs(self.notes, "Note: "),
        ]


def lr_test(
    returns: ArrayLike | Fit,
    model: Model | PointsLike | None = None,
    params: PointsLike | None = None,
    *,
    replicates: int = 19,
    burn: int = DEFAULT_BURN,
    seed: int = 0,
    level: float | None = None,
    regressors: Regressors | None = None,
    **run: Unpack[RunOptions],
) -> LRTest:
    """Test that the parameters equal `params`, by refitting samples simulated from them.

    A fit can stand for the returns and the model, as in `lr_test(fit, params)`.

    Args:
        replicates: The number of simulated samples, B.
        burn: Periods simulated and dropped before each sample.
        level: Decisions are taken at 1 - level, by default 5%. If given, it must be a multiple of
            1 / (B + 1).

    Examples:
        >>> import jaxgarch as jg
        >>> fit = jg.fit(100 * jg.example_returns(start="2016"))
        >>> null = {"mu": 0, "omega": 0.5, "alpha1": 0.1, "beta1": 0.5}
        >>> test = jg.lr_test(fit, null, replicates=99)
        >>> print(test.p_value, test.reject)
        0.01 True
    """
    given, params = model_and_params(model, params)
    returns, model, regressors = returns_and_model(returns, given, regressors)
    sample = prepare(returns, model, regressors)
    null = as_params(model, params, either("The null point", "--null"))
    replicates = check_replicates(replicates, 1)
    burn, seeds = check_burn(burn), (check_seed(seed), 0)
    simulation = NullSimulation(model, len(sample), burn, sample.regressors, seeds)
    notes = list(sample.notes)
    if level is not None:
        exceedances_needed(level, replicates)
    elif (replicates + 1) % 20:
        notes.append(
            Note(
                "method",
                f"{replicates} replicates cannot give 5% exactly, so the decision is conservative. "
                f"Use {option('replicates', 19)}, 99 or 999.",
            )
        )
    design = (model, len(sample), burn, sample.regressors, seeds)
    with running(
        run,
        ("lr_test", design, sample.identity(), null, replicates),
        fitted=replicates * len(sample),
    ):
        check_nulls(model, null[None], either("The null point", "--null"))
        best = observed_maximum(sample, model)
        statistic = float(
            likelihood_ratio(best.loglik, loglik_at(model, null[None], sample.batch(model)))[0]
        )
        items = (np.broadcast_to(null, (replicates, len(null))), np.arange(replicates)[:, None])
        found = map_chunks(
            partial(simulated_ratios, simulation), items, size=fit_slots(len(sample)), unit="refits"
        )
    ratios = found["ratios"][:, 0]
    if best.status[0] != CONVERGED:
        notes.append(
            Note(
                "not_converged",
                "The observed sample's fit did not converge, so its statistic may be too small.",
            )
        )
    return LRTest(
        model,
        pd.Series(null, model.names, name="null"),
        pd.Series(best.params[0], model.names, name="params"),
        statistic,
        monte_carlo_p_value(statistic, ratios),
        float(special.chdtrc(len(model.free_names), statistic)),
        0.95 if level is None else level,
        ratios,
        int(found["failed"].sum()),
        tuple(notes),
    )
