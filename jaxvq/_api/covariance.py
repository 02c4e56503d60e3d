"""`covariance`: the inverse Hessian of any negative log-likelihood."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvq._api.call import Pose, Solved, carry_out
from jaxvq._common.arrays import PyTree, matmul, matvec
from jaxvq._engines import Batch
from jaxvq._inputs.points import as_objective
from jaxvq._inputs.precision import is_wide
from jaxvq._inputs.problems import SINGLE, Problems
from jaxvq._solvers.box import Box
from jaxvq._solvers.least_squares.uncertainty import marked
from jaxvq._solvers.program import Problem
from jaxvq._solvers.quasi_newton.options import Options
from jaxvq._tracing.choose import Callee, callee_for
from jaxvq._tracing.derivatives import value_and_gradient
from jaxvq._tracing.objective import Objective

# What the problems that are computed together may hold in their largest array.
_CHUNK_BYTES = 2**24


def covariance(
    fun: Callable[..., Any], x: PyTree, args: Any = (), *, in_axes: Any = None, bounds: Any = None
) -> Array:
    """The inverse of the true Hessian at a minimum `x`, in `ravel_pytree` order.

    For a negative log-likelihood that is the covariance of the estimate. A variable that the
    function does not determine has an infinite row and column, and one on a bound has zeros. If
    the function curves downward in some direction, `x` is no minimum, and the result is NaN.

    >>> import jax.numpy as jnp, jaxvq
    >>> round(float(jaxvq.covariance(lambda x: (x / 3) ** 2 / 2, 0.0)[0, 0]), 3)
    9.0

    Args:
        fun: `fun(x, *args)` returns a real scalar. For a χ², return half of it.
        x: The minimum, such as `result.x`.
        args: More arguments for `fun`.
        in_axes: One entry for `x` and one for each of `args`, read as `jax.vmap` reads them.
            Without it there is one problem.
        bounds: As for `minimize`.
    """

    def read() -> tuple[Callee, Pose]:
        axes = SINGLE if in_axes is None else in_axes
        problems = Problems.read([as_objective(fun)], x, args, axes, Options(), bounds=bounds)
        return callee_for(problems.calls, problems.count), functools.partial(pose, problems)

    def pose(problems: Problems, callee: Callee) -> Callable[[], Solved]:
        objective, batch = problems.pose(callee, _gradient_and_hessian, "auto")
        if _of_each not in objective.programs:
            objective.programs[_of_each] = jax.jit(functools.partial(_of_each, objective))
        return lambda: Solved(objective.programs[_of_each](batch), None, False)

    return carry_out(read, is_wide(x, args), (x, args, bounds))


def _gradient_and_hessian(function: Any, mode: str, x: Array, *_: Any) -> tuple[Array, Array]:
    def gradient(x: Array) -> tuple[Array, Array]:
        found = value_and_gradient(function, mode, x)[1]
        return found, found

    try:
        return jax.jacfwd(gradient, has_aux=True)(x)[::-1]
    except TypeError:
        return jax.jacrev(gradient, has_aux=True)(x)[::-1]


def _of_each(objective: Objective, batch: Batch) -> Array:
    if batch.shape == ():
        return _of_one(objective, batch.problem)
    chunk = max(1, min(_CHUNK_BYTES // max(objective.largest_array, 1), batch.count))
    indices = jnp.arange(batch.count, dtype=jnp.int32)
    return lax.map(lambda i: _of_one(objective, batch.take(i)), indices, batch_size=chunk)


def _of_one(objective: Objective, problem: Problem) -> Array:
    x, box = objective.layout.flatten(problem.x0), None
    held = jnp.zeros(x.shape, bool)
    if problem.bounds is not None:
        box = Box.of(problem.bounds, objective.layout)
        held = (x <= box.lower) | (x >= box.upper)
    gradient, hessian = objective.evaluate(x, problem.inputs)
    # With a unit diagonal, a variable's units cannot pass for flatness.
    diagonal = lax.stop_gradient(jnp.abs(jnp.diagonal(hessian)))
    unit = jnp.where(held | (diagonal == 0), 1, lax.rsqrt(diagonal))

    def scaled(hessian: Array) -> Array:
        matrix = unit[:, None] * (hessian + hessian.T) / 2 * unit[None, :]
        return jnp.where(held[:, None] | held[None, :], jnp.eye(x.size, dtype=x.dtype), matrix)

    matrix = scaled(hessian)
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(matrix))
    eps = float(jnp.finfo(x.dtype).eps)
    is_small = jnp.abs(values) < eps ** (1 / 3)

    # Beside a curved valley of minima, the curvature along it is small but not zero, and it
    # vanishes once a Newton step has reached the floor.
    pull = matvec(vectors.T, jnp.where(held, 0, unit * gradient))
    floor = x - unit * matvec(vectors, jnp.where(is_small, 0, pull / values))
    floor = floor if box is None else box.project(floor)
    nearer = lax.stop_gradient(scaled(objective.evaluate(floor, problem.inputs)[1]))
    remaining = jnp.sum(vectors * matmul(nearer, vectors), axis=0)
    noise = 4 * eps * (2 + jnp.max(values))
    is_flat = (jnp.abs(values) <= noise) | (is_small & (remaining / values < 0.5))

    inverse = matmul(vectors * jnp.where(is_flat, 0, 1 / values)[None, :], vectors.T)
    # This adds nothing but the derivative, which `eigh` lacks at equal eigenvalues.
    inverse -= matmul(inverse, matmul(matrix - lax.stop_gradient(matrix), inverse))
    unknown = jnp.sum(jnp.where(is_flat[None, :], vectors**2, 0), axis=1) > eps ** (2 / 3)
    found = marked(unit[:, None] * (inverse + inverse.T) / 2 * unit[None, :], unknown, held)
    return jnp.where(jnp.all(is_flat | (values > 0)), found, jnp.nan)
