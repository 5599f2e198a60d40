"""The error from the parameters that the permutation test holds fixed: the mean's and the law's."""

import numpy as np
from scipy import special

from jaxgarch.fitting.covariance import covariances, unidentified
from jaxgarch.fitting.evaluation import Evaluation
from jaxgarch.inference.aimed.aims import TableFunction
from jaxgarch.inference.aimed.space import parameter_ranges
from jaxgarch.models.model import parameters_of
from jaxgarch.models.structure import free_mask, is_scaled, permuted_names

# Standard errors are themselves estimated, and on heavy tails from few returns that matter.
_RETURNS_FOR_EACH_DEGREE = 20


class HeldError:
    """Wald's method, with the largest of the covariance estimates, and in 1 / nu.

    With `everything`, the error is that of all the parameters that the data identify.
    Otherwise a mixture has none, since its bootstrap moves them all.
    """

    def __init__(self, fitted: Evaluation, level: float, everything: bool = False) -> None:
        model, self._fitted = fitted.model, fitted
        free = free_mask(model)
        self.mask = free & ~np.isin(model.names, permuted_names(model)) & is_scaled(model)
        if everything:
            self.mask = free & ~np.isin(model.names, unidentified(model, fitted.point))
        freedom = max(fitted.sample.fitted / _RETURNS_FOR_EACH_DEGREE, 3)
        self._factor = special.stdtrit(freedom, (1 + level) / 2)
        self._covariances: list[np.ndarray] = []
        # The outer product is no guide under a quasi-likelihood, but a law's shape assumes the law.
        held, kinds = (
            self.mask[free],
            ("sandwich", "hessian", *["opg"] * bool(model.dist.parameters)),
        )
        # Where the whole matrix is singular, the variance's parameters are taken as known.
        for basis in (None, np.eye(len(held))[:, held]):
            if held.any() and not self._covariances:
                found = [covariances(fitted.information, kind, basis)[0] for kind in kinds]
                self._covariances = [x[np.ix_(held, held)] for x in found if np.isfinite(x).all()]

    def move(self, slopes: np.ndarray) -> np.ndarray:
        """The step of the held parameters to the upper end of a quantity with this gradient."""
        slopes = slopes[self.mask]
        if not slopes.any():
            return np.zeros_like(slopes)
        if not self._covariances or not np.isfinite(slopes).all():
            return np.full_like(slopes, np.nan)
        cov = max(self._covariances, key=lambda x: slopes @ x @ slopes)
        return self._factor * cov @ slopes / np.sqrt(slopes @ cov @ slopes)

    def linear_reach(self, slopes: np.ndarray) -> float:
        return float(np.nan_to_num(self.move(slopes) @ slopes[self.mask], nan=np.inf))

    def reach(self, function: TableFunction, slopes: np.ndarray) -> np.ndarray:
        """How far the quantity may lie below and above its estimate."""
        model, point, move = self._fitted.model, self._fitted.point, self.move(slopes)
        if not move.any() or np.isnan(move).any():
            return np.full(2, np.inf if move.any() else 0.0)
        items = [item for item, held in zip(parameters_of(model), self.mask, strict=True) if held]
        at, moves = point[self.mask], np.array([[-1.0], [1.0]]) * move
        bent = at / np.maximum(1 - moves / at, 0)
        ends = np.where([item.reciprocal for item in items], bent, at + moves)
        ranges = parameter_ranges(model, float(self._fitted.sample.values.std()))
        table = np.tile(point, (3, 1))
        table[1:, self.mask] = np.clip(ends, *np.array([ranges[item.name] for item in items]).T)
        found = function(table)
        return np.array([found[0] - np.nanmin(found), np.nanmax(found) - found[0]])
