"""How a solve can end: the public status, its likely cause, and what to tell the user."""

from jaxvq._solvers.status import CAUSE, AnyEnding, Status


class Ending(AnyEnding):
    SMALL_GRADIENT = Status.CONVERGED.value
    SETTLED = Status.CONVERGED + CAUSE
    SMALL_FALL = Status.CONVERGED + 2 * CAUSE
    SMALL_STEP = Status.CONVERGED + 3 * CAUSE
    MAX_STEPS = Status.MAX_STEPS.value
    NO_DESCENT = Status.LINE_SEARCH_FAILED.value
    PLATEAU = Status.LINE_SEARCH_FAILED + CAUSE
    BEYOND_THE_DTYPE = Status.LINE_SEARCH_FAILED + 2 * CAUSE
    BAD_START = Status.NOT_FINITE.value
    BAD_GRADIENT = Status.NOT_FINITE + CAUSE
    UNBOUNDED = Status.UNBOUNDED.value
    ROUNDING = Status.PRECISION_LIMIT.value
    STOPPED = Status.STOPPED.value
    INFEASIBLE = Status.INFEASIBLE.value

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Ending.SMALL_GRADIENT: "The gradient is within gtol.",
    Ending.SETTLED: "x has settled, and the gradient is within 1e-5.",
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
        "x has settled to the rounding of its dtype, which keeps the gradient above gtol. For more "
        "digits use float64."
    ),
    Ending.STOPPED: "The callback asked to stop.",
    Ending.INFEASIBLE: "The constraints are violated at x, and no nearby point violates them less.",
}
