"""`Fit`: a model at one parameter vector on one series."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgarch.engine.fingerprint import Identity, identity
from jaxgarch.errors import InputError
from jaxgarch.fitting.covariance import check_kind, covariances, held_directions, unidentified
from jaxgarch.fitting.evaluation import Evaluation
from jaxgarch.fitting.summary import fit_notes, short_lines, summary_lines
from jaxgarch.labels import label_text
from jaxgarch.models.model import Model
from jaxgarch.results.result import Result
from jaxgarch.results.text import Text
from jaxgarch.series.arrays import one_series, place
from jaxgarch.series.regressors import Regressors, regressor_columns
from jaxgarch.series.sample import Sample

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
    def residuals(self) -> pd.Series:
        """The standardised residuals: each shock over its volatility."""
        return self._sample.series(self._evaluation.residuals, "residuals")

    @cached_property
    def persistence(self) -> float:
        """The share of a shock to the variance that is left one period on, under the fitted law."""
        return self._evaluation.trait("persistence")

    @cached_property
    def long_run_variance(self) -> float:
        """What variance forecasts tend to. It is infinite when persistence is 1 or more."""
        if self._evaluation.lacks_moment:
            return math.inf
        return (
            math.nan
            if self.model.variance_regressors
            else self._evaluation.trait("long_run_variance")
        )

    @property
    def half_life(self) -> float:
        """The number of periods in which a shock to the variance halves."""
        if self.persistence >= 1 - 1e-12:
            return math.inf
        return 0.0 if self.persistence <= 0 else math.log(0.5) / math.log(self.persistence)

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader should know: dropped values, bounds, missing standard errors."""
        return fit_notes(self, self._evaluation)

    def cov(self, kind: str = "sandwich") -> pd.DataFrame:
        """The estimates' asymptotic covariance: "sandwich", "hessian", "opg" or "kurtosis".

        A parameter that is fixed, on a bound or unidentified has NaN, and `notes` says why. The
        other entries treat it as known.
        """
        check_kind(self.model, kind)
        free, names = self.model.free_names, self.model.names
        if not free:
            return pd.DataFrame(np.nan, names, names)
        held = [*self.at_bound, *unidentified(self.model, self._evaluation.point)]
        basis, involved = held_directions(self.model, held)
        matrix = covariances(self._evaluation.information, kind, basis)[0]
        matrix[involved], matrix[:, involved] = np.nan, np.nan
        return pd.DataFrame(matrix, free, free).reindex(index=names, columns=names)

    def std_errors(self, kind: str = "sandwich") -> pd.Series:
        """The square roots of the diagonal of `cov(kind)`."""
        return pd.Series(np.sqrt(np.diag(self.cov(kind))), self.model.names, name="std_error")

    def summary(self, kind: str = "sandwich") -> Text:
        """Estimates with their errors, the fit's criteria, residual tests and notes."""
        return Text("\n".join(summary_lines(self, self._evaluation, kind)))

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the returns with their volatility, and return the matplotlib figure."""
        from jaxgarch.plots.series import draw_volatility

        mean = self._sample.values - self._evaluation.paths.shock
        return draw_volatility(self.returns, mean, self.volatility, str(self.model), ax)

    def update(self, returns: ArrayLike, *, regressors: Regressors | None = None) -> "Fit":
        """This fit with new returns filtered in. The estimates and earlier variances stay."""
        old = self._sample
        values, index = one_series([returns] if np.ndim(returns) == 0 else returns)
        if not np.isfinite(values).all():
            raise InputError(
                "The new returns are not finite at "
                f"{place(index, int(np.argmin(np.isfinite(values))))}."
            )
        columns = regressor_columns(self.model, regressors, index, slice(None))
        if isinstance(old.index, pd.RangeIndex):
            index = pd.RangeIndex(old.index[-1] + 1, old.index[-1] + 1 + len(values))
        elif isinstance(index, pd.RangeIndex) or not (
            old.index[-1:].append(index).is_monotonic_increasing and old.index[-1] not in index
        ):
            raise InputError(
                f"The new returns must be a Series with labels after {label_text(old.index[-1])}."
            )
        if columns and old.regressors:
            columns = {name: np.r_[old.regressors[name], x] for name, x in columns.items()}
        longer = replace(
            old, values=np.r_[old.values, values], index=old.index.append(index), regressors=columns
        )
        return replace(self, _sample=longer)

    def to_frame(self) -> pd.DataFrame:
        """The estimates and their sandwich standard errors."""
        return pd.DataFrame({"estimate": self.params, "std_error": self.std_errors()})

    @cached_property
    def _evaluation(self) -> Evaluation:
        return Evaluation(self.model, self.params, self._sample)

    def _document(self) -> dict[str, object]:
        head = {"model": str(self.model), "params": self.params, "std_errors": self.std_errors()}
        return {
            **head,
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
        }

    def _lines(self) -> list[str]:
        return short_lines(self, self._evaluation)


def check_fit(fit: object) -> Fit:
    if not isinstance(fit, Fit):
        raise InputError(f"Expected a Fit from jg.fit or jg.evaluate, not {type(fit).__name__}.")
    if not math.isfinite(fit.loglik):
        raise InputError(
            f"This fit has no finite likelihood (status: {fit.status}), so nothing can be built "
            "on it."
        )
    return fit


def evaluation_of(fit: Fit) -> Evaluation:
    """The other layers' way to a fit's workings, which stay out of its public members."""
    return fit._evaluation  # noqa: SLF001


def fit_identity(fit: Fit) -> Identity:
    fields = {
        name: getattr(fit, name) for name in ("model", "params", "loglik", "status", "at_bound")
    }
    return identity("Fit", {**fields, "_sample": evaluation_of(fit).sample.identity()})
