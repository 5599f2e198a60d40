"""The bootstrap of a correlation model: rebuild the panel from resampled rows, and refit it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxgarch.defaults import DEFAULT_PANEL_REPLICATES
from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.engine.fingerprint import fingerprint
from jaxgarch.errors import InputError, warn
from jaxgarch.inference.bootstrap.result import Bootstrap, has_enough, two_sided
from jaxgarch.kernels.correlation.recursion import NAMES
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.kernels.solver.newton import CONVERGED
from jaxgarch.limits import check_probability, check_replicates, check_seed
from jaxgarch.models.structure import measure_of, regressors_of
from jaxgarch.multivariate.estimation.search import NU_RANGE
from jaxgarch.multivariate.estimation.second_stage import dynamics_at, targets_of_panels
from jaxgarch.multivariate.filter import PanelFilter
from jaxgarch.multivariate.result import DCCFit, cautions_of, dcc_identity, filter_of
from jaxgarch.multivariate.simulation import PathSampler, check_factoring, residual_pool
from jaxgarch.multivariate.stages import PanelEstimates, Panels, margins_at, refit, refit_slots
from jaxgarch.notes import Note
from jaxgarch.results.text import paragraphs, table_text
from jaxgarch.wording import option

SCHEME = "bootstrap of whole dates, with the whole model refitted"

_Map = Callable[[np.ndarray], np.ndarray]
_ROOT = (np.sqrt, lambda x: np.clip(x, 0, 1) ** 2)
# Scales on which the bias is about the same whatever the true value, and the ways back.
_SCALES: dict[str, tuple[_Map, _Map]] = {
    "a": _ROOT,
    "g": _ROOT,
    "b": (lambda x: -np.log1p(-x), lambda x: -np.expm1(-np.maximum(x, 0))),
    "nu": (lambda x: -1 / x, lambda x: 1 / np.clip(-x, 0, 1 / NU_RANGE[0])),
}


def bias_corrected(estimate: np.ndarray, draws: np.ndarray, level: float) -> np.ndarray:
    """The percentile ends less twice the median bias, and reaching at least to the estimate.

    With many assets the full likelihood puts b too low, and a replicate's b too low again. So a
    plain percentile interval can miss every time.
    """
    lower, upper = two_sided(draws, level) - 2 * (np.median(draws, axis=0) - estimate)
    return np.array([np.minimum(lower, estimate), np.maximum(upper, estimate)])


@np.errstate(divide="ignore")
def parameter_ends(estimate: pd.Series, draws: pd.DataFrame, level: float) -> pd.DataFrame:
    rows = []
    for name, value in estimate.items():
        (there, back), own = _SCALES[name], draws[name].to_numpy()
        lower, upper = back(bias_corrected(there(value), there(own), level))
        # Replicates that pile up on a bound say nothing of the bias there.
        plain = two_sided(own, level)
        lower = min(lower, value) if plain[0] > 0 else 0.0
        upper = np.inf if np.isclose(plain[1], NU_RANGE[1]) else max(upper, value)
        rows.append(np.array([lower, upper]))
    table = pd.DataFrame(np.reshape(rows, (-1, 2)), estimate.index, ["lower", "upper"])
    if "b" in table.index and len(news := table.lower.filter(["a", "g"])) and not news.any():
        # If there may be no news to remember, any b is possible.
        table.loc["b", ["lower", "upper"]] = 0.0, 1.0
    return table.assign(guarantee="approximate")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DCCBootstrap(Bootstrap):
    """A `Bootstrap` of the free correlation parameters. It can be a VaR's `uncertainty`."""

    _estimates: tuple[np.ndarray, ...]
    _seed: int
    _source: str

    def intervals(self, level: float = 0.95, kind: str = "corrected") -> pd.DataFrame:
        """One approximate interval at a time: "corrected", "percentile", "basic" or "normal".

        The first is the percentile interval, moved to allow for the estimator's bias.
        """
        if kind != "corrected":
            return super().intervals(level, kind)
        draws = self.params[self.converged]
        return parameter_ends(self.estimate, draws, check_probability("level", level))

    def _lines(self) -> list[str]:
        lines = [f"{SCHEME.capitalize()}: {len(self.params):,} replicates, {self.failed} failed"]
        if len(self.estimate):
            table = pd.DataFrame({"estimate": self.estimate, "std_error": self.std_errors()})
            if has_enough(self.converged.sum(), 0.025):
                lines[0], table = f"{lines[0]}; 95% intervals", table.join(self.intervals())
            lines.append(table_text(table))
        return lines + paragraphs(self.notes, "Note: ")


def failure_notes(status: np.ndarray) -> list[Note]:
    if not (failed := int((status != CONVERGED).sum())):
        return []
    note = Note(
        "failed_replicates",
        f"{failed} of {len(status):,} replicates did not converge, and are left out.",
    )
    if failed > 0.05 * len(status):
        warn(note)
    return [note]


class Replicates(NamedTuple):
    """A row for each: the margins' parameters, the correlations', and the status."""

    params: np.ndarray
    point: np.ndarray
    status: np.ndarray


PanelStatistic = Callable[[PanelEstimates], np.ndarray]


@np.errstate(all="ignore")
def _refit_chunk(
    sampler: PathSampler,
    statistic: PanelStatistic | None,
    size: int,
    items: tuple[np.ndarray, Replicates | None],
) -> Outputs:
    (numbers, known), spec = items, sampler.panel.spec
    returns, *measure = sampler.paths(sampler.noise(numbers), size)
    columns = dict(sampler.shared.future or {})
    if name := measure_of(spec.model):
        columns[name] = measure[0]
    panels = Panels(Inputs(returns, None, columns or None), np.full(len(returns), sampler.horizon))
    if known is None:
        fits = refit(spec, panels)
    else:
        margins = margins_at(spec.model, known.params, panels.batch(spec.model))
        targets, _ = targets_of_panels(spec, margins.residuals, panels.length)
        fits = PanelEstimates(
            known.params, margins, dynamics_at(spec, known.point, targets), known.status
        )
    figures = {} if statistic is None else {"figures": statistic(fits)}
    return {**Replicates(fits.params, fits.dynamics.point, fits.status)._asdict(), **figures}


def replicated(
    panel: PanelFilter,
    count: int,
    seed: int,
    statistic: PanelStatistic | None = None,
    known: Replicates | None = None,
) -> tuple[Replicates, np.ndarray]:
    """The replicates' estimates, and the `statistic` of each. `known` ones spare the refits."""
    assets, periods = panel.inputs.returns.shape
    check_factoring(
        assets, periods, count, True, f"Lower {option('replicates')}, or use fewer assets."
    )
    given = {x: (panel.inputs.regressors or {})[x][0] for x in regressors_of(panel.spec.model)}
    sampler = PathSampler(panel, 0, periods, given or None, residual_pool(panel, periods), seed)
    size = min(count, refit_slots(periods, assets))
    task = partial(_refit_chunk, sampler, statistic, size)
    rows = map_chunks(task, (np.arange(count), known), size=size, unit="replicates", least=size)
    return Replicates(*(rows[name] for name in Replicates._fields)), rows.get(
        "figures", np.zeros(0)
    )


def bootstrap_panel(
    fit: DCCFit, replicates: int | None, seed: int, run: RunOptions
) -> DCCBootstrap:
    count = check_replicates(DEFAULT_PANEL_REPLICATES if replicates is None else replicates, 2)
    with running(run, ("bootstrap", dcc_identity(fit), count, seed := check_seed(seed))):
        rows, _ = replicated(filter_of(fit), count, seed)
    names = filter_of(fit).spec.free_names
    return DCCBootstrap(
        SCHEME,
        fit.params[names].rename("estimate"),
        pd.DataFrame(rows.point, columns=NAMES)[names].rename_axis("replicate"),
        rows.status == CONVERGED,
        (*cautions_of(fit), *failure_notes(rows.status)),
        np.ones(count),
        _estimates=tuple(rows),
        _seed=seed,
        _source=fingerprint(dcc_identity(fit)),
    )


def replicates_of(result: DCCBootstrap, fit: DCCFit) -> tuple[Replicates, int]:
    """The replicates' estimates and their seed, if they are this fit's."""
    if result._source != fingerprint(dcc_identity(fit)):  # noqa: SLF001
        raise InputError("That bootstrap is of another fit. Pass jg.bootstrap(fit) of this one.")
    return Replicates(*result._estimates), result._seed  # noqa: SLF001
