"""How a constrained solve can end: the public status, its cause, and what to tell the user."""

from jaxvq._solvers.status import CAUSE, AnyEnding, Status


class ConstrainedEnding(AnyEnding):
    SETTLED = Status.CONVERGED.value
    SMALL_GRADIENT = Status.CONVERGED + CAUSE
    MAX_STEPS = Status.MAX_STEPS.value
    NO_DESCENT = Status.LINE_SEARCH_FAILED.value
    BAD_START = Status.NOT_FINITE.value
    BAD_GRADIENT = Status.NOT_FINITE + CAUSE
    UNBOUNDED = Status.UNBOUNDED.value
    ROUNDING = Status.PRECISION_LIMIT.value
    STOPPED = Status.STOPPED.value
    INFEASIBLE = Status.INFEASIBLE.value

    @property
    def message(self) -> str:
        """That of `INFEASIBLE` has a place for the names of the constraints."""
        return _MESSAGES[self]


_MESSAGES = {
    ConstrainedEnding.SETTLED: "The constraints hold, and x has settled.",
    ConstrainedEnding.SMALL_GRADIENT: (
        "The constraints hold, and the Lagrangian's gradient is within gtol."
    ),
    ConstrainedEnding.MAX_STEPS: (
        "maxiter or maxfev was reached, and the constraints may not hold yet: see maxcv. Raise "
        "the limit, or continue from x."
    ),
    ConstrainedEnding.NO_DESCENT: (
        "No step lowers the value or the violations, though the derivatives promise one. Look for "
        "a kink, a NaN region next to x, noise, or a wrong derivative, in the objective and in the "
        "constraints. They may not hold at x: see maxcv."
    ),
    ConstrainedEnding.BAD_START: (
        "The start, or the value or a constraint there, is NaN or infinite, or a side or an option "
        "that was traced is out of range. Evaluate the objective and the constraints at x0."
    ),
    ConstrainedEnding.BAD_GRADIENT: (
        "A derivative of the objective or of a constraint is NaN or infinite at x0, though the "
        "values are finite. Look for a root, norm or logarithm of zero, and start away from it."
    ),
    ConstrainedEnding.UNBOUNDED: (
        "The objective falls without end while the constraints hold. Check its sign, or add bounds."
    ),
    ConstrainedEnding.ROUNDING: (
        "The constraints hold, and x has settled as far as the rounding of its dtype allows."
    ),
    ConstrainedEnding.STOPPED: "The callback asked to stop. The constraints may not hold yet.",
    ConstrainedEnding.INFEASIBLE: (
        "No point near x, within the bounds, meets {}. Check the sides. If some point does meet "
        "them, start nearer to it."
    ),
}
