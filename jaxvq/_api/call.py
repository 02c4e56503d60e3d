"""What every public call shares: its precision, and the check of its trace at the answers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvq._common.arrays import PyTree
from jaxvq._common.checks import is_known, warn
from jaxvq._common.jaxprs import equations
from jaxvq._common.precision import can_widen, in_numpy, is_single, widened
from jaxvq._engines import Engine
from jaxvq._tracing.choose import Callee


class Solved(NamedTuple):
    result: Any
    x: PyTree
    """The answers as the functions take them, with one batch axis or none."""
    success: Any


Pose = Callable[[Callee], Callable[[], Solved]]
"""It derives all that a solve needs of the functions, and gives the solve."""


def carry_out(read: Callable[[], tuple[Callee, Pose]], is_wide: bool, given: PyTree) -> Any:
    """The result of a call. If it `is_wide`, that is in float64, unless its functions forbid it.

    `read` reads the arguments in JAX's present setting. `given` has the call's arrays.
    """
    if is_wide and can_widen(given):
        with widened():
            try:
                callee, pose = read()
                solve = pose(callee) if _can_work_in_float64(callee) else None
            except Exception:
                # The function may be tied to float32. A wrong argument will raise again below.
                solve = None
            if solve is not None:
                return in_numpy(_checked(callee, pose, solve))
    callee, pose = read()
    return _checked(callee, pose, pose(callee))


def engine_for(callee: Callee, engine: str) -> Engine:
    if callee.host is not None and engine == "native":
        raise ValueError(f"`engine='native'` cannot run this solve. {callee.why}")
    return callee.host or engine


def _checked(callee: Callee, pose: Pose, solve: Callable[[], Solved]) -> Any:
    if callee.why:
        warn(
            f"{callee.why}\nSo it is called on the host and differenced, which is about as slow "
            "as SciPy, and can be a thousand times slower than compiled code."
        )
    result, x, success = solve()
    if (checked := callee.after_checking(x, success)) is callee:
        return result
    return _checked(checked, pose, pose(checked))


def _can_work_in_float64(callee: Callee) -> bool:
    """JAX's own threads would round the float64 of a callback, or refuse it."""
    function = callee.function
    if not all(map(is_known, callee.captured)):
        return False
    if all(map(is_single, jax.tree.leaves(function.outputs[0].value))):
        return False
    inside = equations(function.jaxpr.eqns)
    calls = (each for each in inside if each.primitive.name in ("pure_callback", "io_callback"))
    arrays = (variable.aval for each in calls for variable in (*each.invars, *each.outvars))
    return not any(getattr(a, "dtype", None) in (np.float64, np.complex128) for a in arrays)
