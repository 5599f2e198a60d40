"""The functions of `jaxgarch.core` that look beyond the returns: simulation, forecasts and risk."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jaxgarch.core import _pure
from jaxgarch.core._arguments import (
    FilterState,
    Numbers,
    SeriesOptions,
    along,
    call,
    check_simulated,
    columns_of,
    inputs_of,
    memory_of,
    point_of,
    points_of,
    typed_key,
)
from jaxgarch.defaults import DEFAULT_BURN, DEFAULT_PATHS, DEFAULT_TAIL, METHODS, RESIDUAL_METHODS
from jaxgarch.errors import InputError
from jaxgarch.kernels.draws import uniforms_from
from jaxgarch.kernels.forecast import ForecastSpec, Past, forecast_from, has_closed_form, past_of
from jaxgarch.kernels.loops import row
from jaxgarch.kernels.pareto import FEWEST_FOR_PARETO, LOSSES_FOR_EACH_EXCESS, pareto_tail
from jaxgarch.kernels.paths import filter_series
from jaxgarch.kernels.recursion import Inputs, Memory, length_of, measure_in, with_regressors
from jaxgarch.limits import (
    MAX_SIMULATED_VALUES,
    check_choice,
    check_count,
    check_horizon,
    check_probability,
)
from jaxgarch.models.laws.base import tail_of
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Params
from jaxgarch.models.process import Conditional, ScaledLaw, shock_of
from jaxgarch.models.structure import (
    by_name,
    check_has_measure,
    is_scaled,
    lacks_moment,
    noise_count,
)


class Risk(NamedTuple):
    """The value at risk and the expected shortfall, as positive losses in the returns' units."""

    var: jax.Array
    es: jax.Array


class _Origin(NamedTuple):
    """Where a forecast starts: after the `inputs`, which may follow a `memory` or be absent."""

    params: jax.Array
    inputs: Inputs | None
    memory: Memory | None

    def past(self, model: Model) -> Past:
        if self.inputs is None:
            assert self.memory is not None
            return Past(self.memory)
        p = by_name(model, self.params)
        filtered = filter_series(model, p, self.inputs, self.memory)
        return past_of(model, p, filtered, self.inputs, length_of(self.inputs))


def _origin(
    model: Model,
    params: Numbers,
    returns: Numbers | None,
    state: FilterState | None,
    outside: SeriesOptions,
) -> _Origin:
    memory = memory_of(model, state)
    if returns is not None:
        inputs = inputs_of(model, returns, None, outside, state)
        return _Origin(point_of(model, params, inputs.returns.dtype), inputs, memory)
    if memory is None:
        raise InputError("Give the returns, or the state after them.")
    if given := [name for name, x in outside.items() if x is not None]:
        raise InputError(f"{given[0]} describes the returns, and there are none beside the state.")
    return _Origin(point_of(model, params, memory.variance[0].dtype), None, memory)


def _future_term(
    name: str, given: Numbers | None, outside: SeriesOptions, horizon: int, like: jax.Array
) -> jax.Array | None:
    if given is None and outside.get(name) is not None:
        raise InputError(f"With {name}, give its next {horizon} values as future_{name}.")
    return along(f"future_{name}", given, horizon, like.dtype)


def _path_settings(key: jax.Array | None, paths: int, horizon: int) -> tuple[int, jax.Array]:
    if key is None:
        raise InputError("This method simulates paths, so pass a key, as key=jax.random.key(0).")
    paths = check_count("paths", paths, 1, MAX_SIMULATED_VALUES)
    check_simulated(paths * horizon, "Lower paths or horizon.")
    return paths, typed_key(key)


def _forecast(
    spec: ForecastSpec, paths: int, origin: _Origin, future: Inputs, key: jax.Array | None
) -> jax.Array:
    model, dtype, uniforms = spec.model, origin.params.dtype, None
    if key is not None:
        steps = _pure.replicate_keys(key, spec.horizon * noise_count(model))
        uniforms = jax.vmap(lambda step: uniforms_from(step, paths, dtype))(steps)
    p = by_name(model, origin.params)
    return forecast_from(spec, p, origin.past(model), future, uniforms, None).astype(dtype)


def _expected_variances(
    spec: ForecastSpec, paths: int, origin: _Origin, future: Inputs, key: jax.Array | None
) -> jax.Array:
    infinite = lacks_moment(spec.model, by_name(spec.model, origin.params))
    variances = _forecast(spec, paths, origin, future, key)[0]
    return jnp.where(infinite & (jnp.arange(spec.horizon) > 0), jnp.inf, variances)


def forecast_variance(
    model: Model,
    params: Numbers,
    returns: Numbers | None = None,
    horizon: int = 1,
    *,
    key: jax.Array | None = None,
    paths: int = 10_000,
    regressors: Mapping[str, Numbers] | None = None,
    future_regressors: Mapping[str, Numbers] | None = None,
    mean_term: Numbers | None = None,
    variance_term: Numbers | None = None,
    future_variance_term: Numbers | None = None,
    length: Numbers | None = None,
    state: FilterState | None = None,
) -> jax.Array:
    """The expected variance 1 to `horizon` periods beyond the returns, or beyond a `state`.

    It comes from the closed form, or with a `key` from the mean of simulated paths, which is smooth
    in the parameters. With `jax.random.key(seed)` it equals `jg.forecast`'s. Where the
    distribution's tails make the expectation infinite, either way gives inf beyond the first
    period.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxgarch as jg
        >>> model, params = jg.Model(mean="zero"), jnp.array([0.05, 0.1, 0.85])
        >>> returns = jnp.array([0.5, -2.0, 1.0, 0.3])
        >>> values = jg.core.forecast_variance(model, params, returns, horizon=3)
        >>> [round(x, 2) for x in values.tolist()]
        [1.25, 1.23, 1.22]
    """
    terms: SeriesOptions = {"mean_term": mean_term, "variance_term": variance_term}
    terms |= {"regressors": regressors, "length": length}
    origin, horizon = _origin(model, params, returns, state, terms), check_horizon(horizon)
    columns = columns_of(
        model, future_regressors, horizon, origin.params.dtype, "future_regressors"
    )
    term = _future_term("variance_term", future_variance_term, terms, horizon, origin.params)
    if key is not None:
        paths, key = _path_settings(key, paths, horizon)
    elif not has_closed_form(model, horizon) or (horizon > 1 and term is not None):
        raise InputError(
            f"{model}{' with a variance_term' * (term is not None)} has no closed-form forecast "
            "beyond one step. Pass a key, to simulate it."
        )
    spec = ForecastSpec(model, horizon, "analytic" if key is None else "simulation", "moments")
    return call(_expected_variances, (spec, paths), origin, Inputs(None, None, columns, term), key)


def _residual_tail(method: str, past: Past, tail: jax.Array) -> jax.Array:
    """`risk.tails.sample_tail`, for a traced number of residuals. NaN if they are too few."""
    size, ranks = past.counted.sum().astype(tail.dtype), jnp.arange(len(past.counted))
    ordered = jnp.sort(jnp.where(past.counted, past.residuals, 1e15))
    nearness = jnp.maximum(1 - jnp.abs(ranks - jnp.clip((size + 1) * tail - 1, 0, size - 1)), 0)
    figures = jnp.stack([nearness, jnp.clip(size * tail - ranks, 0, 1) / (size * tail)]) @ ordered
    figures = jnp.where(size * tail > 1 - 1e-6, figures, jnp.nan)
    if method != "pareto":
        return figures
    fitted = pareto_tail(-ordered, past.counted.sum())
    beyond = -jnp.concatenate([fitted.loss(tail), fitted.mean_loss(tail)])
    figures = jnp.where(tail * size < size // LOSSES_FOR_EACH_EXCESS, beyond, figures)
    return jnp.where(size >= FEWEST_FOR_PARETO, figures, jnp.nan)


def _shock_tail(
    model: Model, method: str, p: Params, past: Past, tail: jax.Array, coming: Conditional
) -> jax.Array:
    def shocks(z: jax.Array) -> jax.Array:
        return coming.shock(p, model.dist, shock_of(z)).value

    if method in RESIDUAL_METHODS:
        return _residual_tail(method, past._replace(residuals=shocks(past.residuals)), tail)
    return tail_of(model.dist, p, tail, shocks)


def _one_period_tails(
    model: Model, method: str, origin: _Origin, future: Inputs | None, tail: jax.Array
) -> jax.Array:
    """The return's quantile and tail mean in the `future` period, or else in each past one."""
    p, inputs = by_name(model, origin.params), origin.inputs
    if future is None and inputs is not None:
        filtered = filter_series(model, p, inputs, origin.memory)
        past = past_of(model, p, filtered, inputs, length_of(inputs))
        of_period = partial(_shock_tail, model, method, p, past, tail)
        if is_scaled(model):
            shocks = jnp.sqrt(filtered.conditional.variance) * of_period(ScaledLaw(1.0))[:, None]
        else:
            shocks = jax.lax.map(of_period, filtered.conditional).T
        outcomes = inputs.returns - filtered.shock + shocks
        return _pure.outside_padding(outcomes, inputs).astype(tail.dtype)
    assert future is not None
    past, spec = origin.past(model), ForecastSpec(model, 1, "analytic", "moments")
    mean = forecast_from(spec, p, past, future, None, None)[1, 0]
    state = with_regressors(model, p, past.memory.variance, row(future, 0))
    coming = model.variance._predict_period(p, state)
    return (mean + _shock_tail(model, method, p, past, tail, coming)).astype(tail.dtype)


def _summed_tail(
    spec: ForecastSpec, paths: int, origin: _Origin, future: Inputs, key: jax.Array, tail: jax.Array
) -> jax.Array:
    ordered = jnp.sort(_forecast(spec, paths, origin, future, key))
    count = jnp.ceil(paths * tail * (1 - 4 * jnp.finfo(tail.dtype).eps) - 1e-9).astype(jnp.int32)
    below = jnp.where(jnp.arange(paths) < count, ordered, 0.0).sum() / count
    return jnp.where(paths * tail > 1 - 1e-6, jnp.stack([ordered[count - 1], below]), jnp.nan)


def value_at_risk(
    model: Model,
    params: Numbers,
    returns: Numbers | None = None,
    *,
    tail: Numbers = DEFAULT_TAIL,
    method: str = "analytic",
    horizon: int = 1,
    each_period: bool = False,
    key: jax.Array | None = None,
    paths: int = DEFAULT_PATHS,
    state: FilterState | None = None,
    future_regressors: Mapping[str, Numbers] | None = None,
    future_mean_term: Numbers | None = None,
    future_variance_term: Numbers | None = None,
    **outside: Unpack[SeriesOptions],
) -> Risk:
    """The VaR and ES of the return over the next `horizon` periods, as `jg.value_at_risk` has them.

    They are NaN if too few residuals or paths reach the `tail`.

    Args:
        method: "analytic", "simulation", "historical" or "pareto". The last two take the
            innovations from the residuals of the `returns`. Simulation and a longer horizon need a
            `key`.
        each_period: Give each return's own one-period figures, from the returns before it, as a
            loss function or a backtest needs. A tail from residuals then comes from all of them.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxgarch as jg
        >>> model, params = jg.Model(mean="zero"), jnp.array([0.05, 0.1, 0.85])
        >>> returns = jnp.array([0.5, -2.0, 1.0, 0.3])
        >>> risk = jg.core.value_at_risk(model, params, returns, tail=0.01)
        >>> print(f"{risk.var:.2f} {risk.es:.2f}")
        2.60 2.97
    """
    check_choice("method", method, METHODS)
    origin, horizon = _origin(model, params, returns, state, outside), check_horizon(horizon)
    like, simulated = origin.params, horizon > 1 or method == "simulation"
    if not isinstance(tail, jax.core.Tracer) or np.ndim(tail):
        check_probability("tail", tail)
    if returns is None and (each_period or method in RESIDUAL_METHODS):
        raise InputError("A state holds no residuals or past periods, so give the returns too.")
    if simulated and (each_period or method == "analytic"):
        raise InputError(
            "each_period and method='analytic' are for one period, with no simulation. For a "
            "longer horizon use method='simulation', 'historical' or 'pareto'."
        )
    tail, future, added = jnp.asarray(tail, like.dtype), None, outside.get("mean_term")
    if not each_period:
        columns = columns_of(model, future_regressors, horizon, like.dtype, "future_regressors")
        term = _future_term("variance_term", future_variance_term, outside, horizon, like)
        added = _future_term("mean_term", future_mean_term, outside, horizon, like)
        future, added = Inputs(None, None, columns, term), None if added is None else added.sum()
    if simulated:
        paths, key = _path_settings(key, paths, horizon)
        spec = ForecastSpec(model, horizon, method, "totals")
        figures = call(_summed_tail, (spec, paths), origin, future, key, tail)
    else:
        figures = call(_one_period_tails, (model, method), origin, future, tail)
    var, es = -figures
    shift = 0 if added is None else jnp.asarray(added, like.dtype)
    return Risk(var - shift, es - shift)


def simulate(
    model: Model,
    params: Numbers,
    key: jax.Array | None = None,
    n: int | None = None,
    *,
    burn: int = DEFAULT_BURN,
    regressors: Mapping[str, Numbers] | None = None,
    with_measure: bool = False,
    noise: Numbers | None = None,
    state: FilterState | None = None,
    mean_term: Numbers | None = None,
    variance_term: Numbers | None = None,
) -> jax.Array:
    """n returns, after `burn` more that are dropped. Outside terms stay at their means until then.

    Args:
        with_measure: Give a `Realized` model's returns and measure, as the two rows of one array.
        noise: In place of a key, each return's own innovation. A `Realized` model takes a second
            column, for its measure. There is then no burn-in.
        state: Go on from here, with no burn-in.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxgarch as jg
        >>> model, params = jg.Model(mean="zero"), jnp.array([0.05, 0.1, 0.85])
        >>> values = jg.core.simulate(model, params, noise=jnp.array([-3.0, 1.0, 1.0]))
        >>> [round(x, 2) for x in values.tolist()]
        [-3.0, 1.34, 1.33]
    """
    check_has_measure(model, with_measure)
    memory, count = memory_of(model, state), noise_count(model)
    params = points_of(model, params, None if memory is None else memory.variance[0].dtype)
    if (key is None) == (noise is None):
        raise InputError("Give either a key and n, or the noise.")
    if noise is not None or state is not None:
        if burn not in (0, DEFAULT_BURN):
            raise InputError("There is no burn-in after a state or with given noise. Leave it out.")
        burn = 0
    if n is None and noise is not None and np.ndim(noise):
        n = np.shape(noise)[0]
    n = check_count("n", n, 1, MAX_SIMULATED_VALUES)
    check_count("burn", burn, 0, MAX_SIMULATED_VALUES)
    if key is not None:
        noise = call(_pure.drawn_noise, (model, burn + n), params, typed_key(key))
    draws = jnp.asarray(noise, params.dtype)
    if key is None and draws.shape != (shape := (n, count)[:count]):
        raise InputError(f"noise has shape {draws.shape}, but {n} periods need {shape}.")
    columns = columns_of(model, regressors, n, params.dtype)
    given = Inputs(None, None, columns, along("variance_term", variance_term, n, params.dtype))
    made = call(_pure.simulate, (model, burn), params, draws.ravel(), given, memory)
    shift = along("mean_term", mean_term, n, params.dtype)
    returns = made.returns if shift is None else made.returns + shift
    return jnp.stack([returns, measure_in(model, made)]) if with_measure else returns
