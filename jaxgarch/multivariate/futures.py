"""Paths of every asset: correlated residuals, and the returns that the margins make of them."""

from typing import NamedTuple

import jax
import numpy as np
from scipy import linalg, special

from jaxgarch.engine.batches import series_batch
from jaxgarch.engine.draws import uniforms
from jaxgarch.engine.launch import close_capacity, launch, padded, slots
from jaxgarch.kernels.correlation.paths import Origin, correlating_kernel, short_path_kernel
from jaxgarch.kernels.correlation.recursion import intercept
from jaxgarch.kernels.forecast import ForecastSpec, Horizon, panel_forecast_kernel
from jaxgarch.kernels.recursion import measure_in
from jaxgarch.limits import MAX_FACTORING, check_limit
from jaxgarch.models.structure import measure_of, variance_reach
from jaxgarch.multivariate.workings import Workings, panel_inputs
from jaxgarch.series.regressors import Columns

_NOISE, _SCALE, _MEASURE = range(3)


class Pool(NamedTuple):
    """Rows to resample: uncorrelated residuals, and a realized measure's own noise."""

    noise: np.ndarray
    measure: np.ndarray | None


class Plan(NamedTuple):
    """Paths of `horizon` periods from the state before period `start`. No pool means the law."""

    work: Workings
    start: int
    origin: Origin
    horizon: int
    future: Columns | None
    pool: Pool | None
    seed: int

    @property
    def is_short(self) -> bool:
        """Whether `short_path_kernel` applies, and is the cheaper."""
        return self.pool is None and self.horizon <= len(self.work.assets)

    @property
    def slots(self) -> int:
        return slots(192 * self.horizon * len(self.work.assets), 2048)


def _pool_of(work: Workings) -> Pool:
    """Centred and whitened, so that the resamples' correlations are the fitted ones."""
    noise = work.decorrelated[0] - work.decorrelated[0].mean(axis=0)
    lower = linalg.cholesky(noise.T @ noise / len(noise), lower=True)
    noise = linalg.solve_triangular(lower, noise.T, lower=True).T
    model = work.recipe.model
    if (equation := model.variance._explained) is None:
        return Pool(noise, None)
    scale, p = (
        work.margins.volatility[0, :-1],
        {k: x.to_numpy() for k, x in work.fits.params.items()},
    )
    own = equation.noise(
        p, work.residuals * scale, scale**2, measure_in(model, panel_inputs(work.fits)).T
    )
    return Pool(noise, np.asarray(own)[work.counted])


def plan_for(
    work: Workings,
    start: int,
    shape: tuple[int, int],
    future: Columns | None,
    seed: int,
    *,
    historical: bool,
    remedy: str,
) -> Plan:
    """`shape` is (periods, paths). The `remedy` is for one that takes too much work."""
    (horizon, paths), assets = shape, len(work.assets)
    if historical or horizon > assets:
        cost = paths * horizon * assets**3
        check_limit(
            f"Simulated periods times assets cubed is {cost:,}", cost, MAX_FACTORING, remedy
        )
    origin = Origin(work.point, intercept(work.coefficients, work.targets), work.state_at(start))
    return Plan(work, start, origin, horizon, future, _pool_of(work) if historical else None, seed)


def _noise(plan: Plan, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Uncorrelated noise (paths, periods, columns), and a realized measure's."""

    def drawn(stream: int, columns: int) -> np.ndarray:
        found = uniforms(numbers, plan.horizon * columns, (plan.seed, stream))
        return found.reshape(len(numbers), plan.horizon, columns)

    if (pool := plan.pool) is not None:
        rows = (drawn(_NOISE, 1)[..., 0] * len(pool.noise)).astype(int)
        return pool.noise[rows], None if pool.measure is None else pool.measure[rows]
    assets, nu = len(plan.work.assets), plan.work.coefficients.nu
    noise = special.ndtri(drawn(_NOISE, assets + 2 * plan.horizon * plan.is_short))
    if nu is not None:
        noise *= np.sqrt((nu - 2) / special.chdtri(nu, drawn(_SCALE, 1)))
    measured = measure_of(plan.work.recipe.model)
    return noise, special.ndtri(drawn(_MEASURE, assets)) if measured else None


def each_margin(
    work: Workings, spec: ForecastSpec, shared: Horizon, noise: np.ndarray | None = None
) -> np.ndarray:
    """`panel_forecast_kernel` on every asset, with a row of `noise` for each if it is given."""
    batch, width = (
        series_batch(spec.model, panel_inputs(work.fits)),
        close_capacity(len(work.index)),
    )
    draws = shared.uniforms if noise is None else noise[0]
    values = width + variance_reach(spec.model) + (spec.horizon if draws is None else draws.size)
    size = min(slots(96 * values, 64), 2 ** (len(work.assets) - 1).bit_length())
    items = (work.fits.params.to_numpy(), batch, noise)
    widths = (0, jax.tree.map(lambda x: width * (x.ndim == 2), batch), None if noise is None else 0)
    return np.asarray(launch(panel_forecast_kernel, spec, items, shared, size=size, widths=widths))


def simulated(plan: Plan, numbers: range | np.ndarray, size: int) -> np.ndarray:
    """The returns, and then any realized measure, as (1 or 2, paths, assets, periods).

    `size` is the most paths that any chunk of this call has, so that all share their kernels.
    """
    work, (noise, own) = plan.work, _noise(plan, np.asarray(numbers))
    size = 2 ** (max(size, len(noise)) - 1).bit_length()
    kernel = short_path_kernel if plan.is_short else correlating_kernel
    # Each path of the second kernel holds several matrices.
    held = size if plan.is_short else slots(2048 * len(work.assets) ** 2, size)
    z = np.asarray(launch(kernel, work.recipe.form, noise, plan.origin, size=held, serial=True))
    if own is not None:
        z = np.stack([z, own], axis=2).reshape(len(z), -1, z.shape[2])
    spec = ForecastSpec(work.recipe.model, plan.horizon, "given", "observed")
    shared = Horizon(np.int32(plan.start), plan.future)
    found = each_margin(work, spec, shared, padded(z.T, (*z.T.shape[:2], size)))
    return found[..., : len(z)].transpose(1, 3, 0, 2)
