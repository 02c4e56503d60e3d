"""What a constrained solve gives back."""

import numpy as np

from jaxvq._solvers.result import Result
from jaxvq._solvers.sqp.endings import ConstrainedEnding
from jaxvq._solvers.status import Status

_MOST_NAMES = 6


class ConstrainedResult(Result):
    """A `Result` whose messages speak of the constraints."""

    @property
    def message(self) -> str:
        return ConstrainedEnding.describe(self.status, self.ending).format(self._conflict())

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
