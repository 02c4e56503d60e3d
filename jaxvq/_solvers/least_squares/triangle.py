"""The triangular factor of a QR decomposition, in operations that every engine has.

`columns[j]` is column j of a matrix. Modified Gram–Schmidt gives an R that is as accurate as
Householder's (Björck, Numerical Methods for Least Squares Problems, section 2.4), and never
forms AᵀA, whose condition number is the square of A's.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

# Up to this many pivots each is traced apart, on only the columns that are left, which halves the
# arithmetic. Beyond it a loop keeps the trace short.
UNROLLED = 10
_LAPACK_BEYOND = 32


def triangle(columns: Array, cutoffs: Array) -> Array:
    """The first rows of R, one for each of `cutoffs`.

    A column that is within its cutoff of the span of those before it gets a row of zeros.
    """
    if len(cutoffs) > UNROLLED:
        places = jnp.arange(len(columns), dtype=jnp.int32)

        def eliminate(columns: Array, j: Array) -> tuple[Array, Array]:
            row, shares = _products(columns, j, cutoffs[j])
            return columns - shares[:, None] * columns[j][None, :], jnp.where(places >= j, row, 0)

        return lax.scan(eliminate, columns, places[: len(cutoffs)])[1]
    rows = []
    for j, cutoff in enumerate(cutoffs):
        row, shares = _products(columns, 0, cutoff)
        columns = columns[1:] - shares[1:, None] * columns[:1]
        rows.append(lax.pad(row, row.dtype.type(0), [(j, 0, 0)]))
    return jnp.stack(rows)


def solve_upper(upper: Array, side: Array, transposed: bool = False) -> Array:
    """R⁻¹·side or R⁻ᵀ·side, by substitution.

    LAPACK is slow on many small matrices, and JAX can deadlock on two large batches of them.
    """
    if (n := len(upper)) > _LAPACK_BEYOND:
        return solve_triangular(upper, side, trans=int(transposed))
    columns = (upper if transposed else upper.T).reshape(n, n, *[1] * (side.ndim - 1))

    def substitute(rest: Array, j: Any) -> tuple[Array, Array]:
        entry = rest[j] / columns[j, j]
        return rest - columns[j] * entry[None], entry

    if n > UNROLLED:
        return lax.scan(substitute, side, np.arange(n, dtype=np.int32), reverse=not transposed)[1]
    entries = [side[0]] * n
    for j in range(n) if transposed else reversed(range(n)):
        side, entries[j] = substitute(side, j)
    return jnp.stack(entries)


def length(vector: Array) -> Array:
    """The 2-norm. No square overflows or underflows."""
    unit = in_range(jnp.sum(jnp.abs(vector)))
    return unit * jnp.sqrt(jnp.sum((vector * reciprocal(unit)) ** 2))


def in_range(unit: Array) -> Array:
    """Infinity for a unit whose reciprocal would underflow, and so make all it measures 0."""
    return jnp.where(unit > 1 / jnp.finfo(unit.dtype).tiny, jnp.inf, unit)


def reciprocal(size: Array) -> Array:
    """1/size, and 0 for a size too small to have one."""
    return jnp.where(size >= jnp.finfo(size.dtype).tiny, 1 / size, 0)


def _products(columns: Array, j: Array | int, cutoff: Array) -> tuple[Array, Array]:
    """Row j of R, and the multiple of column j that lies in each column."""
    products = jnp.sum(columns * columns[j][None, :], axis=1)
    inverse = jnp.where(products[j] > cutoff**2, lax.rsqrt(products[j]), 0)
    row = products * inverse
    return row, row * inverse
