"""The statuses that all machines share. A machine's endings are these with a cause."""

import enum
from typing import Any

import numpy as np
from jax import Array


class Status(enum.IntEnum):
    """Why a solve ended. `CONVERGED` and `PRECISION_LIMIT` are the two successes."""

    CONVERGED = 0
    """The stopping test holds at `x`."""
    MAX_STEPS = 1
    """`maxiter` or `maxfev` was reached."""
    LINE_SEARCH_FAILED = 2
    """The value does not fall, though `x` has not settled. `message` names the likely cause."""
    NOT_FINITE = 3
    """The start, or the value or gradient there, is not finite, or a traced option is invalid."""
    UNBOUNDED = 4
    """The objective falls without end."""
    PRECISION_LIMIT = 5
    """The gradient test is out of the dtype's reach, and `x` is stationary to rounding."""
    STOPPED = 6
    """The callback asked to stop."""
    INFEASIBLE = 7
    """The constraints are violated at `x`, and no nearby point violates them less."""


CAUSE = 8
"""An ending is status + CAUSE·cause, so every `Status` is an ending too."""


class AnyEnding(enum.IntEnum):
    """The base of each machine's endings."""

    @property
    def status(self) -> Status:
        return Status(self % CAUSE)

    @property
    def message(self) -> str:
        raise NotImplementedError

    @classmethod
    def describe(cls, status: Any, ending: Any) -> str:
        """The message of a solve, or a line for each ending in a batch.

        `status` has the last word, since a callback sets it alone and 0.1.0 stored no `ending`.
        """
        codes = np.asarray(status if ending is None else ending)
        codes = np.where(codes % CAUSE == np.asarray(status), codes, np.asarray(status))
        if np.ndim(codes) == 0:
            return cls(int(codes)).message
        found, counts = np.unique(codes, return_counts=True)
        pairs = zip(counts.tolist(), map(cls, found.tolist()), strict=True)
        return "\n".join(f"{count} {one.status.name}: {one.message}" for count, one in pairs)


def status_of(ending: Array) -> Array:
    return ending & (CAUSE - 1)


def is_success(ending: Array) -> Array:
    status = status_of(ending)
    return (status == Status.CONVERGED.value) | (status == Status.PRECISION_LIMIT.value)
