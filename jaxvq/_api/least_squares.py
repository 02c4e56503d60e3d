"""`least_squares`."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvq._api.scipy_calls import with_residuals
from jaxvq._api.solve import Posed, pose, real_vector
from jaxvq._common.arrays import PyTree, Scalar
from jaxvq._common.layout import Layout
from jaxvq._inputs import precision
from jaxvq._inputs.data import is_list
from jaxvq._inputs.fit_options import as_sides, read_options
from jaxvq._inputs.points import as_point, is_plain_list
from jaxvq._inputs.problems import SINGLE
from jaxvq._solvers.least_squares.fit import Fit
from jaxvq._solvers.least_squares.losses import Points
from jaxvq._tracing.snapshot import made_of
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

    On a CPU it works in float64, unless `x0` or the largest array in `args` is narrower. It works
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
        progress: Whether to draw a progress bar on standard error.
        absolute_sigma: Whether the residuals have variance 1. Otherwise the covariance is scaled
            by the reduced χ².
        kwargs: Keyword arguments for `residuals`, shared by the batch.
        method: See `curve_fit`.
        gtol: See `curve_fit`.
        maxiter: See `curve_fit`.
        maxfev: See `curve_fit`.
        x_scale: See `curve_fit`.
        diff: See `curve_fit`.
        engine: See `curve_fit`.
        scipy_options: See `curve_fit`.
    """
    if not callable(residuals):
        raise TypeError(f"`residuals` must be a function of (x, *args), but got {residuals!r}.")
    options = read_options(
        loss,
        f_scale,
        absolute_sigma,
        progress,
        counts=False,
        method=method,
        gtol=gtol,
        maxiter=maxiter,
        maxfev=maxfev,
        x_scale=x_scale,
        diff=diff,
        engine=engine,
        **scipy_options,
    )

    def points(x: PyTree, *args: Any) -> Points:
        found = residuals(x, *args, **(kwargs or {}))
        if not any(jnp.size(leaf) for leaf in jax.tree.leaves(found)):
            raise ValueError(f"`residuals` must return at least one number, but gave {found!r}.")
        if is_wide and all(map(precision.is_narrow, jax.tree.leaves(found))):
            raise TypeError("The residuals are float32, so float64 would see only their rounding.")
        return Points(real_vector(found, Layout.of(x).dtype))

    sides = as_sides(bounds)
    if sides is not None and isinstance(x0, list | tuple) and not is_plain_list(x0):
        sides = bounds
    boxes = []

    def posed() -> Posed:
        start = precision.at_least(as_point(x0), np.dtype(float) if is_wide else None)
        fun = made_of(points, residuals, kwargs, is_wide)
        return pose(fun, start, args, SINGLE if in_axes is None else in_axes, sides, options)

    def finish(posed: Posed) -> Fit:
        boxes.append(posed.batch.problem.bounds)
        return with_residuals(posed, posed.solve()) if in_axes is None else posed.solve()

    is_wide = not (precision.asks_for_float32(x0) or precision.is_narrow(_largest((args, kwargs))))
    if is_wide and (wide := precision.in_float64(posed, finish, (x0, args))) is not None:
        return precision.rounded(wide, boxes[0])
    is_wide = False
    return finish(posed())


def _largest(args: Any) -> Any:
    """The array of floats that has the most entries, if there is any."""
    leaves = jax.tree.leaves(args, is_leaf=is_list)
    floats = [a for a in leaves if getattr(getattr(a, "dtype", None), "kind", None) in ("f", "c")]
    return max(floats, key=np.size, default=None)
