"""`root`."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvq._api import implicit
from jaxvq._api.call import Pose, Solved, carry_out, engine_for
from jaxvq._common import checks
from jaxvq._common.arrays import PyTree, Scalar, array_module, matvec
from jaxvq._common.layout import Layout
from jaxvq._common.precision import is_widened
from jaxvq._engines import solve
from jaxvq._engines.batch import transformable
from jaxvq._inputs.fit_options import check_size, read_options
from jaxvq._inputs.points import as_point, as_residuals, in_float64, is_wide_call
from jaxvq._inputs.problems import SINGLE, Problems
from jaxvq._solvers.endings import Ending
from jaxvq._solvers.least_squares.triangle import reciprocal
from jaxvq._solvers.result import Result
from jaxvq._solvers.roots import Bracketing, RootFinding
from jaxvq._tracing.calls import Part
from jaxvq._tracing.choose import Callee
from jaxvq._tracing.derivatives import Observed, WithTerms


def root(
    fun: Callable[..., Any],
    x0: PyTree = None,
    args: Any = (),
    *,
    in_axes: Any = None,
    bounds: Any = None,
    bracket: Any = None,
    progress: bool = False,
    maxiter: Scalar = None,
    maxfev: Scalar = None,
    diff: str = "auto",
    engine: str = "auto",
    method: str | None = None,
    jac: Any = None,
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Solve `fun(x, *args) = 0`, for one problem or many.

    A success means that every equation holds to the rounding of its own terms, in any units. Where
    no nearby point does better, the status is `INFEASIBLE`. The result's `fun` holds the residuals
    as one vector, or as a scalar if they are one, and `jac` their Jacobian. It works under
    `jax.jit` and `jax.vmap`, and `jax.grad` differentiates `x`.

    >>> import jaxvq
    >>> round(float(jaxvq.root(lambda x: x**2 - 2, bracket=(0, 2)).x), 6)
    1.414214

    Args:
        fun: Returns an array, or a pytree of them. It is written in NumPy or JAX.
        x0: The start, as for `minimize`.
        args: More arguments for `fun`.
        in_axes: One entry for `x0` and one for each of `args`, read as `jax.vmap` reads them.
            Without it there is one problem.
        bounds: As for `minimize`.
        bracket: For one unknown, in place of `x0`: two points at which `fun` has opposite signs.
            Arrays give each problem its own. A pole or a jump between them is no root.
        progress: Whether to draw a progress bar on standard error.
        maxiter: The most accepted steps. The default is 500·(n + 4).
        maxfev: The most evaluations. By default only `maxiter` bounds them.
        diff: See `curve_fit`.
        engine: As for `minimize`.
        method: It and the rest are SciPy's. Its choice of a method has no effect.
        jac: True if `fun` returns its Jacobian too. JAX's is used in any case.
        tol: No effect, since a root is found to rounding.
        callback: Called as `callback(x, residuals)`, once, with the result.
        options: Only `maxiter` and `maxfev` have an effect.
    """
    if not callable(fun):
        raise TypeError(f"`fun` must be a function of (x, *args), but got {fun!r}.")
    limits = {"maxiter": maxiter, "maxfev": maxfev}
    limits |= {name: a or None for name, a in (options or {}).items() if name in limits}
    solver = read_options(counts=False, diff=diff, engine=engine, **limits).solver
    args = args if isinstance(args, tuple) else (args,)
    if bracket is not None:
        x0, bounds, in_axes = _from_bracket(bracket, bounds, in_axes, len(args))
    elif x0 is None:
        raise TypeError("`root` needs a start `x0`, or for one unknown a `bracket`.")
    part = Part("fun", fun, as_residuals, call=functools.partial(_without_jac, jac is True))

    def read() -> tuple[Callee, Pose]:
        start = in_float64(as_point(x0)) if is_widened() else x0
        axes = SINGLE if in_axes is None else in_axes
        problems = Problems.read([part], start, args, axes, solver, bounds=bounds, check=check_size)
        return problems.callee(), functools.partial(pose, problems)

    def pose(problems: Problems, callee: Callee) -> Callable[[], Solved]:
        derive = WithTerms(diff == "auto", callee.host is not None)
        objective, batch = problems.pose(callee, derive, diff, Observed(), Observed())
        if bracket is not None and (size := objective.outputs[0].prediction.size) != 1:
            raise ValueError(f"A `bracket` is for one equation, but `fun` gives {size} numbers.")
        program = (RootFinding if bracket is None else Bracketing)(objective)
        run = functools.partial(
            solve, program, engine=engine_for(callee, engine), progress=progress
        )
        differentiable = functools.partial(
            implicit.with_tangents,
            parts=lambda problem: problem.inputs,
            of_one_lane=functools.partial(_tangent, objective.layout, callee.function),
            fields=("x",),
        )

        def finish() -> Solved:
            result = transformable(run, differentiable, batch)
            is_scalar = getattr(callee.function.outputs[0].value, "shape", None) == ()
            if is_scalar and result.fun.shape[-1] == 1:
                result = result._replace(fun=result.fun[..., 0])
            return Solved(result, result.x, result.success)

        return finish

    result = carry_out(read, is_wide_call(x0, args), (x0, args, bounds, solver))
    is_one = in_axes is None and checks.is_known(result.ending)
    if is_one and result.ending == Ending.SAME_SIGN.value:
        raise ValueError(f"`fun` has the same sign at both ends of the `bracket` {bracket}.")
    if callback is not None:
        callback(result.x, result.fun)
    return result


def _without_jac(has_jac: bool, function: Any, x: PyTree, args: Any) -> Any:
    return function(x, *args)[0] if has_jac else function(x, *args)


def _from_bracket(bracket: Any, bounds: Any, in_axes: Any, count: int) -> tuple[Any, Any, Any]:
    """The start, the bounds and the `in_axes`, for `count` arguments."""
    if bounds is not None:
        raise ValueError("A `bracket` is its own bounds. Leave `bounds` out.")
    is_pair = isinstance(bracket, tuple | list | np.ndarray | Array) and len(bracket) == 2
    if not is_pair or max(map(np.ndim, bracket)) > 1:
        raise ValueError(
            "`bracket` must be (a, b), each a number or an array with one for each problem, but "
            f"got {bracket!r:.200}."
        )
    xp = array_module(*bracket)
    a, b = (xp.asarray(end) * 1.0 for end in bracket)
    if np.ndim(a - b) == 0 and checks.is_known(a - b) and not (np.isfinite(a - b) and a != b):
        raise ValueError(f"`bracket` needs two different, finite ends, but got {bracket}.")
    middle = a / 2 + b / 2
    rest = in_axes[1:] if isinstance(in_axes, tuple | list) else [in_axes] * count
    in_axes = (0 if middle.ndim else None, *rest) if middle.ndim or in_axes is not None else None
    lower, upper = (
        xp.where(xp.isfinite(middle), end, 0) for end in (xp.minimum(a, b), xp.maximum(a, b))
    )
    return middle, (lower, upper), in_axes


def _tangent(layout: Layout, function: Any, inputs: Any, moving: list[Any], result: Result) -> Any:
    """dx = −J⁻¹·dr, by the implicit function theorem. It is zero in a lane that failed."""
    ok, x = result.success, layout.flatten(result.x)
    theta, d_theta, unpack = implicit.moving_part(inputs, moving, ok)

    def residuals(x: Array, theta: list[Array]) -> Array:
        return Observed().points(function(x, unpack(theta))[0].value, x.dtype).prediction

    evaluate, jvp = implicit.forward_mode(residuals, x, theta)
    drift = jvp(lambda theta: evaluate(x, theta), (theta,), (d_theta,))[1]
    jacobian = jnp.where(
        ok, jax.jacfwd(evaluate)(x, theta), jnp.eye(drift.size, x.size, dtype=x.dtype)
    )
    rows = lax.stop_gradient(reciprocal(jnp.max(jnp.abs(jacobian), axis=1)))
    jacobian, drift = rows[:, None] * jacobian, rows * jnp.where(ok, drift, 0)
    inverse = (jnp.linalg.inv if drift.size == x.size else jnp.linalg.pinv)(jacobian)
    return implicit.only_if(ok, (layout.unflatten(-matvec(inverse, drift)),))
