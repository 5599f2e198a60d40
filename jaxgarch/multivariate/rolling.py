"""Refitting both stages on moving windows, for a portfolio's out-of-sample risk."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Unpack

import jax
import numpy as np
import pandas as pd

from jaxgarch.defaults import DEFAULT_TAIL
from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.errors import InputError
from jaxgarch.kernels.correlation.recursion import NAMES
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.labels import label_text, listing
from jaxgarch.limits import MAX_LENGTH, check_choice, check_count, check_probability
from jaxgarch.models.model import Model
from jaxgarch.multivariate.naming import Weights, checked_weights, weight_notes
from jaxgarch.multivariate.recipe import Recipe
from jaxgarch.multivariate.result import DCCFit, data_cautions_of, workings_of
from jaxgarch.multivariate.screening import fewest_periods
from jaxgarch.multivariate.stages import (
    FIGURES,
    Panels,
    figures_at,
    law_tails,
    portfolio_of,
    refit,
    refit_slots,
)
from jaxgarch.multivariate.workings import panel_inputs
from jaxgarch.risk.rolling import Rolling, forecast_count, labelled_refits, refit_notes
from jaxgarch.risk.tails import fitted_tails, tail_count
from jaxgarch.risk.windows import implausible
from jaxgarch.series.slips import tail_notes
from jaxgarch.wording import option


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PortfolioRolling(Rolling):
    """A `Rolling` for a portfolio's return, which `backtest` takes.

    `model` is the margins', `params` are the correlation stage's, and `loglik` is that of the
    portfolio's return in each window, under the fitted law.

    Attributes:
        weights: The portfolio.
    """

    weights: pd.Series
    _recipe: Recipe

    def _subject(self) -> str:
        return f"{self._recipe}, {len(self.weights):,} assets"

    def _law(self) -> tuple[Model, np.ndarray]:
        model = Model(dist=self._recipe.dist)
        return model, self.params.reindex(columns=model.names).to_numpy()

    def _document(self) -> dict[str, object]:
        return {**super()._document(), "weights": self.weights}


class _Windows(NamedTuple):
    recipe: Recipe
    inputs: Inputs
    weights: np.ndarray
    window: int
    step: int
    expanding: bool
    tail: float
    historical: bool


def _log_density(recipe: Recipe, point: np.ndarray, z: np.ndarray) -> np.ndarray:
    return np.asarray(Model(dist=recipe.dist).dist.log_density(z, {"nu": point[:, -1:]}))


@np.errstate(all="ignore")
def _refit_windows(plan: _Windows, ends: np.ndarray) -> Outputs:
    """Fit the windows that stop before `ends`, and filter on through the periods that follow."""
    recipe, total = plan.recipe, plan.inputs.returns.shape[1]
    length = ends if plan.expanding else np.full_like(ends, plan.window)
    time = np.arange(length.max() + plan.step)
    periods = np.minimum((ends - length)[:, None] + time, total - 1)
    panels = Panels(jax.tree.map(lambda x: x[:, periods].swapaxes(0, 1), plan.inputs), length)
    found = refit(recipe, panels)
    point, path = (
        found.dynamics.point,
        portfolio_of(recipe, found.dynamics, found.margins, plan.weights),
    )
    if plan.historical:
        tails = fitted_tails(path.residuals, recipe.model.hold_back, length, plan.tail)
    else:
        tails = law_tails(recipe, point, plan.tail)
    ahead, fitted = length[:, None] + np.arange(plan.step), time < length[:, None]
    figures = figures_at(path, ahead, tails)
    deviation = np.std(plan.weights @ panels.inputs.returns, axis=1, where=fitted, keepdims=True)
    terms = _log_density(recipe, point, path.residuals) - np.log(path.volatility)
    return {
        "params": point[:, [NAMES.index(name) for name in recipe.names]],
        "loglik": terms.sum(axis=1, where=fitted & (time >= recipe.model.hold_back)),
        "status": found.status,
        "mean": np.take_along_axis(path.mean, ahead, 1),
        **dict(zip(FIGURES, np.moveaxis(figures, 2, 0), strict=True)),
        "degenerate": implausible(figures[..., 0] / deviation),
    }


def _check_moving(fit: DCCFit, window: int) -> None:
    spans = fit.returns.iloc[:-1].rolling(window)
    if (still := spans.max() == spans.min()).any(axis=None):
        raise InputError(
            f"{listing(still.columns[still.any()])} is constant in the {window:,} periods up to "
            f"{label_text(still.any(axis=1).idxmax())}. Leave it out, or raise {option('window')}."
        )


def rolling(
    fit: DCCFit,
    *,
    window: int,
    weights: Weights = None,
    step: int = 1,
    expanding: bool = False,
    tail: float = DEFAULT_TAIL,
    method: str = "analytic",
    **run: Unpack[RunOptions],
) -> PortfolioRolling:
    """Given a `DCCFit`: a portfolio's risk one period ahead, each time from earlier returns alone.

    The fit lends its aligned returns and its options, and none of its estimates. Each window gets
    its own margins, target and correlation parameters.

    Args:
        weights: As in `value_at_risk`. They are the same in every period.
        window, step, expanding, tail, method: As for one series.
    """
    work = workings_of(fit)
    recipe, total, held = work.recipe, len(work.index), checked_weights(work.assets, weights)
    check_choice("method", method, ("analytic", "historical"))
    tail = check_probability("tail", tail)
    window = check_count("window", window, fewest_periods(recipe.model, len(held)), MAX_LENGTH)
    count = forecast_count(total, window)
    step = min(check_count("step", step, 1, MAX_LENGTH), count)
    if historical := method == "historical":
        tail_count(window - recipe.model.hold_back, tail, "residuals")
    _check_moving(fit, window)
    asked = (held.to_numpy(), window, step, bool(expanding), tail, historical)
    plan, ends = _Windows(recipe, panel_inputs(work.fits), *asked), np.arange(window, total, step)
    with running(run, ("rolling", work.identity(), *asked)):
        size = refit_slots(total if expanding else window + step, len(held))
        found = map_chunks(partial(_refit_windows, plan), ends, size=size, unit="windows", least=4)
    returns = held.to_numpy() @ plan.inputs.returns[:, window:]
    tables = labelled_refits(found, recipe.names, work.index, ends, step, returns)
    notes = [*data_cautions_of(fit), *weight_notes(held), *tail_notes(tail), *refit_notes(tables)]
    return PortfolioRolling(
        recipe.model,
        window,
        bool(expanding),
        tail,
        *tables,
        tuple(notes),
        weights=held,
        _recipe=recipe,
    )
