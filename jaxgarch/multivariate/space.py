"""Coordinates in which the correlation stage's limits are a box."""

import numpy as np

from jaxgarch.kernels.correlation.recursion import NAMES
from jaxgarch.multivariate.recipe import Recipe
from jaxgarch.multivariate.search import Box

NU_RANGE = (2.05, 500.0)
# Each of a, g and b leaves at least this share of the room below 1.
_LEAST_ROOM = 1e-5
_IN_TURN = ("a", "g", "b", "nu")


class Space:
    """The free ones of a, kappa g and b take in turn the share 1 - exp(-x) of what is left of 1.

    The last coordinate is 1 / nu, if that is free. `kappa` has a row for each problem.
    """

    def __init__(self, recipe: Recipe, kappa: np.ndarray) -> None:
        self.names = [name for name in _IN_TURN if name in recipe.free_names]
        self.shared = [NAMES.index(name) for name in self.names if name != "nu"]
        self.has_nu = "nu" in recipe.free_names
        self.base = np.array([dict(recipe.fixed).get(name, 0.0) for name in NAMES])
        self.weights = np.where(np.array(NAMES) == "g", kappa[:, None], [1.0, 1.0, 1.0, 0.0])
        self.room = 1 - self.weights @ self.base
        ends = [(0.0, -np.log(_LEAST_ROOM))] * len(self.shared)
        ends += [(1 / NU_RANGE[1], 1 / NU_RANGE[0])] * self.has_nu
        lower, upper = np.reshape(ends, (-1, 2)).T
        self.box = Box(lower, upper, self._reach)

    def _reach(self, x: np.ndarray) -> np.ndarray:
        found = np.maximum(x, 0.005)
        for name, reach in (("b", 1.0), ("nu", 0.05)):
            found[:, np.array(self.names) == name] = reach
        return found

    def _left(self, rows: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The room before each share is taken, and after the last."""
        taken = np.c_[np.zeros(len(x)), x[:, : len(self.shared)]].cumsum(axis=1)
        return self.room[rows, None] * np.exp(-taken)

    def points(self, rows: np.ndarray, x: np.ndarray) -> np.ndarray:
        found = np.tile(self.base, (len(x), 1))
        shares = -np.expm1(-x[:, : len(self.shared)])
        found[:, self.shared] = (
            self._left(rows, x)[:, :-1] * shares / self.weights[rows][:, self.shared]
        )
        if self.has_nu:
            found[:, -1] = 1 / x[:, -1]
        return found

    def slopes(self, rows: np.ndarray, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The gradient in x, from that in the parameters."""
        left, own = (
            self._left(rows, x),
            gradient[:, self.shared] / self.weights[rows][:, self.shared],
        )
        # A larger share leaves less to each later one.
        held = -own * np.diff(left, axis=1)
        found = own * left[:, 1:] - (held.sum(axis=1, keepdims=True) - held.cumsum(axis=1))
        return np.c_[found, -gradient[:, -1] / x[:, -1] ** 2] if self.has_nu else found

    def moved(self, x: np.ndarray, news: float, gap: float) -> np.ndarray:
        """`x` with a + kappa g about `news`, and the persistence about `gap` below 1."""
        each, found = news / max(1, len({"a", "g"} & {*self.names})), x.copy()
        for k, name in enumerate(self.names[: len(self.shared)]):
            found[:, k] = -np.log(gap) if name == "b" else each
        return found
