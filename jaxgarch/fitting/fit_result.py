"""`Fit`: a model at one parameter vector on one series."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgarch.engine.fingerprint import Identity, identity
from jaxgarch.errors import InputError
from jaxgarch.fitting import long_run
from jaxgarch.fitting.cautions import degeneracies
from jaxgarch.fitting.covariance import check_kind, covariances, held_directions, unidentified
from jaxgarch.fitting.evaluation import Evaluation
from jaxgarch.fitting.regimes import Regimes, regimes_of
from jaxgarch.fitting.summary import coefficient_table, fit_notes, short_lines, summary_lines
from jaxgarch.models.model import Model
from jaxgarch.models.structure import has_long_run_component, observed_columns, regime_count
from jaxgarch.notes import Note
from jaxgarch.results.result import Result
from jaxgarch.results.text import Text
from jaxgarch.series.arrays import one_series, place
from jaxgarch.series.halts import warn_of_halts
from jaxgarch.series.ordering import continued_labels, periods_of
from jaxgarch.series.regressors import Regressors, regressor_columns
from jaxgarch.series.sample import Sample, check_model

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """A fitted or evaluated model. Everything is in the returns' units.

    Attributes:
        model: The model.
        params: The parameters, by name.
        loglik: The log-likelihood of the returns that were fitted.
        status: "converged", "iteration limit", "stalled", "not finite", or "evaluated" where no
            optimiser ran.
        at_bound: The parameters, and constraints such as "persistence", that sit on a limit.
    """

    model: Model
    params: pd.Series
    loglik: float
    status: str
    at_bound: tuple[str, ...]
    _sample: Sample

    @property
    def converged(self) -> bool:
        """Whether the first-order conditions of the bounded problem hold."""
        return self.status == "converged"

    @property
    def nobs(self) -> int:
        """The number of terms in the likelihood."""
        return self._sample.fitted - self.model.hold_back

    @property
    def aic(self) -> float:
        """Akaike's criterion. Fixed parameters are not counted."""
        return 2 * len(self.model.free_names) - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's criterion."""
        return math.log(self.nobs) * len(self.model.free_names) - 2 * self.loglik

    @property
    def returns(self) -> pd.Series:
        """The series itself."""
        return self._sample.series(self._sample.values, self._sample.name)

    @property
    def variance(self) -> pd.Series:
        """Each return's conditional variance, given the returns before it."""
        return self._sample.series(self._evaluation.paths.variance, "variance")

    @property
    def volatility(self) -> pd.Series:
        """Each return's conditional standard deviation."""
        return self._sample.series(np.sqrt(self._evaluation.paths.variance), "volatility")

    @property
    def mean(self) -> pd.Series:
        """Each return's conditional mean, given the returns before it."""
        return self._sample.series(self._sample.values - self._evaluation.paths.shock, "mean")

    @property
    def shocks(self) -> pd.Series:
        """The raw residuals: each return less its conditional mean."""
        return self._sample.series(self._evaluation.paths.shock, "shocks")

    @property
    def residuals(self) -> pd.Series:
        """The standardised residuals: each shock over its volatility.

        In a mixture, each is the distribution's value with the same probability below it as the
        shock.
        """
        return self._sample.series(self._evaluation.residuals.copy(), "residuals")

    @property
    def long_run_component(self) -> pd.Series:
        """The slow variance to which each period's reverts, in `MIDAS` and `Component`."""
        if not has_long_run_component(self.model):
            raise InputError(
                f"{self.model.variance.label} has no long-run component, only a constant "
                "long_run_variance. Fit MIDAS or Component."
            )
        return self._sample.series(self._evaluation.hidden.long_run.copy(), "long_run_component")

    @property
    def regimes(self) -> Regimes:
        """The probabilities and the durations of a `Switching` model's regimes."""
        return regimes_of(self._evaluation)

    @cached_property
    def persistence(self) -> float:
        """The share of a shock to the variance that is expected to be left one period on."""
        return self._evaluation.trait("persistence")

    @cached_property
    def long_run_variance(self) -> float:
        """What variance forecasts tend to. `notes` says why, if it is infinite or unreliable.

        It is unreliable if the persistence or omega is on its bound, if it is ten times off the
        sample's variance, or if the half-life exceeds half the series.
        """
        return long_run.long_run_variance(self._evaluation)

    @property
    def half_life(self) -> float:
        """The number of periods in which a shock to the variance halves, in the long run."""
        return long_run.half_life(self._evaluation)

    @property
    def notes(self) -> tuple[Note, ...]:
        """What a reader should know: dropped values, bounds, missing standard errors."""
        return fit_notes(self, self._evaluation)

    def cov(self, kind: str = "sandwich", *, lags: int | None = None) -> pd.DataFrame:
        """The estimates' asymptotic covariance: "sandwich", "hessian", "opg", "kurtosis" or "hac".

        "hac" is Newey and West's sandwich, which allows for scores that are correlated over
        `lags` periods, by default 1.2 times the cube root of their number.

        A parameter that is fixed, on a bound or unidentified has NaN, and `notes` says why. The
        other entries treat it as known.
        """
        check_kind(self.model, kind)
        if lags is not None and kind != "hac":
            raise InputError("lags applies to kind='hac' only.")
        free, names = self.model.free_names, self.model.names
        if not free:
            return pd.DataFrame(np.nan, names, names)
        held = [*self.at_bound, *unidentified(self.model, self._evaluation.point)]
        basis, involved = held_directions(self.model, held)
        matrix = covariances(self._evaluation.information_for(kind, lags), kind, basis)[0]
        matrix[involved], matrix[:, involved] = np.nan, np.nan
        return pd.DataFrame(matrix, free, free).reindex(index=names, columns=names)

    def std_errors(self, kind: str = "sandwich", *, lags: int | None = None) -> pd.Series:
        """The square roots of the diagonal of `cov(kind)`."""
        errors = np.sqrt(np.diag(self.cov(kind, lags=lags)))
        return pd.Series(errors, self.model.names, name="std_error")

    def summary(self, kind: str = "sandwich") -> Text:
        """Estimates with their errors, the fit's criteria, residual tests and notes."""
        return Text("\n".join(summary_lines(self, self._evaluation, kind)))

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the returns with their volatility, and return the matplotlib figure.

        A long-run component is drawn too. With no `ax`, so are any regimes, in a second panel.
        """
        from jaxgarch.plots.series import draw_volatility, two_panels

        if ax is None and regime_count(self.model):
            ax, below = two_panels()
            self.regimes.plot(below)
        slow = self.long_run_component**0.5 if has_long_run_component(self.model) else None
        return draw_volatility(
            self.returns, self.mean.to_numpy(), self.volatility, str(self.model), ax, slow
        )

    def update(self, returns: ArrayLike, *, regressors: Regressors | None = None) -> Fit:
        """This fit with new returns filtered in. The estimates and earlier variances stay."""
        old = self._sample
        values, index = one_series([returns] if np.ndim(returns) == 0 else returns)
        if not np.isfinite(values).all():
            raise InputError(
                "The new returns are not finite at "
                f"{place(index, int(np.argmin(np.isfinite(values))))}."
            )
        columns = regressor_columns(self.model, regressors, periods_of(returns, len(index)))
        index = continued_labels(old.index, index)
        if columns and old.regressors:
            columns = {name: np.r_[old.regressors[name], x] for name, x in columns.items()}
        longer = replace(
            old, values=np.r_[old.values, values], index=old.index.append(index), regressors=columns
        )
        warn_of_halts(longer.notes)
        return replace(self, _sample=longer)

    def to_frame(self) -> pd.DataFrame:
        """The estimates, their sandwich standard errors, t ratios and two-sided p-values."""
        return coefficient_table(self.params, self.std_errors())

    @cached_property
    def _evaluation(self) -> Evaluation:
        return Evaluation(self.model, self.params, self._sample)

    def _document(self) -> dict[str, object]:
        return {
            "model": str(self.model),
            "params": self.params,
            **error_fields(self, "sandwich"),
            **self._attributes(
                "loglik",
                "aic",
                "bic",
                "nobs",
                "converged",
                "status",
                "at_bound",
                "persistence",
                "long_run_variance",
                "half_life",
                "notes",
            ),
            **({"regimes": self.regimes.to_frame()} if regime_count(self.model) else {}),
        }

    def _lines(self) -> list[str]:
        return short_lines(self, self._evaluation)


def error_fields(fit: Fit, kind: str) -> dict[str, pd.Series]:
    table = coefficient_table(fit.params, fit.std_errors(kind))
    return {"std_errors": table.std_error, "t_ratios": table.t_ratio, "p_values": table.p_value}


def cautions_of(fit: Fit) -> list[Note]:
    """The notes that all which is derived from a fit must carry."""
    fitted = evaluation_of(fit)
    slips = [note for note in fitted.sample.notes if note.severity != "info"]
    return [*slips, *degeneracies(fitted, fit.status, fit.at_bound)]


def check_fit(fit: object) -> Fit:
    if not isinstance(fit, Fit):
        hint = " For one asset, pass fit.margins[name]." * hasattr(fit, "margins")
        raise InputError(
            f"Expected a Fit from jg.fit or jg.evaluate, not {type(fit).__name__}.{hint}"
        )
    if not math.isfinite(fit.loglik):
        raise InputError(
            f"This fit has no finite likelihood (status: {fit.status}), so nothing can be built "
            "on it."
        )
    return fit


def returns_and_model(
    returns: ArrayLike | Fit, model: Model | None, regressors: Regressors | None
) -> tuple[ArrayLike, Model, Regressors | None]:
    """A fit gives its returns, and its model and regressors unless the caller gave others."""
    if not isinstance(returns, Result):
        return returns, check_model(model), regressors
    if not isinstance(returns, Fit):
        raise InputError(
            f"Expected returns or a Fit, not {type(returns).__name__}. For one series of a panel, "
            "pass fits[name] or fit.margins[name]."
        )
    model = check_model(returns.model if model is None else model)
    if regressors is None and observed_columns(model):
        regressors = evaluation_of(returns).sample.regressors
    return returns.returns, model, regressors


def evaluation_of(fit: Fit) -> Evaluation:
    """The other layers' way to a fit's arrays, which stay out of its public members."""
    return fit._evaluation  # noqa: SLF001


def fit_identity(fit: Fit) -> Identity:
    fields = {
        name: getattr(fit, name) for name in ("model", "params", "loglik", "status", "at_bound")
    }
    return identity("Fit", {**fields, "_sample": evaluation_of(fit).sample.identity()})
