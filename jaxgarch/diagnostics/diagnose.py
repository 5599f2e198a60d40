"""Checks of a fit's standardised residuals.

The sign tests are those of Engle and Ng, "Measuring and testing the impact of news on volatility".
Stability is that of Nyblom, "Testing for the constancy of parameters over time", in Hansen's form.
"""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack, overload

import jax
import numpy as np
import pandas as pd
from scipy import special

from jaxgarch.engine.batches import fit_batch, fit_slots, series_batch
from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.engine.draws import shuffled
from jaxgarch.errors import InputError
from jaxgarch.fitting import residual_tests as tests
from jaxgarch.fitting.each_series import map_series, notes_with_failures, panel_identity
from jaxgarch.fitting.evaluation import Evaluation
from jaxgarch.fitting.fit_many import Fits
from jaxgarch.fitting.fit_result import Fit, cautions_of, check_fit, evaluation_of
from jaxgarch.fitting.residual_tests import Outcome, berkowitz_tests, chi_square
from jaxgarch.inference.lr.algorithms import likelihood_ratio
from jaxgarch.inference.specification import FAULTS, misfits, verdict_notes
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.kernels.solver.newton import CONVERGED
from jaxgarch.limits import MAX_ORDER, check_count, check_probability, check_replicates, check_seed
from jaxgarch.models.mean import ar_names
from jaxgarch.models.model import Model
from jaxgarch.models.structure import why_unpermuted
from jaxgarch.notes import Note
from jaxgarch.results.panel import PanelResults
from jaxgarch.results.result import Result
from jaxgarch.results.text import number, paragraphs

if TYPE_CHECKING:
    from matplotlib.figure import Figure
_NAMES = ("sign_bias", "negative_size_bias", "positive_size_bias", "joint_sign_bias")
_NODES = 28
_LEAST_P_VALUE = 1e-8


def bridge_tail(statistic: float, count: int) -> float:
    """P(the integral of the squares of `count` Brownian bridges > statistic).

    Its Laplace transform is (w / sinh w)^(count / 2) at w = sqrt(2 s), inverted along Talbot's
    contour. Below 1e-8, rounding would decide the answer, which is then given as 0.
    """
    if not statistic > count / 100:
        return float(np.heaviside(statistic, 1.0))
    angles = np.pi * (np.arange(_NODES) + 0.5) / _NODES
    radius, cotangents = 0.4 * _NODES / statistic, 1 / np.tan(angles)
    s = radius * angles * (cotangents + 1j)
    w = np.sqrt(2 * s)
    log_transform = count / 2 * (np.log(2 * w) - w - np.log(1 - np.exp(-2 * w)))
    turn = 1 + 1j * (angles + (angles * cotangents - 1) * cotangents)
    below = radius / _NODES * (np.exp(statistic * s + log_transform) / s * turn).real.sum()
    return float(min(1 - below, 1.0)) if 1 - below > _LEAST_P_VALUE else 0.0


def nyblom(scores: np.ndarray) -> Outcome:
    """Whether the scores' running sums wander further than those of constant parameters."""
    sizes = np.linalg.norm(scores, axis=0)
    if not np.isfinite(sizes).all() or not sizes.any():
        return Outcome(np.nan, np.nan, np.nan)
    whitened, strengths, _ = np.linalg.svd(scores[:, sizes > 0] / sizes[sizes > 0], False)
    walks = whitened[:, strengths > 1e-7].cumsum(axis=0)
    statistic = float((walks**2).sum() / len(scores))
    return Outcome(statistic, walks.shape[1], bridge_tail(statistic, walks.shape[1]))


def sign_bias_tests(shocks: np.ndarray, residuals: np.ndarray) -> dict[str, Outcome]:
    """One regression of the squared residuals on the last shock's sign and its size on each side.

    The single tests give |t|, and the joint one is Wald's.
    """
    last, squares = shocks[:-1] / np.abs(shocks).mean(), residuals[1:] ** 2
    design = np.c_[np.ones(len(last)), last < 0, np.minimum(last, 0), np.maximum(last, 0)]
    freedom = len(squares) - design.shape[1]
    if freedom < 1 or not np.isfinite(design).all() or np.linalg.matrix_rank(design) < 4:
        return dict.fromkeys(_NAMES, Outcome(np.nan, np.nan, np.nan))
    inverse = np.linalg.inv(design.T @ design)
    effects = inverse @ design.T @ squares
    errors = squares - design @ effects
    with np.errstate(all="ignore"):
        variance = errors @ errors / freedom
        ratios = np.abs(effects[1:]) / np.sqrt(variance * np.diag(inverse)[1:])
        joint = effects[1:] @ np.linalg.solve(inverse[1:, 1:], effects[1:]) / variance
    single = [Outcome(float(t), freedom, float(2 * special.stdtr(freedom, -t))) for t in ratios]
    return dict(zip(_NAMES, [*single, chi_square(joint, 3)], strict=True))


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
        rejecting = ", ".join(self.tests.index[self.tests.p_value <= 0.05]) or "none"
        return [
            f"Diagnostics of the standardised residuals, {self.lags} lags",
            *paragraphs([f"Tests that reject at 5%: {rejecting}."]),
            self.tests.to_string(float_format=number, na_rep=""),
            f"Tail index {self.tail_index:.3g} (s.e. {self.tail_index_error:.2g}). "
            "arch_lr should reject, as it tests a constant variance.",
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
    # Shuffled shocks have no columns, and their heavy tails alone would favour a mixture.
    family = fitted.model.variance
    own = not (family._given_columns or why_unpermuted(fitted.model))
    model = Model(family if own else None, mean="zero", hold_back=fitted.model.hold_back)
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


def _row_names(model: Model) -> list[str]:
    first = ["ljung_box", "ljung_box_squares", "engle_lm", "jarque_bera", "robust_jarque_bera"]
    stability = ["nyblom", *(f"nyblom_{name}" for name in model.free_names)]
    return [*first, "arch_lr", *_NAMES, "berkowitz", "berkowitz_tail", *FAULTS, *stability]


def _as_arrays(options: dict[str, Any], fit: Fit) -> tuple[Outputs, tuple[Note, ...]]:
    result, names = diagnose(fit, **options), _row_names(fit.model)
    tails = [result.tail_index, result.tail_index_error, result.fourth_moment_in_doubt]
    arrays = {"tests": result.tests.reindex(names).to_numpy(float), "tails": np.array(tails)}
    return {**arrays, "made": np.isin(names, result.tests.index)}, result.notes


def _of_panel(fits: Fits, options: dict[str, Any], run: RunOptions) -> PanelResults:
    """Each series' shuffled refits are a batch of their own."""
    rows, lags = pd.Index(_row_names(fits.model)), options["lags"]
    blank = {"tests": np.full((len(rows), 3), np.nan), "tails": np.zeros(3)}
    with running(run, ("diagnose", panel_identity(fits), options)):
        arrays, status, remarks = map_series(
            fits, partial(_as_arrays, options), {**blank, "made": np.zeros(len(rows), bool)}
        )
    parts: list[Result | None] = [None] * len(fits)
    for k in np.flatnonzero(status == "ok"):
        table = pd.DataFrame(arrays["tests"][k], rows, Outcome._fields)[arrays["made"][k]]
        index, error, doubted = arrays["tails"][k].tolist()
        own = (table, lags, index, error, bool(doubted), tuple(remarks[k]))
        parts[k] = Diagnostics(fits[fits.params.index[k]], *own)
    made = arrays["made"].any(axis=0)
    labels = pd.MultiIndex.from_product([status.index, rows[made].rename("test")])
    table = pd.DataFrame(arrays["tests"][:, made].reshape(-1, 3), labels, Outcome._fields)
    p_values = pd.DataFrame(arrays["tests"][..., 2], status.index, rows)
    return PanelResults(
        f"Some p-values of each series' diagnostics, {lags} lags: {fits.model}",
        status,
        notes_with_failures(status, remarks, "diagnostics"),
        table,
        p_values[["ljung_box", "engle_lm", "berkowitz_tail", *FAULTS]].round(4),
        tuple(parts),
    )


# fmt: off
@overload
def diagnose(
    fit: Fit, *, lags: int = ..., replicates: int = ..., seed: int = ..., berkowitz_lags: int = ...,
    tail: float = ..., **run: Unpack[RunOptions],
) -> Diagnostics: ...
@overload
def diagnose(
    fit: Fits, *, lags: int = ..., replicates: int = ..., seed: int = ...,
    berkowitz_lags: int = ..., tail: float = ..., **run: Unpack[RunOptions],
) -> PanelResults: ...
# fmt: on
def diagnose(
    fit: Fit | Fits,
    *,
    lags: int = 10,
    replicates: int = 199,
    seed: int = 0,
    berkowitz_lags: int = 1,
    tail: float = 0.05,
    **run: Unpack[RunOptions],
) -> Diagnostics | PanelResults:
    """Test a fit for correlation, leftover ARCH, asymmetry, drift and a wrong distribution.

    The rows `leverage`, `clustering` and `break` are those of `specification_test`.

    The other rows test these hypotheses:

    - `ljung_box`, `ljung_box_squares`, `engle_lm`: no correlation is left in the residuals, or in
      their squares.
    - `jarque_bera`, `robust_jarque_bera`: the innovations are normal.
    - `arch_lr`: the returns' variance is constant. Its p-value comes from refits of shuffled
      shocks.
    - `sign_bias` and the size biases: the last shock does not predict the next squared residual
      (Engle and Ng).
    - `berkowitz`, `berkowitz_tail`: the residuals, or their worst `tail`, follow the fitted
      distribution.
    - `nyblom`: the parameters are constant over time, together and one by one.

    Args:
        fit: A fit, or a panel's `Fits`, whose table then has the rows (series, test).
        lags: For the Ljung-Box and Engle tests.
        replicates: Shuffled refits behind the LR test for ARCH; 0 leaves that test out.
        berkowitz_lags: The order of the autoregression in Berkowitz's test.
        tail: The probability of the left tail that his second test looks at.

    Examples:
        >>> import jaxgarch as jg
        >>> fit = jg.fit(100 * jg.example_returns())
        >>> tests = jg.diagnose(fit, replicates=0).tests
        >>> tests.p_value[["ljung_box_squares", "leverage"]].round(3).to_dict()
        {'ljung_box_squares': 0.858, 'leverage': 0.005}
    """
    if isinstance(fit, Fits):
        options = {"lags": lags, "replicates": replicates, "seed": seed, "tail": tail}
        return _of_panel(fit, {**options, "berkowitz_lags": berkowitz_lags}, run)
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
    }
    tails = tests.heavy_tail_note(z)
    notes = [*cautions_of(fit), *([tails] if tails else [])]
    replicates, seed = check_replicates(replicates, 0), check_seed(seed)
    with running({**run, "checkpoint": None}):
        (misfit,) = misfits([fitted], seed)
    notes += verdict_notes(misfit, fitted)
    for fault, statistic, p_value in zip(FAULTS, misfit.statistics, misfit.p_values, strict=True):
        further[fault] = Outcome(statistic, np.nan, p_value)
    if replicates and len(fit.model.variance.parameters) > 1:
        with running(
            run, ("diagnose", fit.model, fitted.point, fitted.sample.identity(), replicates, seed)
        ):
            found["arch_lr"], failed = _arch_test(fitted, replicates, seed)
        if failed:
            notes.append(
                Note(
                    "failed_replicates",
                    f"{failed} refits of the LR test failed, and count against rejection.",
                )
            )
    table = tests.outcome_table(found | further | _stability_tests(fit))
    return Diagnostics(fit, table, lags, *tests.tail_index(z), tails is not None, tuple(notes))
