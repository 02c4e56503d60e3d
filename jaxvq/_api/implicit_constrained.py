"""Derivatives of a constrained solution, from its optimality conditions.

With A for the gradients of the rows and bounds that hold, and W for the true Hessian of the
Lagrangian, the changes of x and of the multipliers solve

    W·dx − Aᵀ·dλ = −(the drift of the Lagrangian's gradient)
    A·dx         = (the sides' change) − (the rows' drift)
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvq._api import implicit
from jaxvq._common.arrays import dot, matmul, select
from jaxvq._common.layout import Layout
from jaxvq._engines import Batch
from jaxvq._solvers.box import Box

# Each round halves the logarithm of what is left of the units.
_BALANCING_ROUNDS = 10


def differentiable(layout: Layout, linearize: Any, solve: Callable[[Batch], Any]) -> Any:
    """`solve`, with derivatives of every order. `linearize(x, inputs)` is the machine's."""
    return implicit.with_tangents(
        solve,
        lambda problem: (problem.inputs, problem.bounds, problem.sides),
        lambda given, moving, result: _tangents(layout, linearize, given, moving, result),
        ("x", "fun", "jac", "aux", "multipliers"),
    )


def _tangents(layout: Layout, linearize: Any, given: Any, moving: list[Any], result: Any) -> Any:
    ok, x = result.success, layout.flatten(result.x)
    theta, d_theta, unpack = implicit.moving_part(given, moving, ok)
    evaluate, jvp = implicit.forward_mode(lambda x, theta: linearize(x, unpack(theta)[0]), x, theta)
    _, gradient, rows, jacobian, _ = evaluate(x, theta)
    flat = jnp.concatenate([each.ravel() for each in result.multipliers])
    multipliers = jnp.pad(flat, (0, rows.size - flat.size))

    def limits(theta: list[Array]) -> tuple[Box, Box]:
        _, bounds, sides = unpack(theta)
        everywhere = Box(jnp.full_like(x, -jnp.inf), jnp.full_like(x, jnp.inf))
        return sides, everywhere if bounds is None else Box.of(bounds, layout)

    def conditions(x: Array, theta: list[Array]) -> tuple[Array, Array, Array]:
        value, gradient, rows, jacobian, _ = evaluate(x, theta)
        return value, gradient - matmul(multipliers, jacobian), rows

    (sides, box), (d_sides, d_box) = jax.jvp(limits, (theta,), (d_theta,))
    slopes = gradient - matmul(multipliers, jacobian)
    is_pinned = box.blocks(x, -slopes)
    is_held = (multipliers != 0) | (sides.lower == sides.upper)
    d_pinned = jnp.where(is_pinned, _of_the_side(d_box, (x <= box.lower) & (slopes >= 0)), 0)
    d_held = _of_the_side(d_sides, multipliers >= 0)

    # The free variables are stationary, so the value's tangent needs no linear solve.
    d_value, drift, d_rows = jvp(conditions, (x, theta), (d_pinned, d_theta))[1]
    misses = jnp.where(is_held & ok, d_held - d_rows, 0)
    hessian = jax.jacfwd(lambda x: conditions(x, theta)[1])(x)
    is_free = ~is_pinned & ok
    d_free, d_multipliers = _solve(
        jnp.where(is_free[:, None] & is_free[None, :], hessian, 0),
        jnp.where(is_held[:, None] & is_free[None, :], jacobian, 0),
        multipliers != 0,
        (jnp.where(is_free, -drift, 0), misses),
    )
    d_x = d_pinned + d_free
    _, d_gradient, _, _, d_aux = jvp(evaluate, (x, theta), (d_x, d_theta))[1]
    pieces = Layout.of(result.multipliers).unflatten(-d_multipliers[: flat.size])
    d_fun = d_value + dot(multipliers, misses)
    found = layout.unflatten(d_x), d_fun, layout.unflatten_gradient(d_gradient), d_aux, pieces
    return implicit.only_if(ok, found)


def _of_the_side(tangents: Box, is_lower: Array) -> Array:
    return jnp.where(is_lower, tangents.lower, tangents.upper)


def _solve(hessian: Array, jacobian: Array, comes_first: Array, right: tuple[Array, Array]) -> Any:
    """(u, v) with W·u + Aᵀ·v and A·u as `right`. Rows that repeat others get no share of v, and
    u does not move where W is flat along the rows."""
    fixed_hessian, fixed_jacobian = lax.stop_gradient((hessian, jacobian))
    onto, along = _eliminate(fixed_hessian, fixed_jacobian, comes_first)
    reduced = matmul(along.T, matmul(fixed_hessian, along))
    # A flat direction that is no single variable's shows as curvatures that cancel.
    terms = jnp.sum(jnp.abs(along) * matmul(jnp.abs(fixed_hessian), jnp.abs(along)), axis=0)
    inverse = implicit.pseudo_inverse(reduced, terms)

    # One vector holds both, since JAX cannot transpose a solve of which one part has no tangent.
    def times(both: Array) -> Array:
        u, v = jnp.split(both, [len(hessian)])
        return jnp.append(matmul(hessian, u) + matmul(v, jacobian), matmul(jacobian, u))

    def solve(_: Any, both: Array) -> Array:
        drift, misses = jnp.split(both, [len(hessian)])
        u = matmul(onto, misses)
        u += matmul(along, inverse(matmul(drift - matmul(fixed_hessian, u), along)))
        return jnp.append(u, matmul(drift - matmul(fixed_hessian, u), onto))

    found = lax.custom_linear_solve(times, jnp.append(*right), solve, symmetric=True)
    return jnp.split(found, [len(hessian)])


def _eliminate(hessian: Array, jacobian: Array, comes_first: Array) -> tuple[Array, Array]:
    """A right inverse of A's independent rows, and a basis of its null space beside zero columns.

    Gauss–Jordan elimination on the columns knows an entry for zero by the cancellation that made
    it, which no unit changes. Scales serve only to choose the pivots.
    """
    (m, n), eps = jacobian.shape, float(jnp.finfo(jacobian.dtype).eps)
    per_variable, per_row = _balance(jnp.abs(hessian), jnp.abs(jacobian))

    def pivot(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        table, terms, owners = carry
        counts = (jnp.abs(table[:m]) > eps**0.75 * terms[:m]) & (owners < 0)[None, :]
        merits = jnp.where(counts, jnp.abs(table[:m]) * per_row[:, None] * per_variable[None, :], 0)
        early = jnp.where(comes_first[:, None], merits, 0)
        place = jnp.argmax(jnp.where(jnp.any(early > 0), early, merits)).astype(jnp.int32)
        i, j = place // n, place % n
        column, bulk = table[:, j] / table[i, j], terms[:, j] / jnp.abs(table[i, j])
        table = (table - column[:, None] * table[i][None, :]).at[:, j].set(column)
        grown = jnp.maximum(terms, jnp.abs(column)[:, None] * terms[i][None, :])
        grown = jnp.maximum(grown, bulk[:, None] * jnp.abs(carry[0][i])[None, :]).at[:, j].set(bulk)
        return select(jnp.any(merits > 0), (table, grown, owners.at[j].set(i)), carry), None

    table = jnp.concatenate([jacobian, jnp.eye(n, dtype=jacobian.dtype)])
    first: tuple[Array, ...] = table, jnp.abs(table), jnp.full(n, -1, jnp.int32)
    table, _, owners = lax.scan(pivot, first, length=min(m, n))[0]
    owned = owners[:, None] == jnp.arange(m, dtype=jnp.int32)[None, :]
    return matmul(table[m:], owned.astype(table.dtype)), jnp.where(
        owners[None, :] < 0, table[m:], 0
    )


def _balance(hessian: Array, jacobian: Array) -> tuple[Array, Array]:
    """Ruiz's scales, which bring the largest entry in each row of the whole system near 1."""

    def better(_: Array, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        u, v = scales
        by_u = jnp.maximum(jnp.max(hessian * u[None, :], 1), jnp.max(jacobian * v[:, None], 0))
        by_v = jnp.max(jacobian * u[None, :], 1)
        return tuple(  # type: ignore[return-value]
            jnp.where(b > 0, jnp.sqrt(a) * lax.rsqrt(b), a) for a, b in ((u, by_u), (v, by_v))
        )

    ones = jnp.ones_like(jacobian[0]), jnp.ones_like(jacobian[:, 0])
    return lax.fori_loop(0, _BALANCING_ROUNDS, better, ones)
