"""A lane, with what a driver records beside it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvq._arrays import PyTree, norm, select
from jaxvq._drivers.objective import Objective
from jaxvq._drivers.problem import Problem, Wishes
from jaxvq._solver import lane as lanes
from jaxvq._solver.lane import Lane
from jaxvq._solver.result import History, Result
from jaxvq._solver.review import review
from jaxvq._solver.solver import first_lane, machine_for
from jaxvq._solver.trip import trip


class Track(NamedTuple):
    lane: Lane
    value: Array
    gradient: Array
    """With `value`, the latest evaluation. A review reads its probes from here."""
    aux: PyTree
    history: History | None


class Runner(NamedTuple):
    """The functions of one track. Drivers decide when, and on how many at once, they run."""

    objective: Objective
    wishes: Wishes

    def start(self, problem: Problem) -> Track:
        lane = first_lane(problem.solver, problem.x0, problem.bounds, problem.hess_inv0)
        value, aux = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), self.objective.outputs)
        history = None
        if self.wishes.history:
            blank = jnp.full((self.wishes.history, lane.x.size), jnp.nan, lane.x.dtype)
            history = History(blank, blank[:, 0], blank[:, 0])
        return Track(lane, value, jnp.zeros_like(lane.x), aux, history)

    def ask(self, problem: Problem, track: Track) -> Array:
        return lanes.ask(self._machine(problem), track.lane)

    def evaluate(self, problem: Problem, point: Array) -> tuple[Array, Array, PyTree]:
        return self.objective.evaluate(point, problem.inputs)

    def tell(
        self,
        problem: Problem,
        track: Track,
        point: Array,
        value: Array,
        gradient: Array,
        aux: PyTree,
    ) -> Track:
        machine = self._machine(problem)
        lane, accepted = trip(machine, track.lane, point, value, gradient)
        history = track.history
        if history is not None:
            grad_norm = norm(lane.region.feasible(lane.x, -lane.jac), machine.norm)
            row = jnp.where(lane.nit > track.lane.nit, track.lane.nit, self.wishes.history)
            history = jax.tree.map(
                lambda rows, entry: rows.at[row].set(entry, mode="drop"),
                history,
                History(lane.x, lane.fun, grad_norm),
            )
        return Track(lane, value, gradient, select(accepted, aux, track.aux), history)

    def review(self, problem: Problem, track: Track) -> Track:
        machine, point = self._machine(problem), self.ask(problem, track)
        return track._replace(lane=review(machine, track.lane, point, track.value, track.gradient))

    def result(self, problem: Problem, track: Track) -> Result:
        history = track.history
        if history is not None:
            history = history._replace(x=jax.vmap(self.objective.layout.unflatten)(history.x))
        result = lanes.result(self._machine(problem), track.lane, self.wishes.keep_hess_inv)
        return result._replace(aux=track.aux, history=history)

    def _machine(self, problem: Problem) -> lanes.Machine:
        return machine_for(problem.solver, self.objective.layout)
