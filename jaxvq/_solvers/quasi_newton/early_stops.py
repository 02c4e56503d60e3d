"""The tests that only SciPy has."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import norm
from jaxvq._solvers.quasi_newton.endings import Ending
from jaxvq._solvers.quasi_newton.lane import SEARCHING, Lane


class EarlyStops(NamedTuple):
    """SciPy's further reasons to end a solve. None is no test."""

    ftol: float | None
    xrtol: float | None
    maxls: int | None

    def apply(self, before: Lane, lane: Lane, trials: Any) -> tuple[Lane, Array]:
        """The lane after a trip, ended if a test holds, and the rejected trials in its search."""
        eps, size = jnp.finfo(lane.x.dtype).eps, jnp.abs(lane.fun)
        stepped, goes_on = lane.nit > before.nit, ~lane.done
        trials = jnp.where(stepped | (before.phase != SEARCHING), 0, trials + 1)
        if self.ftol is not None:
            # A fall that rounding hides is not known to be small.
            fall = jnp.maximum(before.fun - lane.fun, eps * size)
            small = fall <= self.ftol * jnp.maximum(jnp.maximum(jnp.abs(before.fun), size), 1)
            lane = lane.in_phase(Ending.SMALL_FALL, goes_on & stepped & small)
        if self.xrtol is not None:
            small = norm(lane.x - before.x, 2) <= self.xrtol * (self.xrtol + norm(lane.x, 2))
            lane = lane.in_phase(Ending.SMALL_STEP, goes_on & stepped & small)
        if self.maxls is not None:
            # A search for a fall at the level of rounding is no failure: the solver judges that.
            failed = (trials >= self.maxls) & (-lane.slope * lane.step > eps**0.5 * size)
            lane = lane.in_phase(Ending.NO_DESCENT, (lane.phase == SEARCHING) & failed)
        return lane, trials
