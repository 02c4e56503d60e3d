"""Loops written by hand, for work whose shape no array has. Each has a reference in JAX."""

from collections.abc import Callable

from jaxvq._kernel.codegen.code import Code
from jaxvq._kernel.codegen.memory import Buffer
from jaxvq._kernel.codegen.operations import accumulate, apply
from jaxvq._kernel.codegen.values import Value
from jaxvq._kernel.graph.affine import Place, Shape, symbol

Operands = list[tuple[Buffer, Shape]]


def sweep_triangle(code: Code, operands: Operands) -> None:
    """`jaxvq._common.triangle.sweep_triangle`, in place."""
    packed, product, vector, scale, *squares = (buffer for buffer, _ in operands)
    factor, weights, rows = scale.load(0), [x.load(0) for x in squares[::2]], squares[1::2]

    def entries_of(i: Place) -> Callable[[Place, Place], Value]:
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
    code: Code,
    n: int,
    entries_of: Callable[[Place], Callable[[Place, Place], Value]],
    vector: Buffer,
    product: Buffer,
) -> None:
    """One pass over a triangle, in which entry (i, j) adds to entries i and j of the product."""

    def one_row(row: Value, first: Value) -> list[Value]:
        i = symbol(row)
        own, entry_at = vector.load(i), entries_of(i)

        def one_entry(column: Value, total: Value) -> list[Value]:
            j = symbol(column)
            entry = entry_at(j, symbol(first) + j)
            product.store(j, entry.fma(own, product.load(j)))
            return [accumulate("add", total, apply("mul", [entry, vector.load(j)], entry.dtype))]

        diagonal = entry_at(i, symbol(first) + i) * own
        product.store(i, diagonal)
        with code.only_if(row > 0):
            product.store(i, code.count(0, row, one_entry, [diagonal])[0])
        return [first + row + 1]

    code.count(0, n, one_row, [code.constant(0)])


ROUTINES: dict[str, Callable[[Code, Operands], None]] = {
    "sweep_triangle": sweep_triangle,
    "triangle_times": triangle_times,
}
