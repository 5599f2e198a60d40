"""The bootstrap's work: rebuild the panel from resampled rows, refit it, and redo the risk."""

from functools import partial
from typing import NamedTuple

import numpy as np

from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.fitting.fit_many_result import data_of
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.models.structure import measure_of, regressors_of
from jaxgarch.multivariate.estimation import dynamics_at, targets_of_panels
from jaxgarch.multivariate.futures import Plan, plan_for, simulated
from jaxgarch.multivariate.next_period import Question
from jaxgarch.multivariate.stages import (
    Panels,
    Refit,
    figures_at,
    law_tails,
    margins_at,
    portfolio_of,
    refit,
    refit_slots,
)
from jaxgarch.multivariate.workings import Workings, extended, panel_inputs
from jaxgarch.risk.tails import fitted_tails
from jaxgarch.wording import option


class Estimates(NamedTuple):
    """A row for each replicate: the margins' parameters, the correlations', and the status."""

    params: np.ndarray
    point: np.ndarray
    status: np.ndarray


def _panels(plan: Plan, numbers: np.ndarray, size: int) -> Panels:
    returns, *measure = simulated(plan, numbers, size)
    columns = dict(plan.future or {})
    if name := measure_of(plan.work.recipe.model):
        columns[name] = measure[0]
    return Panels(Inputs(returns, None, columns or None), np.full(len(returns), plan.horizon))


def _refiltered(plan: Plan, panels: Panels, known: Estimates) -> Refit:
    recipe = plan.work.recipe
    margins = margins_at(recipe.model, known.params, panels.batch(recipe.model))
    targets, _ = targets_of_panels(recipe, margins.residuals, panels.length)
    return Refit(known.params, margins, dynamics_at(recipe, known.point, targets), known.status)


def _figures(work: Workings, question: Question, found: Refit) -> np.ndarray:
    """The risk depends on the real returns, so each replicate's estimates are run over those."""
    recipe, count = work.recipe, len(found.params)
    real = extended(panel_inputs(work.fits), question.future, count)
    margins = margins_at(recipe.model, found.params, real.batch(recipe.model))
    portfolio = portfolio_of(recipe, found.dynamics, margins, question.weights)
    if question.historical:
        tails = fitted_tails(
            portfolio.residuals, recipe.model.hold_back, real.length, question.tail
        )
    else:
        tails = law_tails(recipe, found.dynamics.point, question.tail)
    return figures_at(portfolio, real.length[:, None], tails)[:, 0]


def _chunk(
    plan: Plan, question: Question | None, size: int, items: tuple[np.ndarray, Estimates | None]
) -> Outputs:
    numbers, known = items
    panels = _panels(plan, numbers, size)
    with np.errstate(all="ignore"):
        found = (
            refit(plan.work.recipe, panels) if known is None else _refiltered(plan, panels, known)
        )
        risk = {} if question is None else {"figures": _figures(plan.work, question, found)}
    return {**Estimates(found.params, found.dynamics.point, found.status)._asdict(), **risk}


def replicated(
    work: Workings, count: int, seed: int, question: Question | None, known: Estimates | None = None
) -> tuple[Estimates, np.ndarray]:
    """The replicates' estimates, and their answers to the question. `known` spares the refits."""
    periods, columns = len(work.index), data_of(work.fits)[2] or {}
    given = {name: columns[name] for name in regressors_of(work.recipe.model)}
    remedy = f"Lower {option('replicates')}, or use fewer assets."
    plan = plan_for(work, 0, (periods, count), given or None, seed, historical=True, remedy=remedy)
    size = min(count, refit_slots(periods, len(work.assets)))
    task = partial(_chunk, plan, question, size)
    found = map_chunks(task, (np.arange(count), known), size=size, unit="replicates", least=size)
    return Estimates(*(found[name] for name in Estimates._fields)), found.get(
        "figures", np.zeros((count, 0))
    )
