"""A batch of panels laid out for the likelihood kernels: by pairs, or whole."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.chunks import map_chunks
from jaxgarch.engine.context import current, using
from jaxgarch.engine.launch import capacity, close_capacity, launch, padded, slots
from jaxgarch.kernels.backend import CPU_LANES
from jaxgarch.kernels.correlation.likelihood import SEGMENTS, Trial, pair_kernel, whole_kernel
from jaxgarch.kernels.correlation.recursion import NAMES, Products, presample_under
from jaxgarch.kernels.loops import rows_of
from jaxgarch.multivariate.estimation.targets import pairs_of
from jaxgarch.multivariate.spec import DCCSpec

# One large panel's time is cut into parts, for the threads to share.
_PARTS, _FEWEST_IN_PARTS = 4, 16


class Residuals(NamedTuple):
    """Residuals (panels, periods, assets), of which the first `length` are fitted."""

    values: np.ndarray
    length: np.ndarray
    targets: Products


def _trial(spec: DCCSpec, targets: Products, length: np.ndarray) -> Trial:
    """All but its points."""
    presample = np.full(length.shape, presample_under(spec.convention, searching=True))
    stop = length.astype(np.int32)
    return Trial(None, targets, presample, np.minimum(stop, spec.model.hold_back), stop)


def at_once(bytes_each: int, count: int) -> int:
    """How many of these large items a kernel takes. A CPU does best with one in its cache."""
    if not current().target.wide:
        return 1
    return min(slots(bytes_each, 1024), 2 ** (count - 1).bit_length())


def _on_threads(task: Callable[[np.ndarray], Outputs], items: np.ndarray, size: int) -> np.ndarray:
    """One pass of a search, which is too brief to send to a cluster or to keep in a checkpoint."""
    with using(replace(current(), executor=None, checkpoint=None, progress=False)):
        return map_chunks(task, items, size=size, unit="passes", least=size)["found"]


class PairLikelihood:
    """The composite likelihood: the mean over the pairs, times half the number of assets.

    It maps the panels' numbers and their points to values, each followed by its gradient.
    """

    def __init__(self, spec: DCCSpec, panels: Residuals) -> None:
        count, periods, assets = panels.values.shape
        pairs = np.concatenate([pairs_of(target) for target in panels.targets.whole], axis=1)
        each = pairs.shape[1] // count
        self.form, self.count, self.weight = spec.form, count, assets / 2 / each
        # The last group is filled up with its last pair.
        self.used = count * each
        lanes = np.minimum(np.arange(self.used + -self.used % CPU_LANES), self.used - 1)
        lanes = lanes.reshape(-1, CPU_LANES)
        self.owner, (i, j) = lanes // each, pairs[:, lanes]
        targets = jax.tree.map(
            lambda x: np.stack([x[self.owner, a, b] for a, b in ((i, i), (j, j), (i, j))], axis=1),
            panels.targets,
        )
        self.trial = _trial(spec, targets, panels.length[self.owner])
        shape = (len(lanes), capacity(periods, 1024), CPU_LANES)
        self.sides = [padded(np.zeros((0, 0, 0)), shape) for _ in range(2)]
        for side, columns in zip(self.sides, (i, j), strict=True):
            for group, owners, chosen in zip(side, self.owner, columns, strict=True):
                group[:periods] = panels.values[owners, :, chosen].T

    def __call__(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        table = np.tile(points[0], (self.count, 1))
        table[rows] = points
        items = (self.trial._replace(point=table[self.owner].mT), *self.sides)
        groups = np.flatnonzero(np.isin(self.owner, rows).any(axis=1))
        size = at_once(4 * self.sides[0][0].nbytes, len(self.owner))

        def task(chosen: np.ndarray) -> Outputs:
            # A slice is read in place.
            span = rows_of(items, slice(chosen[0], chosen[-1] + 1))
            found = np.asarray(launch(pair_kernel, self.form, span, size=size))
            return {"found": found[chosen - chosen[0]]}

        found = np.zeros((len(self.owner), CPU_LANES, 1 + len(NAMES)))
        found[groups] = _on_threads(task, groups, size).mT
        by_panel = found.reshape(self.owner.size, -1)[: self.used].reshape(
            self.count, -1, found.shape[2]
        )
        return self.weight * by_panel[rows].sum(axis=1)


class WholeLikelihood:
    """The full likelihood, called as `PairLikelihood` is."""

    def __init__(self, spec: DCCSpec, panels: Residuals) -> None:
        count, periods, assets = panels.values.shape
        self.form, self.trial = spec.form, _trial(spec, panels.targets, panels.length)
        self.residuals = padded(panels.values, (count, close_capacity(periods), assets))
        self.size = at_once(4 * self.residuals[0].nbytes + 256 * SEGMENTS * assets**2, count)
        shared = count == 1 and assets >= _FEWEST_IN_PARTS and not current().target.wide
        self.parts = _PARTS if shared else 1

    def __call__(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        def task(numbers: np.ndarray) -> Outputs:
            chosen, part = np.divmod(numbers, self.parts)
            trial, residuals = rows_of((self.trial, self.residuals), rows[chosen])
            items = (trial._replace(point=points[chosen]), residuals, part)
            static = (self.form, self.parts)
            found = launch(whole_kernel, static, items, size=self.size, serial=True)
            return {"found": np.asarray(found)}

        found = _on_threads(task, np.arange(len(rows) * self.parts), self.size)
        return np.reshape(found, (len(rows), self.parts, -1)).sum(axis=1)
