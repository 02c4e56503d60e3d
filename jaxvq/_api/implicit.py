"""Derivatives of a solution, by the implicit function theorem on the true Hessian."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxvq._common.arrays import dot, full_precision, matmul, matvec, norm, select
from jaxvq._common.layout import Layout
from jaxvq._engines import Batch
from jaxvq._engines.batch import Axes
from jaxvq._solvers.box import Box
from jaxvq._tracing.structure import Structure, equations

# Up to this n the Hessian is formed, which copes with any conditioning that the dtype can hold.
_DENSE_N = 200


Evaluate = Callable[[Array, list[Any]], tuple[Array, Array, Any]]
"""The value, flat gradient and aux at a flat point, for a problem's inputs."""


def differentiable(
    layout: Layout,
    evaluate: Evaluate,
    solve: Callable[[Batch], Any],
    fields: tuple[str | None, ...] = ("x", "fun", "jac", "aux"),
) -> Callable[[Batch], Any]:
    """`solve`, with derivatives of every order. No derivative looks at the steps taken.

    Its result has `x` and `success`. `fields` names those that hold the point, the value, the
    gradient and aux, with None for any that it lacks. The other fields have zero derivatives.
    """
    return with_tangents(
        solve,
        lambda problem: (problem.inputs, problem.bounds),
        functools.partial(_tangents, layout, evaluate),
        fields,
    )


def with_tangents(
    solve: Callable[[Batch], Any],
    parts: Callable[[Any], Any],
    of_one_lane: Callable[[Any, list[Any], Any], Any],
    fields: tuple[str | None, ...],
) -> Callable[[Batch], Any]:
    """`solve`, whose `fields` have the tangents `of_one_lane(parts, their tangents, result)`.

    `parts(problem)` is what the solution depends on. A leaf that stays has None for a tangent.
    """
    solution = jax.custom_jvp(lambda batch: solve(batch))

    def rule(primals: tuple[Batch], tangents: tuple[Batch]) -> tuple[Any, Any]:
        (batch,), (tangent,) = primals, tangents
        result = solution(batch)
        axes = batch.map(lambda _, axes: Axes(axes))
        moving = [
            None if isinstance(leaf, SymbolicZero) else leaf
            for leaf in jax.tree.leaves(parts(tangent.problem))
        ]
        one = of_one_lane
        for dimension in reversed(range(len(batch.shape))):
            places = [
                0 if dimension in leaf.axes else None for leaf in jax.tree.leaves(parts(axes))
            ]
            given = jax.tree.unflatten(jax.tree.structure(parts(axes)), places)
            one = jax.vmap(one, in_axes=(given, places, 0))
        with full_precision():
            found = one(parts(batch.problem), moving, result)
        still = jax.tree.map(_zero, result)
        changes = {
            name: jax.tree.map(lambda zero, a: zero if a is None else a, getattr(still, name), tree)
            for name, tree in zip(fields, found, strict=True)
            if name is not None
        }
        return result, still._replace(**changes)

    solution.defjvp(rule, symbolic_zeros=True)
    return solution


def moving_part(given: Any, moving: list[Any], ok: Array) -> tuple[list[Array], list[Array], Any]:
    """The leaves of `given` that move, their tangents, and a function that puts such leaves back.

    They are masked here, and the results by `only_if`, since a NaN in a failed lane would
    otherwise reach the inputs that lanes share: through its tangents in forward mode, and through
    its cotangents in reverse.
    """
    leaves, treedef = jax.tree.flatten(given)
    places = [i for i, tangent in enumerate(moving) if tangent is not None]
    theta = [jnp.where(ok, leaves[i], lax.stop_gradient(leaves[i])) for i in places]
    d_theta = [jnp.where(ok, moving[i], 0) for i in places]

    def unpack(theta: list[Array]) -> Any:
        chosen = dict(zip(places, theta, strict=True))
        return jax.tree.unflatten(treedef, [chosen.get(i, leaf) for i, leaf in enumerate(leaves)])

    return theta, d_theta, unpack


def only_if(ok: Array, tangents: Any) -> Any:
    return jax.tree.map(
        lambda leaf: None if leaf.dtype == jax.dtypes.float0 else jnp.where(ok, leaf, 0), tangents
    )


def _tangents(
    layout: Layout, objective: Evaluate, given: Any, moving: list[Any], result: Any
) -> Any:
    """The tangents of x, fun, jac and aux in one lane. They are zero if it failed."""
    ok, x = result.success, layout.flatten(result.x)
    theta, d_theta, unpack = moving_part(given, moving, ok)
    evaluate, jvp = forward_mode(lambda x, theta: objective(x, unpack(theta)[0]), x, theta)
    gradient = evaluate(x, theta)[1]
    held, d_held = jnp.zeros(x.shape, bool), jnp.zeros_like(x)
    if given[1] is not None:
        box, d_box = jax.jvp(lambda theta: Box.of(unpack(theta)[1], layout), (theta,), (d_theta,))
        held = box.blocks(x, -gradient)
        on_lower = (x <= box.lower) & (gradient >= 0)
        d_held = jnp.where(held, jnp.where(on_lower, d_box.lower, d_box.upper), 0)

    def hessian_times(vector: Array) -> Array:
        free = jnp.where(held, 0, vector)
        return jnp.where(held, 0, jax.jvp(lambda x: evaluate(x, theta)[1], (x,), (free,))[1])

    # The free variables are stationary, so the value's tangent needs no linear solve.
    d_fun, drift, _ = jvp(evaluate, (x, theta), (d_held, d_theta))[1]
    d_x = d_held - _solve(hessian_times, jnp.where(held | ~ok, 0, drift), ok)
    _, d_gradient, d_aux = jvp(evaluate, (x, theta), (d_x, d_theta))[1]
    d_gradient = layout.unflatten_gradient(d_gradient)
    return only_if(ok, (layout.unflatten(d_x), d_fun.astype(x.dtype), d_gradient, d_aux))


def forward_mode(function: Callable[..., Any], *primals: Any) -> tuple[Any, Any]:
    """`function` in a form that forward mode can take, and a `jvp` that can be transposed."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*primals)
    names = {equation.primitive.name for equation in equations(closed.eqns)}
    # Reverse mode cannot go through a loop of unknown length.
    jvp = _jvp_by_jacobian if "while" in names else jax.jvp
    if "custom_vjp_call" not in names:
        return function, jvp
    # The rules have given the gradient, and what is left of them would only refuse forward mode.
    structure = Structure(closed, closed.consts)

    def without_rules(*primals: Any) -> Any:
        flat = structure.evaluate(structure.constants, *jax.tree.leaves(primals))
        return jax.tree.unflatten(jax.tree.structure(shapes), flat)

    return without_rules, jvp


def _jvp_by_jacobian(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """`jax.jvp` as a product with the whole Jacobian, whose transpose runs nothing backward."""
    leaves, treedef = jax.tree.flatten(primals)
    layout = Layout.of(leaves)
    moves = layout.flatten(jax.tree.leaves(tangents))

    def column(unit: Array) -> Any:
        along = jax.tree.unflatten(treedef, layout.unflatten(unit))
        found = jax.jvp(function, primals, along)[1]
        return jax.tree.map(lambda a: None if a.dtype == jax.dtypes.float0 else a, found)

    def combine(value: Array, columns: Array | None) -> Any:
        if columns is None:
            return _zero(value)
        return jnp.tensordot(moves.astype(columns.dtype), columns, 1, precision="highest")

    values = function(*primals)
    jacobian = jax.vmap(column)(jnp.eye(layout.size, dtype=layout.dtype))
    return values, jax.tree.map(combine, values, jacobian)


def _solve(times: Callable[[Array], Array], vector: Array, ok: Array) -> Array:
    """A solution of A·x = vector. Along directions in which A is flat, x does not move."""
    if vector.size > _DENSE_N:
        return lax.custom_linear_solve(times, vector, _conjugate_gradients, symmetric=True)
    hessian = lax.stop_gradient(jax.vmap(times)(jnp.eye(vector.size, dtype=vector.dtype)))
    hessian = jnp.where(ok, hessian, 0)
    inverse = pseudo_inverse(hessian, jnp.abs(jnp.diagonal(hessian)))
    return lax.custom_linear_solve(times, vector, lambda _, v: inverse(v), symmetric=True)


def pseudo_inverse(matrix: Array, sizes: Array) -> Callable[[Array], Array]:
    """The product with a symmetric matrix's inverse, but for what is rounding beside `sizes`.

    Those stand for its diagonal. Scaling by them keeps units from passing for flatness.
    """
    scale = jnp.where(sizes == 0, 0, lax.rsqrt(sizes))
    values, vectors = jnp.linalg.eigh(scale[:, None] * matrix * scale[None, :])
    cutoff = sizes.size * jnp.finfo(sizes.dtype).eps * jnp.maximum(jnp.max(jnp.abs(values)), 1)
    inverse = matmul(
        vectors * jnp.where(jnp.abs(values) <= cutoff, 0, 1 / values)[None, :], vectors.T
    )
    return lambda vector: scale * matvec(inverse, scale * vector)


def _conjugate_gradients(times: Callable[[Array], Array], vector: Array) -> Array:
    """NaN, and not a wrong answer, if the iteration does not converge."""
    eps = float(jnp.finfo(vector.dtype).eps)
    size = norm(vector, 2)
    unit = vector / jnp.where(size > 0, size, 1)
    x, _ = jax.scipy.sparse.linalg.cg(times, unit, tol=eps**0.8, maxiter=20 * vector.size)
    miss = times(x) - unit
    return jnp.where(size == 0, 0, jnp.where(dot(miss, miss) <= eps ** (2 / 3), size * x, jnp.nan))


def _zero(leaf: Array) -> Any:
    inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
    return jnp.zeros_like(leaf) if inexact else np.zeros(leaf.shape, jax.dtypes.float0)


# Derivatives of a constrained solution, from its optimality conditions.
#
# With A for the gradients of the rows and bounds that hold, and W for the true Hessian of the
# Lagrangian, the changes of x and of the multipliers solve
#
#     W·dx − Aᵀ·dλ = −(the drift of the Lagrangian's gradient)
#     A·dx         = (the sides' change) − (the rows' drift)

# Each round halves the logarithm of what is left of the units.
_BALANCING_ROUNDS = 10


def differentiable_constrained(
    layout: Layout, linearize: Any, solve: Callable[[Batch], Any]
) -> Any:
    """`solve`, with derivatives of every order. `linearize(x, inputs)` is the machine's."""
    return with_tangents(
        solve,
        lambda problem: (problem.inputs, problem.bounds, problem.sides),
        lambda given, moving, result: _constrained_tangents(
            layout, linearize, given, moving, result
        ),
        ("x", "fun", "jac", "aux", "multipliers"),
    )


def _constrained_tangents(
    layout: Layout, linearize: Any, given: Any, moving: list[Any], result: Any
) -> Any:
    ok, x = result.success, layout.flatten(result.x)
    theta, d_theta, unpack = moving_part(given, moving, ok)
    evaluate, jvp = forward_mode(lambda x, theta: linearize(x, unpack(theta)[0]), x, theta)
    _, gradient, rows, jacobian, _ = evaluate(x, theta)
    flat = jnp.concatenate([each.ravel() for each in result.multipliers])
    multipliers = jnp.pad(flat, (0, rows.size - flat.size))

    def limits(theta: list[Array]) -> tuple[Box, Box]:
        _, bounds, sides = unpack(theta)
        return sides, Box.open(x) if bounds is None else Box.of(bounds, layout)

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
    d_free, d_multipliers = _solve_kkt(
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
    return only_if(ok, found)


def _of_the_side(tangents: Box, is_lower: Array) -> Array:
    return jnp.where(is_lower, tangents.lower, tangents.upper)


def _solve_kkt(
    hessian: Array, jacobian: Array, comes_first: Array, right: tuple[Array, Array]
) -> Any:
    """(u, v) with W·u + Aᵀ·v and A·u as `right`. Rows that repeat others get no share of v, and
    u does not move where W is flat along the rows."""
    fixed_hessian, fixed_jacobian = lax.stop_gradient((hessian, jacobian))
    onto, along = _eliminate(fixed_hessian, fixed_jacobian, comes_first)
    reduced = matmul(along.T, matmul(fixed_hessian, along))
    # A flat direction that is no single variable's shows as curvatures that cancel.
    terms = jnp.sum(jnp.abs(along) * matmul(jnp.abs(fixed_hessian), jnp.abs(along)), axis=0)
    inverse = pseudo_inverse(reduced, terms)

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
