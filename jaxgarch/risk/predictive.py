"""What the risk calls ask of one series and of a portfolio alike, so that each is written once."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import wraps
from typing import Any, Protocol, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgarch.engine.context import RunOptions
from jaxgarch.errors import InputError
from jaxgarch.fitting.fit_result import Fit, check_fit, returns_and_model
from jaxgarch.fitting.prediction import OneStep
from jaxgarch.kernels.solver.optax_fit import OptaxSearch
from jaxgarch.limits import refuse_options
from jaxgarch.models.model import Model
from jaxgarch.multivariate.data.labels import Weights
from jaxgarch.multivariate.result import DCCFit, filter_of
from jaxgarch.multivariate.spec import DCCSpec
from jaxgarch.notes import Note
from jaxgarch.risk.one_series import SeriesHistory, SeriesPredictive
from jaxgarch.risk.portfolio import PortfolioHistory, PortfolioPredictive
from jaxgarch.risk.tails import Outlook, RiskQuery
from jaxgarch.risk.uncertainty import RiskEstimate, Uncertainty
from jaxgarch.series.points import PointsLike
from jaxgarch.series.regressors import Regressors
from jaxgarch.series.sample import check_model, prepare
from jaxgarch.wording import PORTFOLIO_ONLY

_Function = TypeVar("_Function", bound=Callable[..., Any])


class Predictive(Protocol):
    """A fit, ready to look ahead. One series has no `weights`.

    `values` are its returns, of which the first `estimated` gave the estimates. All that is made
    from it must carry its `notes`.
    """

    model: Model
    values: np.ndarray
    index: pd.Index
    estimated: int
    notes: list[Note]

    @property
    def weights(self) -> pd.Series | None: ...

    def identity(self) -> tuple[object, ...]: ...

    def at(self, params: PointsLike) -> "Predictive":
        """With some or all of its parameters changed."""

    def paths(
        self, query: RiskQuery, stop: int, with_variance: bool
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """From `stop` observations: returns (horizon, paths[, assets]), and variances."""

    def risk(
        self, query: RiskQuery, uncertainty: Uncertainty, level: float | None, run: RunOptions
    ) -> RiskEstimate: ...


class Refits(Protocol):
    """Fitted windows, a row each. `deviation` is the standard deviation of a window's returns."""

    params: np.ndarray
    loglik: np.ndarray
    status: np.ndarray
    unsound: np.ndarray
    deviation: np.ndarray

    def one_step(self) -> OneStep:
        """Through each window, and on through the periods after it."""

    def tails(self, path: OneStep, periods: np.ndarray, query: RiskQuery) -> np.ndarray:
        """For `figures_at`, in these periods of `one_step`'s path."""

    def outlooks(self, query: RiskQuery, step: int) -> Iterator[Outlook]:
        """From each window's end, and from each of the `step` - 1 periods after it."""


class History(Protocol):
    """Returns and a model to refit to them, in windows of at least `fewest` periods."""

    model: Model
    returns: np.ndarray
    index: pd.Index
    names: list[str]
    notes: list[Note]
    fewest: int

    @property
    def spec(self) -> Model | DCCSpec: ...

    @property
    def weights(self) -> pd.Series | None: ...

    def identity(self, *asked: object) -> tuple[object, ...]:
        """Of the data, or with `asked` of a call on them, in the form that checkpoints know."""

    def check(self, window: int, count: int, query: RiskQuery) -> None:
        """Refuse `count` such forecasts, if they cannot be made."""

    def slots(self, periods: int) -> int:
        """How many windows a chunk holds."""

    def refitted(self, periods: np.ndarray, length: np.ndarray) -> Refits:
        """Each row of `periods` is a window of its own `length`, and the periods that follow."""


def predictive_of(fit: Fit | DCCFit, weights: Weights = None) -> Predictive:
    if isinstance(fit, DCCFit):
        return PortfolioPredictive(fit, weights)
    refuse_options(PORTFOLIO_ONLY, weights=weights is not None)
    return SeriesPredictive(check_fit(fit))


def history_of(
    returns: ArrayLike | Fit | DCCFit,
    model: Model | Fit | DCCFit | None,
    regressors: Regressors | None,
    weights: Weights,
    search: OptaxSearch | None = None,
) -> History:
    """A fit in place of `model` gives its specification, and none of its estimates."""
    model = model.model if isinstance(model, Fit) else model
    if isinstance(returns, DCCFit):
        refuse_options(
            "is not needed, as a DCCFit holds its own.", regressors=regressors is not None
        )
        refuse_options("is not offered for a portfolio.", optimizer=search is not None)
        spec = filter_of(model if isinstance(model, DCCFit) else returns).spec
        if not isinstance(model, DCCFit | None):
            spec = replace(spec, model=check_model(model))
        return PortfolioHistory(returns, spec, weights)
    refuse_options(PORTFOLIO_ONLY, weights=weights is not None)
    if isinstance(model, DCCFit):
        raise InputError("A DCCFit is no model for one series. Pass fit.margins[name].")
    returns, checked, regressors = returns_and_model(returns, model, regressors)
    return SeriesHistory(prepare(returns, checked, regressors), checked, search)


def taking_fit_by_name(function: _Function) -> _Function:
    """Released programs may pass a `DCCFit` as `fit=`, whatever the first argument's name."""

    @wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        return function(*args or [options.pop(x) for x in {"fit"} & set(options)], **options)

    return cast(_Function, call)
