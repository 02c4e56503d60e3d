"""Running totals, sorts and factorisations of small matrices, in simpler primitives."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvq._common.arrays import over
from jaxvq._compiler.graph.arrays import neutral
from jaxvq._compiler.graph.nodes import Unsupported
from jaxvq._compiler.primitives.table import in_jax

# A sort here compares every pair, which has no branches but is slower than XLA's beyond this.
_LONGEST_SORT = 128


def _running(name: str, operation: str, combine: Callable[[Array, Array], Array]) -> None:
    @in_jax(name)
    def accumulate(x: Array, *, axis: int, reverse: bool) -> Array:
        rows = jnp.moveaxis(x, axis, 0)
        first = jnp.full(rows.shape[1:], neutral(operation, x.dtype), x.dtype)
        totals = lax.scan(lambda a, b: (combine(a, b),) * 2, first, rows, reverse=reverse)[1]
        return jnp.moveaxis(totals, 0, axis)


_running("cumsum", "add", lax.add)
_running("cumprod", "mul", lax.mul)
_running("cummax", "max", lax.max)
_running("cummin", "min", lax.min)
_running("cumlogsumexp", "max", jnp.logaddexp)


def _position_of(name: str, extreme: Callable[..., Array]) -> None:
    @in_jax(name)
    def first_extreme(x: Array, *, axes: tuple[int], index_dtype: Any) -> Array:
        (axis,) = axes
        found = (x == extreme(x, axis, keepdims=True)) | (x != x)
        places = lax.broadcasted_iota(index_dtype, x.shape, axis)
        return jnp.min(jnp.where(found, places, x.shape[axis] - 1), axis)


_position_of("argmax", jnp.max)
_position_of("argmin", jnp.min)


@in_jax("top_k")
def _top_k(x: Array, *, k: int, axis: int = -1, **_: Any) -> tuple[Array, Array]:
    rows = jnp.moveaxis(x, axis, -1)
    places = lax.broadcasted_iota(np.int32, rows.shape, rows.ndim - 1)

    def take_largest(left: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        largest = jnp.max(rows, -1, where=left, initial=neutral("max", x.dtype))
        found = left & ((rows == largest[..., None]) | (rows != rows))
        place = jnp.min(jnp.where(found, places, rows.shape[-1]), -1)
        return left & (places != place[..., None]), (largest, place)

    values, indices = lax.scan(take_largest, jnp.ones(rows.shape, bool), length=k)[1]
    return jnp.moveaxis(values, 0, axis), jnp.moveaxis(indices, 0, axis)


@in_jax("polynomial")
def _polynomial(x: Array, *coefficients: Array, **_: Any) -> Array:
    """The constant term comes first."""
    total = jnp.zeros_like(x) + coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


@in_jax("sort")
def _sort(*arrays: Array, dimension: int, num_keys: int, **_: Any) -> list[Array]:
    """An entry's place is the count of those that go before it."""
    rows = [jnp.moveaxis(x, dimension, -1) for x in arrays]
    if (length := rows[0].shape[-1]) > _LONGEST_SORT:
        raise Unsupported(f"a sort of more than {_LONGEST_SORT} entries is faster in XLA")
    places = jnp.arange(length, dtype=np.int32)
    before = places[None, :] < places[:, None]
    for key in reversed(rows[:num_keys]):
        other, own = key[..., None, :], key[..., :, None]
        less = (other < own) | ((own != own) & (other == other))
        before = less | (before & ((other == own) | ((own != own) & (other != other))))
    ranks = jnp.sum(before, -1, dtype=np.int32)
    moved = [jnp.put_along_axis(x, ranks, x, -1, inplace=False) for x in rows]
    return [jnp.moveaxis(x, -1, dimension) for x in moved]


# Beyond this order, LAPACK's blocked code on one matrix beats these loops on a vector of them.
_LARGEST_FACTORISATION = 64


@in_jax("cholesky")
def _cholesky(matrices: Array) -> Array:
    def factorise(matrix: Array) -> Array:
        rows = _rows(matrix)

        def add_column(factor: Array, j: Array) -> tuple[Array, Array]:
            rest = _at(matrix, j, 1) - factor @ _at(factor, j).conj()
            pivot = _at(rest, j).real
            column = jnp.where(rows >= j, rest / jnp.sqrt(pivot), 0)
            return lax.dynamic_update_index_in_dim(factor, column, j, 1), pivot > 0

        factor, positive = lax.scan(add_column, jnp.zeros_like(matrix), rows)
        return jnp.where(jnp.all(positive), factor, np.nan)

    _check_order(matrices)
    return _for_each(factorise, matrices)


@in_jax("triangular_solve")
def _triangular_solve(
    matrices: Array,
    sides: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
    **_: Any,
) -> Array:
    def solve(matrix: Array, side: Array) -> Array:
        flipped = transpose_a == left_side
        matrix, forward = (matrix.T, not lower) if flipped else (matrix, lower)
        side, rows = side if left_side else side.T, _rows(matrix)

        def substitute(solved: Array, i: Array) -> tuple[Array, None]:
            row = _at(matrix, i)
            entry = _at(side, i) - jnp.where(rows < i if forward else rows > i, row, 0) @ solved
            entry = entry if unit_diagonal else entry / _at(row, i)
            return lax.dynamic_update_index_in_dim(solved, entry, i, 0), None

        solved = lax.scan(substitute, jnp.zeros_like(side), rows, reverse=not forward)[0]
        return solved if left_side else solved.T

    return _for_each(solve, matrices.conj() if conjugate_a else matrices, sides)


@in_jax("lu")
def _lu(matrices: Array) -> tuple[Array, Array, Array]:
    def factorise(matrix: Array) -> tuple[Array, Array, Array]:
        rows, columns = _rows(matrix), _rows(matrix.T)

        def eliminate(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
            column = _at(carry[0], k, 1)
            sizes = jnp.abs(column.real)
            sizes = sizes + jnp.abs(column.imag) if jnp.iscomplexobj(column) else sizes
            sizes = jnp.where(rows >= k, sizes, -1)
            best = lax.argmax(sizes, 0, np.int32)
            work, order = (_swap(x, k, best) for x in carry)
            row = _at(work, k)
            pivot = _at(row, k)
            ratios = (_at(work, k, 1) / jnp.where(pivot == 0, 1, pivot))[:, None]
            below = jnp.where(
                columns == k, ratios, jnp.where(columns > k, work - ratios * row, work)
            )
            return (jnp.where(rows[:, None] > k, below, work), order), best

        (work, order), pivots = lax.scan(eliminate, (matrix, rows), rows[: min(matrix.shape)])
        return work, pivots, order

    _check_order(matrices)
    return _for_each(factorise, matrices)


def _for_each(function: Callable[..., Any], *stacks: Array) -> Any:
    return over(function, stacks[0].ndim - 2)(*stacks)


def _check_order(matrices: Array) -> None:
    if max(matrices.shape[-2:]) > _LARGEST_FACTORISATION:
        raise Unsupported(f"factorising a matrix of shape {matrices.shape[-2:]} is faster in XLA")


def _rows(matrix: Array) -> Array:
    return jnp.arange(len(matrix), dtype=np.int32)


def _at(array: Array, place: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, place, axis, False, allow_negative_indices=False)


def _swap(array: Array, i: Array, j: Array) -> Array:
    first, second = _at(array, i), _at(array, j)
    array = lax.dynamic_update_index_in_dim(array, second, i, 0)
    return lax.dynamic_update_index_in_dim(array, first, j, 0)
