"""A whole line search, when earlier links of the chain have changed the gradient.

Those links cannot be applied to a trial's gradient. So, as in `optax.lbfgs`, the search only
finds a length. The curvature learns from the step at the next call, which brings its gradient.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import dot, when
from jaxvq._interop.optax.endless import Watch, endless_trip, wake
from jaxvq._solvers.quasi_newton.descent import ANCHORING, SEARCHING, Descent, Machine
from jaxvq._updates.line_searches.base import LineSearch, Trial, Verdict


class _AlreadyJudged(LineSearch):
    """Accepts any finite trial."""

    search: LineSearch

    def start(self, dtype: Any) -> Any:
        return self.search.start(dtype)

    def judge(self, memory: Any, trial: Trial) -> tuple[Any, Verdict]:
        memory, verdict = self.search.judge(memory, trial)
        finite = jnp.isfinite(trial.rise) & jnp.isfinite(trial.slope)
        return memory, verdict._replace(accept=finite, fail=verdict.fail & ~finite)


def altered_search(
    machine: Machine,
    descent: Descent,
    watch: Watch,
    point: Array,
    value: Array,
    gradient: Array,
    altered: Array,
    fun: Callable[[Array], Array],
) -> tuple[Descent, Watch]:
    """The descent whose next trial is the step to take. `altered` is what became of `gradient`."""
    lenient = machine._replace(line_search=_AlreadyJudged(machine.line_search))

    def take_in(carry: tuple[Descent, Watch]) -> tuple[Descent, Watch]:
        return endless_trip(lenient, *carry, point, value, altered)

    descent, watch = take_in(wake(descent, watch, jnp.all(point == descent.x) & ~descent.done))
    descent, watch = when(descent.phase == ANCHORING, take_in, (descent, watch))
    # What a link has frozen stays, even if H once coupled it to the rest.
    descent = descent._replace(
        direction=jnp.where((altered == 0) & (gradient != 0), 0, descent.direction)
    )
    return descent._replace(step=_length(machine, descent, point, gradient, fun)), watch


def _length(
    machine: Machine, descent: Descent, point: Array, gradient: Array, fun: Callable[[Array], Array]
) -> Array:
    """A step that lowers the value, either as it is or with the links' change of its slope."""
    tilt = descent.slope - dot(gradient, descent.direction)
    # Only a slope that the links leave alone can say that the step should be longer.
    untouched = jnp.abs(tilt) <= 1e-3 * -descent.slope
    noise = float(jnp.finfo(point.dtype).eps) ** (2 / 3) * jnp.abs(descent.fun)

    def try_next(carry: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
        step, memory, _ = carry
        value, gradient = jax.value_and_grad(fun)(
            machine.layout.snap(point + step * descent.direction)
        )
        rise, slope = (
            value.astype(point.dtype) - descent.fun,
            dot(gradient, descent.direction) + tilt,
        )
        rise = jnp.where(
            jnp.abs(rise) <= noise,
            step * (descent.slope + slope) / 2,
            rise + step * jnp.fmin(tilt, 0),
        )
        slope = jnp.where(untouched, slope, jnp.maximum(slope, 0))
        trial = Trial(step, rise, descent.slope, slope, descent.nit)
        memory, verdict = machine.line_search.judge(memory, trial)
        failed = verdict.fail | verdict.unbounded
        step = jnp.where(verdict.accept, step, jnp.where(failed, 0, verdict.step))
        return step, memory, ~(verdict.accept | failed)

    ready = (descent.phase == SEARCHING) & jnp.all(point == descent.x)
    return lax.while_loop(lambda carry: carry[2], try_next, (descent.step, descent.search, ready))[
        0
    ]
