"""A root between two points of opposite sign, by Chandrupatla's method.

It interpolates where the inverse parabola through the last three points is monotone, and bisects
elsewhere (Advances in Engineering Software 28, 1997, 145–149).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import first_that_holds, select
from jaxvq._solvers.endings import Ending
from jaxvq._solvers.least_squares.lane import RUNNING
from jaxvq._solvers.program import Problem
from jaxvq._solvers.roots.system import RootFinding, Seen


class Bracket(NamedTuple):
    newest: Seen
    other: Seen
    """The end of the opposite sign."""
    trial: Array
    nfev: Array
    ending: Array


class Bracketing(RootFinding):
    """The problem's bounds are the bracket."""

    def start(self, problem: Problem) -> Any:
        blank, box = super().start(problem).last, self.box(problem)
        assert box is not None
        return Bracket(blank, blank, box.lower, jnp.int32(0), jnp.int32(RUNNING))

    def ask(self, problem: Problem, state: Any) -> Array:
        return self.layout.snap(state.trial)

    def _advanced(self, problem: Problem, state: Any) -> Any:
        settings, seen = self._settings(problem), self.see(problem, self.ask(problem, state))
        assert settings.box is not None
        stays = (_value(seen) > 0) == (_value(state.newest) > 0)
        is_kept = stays & (state.nfev >= 2)
        other, dropped = select(is_kept, (state.other, state.newest), (state.newest, state.other))
        (a, fa), (b, fb), (c, fc) = ((p.x[0], _value(p)) for p in (seen, other, dropped))

        along, rise = (a - b) / (c - b), (fa - fb) / (fc - fb)
        share = fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (
            fc - fb
        )
        is_monotone = (rise**2 < along) & ((1 - rise) ** 2 < 1 - along) & (state.nfev >= 2)
        info = jnp.finfo(a.dtype)
        best = jnp.where(jnp.abs(fa) < jnp.abs(fb), a, b)
        least = (2 * jnp.min(self.layout.eps()) * jnp.abs(best) + 2 * info.tiny) / jnp.abs(b - a)
        share = jnp.clip(jnp.where(is_monotone & jnp.isfinite(share), share, 0.5), least, 1 - least)
        trial = jnp.where(state.nfev == 0, settings.box.upper, a + 2 * share * (b / 2 - a / 2))

        # Beside a pole the slope is against the change of sign, and at a jump it is too slight.
        has_closed = (state.nfev > 0) & ~(least < 0.5)
        is_against = jnp.sign(seen.jacobian[0, 0]) * jnp.sign(fb - fa) * jnp.sign(b - a) < 0
        terms = jnp.where(has_closed, 8 * jnp.maximum(seen.terms, other.terms), seen.terms)
        holds = self.holds(seen._replace(terms=terms))[0] & ~is_against & jnp.isfinite(fa)
        is_zero = jnp.abs(fa) <= info.tiny
        is_zero |= (
            has_closed
            & (jnp.abs(a) < 8 * info.tiny)
            & ~is_against
            & (jnp.abs(fa) < info.eps * jnp.abs(fc))
        )
        outcomes = [
            (~jnp.asarray(settings.valid) | (jnp.isnan(fa) & (state.nfev < 2)), Ending.BAD_START),
            (is_zero | (holds & (state.nfev >= 2)), Ending.ROOT),
            ((state.nfev == 1) & stays, Ending.SAME_SIGN),
            (has_closed | jnp.isnan(fa), Ending.JUMP),
            (
                (state.nfev > settings.maxiter) | (state.nfev + 1 >= settings.maxfev),
                Ending.MAX_STEPS,
            ),
        ]
        ending = first_that_holds([(a, int(b)) for a, b in outcomes], jnp.int32(RUNNING))
        return Bracket(seen, other, trial, state.nfev + 1, ending)

    def result(self, problem: Problem, state: Any) -> Any:
        ending = jnp.where(self.done(state), state.ending, Ending.MAX_STEPS.value)
        return self.result_at(state.newest, jnp.maximum(state.nfev - 2, 0), state.nfev, ending)


def _value(seen: Seen) -> Array:
    return seen.residuals[0]
