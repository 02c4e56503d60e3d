"""Loops written by hand, for work whose shape no array has. Each has a reference in JAX."""

import functools
import itertools
from collections.abc import Callable

from jaxvq._compiler.codegen.code import Code
from jaxvq._compiler.codegen.memory import Buffer, as_place, as_value
from jaxvq._compiler.codegen.nests import Totals, takes_vectors
from jaxvq._compiler.graph.affine import Index, Place, Shape, symbol
from jaxvq._compiler.maths.values import Value

Operands = list[tuple[Buffer, Shape]]
Row = Callable[[Place, Place], Value]
"""An entry of one row, from its column and its place in the triangle."""


def sweep_triangle(code: Code, operands: Operands) -> None:
    """`jaxvq._common.triangle.sweep_triangle`, in place."""
    packed, product, vector, *terms = (buffer for buffer, _ in operands)
    lefts, rows = terms[::2], terms[1::2]

    if code.shares_loops:
        return _in_a_warp(code, operands[1][1][0], packed, vector, product, lefts, rows)

    def entries_of(i: Place) -> Row:
        shares = [left.load(i) for left in lefts]

        def updated(j: Place, place: Place) -> Value:
            entry = packed.load(place)
            for share, row in zip(shares, rows, strict=True):
                entry = share.fma(row.load(j), entry)
            packed.store(place, entry)
            return entry

        return updated

    return _multiply(code, operands[1][1][0], entries_of, vector, product)


def triangle_times(code: Code, operands: Operands) -> None:
    """`jaxvq._common.triangle.triangle_times`."""
    product, packed, vector = (buffer for buffer, _ in operands)
    if code.shares_loops:
        return _in_a_warp(code, operands[0][1][0], packed, vector, product, [], [])
    return _multiply(
        code, operands[0][1][0], lambda i: lambda j, place: packed.load(place), vector, product
    )


def _in_a_warp(
    code: Code,
    n: int,
    packed: Buffer,
    vector: Buffer,
    product: Buffer,
    lefts: list[Buffer],
    rows: list[Buffer],
) -> None:
    """Each thread updates a column, and then sums a row, so none needs a shuffle."""

    def start_of(i: Value) -> Value:
        return i * (i + 1) >> 1

    def column(index: Index, _: Totals) -> Totals:
        j = as_value(code, index[0])
        own = [row.load(index[0]) for row in rows]

        def down(i: Value, place: Value, total: Value) -> Totals:
            entry = packed.load(as_place(place))
            for left, share in zip(lefts, own, strict=True):
                entry = left.load(as_place(i)).fma(share, entry)
            if lefts:
                packed.store(as_place(place), entry)
            return [place + i + 1, entry.fma(vector.load(as_place(i)), total)]

        totals = _in_pairs(
            code, j, j.like(n), down, [start_of(j) + j, code.constant(0, product.dtype)]
        )
        product.store(index[0], totals[1])
        return []

    def row(index: Index, _: Totals) -> Totals:
        # The longest rows go together.
        i = n - 1 - as_value(code, index[0])
        entries = packed.from_entry(as_place(start_of(i)))

        def along(j: Value, total: Value) -> Totals:
            return [entries.load(as_place(j)).fma(vector.load(as_place(j)), total)]

        product.store(
            as_place(i), _in_pairs(code, i.like(0), i, along, [product.load(as_place(i))])[0]
        )
        return []

    code.spread((n,), column, [], [])
    code.spread((n - 1,), row, [], [])


def _in_pairs(
    code: Code, start: Value, stop: Value, body: Callable[..., Totals], first: Totals
) -> Totals:
    """`code.count`, with half its tests and address arithmetic."""
    odd = (stop - start) & 1
    first = code.branch(odd.ne(0), lambda: body(start, *first), first)

    def pairs() -> Totals:
        return code.count(
            start + odd, stop, lambda i, *rest: body(i + 1, *body(i, *rest)), first, 2
        )

    return code.branch(start + odd < stop, pairs, first)


def _multiply(
    code: Code, n: int, entries_of: Callable[[Place], Row], vector: Buffer, product: Buffer
) -> None:
    """One pass over a triangle, in which entry (i, j) adds to entries i and j of the product.

    Rows go in groups, which share their loads and whose sums do not wait for each other. Three
    fill the registers of a vector of lanes.
    """

    def some_rows(count: int, row: Value, first: Value) -> list[Value]:
        places = [as_place(row) + k for k in range(count)]
        starts = [as_place(first) + places[0] * k + k * (k + 1) // 2 for k in range(count)]
        rows, owns = [entries_of(i) for i in places], [vector.load(i) for i in places]

        def add_column(j: Place, totals: Totals) -> Totals:
            entries = [at(j, start + j) for at, start in zip(rows, starts, strict=True)]
            factor, total = vector.load(j), product.load(j)
            for entry, own in zip(entries, owns, strict=True):
                total = entry.fma(own, total)
            product.store(j, total)
            return [
                entry.fma(factor, so_far) for entry, so_far in zip(entries, totals, strict=True)
            ]

        corner = [[rows[k](j, starts[k] + j) for j in places[: k + 1]] for k in range(count)]
        totals = [corner[k][0] * owns[0] for k in range(count)]
        for k, m in itertools.product(range(count), range(1, count)):
            totals[k] = corner[max(k, m)][min(k, m)].fma(owns[m], totals[k])
        for i, total in zip(places, _sum_columns(code, n, row, add_column, totals), strict=True):
            product.store(i, total)
        return [first + row * count + count * (count + 1) // 2]

    group = 3 if code.lanes > 1 else 2
    if rest := n % group:
        some_rows(rest, code.constant(0), code.constant(0))
    if n > rest:
        first = [code.constant(rest * (rest + 1) // 2)]
        code.each(rest, n, functools.partial(some_rows, group), first, group, weight=group)


def _sum_columns(
    code: Code, n: int, stop: Value, add: Callable[[Place, Totals], Totals], totals: Totals
) -> Totals:
    """`add` for the columns before `stop`. With one lane, most of them go as vectors."""
    if stop.known == 0:
        return totals
    done = stop & -code.width if takes_vectors(code, n) else code.constant(0)

    def add_vector(column: Value, *sums: Value) -> Totals:
        with code.in_vectors(True):
            return add(symbol(column) + symbol(code.positions), sums)

    def in_vectors() -> Totals:
        sums = code.count(0, done, add_vector, [code.widen(x.like(0)) for x in totals], code.width)
        return [x + code.across(Value.__add__, y) for x, y in zip(totals, sums, strict=True)]

    def one_by_one() -> Totals:
        return code.each(done, stop, lambda column, *sums: add(as_place(column), sums), totals)

    if done.known is None:
        totals = code.branch(done > 0, in_vectors, totals)
    return code.branch(done < stop, one_by_one, totals) if stop.known is None else one_by_one()


ROUTINES: dict[str, Callable[[Code, Operands], None]] = {
    "_sweep_triangle": sweep_triangle,
    "_triangle_times": triangle_times,
}
