"""The four covariance estimates, from the sums of one pass over the data."""

from collections.abc import Sequence

import numpy as np

from jaxgarch.errors import InputError
from jaxgarch.kernels.likelihood import Information
from jaxgarch.kernels.solver.space import geometry_of, limit_names
from jaxgarch.limits import check_choice
from jaxgarch.models.laws import LAWS
from jaxgarch.models.model import Model
from jaxgarch.models.structure import by_name, gammas_act_through_alphas
from jaxgarch.models.walls import wall_parameters
from jaxgarch.wording import either

KINDS = ("sandwich", "hessian", "opg", "kurtosis")


def check_kind(model: Model, kind: str) -> None:
    check_choice("kind", kind, KINDS)
    if kind == "kurtosis" and model.dist != LAWS["normal"]:
        raise InputError(
            either("kind='kurtosis'", "--cov kurtosis")
            + " holds for the normal quasi-likelihood only. Use "
            + either("'sandwich'.", "--cov sandwich.")
        )


def _inverse(matrix: np.ndarray, basis: np.ndarray | None) -> np.ndarray:
    """Inverses along `basis`, with NaN for a matrix that is not positive definite there."""
    with np.errstate(all="ignore"):
        reduced = matrix if basis is None else basis.T @ matrix @ basis
        unit = 1 / np.sqrt(np.diagonal(reduced, axis1=-2, axis2=-1))
        scaling = unit[..., None] * unit[..., None, :]
        values, vectors = np.linalg.eigh(np.nan_to_num(reduced * scaling, posinf=0, neginf=0))
        values = np.where(values.min(axis=-1, keepdims=True, initial=1) > 1e-11, values, np.nan)
        inverse = (vectors / values[..., None, :]) @ vectors.swapaxes(-1, -2) * scaling
    return inverse if basis is None else basis @ inverse @ basis.T


def covariances(sums: Information, kind: str, basis: np.ndarray | None = None) -> np.ndarray:
    """(points, free, free). With `basis`, the estimate is confined to the span of its columns."""
    if kind in ("hessian", "opg"):
        return _inverse(-sums.hessian if kind == "hessian" else sums.score_outer, basis)
    bread, meat = -sums.hessian, sums.score_outer
    if kind == "kurtosis":
        bread = sums.variance_outer / 2 + sums.mean_outer
        meat = (sums.kurtosis[:, None, None] - 1) / 4 * sums.variance_outer + sums.mean_outer
    inverse = _inverse(bread, basis)
    return inverse @ meat @ inverse


def usable_covariances(model: Model, sums: Information, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """Covariances that ignore the bounds, and where another kind had to stand in for `kind`.

    On a bound the Hessian need not be definite; the outer-product forms nearly always are.
    """
    wanted = covariances(sums, kind)
    failed = np.isnan(wanted).any(axis=(1, 2))
    if failed.any():
        spare = covariances(sums, "kurtosis" if model.dist == LAWS["normal"] else "opg")
        wanted = np.where(failed[:, None, None], spare, wanted)
    return wanted, failed


def unidentified(model: Model, params: np.ndarray) -> list[str]:
    """The free parameters that drop out of the model when no shock reaches the variance."""
    p = by_name(model, params)
    alphas = [p[name] for name in model.names if name.startswith("alpha")]
    if not alphas or any(alphas):
        return []
    through_alpha = gammas_act_through_alphas(model)
    if not through_alpha and any(p[name] for name in model.names if name.startswith("gamma")):
        return []
    stems: tuple[str, ...] = ("beta", "gamma", "delta") if through_alpha else ("beta",)
    if any(p[f"variance_{name}"] for name in model.variance_regressors):
        stems = stems[1:2]
    return [name for name in model.free_names if name.startswith(stems)]


def held_directions(model: Model, held: Sequence[str]) -> tuple[np.ndarray | None, np.ndarray]:
    """A basis for the moves that keep the `held` limits, and which free parameters they involve."""
    size = len(model.free_names)
    held = [*held, *(x for wall, xs in wall_parameters(model).items() if wall in held for x in xs)]
    normals = np.vstack([np.eye(size), geometry_of(model).matrix])[
        [name in held for name in limit_names(model)]
    ]
    involved = np.abs(normals).sum(axis=0) > 0
    if not involved.any():
        return None, involved
    _, values, rows = np.linalg.svd(normals[:, involved])
    along = rows[(values > 1e-9).sum() :]
    identity = np.eye(size)
    return np.hstack([identity[:, ~involved], identity[:, involved] @ along.T]), involved
