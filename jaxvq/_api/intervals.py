"""`intervals`, and those of a fit."""

import functools
import statistics
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvq._api.call import Pose, Solved, carry_out, engine_for
from jaxvq._api.propagation import propagate
from jaxvq._api.request import Request
from jaxvq._common.arrays import PyTree, over
from jaxvq._common.layout import Layout
from jaxvq._engines import Batch, Engine
from jaxvq._engines.passes import inner_solve
from jaxvq._inputs.constraints import Constraint, as_constraints
from jaxvq._inputs.fit_options import check_level
from jaxvq._inputs.points import is_wide_call
from jaxvq._inputs.problems import SINGLE
from jaxvq._search.profiles import Centre, profile_ends, report
from jaxvq._solvers.covariance import Covariance
from jaxvq._solvers.least_squares.fit import Fit
from jaxvq._solvers.least_squares.program import Fitting
from jaxvq._solvers.quasi_newton.descent import Options
from jaxvq._solvers.result import Result
from jaxvq._tracing.choose import Callee

# x is no minimum if a solve from it falls by more than this, which is a move of 0.14 errors.
_FALL = 0.01


def intervals(
    fun: Callable[..., Any],
    x: PyTree,
    args: Any = (),
    *,
    in_axes: Any = None,
    bounds: Any = None,
    level: float = 0.6827,
    of: Callable[[PyTree], Any] | None = None,
    engine: str = "auto",
) -> tuple[PyTree, PyTree]:
    """Profile-likelihood intervals around a minimum `x`, as `(lower, upper)`, each like `x`.

    An end is where the profile has risen by half the χ²₁ quantile of `level`. It is the bound if
    the profile gets there first, and infinite if it never rises so far. It is NaN, with a warning,
    if it was not found, or if a value below that at `x` was.

    >>> import jax.numpy as jnp, jaxvq
    >>> ends = jaxvq.intervals(lambda mean: mean - 3 * jnp.log(mean), 3.0)
    >>> [round(float(end), 2) for end in ends]
    [1.58, 5.08]

    Args:
        fun: `fun(x, *args)` returns a negative log-likelihood. For a χ², return half of it.
        x: The minimum, such as `result.x`.
        args: More arguments for `fun`.
        in_axes: One entry for `x` and one for each of `args`, read as `jax.vmap` reads them.
            Without it there is one problem.
        bounds: As for `minimize`.
        level: The confidence level, between 0 and 1.
        of: A function of `x` that returns a scalar or an array. The ends are then those of its
            value.
        engine: As for `minimize`.
    """
    z, axes = _quantile(check_level(level)), SINGLE if in_axes is None else in_axes
    if not (of is None or callable(of)):
        raise TypeError(f"`of` must be a function of `x`, but got {of!r}.")
    free = Request(Options(), bounds=bounds, engine=engine)

    def read() -> tuple[Callee, Pose]:
        problems = free.read(fun, x, args, axes)
        _check_real(problems.calls.layout)
        return problems.callee(), functools.partial(pose, problems)

    def pose(problems: Any, callee: Callee) -> Callable[[], Solved]:
        program, _, batch = free.prepare(problems, callee)

        def finish() -> Solved:
            given = jax.lax.stop_gradient(batch) if batch.is_traced else batch
            runner, layout = engine_for(callee, engine), program.layout
            there = inner_solve(Covariance(program.objective, "matrix", 0), given, runner)
            best = inner_solve(program, given, runner)
            centre, is_lower = _centre(layout, z, there, best)
            report(is_lower)
            if of is None:
                ends = _as_trees(layout, profile_ends(program, given, runner, centre))
            else:
                ends = of_a_function(centre, best, there)
            return Solved(ends, best.x, best.success)

        return finish

    def of_a_function(centre: Centre, best: Result, there: Result) -> tuple[Array, ...]:
        assert of is not None
        values, errors = map(jnp.asarray, propagate(of, (best.x,), z * z * there.hess_inv))
        fixed = Constraint(functools.partial(_of_x_alone, of), 0, 0)
        held = Request(Options(), bounds=bounds, demands=as_constraints(fixed), engine=engine)
        problems = held.read(fun, x, args, axes)
        callee = problems.callee()
        program, _, batch = held.prepare(problems, callee)
        flat = (a.reshape(*batch.shape, -1).astype(centre.x.dtype) for a in (values, errors))
        centre = centre._replace(values=next(flat), errors=next(flat))
        ends = profile_ends(program, batch, engine_for(callee, engine), centre)
        return tuple(end.reshape(values.shape) for end in ends)

    return carry_out(read, is_wide_call(x, args), (x, args, bounds))


def with_intervals(program: Fitting, batch: Batch, engine: Engine, fit: Fit, level: float) -> Fit:
    """Where the noise is estimated from the residuals, the threshold is the F test's."""
    from scipy.special import stdtrit

    layout, points = program.layout, program.objective.outputs[0].prediction.size
    _check_real(layout)
    freedom = np.arange(points + 1) + (np.inf if program.is_absolute else 0)
    quantiles = stdtrit(freedom, (1 + level) / 2).astype(layout.dtype)
    centre = _centre_of_a_fit(layout, program.is_absolute, quantiles, fit)
    lower, upper = _as_trees(layout, profile_ends(program, batch, engine, centre))
    return fit._replace(lower=lower, upper=upper)


def _quantile(level: float) -> float:
    return statistics.NormalDist().inv_cdf((1 + level) / 2)


def _check_real(layout: Layout) -> None:
    if any(dtype.kind == "c" for dtype in layout.dtypes):
        raise TypeError("Intervals need real parameters. Use real and imaginary parts instead.")


def _of_x_alone(of: Callable[[PyTree], Any], x: PyTree, *_: Any) -> Any:
    return of(x)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _centre(layout: Layout, z: float, there: Result, best: Result) -> tuple[Centre, Array]:
    is_lower = there.fun - best.fun > _FALL + 16 * jnp.finfo(layout.dtype).eps * jnp.abs(best.fun)
    rise = jnp.where(
        is_lower | ~jnp.isfinite(best.fun), jnp.nan, jnp.full_like(best.fun, z * z / 2)
    )
    x = over(layout.flatten, rise.ndim)(best.x)
    return Centre(x, best.fun, rise, z * z * there.hess_inv), is_lower


@functools.partial(jax.jit, static_argnums=(0, 1))
def _centre_of_a_fit(layout: Layout, is_absolute: bool, quantiles: Array, fit: Fit) -> Centre:
    square = quantiles[jnp.maximum(fit.dof, 0)] ** 2
    rise = jnp.where(fit.success, square / 2 * (1 if is_absolute else fit.reduced_chi2), jnp.nan)
    x = over(layout.flatten, rise.ndim)(fit.x)
    return Centre(x, fit.cost, rise, square[..., None, None] * fit.covariance)


@functools.partial(jax.jit, static_argnums=0)
def _as_trees(layout: Layout, ends: tuple[Array, Array]) -> tuple[PyTree, ...]:
    return tuple(map(over(layout.unflatten, ends[0].ndim - 1), ends))
