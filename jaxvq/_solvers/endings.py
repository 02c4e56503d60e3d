"""How a solve ends: its public status, the likely cause, and what to tell the user."""

import enum
import functools
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvq._common.arrays import first_that_holds


class Status(enum.IntEnum):
    """Why a solve ended. `CONVERGED` and `PRECISION_LIMIT` are the two successes."""

    CONVERGED = 0
    """The stopping test holds at `x`."""
    MAX_STEPS = 1
    """`maxiter` or `maxfev` was reached."""
    LINE_SEARCH_FAILED = 2
    """The value does not fall, though `x` is no minimum. `message` names the likely cause."""
    NOT_FINITE = 3
    """The start, or the value or gradient there, is not finite, or a traced option is invalid."""
    UNBOUNDED = 4
    """The objective falls without end."""
    PRECISION_LIMIT = 5
    """`x` is a minimum as closely as rounding can place it."""
    STOPPED = 6
    """The callback asked to stop."""
    INFEASIBLE = 7
    """The constraints are violated at `x`, and no nearby point violates them less."""


_CAUSE = 8


class Ending(enum.IntEnum):
    """A status with its cause. Stored results hold these numbers."""

    SMALL_GRADIENT = Status.CONVERGED.value
    SETTLED = Status.CONVERGED + _CAUSE
    SMALL_FALL = Status.CONVERGED + 2 * _CAUSE
    SMALL_STEP = Status.CONVERGED + 3 * _CAUSE
    ROOT = Status.CONVERGED + 4 * _CAUSE
    MAX_STEPS = Status.MAX_STEPS.value
    STALLED = Status.MAX_STEPS + _CAUSE
    """It waits for the certificate, and is no result's ending."""
    UNCHECKED = Status.MAX_STEPS + 2 * _CAUSE
    """The same for a fit that seems to have succeeded."""
    NO_DESCENT = Status.LINE_SEARCH_FAILED.value
    PLATEAU = Status.LINE_SEARCH_FAILED + _CAUSE
    BEYOND_THE_DTYPE = Status.LINE_SEARCH_FAILED + 2 * _CAUSE
    SPOILED = Status.LINE_SEARCH_FAILED + 3 * _CAUSE
    WRONG_SCALE = Status.LINE_SEARCH_FAILED + 4 * _CAUSE
    JUMP = Status.LINE_SEARCH_FAILED + 5 * _CAUSE
    BAD_START = Status.NOT_FINITE.value
    BAD_GRADIENT = Status.NOT_FINITE + _CAUSE
    TOO_FEW_POINTS = Status.NOT_FINITE + 2 * _CAUSE
    UNBOUNDED = Status.UNBOUNDED.value
    ROUNDING = Status.PRECISION_LIMIT.value
    STOPPED = Status.STOPPED.value
    INFEASIBLE = Status.INFEASIBLE.value
    NO_ROOT = Status.INFEASIBLE + _CAUSE
    SAME_SIGN = Status.INFEASIBLE + 2 * _CAUSE


MESSAGES: Mapping[Ending, str] = {
    Ending.SMALL_GRADIENT: "The gradient is within gtol.",
    Ending.SETTLED: "x is a minimum, by the Hessian that was measured there.",
    Ending.SMALL_FALL: "The last step lowered the value by less than ftol.",
    Ending.SMALL_STEP: "The last step was shorter than xrtol allows.",
    Ending.MAX_STEPS: "maxiter or maxfev was reached. Raise it, or continue from x and hess_inv.",
    Ending.NO_DESCENT: (
        "The value does not fall, though the gradient promises that it will. Look for a kink, a "
        "NaN region next to x, noise, or a wrong gradient."
    ),
    Ending.PLATEAU: (
        "x lies on a plateau, where some variable has lost its effect on the value. Start nearer "
        "to the answer, or add bounds. The best value may also lie at infinity."
    ),
    Ending.BEYOND_THE_DTYPE: (
        "Some variables are too nearly dependent for this dtype to find the minimum. Centre and "
        "rescale the inputs (years, timestamps, powers), or use float64."
    ),
    Ending.BAD_START: (
        "The start, or the value there, is NaN or infinite, or an option that was traced is out "
        "of range. Evaluate the objective at x0."
    ),
    Ending.BAD_GRADIENT: (
        "The gradient at x0 is NaN or infinite, though the value is finite. If the data have gaps, "
        "mask them before squaring or any other arithmetic: `nansum` and a `where` afterwards "
        "leave NaN in the gradient. Otherwise look for a root, norm or logarithm of zero."
    ),
    Ending.UNBOUNDED: "The objective falls without end. Check its sign, or add bounds.",
    Ending.ROUNDING: (
        "x is a minimum, as closely as rounding can place it. That may keep the gradient above a "
        "gtol."
    ),
    Ending.ROOT: "Every equation holds to the rounding of its terms.",
    Ending.NO_ROOT: (
        "The equations do not hold at x, and no nearby point does better. There may be no root, "
        "or one that another start would reach."
    ),
    Ending.SAME_SIGN: "The function has the same sign at both ends of the bracket.",
    Ending.JUMP: "The sign changes at x by a pole, a jump or a NaN, and not by a root.",
    Ending.STOPPED: "The callback asked to stop.",
    Ending.INFEASIBLE: "The constraints are violated at x, and no nearby point violates them less.",
}


def describe(status: Any, ending: Any, messages: Mapping[Ending, str] = MESSAGES) -> str:
    """The message of a solve, or a line for each ending in a batch.

    `status` has the last word, since a callback sets it alone and 0.1.0 stored no `ending`.
    """
    codes = np.asarray(status if ending is None else ending)
    is_told = (codes % _CAUSE == np.asarray(status)) & (codes % _CAUSE != Status.MAX_STEPS)
    found, counts = np.unique(np.where(is_told, codes, np.asarray(status)), return_counts=True)
    if codes.ndim == 0:
        return messages[Ending(found[0])]
    pairs = zip(counts.tolist(), found.tolist(), strict=True)
    return "\n".join(f"{k} {Status(code % _CAUSE).name}: {messages[code]}" for k, code in pairs)


def status_of(ending: Array) -> Array:
    return ending & (_CAUSE - 1)


def is_any(code: Any, *members: enum.IntEnum) -> Any:
    """Elementwise, for NumPy's arrays and JAX's."""
    return functools.reduce(operator.or_, (code == member.value for member in members))


def is_success(ending: Any) -> Any:
    return is_any(status_of(ending), Status.CONVERGED, Status.PRECISION_LIMIT)


def first_ending(outcomes: Sequence[tuple[Array, int]], otherwise: int) -> Array:
    """The code beside the first condition that holds."""
    return first_that_holds([(test, int(code)) for test, code in outcomes], jnp.int32(otherwise))
