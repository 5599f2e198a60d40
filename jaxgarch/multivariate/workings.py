"""The arrays behind a `DCCFit`, which all that is derived from it works from."""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
import pandas as pd

from jaxgarch.engine.context import running
from jaxgarch.engine.launch import Kernel, close_capacity, launch
from jaxgarch.fitting.fit_many_result import Fits, data_of
from jaxgarch.kernels.correlation.paths import Dynamics, correlation_kernel, decorrelation_kernel
from jaxgarch.kernels.correlation.recursion import (
    Coefficients,
    Form,
    Products,
    coefficients,
    correlation_of,
    first_state,
    gathered,
    presample_under,
)
from jaxgarch.kernels.loops import Tree
from jaxgarch.kernels.recursion import Inputs
from jaxgarch.models.structure import regressors_of
from jaxgarch.multivariate.estimation import dynamics_at
from jaxgarch.multivariate.recipe import Recipe
from jaxgarch.multivariate.stages import Margins, Panels, margins_at
from jaxgarch.series.regressors import Columns, Regressors, future_columns

_PAIRS_AT_ONCE = 8


def panel_inputs(fits: Fits) -> Inputs:
    """The fitted panel and its regressors, each as (assets, periods)."""
    values, _, columns = data_of(fits)
    beside = jax.tree.map(lambda x: np.broadcast_to(x.T, values.T.shape), columns)
    return Inputs(values.T, None, beside)


def extended(inputs: Inputs, future: Columns | None = None, count: int = 1) -> Panels:
    """`count` copies with one more period, whose own return and measure are never read."""
    periods = inputs.returns.shape[1]
    longer = jax.tree.map(lambda x: np.c_[x, x[:, -1]], inputs)
    for name, values in (future or {}).items():
        longer.regressors[name][:, -1] = values[0]
    copies = jax.tree.map(lambda x: np.broadcast_to(x, (count, *x.shape)), longer)
    return Panels(copies, np.full(count, periods))


def filtered_margins(fits: Fits, future: Columns | None = None) -> Margins:
    """A batch of one, through the period after the last."""
    with running():
        batch = extended(panel_inputs(fits), future).batch(fits.model)
        return margins_at(fits.model, fits.params.to_numpy()[None], batch)


@dataclass(frozen=True, eq=False)
class Workings:
    """Each pass over the data is made once. `point` follows `NAMES`."""

    recipe: Recipe
    fits: Fits
    point: np.ndarray
    targets: Products

    @property
    def assets(self) -> pd.Index:
        return self.fits.params.index

    @property
    def index(self) -> pd.Index:
        return data_of(self.fits)[1]

    @property
    def counted(self) -> slice:
        return slice(self.recipe.model.hold_back, len(self.index))

    @property
    def coefficients(self) -> Coefficients:
        return coefficients(self.recipe.form, self.point)

    @property
    def dynamics(self) -> Dynamics:
        """As a batch of one."""
        return dynamics_at(
            self.recipe, self.point[None], Products(*(x[None] for x in self.targets))
        )

    def identity(self) -> tuple[object, ...]:
        values, _, columns = data_of(self.fits)
        return self.recipe.identity(), values, columns, self.fits.params, self.point

    def future(self, regressors: Regressors | None, horizon: int) -> Columns | None:
        return future_columns(self.recipe.model, regressors, self.index, horizon)

    @cached_property
    def margins(self) -> Margins:
        """If the model has regressors, the period after the last holds only in `through_next`."""
        return filtered_margins(self.fits)

    def through_next(self, future: Columns | None) -> Margins:
        needs_them = regressors_of(self.recipe.model)
        return filtered_margins(self.fits, future) if needs_them else self.margins

    @property
    def residuals(self) -> np.ndarray:
        return self.margins.residuals[0, :-1]

    @cached_property
    def decorrelated(self) -> tuple[np.ndarray, np.ndarray]:
        """The uncorrelated residuals and their log-densities, in the counted periods."""
        with running():
            found = self._along_time(decorrelation_kernel, self.dynamics, self.residuals[None], 1)
        noise, terms = (np.asarray(x)[0, self.counted] for x in found)
        return noise, terms

    def _along_time(
        self, kernel: Kernel[Form, Tree], dynamics: Dynamics, z: np.ndarray, size: int
    ) -> Tree:
        widths = (jax.tree.map(lambda _: 0, dynamics), close_capacity(z.shape[1]))
        return launch(
            kernel, self.recipe.form, (dynamics, z), size=size, widths=widths, serial=True
        )

    def pair_paths(self, pairs: np.ndarray) -> np.ndarray:
        """The correlation of each pair (count, 2) over time, as (periods, count)."""
        targets = Products(*(x[pairs[:, :, None], pairs[:, None]] for x in self.targets))
        dynamics = dynamics_at(self.recipe, np.tile(self.point, (len(pairs), 1)), targets)
        z = self.residuals[:, pairs].swapaxes(0, 1)
        with running():
            found = self._along_time(correlation_kernel, dynamics, z, _PAIRS_AT_ONCE)
        return np.asarray(found)[:, : len(self.index), 0, 1].T

    def state_at(self, period: int) -> np.ndarray:
        """Q in one period."""
        c = self.coefficients
        with running():
            first = first_state(c, self.targets, presample_under(self.recipe.convention))
        q = c.b**period * np.asarray(first) + gathered(c, self.targets, self.residuals[:period])
        return (q + q.T) / 2

    def correlation_at(self, period: int) -> np.ndarray:
        found = correlation_of(self.state_at(period))
        np.fill_diagonal(found, 1.0)
        return found

    def covariance_at(self, period: int, regressors: Regressors | None = None) -> np.ndarray:
        ahead = period == len(self.index)
        margins = self.through_next(self.future(regressors, 1)) if ahead else self.margins
        scale = margins.volatility[0, period]
        return self.correlation_at(period) * np.outer(scale, scale)
