"""Factorisations and solves of small matrices, as loops over their columns."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvq._compiler.graph.nodes import Unsupported
from jaxvq._compiler.primitives.table import in_jax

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
            sizes = (
                jnp.abs(column.real) + jnp.abs(column.imag)
                if jnp.iscomplexobj(column)
                else jnp.abs(column)
            )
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
    for _ in stacks[0].shape[:-2]:
        function = jax.vmap(function)
    return function(*stacks)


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
