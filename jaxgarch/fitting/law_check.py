"""Whether the residuals contradict the model's law, which figures read from that law rest on."""

import numpy as np

from jaxgarch.engine.context import running
from jaxgarch.engine.launch import launch
from jaxgarch.fitting.evaluation import Evaluation
from jaxgarch.fitting.residual_tests import heavy_tail_note, jarque_bera
from jaxgarch.kernels.traits import density_kernel
from jaxgarch.notes import Note
from jaxgarch.wording import either, option

_GRID = 0.01 * np.sinh(np.linspace(-14, 14, 8001))
# High enough that a right law is seldom contradicted.
_ANDERSON_DARLING, _JARQUE_BERA = 1.6, 14.0


def _anderson_darling(fitted: Evaluation) -> float:
    """The cdf is summed from the density, which is all that a caller's law must have."""
    with running():
        found = launch(density_kernel, fitted.model, fitted.point[None], _GRID, size=1, alone=True)
    density = np.nan_to_num(found[0])
    cdf = np.r_[0, np.cumsum(np.diff(_GRID) * (density[1:] + density[:-1]))]
    u = np.interp(np.sort(fitted.counted_residuals), _GRID, cdf / cdf[-1]).clip(1e-12, 1 - 1e-12)
    return float(-len(u) - np.mean((2 * np.arange(len(u)) + 1) * np.log(u * (1 - u[::-1]))))


def normal_fit_tail_note(fitted: Evaluation) -> Note | None:
    """A warning if a fit by the normal likelihood left residuals with too heavy tails for it."""
    normal = fitted.model.dist.label == "normal"
    return heavy_tail_note(fitted.counted_residuals) if normal else None


def contradicted_law_notes(fitted: Evaluation) -> list[Note]:
    law = fitted.model.dist.label
    skewed_or_heavy = law == "normal" and jarque_bera(fitted.counted_residuals)[0] > _JARQUE_BERA
    if not (skewed_or_heavy or _anderson_darling(fitted) > _ANDERSON_DARLING):
        return []
    return [
        Note(
            "law_contradicted",
            f"The residuals contradict the {law} law. Figures read from that law are biased, and a "
            "band that assumes it covers far less than its level. "
            f"Use {option('method', 'historical')}, or a {either('law', '--dist')} that fits.",
        )
    ]
