"""A minimisation as `Program`s: a lean descent, Newton's test, and the rest for who needs it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import PyTree, norm, promoting, select, zeros_like
from jaxvq._solvers import certificate
from jaxvq._solvers.certificate import Point, Precision
from jaxvq._solvers.certificate.hessian import Krylov, Regular, Shifted, Whole
from jaxvq._solvers.certificate.site import Record, runs_away
from jaxvq._solvers.endings import Ending, Status, is_any, status_of
from jaxvq._solvers.program import Footprint, Handover, InFloat64, Placement, Problem, Program
from jaxvq._solvers.quasi_newton import descent as descents
from jaxvq._solvers.quasi_newton import rounds
from jaxvq._solvers.quasi_newton.descent import (
    EVALUATING_X,
    SEARCHING,
    Descent,
    Machine,
    first_descent,
    machine_for,
)
from jaxvq._solvers.quasi_newton.rounds import Solve
from jaxvq._solvers.result import Deferred, History, InverseHessian, Result
from jaxvq._updates.storages import LIMITED_FROM, LimitedMemory, placed_storage

Form = Literal["matrix", "operator", "deferred"]
"""How a result holds `hess_inv`: as an array, an `InverseHessian` or a `Deferred`."""

_TINY = 1e-30


class EarlyStops(NamedTuple):
    """SciPy's further reasons to end a solve. None is no test."""

    ftol: float | None
    xrtol: float | None
    maxls: int | None

    def apply(self, before: Descent, after: Descent, trials: Any) -> tuple[Descent, Array]:
        """The descent, ended if a test holds, and the rejected trials in its search."""
        eps, size = jnp.finfo(after.x.dtype).eps, jnp.abs(after.fun)
        stepped, searching = after.nit > before.nit, after.phase == SEARCHING
        trials = jnp.where(stepped | (before.phase != SEARCHING), 0, trials + 1)
        if self.ftol is not None:
            # A fall that rounding hides is not known to be small.
            fall = jnp.maximum(before.fun - after.fun, eps * size)
            small = fall <= self.ftol * jnp.maximum(jnp.maximum(jnp.abs(before.fun), size), 1)
            after = after.in_phase(Ending.SMALL_FALL, searching & stepped & small)
        if self.xrtol is not None:
            small = norm(after.x - before.x, 2) <= self.xrtol * (self.xrtol + norm(after.x, 2))
            after = after.in_phase(Ending.SMALL_STEP, searching & stepped & small)
        if self.maxls is not None:
            # The certificate judges a search for a fall at the level of rounding.
            failed = (trials >= self.maxls) & (-after.slope * after.step > eps**0.5 * size)
            after = after.in_phase(Ending.NO_DESCENT, (after.phase == SEARCHING) & failed)
        return after, trials


class State(NamedTuple):
    solve: Solve
    history: History | None
    trials: Array | None
    """Rejected trials in this search, if `EarlyStops` count them."""


class Notes(NamedTuple):
    """What a later pass needs beside the result so far."""

    unit: Array
    first_fun: Array
    spread: Array | None
    """The roots of H's diagonal."""
    slack: Array | None = None


@dataclasses.dataclass(frozen=True)
class Minimization(Program):
    """All of a solve in one program, which takes it up from `problem.earlier` if there is that."""

    objective: Any
    hess_inv: Form | None
    history: int
    stops: EarlyStops | None = None

    def passes(self, problem: Problem, is_traced: bool) -> list[Program]:
        """With limited memory the certificate needs the descent's H, so they share a pass."""
        if self.is_on_the_host:
            return [self]
        fields, n = (self.objective, self.hess_inv, self.history, self.stops), self.layout.size
        passes: list[Program] = [self]
        if n <= LIMITED_FROM and not isinstance(problem.solver.storage, LimitedMemory):
            shortcuts = [NewtonTest, SymmetryTest][: 1 + (n <= certificate.WHOLE_UP_TO)]
            if is_traced:
                # Under `jit` every pass is compiled, so only one shortcut is kept. Few small
                # problems have symmetries.
                shortcuts = [shortcuts[-1 if n > 8 else 0]]
            shortcuts *= self.objective.has_products and problem.solver.gtol is None
            passes = [*(each(*fields) for each in (FirstDescent, *shortcuts)), self]
        if self._precision.eps > 1e-10:
            passes += [InFloat64(self, Refinement(self.objective.widened, *fields[1:]))]
        return passes

    def takes_up(self, so_far: Result) -> Array:
        return rounds.is_pending(so_far.ending)

    def start(self, problem: Problem) -> State:
        machine, descent = self._machine(problem), self._first(problem)
        aux, history = zeros_like(self.objective.outputs[2]), first_history(self, problem)
        # On the host, a variable that is of no use cannot be told from one on a plateau.
        origin = jnp.where(self.is_on_the_host, jnp.nan, descent.x)
        record = Record.first(origin, problem.earlier is None)
        if problem.earlier is not None:
            so_far, notes = problem.earlier
            descent, spread = self._resumed(descent, so_far, notes), notes.spread
            if spread is None:
                spread = notes.unit * lax.rsqrt(jnp.abs(notes.first_fun) + _TINY)
            descent = descent._replace(curvature=machine.curvature(spread**2))
            record = record._replace(slack=notes.slack)
            aux = aux if so_far.aux is None else so_far.aux
            if self.is_on_the_host:
                # It must be told the gradient at x, and is then examined at once.
                descent = descent.in_phase(EVALUATING_X, rounds.is_pending(descent.phase))
                record = record._replace(due=0 * record.due)
        solve = Solve(descent, record, aux)
        if self.is_on_the_host:
            solve = rounds.for_telling(machine, self._precision, solve)
        return State(solve, history, None if self.stops is None else jnp.int32(0))

    def ask(self, problem: Problem, state: State) -> Array:
        if self.is_on_the_host:
            return rounds.ask(self._machine(problem), self._precision, state.solve)
        return descents.ask(self._machine(problem), state.solve.descent)

    def step(self, problem: Problem, state: State) -> State:
        machine, point = self._machine(problem), self.ask(problem, state)
        seen = Point(point, *self.objective.evaluate(point, problem.inputs))
        take_in = rounds.tell if self.is_on_the_host else rounds.step
        solve = take_in(machine, self._precision, state.solve, seen)
        if self.stops is not None:
            descent, trials = self.stops.apply(state.solve.descent, solve.descent, state.trials)
            solve, state = solve._replace(descent=descent), state._replace(trials=trials)
        return _recorded(machine, state, solve)

    def slow_step(self, problem: Problem, state: State) -> State:
        if self.is_on_the_host:
            return state
        machine, descent = self._machine(problem), state.solve.descent
        here, visit, times = self._probed(problem, descent)
        # A variable that has had no effect so far may have underflowed, or may be of no use at all.
        is_idle = (here.gradient == 0) & (here.x == state.solve.record.origin)
        depends = functools.partial(self.objective.depends_on, is_idle, here.x, problem.inputs)
        is_hidden = lax.cond(jnp.any(is_idle), depends, lambda: jnp.bool_(False))
        record, keeps_inverse = state.solve.record, self.hess_inv is not None
        record = record._replace(origin=jnp.where(is_hidden, jnp.nan, record.origin))
        solve = state.solve._replace(record=record)
        solve = rounds.certify(machine, self._precision, solve, here, visit, times, keeps_inverse)
        return _recorded(machine, state, solve)

    def result(self, problem: Problem, state: State) -> Any:
        machine, (descent, _, aux, _) = self._machine(problem), state.solve
        history = state.history and state.history.mapped(self.layout.unflatten)
        result = result_of(machine, descent, self.hess_inv)._replace(aux=aux, history=history)
        if problem.earlier is not None:
            return select(self.takes_up(problem.earlier.result), result, problem.earlier.result)
        spread = None
        if self.layout.size > certificate.WHOLE_UP_TO:
            spread = jnp.sqrt(jnp.abs(machine.storage.diagonal(descent.curvature)))
        return Handover(result, Notes(descent.unit, descent.first_fun, spread))

    def evidence(self, problem: Problem, result: Result) -> tuple[PyTree, PyTree]:
        layout = self.objective.layout
        value, gradient, aux = self.objective.evaluate(layout.flatten(result.x), problem.inputs)
        found = value.astype(result.fun.dtype), layout.unflatten_gradient(gradient), aux
        return (result.fun, result.jac, result.aux), found

    def done(self, state: State) -> Array:
        return state.solve.done

    def is_waiting(self, state: State) -> Array:
        return state.solve.is_waiting

    def footprint(self, problem: Problem) -> Footprint:
        layout, storage = self.objective.layout, problem.solver.storage
        rows = 2 * getattr(storage, "size", layout.size / 2) + self.history
        state_bytes = int(rows * layout.size) * layout.dtype.itemsize
        return Footprint(layout.size, state_bytes, self.objective.largest_array)

    def placed(self, problem: Problem, placement: Placement) -> Problem:
        storage = placed_storage(problem.solver.storage, self.objective.layout.size, placement)
        return problem._replace(solver=problem.solver._replace(storage=storage))

    @property
    def _precision(self) -> Precision:
        eps = self.layout.coarsest(self.objective.outputs[0].dtype)
        return Precision(eps, max(eps, self.objective.slope_eps or 0), self.objective.has_products)

    def _machine(self, problem: Problem) -> Machine:
        return machine_for(problem.solver, self.layout)

    def _first(self, problem: Problem) -> Descent:
        x0, _, solver, bounds, hess_inv0, x_scale, *_ = problem
        return first_descent(solver, x0, bounds, hess_inv0, x_scale)

    def _resumed(self, descent: Descent, so_far: Result, notes: Notes) -> Descent:
        layout, is_taken = self.layout, self.takes_up(so_far)
        return descent._replace(
            x=layout.flatten(so_far.x),
            fun=so_far.fun,
            jac=layout.flatten_gradient(so_far.jac),
            phase=jnp.where(is_taken, jnp.int32(Ending.STALLED), Ending.STOPPED.value),
            nit=so_far.nit,
            nfev=so_far.nfev,
            unit=notes.unit,
            first_fun=notes.first_fun,
        )

    def _probed(self, problem: Problem, descent: Descent) -> tuple[Point, Callable[..., Any], Any]:
        """The evaluation at x, the function that makes others, and the Hessian's product."""

        def at(x: Array) -> Point:
            value, gradient, aux = self.objective.evaluate(x, problem.inputs)
            return Point(x, value.astype(x.dtype), gradient, aux)

        def visit(x: Array) -> Point:
            return at(descent.region.project(self.layout.snap(x)))

        if not self.objective.has_products:
            return at(descent.x), visit, None
        _, times, here = jax.linearize(
            lambda x: ((a := at(x)).gradient, a), descent.x, has_aux=True
        )
        return here, visit, times


class FirstDescent(Minimization):
    """The first pass: the descent alone, with none of the certificate's code or state."""

    slow_step, is_waiting = Program.slow_step, Program.is_waiting

    def passes(self, problem: Problem, is_traced: bool) -> list[Program]:
        return [self]

    def start(self, problem: Problem) -> State:
        state = super().start(problem)
        return state._replace(solve=state.solve._replace(record=None))  # type: ignore[arg-type]

    def done(self, state: State) -> Array:
        return state.solve.descent.done


class NewtonTest(Minimization):
    """A pass that certifies the regular minima in one step, and leaves the others alone."""

    is_shortcut, slow_step, is_waiting = True, Program.slow_step, Program.is_waiting
    kind: ClassVar[type[Regular]] = Regular

    def start(self, problem: Problem) -> Any:
        return jnp.bool_(False), problem.earlier.result

    @promoting
    def step(self, problem: Problem, state: Any) -> Any:
        machine, layout, (so_far, notes) = self._machine(problem), self.layout, problem.earlier
        first = first_descent(problem.solver, problem.x0, problem.bounds, None, None)
        descent = self._resumed(first, so_far, notes)
        here, visit, times = self._probed(problem, descent)
        site = rounds.site_of(descent, self._precision, here, jnp.nan * first.x, False)
        site = site._replace(slack=notes.slack)
        if layout.size <= certificate.WHOLE_UP_TO:
            hessian: Any = self.kind.begin(site)
        else:
            diagonal = functools.partial(jnp.multiply, notes.spread**2)
            site = site._replace(spread=notes.spread, precondition=diagonal)
            hessian = Krylov.begin(site)
        most = (machine.maxfev - so_far.nfev) * self.takes_up(so_far)
        # Far out along a ray, rounding makes any slope look level.
        most *= ~(runs_away(site, notes.unit) & (self.kind is Shifted))
        holds, hessian, best, count = certificate.examine_quickly(site, hessian, visit, times, most)

        x, value, gradient, aux, _ = best
        nit, nfev = descent.nit + jnp.any(x != descent.x), descent.nfev + count
        descent = descent._replace(x=x, fun=value, jac=gradient, nit=nit, nfev=nfev)
        descent = descent._replace(phase=jnp.int32(Ending.SETTLED))
        inverse, history = so_far.hess_inv, first_history(self, problem)
        if self.hess_inv is not None and isinstance(hessian, Whole):
            inverse = _in_form(machine, hessian.inverse(site), self.hess_inv)
        if history is not None:
            history = _with_row(machine, history, so_far.nit, descent).mapped(layout.unflatten)
        result = result_of(machine, descent, None)
        result = result._replace(hess_inv=inverse, aux=aux, history=history)
        return jnp.bool_(True), select(holds & self.takes_up(so_far), result, so_far)

    def result(self, problem: Problem, state: Any) -> Result:
        return state[1]

    def done(self, state: Any) -> Array:
        return state[0]

    def footprint(self, problem: Problem) -> Footprint:
        n, held, evaluation = super().footprint(problem)
        return Footprint(n, 2 * held, 2 * evaluation)


class SymmetryTest(NewtonTest):
    """The same for minima that lie in a valley of them, as a molecule's do."""

    kind = Shifted


class Refinement(Minimization):
    """The pass in float64, for what a narrower dtype has left in doubt."""

    def takes_up(self, so_far: Result) -> Array:
        return is_any(so_far.status, Status.LINE_SEARCH_FAILED, Status.PRECISION_LIMIT)

    def _machine(self, problem: Problem) -> Machine:
        """A `gtol` that is met only before x is rounded would be a false promise."""
        return super()._machine(problem)._replace(gtol=None)

    def start(self, problem: Problem) -> State:
        state = super().start(problem)
        descent = state.solve.descent._replace(least_norm=None)
        return state._replace(solve=state.solve._replace(descent=descent))

    def result(self, problem: Problem, state: State) -> Any:
        result = super().result(problem, state)
        if problem.solver.gtol is not None:
            is_settled = result.ending == Ending.SETTLED.value
            ending = jnp.where(is_settled, jnp.int32(Ending.ROUNDING), result.ending)
            result = result._replace(ending=ending, status=status_of(ending))
        return result

    def at(self, problem: Problem, result: Result) -> Result:
        fun, jac, aux = self.evidence(problem, result)[1]
        return result._replace(fun=fun, jac=jac, aux=aux)


def result_of(machine: Machine, descent: Descent, form: Form | None) -> Result:
    """The result so far. A descent that has not ended reports `MAX_STEPS`."""
    inverse: Any = None
    if form is not None and isinstance(machine.storage, LimitedMemory):
        shape, dtype = 2 * (machine.layout.size,), machine.layout.dtype
        inverse = InverseHessian(machine.storage, descent.curvature, None, shape, dtype)
        inverse = {"matrix": None, "operator": inverse, "deferred": Deferred(inverse)}[form]
    elif form is not None:
        inverse = _in_form(machine, machine.storage.inverse(descent.curvature), form)
    ending = jnp.where(descent.done, descent.phase, Ending.MAX_STEPS.value)
    return Result(
        x=machine.layout.unflatten(descent.x),
        fun=jnp.where(descent.nfev == 0, jnp.inf, descent.fun),
        jac=machine.layout.unflatten_gradient(descent.jac),
        hess_inv=inverse,
        nit=descent.nit,
        nfev=descent.nfev,
        status=status_of(ending),
        ending=ending,
    )


def _in_form(machine: Machine, matrix: Any, form: Form) -> Any:
    if form == "matrix":
        return matrix
    return InverseHessian(None, matrix, None, matrix.shape, machine.layout.dtype)


def first_history(program: Any, problem: Problem) -> History | None:
    """With flat points: that of the earlier pass, or a blank one of `program.history` rows."""
    layout = program.layout
    if program.history and problem.earlier is not None:
        return problem.earlier.result.history.mapped(layout.flatten)
    blank = jnp.full((program.history, layout.size), jnp.nan, layout.dtype)
    return History(blank, blank[:, 0], blank[:, 0]) if program.history else None


def _recorded(machine: Machine, state: State, solve: Solve) -> State:
    steps = state.solve.descent.nit
    history = state.history and _with_row(machine, state.history, steps, solve.descent)
    return State(solve, history, state.trials)


def _with_row(machine: Machine, history: History, steps: Array, descent: Descent) -> History:
    size = norm(descent.region.feasible(descent.x, -descent.jac), machine.norm)
    return history.with_row(steps, descent.nit > steps, descent.x, descent.fun, size)
