"""Float64 data are fitted in float64 on a CPU, and the result is rounded to JAX's own dtype."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxvq._common.arrays import PyTree
from jaxvq._common.jaxprs import equations
from jaxvq._common.warn import warn
from jaxvq._inputs.data import is_data
from jaxvq._solvers.least_squares import report
from jaxvq._solvers.least_squares.fit import Fit
from jaxvq._tracing.widening import can_widen, widened

T = TypeVar("T")

_SINGLE = np.finfo(np.float32)

# An axis is far from zero if float32 keeps fewer than this many steps across it.
_FEWEST_STEPS = 2**17

# A relative error below this is the rounding of float64, and not noise.
_EXACT = 1e-13


def is_narrow(array: Any) -> bool:
    """Whether float32 holds all that this array can."""
    dtype = getattr(array, "dtype", None)
    return isinstance(dtype, np.dtype) and np.can_cast(dtype, np.complex64)


def asks_for_float32(start: PyTree) -> bool:
    leaves = jax.tree.leaves(start)
    return bool(leaves) and all(
        is_narrow(a) and jnp.issubdtype(a.dtype, jnp.inexact) for a in leaves
    )


def at_least(start: PyTree, dtype: np.dtype | None) -> PyTree:
    if dtype is None:
        return start
    return jax.tree.map(lambda leaf: leaf.astype(np.promote_types(leaf.dtype, dtype)), start)


def is_far_from_zero(axis: Any) -> bool:
    """Timestamps, say. Each row of a table of variables is an axis of its own."""
    if not (is_data(axis) and np.ndim(axis) and np.size(axis)) or is_narrow(axis):
        return False
    rows = np.asarray(axis).real
    top, bottom = np.fmax.reduce(rows, axis=-1), np.fmin.reduce(rows, axis=-1)
    return bool(np.any((top > bottom) & (top - bottom < _FEWEST_STEPS * _SINGLE.eps * np.abs(top))))


def in_float64(pose: Callable[[], Any], finish: Callable[[Any], T], given: PyTree) -> T | None:
    """`finish(pose())` in NumPy's arrays, or None where the fit must keep to JAX's setting.

    That is so under a transformation, off a CPU, and for a model that is tied to float32 or calls
    back to the host. `pose` raises for a wrong argument too, and will do so again.
    """
    if not can_widen(given):
        return None
    with widened():
        posed = None
        with contextlib.suppress(Exception):
            posed = pose()
        if posed is None or posed.batch.is_traced or _calls_back(posed.program.objective.closed):
            return None
        return jax.tree.map(np.asarray, finish(posed))


def _calls_back(closed: Any) -> bool:
    """With float64, which JAX's own threads would round or refuse."""
    calls = (each for each in equations(closed.eqns) if "callback" in each.primitive.name)
    arrays = (variable.aval for each in calls for variable in (*each.invars, *each.outvars))
    return any(getattr(array, "dtype", None) in (np.float64, np.complex128) for array in arrays)


def rounded(fit: Fit, bounds: tuple[PyTree, PyTree] | None, data: Any = None) -> Fit:
    """The fit in float32, still within its bounds. `data` are what it fitted without weights."""
    with np.errstate(over="ignore", under="ignore"):
        narrow = jax.tree.map(lambda a: a.astype(jax.dtypes.canonicalize_dtype(a.dtype)), fit)
    if bounds is not None:
        narrow = narrow._replace(x=jax.tree.map(_inside, narrow.x, *bounds))
    with np.errstate(all="ignore"):
        _warn_of_losses(fit, narrow, data)
    found = jax.device_put(narrow)
    object.__setattr__(found, "_unrounded", fit)
    return found


def _inside(x: np.ndarray, lower: Any, upper: Any) -> np.ndarray:
    """A box that holds no float32, such as that of a fixed parameter, keeps the nearest."""
    lower, upper = np.asarray(lower, float), np.asarray(upper, float)
    toward = np.where(x < lower, np.inf, np.where(x > upper, -np.inf, x)).astype(x.dtype)
    moved = np.nextafter(x, toward)
    return np.where((lower <= moved) & (moved <= upper), moved, x)


def _warn_of_losses(fit: Fit, narrow: Fit, data: Any) -> None:
    # The errors of a fit to exact data are rounding, beside which any change is large. There a
    # change counts if it moves the curve by a part in ten thousand.
    is_exact, least = fit.cost == 0, np.array(np.inf)
    for x, stderr in zip(*map(jax.tree.leaves, (fit.x, fit.stderr)), strict=True):
        is_sharp = (stderr != 0) & (np.abs(stderr) < _EXACT * np.abs(x))
        is_exact = is_exact | is_sharp.any(axis=tuple(range(fit.cost.ndim, x.ndim)))
    if data is not None and is_exact.any():
        least = 1e-4 * np.nanmax(np.abs(data)) / np.sqrt(2 * fit.cost / np.maximum(fit.dof, 1))
    least = np.where(is_exact, least, 0.1)

    def is_lost(wide: np.ndarray, x: np.ndarray, stderr: np.ndarray) -> np.ndarray:
        errors = np.abs(stderr) * least.reshape(least.shape + (1,) * (x.ndim - least.ndim))
        return (np.abs(x - wide) > errors) & (stderr != 0)

    lost = jax.tree.map(is_lost, fit.x, narrow.x, fit.stderr)
    variances = [np.diagonal(each.covariance, axis1=-2, axis2=-1) for each in (fit, narrow)]
    is_held = (variances[0] == 0) | np.isinf(variances[0]) | is_exact[..., None]
    cure = "or set `jax_enable_x64`. `print(fit)` and `fit.propagate` have all the digits."
    if any(flags.any() for flags in jax.tree.leaves(lost)):
        warn(
            f"The fit ran in float64, but its result is float32, which rounds "
            f"{report.names(fit, lost)} by over a tenth of the standard error. Subtract the offset "
            f"from the data, {cure}"
        )
    elif not np.all(is_held | ((variances[1] >= _SINGLE.tiny) & np.isfinite(variances[1]))):
        warn(f"The covariance is beyond the range of float32. Read `stderr`, change units, {cure}")
