"""The covariance estimates, from the sums of one pass over the data.

Under variance targeting they follow Francq, Horváth and Zakoïan, "Merits and drawbacks of variance
targeting in GARCH models". The squares are correlated for long, so their sum is first written as a
martingale.
"""

from collections.abc import Sequence

import jax
import numpy as np

from jaxgarch.engine.context import running
from jaxgarch.errors import InputError
from jaxgarch.kernels.likelihood import Information
from jaxgarch.kernels.paths import Paths
from jaxgarch.kernels.solver.space import geometry_of, limit_names
from jaxgarch.limits import check_choice, check_count
from jaxgarch.models.laws import LAWS
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Scalar
from jaxgarch.models.process import shock_of
from jaxgarch.models.structure import by_name, expectation_of, free_mask, measure_of
from jaxgarch.models.walls import wall_parameters
from jaxgarch.wording import either

KINDS = ("sandwich", "hessian", "opg", "kurtosis", "hac")


def check_kind(model: Model, kind: str) -> None:
    check_choice("kind", kind, KINDS)
    if model.variance_targeting and kind not in ("sandwich", "hac"):
        raise InputError(
            f"The {kind} covariance leaves out the error of the variance target. Use "
            + either("'sandwich' or 'hac'.", "--cov sandwich or --cov hac.")
        )
    if kind == "kurtosis" and (model.dist != LAWS["normal"] or measure_of(model)):
        raise InputError(
            either("kind='kurtosis'", "--cov kurtosis")
            + " is valid for the returns' normal quasi-likelihood only. Use "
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


def long_run_outer(scores: np.ndarray, lags: int | None) -> np.ndarray:
    """Newey and West's sum of the scores' outer products, with Bartlett's weights."""
    count = len(scores)
    lags = int(1.2 * count ** (1 / 3)) if lags is None else check_count("lags", lags, 0, count - 1)
    # The weights are those of the squares of all sums over lags + 1 periods.
    totals = np.pad(scores, ((lags + 1, lags), (0, 0))).cumsum(axis=0)
    windows = totals[lags + 1 :] - totals[: -lags - 1]
    return windows.T @ windows / (lags + 1)


def usable_covariances(model: Model, sums: Information, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """Covariances that ignore the bounds, and where another kind had to stand in for `kind`.

    On a bound the Hessian need not be definite; the outer-product forms nearly always are.
    """
    wanted = covariances(sums, kind)
    failed = np.isnan(wanted).any(axis=(1, 2))
    if failed.any():
        gaussian = model.dist == LAWS["normal"] and not measure_of(model)
        spare = covariances(sums, "kurtosis" if gaussian else "opg")
        wanted = np.where(failed[:, None, None], spare, wanted)
    return wanted, failed


def unidentified(model: Model, params: np.ndarray) -> list[str]:
    """The free parameters that drop out of the model when no shock reaches the variance."""
    p = by_name(model, params)
    driven = any(p[f"variance_{name}"] for name in model.variance_regressors)
    stems = model.variance._unidentified_stems(p, driven)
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


def targeted_pulls(
    model: Model, point: np.ndarray, paths: Paths, scores: np.ndarray, hessian: np.ndarray
) -> np.ndarray:
    """Each period's effect on the estimate, times minus the Hessian.

    The estimate solves the likelihood's equations along the surface of constant long-run variance,
    and the target's equation across it.
    """

    def long_run(params: jax.Array) -> Scalar:
        p = by_name(model, params)
        return model.variance.long_run_variance(p, expectation_of(model, p))

    with running():
        slopes = np.asarray(jax.jit(jax.grad(long_run))(point))[free_mask(model)]
        p, shock = by_name(model, point), shock_of(paths.shock)
        surprises = model.variance._surprises(p, shock, paths.variance, expectation_of(model, p))
        surprises = np.asarray(surprises) / len(scores)
    with np.errstate(all="ignore"):
        unit = 1 / np.sqrt(np.abs(np.diag(hessian)))
        scaled = np.nan_to_num(-hessian * unit * unit[:, None], posinf=0, neginf=0)
        across = unit * (np.linalg.pinv(scaled, hermitian=True) @ (unit * slopes))
        return scores + np.outer((surprises - scores @ across) / (slopes @ across), slopes)
