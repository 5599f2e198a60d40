"""Checks of a fit's standardised residuals."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Unpack

import jax
import numpy as np
import pandas as pd

from jaxgarch.diagnostics.sign_bias import sign_bias_tests
from jaxgarch.diagnostics.stability import nyblom
from jaxgarch.engine.batches import fit_batch, fit_slots, series_batch
from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.engine.draws import shuffled
from jaxgarch.errors import InputError
from jaxgarch.fitting import residual_tests as tests
from jaxgarch.fitting.density_tests import berkowitz_tests
from jaxgarch.fitting.evaluation import Evaluation
from jaxgarch.fitting.fit_result import Fit, cautions_of, check_fit, evaluation_of
from jaxgarch.inference.lr.algorithms import likelihood_ratio
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.kernels.solver.newton import CONVERGED
from jaxgarch.limits import MAX_ORDER, check_count, check_probability, check_replicates, check_seed
from jaxgarch.models.mean import ar_names
from jaxgarch.models.model import Model
from jaxgarch.models.structure import measure_of
from jaxgarch.notes import Note
from jaxgarch.results.result import Result
from jaxgarch.results.text import number, paragraphs

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics(Result):
    """Residual tests.

    Attributes:
        tests: A row for each test, with `statistic`, `df` and `p_value`.
        tail_index: Hill's estimate; moments of lower order are finite.
        tail_index_error: Its standard error.
        fourth_moment_in_doubt: Whether the tails are too heavy to trust Gaussian standard errors.
    """

    fit: Fit
    tests: pd.DataFrame
    lags: int
    tail_index: float
    tail_index_error: float
    fourth_moment_in_doubt: bool
    notes: tuple[Note, ...]

    def plot(self) -> "Figure":
        """Draw the residuals, their histogram, a QQ plot and autocorrelations."""
        from jaxgarch.plots.residuals import LawCurves, draw_residuals
        from jaxgarch.plots.style import MOST_DOTS

        fitted, law = evaluation_of(self.fit), self.fit.model.dist
        z, p = fitted.counted_residuals, fitted.named
        picks = np.unique(np.linspace(0, len(z) - 1, MOST_DOTS).astype(int))
        grid = np.linspace(z.min(), z.max(), 300)
        with running():
            at = jax.jit(lambda x, u: (law.log_density(x, p), law.quantile(u, p)))
            log_density, expected = map(np.asarray, at(grid, (picks + 0.5) / len(z)))
        curves = LawCurves(law.label, grid, np.exp(log_density), expected, np.sort(z)[picks])
        lags = min(len(z) // 2, 2 * self.lags)
        correlations = pd.DataFrame(
            {
                "residuals": tests.autocorrelations(z, lags),
                "squares": tests.autocorrelations(z * z, lags),
            },
            np.arange(1, lags + 1),
        )
        return draw_residuals(self.fit.residuals, z, curves, correlations)

    def to_frame(self) -> pd.DataFrame:
        """The table of tests."""
        return self.tests.copy()

    def _document(self) -> dict[str, object]:
        return self._attributes(
            "tests", "lags", "tail_index", "tail_index_error", "fourth_moment_in_doubt", "notes"
        )

    def _lines(self) -> list[str]:
        return [
            f"Diagnostics of the standardised residuals, {self.lags} lags",
            self.tests.to_string(float_format=number),
            f"Tail index {self.tail_index:.3g} (s.e. {self.tail_index_error:.2g}). "
            "arch_lr tests the returns themselves.",
            *paragraphs(self.notes, "Note: "),
        ]


def _arch_ratios(model: Model, shocks: np.ndarray, seed: int, numbers: range) -> Outputs:
    rows = shuffled(shocks, numbers, seed)
    found = fit_batch(model, series_batch(model, Inputs(rows)))
    counted = rows[:, model.hold_back :]
    constant = -counted.shape[1] / 2 * (np.log(2 * np.pi * np.mean(counted**2, axis=1)) + 1)
    return {
        "ratio": likelihood_ratio(found.loglik, constant),
        "converged": found.status == CONVERGED,
    }


def _arch_test(fitted: Evaluation, replicates: int, seed: int) -> tuple[tests.Outcome, int]:
    """The Gaussian LR test of a constant variance, and how many refits failed.

    Under the null alpha is on its bound and beta is unidentified, so no chi-square law applies.
    Shuffling the shocks gives the null law as it is, whatever their tails.
    """
    family = None if measure_of(fitted.model) else fitted.model.variance
    model = Model(family, mean="zero", hold_back=fitted.model.hold_back)
    shocks = fitted.paths.shock[: fitted.sample.fitted]
    found = map_chunks(
        partial(_arch_ratios, model, shocks, seed),
        range(replicates + 1),
        size=fit_slots(len(shocks)),
        unit="refits",
    )
    ratios, failed = np.round(found["ratio"], 6), ~found["converged"]
    p_value = float(np.mean((ratios >= ratios[0]) | failed))
    return tests.Outcome(float(ratios[0]), np.nan, p_value), int(failed.sum())


def usual_lags(fit: Fit) -> int:
    """Ten, or fewer if the series is too short for them."""
    return 10 if fit.nobs >= 22 else max(1, fit.nobs // 5)


def _stability_tests(fit: Fit) -> dict[str, tests.Outcome]:
    if not fit.model.free_names:
        return {}
    scores = evaluation_of(fit).scores
    if fit.at_bound or fit.model.variance_targeting:
        # These do not sum to zero, and their drift would pass for a change.
        scores = scores - scores.mean(axis=0)
    each = zip(fit.model.free_names, scores.T, strict=True)
    return {"nyblom": nyblom(scores), **{f"nyblom_{x}": nyblom(own[:, None]) for x, own in each}}


def diagnose(
    fit: Fit,
    *,
    lags: int = 10,
    replicates: int = 199,
    seed: int = 0,
    berkowitz_lags: int = 1,
    tail: float = 0.05,
    **run: Unpack[RunOptions],
) -> Diagnostics:
    """Test a fit for correlation, leftover ARCH, asymmetry, drifting parameters and a wrong law.

    Args:
        lags: For the Ljung-Box and Engle tests.
        replicates: Shuffled refits behind the LR test for ARCH; 0 leaves that test out.
        berkowitz_lags: The order of the autoregression in Berkowitz's test.
        tail: The probability of the left tail that his second test looks at.
    """
    fit, lags = check_fit(fit), check_count("lags", lags, 1, 1000)
    fitted = evaluation_of(fit)
    z, mean = fitted.counted_residuals, fit.model.mean
    if len(z) < 2 * lags + 2:
        raise InputError(
            f"{len(z)} residuals are too few for {lags} lags. Use lags={max(1, len(z) // 5)}."
        )
    found = {
        "ljung_box": tests.ljung_box(z, lags, len(ar_names(mean)) + mean.ma),
        "ljung_box_squares": tests.ljung_box(z * z, lags),
        "engle_lm": tests.engle_lm(z, lags),
        "jarque_bera": tests.jarque_bera(z),
        "robust_jarque_bera": tests.robust_jarque_bera(z),
    }
    order = check_count("berkowitz_lags", berkowitz_lags, 1, min(MAX_ORDER, len(z) // 3))
    further = {
        **sign_bias_tests(fitted.paths.shock[fit.model.hold_back : fitted.sample.fitted], z),
        **berkowitz_tests(fit.model, fitted.point, z, order, check_probability("tail", tail)),
        **_stability_tests(fit),
    }
    tails = tests.heavy_tail_note(z)
    notes = [*cautions_of(fit), *([tails] if tails else [])]
    replicates = check_replicates(replicates, 0)
    if replicates and len(fit.model.variance.parameters) > 1:
        with running(
            run, ("diagnose", fit.model, fitted.point, fitted.sample.identity(), replicates, seed)
        ):
            found["arch_lr"], failed = _arch_test(fitted, replicates, check_seed(seed))
        if failed:
            notes.append(
                Note(
                    "failed_replicates",
                    f"{failed} refits of the LR test failed, and count against rejection.",
                )
            )
    table = tests.outcome_table(found | further)
    return Diagnostics(fit, table, lags, *tests.tail_index(z), tails is not None, tuple(notes))
