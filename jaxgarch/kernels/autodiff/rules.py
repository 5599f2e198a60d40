"""Runs a scalar JAX function on jets, by walking its jaxpr."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import jax
import jax.numpy as jnp
from jax.extend.core import Literal, jaxpr_as_fun

from jaxgarch.kernels.autodiff.jets import (
    Jet,
    Key,
    add,
    chain,
    chain_stacked,
    constant,
    is_jet,
    is_stacked,
    scaled,
)
from jaxgarch.kernels.backend import computed_once, opaque, varying_like
from jaxgarch.kernels.loops import Tree
from jaxgarch.models.parameter import Scalar
from jaxgarch.models.special import fast_log

if TYPE_CHECKING:
    from jax.core import ShapedArray
    from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var

_CALLS = {"jit", "pjit"}
_FLAT = {"lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "sign", "stop_gradient"}
_RULED = {"add", "sub", "neg", "mul", "div", "square", "integer_pow", "log", "exp", "sqrt", "rsqrt"}
_RULED |= {"abs", "log1p", "add_any", "select_n", "convert_element_type"}
_GENERIC = {"expm1", "pow", "max", "min", "tanh", "logistic", "lgamma", "erf", "erfc"}


class JetFunction:
    """`function(fixed, varying)` on jets over lanes, with the work on `fixed` alone done once.

    Given `smoothing`, |x| becomes sqrt(x^2 + smoothing^2) wherever x depends on a parameter, and
    `kinked` records that this happened. A function with arrays or control flow inside is
    differentiated as a whole by JAX instead, which is slower and is not smoothed.
    """

    def __init__(
        self,
        function: Callable[..., object],
        fixed: object,
        varying: object,
        like: jax.Array,
        order: int,
        smoothing: Scalar = None,
    ) -> None:
        self.like = like
        self.order = order
        self.smoothing = smoothing
        self.kinked = False
        scalar = jax.ShapeDtypeStruct((), like.dtype)
        example = jax.tree.map(lambda _: scalar, (fixed, varying), is_leaf=is_jet)
        self.closed, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
        self.outputs: Any = jax.tree.structure(shapes)
        self.fixed = _flatten(fixed)
        self.elementwise = is_elementwise(self.closed.jaxpr)
        self.known: dict[Var, Jet] = {}
        # By the id of each jet that is an exponential: that jet, and how to get its log.
        self._logs: dict[int, tuple[Jet, Callable[[], Jet]]] = {}
        if self.elementwise:
            self.known = self._walk(self.closed, self.fixed, {})

    def __call__(self, varying: object) -> Any:
        inputs = self.fixed + _flatten(varying)
        if self.elementwise:
            values = self._walk(self.closed, inputs, self.known)
            results = [_read(values, var) for var in self.closed.jaxpr.outvars]
        elif any(map(is_stacked, inputs)):
            results = self._in_arrays(jaxpr_as_fun(self.closed), inputs)
        else:
            whole = jaxpr_as_fun(self.closed)
            results = [
                self._by_jax(lambda *args, k=k: whole(*args)[k], inputs)
                for k in range(self.outputs.num_leaves)
            ]
        return jax.tree.unflatten(self.outputs, results)

    def _walk(
        self, closed: ClosedJaxpr, inputs: Sequence[Jet], known: dict[Var, Jet]
    ) -> dict[Var, Jet]:
        """Evaluate every equation that is not yet known and whose inputs are."""
        values = {**known, **dict(zip(closed.jaxpr.invars, inputs, strict=False))}
        values.update(zip(closed.jaxpr.constvars, map(constant, closed.consts), strict=True))
        for eqn in closed.jaxpr.eqns:
            ready = all(isinstance(var, Literal) or var in values for var in eqn.invars)
            if ready and eqn.outvars[0] not in values:
                args = [_read(values, var) for var in eqn.invars]
                if _is_one_operation(eqn):
                    results = self._together(jaxpr_as_fun(eqn.params["jaxpr"]), args)
                elif eqn.primitive.name in _CALLS:
                    inner = eqn.params["jaxpr"]
                    found = self._walk(inner, args, {})
                    results = [_read(found, var) for var in inner.jaxpr.outvars]
                else:
                    results = [self._apply(eqn, args)]
                values.update(zip(eqn.outvars, results, strict=True))
        return values

    def _apply(self, eqn: JaxprEqn, args: list[Jet]) -> Jet:
        name, a, x = eqn.primitive.name, args[0], args[0].value

        def bound(*values: Scalar) -> Scalar:
            return eqn.primitive.bind(*varying_like(self.like, values), **eqn.params)

        # The rules below are those of real numbers, and integers have their own arithmetic.
        if name in _FLAT or not _is_real(eqn.outvars[0]):
            typed = [
                jnp.asarray(j.value, _type_of(v).dtype)
                for j, v in zip(args, eqn.invars, strict=True)
            ]
            return constant(bound(*jnp.broadcast_arrays(*typed)))
        if name in ("add", "add_any"):
            return add(*args)
        if name == "sub":
            return add(a, scaled(args[1], -1.0))
        if name == "neg":
            return scaled(a, -1.0)
        if name == "mul":
            return self._product(*args)
        if name == "div":
            return self._product(a, self._power(args[1], -1))
        if name in ("square", "integer_pow"):
            return self._power(a, eqn.params.get("y", 2))
        if name == "log" and id(a) in self._logs:
            return self._logs[id(a)][1]()
        if name == "rsqrt" and id(a) in self._logs:
            return self._exponential(scaled(self._logs[id(a)][1](), -0.5))
        if name == "log":
            inverse = 1 / x
            return self._unary(a, computed_once(fast_log(x)), inverse, -inverse * inverse)
        if name == "log1p":
            whole = 1 + x
            inverse = 1 / whole
            # What rounding took from 1 + x comes back to first order.
            lost = jnp.where(jnp.abs(x) < 0.5, (x - (opaque(whole) - 1)) * inverse, 0.0)
            return self._unary(
                a, computed_once(fast_log(whole) + lost), inverse, -inverse * inverse
            )
        if name == "exp":
            return self._exponential(a)
        if name in ("sqrt", "rsqrt"):
            root, inverse = jnp.sqrt(x), 1 / x
            value, exponent = (root, 0.5) if name == "sqrt" else (root * inverse, -0.5)
            slope = exponent * value * inverse
            return self._unary(a, value, slope, (exponent - 1) * slope * inverse)
        if name == "abs":
            return self._absolute(a)
        if name == "select_n":
            return self._selected(x, args[2], args[1])
        if name == "convert_element_type":
            return a if a.first else constant(jnp.asarray(x).astype(eqn.params["new_dtype"]))
        return self._by_jax(bound, args)

    def _unary(self, a: Jet, value: Scalar, slope: Scalar, curvature: Scalar) -> Jet:
        return chain(Jet(value, {0: slope}, {(0, 0): curvature}), (a,), self.order)

    def _exponential(self, a: Jet) -> Jet:
        value = jnp.exp(a.value)
        result = self._unary(a, value, value, value)
        self._logs[id(result)] = (result, lambda: a)
        return result

    def _selected(self, condition: Scalar, chosen: Jet, other: Jet) -> Jet:
        result = _select(condition, chosen, other)
        if (known := self._logs.get(id(chosen))) and not other.first:
            self._logs[id(result)] = (
                result,
                lambda: _select(condition, known[1](), constant(jnp.log(other.value))),
            )
        return result

    def _product(self, a: Jet, b: Jet) -> Jet:
        outer = Jet(a.value * b.value, {0: b.value, 1: a.value}, {(0, 1): 1.0})
        return chain(outer, (a, b), self.order)

    def _power(self, a: Jet, exponent: int) -> Jet:
        if exponent == -1 and id(a) in self._logs:
            # A recursion in logs has usually computed the inverse root already.
            root = jnp.exp(-0.5 * (log := self._logs[id(a)][1]()).value)
            return self._unary(log, inverse := root * root, -inverse, inverse)
        if exponent == -1:
            inverse = 1 / a.value
            slope = -inverse * inverse
            return self._unary(a, inverse, slope, -2 * slope * inverse)
        if exponent < 0:
            return self._power(self._power(a, -1), -exponent)
        if exponent < 2:
            return a if exponent else constant(1.0)
        x = a.value
        curvature = 2.0 if exponent == 2 else exponent * (exponent - 1) * x ** (exponent - 2)
        return self._unary(a, x**exponent, exponent * x ** (exponent - 1), curvature)

    def _absolute(self, a: Jet) -> Jet:
        x = a.value
        if self.smoothing is None or not a.first:
            return chain(Jet(jnp.abs(x), {0: jnp.sign(x)}, {}), (a,), self.order)
        self.kinked = True
        value = jnp.sqrt(x * x + self.smoothing**2)
        inverse = 1 / value
        return self._unary(a, value, x * inverse, self.smoothing**2 * inverse**3)

    def _by_jax(self, function: Callable[..., Scalar], args: Sequence[Jet]) -> Jet:
        moving = [k for k, jet in enumerate(args) if jet.first]

        def local(*values: Scalar) -> Jet:
            if not moving:
                return constant(function(*values))
            value, slopes = jax.value_and_grad(function, moving)(*values)
            rows = jax.hessian(function, moving)(*values) if self.order == 2 else ()
            second = {
                (moving[i], moving[j]): row[j]
                for i, row in enumerate(rows)
                for j in range(i, len(moving))
            }
            return Jet(value, dict(zip(moving, slopes, strict=True)), second)

        lanes = [jnp.broadcast_to(_typed(jet.value, self.like), self.like.shape) for jet in args]
        return chain(_over(local, lanes), args, self.order)

    def _in_arrays(self, function: Callable[..., list[Scalar]], args: Sequence[Jet]) -> list[Jet]:
        """`_together` for stacked derivatives, which may be of very many arguments."""
        moving = [k for k, jet in enumerate(args) if jet.first]
        lanes = [jnp.broadcast_to(_typed(jet.value, self.like), self.like.shape) for jet in args]
        local = _over(lambda *x: _derivatives(function, x, moving, self.order == 2), lanes)
        return chain_stacked(*local, [args[k] for k in moving], self.order)

    def _together(self, function: Callable[..., list[Scalar]], args: Sequence[Jet]) -> list[Jet]:
        """`_by_jax` in forward mode, for many results of few arguments."""
        moving = [k for k, jet in enumerate(args) if jet.first and self.order]

        def local(*values: Scalar) -> list[Jet]:
            if not moving:
                return list(map(constant, function(*values)))
            derivatives = _derivatives(function, values, moving, bool(pairs))
            found, first, second = map(computed_once, derivatives)
            return [
                Jet(
                    value,
                    dict(zip(moving, first[n], strict=True)),
                    {(moving[i], moving[j]): second[n, i, j] for i, j in pairs},
                )
                for n, value in enumerate(found)
            ]

        pairs = [(i, j) for j in range(len(moving) * (self.order == 2)) for i in range(j + 1)]
        lanes = [jnp.broadcast_to(_typed(jet.value, self.like), self.like.shape) for jet in args]
        return [chain(jet, args, self.order) for jet in _over(local, lanes)]


def _derivatives(
    function: Callable[..., list[Scalar]], values: Sequence[Scalar], moving: list[int], twice: bool
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The results, their Jacobian in the `moving` arguments, and if `twice` their Hessians."""

    def results(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        own = dict(zip(moving, x, strict=True))
        return (jnp.stack(function(*(own.get(k, v) for k, v in enumerate(values)))),) * 2

    def slopes(x: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        found = jax.jacfwd(results, has_aux=True)(x)
        return found[0], found

    x = jnp.stack([values[k] for k in moving])
    second, (first, found) = (jax.jacfwd(slopes, has_aux=True) if twice else slopes)(x)
    return found, first, second


def _is_one_operation(eqn: JaxprEqn) -> bool:
    """Whether this is a call of a function marked by `as_one_operation`."""
    return eqn.primitive.name in _CALLS and eqn.params["name"] == "one_operation"


def _typed(value: Scalar, like: jax.Array) -> jax.Array:
    is_real = jnp.issubdtype(jnp.result_type(value), jnp.floating)
    return jnp.asarray(value, like.dtype if is_real else None)


def _over(function: Callable[..., Tree], lanes: list[jax.Array]) -> Tree:
    for _ in range(lanes[0].ndim):
        function = jax.vmap(function)
    return function(*lanes)


def _select(condition: Scalar, chosen: Jet, other: Jet) -> Jet:
    def merged(a: Mapping[Key, Scalar], b: Mapping[Key, Scalar]) -> dict[Key, Scalar]:
        return {key: jnp.where(condition, a.get(key, 0.0), b.get(key, 0.0)) for key in {**a, **b}}

    value = jnp.where(condition, chosen.value, other.value)
    return Jet(value, merged(chosen.first, other.first), merged(chosen.second, other.second))


def _flatten(tree: object) -> list[Jet]:
    return [constant(leaf) for leaf in jax.tree.leaves(tree, is_leaf=is_jet)]


def _type_of(var: Var | Literal) -> ShapedArray:
    return cast("ShapedArray", var.aval)


def _is_real(var: Var | Literal) -> bool:
    return jnp.issubdtype(_type_of(var).dtype, jnp.floating)


def _read(values: dict[Var, Jet], var: Var | Literal) -> Jet:
    if not isinstance(var, Literal):
        return values[var]
    return constant(
        float(var.val) if jnp.issubdtype(jnp.result_type(var.val), jnp.floating) else var.val
    )


def is_elementwise(jaxpr: Jaxpr) -> bool:
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        types = [_type_of(var) for var in (*eqn.invars, *eqn.outvars)]
        if any(x.shape or jnp.issubdtype(x.dtype, jnp.complexfloating) for x in types):
            return False
        if name in _CALLS:
            if not (_is_one_operation(eqn) or is_elementwise(eqn.params["jaxpr"].jaxpr)):
                return False
        elif name not in _FLAT | _RULED | _GENERIC or (name == "select_n" and len(eqn.invars) != 3):
            return False
    return True
