"""Loops written by hand, for work whose shape no array has. Each has a reference in JAX."""

from collections.abc import Callable

from jaxvq._compiler.codegen.code import Code
from jaxvq._compiler.codegen.memory import Buffer, as_place
from jaxvq._compiler.codegen.nests import Totals, takes_vectors
from jaxvq._compiler.graph.affine import Place, Shape, symbol
from jaxvq._compiler.maths.values import Value

Operands = list[tuple[Buffer, Shape]]
Row = Callable[[Place, Place], Value]
"""An entry of one row, from its column and its place in the triangle."""


def sweep_triangle(code: Code, operands: Operands) -> None:
    """`jaxvq._common.triangle.sweep_triangle`, in place."""
    packed, product, vector, scale, *squares = (buffer for buffer, _ in operands)
    factor, weights, rows = scale.load(0), [x.load(0) for x in squares[::2]], squares[1::2]

    def entries_of(i: Place) -> Row:
        shares = [weight * row.load(i) for weight, row in zip(weights, rows, strict=True)]

        def updated(j: Place, place: Place) -> Value:
            entry = factor * packed.load(place)
            for share, row in zip(shares, rows, strict=True):
                entry = share.fma(row.load(j), entry)
            packed.store(place, entry)
            return entry

        return updated

    _multiply(code, operands[1][1][0], entries_of, vector, product)


def triangle_times(code: Code, operands: Operands) -> None:
    """`jaxvq._common.triangle.triangle_times`."""
    product, packed, vector = (buffer for buffer, _ in operands)
    _multiply(
        code, operands[0][1][0], lambda i: lambda j, place: packed.load(place), vector, product
    )


def _multiply(
    code: Code, n: int, entries_of: Callable[[Place], Row], vector: Buffer, product: Buffer
) -> None:
    """One pass over a triangle, in which entry (i, j) adds to entries i and j of the product.

    Rows go in pairs, which share their loads and whose sums do not wait for each other.
    """

    def two_rows(row: Value, first: Value) -> list[Value]:
        places = as_place(row), as_place(row) + 1
        starts = symbol(first), symbol(first) + places[1]
        rows, owns = [entries_of(i) for i in places], [vector.load(i) for i in places]

        def add_column(j: Place, totals: Totals) -> Totals:
            factor = vector.load(j)
            upper, lower = (at(j, start + j) for at, start in zip(rows, starts, strict=True))
            product.store(j, lower.fma(owns[1], upper.fma(owns[0], product.load(j))))
            return upper.fma(factor, totals[0]), lower.fma(factor, totals[1])

        corner = [rows[k](places[m], starts[k] + places[m]) for k, m in ((0, 0), (1, 0), (1, 1))]
        totals = [corner[k].fma(owns[0], corner[k + 1] * owns[1]) for k in (0, 1)]
        for i, total in zip(places, _sum_columns(code, n, row, add_column, totals), strict=True):
            product.store(i, total)
        return [first + row * 2 + 3]

    if odd := n % 2:
        product.store(0, entries_of(0)(0, 0) * vector.load(0))
    if n > 1:
        code.each(odd, n, two_rows, [code.constant(odd)], 2, weight=2)


def _sum_columns(
    code: Code, n: int, stop: Value, add: Callable[[Place, Totals], Totals], totals: Totals
) -> Totals:
    """`add` for the columns before `stop`. With one lane, most of them go as vectors."""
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
    "sweep_triangle": sweep_triangle,
    "triangle_times": triangle_times,
}
