"""A descent that is given up once it cannot matter. Only one that may be kept is certified."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import PyTree
from jaxvq._solvers.endings import Status
from jaxvq._solvers.program import Problem, Program, Wrapper

# A solve is taken to have at most this many of its recent falls still to go. It is large, as
# one that creeps past a saddle may fall a long way yet.
_FALLS_LEFT = 2000

# What is remembered of a fall after each later step, so that one short step ends nothing.
_MEMORY = 0.5


class Cutoffs(NamedTuple):
    """The values that decide what becomes of an end."""

    kept_below: Array
    taken_below: Array
    """Its walker moves to an end below this."""
    resolution: Array
    """How closely a walker needs to know its value."""

    def are_settled(self, value: Array, left: Array) -> Array:
        """Whether a further fall of `left` would change nothing."""
        matters = jnp.maximum(value - self.taken_below, self.resolution)
        return left < jnp.minimum(value - self.kept_below, matters)


class PrunedState(NamedTuple):
    state: Any
    fall: Array


@dataclasses.dataclass(frozen=True)
class Pruned(Wrapper):
    """A minimisation without constraints, which ends `STOPPED` if it is given up."""

    inner: Program

    def passes(self, problem: Problem, is_traced: bool) -> list[Program]:
        first, *later = self.inner.passes(problem, is_traced)
        return [Pruned(first), *later]

    def ask(self, problem: Problem, watched: PrunedState) -> Array:
        return self.inner.ask(problem, watched.state)

    def start(self, problem: Problem) -> PrunedState:
        return PrunedState(self.inner.start(problem), jnp.zeros_like(problem.cutoffs.resolution))

    def step(self, problem: Problem, watched: PrunedState) -> PrunedState:
        state = self.inner.step(problem, watched.state)
        before, after = watched.state.solve.descent, state.solve.descent
        stepped = after.nit > before.nit
        fall = jnp.maximum(before.fun - after.fun, _MEMORY * watched.fall)
        # The first steps are short for want of a scale, and not because the end is near.
        is_idle = stepped & (before.nit > 1) & ~self.inner.done(state)
        is_idle &= problem.cutoffs.are_settled(after.fun, _FALLS_LEFT * fall)
        is_idle |= state.solve.is_waiting & (after.fun > problem.cutoffs.kept_below)
        solve = state.solve._replace(descent=after.in_phase(Status.STOPPED, is_idle))
        return PrunedState(state._replace(solve=solve), jnp.where(stepped, fall, watched.fall))

    def slow_step(self, problem: Problem, watched: PrunedState) -> PrunedState:
        return watched._replace(state=self.inner.slow_step(problem, watched.state))

    def result(self, problem: Problem, watched: PrunedState) -> PyTree:
        return self.inner.result(problem, watched.state)

    def done(self, watched: PrunedState) -> Array:
        return self.inner.done(watched.state)

    def is_waiting(self, watched: PrunedState) -> Array:
        return self.inner.is_waiting(watched.state)
