"""A solve that is given up once it cannot matter. One that may be kept is polished to the end."""

import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import PyTree
from jaxvq._solvers.program import Evaluator, Footprint, Placement, Problem, Program
from jaxvq._solvers.status import Status

# A solve is taken to have at most this many of its recent falls still to go. It is large, as
# one that creeps past a saddle may fall a long way yet.
_FALLS_LEFT = 2000

# What is remembered of a fall after each later step, so that one short step ends nothing.
_MEMORY = 0.5


class Stakes(NamedTuple):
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


class State(NamedTuple):
    solve: Any
    x: Array
    value: Array
    fall: Array
    stride: Array
    is_level: Array


class Outcome(NamedTuple):
    x: PyTree
    rest: Any
    """The `Result`, but for its x."""
    stride: Array
    """The last step of each variable, or its longest since the value stopped changing."""

    @property
    def status(self) -> Array:
        return self.rest.status

    @property
    def result(self) -> Any:
        return self.rest._replace(x=self.x)


@dataclasses.dataclass(frozen=True)
class Loose(Program):
    """Another program, whose solve ends `STOPPED` if it is given up."""

    inner: Program
    descends: bool
    """Whether each step lowers the value. With constraints it need not, and nothing is given up."""

    @property
    def objective(self) -> Evaluator:  # type: ignore[override]
        return self.inner.objective

    def ask(self, problem: Problem, state: State) -> Array:
        return self.inner.ask(problem, state.solve)

    def start(self, problem: Problem) -> State:
        unknown = jnp.full_like(problem.stakes.resolution, jnp.inf)
        x = self.layout.flatten(problem.x0)
        return State(
            self.inner.start(problem),
            x,
            unknown,
            unknown,
            jnp.zeros_like(x),
            jnp.bool_(False),
        )

    def trip(self, problem: Problem, state: State) -> State:
        solve = self.inner.trip(problem, state.solve)
        so_far, steps = self.inner.result(problem, solve), state.solve.lane.nit
        x, value = self.layout.flatten(so_far.x), so_far.fun.astype(state.value.dtype)
        stepped = so_far.nit > steps
        is_level = state.value - value <= 8 * jnp.finfo(value.dtype).eps * jnp.abs(value)
        longest = jnp.where(is_level & state.is_level, state.stride, 0)
        stride = jnp.where(stepped, jnp.maximum(jnp.abs(x - state.x), longest), state.stride)
        earlier = jnp.where(steps == 0, 0, _MEMORY * state.fall)
        fall = jnp.where(stepped, jnp.maximum(state.value - value, earlier), state.fall)
        if self.descends:
            # The first steps are short for want of a scale, and not because the end is near.
            can_tell = stepped & (steps > 1) & ~self.inner.done(solve)
            is_idle = can_tell & problem.stakes.are_settled(value, _FALLS_LEFT * fall)
            solve = solve._replace(lane=solve.lane.in_phase(Status.STOPPED, is_idle))
        return State(solve, x, value, fall, stride, jnp.where(stepped, is_level, state.is_level))

    def review(self, problem: Problem, state: State) -> State:
        return state._replace(solve=self.inner.review(problem, state.solve))

    def result(self, problem: Problem, state: State) -> Outcome:
        result = self.inner.result(problem, state.solve)
        return Outcome(result.x, result._replace(x=None), state.stride)

    def evidence(self, problem: Problem, outcome: Outcome) -> tuple[PyTree, PyTree]:
        return self.inner.evidence(problem, outcome.result)

    def done(self, state: State) -> Array:
        return self.inner.done(state.solve)

    def in_review(self, state: State) -> Array:
        return self.inner.in_review(state.solve)

    def footprint(self, problem: Problem) -> Footprint:
        return self.inner.footprint(problem)

    @property
    def compiled(self) -> dict[Hashable, Any]:
        return self.inner.compiled.setdefault("loose", {})

    def placed(self, problem: Problem, placement: Placement) -> Problem:
        return self.inner.placed(problem, placement)
