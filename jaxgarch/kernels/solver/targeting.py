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
from jaxgarch.models.model import Model, caps_linearly
from jaxgarch.models.parameter import Params, Scalar
from jaxgarch.models.structure import expectation_of

_SQUARE_ALONE = {"omega": 0.0, "alpha1": 1.0, "beta1": 0.0}


@cache
def _mean_alone(model: Model) -> Model:
    """A model whose presample variance, and first variance at `_SQUARE_ALONE`, is the target."""
    return Model(mean=model.mean)


def needs_quadrature(model: Model) -> bool:
    """Whether the target meets a persistence that is linear only under a symmetric law."""
    linear = any(rule.label == "persistence" for rule in model.variance.constraints())
    return model.variance_targeting and linear and not caps_linearly(model)


def _omega(model: Model, p: Params, target: Scalar) -> Scalar:
    expect: Scalar = expectation_of(model, p) if needs_quadrature(model) else None
    return target * (1 - model.variance.persistence(p, expect))


def targeted_jets(model: Model, layout: Layout, p: Params, lanes: SeriesLanes) -> Params:
    target = start_memory(_mean_alone(model), layout, {**p, **_SQUARE_ALONE}, lanes, 2)[1]
    omega = JetFunction(lambda p, x: _omega(model, p, x), p, target, lanes.like, 2)(target)
    return {**p, "omega": omega}


def targeted_omega(model: Model, p: Params, series: SeriesBatch) -> jax.Array:
    """For one point on one series, by plain JAX."""
    first = initial_memory(_mean_alone(model), {**p, **_SQUARE_ALONE}, *series)
    return _omega(model, p, first.variance[0])
