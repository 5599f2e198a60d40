"""`break_test`: whether the parameters are the same before and after a date.

Each side's likelihood is the whole series' with the other side's terms left out, so that both
filters run over all the returns. The statistic is LR = 2 (L_before + L_after - L), and with no date
its largest over a grid of dates (Andrews, "Tests for parameter instability and structural change
with unknown change point"). A residual bootstrap from the whole fit gives its distribution.
"""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd
from scipy import special

from jaxgarch.defaults import DEFAULT_BURN
from jaxgarch.engine.batches import fit_batch
from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.errors import InputError
from jaxgarch.fitting.cautions import normal_fit_tail_note
from jaxgarch.fitting.evaluation import Evaluation
from jaxgarch.fitting.fit_result import Fit, cautions_of, check_fit, evaluation_of, fit_identity
from jaxgarch.inference.bootstrap.resampling import Scheme
from jaxgarch.inference.hypotheses.resampled import tail_factor, under_null
from jaxgarch.inference.hypotheses.result import BreakTest, bootstrap_p_value, failure_notes
from jaxgarch.inference.lr.algorithms import likelihood_ratio
from jaxgarch.kernels.batch import SeriesBatch
from jaxgarch.kernels.loops import rows_of
from jaxgarch.kernels.solver.newton import CONVERGED
from jaxgarch.labels import label_text
from jaxgarch.limits import check_burn, check_replicates, check_seed
from jaxgarch.models.model import Model
from jaxgarch.notes import Note
from jaxgarch.series.ordering import first_row_from
from jaxgarch.wording import option

_SEARCHED_SHARES = np.linspace(0.15, 0.85, 11)
_FINER_DATES = 32
_TERMS_FOR_EACH_PARAMETER = 5


def break_rows(model: Model, index: pd.Index, at: Hashable) -> np.ndarray:
    """The rows at which the later side may begin."""
    if not model.free_names or model.variance_targeting:
        raise InputError("A break test needs free parameters, and no variance target.")
    fewest, first = _TERMS_FOR_EACH_PARAMETER * len(model.free_names), model.hold_back
    if at is None:
        rows = first + np.round(_SEARCHED_SHARES * (len(index) - first)).astype(int)
        where = "A search from 15% to 85% of the sample"
    else:
        rows, where = np.array([first_row_from(index, at, "at")]), option("at", label_text(at))
    if (shorter := min(rows[0] - first, len(index) - rows[-1])) < fewest:
        raise InputError(
            f"{where} leaves {max(shorter, 0)} returns on one side, and each needs {fewest}. "
            f"The sample runs from {label_text(index[0])} to {label_text(index[-1])}."
        )
    return rows


def _split_fits(model: Model, rows: np.ndarray, start: np.ndarray, batch: SeriesBatch) -> Outputs:
    """Each series' best of the `rows`. The sides start from the whole fit, so LR >= 0."""
    count, length = batch.inputs.returns.shape
    whole, series = fit_batch(model, batch, start), np.arange(count).repeat(2 * len(rows))
    before = np.arange(length) < rows[:, None]
    weights = np.tile(np.stack([before, ~before], axis=1).reshape(-1, length), (count, 1))
    sides = rows_of(batch, series)
    sides = sides._replace(inputs=sides.inputs._replace(weights=weights.astype(float)))
    fits = fit_batch(model, sides, whole.params[series])
    ratios = likelihood_ratio(fits.loglik.reshape(count, -1, 2).sum(axis=2), whole.loglik[:, None])
    best = np.arange(count), ratios.argmax(axis=1)
    failed = (fits.status != CONVERGED).reshape(count, -1, 2).any(axis=2)[best]
    return {
        "ratio": ratios[best],
        "scaled": ratios[best] / tail_factor(model, whole.params, batch),
        "row": rows[best[1]],
        "failed": failed | (whole.status != CONVERGED),
        "null": whole.params,
        "sides": fits.params.reshape(count, len(rows), 2, -1)[best],
    }


def tested_break(fit: Fit, rows: np.ndarray, replicates: int, burn: int, seed: int) -> BreakTest:
    model, sample = fit.model, evaluation_of(fit).fitted_sample
    batch, searched = sample.batch(model), len(rows) > 1
    observed = shown = _split_fits(model, rows, fit.params.to_numpy(), batch)
    ratio, point = float(observed["ratio"][0]), observed["null"][0]
    fitted = Evaluation(model, pd.Series(point, model.names), sample)
    scheme, statistic = Scheme("residual", None, burn, (seed, 0)), partial(_split_fits, model, rows)
    refits = under_null(fitted, partial(statistic, point), scheme, replicates, 2 * len(rows))
    notes = [*cautions_of(fit), *failure_notes(observed["failed"][0], refits["failed"])]
    notes += filter(None, [normal_fit_tail_note(fitted)])
    if searched:
        near = observed["row"][0] + np.linspace(-1, 1, _FINER_DATES + 1) * (rows[1] - rows[0])
        shown = _split_fits(model, np.unique(near.astype(int).clip(*rows[[0, -1]])), point, batch)
        text = (
            f"The statistic is the largest over {len(rows)} dates from 15% to 85% of the sample, "
            "and the date is then refined. The chi-square p-value ignores that search."
        )
        notes.append(Note("method", text))
    at, df = sample.index[shown["row"][0]], len(model.free_names)
    before, after = shown["sides"][0]
    return BreakTest(
        model,
        f"no break{' (the likeliest is' * searched} at {label_text(at)}{')' * searched}",
        "bootstrap",
        ratio,
        bootstrap_p_value(observed["scaled"][0], refits["scaled"]),
        float(special.chdtrc(df, ratio)),
        df,
        "approximate",
        "in large samples, for i.i.d. innovations with a fourth moment."
        + " The date must have been chosen without a look at the returns." * (not searched),
        replicates,
        pd.DataFrame({"before": before, "after": after, "null": point}, model.names),
        tuple(notes),
        at,
    )


def break_test(
    fit: Fit,
    at: Hashable = None,
    *,
    replicates: int = 199,
    seed: int = 0,
    burn: int = DEFAULT_BURN,
    **run: Unpack[RunOptions],
) -> BreakTest:
    """Test that all the parameters are the same before a date and from it on.

    Args:
        at: The date or other label at which the later side begins. By default it is searched for.
        replicates: The number of resampled series. A search fits each of them 23 times.
        burn: Periods simulated and dropped before each series.

    Examples:
        >>> import jaxgarch as jg
        >>> fit = jg.fit(100 * jg.example_returns(start="2016"))
        >>> jg.break_test(fit, at="2017-07-01", replicates=99).p_value
        0.67
    """
    rows = break_rows(check_fit(fit).model, evaluation_of(fit).fitted_sample.index, at)
    settings = (rows, check_replicates(replicates, 1), check_burn(burn), check_seed(seed))
    with running(
        run,
        ("break_test", fit_identity(fit), settings),
        fitted=replicates * (1 + len(rows)) * len(fit.returns),
    ):
        return tested_break(fit, *settings)
