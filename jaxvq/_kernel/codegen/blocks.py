"""Writing a block: its steps as loops, and within them each entry from the entries it needs."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from jaxvq._kernel.codegen.code import Code
from jaxvq._kernel.codegen.memory import Buffer, Scratch, as_value
from jaxvq._kernel.codegen.operations import accumulate, apply
from jaxvq._kernel.codegen.routines import ROUTINES
from jaxvq._kernel.codegen.values import Value
from jaxvq._kernel.graph import affine
from jaxvq._kernel.graph.affine import Index, Place, Shape
from jaxvq._kernel.graph.build import neutral
from jaxvq._kernel.graph.nodes import INT64, Block, Kind, Node
from jaxvq._kernel.graph.schedule import schedule
from jaxvq._kernel.graph.tasks import Job, Task, looped_axes

# A longer sum is taken in runs of about √length terms. Summed in one run, float32 would lose
# digits that XLA's sums keep, and the solver would see them as noise.
_LONGEST_RUN = 256

Totals = Sequence[Value]


class Writer:
    def __init__(self, code: Code, scratch: Scratch) -> None:
        self.code, self.scratch = code, scratch
        self.buffers: dict[Node, Buffer] = {}

    def block(self, block: Block, kept: Sequence[Node] = ()) -> None:
        """Write a block whose variables have buffers."""
        steps, in_memory, last_step = schedule(block, kept)
        ending: dict[int, list[Node]] = {}
        for node, number in last_step.items():
            ending.setdefault(number, []).append(node)
        for number, step in enumerate(steps):
            for task in step:
                target = task.target
                if task.job in (Job.RENAME, Job.PUT):
                    self.buffers[target] = self.buffers[target.inputs[0]]
                elif target in in_memory and target not in self.buffers:
                    self.buffers[target] = self.scratch.allocate(target)
            if step[0].job is Job.CALL:
                self._call(step[0].target)
            elif step[0].job not in (Job.RENAME, Job.RESERVE):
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
        shape = inputs[0].shape[len(index) :]
        terms = Task(Job.FOLD, node, 0, shape, looped_axes(shape))

        def add_terms(counters: Index, totals: Totals) -> Totals:
            (total,) = totals
            for rest in terms.indices(counters):
                total = accumulate(node.detail, total, self.read(inputs[0], index + rest))
            return [total]

        return self._nest(terms.extents, [node], add_terms)[0]

    def _step(self, step: list[Task]) -> None:
        folds = [task.target for task in step if task.job is Job.FOLD]
        slots = [(node, i) for node in folds for i in itertools.product(*map(range, node.shape))]

        def one_pass(counters: Index, carried: Totals) -> Totals:
            totals: dict[tuple[Node, Index], Value] = dict(zip(slots, carried, strict=True))
            for task in step:
                node = task.target
                for index in task.indices(counters):
                    if task.job is Job.COMPUTE:
                        self._write(node, index, self._compute(node, index))
                    elif task.job is Job.PUT:
                        self._put(node, index)
                    elif task.job is Job.FOLD:
                        slot, term = (
                            (node, index[: len(node.shape)]),
                            self.read(node.inputs[0], index),
                        )
                        totals[slot] = accumulate(node.detail, totals[slot], term)
                    elif task.source is not None:
                        place = (
                            index if task.place is None else affine.substitute(task.place, index)
                        )
                        self._write(node, place, self.read(task.source, index))
            return list(totals.values())

        results = self._nest(step[0].extents, [node for node, _ in slots], one_pass)
        for (node, index), total in zip(slots, results, strict=True):
            self._write(node, index, total)

    def _nest(
        self, extents: Shape, sums: list[Node], body: Callable[[Index, Totals], Totals]
    ) -> Totals:
        """Loops around `body`, which adds to a total for each reduction in `sums`."""
        code = self.code
        first = [code.constant(_start(node), node.dtype) for node in sums]
        if not extents:
            return body((), first)
        first = [code.widen(x) if node.varying else x for x, node in zip(first, sums, strict=True)]

        def joined(totals: Totals, parts: Totals) -> Totals:
            return list(map(accumulate, (node.detail for node in sums), totals, parts))

        def level(counters: Index) -> Totals:
            def one_pass(counter: Value, *totals: Value) -> Totals:
                inner = (*counters, affine.symbol(counter))
                if len(inner) == len(extents):
                    return body(inner, totals)
                return joined(totals, level(inner))

            extent = extents[len(counters)]
            if not sums or extent <= _LONGEST_RUN:
                return code.count(0, extent, one_pass, first)
            run = max(2 ** math.ceil(math.log2(extent) / 2), _LONGEST_RUN // 2)

            def one_run(start: Value, *totals: Value) -> Totals:
                return joined(
                    totals, code.count(start, (start + run).at_most(extent), one_pass, first)
                )

            return code.count(0, extent, one_run, first, run)

        return level(())

    def _write(self, node: Node, index: Index, value: Value) -> None:
        if node in self.buffers:
            self.buffers[node].store(affine.flatten(index, node.shape), value)
        self.code.values[node, index] = value

    def _put(self, node: Node, index: Index) -> None:
        _, updates, counts, *starts = node.inputs
        place = affine.flatten(self._window(node, starts, index), node.shape)
        value, buffer = self.read(updates, index), self.buffers[node]
        old = functools.cache(lambda: buffer.load(place))
        if node.detail.combine is not None:
            value = apply(node.detail.combine, [old(), value], node.dtype)
        if not counts.known:
            value = self.read(counts, index).select(value, old())
        buffer.store(place, value)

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


def _start(reduction: Node) -> object:
    """Adding to −0 changes nothing, so LLVM drops that addition."""
    is_sum = reduction.detail == "add" and reduction.dtype.kind == "f"
    return -0.0 if is_sum else neutral(reduction.detail, reduction.dtype)
