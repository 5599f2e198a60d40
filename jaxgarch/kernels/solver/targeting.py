"""Parameters that follow from the others.

Under variance targeting, omega follows from the mean squared shock. The solver keeps a coordinate
for it, and holds that at 1. In an `AtPersistence`, one coefficient makes up the persistence.
"""

from functools import cache

import jax
import jax.numpy as jnp

from jaxgarch.kernels.autodiff.rules import JetFunction
from jaxgarch.kernels.backend import Layout
from jaxgarch.kernels.batch import SeriesBatch, SeriesLanes
from jaxgarch.kernels.likelihood import start_memory
from jaxgarch.kernels.paths import initial_memory
from jaxgarch.models.model import AtPersistence, Model, caps_linearly
from jaxgarch.models.parameter import Params, Scalar
from jaxgarch.models.structure import expectation_of, hints_of, remainder_name

_SQUARE_ALONE = {"omega": 0.0, "alpha1": 1.0, "beta1": 0.0}


@cache
def _mean_alone(model: Model) -> Model:
    """A model whose presample variance, and first variance at `_SQUARE_ALONE`, is the target."""
    return Model(mean=model.mean)


def needs_quadrature(model: Model) -> bool:
    """Whether the objective needs a persistence that is an expectation under the law."""
    if isinstance(model, AtPersistence):
        return not (caps_linearly(model) or hints_of(model).walled_persistence)
    linear = any(rule.label == "persistence" for rule in model.variance.constraints())
    return model.variance_targeting and linear and not caps_linearly(model)


def _persistence(model: Model, p: Params) -> Scalar:
    expect: Scalar = expectation_of(model, p) if needs_quadrature(model) else None
    return model.variance.persistence(p, expect)


def _omega(model: Model, p: Params, target: Scalar) -> Scalar:
    return target * (1 - _persistence(model, p))


def _remainder(model: Model, p: Params) -> Scalar:
    rules = [rule for rule in model.variance.constraints() if rule.label == "persistence"]
    whole: Scalar = model.max_persistence
    if caps_linearly(model):
        return whole - sum(weight * p[name] for name, weight in rules[0].weights.items())
    return whole - _persistence(model, p)


def remainder_jets(model: Model, p: Params, like: jax.Array) -> Params:
    left = JetFunction(lambda _, p: _remainder(model, p), (), p, like, 2)(p)
    return {**p, str(remainder_name(model)): left}


def with_remainder(model: Model, p: Params) -> Params:
    """For parameters with a value in each lane, or one for all."""
    left = jnp.vectorize(lambda *values: _remainder(model, dict(zip(p, values, strict=True))))
    return {**p, str(remainder_name(model)): jnp.maximum(left(*p.values()), 0.0)}


def targeted_jets(model: Model, layout: Layout, p: Params, lanes: SeriesLanes) -> Params:
    target = start_memory(_mean_alone(model), layout, {**p, **_SQUARE_ALONE}, lanes, 2)[1]
    omega = JetFunction(lambda p, x: _omega(model, p, x), p, target, lanes.like, 2)(target)
    return {**p, "omega": omega}


def targeted_omega(model: Model, p: Params, series: SeriesBatch) -> jax.Array:
    """For one point on one series, by plain JAX."""
    first = initial_memory(_mean_alone(model), {**p, **_SQUARE_ALONE}, *series)
    return _omega(model, p, first.variance[0])
