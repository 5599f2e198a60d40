"""The statistic of `intervals`, which is aimed at one quantity, from a trajectory's sums.

With w the centred weight z^2 / (k + z^2) of a residual z, and g the gradient of the log variance,
the score is S = sum w g, and I is its information. For a quantity whose gradient is a,

    d = a' I^-1 S / sqrt(a' I^-1 a)

says by how many standard errors the tested point misses it. Where the quantity depends on the
variance's scale, the log of the residuals' mean square joins S. The statistic is max(d^2, guard).
d leaves the other directions open, so the guard closes them, far enough out to cost little: it is
the larger of S' I^-1 S and a test for leftover clustering, each scaled down.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxgarch.kernels.scope.aimed import Noise, Trajectory

_RIDGE = 1e-11
# The mean square over the typical one is 2.2 for normal noise, 2.7 for t5 and 3.8 for t3.
_LIGHT_TAILS = 2.5
# Past this many times the usual critical value, too many trajectories have overflowed to trust.
_HIGHEST_CRITICAL = 4.0


@dataclass(frozen=True)
class Tuning:
    """The statistic's constants. `benchmarks/tuning.py` compares others.

    The guard's three terms would each reject the truth at these shares of the error rate.
    `tail_allowance` widens the scale's error upwards, where heavy tails hide it.
    `nuisance_weight` is that of `AimedTest.nuisance`, and `effort` multiplies the search's rounds.
    """

    joint_share: float = 0.35
    clustering_share: float = 0.1
    scale_share: float = 0.05
    tail_allowance: float = 0.9
    nuisance_weight: float = 0.2
    effort: int = 1


class Evidence(NamedTuple):
    """What trajectories say of their points. The last axes are the free variance parameters'.

    `step` leads to where the score vanishes, and `ray` is the move for each unit of `gap`, the log
    of the residuals' mean square. `errors` holds the gap's plain standard error, and those for a
    true scale that is lower and higher than the residuals show.
    """

    information: np.ndarray
    covariance: np.ndarray
    step: np.ndarray
    ray: np.ndarray
    gap: np.ndarray
    errors: np.ndarray
    joint: np.ndarray
    guard: np.ndarray
    scale_guard: np.ndarray


def product(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return np.einsum("...ij,...j->...i", matrix, vector)


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", a, b)


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """W with W' W the inverse. Unlike LAPACK, it gives NaN for one bad matrix and goes on."""
    size = matrix.shape[-1]
    work = np.zeros((size, 2 * size, *matrix.shape[:-2]))
    work[:, :size] = np.moveaxis(matrix, (-2, -1), (0, 1))
    for k in range(size):
        work[k, size + k] = 1.0
        work[k] /= np.sqrt(work[k, k])
        work[k + 1 :] -= work[k, k + 1 : size, None] * work[k]
    return np.moveaxis(work[:, size:], (0, 1), (-2, -1))


@dataclass(frozen=True)
class AimedTest:
    """A point is inside if its rank among `m` trajectories is at most `accepted`."""

    m: int
    accepted: int
    tuning: Tuning

    @property
    def error_rate(self) -> float:
        return 1 - self.accepted / self.m

    @property
    def usual_critical(self) -> float:
        """About the critical value in large samples, where the guard adds a little."""
        return 1.1 * float(special.chdtri(1, self.error_rate))

    def _weight(self, share: float, freedom: int = 1) -> float:
        return self.usual_critical / float(special.chdtri(freedom, share * self.error_rate))

    def evidence(self, noise: Noise, sums: Trajectory, count: int) -> Evidence:
        """`count` periods were summed. The arrays of `noise` broadcast against those of `sums`."""
        second, fourth = noise.second, noise.fourth
        spread = np.maximum(fourth / second**2 - 1, 1e-6)
        error = np.sqrt(spread / count)
        # A sample that happens to lack the rarest residuals still shows this much of its tails.
        heaviness = np.clip(second / noise.typical - _LIGHT_TAILS, 0, 1)
        upward = 1 + self.tuning.tail_allowance * heaviness
        errors = np.stack([error, error * (1 + error), error * upward], axis=-1)
        gap = np.where(np.isnan(noise.typical), np.nan, np.log(second))

        mean, size = sums.totals / count, sums.score.shape[-1]
        level = mean[..., None] * mean[..., None, :]
        centred = sums.outer * (1 + _RIDGE * np.eye(size)) - count * level
        information = (
            noise.slope[..., None, None] ** 2 * centred + level / (error**2)[..., None, None]
        )
        # A parameter with no effect here, such as gamma when alpha is 0, has a row of zeros.
        root = inverse_root(information + 1e-100 * np.eye(size))
        covariance = np.einsum("...ki,...kj->...ij", root, root)
        score = noise.slope[..., None] * sums.score
        step, ray = product(covariance, score), product(covariance, mean) / (error**2)[..., None]
        joint = dot(step, score)
        guard = np.maximum(
            joint * self._weight(self.tuning.joint_share, max(size - 1, 1)),
            sums.clustering * self._weight(self.tuning.clustering_share),
        )
        scale = (gap / np.where(gap < 0, errors[..., 2], errors[..., 1])) ** 2
        scale_guard = scale * self._weight(self.tuning.scale_share)
        return Evidence(
            information, covariance, step, ray, gap, errors, joint + scale, guard, scale_guard
        )

    def nuisance(
        self, evidence: Evidence, distance: np.ndarray, scale_free: np.ndarray
    ) -> np.ndarray:
        """A charge for straying in the other directions, which an approximate row can afford.

        It takes such a row part of the way from a projection to a profile.
        """
        others = np.fmax(evidence.joint[..., None] - distance**2, 0)
        return np.where(scale_free, 0.0, self.tuning.nuisance_weight * others)

    def critical_values(
        self, permuted: Evidence, gradients: np.ndarray, scale_free: np.ndarray
    ) -> np.ndarray:
        """The largest accepted statistic, with the m - 1 permutations along the last axis.

        A permutation keeps the mean square, so each is given a normal score for the scale's error.
        That is approximate anyway, so it moves from the usual value only as far as the permutations
        show beyond their own chance. The seed then matters less.
        """
        normal_scores = special.ndtri((np.arange(self.m - 1) + 0.5) / (self.m - 1))
        plain = permuted.errors[..., :1]
        even = permuted._replace(gap=normal_scores * plain[..., 0], errors=plain.repeat(3, axis=-1))
        free = scale_free[..., None]
        aimed = distances(even, gradients[..., None, None, :], free[..., None])[0][..., 0] ** 2
        scale = np.where(free, 0.0, normal_scores**2 * self._weight(self.tuning.scale_share))
        ordered = np.sort(np.maximum(np.maximum(aimed, permuted.guard), scale), axis=-1)
        doubt = round(2 * np.sqrt(self.accepted * self.error_rate))
        ranks = np.clip(self.accepted - 1 + np.array([-doubt, 0, doubt]), 0, self.m - 2)
        found = np.fmin(ordered[..., ranks], _HIGHEST_CRITICAL * self.usual_critical)
        steady = np.clip(self.usual_critical, found[..., 0], found[..., 2])
        return np.where(scale_free, found[..., 1], steady)


def distances(
    evidence: Evidence, gradients: np.ndarray, scale_free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How many standard errors each aim lies above where the evidence puts it, and that error.

    `gradients` is (..., aims, parameters). A `scale_free` aim takes nothing from the mean square.
    """
    along, (plain, down, up) = product(gradients, evidence.ray), evidence.errors.T
    plain, down, up = (x.T[..., None] for x in (plain, down, up))
    whole = dot(gradients @ evidence.covariance, gradients)
    own = np.maximum(whole - (along * plain) ** 2, 1e-14 * whole)
    along = np.where(scale_free, 0.0, along)
    excess = -product(gradients, evidence.step) - along * evidence.gap[..., None]
    error = np.sqrt(own + (along * np.where(excess * along > 0, up, down)) ** 2)
    usable = np.isfinite(error + excess) & (error > 0)
    return np.where(usable, excess / error, 0.0), np.where(usable, error, 0.0)
