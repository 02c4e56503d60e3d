"""How a fit can end: the public status, its likely cause, and what to tell the user."""

from jaxvq._solvers.status import CAUSE, AnyEnding, Status


class FitEnding(AnyEnding):
    SETTLED = Status.CONVERGED.value
    SMALL_GRADIENT = Status.CONVERGED + CAUSE
    MAX_STEPS = Status.MAX_STEPS.value
    NO_DESCENT = Status.LINE_SEARCH_FAILED.value
    PLATEAU = Status.LINE_SEARCH_FAILED + CAUSE
    BEYOND_THE_DTYPE = Status.LINE_SEARCH_FAILED + 2 * CAUSE
    SPOILED = Status.LINE_SEARCH_FAILED + 3 * CAUSE
    BAD_START = Status.NOT_FINITE.value
    BAD_JACOBIAN = Status.NOT_FINITE + CAUSE
    TOO_FEW_POINTS = Status.NOT_FINITE + 2 * CAUSE
    ROUNDING = Status.PRECISION_LIMIT.value

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    FitEnding.SETTLED: "The step that remains is negligible beside the standard errors.",
    FitEnding.SMALL_GRADIENT: "The cost's gradient is within gtol.",
    FitEnding.MAX_STEPS: "maxiter or maxfev was reached. Raise it, or start nearer to the answer.",
    FitEnding.NO_DESCENT: (
        "The cost does not fall, though the Jacobian promises that it will. Look for a kink or a "
        "NaN region next to x (a Poisson mean must stay positive), and add bounds to avoid it. "
        "Large numbers that cancel in the residuals do the same: subtract them first, or use "
        "float64."
    ),
    FitEnding.PLATEAU: (
        "x lies on a plateau, where a parameter has no effect on the model, as for a peak outside "
        "the data. Start nearer to the answer, or add bounds. The best value may lie at infinity."
    ),
    FitEnding.BEYOND_THE_DTYPE: (
        "At x some parameters are too nearly dependent for this dtype to find the minimum. Start "
        "nearer to the answer, centre the inputs (years, timestamps), or use float64."
    ),
    FitEnding.SPOILED: (
        "The rounding of float32 has spoiled this fit: the model's numbers are too large beside "
        "their differences, or the weights are too far apart. Subtract the offset from the inputs "
        "(timestamps, dates, wavelengths), or fit in float64: pass float64 data and a list as "
        "`p0` outside `jit` on a CPU, or set `jax_enable_x64`."
    ),
    FitEnding.BAD_START: (
        "The start, or a residual there, is NaN or infinite, a Poisson mean is negative, or a "
        "value that was traced is out of range. Evaluate the model at the start. Constants in SI "
        "may need float64."
    ),
    FitEnding.BAD_JACOBIAN: (
        "The Jacobian at the start is NaN or infinite, though the residuals are finite. Look for a "
        "parameter that starts just where a root, power or logarithm is infinitely steep, and "
        "start beside that. Constants in SI may need float64."
    ),
    FitEnding.TOO_FEW_POINTS: "Without the gaps, there are fewer points than free parameters.",
    FitEnding.ROUNDING: "x has settled as far as the rounding of its dtype allows.",
}
