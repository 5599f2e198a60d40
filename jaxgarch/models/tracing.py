"""What a family's own code shows when it is traced, whoever wrote it."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxgarch.models.model import Model, constraints_of, parameters_of
from jaxgarch.models.parameter import Params, Scalar, State
from jaxgarch.models.process import Observation, Shock
from jaxgarch.models.revisions import cached_by_revision
from jaxgarch.models.special import usual_promotion
from jaxgarch.models.structure import is_scaled, prepared, presample_after

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr


def traced_period(
    model: Model, function: Callable[[Params, State, Observation], object]
) -> tuple[Jaxpr, Any]:
    """The jaxpr of `function` on scalars, and its variables in the shape of the arguments."""
    x = jax.ShapeDtypeStruct((), np.float64)
    example = (
        dict.fromkeys(model.names, x),
        (x,) * model.variance.state_size,
        Observation(Shock(x, x, x), x),
    )
    with jax.enable_x64(True), usual_promotion():
        jaxpr = jax.make_jaxpr(function)(*example).jaxpr
    return jaxpr, jax.tree.unflatten(jax.tree.structure(example), jaxpr.invars)


def _read_by(jaxpr: Jaxpr) -> set[Any]:
    """The variables that the outputs depend on."""
    needed = {var for var in jaxpr.outvars if not isinstance(var, Literal)}
    for equation in reversed(jaxpr.eqns):
        if not needed.isdisjoint(equation.outvars):
            needed.update(var for var in equation.invars if not isinstance(var, Literal))
    return needed


@cached_by_revision
def driving_shapes(model: Model) -> tuple[str, ...]:
    """The law's estimated parameters that reach the residuals. Permutation tests hold them."""
    if not (names := [x.name for x in model.dist.parameters if x.name in model.free_names]):
        return ()
    family = model.variance

    def period(p: Params, state: State, seen: Observation) -> object:
        p, coming = prepared(model, p), family._predict_period(p, state)
        return (
            family.start(p, presample_after(model, p, seen.shock)),
            family._with_given(p, state, dict.fromkeys(family._given_columns, seen.measure)),
            coming.innovation(p, model.dist, seen.shock.value),
            family._update_state(p, state, seen, model.dist),
        )

    jaxpr, (p, _, _) = traced_period(model, period)
    read = _read_by(jaxpr)
    return tuple(name for name in names if p[name] in read)


def mixes_state(model: Model) -> bool:
    """Whether a period's distribution reads several entries of the state."""
    jaxpr, (_, state, _) = traced_period(
        model, lambda p, x, _: model.variance._predict_period(p, x)
    )
    return len(_read_by(jaxpr).intersection(state)) > 1


def has_log_variance(model: Model) -> bool:
    """Whether the shock is the law times a volatility that comes from an exponential."""
    equations = traced_period(model, lambda p, x, _: model.variance._predict_period(p, x))[0].eqns
    return is_scaled(model) and any(x.primitive.name == "exp" for x in equations)


@cached_by_revision
def only_adds_positive_terms(model: Model) -> bool:
    """Whether the variance and the next state are sums of positive weights times levels.

    A level is an entry of the state or the squared shock. A weight may hold a parameter of either
    sign only where a constraint keeps its sum with others positive, as in GJR.
    """
    family = model.variance

    def period(p: Params, state: State, seen: Observation) -> object:
        square = family._predict_period(p, state).shock(p, model.dist, seen.shock).square
        return square, family._update_state(p, state, seen, model.dist)

    if model.variance_regressors or family._given_columns or not is_scaled(model):
        return False
    jaxpr, (p, state, seen) = traced_period(model, period)
    floored = [x for x in constraints_of(model) if x.lower >= 0 and min(x.weights.values()) > 0]
    safe = [
        x.name
        for x in parameters_of(model)
        if x.lower >= 0 or any(x.name in r.weights for r in floored)
    ]
    # Each variable's degree in the levels. A variable that is not listed may cancel.
    degrees: dict[Any, Scalar] = {p[name]: 0 for name in safe} | {seen.shock.negative: 0}
    degrees |= dict.fromkeys((*state, seen.shock.square), 1)
    for equation in jaxpr.eqns:
        own = [
            (0 if x.val >= 0 else np.nan) if isinstance(x, Literal) else degrees.get(x, np.nan)
            for x in equation.invars
        ]
        if (name := equation.primitive.name) in ("add", "mul"):
            degrees[equation.outvars[0]] = np.max(own) if name == "add" else sum(own)
    square, *following = (
        np.nan if isinstance(x, Literal) else degrees.get(x, np.nan) for x in jaxpr.outvars
    )
    return bool(square == 2 and np.max(following) <= 1)
