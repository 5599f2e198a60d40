"""A fit in words: its notes and its printed summary."""

import math
from typing import Protocol

import numpy as np
import pandas as pd

from jaxgarch.fitting.covariance import unidentified
from jaxgarch.fitting.evaluation import Evaluation
from jaxgarch.fitting.residual_tests import heavy_tail_note, jarque_bera, ljung_box, outcome_table
from jaxgarch.labels import label_text
from jaxgarch.results.text import number, paragraphs, table_text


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
    def notes(self) -> tuple[str, ...]: ...
    def std_errors(self, kind: str = ...) -> pd.Series: ...


def fit_notes(fit: Reported, fitted: Evaluation) -> tuple[str, ...]:
    model, notes = fitted.model, list(fitted.sample.notes)
    if fit.status not in ("converged", "evaluated"):
        notes.append(f"The fit did not converge ({fit.status}). Do not rely on these estimates.")
    if not math.isfinite(fit.loglik):
        return tuple(notes)
    for name in fit.at_bound:
        if name == "persistence":
            notes.append(
                "Persistence is at its bound, so the long-run variance and half-life are "
                "unreliable "
                "and its terms have no standard errors. Look for a trend or break in the variance."
            )
        elif name == "omega" and "omega" not in dict(model.bounds):
            notes.append("omega has collapsed to its lower bound, so it has no standard error.")
        else:
            notes.append(f"{name} is on a bound, where the usual standard error does not exist.")
    if loose := unidentified(model, fitted.point):
        notes.append(
            f"With alpha = 0 the variance is constant, so {', '.join(loose)} is unidentified and "
            "has no standard error."
        )
    if fit.persistence > 1 + 1e-9:
        notes.append("Persistence is above 1, so there is no long-run variance or half-life.")
    errors = fit.std_errors()[list(model.free_names)]
    if len(errors) and errors.isna().all():
        notes.append("The likelihood is flat or not concave here, so there are no standard errors.")
    if model.dist.label == "normal" and (tails := heavy_tail_note(fitted.counted_residuals)):
        notes.append(tails)
    if added := len(fitted.sample) - fitted.sample.fitted:
        notes.append(f"The last {added} returns were filtered in after the fit.")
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


def _coefficients(fit: Reported, fitted: Evaluation, kind: str) -> str:
    errors = fit.std_errors(kind)
    ratios = fitted.params / errors
    p_values = [math.erfc(abs(ratio) / math.sqrt(2)) for ratio in ratios]
    table = pd.DataFrame({"estimate": fitted.params, "std. error": errors}).map(number)
    table["t"] = [f"{x:.2f}" for x in ratios]
    table["p-value"] = [f"{x:.3g}" for x in p_values]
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
    doubt = " (unreliable)" if "persistence" in fit.at_bound else ""
    lines = [
        *_heading(fit, fitted),
        "",
        _coefficients(fit, fitted, kind),
        f"Standard errors: {kind}, approximate in large samples.",
        "",
        f"Persistence {fit.persistence:.6g}, half-life {fit.half_life:.4g} periods{doubt}, "
        f"long-run volatility {math.sqrt(fit.long_run_variance):.4g}{doubt}",
    ]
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
