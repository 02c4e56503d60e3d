"""`least_squares`."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

from jaxvq._api import fitting
from jaxvq._api.call import Pose, Solved, carry_out
from jaxvq._common.arrays import PyTree, Scalar
from jaxvq._common.precision import is_widened
from jaxvq._inputs.bounds import of_a_fit
from jaxvq._inputs.data import is_plain_list
from jaxvq._inputs.fit_options import check_size, read_options
from jaxvq._inputs.points import as_point, as_residuals, in_float64, is_wide_call
from jaxvq._inputs.problems import SINGLE, Problems
from jaxvq._solvers.least_squares.fit import Fit
from jaxvq._tracing.calls import Part
from jaxvq._tracing.choose import Callee
from jaxvq._updates.rules import Rule


def least_squares(
    residuals: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    in_axes: Any = None,
    bounds: Any = None,
    loss: str = "linear",
    f_scale: Scalar = 1.0,
    level: float | None = None,
    progress: bool = False,
    absolute_sigma: bool = False,
    kwargs: Mapping[str, Any] | None = None,
    method: str | Rule | None = None,
    gtol: Scalar = None,
    maxiter: Scalar = None,
    maxfev: Scalar = None,
    x_scale: Any = None,
    diff: str = "auto",
    engine: str = "auto",
    **scipy_options: Any,
) -> Fit:
    """Minimise half the sum of the squared residuals, or of their loss, for one problem or many.

    It works in float64, unless `x0` or the largest array in `args` is narrower. It works
    under `jax.jit` and `jax.vmap`, and `jax.grad` differentiates `x` and `cost`.

    >>> import jax.numpy as jnp, jaxvq
    >>> fit = jaxvq.least_squares(lambda x, y: x - y, 0.0, (jnp.array([1.0, 2.0, 3.0]),))
    >>> round(float(fit.x), 3), round(float(fit.stderr), 3)
    (2.0, 0.577)

    Args:
        residuals: `residuals(x, *args)` returns an array, or a pytree of them, real or complex.
            It is written in NumPy or JAX.
        x0: The start, as for `minimize`.
        args: More arguments for `residuals`.
        in_axes: One entry for `x0` and one for each of `args`, read as `jax.vmap` reads them.
            Without it there is one problem.
        bounds: `(lower, upper)`, each a scalar or like `x0`, with the batch axis in front if each
            problem has its own.
        loss: `"linear"`, `"soft_l1"`, `"huber"`, `"cauchy"` or `"arctan"`, as in SciPy.
        f_scale: The residual from which a robust loss treats a point as an outlier.
        level: See `curve_fit`.
        progress: Whether to draw a progress bar on standard error.
        absolute_sigma: Whether the residuals have variance 1. Otherwise the covariance is scaled
            by the reduced χ².
        kwargs: Keyword arguments for `residuals`, shared by the batch.
        method: It and the rest are as for `curve_fit`.
    """
    if not callable(residuals):
        raise TypeError(f"`residuals` must be a function of (x, *args), but got {residuals!r}.")
    own = dict(level=level, method=method, gtol=gtol, maxiter=maxiter, maxfev=maxfev)
    own |= dict(x_scale=x_scale, diff=diff, engine=engine, **scipy_options)
    options = read_options(loss, f_scale, absolute_sigma, progress, counts=False, **own)
    sides = of_a_fit(bounds)
    if sides is not None and isinstance(x0, list | tuple) and not is_plain_list(x0):
        sides = bounds
    call = functools.partial(_with_keywords, kwargs or {})
    parts = [Part("residuals", residuals, as_residuals, call=call)]
    axes = SINGLE if in_axes is None else in_axes

    def pose(problems: Problems, callee: Callee) -> Callable[[], Solved]:
        posed = fitting.pose_fit(problems, callee, options)

        def finish() -> Solved:
            fit = posed.with_intervals(posed.solve())
            return Solved(posed.with_residuals(fit) if axes is SINGLE else fit, fit.x, fit.success)

        return finish

    def read() -> tuple[Callee, Pose]:
        start = in_float64(as_point(x0)) if is_widened() else as_point(x0)
        limits = dict(bounds=sides, x_scale=options.x_scale, check=check_size)
        problems = Problems.read(parts, start, args, axes, options.solver, **limits)
        return problems.callee(), functools.partial(pose, problems)

    given = x0, args, kwargs, sides, f_scale, options.solver, x_scale
    return carry_out(read, is_wide_call(x0, (args, kwargs)), given)


def _with_keywords(kwargs: Mapping[str, Any], function: Any, x: PyTree, args: Any) -> Any:
    return function(x, *args, **kwargs)
