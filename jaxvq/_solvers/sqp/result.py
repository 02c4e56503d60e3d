"""What a constrained solve gives back."""

import numpy as np

from jaxvq._solvers.endings import MESSAGES, Ending, Status, describe
from jaxvq._solvers.result import Result

_MOST_NAMES = 6

# That of `INFEASIBLE` has a place for the names of the constraints.
_MESSAGES = {
    **MESSAGES,
    Ending.SETTLED: "The constraints hold, and x is a minimum along them.",
    Ending.SMALL_GRADIENT: ("The constraints hold, and the Lagrangian's gradient is within gtol."),
    Ending.MAX_STEPS: (
        "maxiter or maxfev was reached, and the constraints may not hold yet: see maxcv. Raise "
        "the limit, or continue from x."
    ),
    Ending.NO_DESCENT: (
        "No step lowers the value or the violations, though the derivatives promise one. Look for "
        "a kink, a NaN region next to x, noise, or a wrong derivative, in the objective and in the "
        "constraints. They may not hold at x: see maxcv."
    ),
    Ending.BAD_START: (
        "The start, or the value or a constraint there, is NaN or infinite, or a side or an option "
        "that was traced is out of range. Evaluate the objective and the constraints at x0."
    ),
    Ending.BAD_GRADIENT: (
        "A derivative of the objective or of a constraint is NaN or infinite at x0, though the "
        "values are finite. Look for a root, norm or logarithm of zero, and start away from it."
    ),
    Ending.UNBOUNDED: (
        "The objective falls without end while the constraints hold. Check its sign, or add bounds."
    ),
    Ending.ROUNDING: (
        "The constraints hold, and x is a minimum as closely as rounding can place it."
    ),
    Ending.STOPPED: "The callback asked to stop. The constraints may not hold yet.",
    Ending.INFEASIBLE: (
        "No point near x, within the bounds, meets {}. Check the sides. If some point does meet "
        "them, start nearer to it."
    ),
}


class ConstrainedResult(Result):
    """A `Result` whose messages speak of the constraints."""

    @property
    def message(self) -> str:
        return describe(self.status, self.ending, _MESSAGES).format(self._conflict())

    def _conflict(self) -> str:
        """The constraints that pull against each other, in any lane that is infeasible."""
        infeasible, names = np.asarray(self.status) == Status.INFEASIBLE, []
        for k, multipliers in enumerate(self.multipliers or ()):
            pulls = np.any(np.asarray(multipliers)[infeasible] != 0, axis=0)
            places = [", ".join(map(str, place)) for place in np.argwhere(pulls)]
            entries = f" at {_listed([f'[{place}]' for place in places])}" if pulls.size > 1 else ""
            names += [f"constraints[{k}]{entries}"] * bool(places)
        return _listed(names) + " together" * (len(names) > 1)


def _listed(names: list[str]) -> str:
    if len(names) > _MOST_NAMES:
        names = [*names[: _MOST_NAMES - 1], f"{len(names) - _MOST_NAMES + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
