"""Roots: of a system from a start, and of one equation inside a bracket."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import PyTree, max_norm, promoting, select
from jaxvq._solvers.certificate.site import pattern
from jaxvq._solvers.endings import Ending, first_ending, status_of
from jaxvq._solvers.least_squares import descent
from jaxvq._solvers.least_squares.descent import RUNNING, FitState, step
from jaxvq._solvers.least_squares.linearization import linearize
from jaxvq._solvers.least_squares.losses import Points
from jaxvq._solvers.least_squares.program import Fitting
from jaxvq._solvers.program import Problem, Program
from jaxvq._solvers.result import Result

# A root of a system, by the steps of a fit to zero, with each equation in units of its terms.
#
# It succeeds only where every equation holds to the rounding of its terms. Where the fit stalls it
# starts again, in new units if the terms have changed, and otherwise from a point nearby.

# Beside a pole, or far out, the terms are so large that anything is within their rounding. So a
# residual must also be below this share of the terms that it began with.
_SHRUNK = 1e-3

# Units are stale once the terms of two equations have changed by factors this far apart.
_STALE = 100

# The shares of x by which the later starts are moved, and the most starts of any kind.
_NUDGES, _MOST_STARTS = (1e-3, 1.0), 12


class Equations(NamedTuple):
    x: Array
    residuals: Array
    terms: Array
    jacobian: Array
    """With a row for each variable."""


class RootState(NamedTuple):
    lane: FitState
    last: Equations
    """At the fit's accepted point."""
    best: Equations
    """At the stall with the least residuals."""
    units: Array
    first_units: Array
    peak: Array
    """The largest size of each variable, since it was last tried at zero."""
    starts: Array
    nudges: Array
    nit: Array
    nfev: Array
    ending: Array


@dataclasses.dataclass(frozen=True)
class RootFinding(Fitting):
    """Its objective gives the size of each residual's terms as the `data`."""

    loss: str = "linear"
    is_absolute: bool = True
    needs_enough_points: bool = False

    def passes(self, problem: Problem, is_traced: bool) -> list[Program]:
        return [self]

    def start(self, problem: Problem) -> Any:
        lane, zero = super().start(problem), jnp.int32(0)
        x = lane.trial.x
        blank = jnp.zeros(self.objective.outputs[0].prediction.shape, self.layout.dtype)
        seen = Equations(x, blank + jnp.inf, blank, jnp.zeros_like(x, shape=(x.size, blank.size)))
        return RootState(
            lane, seen, seen, blank, blank, jnp.abs(x), zero, zero, zero, zero, zero + RUNNING
        )

    def ask(self, problem: Problem, state: Any) -> Array:
        return self.layout.snap(state.lane.trial.x)

    @promoting
    def step(self, problem: Problem, state: Any) -> Any:
        return select(self.done(state), state, self._advanced(problem, state))

    def _advanced(self, problem: Problem, state: Any) -> Any:
        settings, lane = self._settings(problem), state.lane
        seen, is_first = self.see(problem, self.ask(problem, state)), state.nfev == 0
        units = jnp.where(lane.nfev == 0, _units(seen), state.units)
        first_units, weight = jnp.where(is_first, units, state.first_units), 1 / units
        sizes = jnp.int32(units.size), jnp.sum(seen.terms * weight) / units.size**0.5
        points, rows = Points(seen.residuals * weight), [seen.jacobian * weight[None, :]]
        model = linearize(
            seen.x, points, rows, "linear", settings.box, settings.eps, settings.in_kernel, sizes
        )
        after = step(settings, lane, model)
        is_accepted = (after.nit > lane.nit) | ((lane.nfev == 0) & model.is_finite)

        # A value that has no terms left has underflowed, unless a short step or a zero led to it.
        is_near = is_first | jnp.any((seen.x == 0) & (state.last.x != 0))
        is_near |= jnp.all(jnp.abs(seen.x - state.last.x) <= self.eps**0.5 * jnp.abs(seen.x))
        least = float(jnp.finfo(units.dtype).tiny) / self.eps
        is_faint = (seen.terms < least) & ~is_near & (state.last.terms > 0)
        is_small = self.holds(seen) & (jnp.abs(seen.residuals) <= _SHRUNK * first_units)
        is_root = jnp.all(is_small & ~is_faint) & jnp.all(jnp.isfinite(seen.x))

        state = state._replace(
            lane=after,
            last=select(is_accepted | is_root | is_first, seen, state.last),
            units=units,
            first_units=first_units,
            nit=state.nit + (after.nit - lane.nit),
            nfev=state.nfev + 1,
        )
        has_stalled = (after.ending != RUNNING) & ~is_root
        state = lax.cond(has_stalled, lambda: self._again(problem, state), lambda: state)
        # A variable that heads for zero never gets there by steps, nor do its terms vanish.
        x = state.lane.trial.x
        is_zero = jnp.abs(x) < self.eps**0.25 * state.peak
        is_zero &= has_stalled | jnp.any(jnp.abs(x) < 4 * self.eps * state.peak)
        x = jnp.where(is_zero, 0, x)
        trial = state.lane.trial._replace(x=x if settings.box is None else settings.box.project(x))
        outcomes = [
            (~jnp.asarray(settings.valid), Ending.BAD_START),
            (is_root, Ending.ROOT),
            (is_first & ~jnp.all(jnp.isfinite(seen.residuals)), Ending.BAD_START),
            (is_accepted & jnp.any(is_faint & (seen.x != 0).all()), Ending.PLATEAU),
            ((state.nudges > len(_NUDGES)) | (state.starts >= _MOST_STARTS), Ending.NO_ROOT),
            ((state.nit >= settings.maxiter) | (state.nfev >= settings.maxfev), Ending.MAX_STEPS),
        ]
        return state._replace(
            lane=state.lane._replace(trial=trial),
            peak=jnp.where(is_zero, 0, jnp.maximum(state.peak, jnp.abs(state.last.x))),
            ending=first_ending(outcomes, RUNNING),
        )

    def see(self, problem: Problem, x: Array) -> Equations:
        points, rows = self.objective.evaluate(x, problem.inputs)
        return Equations(x, points.prediction, points.data, jnp.concatenate(rows))

    def holds(self, seen: Equations) -> Array:
        """A function on the host shows only its terms in x, so it is held to fewer digits."""
        return jnp.abs(seen.residuals) <= 2 * self.eps * seen.terms

    def _again(self, problem: Problem, state: RootState) -> RootState:
        last, best = state.last, state.best
        misses = (jnp.sum((a.residuals / state.units) ** 2) for a in (last, best))
        now, before = misses
        change = _units(last) / state.units
        is_stale = jnp.max(change) > _STALE * jnp.min(change)
        size = jnp.where(last.x != 0, jnp.abs(last.x), jnp.where(state.peak > 0, state.peak, 1))
        share = jnp.where(state.nudges == 0, _NUDGES[0], jnp.asarray(_NUDGES[1], size.dtype))
        nudge = share * size * (pattern(size.size, size) * 0.5 - 1) * (1 - 2 * state.nudges)
        box = self.box(problem)
        nudge = nudge if box is None else box.inward(last.x, nudge)
        return state._replace(
            lane=descent.first_state(last.x + jnp.where(is_stale, 0, nudge)),
            best=select(~(before <= now), last, best),
            starts=state.starts + 1,
            nudges=state.nudges + ~is_stale,
        )

    def result(self, problem: Problem, state: Any) -> Any:
        ending = jnp.where(state.ending == RUNNING, Ending.MAX_STEPS.value, state.ending)
        seen = select(ending == Ending.NO_ROOT.value, state.best, state.last)
        return self.result_at(seen, state.nit, state.nfev, ending)

    def result_at(self, seen: Equations, nit: Array, nfev: Array, ending: Array) -> Result:
        x, jacobian = self.layout.unflatten(seen.x), seen.jacobian.T
        return Result(
            x, seen.residuals, jacobian, None, nit, nfev, status_of(ending), ending=ending
        )

    def evidence(self, problem: Problem, result: Any) -> tuple[PyTree, PyTree]:
        seen = self.see(problem, self.layout.flatten(result.x))
        return (result.fun, result.jac), (seen.residuals, seen.jacobian.T)

    def done(self, state: Any) -> Array:
        return state.ending != RUNNING


def _units(seen: Equations) -> Array:
    """Of each equation. One that vanishes with all its terms is measured by its slopes."""
    size = seen.terms + jnp.abs(seen.residuals)
    reach = jnp.where(max_norm(seen.x) > 0, max_norm(seen.x), 1)
    slopes = reach * jnp.sum(jnp.abs(seen.jacobian), axis=0)
    least = jnp.finfo(size.dtype).tiny
    return jnp.where(
        size > least, size, jnp.where((slopes > least) & (slopes < jnp.inf), slopes, 1)
    )


# A root between two points of opposite sign, by Chandrupatla's method.
#
# It interpolates where the inverse parabola through the last three points is monotone, and bisects
# elsewhere (Advances in Engineering Software 28, 1997, 145–149).


class SignChange(NamedTuple):
    newest: Equations
    other: Equations
    """The end of the opposite sign."""
    trial: Array
    nfev: Array
    ending: Array


class Bracketing(RootFinding):
    """The problem's bounds are the bracket."""

    def start(self, problem: Problem) -> Any:
        blank, box = super().start(problem).last, self.box(problem)
        assert box is not None
        return SignChange(blank, blank, box.lower, jnp.int32(0), jnp.int32(RUNNING))

    def ask(self, problem: Problem, state: Any) -> Array:
        return self.layout.snap(state.trial)

    def _advanced(self, problem: Problem, state: Any) -> Any:
        settings, seen = self._settings(problem), self.see(problem, self.ask(problem, state))
        assert settings.box is not None
        stays = (_residual(seen) > 0) == (_residual(state.newest) > 0)
        is_kept = stays & (state.nfev >= 2)
        other, dropped = select(is_kept, (state.other, state.newest), (state.newest, state.other))
        (a, fa), (b, fb), (c, fc) = ((p.x[0], _residual(p)) for p in (seen, other, dropped))

        along, rise = (a - b) / (c - b), (fa - fb) / (fc - fb)
        share = fa / (fb - fa) * fc / (fb - fc)
        share += (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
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
        is_at_zero = has_closed & (jnp.abs(a) < 8 * info.tiny) & ~is_against
        is_zero |= is_at_zero & (jnp.abs(fa) < info.eps * jnp.abs(fc))
        is_spent = (state.nfev > settings.maxiter) | (state.nfev + 1 >= settings.maxfev)
        outcomes = [
            (~jnp.asarray(settings.valid) | (jnp.isnan(fa) & (state.nfev < 2)), Ending.BAD_START),
            (is_zero | (holds & (state.nfev >= 2)), Ending.ROOT),
            ((state.nfev == 1) & stays, Ending.SAME_SIGN),
            (has_closed | jnp.isnan(fa), Ending.JUMP),
            (is_spent, Ending.MAX_STEPS),
        ]
        ending = first_ending(outcomes, RUNNING)
        return SignChange(seen, other, trial, state.nfev + 1, ending)

    def result(self, problem: Problem, state: Any) -> Any:
        ending = jnp.where(self.done(state), state.ending, Ending.MAX_STEPS.value)
        return self.result_at(state.newest, jnp.maximum(state.nfev - 2, 0), state.nfev, ending)


def _residual(seen: Equations) -> Array:
    return seen.residuals[0]
