"""The long-run matrices that the recursion is aimed at, and the pairs that stand for a panel."""

import numpy as np
from scipy import linalg

from jaxgarch.kernels.correlation.recursion import Products, correlation_of, targets_of
from jaxgarch.multivariate.spec import DCCSpec

_NEIGHBOURS = 4


def shrunk(covariance: np.ndarray, periods: int) -> np.ndarray:
    """Ledoit and Wolf's quadratic shrinkage of the inverse eigenvalues, with the diagonal kept.

    From "Quadratic shrinkage for large covariance matrices". It needs more periods than assets.
    """
    size, ratio = len(covariance), len(covariance) / (periods - 1)
    values, vectors = np.linalg.eigh(covariance)
    inverse, smoothing = 1 / values, min(ratio, 1 / ratio) ** 0.7 / size**0.35
    gaps = inverse - inverse[:, None]
    weights = inverse / (gaps**2 + (smoothing * inverse) ** 2)
    shift, spread = (weights * gaps).mean(axis=1), (weights * smoothing * inverse).mean(axis=1)
    factor = (1 - ratio) ** 2 + 2 * ratio * (1 - ratio) * shift + ratio**2 * (shift**2 + spread**2)
    root, scale = vectors / np.sqrt(inverse * factor), np.sqrt(covariance.diagonal())
    return correlation_of(root @ root.T) * np.outer(scale, scale)


def targets_for(spec: DCCSpec, z: np.ndarray) -> Products | None:
    """The targets of the counted residuals, or None if they are not positive definite."""
    if not np.isfinite(z).all():
        return None
    found = targets_of(z, spec.convention)
    if linalg.lapack.dpotrf(found.whole)[1]:
        return None
    return found._replace(whole=shrunk(found.whole, len(z))) if spec.shrink else found


def asymmetry_weight(spec: DCCSpec, targets: Products) -> float:
    """The largest eigenvalue of inverse(Q) N, by which g counts towards the limit of 1."""
    if not spec.form.asymmetric:
        return 1.0
    last = len(targets.whole) - 1
    return float(linalg.eigvalsh(targets.negative, targets.whole, subset_by_index=(last, last))[0])


def pairs_of(target: np.ndarray) -> np.ndarray:
    """Pairs (2, count) in number proportional to the assets, whatever order the columns have.

    The assets stand in a ring by their mean correlation, and each is paired with the next few.
    """
    size = len(target)
    order = np.argsort(correlation_of(target).sum(axis=0), kind="stable")
    if size <= 2 * _NEIGHBOURS + 1:
        return order[np.array(np.triu_indices(size, 1))]
    first = np.arange(size).repeat(_NEIGHBOURS)
    return order[np.array([first, (first + np.tile(np.arange(_NEIGHBOURS), size) + 1) % size])]


def persistence_of(spec: DCCSpec, point: np.ndarray, targets: Products) -> float:
    """a + b + g / 2, since about half of the residuals are negative. It stays below the limit."""
    a, b, g, _ = point
    return float(a + b + (g and g * min(0.5, asymmetry_weight(spec, targets))))
