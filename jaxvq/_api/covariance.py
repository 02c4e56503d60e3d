"""`covariance`: the inverse Hessian of any negative log-likelihood."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvq._api import implicit
from jaxvq._api.call import Pose, Solved, carry_out, engine_for
from jaxvq._common.arrays import PyTree, matmul
from jaxvq._common.layout import Layout
from jaxvq._engines import solve
from jaxvq._engines.batch import transformable
from jaxvq._inputs.points import as_objective, is_wide_call
from jaxvq._inputs.problems import SINGLE, Problems
from jaxvq._solvers.covariance import Covariance
from jaxvq._solvers.quasi_newton.descent import Options
from jaxvq._solvers.result import Result
from jaxvq._tracing.choose import Callee
from jaxvq._tracing.derivatives import given_gradient, value_and_gradient
from jaxvq._tracing.objective import derivatives


def covariance(
    fun: Callable[..., Any], x: PyTree, args: Any = (), *, in_axes: Any = None, bounds: Any = None
) -> Array:
    """The inverse of the true Hessian at a minimum `x`, in `ravel_pytree` order.

    For a negative log-likelihood that is the covariance of the estimate. A variable that the
    function does not determine has an infinite row and column. One on a bound has the error of a
    free one, and only a fixed one has zeros. If the function curves down in some direction, `x`
    is no minimum, and the result is NaN.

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
        return problems.callee(), functools.partial(pose, problems)

    def pose(problems: Problems, callee: Callee) -> Callable[[], Solved]:
        derive = value_and_gradient if callee.host is None else given_gradient
        objective, batch = problems.pose(callee, derive, "auto")
        run = functools.partial(
            solve, Covariance(objective, "matrix", 0), engine=engine_for(callee, "auto")
        )
        evaluate = functools.partial(
            derivatives, callee.function, value_and_gradient, objective.mode
        )
        differentiable = functools.partial(
            implicit.with_tangents,
            parts=lambda problem: (problem.x0, problem.inputs),
            of_one_lane=functools.partial(_tangent, objective.layout, evaluate),
            fields=("hess_inv",),
        )

        def finish() -> Solved:
            result = transformable(run, differentiable, batch)
            return Solved(result.hess_inv, result.x, result.success)

        return finish

    return carry_out(read, is_wide_call(x, args), (x, args, bounds))


def _tangent(
    layout: Layout, evaluate: Any, parts: Any, moving: list[Any], result: Result
) -> tuple[Array]:
    """dC = −C·dA·C, over the variables that are determined."""
    theta, d_theta, unpack = implicit.moving_part(parts, moving, result.success)

    def hessian(theta: list[Array]) -> Array:
        x, inputs = unpack(theta)
        return jax.jacrev(lambda x: evaluate(x, inputs)[1])(layout.flatten(x))

    matrix = jnp.nan_to_num(result.hess_inv, posinf=0)
    return (-matmul(matrix, matmul(jax.jvp(hessian, (theta,), (d_theta,))[1], matrix)),)
