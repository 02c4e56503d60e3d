"""What releases 0.1 to 0.3 pickled. `upgrade` turns the parts of a state into today's."""

from collections import namedtuple
from typing import Any

from jaxvq._solvers.endings import Ending
from jaxvq._solvers.least_squares import fit
from jaxvq._solvers.sqp import result

_FIELDS = "x fun jac curvature direction slope step search phase nit nfev first_fun length unscaled"
Lane = namedtuple(  # type: ignore[misc]
    "Lane",
    f"{_FIELDS} best idle review box units settling origin survey safe_step",
    defaults=[None, None, None, None, None],
)
Progress = namedtuple("Progress", "fun grad_norm")
Record = namedtuple("Record", "noise last strikes rest")
Review = namedtuple("Review", "reach response noise last strikes rest")
Units = namedtuple("Units", "x per_x per_gradient per_value")
Origin = namedtuple("Origin", "x size chosen")


def _notes(*_: Any) -> None:
    """Those of a stopping test, which the certificate does without."""


class Settling:
    __new__ = _notes  # type: ignore[assignment]


Survey = Basis = Settling


def _renumbered(today: type) -> type:
    """A class that unpickles as `today`'s. These results had the numbers of two endings swapped."""

    def restore(self: Any, fields: dict[str, Any]) -> None:
        ending = fields["ending"]
        is_swapped = (ending == Ending.SETTLED.value) | (ending == Ending.SMALL_GRADIENT.value)
        vars(self).update(
            fields, ending=ending ^ is_swapped.astype(ending.dtype) * Ending.SETTLED.value
        )
        object.__setattr__(self, "__class__", today)

    return type(today.__name__, (today,), {"__setstate__": restore})


Fit, ConstrainedResult = map(_renumbered, (fit.Fit, result.ConstrainedResult))
