"""Sign-Perturbed Sums: exact confidence regions for linear regressions and linear systems."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import RunOptions, running
from jaxgarch.engine.draws import tie_breaks, uniforms
from jaxgarch.engine.fingerprint import Identity, identity
from jaxgarch.engine.launch import launch, slots
from jaxgarch.errors import InputError
from jaxgarch.inference.regions.criterion import (
    Criterion,
    Findings,
    Promise,
    Verdicts,
    accepted_ranks,
)
from jaxgarch.inference.regions.geometry import matrix_root
from jaxgarch.inference.regions.region import Region, region_from
from jaxgarch.inference.regions.search import RegionSearch, pieces_note
from jaxgarch.kernels.sps import SignedData, errors_kernel, sps_kernel
from jaxgarch.limits import MAX_PERMUTED_VALUES, check_count, check_permutations, check_seed
from jaxgarch.models.linear_system import LinearSystem
from jaxgarch.notes import Note
from jaxgarch.series.arrays import as_floats, one_series
from jaxgarch.series.ordering import check_order, is_unlabelled, labels_of, matching_rows
from jaxgarch.series.points import Grid, PointsLike, grid_points

_BOX_ERRORS, _WIDENINGS = 5.0, 5


def _ranks(system: LinearSystem | None, data: SignedData, size: int, table: np.ndarray) -> Verdicts:
    return {"rank": np.asarray(launch(sps_kernel, system, table, data, size=size))}


@dataclass(frozen=True, eq=False)
class SpsCriterion(Criterion):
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

    @property
    def top_rank(self) -> int:
        return self.m

    def identity(self) -> Identity:
        fields = {
            "labels": self.labels,
            "system": self.system,
            "outputs": self.outputs,
            "inputs": self.inputs,
            "m": self.m,
            "accepted": self.accepted,
            "seed": self.seed,
        }
        return identity("SignRanks", fields)

    @cached_property
    def _signed(self) -> SignedData:
        signs = np.where(
            uniforms(range(self.m), len(self.outputs), (self.seed, 1)) < 0.5, -1.0, 1.0
        )
        signs[0] = 1.0
        return SignedData(self.outputs, self.inputs, signs, tie_breaks(self.m, (self.seed, 0)))

    def judge(self, table: np.ndarray) -> Verdicts:
        size = slots(64 * self.m * len(self.outputs) * len(self.labels), 32)
        rank = map_chunks(
            partial(_ranks, self.system, self._signed, size), table, size=8 * size, unit="points"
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


def _search(test: SpsCriterion) -> Findings:
    centre, cov = test.reference()
    reach = _BOX_ERRORS * np.sqrt(np.diag(cov)) + 1e-9 * (np.abs(centre) + 1e-9)
    unbounded = np.full(len(centre), np.inf)
    search = RegionSearch(centre - reach, centre + reach, np.copy, test.judge, np.copy, test.seed)
    search.surround(centre, matrix_root(cov), 512, (0.3, 3.0))
    for _ in range(_WIDENINGS):
        search.push(16, 25, 2e-3)
        if not search.widen(-unbounded, unbounded):
            break
    area, pieces = search.measure(1024, search.fill(256, search.lower, search.upper))
    notes = pieces_note(pieces) + search.edge_notes(list(test.labels), -unbounded, unbounded)
    return Findings(search.results()[1], tuple(notes), area, "the search box")


def _paired(
    inputs: np.ndarray, labels: pd.Index | None, wanted: pd.Index | None
) -> tuple[np.ndarray, tuple[Note, ...]]:
    """Inputs by label, or by position where their labels are others, as a lagged copy's are."""
    if labels is None or wanted is None or is_unlabelled(labels, wanted):
        return inputs, ()
    if len(labels) == len(wanted) and not wanted.isin(labels).all():
        check_order(labels, "inputs")
        check_order(wanted, "outputs")
        return inputs, (
            Note(
                "method", "The inputs' labels differ from the outputs', so rows pair by position."
            ),
        )
    rows = matching_rows(labels, wanted, "input")
    return inputs if rows is None else inputs[rows], ()


def sps(
    outputs: ArrayLike,
    inputs: ArrayLike | None = None,
    system: LinearSystem | None = None,
    *,
    points: PointsLike | None = None,
    grid: Grid | None = None,
    level: float = 0.9,
    m: int = 100,
    seed: int = 0,
    **run: Unpack[RunOptions],
) -> Region:
    """A region that is exact for independent noise that is symmetric about zero, however it varies.

    This is Sign-Perturbed Sums, the counterpart of ScoPe for linear models. Inputs pair with
    outputs by position.

    Args:
        outputs: The observed series.
        inputs: A regression's matrix, with a column of ones if it has an intercept. With `system`,
            its one input series.
        system: The orders of a dynamic system. Without it the model is a linear regression.
        points, grid, level, m: As in `scope`.

    Examples:
        >>> import numpy as np
        >>> import jaxgarch as jg
        >>> x = np.random.default_rng(0).normal(size=(2, 100))
        >>> region = jg.sps(2 * x[0] + x[1], x[0], points=[[0.0], [2.0]])
        >>> region.inside.tolist()
        [False, True]
    """
    y, index = one_series(outputs, "outputs")
    if system is not None:
        check_order(index, "outputs")
    m = check_permutations(m)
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
    u, notes = _paired(u, labels_of(inputs), labels_of(outputs))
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
    test = SpsCriterion(labels, system, y, u, m, accepted_ranks(level, m, "m"), check_seed(seed))
    table = None if points is None else test.checked(points)
    with running(run, ("sps", test.identity(), table, grid)):
        table = table if grid is None else grid_points(labels, grid, test.reference()[0])
        findings = _search(test) if table is None else Findings(test.judge(table))
    assumption = "for independent noise that is symmetric about zero and independent of the inputs"
    assumption += "." if system is None else ", in a system that starts at rest."
    return region_from(
        test,
        findings.noting(first=notes),
        Promise(f"SPS region (m = {m})", level, "exact", assumption),
    )
