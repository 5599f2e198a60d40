"""Variance targeting: omega follows from the other parameters and the mean squared shock.

The solver keeps a coordinate for omega, and holds it at 1.
"""

from functools import cache

import jax

from jaxgarch.kernels.autodiff.rules import JetFunction
from jaxgarch.kernels.backend import Layout
from jaxgarch.kernels.batch import SeriesBatch, SeriesLanes
from jaxgarch.kernels.likelihood import start_memory
from jaxgarch.kernels.paths import initial_memory
from jaxgarch.models.model import Model, has_symmetric_law
from jaxgarch.models.parameter import Params, Scalar
from jaxgarch.models.structure import expectation_of
from jaxgarch.models.variance import GARCH, GJR


@cache
def _mean_alone(model: Model) -> Model:
    """A model whose presample variance, and first variance at alpha = 1, is the target."""
    return Model(GARCH(1, 0), mean=model.mean)


def needs_quadrature(model: Model) -> bool:
    return (
        model.variance_targeting
        and isinstance(model.variance, GJR)
        and not has_symmetric_law(model)
    )


def _omega(model: Model, p: Params, target: Scalar) -> Scalar:
    expect: Scalar = expectation_of(model, p) if needs_quadrature(model) else None
    return target * (1 - model.variance.persistence(p, expect))


def targeted_jets(model: Model, layout: Layout, p: Params, lanes: SeriesLanes) -> Params:
    target = start_memory(_mean_alone(model), layout, {"alpha1": 0.0, **p}, lanes, 2)[1]
    omega = JetFunction(lambda p, x: _omega(model, p, x), p, target, lanes.like, 2)(target)
    return {**p, "omega": omega}


def targeted_omega(model: Model, p: Params, series: SeriesBatch) -> jax.Array:
    """For one point on one series, by plain JAX."""
    first = initial_memory(_mean_alone(model), {**p, "omega": 0.0, "alpha1": 1.0}, *series)
    return _omega(model, p, first.variance[0])
