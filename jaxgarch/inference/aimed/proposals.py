"""Where the search for each end looks next.

Arrays are (series, ends, points). An end's `height` is its aim, with the sign that makes it a
maximum, and its `distance` is signed likewise.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxgarch.inference.aimed.space import Space
from jaxgarch.inference.aimed.statistic import Evidence, dot, inverse_root, product
from jaxgarch.kernels.loops import Tree

_PARENTS = 4


class Ends(NamedTuple):
    """A point is inside where its `load`, the statistic over the `critical` value, is at most 1.

    `critical` is what that leaves for the squared distance.
    """

    height: np.ndarray
    distance: np.ndarray
    error: np.ndarray
    guard: np.ndarray
    critical: np.ndarray
    load: np.ndarray


def pick(tree: Tree, rows: np.ndarray) -> Tree:
    """Each series' own `rows` of arrays (series, points, ...)."""
    series = np.arange(len(rows)).reshape(-1, *[1] * (rows.ndim - 1))
    return jax.tree.map(lambda x: x[series, rows], tree)


def highest(values: np.ndarray, allowed: np.ndarray, count: int) -> np.ndarray:
    """The positions of the `count` highest allowed values. The highest stands in for any lack."""
    left = np.where(allowed & ~np.isnan(values), np.maximum(values, -1e300), -np.inf)
    found: list[np.ndarray] = []
    for _ in range(count):
        best = left.argmax(axis=-1, keepdims=True)
        lacking = np.take_along_axis(left, best, -1) == -np.inf
        found.append(np.where(lacking, found[0], best) if found else best)
        np.put_along_axis(left, best, -np.inf, -1)
    return np.concatenate(found, axis=-1)


def damped_root(
    space: Space, evidence: Evidence, damping: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """A root of the covariance that allows no huge move, and the whitened score."""
    sizes = space.sizes.reshape(-1, *[1] * (evidence.step.ndim - 2), len(space.names))
    ridge = (damping / sizes**2)[..., None] * np.eye(len(space.names))
    root = inverse_root(evidence.information + ridge)
    whole_step = evidence.step + evidence.ray * np.expm1(np.minimum(evidence.gap, 1))[..., None]
    return root, product(root, product(evidence.information, whole_step))


def parents_of(ends: Ends) -> np.ndarray:
    """Three kinds: the furthest inside, the most promising, and the best of those far beyond."""
    inside = ends.load <= 1
    leaders = highest(ends.height, inside, _PARENTS)
    record = np.take_along_axis(ends.height, leaders[..., :1], -1)
    width = record + np.roll(record, record.shape[1] // 2, axis=1)
    reach = np.sqrt(ends.critical)
    error = np.minimum(ends.error, np.maximum(width, 0) / 2)
    room = reach - ends.distance - 2 * np.maximum(np.sqrt(ends.guard) - reach, 0)
    promise = ends.height + error * np.minimum(room, 0.5 * room)
    beyond = ends.height > record + 0.1 * width
    promising = highest(promise, ends.load < 2, _PARENTS)
    far = np.where(
        beyond.any(axis=-1, keepdims=True), highest(-ends.load, beyond, _PARENTS), leaders
    )
    return np.concatenate([leaders, promising, far], axis=-1)


def proposals(
    space: Space,
    tested: tuple[np.ndarray, Evidence, np.ndarray],
    ends: Ends,
    parents: np.ndarray,
    each: int,
    random: np.random.Generator,
) -> np.ndarray:
    """`each` points for each end: scoring steps from a parent to the edge, and moves along it.

    `tested` holds the points, their evidence and their gradients (series, points, aims,
    parameters). All series share the random numbers, so a series gets the same points in any batch.
    """
    (_, count, _), size = ends.height.shape, len(space.names)

    def log_uniform(low: float, high: float) -> np.ndarray:
        return np.exp(random.uniform(np.log(low), np.log(high), (count, each, 1)))

    def chance(probability: float) -> np.ndarray:
        return random.uniform(size=(count, each, 1)) < probability

    points, evidence, gradients = tested
    # Two in five start from each of the first two kinds, and the rest from the third.
    kind = np.arange(each) * 5 // (2 * each)
    rows = parents[..., kind * _PARENTS + np.minimum(random.geometric(0.5, each), _PARENTS) - 1]
    at, known = pick((points, evidence), rows)
    distance, error, critical = (
        np.take_along_axis(x, rows, -1)[..., None]
        for x in (ends.distance, ends.error, ends.critical)
    )
    aim, side = np.arange(count)[:, None] % (count // 2), np.repeat([-1.0, 1.0], count // 2)
    gradient = gradients[np.arange(len(rows))[:, None, None], rows, aim] * side[:, None, None]

    lower, upper = (x[:, None] for x in space.box)
    held = ((at <= lower) | (at >= upper)) & chance(0.7)
    root, score = damped_root(space, known, np.where(held, 1e14, log_uniform(2, 200)))
    direction = product(root, gradient)
    length = np.sqrt(dot(direction, direction))[..., None]
    direction = np.nan_to_num(direction / length)

    def across(x: np.ndarray) -> np.ndarray:
        return x - direction * dot(x, direction)[..., None]

    outward = np.nan_to_num(
        (np.sqrt(critical) - log_uniform(0.003, 0.1) - distance) * error / length
    )
    outward = np.clip(outward * np.where(chance(0.5), 1, log_uniform(0.3, 2)), -3, 3)
    shrink = chance(0.4) * log_uniform(0.03, 1) * np.where(chance(0.75), 1, -0.5)
    jitter = chance(0.6) * log_uniform(0.05, 1.5) * random.standard_normal((count, each, size))
    move = direction * outward + across(shrink * score + jitter / np.sqrt(max(size - 1, 1)))
    moved = at + product(root.swapaxes(-1, -2), move)

    # Some repeat the step from one good point to a better, which follows a curved edge.
    behind = pick(points, parents[..., random.integers(1, _PARENTS, each)])
    onward = at + (at - behind) * log_uniform(0.3, 4)
    moved = np.where(chance(0.2) & (at != behind).any(axis=-1, keepdims=True), onward, moved)
    return space.searchable(moved.reshape(len(rows), -1, size))
