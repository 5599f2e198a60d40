"""What one block of threads does: load its lanes, run every period in registers, and store them."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgarch.kernels.one_launch.operations import (
    Arithmetic,
    Shape,
    UnsuitedLoop,
    applied,
    has_lanes,
    registers,
    thread_shape,
)
from jaxgarch.kernels.one_launch.program import READ, WRITE, Node, Program

THREADS = 128
_COPIED_ROWS = 8
# A thread overlaps up to four periods, as far as their steps stay below this, and fetches their
# rows one pass ahead.
_MOST_STEPS = 2000
_Values = dict[Node | int, Any]
"""Each node's registers or table, and by the id of a table's array, its latest write."""


class BlockArray(NamedTuple):
    """A block's part of an array (outer axes, a thread's axes, lanes). Flags are held as int32."""

    ref: Any
    outer: tuple[Any, ...]
    lanes: Any
    dtype: np.dtype

    def load(self, index: tuple[Any, ...]) -> jax.Array:
        value = self.ref[(*self.outer, *index, self.lanes)]
        return value != 0 if self.dtype == bool else value

    def store(self, index: tuple[Any, ...], value: jax.Array) -> None:
        if self.dtype == bool:
            value = jnp.where(value, np.int32(1), np.int32(0))
        self.ref[(*self.outer, *index, self.lanes)] = value


class _Table(NamedTuple):
    """A table as it stands after the write `version`."""

    memory: BlockArray
    version: Node


class Block:
    """Call it inside a kernel, with the loop's bounds and the block's part of each array."""

    def __init__(self, program: Program, lanes: int, arithmetic: Arithmetic) -> None:
        self._program, self._lanes, self._arithmetic = program, lanes, arithmetic
        self._held = [x for x in program.carry if x not in program.tables]
        self._fixed: _Values = {}
        self._any_flags: Any = None

    def _own_axes(self, shape: Shape) -> Shape:
        return shape[: len(shape) - has_lanes(shape, self._lanes)]

    def _loaded(self, memory: BlockArray, shape: Shape, *row: Any) -> np.ndarray:
        values = registers(self._own_axes(shape), lambda at: memory.load((*row, *at)))
        return values.reshape(thread_shape(shape, self._lanes))

    def _stored(self, memory: BlockArray, shape: Shape, values: np.ndarray, *row: Any) -> None:
        for at, value in np.ndenumerate(values.reshape(self._own_axes(shape))):
            memory.store((*row, *at), self._vector(value))

    def _vector(self, value: Any) -> jax.Array:
        """`value` in a register of each thread, which a mere broadcast would not give it."""
        if np.shape(value):
            return value
        return lax.select_n(self._any_flags, *[jnp.broadcast_to(value, (THREADS,))] * 2)

    def _value(self, values: _Values, node: Node) -> Any:
        if node in values:
            return values[node]
        return registers(node.shape, lambda at: node.outside[at])

    def _row(self, values: _Values, node: Node) -> tuple[BlockArray, jax.Array]:
        """The table that `node` reads or writes, and the row."""
        source, *rest = node.inputs
        part, first = (node, rest[0]) if node.name == READ else rest[:2]
        table, row = values[source], self._value(values, first)[()]
        if not isinstance(table, _Table) or (node.name == WRITE and not source.from_carry):
            raise UnsuitedLoop("a table that is made in the loop")
        if part.shape != (1, *source.shape[1:]) or np.shape(row):
            raise UnsuitedLoop("a part of a table that is not one row for all lanes")
        if values.get(id(table.memory), table.version) is not table.version:
            raise UnsuitedLoop("a table as it was before a write")
        # As in XLA, a row that is out of range means the nearest one.
        row = lax.convert_element_type(row, jnp.int32)
        return table.memory, lax.min(lax.max(row, np.int32(0)), np.int32(source.shape[0] - 1))

    def _run(self, steps: list[Node], values: _Values) -> _Values:
        for node in (x for x in steps if x not in values):
            if node.name == READ:
                memory, row = self._row(values, node)
                values[node] = self._loaded(memory, node.shape[1:], row)[None]
            elif node.name == WRITE:
                memory, row = self._row(values, node)
                self._stored(memory, node.shape[1:], self._value(values, node.inputs[1]), row)
                values[node], values[id(memory)] = _Table(memory, node), node
            else:
                inputs = [self._value(values, x) for x in node.inputs]
                if any(isinstance(x, _Table) for x in inputs):
                    raise UnsuitedLoop(f"{node.name} of a whole table")
                shapes = [x.shape for x in node.inputs]
                values[node] = applied(
                    self._arithmetic,
                    node.primitive,
                    node.params,
                    inputs,
                    shapes,
                    node.shape,
                    self._lanes,
                )
        return values

    def _copy(self, node: Node, source: BlockArray, target: BlockArray) -> None:
        size, shape = math.gcd(node.shape[0], _COPIED_ROWS), node.shape[1:]

        def some_rows(k: jax.Array, _: None) -> None:
            rows = [k * size + offset for offset in range(size)]
            for row, values in [(row, self._loaded(source, shape, row)) for row in rows]:
                self._stored(target, shape, values, row)

        lax.fori_loop(np.int32(0), np.int32(node.shape[0] // size), some_rows, None)

    def __call__(
        self,
        start: jax.Array,
        stop: jax.Array,
        operands: list[BlockArray],
        carry: list[BlockArray],
        results: list[BlockArray],
    ) -> None:
        program, fixed = self._program, self._fixed
        entry = carry[0].load((0,) * len(self._own_axes(program.carry[0].shape)))
        self._any_flags = entry == entry
        pairs = zip((*program.operands, *program.carry), (*operands, *carry), strict=True)
        for node, memory in pairs:
            is_table = node in program.tables
            fixed[node] = _Table(memory, node) if is_table else self._loaded(memory, node.shape)
        for node, source, target in zip(program.carry, carry, results, strict=True):
            if node in program.tables:
                self._copy(node, source, target)
                fixed[node] = _Table(target, node)
        self._run([x for x in program.steps if x.outside is not None], fixed)

        held = self._over_time([list(fixed[x].flat) for x in self._held], start, stop)
        targets = (x for node, x in zip(program.carry, results, strict=True) if node in self._held)
        for node, target, values in zip(self._held, targets, held, strict=True):
            self._stored(target, node.shape, self._array(node, values))

    def _array(self, node: Node, flat: list[Any]) -> np.ndarray:
        entries = iter(flat)
        return registers(thread_shape(node.shape, self._lanes), lambda _: next(entries))

    def _at(self, t: jax.Array, nodes: list[Node], flat: list[list[Any]]) -> _Values:
        given: _Values = {node: self._array(node, x) for node, x in zip(nodes, flat, strict=True)}
        return {**self._fixed, self._program.time: registers((), lambda _: t), **given}

    def _over_time(self, held: list[list[Any]], start: jax.Array, stop: jax.Array) -> Any:
        program = self._program
        early = [x for x in program.steps if not x.from_carry]
        fetched = [x for x in early if x.name == READ]
        size = sum(
            math.prod(thread_shape(x.shape, self._lanes))
            for x in program.steps
            if x.outside is None
        )
        ahead = next((k for k in (4, 2) if k * size <= _MOST_STEPS), 1)

        def fetch(t: jax.Array) -> list[list[Any]]:
            values = self._run(early, self._at(t, [], []))
            return [list(values[x].flat) for x in fetched]

        def period(t: jax.Array, held: list[list[Any]], rows: list[list[Any]]) -> list[list[Any]]:
            values = self._run(program.steps, self._at(t, self._held + fetched, held + rows))
            following = []
            for node, result in zip(program.carry, program.following, strict=True):
                value = self._value(values, result)
                if node not in program.tables and not isinstance(value, _Table):
                    following.append([self._vector(x) for x in value.flat])
                elif not isinstance(value, _Table) or value.memory is not values[node].memory:
                    raise UnsuitedLoop("a table that is replaced")
            return following

        def several(k: jax.Array, now: Any) -> Any:
            (held, rows), first = now, start + k * ahead
            coming = [fetch(first + ahead + offset) for offset in range(ahead)]
            for offset in range(ahead):
                held = period(first + offset, held, rows[offset])
            return held, coming

        passes = lax.div(lax.max(stop - start, np.int32(0)), np.int32(ahead))
        rows = [fetch(start + offset) for offset in range(ahead)]
        held = lax.fori_loop(np.int32(0), passes, several, (held, rows))[0]
        if ahead == 1:
            return held
        last = lambda t, held: period(t, held, fetch(t))  # noqa: E731
        return lax.fori_loop(start + passes * ahead, stop, last, held)
