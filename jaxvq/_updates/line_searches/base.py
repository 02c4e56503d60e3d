"""What the solver asks of a line search."""

from typing import Any, NamedTuple

from jax import Array

from jaxvq._common import checks
from jaxvq._common.arrays import Scalar
from jaxvq._common.checks import Flag
from jaxvq._common.node import Node


class Trial(NamedTuple):
    """One evaluation along the line. A search sees these scalars and no vector."""

    step: Array
    rise: Array
    """The value here less the value at step 0, or its estimate from slopes below rounding."""
    slope0: Array
    """The slope at step 0. It is zero if `step` was too small to move the point."""
    slope: Array
    nit: Array
    """How many steps the solve has taken."""


class Verdict(NamedTuple):
    """Take the trial, give up, or (if all three are false) try `step` next."""

    accept: Array
    fail: Array
    unbounded: Array
    step: Array


class LineSearch(Node):
    """A search is a memory of scalars, and a function that judges one trial."""

    @property
    def scale_free(self) -> bool:
        """Whether the solver may choose the scale of H₀. If not, H₀ is the identity."""
        return True

    @property
    def first_step(self) -> Scalar:
        return 1.0

    def check(self) -> Flag:
        """Whether the parameters are in range."""
        return True

    def start(self, dtype: Any) -> Any:
        """The memory of a search that has seen no trial."""
        raise NotImplementedError

    def judge(self, memory: Any, trial: Trial) -> tuple[Any, Verdict]:
        raise NotImplementedError


def check_search(name: str, value: object) -> None:
    checks.instance(name, value, LineSearch, "a line search such as `jaxvq.Wolfe()`")
