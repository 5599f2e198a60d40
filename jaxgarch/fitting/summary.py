"""A fit in words: its notes and its printed summary."""

import math
from typing import Protocol

import numpy as np
import pandas as pd

from jaxgarch.fitting.cautions import (
    cancelling_root_notes,
    degeneracies,
    extreme_return_notes,
    normal_fit_tail_note,
)
from jaxgarch.fitting.covariance import unidentified
from jaxgarch.fitting.evaluation import Evaluation
from jaxgarch.fitting.long_run import SHORT_SERIES, long_run_doubt, long_run_notes, truncation_notes
from jaxgarch.fitting.regimes import regimes_of
from jaxgarch.fitting.residual_tests import jarque_bera, ljung_box, outcome_table
from jaxgarch.labels import label_text
from jaxgarch.models.model import Model
from jaxgarch.models.structure import measure_of, regime_count
from jaxgarch.models.walls import INVERTIBILITY
from jaxgarch.notes import Note
from jaxgarch.results.text import number, paragraphs, table_text

# A variance that moves by less than this share of itself is called constant.
_FLAT = 0.01


class Reported(Protocol):
    """The public figures of a `Fit` that its text is made from."""

    @property
    def loglik(self) -> float: ...
    @property
    def status(self) -> str: ...
    @property
    def at_bound(self) -> tuple[str, ...]: ...
    @property
    def aic(self) -> float: ...
    @property
    def bic(self) -> float: ...
    @property
    def persistence(self) -> float: ...
    @property
    def half_life(self) -> float: ...
    @property
    def long_run_variance(self) -> float: ...
    @property
    def notes(self) -> tuple[Note, ...]: ...
    def std_errors(self, kind: str = ...) -> pd.Series: ...


def _bound_note(model: Model, name: str) -> Note:
    if name == "persistence" and model.max_persistence is None:
        return Note(
            "persistence_at_bound",
            "Persistence is at its bound, so the long-run variance and half-life are unreliable "
            "and its terms have no standard errors. Look for a trend or break in the variance.",
        )
    if name == "persistence":
        text = (
            f"Persistence is at your cap of {model.max_persistence:g}, which therefore sets the "
            "half-life, and its terms have no standard errors."
        )
    elif name == "omega" and "omega" not in dict(model.bounds):
        text = "omega has collapsed to its lower bound, so it has no standard error."
    elif name.endswith(" roots"):
        text = f"The {name} reach the unit circle, so those terms have no standard errors."
    else:
        text = f"{name} is on a bound, where the usual standard error does not exist."
    return Note("at_bound", model.variance._own_remarks.at_bound.get(name, text))


def fit_notes(fit: Reported, fitted: Evaluation) -> tuple[Note, ...]:
    model, notes = fitted.model, list(fitted.sample.notes)
    notes += degeneracies(fitted, fit.status, fit.at_bound)
    if not math.isfinite(fit.loglik):
        return tuple(notes)
    notes += [_bound_note(model, name) for name in fit.at_bound if name != INVERTIBILITY]
    if loose := unidentified(model, fitted.point):
        late = fitted.paths.variance[fitted.sample.fitted // 2 : fitted.sample.fitted]
        effect = (
            "the variance is constant"
            if np.ptp(late) < _FLAT * late.mean()
            else "no shock moves the variance"
        )
        effect = model.variance._own_remarks.unmoved or effect
        notes.append(
            Note(
                "unidentified",
                f"With alpha = 0 {effect}, so {', '.join(loose)} is unidentified and has no "
                "standard error.",
            )
        )
    notes += long_run_notes(fitted, fit.persistence, fit.long_run_variance)
    notes += truncation_notes(fitted)
    if measure_of(model):
        notes.append(
            Note(
                "method",
                "The likelihood is that of the returns and the measure together, so it, AIC and "
                "BIC cannot be compared with other families'.",
            )
        )
    doubt = long_run_doubt(fitted, fit.at_bound, fit.long_run_variance)
    if doubt and "persistence" not in fit.at_bound:
        notes.append(
            Note(
                "long_run_unreliable",
                f"The long-run variance and half-life are unreliable: {doubt}.",
            )
        )
    if doubt and fitted.sample.fitted < SHORT_SERIES:
        notes.append(
            Note(
                "short_series",
                f"The series is short: {fitted.sample.fitted} returns say little of the long run.",
            )
        )
    notes += extreme_return_notes(fitted) + cancelling_root_notes(fitted)
    own = fitted.paths.log_term[model.hold_back : fitted.sample.fitted].sum()
    if not abs(own - fit.loglik) < 0.01 + 1e-7 * abs(own):
        notes.append(
            Note(
                "earlier_version",
                f"These variances give a log-likelihood of {own:.2f}, not the one stated. If an "
                "earlier version saved this fit, fit it again.",
            )
        )
    errors = fit.std_errors()[list(model.free_names)]
    if len(errors) and errors.isna().all():
        notes.append(
            Note(
                "no_standard_errors",
                "The likelihood is flat or not concave here, so there are no standard errors.",
            )
        )
    if tails := normal_fit_tail_note(fitted):
        notes.append(tails)
    if added := len(fitted.sample) - fitted.sample.fitted:
        notes.append(Note("updated", f"The last {added} returns were filtered in after the fit."))
    return tuple(notes)


def _heading(fit: Reported, fitted: Evaluation) -> list[str]:
    index = fitted.sample.index
    span = (
        ""
        if isinstance(index, pd.RangeIndex)
        else f", {label_text(index[0])} to {label_text(index[-1])}"
    )
    return [
        f"{fitted.model}",
        f"{len(index):,} returns{span}; {fit.status}",
        f"Log-likelihood {fit.loglik:.3f}, AIC {fit.aic:.2f}, BIC {fit.bic:.2f}",
    ]


def coefficient_table(params: pd.Series, errors: pd.Series) -> pd.DataFrame:
    ratios = params / errors
    p_values = [math.erfc(abs(ratio) / math.sqrt(2)) for ratio in ratios]
    return pd.DataFrame(
        {"estimate": params, "std_error": errors, "t_ratio": ratios, "p_value": p_values}
    )


def _coefficients(fit: Reported, fitted: Evaluation, kind: str) -> str:
    found = coefficient_table(fitted.params, fit.std_errors(kind))
    table = pd.DataFrame({"estimate": found.estimate, "std. error": found.std_error}).map(number)
    table["t"] = [f"{x:.2f}" for x in found.t_ratio]
    table["p-value"] = [f"{x:.3g}" for x in found.p_value]
    table = table.replace("nan", "NaN")
    table.loc[[name for name, _ in fitted.model.fixed], table.columns[1:]] = ["fixed", "", ""]
    return table.to_string(col_space=10)


def short_lines(fit: Reported, fitted: Evaluation) -> list[str]:
    return [
        *_heading(fit, fitted),
        "",
        _coefficients(fit, fitted, "sandwich"),
        *paragraphs(fit.notes, "Note: "),
    ]


def summary_lines(fit: Reported, fitted: Evaluation, kind: str) -> list[str]:
    sound = fit.status in ("converged", "evaluated")
    doubt = " (unreliable)"
    if sound and not long_run_doubt(fitted, fit.at_bound, fit.long_run_variance):
        doubt = ""
    lines = [
        *_heading(fit, fitted),
        "",
        _coefficients(fit, fitted, kind),
        f"Standard errors: {kind}, approximate in large samples.",
        "",
        f"Persistence {fit.persistence:.6g}, half-life {fit.half_life:.4g} periods{doubt}, "
        f"long-run volatility {math.sqrt(fit.long_run_variance):.4g}{doubt}",
    ]
    if regime_count(fitted.model) and math.isfinite(fit.loglik):
        lines += ["", table_text(regimes_of(fitted).to_frame())]
    z = fitted.counted_residuals
    if len(z) > 11 and np.isfinite(z).all():
        quartiles = np.percentile(z, [0, 25, 50, 75, 100])
        named = zip(("min", "1Q", "median", "3Q", "max"), quartiles, strict=True)
        tests = {
            "Jarque-Bera": jarque_bera(z),
            "Ljung-Box, squares, 1 lag": ljung_box(z * z, 1),
            "Ljung-Box, squares, 10 lags": ljung_box(z * z, 10),
        }
        table = outcome_table(tests)
        lines += [
            "",
            "Residuals: " + ", ".join(f"{name} {x:.3f}" for name, x in named),
            table_text(table),
        ]
    return lines + paragraphs(fit.notes, "Note: ")
