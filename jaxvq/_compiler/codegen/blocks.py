"""Writing a block: its steps as loops, and within them each entry from the entries it needs."""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxvq._compiler.codegen.code import Code
from jaxvq._compiler.codegen.memory import Buffer, Scratch, as_value
from jaxvq._compiler.codegen.nests import Totals, in_blocks, nest, takes_vectors
from jaxvq._compiler.codegen.operations import OPERATIONS, apply
from jaxvq._compiler.codegen.routines import ROUTINES
from jaxvq._compiler.graph import affine
from jaxvq._compiler.graph.affine import Affine, Index, Place
from jaxvq._compiler.graph.nodes import INT64, Block, Kind, Node
from jaxvq._compiler.graph.schedule import schedule
from jaxvq._compiler.graph.tasks import Action, Task, looped_axes
from jaxvq._compiler.graph.verify import verify
from jaxvq._compiler.maths.values import Value

# Sums in flight: the latency of a multiply-add, times the two that a core starts each cycle.
_TOGETHER = 8


class Writer:
    def __init__(self, code: Code, scratch: Scratch) -> None:
        self.code, self.scratch = code, scratch
        self.buffers: dict[Node, Buffer] = {}

    def block(self, block: Block, kept: Sequence[Node] = ()) -> None:
        """Write a block whose variables have buffers."""
        plan = steps, in_memory, last_step = schedule(block, kept)
        verify(block, plan, kept)
        ending: dict[int, list[Node]] = {}
        for node, number in last_step.items():
            ending.setdefault(number, []).append(node)
        for number, step in enumerate(steps):
            for task in step:
                target = task.target
                if task.job in (Action.RENAME, Action.PUT):
                    self.buffers[target] = self.buffers[target.inputs[0]]
                elif target in in_memory and target not in self.buffers:
                    self.buffers[target] = self.scratch.allocate(target)
            if step[0].job is Action.CALL:
                self._call(step[0].target)
            elif step[0].job is Action.REDUCE:
                self._long_reduction(step[0].target)
            elif step[0].job not in (Action.RENAME, Action.RESERVE):
                self._step(step)
            for node in ending.get(number, ()):
                self.scratch.free(self.buffers[node])

    def read(self, node: Node, index: Index) -> Value:
        key = node, index
        if (value := self.code.values.get(key)) is None:
            if node in self.buffers:
                value = self.buffers[node].load(affine.flatten(index, node.shape))
            else:
                value = self._compute(node, index)
            self.code.values[key] = value
        return value

    def _compute(self, node: Node, index: Index) -> Value:
        kind, inputs = node.kind, node.inputs
        if kind is Kind.MAP:
            return apply(node.detail, [self.read(x, index) for x in inputs], node.dtype)
        if kind is Kind.VIEW:
            return self.read(inputs[0], affine.substitute(node.detail, index))
        if kind is Kind.CONSTANT:
            return self.code.constant(node.known, node.dtype)
        if kind is Kind.IOTA:
            return as_value(self.code, index[0]).to(node.dtype)
        if kind is Kind.TAKE:
            return self.read(inputs[0], self._window(node, inputs[1:], index))
        if kind is Kind.RESHAPE:
            place = affine.flatten(index, node.shape)
            if isinstance(place, int):
                return self.read(
                    inputs[0], tuple(map(int, np.unravel_index(place, inputs[0].shape)))
                )
            return self.buffers[inputs[0]].load(place)
        assert kind is Kind.REDUCE, kind
        return self._reduce(node, [index])[0]

    def _step(self, step: list[Task]) -> None:
        folds = [task.target for task in step if task.job is Action.FOLD]
        slots = [(node, i) for node in folds for i in itertools.product(*map(range, node.shape))]

        def one_pass(counters: Index, carried: Totals) -> Totals:
            totals: dict[tuple[Node, Index], Value] = dict(zip(slots, carried, strict=True))
            for task in step:
                node = task.target
                for index in task.indices(counters):
                    if task.job is Action.COMPUTE:
                        self._write(node, index, self._compute(node, index))
                    elif task.job is Action.PUT:
                        self._put(node, index)
                    elif task.job is Action.FOLD:
                        slot = (node, index[: len(node.shape)])
                        term = self.read(node.inputs[0], index)
                        totals[slot] = OPERATIONS[node.detail](totals[slot], term)
                    elif task.source is not None:
                        place = (
                            index if task.place is None else affine.substitute(task.place, index)
                        )
                        self._write(node, place, self.read(task.source, index))
            return list(totals.values())

        puts = [task.target for task in step if task.job is Action.PUT]
        in_vectors = all(self.buffers[x].takes_collisions or not _may_collide(x) for x in puts)
        results = nest(self.code, step[0].extents, [x for x, _ in slots], one_pass, in_vectors)
        for (node, index), total in zip(slots, results, strict=True):
            self._write(node, index, total)

    def _long_reduction(self, node: Node) -> None:
        """A few results at a time, which share their loads and do not wait for each other."""
        code, (terms,), last = self.code, node.inputs, max(looped_axes(node.shape))

        def one_result(index: Index, _: Totals) -> Totals:
            self._write(node, index, self._compute(node, index))
            return []

        if code.shares_loops:
            code.spread(node.shape, one_result, [], [])
            return
        others = tuple(1 if axis == last else size for axis, size in enumerate(node.shape))
        along_terms = takes_vectors(code, terms.shape[-1]) and _lies_along_last_axis(terms)
        plain = terms in self.buffers or all(x.base in self.buffers for x in terms.inputs)

        def one_line(index: Index, _: Totals) -> Totals:
            def one_block(places: list[Place]) -> None:
                indices = [(*index[:last], place, *index[last + 1 :]) for place in places]
                for where, total in zip(indices, self._reduce(node, indices), strict=True):
                    self._write(node, where, total)

            in_blocks(code, node.shape[last], _TOGETHER if plain else 1, not along_terms, one_block)
            return []

        nest(code, others, [], one_line, False)

    def _reduce(self, node: Node, indices: list[Index]) -> Totals:
        shape = node.inputs[0].shape[len(node.shape) :]
        terms = Task(Action.FOLD, node, 0, shape, looped_axes(shape))
        combine = OPERATIONS[node.detail]

        def add_terms(counters: Index, totals: Totals) -> Totals:
            for rest in terms.indices(counters):
                found = [self.read(node.inputs[0], index + rest) for index in indices]
                totals = list(map(combine, totals, found))
            return totals

        return nest(self.code, terms.extents, [node] * len(indices), add_terms, True)

    def _write(self, node: Node, index: Index, value: Value) -> None:
        if node in self.buffers:
            self.buffers[node].store(affine.flatten(index, node.shape), value)
        self.code.values[node, index] = value

    def _put(self, node: Node, index: Index) -> None:
        _, updates, counts, *starts = node.inputs
        place = affine.flatten(self._window(node, starts, index), node.shape)
        name, value = node.detail.combine, self.read(updates, index)
        combine = name and (lambda *pair: apply(name, list(pair), node.dtype))
        is_counted = None if counts.known else self.read(counts, index)
        self.buffers[node].update(place, value, combine, is_counted, _may_collide(node))

    def _window(self, node: Node, starts: Sequence[Node], index: Index) -> Index:
        places: list[Place] = list(affine.substitute(node.detail.mapping, index))
        for axis, start in zip(node.detail.axes, starts, strict=True):
            value = self.read(start, index)
            if (value, INT64) not in self.code.values:
                self.code.values[value, INT64] = value.to(INT64)
            places[axis] += affine.symbol(self.code.values[value, INT64])
        return tuple(places)

    def _call(self, node: Node) -> None:
        code = self.code
        if node.kind is Kind.ROUTINE:
            ROUTINES[node.detail](code, [(self.buffers[x], x.shape) for x in node.inputs])
            return
        body, count, counter = node.detail
        for (variable, _), owned in zip(body.assignments, node.inputs, strict=False):
            self.buffers[variable] = self.buffers[owned]

        def counted_pass(number: Value) -> None:
            code.values[counter, ()] = number
            self.block(body)

        def tested_pass() -> list[Value]:
            self.block(body)
            return [going.load(0)]

        if count is not None:
            code.count(0, count, counted_pass)
            return
        going = self.buffers[node.inputs[0]]
        with code.only_if(going.load(0)):
            next_flag = body.assignments[0][1].known
            if next_flag is None or next_flag:
                code.repeat(tested_pass)
            else:
                self.block(body)


def _may_collide(put: Node) -> bool:
    """Whether two updates may go to one place, so that they must be made in turn."""
    _, updates, _, *starts = put.inputs
    spread = affine.symbols(put.detail.mapping) == affine.symbols(affine.identity(updates.shape))
    return not spread or any(start.base.size > 1 for start in starts)


def _lies_along_last_axis(terms: Node) -> bool:
    """Whether a reduction's largest array has consecutive terms side by side in memory."""
    factors = terms.inputs if terms.kind is Kind.MAP else [terms]
    largest = max(factors, key=lambda x: x.base.size)
    if largest.kind is not Kind.VIEW:
        return True
    place = affine.flatten(largest.detail, largest.inputs[0].shape)
    return isinstance(place, Affine) and place.terms.get(len(terms.shape) - 1) == 1
