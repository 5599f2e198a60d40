"""JAX's operations as one thread does them.

A thread holds an array as a NumPy array of registers, in which the axis of lanes has length 1. A
register is a vector over a block's threads, or a scalar if they all hold the same value.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgarch.kernels.backend import rough

Shape = tuple[int, ...]


class UnsuitedLoop(NotImplementedError):
    """The loop does something that a thread cannot, so its kernel must run in tiles."""


def _select(condition: jax.Array, *cases: jax.Array | np.ndarray) -> jax.Array:
    return lax.select_n(*jnp.broadcast_arrays(condition, *cases))


class Arithmetic(NamedTuple):
    """Division and roots within two ulps, each from a rough instruction and one cubic step.

    The correctly rounded ones branch, which keeps a thread from overlapping its periods, and so
    doubles the time of a likelihood pass.
    """

    interpreted: bool

    def _rough(self, instruction: str, x: jax.Array) -> jax.Array:
        if not self.interpreted:
            return rough(instruction, x)
        return lax.reduce_precision(1 / x if instruction == "rcp" else lax.rsqrt(x), 11, 20)

    def div(self, x: jax.Array, y: jax.Array) -> jax.Array:
        if not np.shape(y) or y.dtype != np.float64:
            return lax.div(x, y)
        error = 1 - y * (guess := self._rough("rcp", y))
        return x * _unless_nan(guess + guess * (error + error * error), guess)

    def rsqrt(self, x: jax.Array, **_: object) -> jax.Array:
        if not np.shape(x) or x.dtype != np.float64:
            return lax.rsqrt(x)
        guess = self._rough("rsqrt", x)
        error = 1 - (x * guess) * guess
        return _unless_nan(guess + (guess * error) * (0.5 + 0.375 * error), guess)

    def sqrt(self, x: jax.Array, **_: object) -> jax.Array:
        inverse = self.rsqrt(x)
        return _select((inverse == 0) | (lax.abs(inverse) == np.inf), x * inverse, x)

    def integer_pow(self, x: jax.Array, y: int) -> jax.Array:
        one: Any = np.ones((), x.dtype)
        power = reduce(lax.mul, [x] * abs(y)) if y else one
        return self.div(one, power) if y < 0 else power


def _unless_nan(refined: jax.Array, guess: jax.Array) -> jax.Array:
    """At zero and infinity the guess is exact, and refining it gives NaN."""
    return _select(refined == refined, guess, refined)


def _converted(x: jax.Array, new_dtype: np.dtype, **_: object) -> jax.Array:
    if x.dtype == new_dtype:
        return x
    if x.dtype == bool:
        return _select(x, np.zeros((), new_dtype), np.ones((), new_dtype))
    return x != 0 if new_dtype == np.bool_ else lax.convert_element_type(x, new_dtype)


def _sign(x: jax.Array) -> jax.Array:
    return _select(x < 0, _select(x > 0, x, np.ones((), x.dtype)), -np.ones((), x.dtype))


def _log1p(x: jax.Array, **_: object) -> jax.Array:
    """What rounding took from 1 + x comes back to first order."""
    whole = 1 + x
    return lax.log(whole) + _select(
        lax.abs(x) < 0.5, np.zeros((), x.dtype), (x - (whole - 1)) / whole
    )


def _remainder(x: jax.Array, y: jax.Array) -> jax.Array:
    if not jnp.issubdtype(x.dtype, jnp.integer):
        raise UnsuitedLoop("a remainder of real numbers")
    return lax.rem(x, y)


_REWRITTEN: dict[str, Callable[..., jax.Array]] = {
    "add_any": lax.add,
    "convert_element_type": _converted,
    "is_finite": lambda x: lax.abs(x) < np.inf,
    "log1p": _log1p,
    "logistic": lambda x, **_: 1 / (1 + lax.exp(-x)),
    "rem": _remainder,
    "select_n": _select,
    "sign": _sign,
    "square": lambda x: x * x,
    "copy": lambda x: x,
    "stop_gradient": lambda x: x,
}
_NATIVE = {"add", "sub", "mul", "neg", "abs", "max", "min", "exp", "log", "tanh"}
_NATIVE |= {"lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "xor", "erf", "sin", "cos"}
_NATIVE |= {"shift_left", "shift_right_arithmetic", "shift_right_logical", "bitcast_convert_type"}
_REARRANGING = {"broadcast_in_dim", "reshape", "squeeze", "slice", "concatenate", "stack"}
_REFINED = {"div", "rsqrt", "sqrt", "integer_pow"}
KNOWN = frozenset({*_REWRITTEN, *_REFINED, *_NATIVE, *_REARRANGING})


def has_lanes(shape: Shape, lanes: int) -> bool:
    return lanes > 1 and shape[-1:] == (lanes,)


def thread_shape(shape: Shape, lanes: int) -> Shape:
    return (*shape[:-1], 1) if has_lanes(shape, lanes) else shape


def registers(shape: Shape, value_at: Callable[[Shape], object]) -> np.ndarray:
    array = np.empty(shape, object)
    for index in np.ndindex(shape):
        array[index] = value_at(index)
    return array


def applied(
    arithmetic: Arithmetic,
    primitive: Any,
    params: dict[str, Any],
    inputs: list[np.ndarray],
    shapes: list[Shape],
    shape: Shape,
    lanes: int,
) -> np.ndarray:
    """The registers of a result with this `shape`, from those of inputs with these `shapes`."""
    name, own = primitive.name, thread_shape(shape, lanes)
    if name not in _REARRANGING:
        function = (
            getattr(arithmetic, name) if name in _REFINED else _REWRITTEN.get(name, primitive.bind)
        )
        spread = [np.broadcast_to(x, own) for x in inputs]
        return registers(own, lambda at: partial(function, **params)(*(x[at] for x in spread)))

    varies, (first, *_) = has_lanes(shape, lanes), inputs
    spreads = name == "broadcast_in_dim" and not has_lanes(shapes[0], lanes)
    if not spreads and any(has_lanes(x, lanes) != varies for x in shapes):
        raise UnsuitedLoop(f"{name} across lanes")
    if name == "broadcast_in_dim":
        sizes = dict(zip(params["broadcast_dimensions"], first.shape, strict=True))
        if not spreads and len(shape) - 1 not in sizes:
            raise UnsuitedLoop("a broadcast across lanes")
        return np.broadcast_to(first.reshape([sizes.get(k, 1) for k in range(len(shape))]), own)
    if name == "slice":
        steps = params["strides"] or (1,) * len(shape)
        index: Any = (*map(slice, params["start_indices"], params["limit_indices"], steps), ...)
        return first[index]
    if name == "concatenate":
        return np.concatenate(inputs, params["dimension"])
    if name == "stack" and varies and params["axis"] == len(shape) - 1:
        raise UnsuitedLoop("a stack across lanes")
    if name == "stack":
        return np.stack(inputs, params["axis"])
    if name == "reshape" and params["dimensions"] is not None:
        raise UnsuitedLoop("a reshape that transposes")
    return first.reshape(own)
