"""Chooses what a fused CPU loop stores, in place of computing it again for each output.

XLA gives every output of a loop's body its own pass over the lanes, and repeats in each all the
cheap arithmetic that leads to it. A Hessian has dozens of outputs that share most of theirs.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, cast

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from jaxgarch.kernels.backend import bound, computed_once
from jaxgarch.kernels.loops import Tree

if TYPE_CHECKING:
    from jax.core import ShapedArray
    from jax.extend.core import Jaxpr

# Storing a value pays once this many outputs need it.
_MOST_REPEATS = 5
_NEVER_REPEATED = {"div", "exp", "sqrt", "rsqrt", "log", "log1p", "expm1", "tanh", "pow"}
_FREE = {"broadcast_in_dim", "convert_element_type", "neg", "squeeze", "dynamic_slice", "slice"}


def _worth_storing(jaxpr: "Jaxpr") -> set[int]:
    """The equations to store, found from the outputs backwards."""
    needed_by: dict[Any, set[object]] = defaultdict(set)
    for var in jaxpr.outvars:
        if not isinstance(var, Literal):
            needed_by[var].add(var)
    stored = set()
    for number, eqn in reversed(list(enumerate(jaxpr.eqns))):
        passes, result = set().union(*(needed_by[var] for var in eqn.outvars)), eqn.outvars[0]
        name, kind = eqn.primitive.name, cast("ShapedArray", result.aval)
        in_lanes = len(eqn.outvars) == 1 and kind.ndim and jnp.issubdtype(kind.dtype, jnp.floating)
        if name in _NEVER_REPEATED and len(passes) > 1:
            passes = {result}
        elif in_lanes and name not in _FREE and len(passes) >= _MOST_REPEATS:
            stored.add(number)
            passes = {result}
        for var in eqn.invars:
            if not isinstance(var, Literal):
                needed_by[var] |= passes
    return stored


def sharing_work(function: Callable[..., Tree], *args: object) -> Tree:
    """`function(*args)`, with each value that many of its outputs need computed once."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr, stored = closed.jaxpr, _worth_storing(closed.jaxpr)
    given: Sequence[Any] = [*closed.consts, *jax.tree.leaves(args)]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(var: Any) -> Any:
        return var.val if isinstance(var, Literal) else values[var]

    for number, eqn in enumerate(jaxpr.eqns):
        found = bound(eqn)(*map(read, eqn.invars))
        found = found if eqn.primitive.multiple_results else [found]
        values.update(
            zip(eqn.outvars, map(computed_once, found) if number in stored else found, strict=True)
        )
    return jax.tree.unflatten(jax.tree.structure(shapes), [read(var) for var in jaxpr.outvars])
