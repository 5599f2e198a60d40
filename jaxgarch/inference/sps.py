"""Sign-Perturbed Sums: exact confidence regions for linear regressions and linear systems."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.engine.draws import tie_breaks, uniforms
from jaxgarch.engine.launch import launch, slots
from jaxgarch.errors import InputError
from jaxgarch.inference.regions.ellipsoid import matrix_root
from jaxgarch.inference.regions.region import (
    Criterion,
    Region,
    Verdicts,
    accepted_ranks,
    region_from,
)
from jaxgarch.inference.regions.search import Survey, pieces_note
from jaxgarch.kernels.sps import Experiment, errors_kernel, sps_kernel
from jaxgarch.limits import MAX_PERMUTATIONS, MAX_PERMUTED_VALUES, check_count, check_seed
from jaxgarch.models.linear_system import LinearSystem
from jaxgarch.series.points import grid_points
from jaxgarch.series.sample import as_floats, one_series

_BOX_ERRORS, _WIDENINGS = 5.0, 5


def _ranks(system: LinearSystem | None, data: Experiment, size: int, table: np.ndarray) -> Verdicts:
    return {"rank": launch(sps_kernel, system, table, data, size=size)}


@dataclass(frozen=True, eq=False)
class SignRanks(Criterion):
    labels: tuple[str, ...]
    system: LinearSystem | None
    outputs: np.ndarray
    inputs: np.ndarray
    m: int
    accepted: int
    seed: int

    @property
    def names(self) -> tuple[str, ...]:
        return self.labels

    @cached_property
    def _experiment(self) -> Experiment:
        signs = np.where(
            uniforms(range(self.m), len(self.outputs), (self.seed, 1)) < 0.5, -1.0, 1.0
        )
        signs[0] = 1.0
        return Experiment(self.outputs, self.inputs, signs, tie_breaks(self.m, (self.seed, 0)))

    def judge(self, table: np.ndarray) -> Verdicts:
        size = slots(64 * self.m * len(self.outputs) * len(self.labels), 32)
        rank = map_chunks(
            partial(_ranks, self.system, self._experiment, size),
            table,
            size=8 * size,
            unit="points",
        )["rank"]
        return {"params": table, "inside": rank <= self.accepted, "rank": rank}

    def reference(self) -> tuple[np.ndarray, np.ndarray]:
        """The prediction error estimate and its usual covariance."""
        from scipy.optimize import least_squares

        def evaluated(theta: np.ndarray, part: int) -> np.ndarray:
            return np.array(
                launch(
                    errors_kernel, self.system, theta[None], (self.outputs, self.inputs), size=1
                )[part][0]
            )

        found = least_squares(
            partial(evaluated, part=0),
            np.zeros(len(self.labels)),
            partial(evaluated, part=1),
            x_scale="jac",
            ftol=1e-13,
            xtol=1e-13,
        )
        slopes = np.linalg.pinv(found.jac)
        return found.x, np.mean(found.fun**2) * slopes @ slopes.T


def _search(test: SignRanks) -> tuple[Verdicts, list[str], dict[str, Any]]:
    centre, cov = test.reference()
    reach = _BOX_ERRORS * np.sqrt(np.diag(cov)) + 1e-9 * (np.abs(centre) + 1e-9)
    unbounded = np.full(len(centre), np.inf)
    survey = Survey(centre - reach, centre + reach, np.copy, test.judge, np.copy, test.seed)
    survey.surround(centre, matrix_root(cov), 512, (0.3, 3.0))
    for _ in range(_WIDENINGS):
        survey.push(16, 25, 2e-3)
        if not survey.widen(-unbounded, unbounded):
            break
    area, pieces = survey.measure(1024, survey.fill(256, survey.lower, survey.upper))
    notes = pieces_note(pieces) + survey.edge_notes(list(test.labels), -unbounded, unbounded)
    return (
        survey.results()[1],
        notes,
        {"relative_area": area, "relative_to": "the search box", "_searched": True},
    )


def sps(
    outputs: Any,
    inputs: Any = None,
    system: LinearSystem | None = None,
    *,
    points: Any = None,
    grid: Any = None,
    level: float = 0.9,
    m: int = 100,
    seed: int = 0,
    **run: Unpack[RunOptions],
) -> Region:
    """A region that is exact for independent noise that is symmetric about zero, however it varies.

    Args:
        outputs: The observed series.
        inputs: A regression's matrix, with a column of ones if it has an intercept. With `system`,
            its one input series.
        system: The orders of a dynamic system. Without it the model is a linear regression.
        points, grid, level, m: As in `scope`.
    """
    y = one_series(outputs, "outputs")[0]
    m = check_count("m", m, 2, MAX_PERMUTATIONS)
    if system is not None and not isinstance(system, LinearSystem):
        raise InputError(
            f"system must be a LinearSystem, such as jg.LinearSystem(a=1, b=1), not {system!r}."
        )
    if (inputs is None) == (system is None or system.b > 0):
        raise InputError(
            "inputs are needed for a regression and for a system with b > 0, and only for those."
        )
    if system is None:
        u = as_floats("inputs", inputs)
        u = u.reshape(len(u), -1)
        labels = (
            tuple(map(str, inputs.columns))
            if isinstance(inputs, pd.DataFrame)
            else tuple(f"b{k + 1}" for k in range(u.shape[1]))
        )
    else:
        u = np.zeros_like(y) if inputs is None else one_series(inputs, "inputs")[0]
        labels = system.names
    if len(u) != len(y) or len(y) <= len(labels):
        raise InputError(
            f"There are {len(y)} outputs and {len(u)} inputs; they must be equal, and more than "
            f"the {len(labels)} parameters."
        )
    if not (finite := np.isfinite(y) & np.isfinite(u.reshape(len(u), -1)).all(axis=1)).all():
        raise InputError(f"The outputs or inputs are not finite at position {np.argmin(finite)}.")
    if system is None and np.linalg.matrix_rank(u / (np.linalg.norm(u, axis=0) + 1e-300)) < len(
        labels
    ):
        raise InputError("The columns of inputs are collinear. Drop one.")
    check_count("m times the length", m * len(y), 1, MAX_PERMUTED_VALUES // 10)
    test = SignRanks(labels, system, y, u, m, accepted_ranks(level, m, "m"), check_seed(seed))
    table = None if points is None else test.checked(points)
    with running(run, ("sps", test, table, grid)):
        table = table if grid is None else grid_points(labels, grid, test.reference()[0])
        verdicts, notes, fields = _search(test) if table is None else (test.judge(table), [], {})
    assumption = "for independent noise that is symmetric about zero and independent of the inputs"
    assumption += "." if system is None else ", in a system that starts at rest."
    return region_from(
        test,
        verdicts,
        notes,
        method=f"SPS region (m = {m})",
        level=level,
        guarantee="exact",
        assumption=assumption,
        **fields,
    )
