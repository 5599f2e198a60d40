"""Distances and outlines under a covariance matrix."""

import numpy as np


def squared_distances(offsets: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Mahalanobis distances of offsets (..., points, size) under covariances (..., size, size)."""
    with np.errstate(all="ignore"):
        unit = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))[..., None, :]
        unit = np.where(unit == 0, 1e-150, unit)
        correlation = np.nan_to_num(cov / unit / unit.swapaxes(-1, -2)) + 1e-13 * np.eye(
            cov.shape[-1]
        )
        scaled = offsets / unit
        return np.sum(scaled @ np.linalg.inv(correlation) * scaled, axis=-1)


def matrix_root(cov: np.ndarray) -> np.ndarray:
    unit = np.sqrt(np.diag(cov))
    safe = np.where(unit > 0, unit, 1.0)
    values, vectors = np.linalg.eigh(cov / safe / safe[:, None])
    return unit[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def outline(centre: np.ndarray, cov: np.ndarray, level: float) -> np.ndarray:
    """Points along the ellipse that holds `level` of a normal law in two dimensions."""
    angles, radius = np.linspace(0, 2 * np.pi, 200), np.sqrt(-2 * np.log(1 - level))
    return centre + radius * np.c_[np.cos(angles), np.sin(angles)] @ matrix_root(cov).T
