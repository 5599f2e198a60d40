"""A loop's body as straight code, with what it reads from outside."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from jaxgarch.kernels.backend import bound
from jaxgarch.kernels.one_launch.operations import KNOWN, Shape, UnsuitedLoop

READ, WRITE = "dynamic_slice", "dynamic_update_slice"
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}


@dataclass(eq=False)
class Node:
    """One value of the body. `outside` is that value if no period changes it, and else None."""

    shape: Shape
    dtype: np.dtype
    primitive: Any = None
    params: dict[str, Any] = field(default_factory=dict)
    inputs: Sequence["Node"] = ()
    outside: Any = None
    literal: bool = False
    from_carry: bool = False

    @property
    def name(self) -> str:
        return self.primitive.name if self.primitive else ""


class Program(NamedTuple):
    """`steps` lead from `time`, `carry` and `operands` to the `following` carry.

    `tables` are the carries and operands that are read or written a row at a time. They stay in
    memory, and the rest lives in registers.
    """

    time: Node
    carry: list[Node]
    operands: list[Node]
    steps: list[Node]
    following: list[Node]
    tables: set[Node]


def _outside(value: Any) -> Node:
    return Node(np.shape(value), value.dtype, outside=value)


def _is_hidden_one(node: Node) -> bool:
    """The divisor in `computed_once`, which a thread has no need of: the bits (x | 1.0) & 1.0."""
    if node.name != "bitcast_convert_type" or (masked := node.inputs[0]).name != "and":
        return False
    one, (filled, mask) = np.ones((), node.dtype).view(masked.dtype), masked.inputs
    return filled.name == "or" and all(
        x.literal and x.outside == one for x in (mask, filled.inputs[1])
    )


def _inlined(closed: Any, inputs: Sequence[Node], made: list[Node]) -> list[Node]:
    """The nodes of a jaxpr's results. Those of all its equations are added to `made`."""
    jaxpr = closed.jaxpr
    nodes = dict(zip(jaxpr.invars, inputs, strict=True))
    nodes.update(zip(jaxpr.constvars, map(_outside, closed.consts), strict=True))

    def node_of(var: Any) -> Node:
        if not isinstance(var, Literal):
            return nodes[var]
        kind: Any = var.aval
        value = np.asarray(var.val, kind.dtype)
        return Node(value.shape, value.dtype, outside=value, literal=True)

    for eqn in jaxpr.eqns:
        name, args = eqn.primitive.name, list(map(node_of, eqn.invars))
        if name in _CALLS:
            nodes.update(
                zip(eqn.outvars, _inlined(eqn.params[_CALLS[name]], args, made), strict=True)
            )
            continue
        if name == "div" and _is_hidden_one(args[1]):
            nodes[eqn.outvars[0]] = args[0]
            continue
        values = [None] * len(eqn.outvars)
        if all(x.outside is not None for x in args):
            values = jax.tree.leaves(bound(eqn)(*(x.outside for x in args)))
        for var, value in zip(eqn.outvars, values, strict=True):
            nodes[var] = Node(
                var.aval.shape, var.aval.dtype, eqn.primitive, eqn.params, args, value
            )
            nodes[var].from_carry = any(x.from_carry for x in args)
            made.append(nodes[var])
    return list(map(node_of, jaxpr.outvars))


def traced_body(body: Callable[..., list[jax.Array]], carry: list[jax.Array]) -> Program:
    """Trace `carry = body(t, carry)`, and keep what its results need."""
    time, made = Node((), np.dtype(np.int32)), list[Node]()
    carried = [Node(x.shape, x.dtype, from_carry=True) for x in carry]
    following = _inlined(jax.make_jaxpr(body)(np.int32(0), carry), [time, *carried], made)

    needed, tables, steps = dict.fromkeys(following), set[Node](), []
    for node in reversed(made):
        fixed = node.outside is not None
        # Known operations are redone in the kernel, where constants then take no register.
        if node not in needed or (fixed and (node in tables or node.name not in KNOWN)):
            continue
        if node.name in (READ, WRITE):
            tables.add(node.inputs[0])
        elif node.name not in KNOWN:
            raise UnsuitedLoop(node.name)
        elif fixed and (node.name == "slice" or any(len(x.shape) > 1 for x in node.inputs)):
            continue
        steps.append(node)
        needed.update(dict.fromkeys(node.inputs))
    computed = set(steps)
    operands = [x for x in needed if x.outside is not None and x not in computed]
    operands = [x for x in operands if not x.literal or x in tables]
    return Program(time, carried, operands, steps[::-1], following, tables)
