"""Paths of every asset: correlated residuals, and the returns that the margins make of them."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special

from jaxgarch.engine.batches import series_batch
from jaxgarch.engine.draws import uniforms
from jaxgarch.engine.launch import launch, padded, slots
from jaxgarch.fitting.prediction import each_series
from jaxgarch.kernels.correlation.paths import (
    Origin,
    correlating_kernel,
    path_variance_kernel,
    short_path_kernel,
)
from jaxgarch.kernels.correlation.recursion import intercept
from jaxgarch.kernels.forecast import ForecastSpec, Horizon
from jaxgarch.kernels.loops import rows_of
from jaxgarch.kernels.recursion import measure_in
from jaxgarch.limits import MAX_FACTORING, check_limit
from jaxgarch.models.structure import by_name, measure_of
from jaxgarch.multivariate.filter import PanelFilter
from jaxgarch.series.regressors import Columns

_NOISE, _SCALE, _MEASURE = range(3)


class PanelNoise(NamedTuple):
    """Uncorrelated noise, and a realized measure's own, with the assets along the last axis."""

    returns: np.ndarray
    measure: np.ndarray | None


def residual_pool(panel: PanelFilter, stop: int) -> PanelNoise:
    """The rows before `stop`, centred and whitened, so that resamples keep the correlations."""
    model = panel.spec.model
    noise = panel.decorrelated[0][: stop - model.hold_back]
    noise = noise - noise.mean(axis=0)
    lower = linalg.cholesky(noise.T @ noise / len(noise), lower=True)
    noise = linalg.solve_triangular(lower, noise.T, lower=True).T
    if (equation := model.variance._explained) is None:
        return PanelNoise(noise, None)
    scale, measure = panel.margins.volatility[0, :-1], measure_in(model, panel.inputs).T
    own = equation.noise(by_name(model, panel.params), panel.residuals * scale, scale**2, measure)
    return PanelNoise(noise, np.asarray(own)[model.hold_back : stop])


def check_factoring(assets: int, horizon: int, paths: int, historical: bool, remedy: str) -> None:
    """Refuse too many paths of the kind in which each period needs its own Cholesky factor."""
    if historical or horizon > assets:
        cost = paths * horizon * assets**3
        check_limit(
            f"Simulated periods times assets cubed is {cost:,}", cost, MAX_FACTORING, remedy
        )


def each_margin(
    panel: PanelFilter, spec: ForecastSpec, shared: Horizon, noise: np.ndarray | None = None
) -> np.ndarray:
    """Every asset's forecast, with a row of `noise` for each if it is given."""
    batch = series_batch(spec.model, panel.inputs, np.full(len(panel.params), panel.fitted))
    return each_series(spec, panel.params, batch, Horizon(uniforms=noise), shared)


class PathSampler:
    """Paths of `horizon` periods from the state before period `start`. No pool means the law."""

    def __init__(
        self,
        panel: PanelFilter,
        start: int,
        horizon: int,
        future: Columns | None,
        pool: PanelNoise | None,
        seed: int,
    ) -> None:
        self.panel, self.horizon, self.pool, self._seed = panel, horizon, pool, seed
        self.shared = Horizon(np.int32(start), future)
        level = intercept(panel.coefficients, panel.targets)
        self._origin = Origin(panel.point, level, panel.state_at(start))
        self._assets = len(panel.params)
        # `short_path_kernel` then applies, and is the cheaper.
        self._is_short = pool is None and horizon <= self._assets
        self.slots = slots(192 * horizon * self._assets, 2048)

    def noise(
        self, numbers: range | np.ndarray, kept: dict[object, Any] | None = None
    ) -> PanelNoise:
        """For the paths with these numbers, as (paths, periods, columns).

        Samplers that differ only in their origin can share their draws through `kept`.
        """
        memo, key = ({}, None) if kept is None else (kept, numbers)
        if key not in memo:
            memo[key] = self._draws(np.asarray(numbers))
        if self.pool is None:
            return memo[key]
        return rows_of(self.pool, (memo[key][..., 0] * len(self.pool.returns)).astype(int))

    def _draws(self, numbers: np.ndarray) -> PanelNoise | np.ndarray:
        """The law's noise, or the uniforms that pick rows of the pool."""

        def drawn(stream: int, columns: int) -> np.ndarray:
            rows = uniforms(numbers, self.horizon * columns, (self._seed, stream))
            return rows.reshape(len(numbers), self.horizon, columns)

        if self.pool is not None:
            return drawn(_NOISE, 1)
        noise = special.ndtri(drawn(_NOISE, self._assets + 2 * self.horizon * self._is_short))
        if (nu := self.panel.coefficients.nu) is not None:
            noise *= np.sqrt((nu - 2) / special.chdtri(nu, drawn(_SCALE, 1)))
        measured = measure_of(self.panel.spec.model)
        return PanelNoise(noise, special.ndtri(drawn(_MEASURE, self._assets)) if measured else None)

    def paths(
        self, noise: PanelNoise, size: int, weights: np.ndarray | None = None
    ) -> list[np.ndarray]:
        """The returns (paths, assets, periods), and then any realized measure.

        Given `weights`, the second is the portfolio's conditional variance (paths, periods).
        `size` is the most paths that any chunk of this call has, so that all share their kernels.
        """
        form, count = self.panel.spec.form, len(noise.returns)
        size = 2 ** (max(size, count) - 1).bit_length()
        # Each path of the other kernels holds several matrices.
        few = slots(2048 * self._assets**2, size)
        kernel, held = (short_path_kernel, size) if self._is_short else (correlating_kernel, few)
        rows = z = np.asarray(
            launch(kernel, form, noise.returns, self._origin, size=held, serial=True)
        )
        if noise.measure is not None:
            rows = np.stack([z, noise.measure], axis=2).reshape(count, -1, self._assets)
        output = "observed" if weights is None else "paths"
        spec = ForecastSpec(self.panel.spec.model, self.horizon, "given", output)
        margins = each_margin(
            self.panel, spec, self.shared, padded(rows.T, (*rows.T.shape[:2], size))
        )
        outputs = list(margins[..., :count].transpose(1, 3, 0, 2))
        if weights is not None:
            items = (z, np.sqrt(outputs[1]).mT * weights)
            outputs[1] = launch(
                path_variance_kernel, form, items, self._origin, size=few, serial=True
            )
        return outputs
