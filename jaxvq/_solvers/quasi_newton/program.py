"""A minimisation as a `Program`: the solver's lane, the objective, and what is recorded."""

import dataclasses
from collections.abc import Hashable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import PyTree, norm, select
from jaxvq._solvers.program import Evaluator, Footprint, Placement, Problem, Program
from jaxvq._solvers.quasi_newton import lane as lanes
from jaxvq._solvers.quasi_newton import lifting
from jaxvq._solvers.quasi_newton.early_stops import EarlyStops
from jaxvq._solvers.quasi_newton.inverse_hessian import InverseHessian
from jaxvq._solvers.quasi_newton.lane import Lane
from jaxvq._solvers.quasi_newton.options import first_lane, machine_for
from jaxvq._solvers.quasi_newton.review import review
from jaxvq._solvers.quasi_newton.trip import trip
from jaxvq._solvers.result import Deferred, History, Result
from jaxvq._updates.storages import placed_storage

Form = Literal["matrix", "operator", "deferred"]
"""How a result holds `hess_inv`: as an array, an `InverseHessian` or a `Deferred`."""


class State(NamedTuple):
    lane: Lane
    value: Array
    gradient: Array
    """With `value`, the latest evaluation. A review reads its probes from here."""
    aux: PyTree
    history: History | None
    trials: Array | None = None
    """Rejected trials in this search, if `EarlyStops` count them."""
    lift: Array | None = None
    """The factor on the value that the lane sees. Tests in the user's units have none."""


@dataclasses.dataclass(frozen=True)
class Minimization(Program):
    objective: Evaluator
    hess_inv: Form | None
    history: int
    stops: EarlyStops | None = None

    def start(self, problem: Problem) -> State:
        lane = first_lane(
            problem.solver, problem.x0, problem.bounds, problem.hess_inv0, problem.x_scale
        )
        value, _, aux = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), self.objective.outputs)
        history = None
        if self.history:
            blank = jnp.full((self.history, lane.x.size), jnp.nan, lane.x.dtype)
            history = History(blank, blank[:, 0], blank[:, 0])
        trials = None if self.stops is None else jnp.int32(0)
        free_of_units = problem.solver.gtol is None and self.stops is None
        can_lift = free_of_units and self.objective.slope_eps is None
        lift = jnp.ones_like(lane.fun) if can_lift else None
        return State(lane, value, jnp.zeros_like(lane.x), aux, history, trials, lift)

    def ask(self, problem: Problem, state: State) -> Array:
        return lanes.ask(self._machine(problem, state), state.lane)

    def trip(self, problem: Problem, state: State) -> State:
        machine, lift = self._machine(problem, state), state.lift
        point = lanes.ask(machine, state.lane)
        value, gradient, aux = self.objective.evaluate(point, problem.inputs, lift)
        if lift is None:
            lane, accepted = trip(machine, state.lane, point, value, gradient)
        else:
            lane, accepted, lift = lifting.trip(machine, state.lane, lift, point, value, gradient)
        history, trials = state.history, state.trials
        if self.stops is not None:
            lane, trials = self.stops.apply(state.lane, lane, trials)
        if history is not None:
            shown = lifting.lowered(lane, lift)
            grad_norm = norm(lane.region.feasible(lane.x, -shown.jac), machine.norm)
            row = jnp.where(lane.nit > state.lane.nit, state.lane.nit, self.history)
            history = jax.tree.map(
                lambda rows, entry: rows.at[row].set(entry, mode="drop"),
                history,
                History(lane.x, shown.fun, grad_norm),
            )
        return State(lane, value, gradient, select(accepted, aux, state.aux), history, trials, lift)

    def review(self, problem: Problem, state: State) -> State:
        machine = self._machine(problem, state)
        point = lanes.ask(machine, state.lane)
        return state._replace(lane=review(machine, state.lane, point, state.value, state.gradient))

    def result(self, problem: Problem, state: State) -> Result:
        history = state.history
        if history is not None:
            history = history._replace(x=jax.vmap(self.objective.layout.unflatten)(history.x))
        machine, lane = self._machine(problem, state), lifting.lowered(state.lane, state.lift)
        result = lanes.result(machine, lane, self.hess_inv == "matrix")
        if self.hess_inv in ("operator", "deferred"):
            held: Any = InverseHessian.of(machine, lane)
            result = result._replace(
                hess_inv=held if self.hess_inv == "operator" else Deferred(held)
            )
        return result._replace(aux=state.aux, history=history)

    def evidence(self, problem: Problem, result: Result) -> tuple[PyTree, PyTree]:
        layout = self.objective.layout
        value, gradient, aux = self.objective.evaluate(layout.flatten(result.x), problem.inputs)
        found = value.astype(result.fun.dtype), layout.unflatten_gradient(gradient), aux
        return (result.fun, result.jac, result.aux), found

    def done(self, state: State) -> Array:
        return state.lane.done

    def in_review(self, state: State) -> Array:
        return state.lane.in_review

    def footprint(self, problem: Problem) -> Footprint:
        layout, storage = self.objective.layout, problem.solver.storage
        rows = 2 * getattr(storage, "size", layout.size / 2) + self.history
        state_bytes = int(rows * layout.size) * layout.dtype.itemsize
        return Footprint(layout.size, state_bytes, self.objective.largest_array)

    @property
    def compiled(self) -> dict[Hashable, Any]:
        key = self.hess_inv, self.history, self.stops
        return self.objective.programs.setdefault(key, {})

    def placed(self, problem: Problem, placement: Placement) -> Problem:
        storage = placed_storage(problem.solver.storage, self.objective.layout.size, placement)
        return problem._replace(solver=problem.solver._replace(storage=storage))

    def _machine(self, problem: Problem, state: State) -> lanes.Machine:
        machine = machine_for(problem.solver, self.objective.layout)
        machine = machine._replace(doubts_zero=self.objective.may_be_negative)
        return machine if state.lift is None else machine._replace(gtol=machine.gtol * state.lift)
