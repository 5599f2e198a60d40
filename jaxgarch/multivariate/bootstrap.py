"""The bootstrap of a correlation model, as a result that can be kept and asked again."""

from dataclasses import dataclass
from typing import Unpack

import numpy as np
import pandas as pd

from jaxgarch.defaults import DEFAULT_PANEL_REPLICATES
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.engine.fingerprint import fingerprint
from jaxgarch.errors import InputError, warn
from jaxgarch.inference.bootstrap.intervals import has_enough
from jaxgarch.inference.bootstrap.result import Bootstrap
from jaxgarch.kernels.correlation.recursion import NAMES
from jaxgarch.kernels.solver.newton import CONVERGED
from jaxgarch.limits import check_probability, check_replicates, check_seed
from jaxgarch.multivariate.ends import parameter_ends
from jaxgarch.multivariate.replicates import Estimates, replicated
from jaxgarch.multivariate.result import DCCFit, cautions_of, workings_of
from jaxgarch.notes import Note
from jaxgarch.results.text import paragraphs, table_text

SCHEME = "bootstrap of whole rows, with both stages refitted"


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


def bootstrap(
    fit: DCCFit,
    *,
    replicates: int = DEFAULT_PANEL_REPLICATES,
    seed: int = 0,
    **run: Unpack[RunOptions],
) -> DCCBootstrap:
    """Given a `DCCFit`: resample whole rows of the decorrelated residuals, and refit both stages.

    Each replicate's rows are run through the fitted correlations and margins to make a new panel.
    """
    work, count, seed = workings_of(fit), check_replicates(replicates, 2), check_seed(seed)
    with running(run, ("bootstrap", work.identity(), count, seed)):
        found, _ = replicated(work, count, seed, None)
    names = work.recipe.free_names
    return DCCBootstrap(
        SCHEME,
        fit.params[names].rename("estimate"),
        pd.DataFrame(found.point, columns=NAMES)[names].rename_axis("replicate"),
        found.status == CONVERGED,
        (*cautions_of(fit), *failure_notes(found.status)),
        np.ones(count),
        _estimates=tuple(found),
        _seed=seed,
        _source=fingerprint(work.identity()),
    )


def estimates_of(result: DCCBootstrap, fit: DCCFit) -> tuple[Estimates, int]:
    """The replicates' estimates and their seed, if they are this fit's."""
    if result._source != fingerprint(workings_of(fit).identity()):  # noqa: SLF001
        raise InputError("That bootstrap is of another fit. Pass jg.bootstrap(fit) of this one.")
    return Estimates(*result._estimates), result._seed  # noqa: SLF001
