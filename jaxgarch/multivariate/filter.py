"""`PanelFilter`: a correlation model run over one panel, at given parameters."""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np

from jaxgarch.engine.context import running
from jaxgarch.engine.launch import Kernel, close_capacity, launch
from jaxgarch.fitting.fit_many import Fits, data_of
from jaxgarch.fitting.prediction import OneStep
from jaxgarch.kernels.correlation.paths import (
    Dynamics,
    correlation_kernel,
    decorrelation_kernel,
    exposure_slope_kernel,
)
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
from jaxgarch.models.model import Model
from jaxgarch.models.structure import regressors_of
from jaxgarch.multivariate.estimation.second_stage import dynamics_at
from jaxgarch.multivariate.spec import DCCSpec
from jaxgarch.multivariate.stages import Panels, margins_at
from jaxgarch.series.regressors import Columns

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


def filtered_margins(
    model: Model, params: np.ndarray, inputs: Inputs, fitted: int, future: Columns | None = None
) -> OneStep:
    """A batch of one, through the period after the last."""
    with running():
        panels = extended(inputs, future)._replace(length=np.array([fitted]))
        return margins_at(model, params[None], panels.batch(model))


@dataclass(frozen=True, eq=False)
class PanelFilter:
    """Each pass over the data is made once.

    `inputs` are (assets, periods), of which the first `fitted` set the presample. `params` has a
    row for each margin, and `point` follows `NAMES`.
    """

    spec: DCCSpec
    inputs: Inputs
    fitted: int
    params: np.ndarray
    point: np.ndarray
    targets: Products

    @property
    def periods(self) -> int:
        return self.inputs.returns.shape[1]

    @property
    def counted(self) -> slice:
        return slice(self.spec.model.hold_back, self.periods)

    @property
    def coefficients(self) -> Coefficients:
        return coefficients(self.spec.form, self.point)

    @property
    def dynamics(self) -> Dynamics:
        """As a batch of one."""
        return dynamics_at(self.spec, self.point[None], Products(*(x[None] for x in self.targets)))

    @cached_property
    def margins(self) -> OneStep:
        """If the model has regressors, the period after the last holds only in `through_next`."""
        return filtered_margins(self.spec.model, self.params, self.inputs, self.fitted)

    def through_next(self, future: Columns | None) -> OneStep:
        if not regressors_of(model := self.spec.model):
            return self.margins
        return filtered_margins(model, self.params, self.inputs, self.fitted, future)

    @property
    def residuals(self) -> np.ndarray:
        return self.margins.residuals[0, :-1]

    @cached_property
    def decorrelated(self) -> tuple[np.ndarray, np.ndarray]:
        """The uncorrelated residuals and their log-densities, in the counted periods."""
        found = self._along_time(decorrelation_kernel, self.dynamics, self.residuals[None], size=1)
        noise, terms = (np.asarray(x)[0, self.counted] for x in found)
        return noise, terms

    def _along_time(
        self, kernel: Kernel[Form, Tree], dynamics: Dynamics, *series: np.ndarray, size: int
    ) -> Tree:
        items = (dynamics, *series)
        widths = (
            jax.tree.map(lambda _: 0, dynamics),
            *(close_capacity(x.shape[1]) for x in series),
        )
        with running():
            return launch(kernel, self.spec.form, items, size=size, widths=widths, serial=True)

    def residual_parts(self, weights: np.ndarray) -> np.ndarray:
        """Each weight times the derivative in it of the portfolio's residual, (periods, assets)."""
        z, exposure = self.residuals, self.margins.volatility[0, :-1] * weights
        slopes = self._along_time(
            exposure_slope_kernel, self.dynamics, z[None], exposure[None], size=1
        )
        shares, shocks = exposure * slopes[0, : len(z)] / 2, exposure * z
        variance = shares.sum(axis=1, keepdims=True)
        parts = (shocks - shocks.sum(axis=1, keepdims=True) * shares / variance) / np.sqrt(variance)
        return parts[self.counted]

    def pair_paths(self, pairs: np.ndarray) -> np.ndarray:
        """The correlation of each pair (count, 2) over time, as (periods, count)."""
        targets = Products(*(x[pairs[:, :, None], pairs[:, None]] for x in self.targets))
        dynamics = dynamics_at(self.spec, np.tile(self.point, (len(pairs), 1)), targets)
        z = self.residuals[:, pairs].swapaxes(0, 1)
        found = self._along_time(correlation_kernel, dynamics, z, size=_PAIRS_AT_ONCE)
        return np.asarray(found)[:, : self.periods, 0, 1].T

    def state_at(self, period: int) -> np.ndarray:
        """Q in one period."""
        c = self.coefficients
        with running():
            first = first_state(c, self.targets, presample_under(self.spec.convention))
        q = c.b**period * np.asarray(first) + gathered(c, self.targets, self.residuals[:period])
        return (q + q.T) / 2

    def correlation_at(self, period: int) -> np.ndarray:
        found = correlation_of(self.state_at(period))
        np.fill_diagonal(found, 1.0)
        return found
