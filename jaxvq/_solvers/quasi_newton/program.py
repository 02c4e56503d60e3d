"""A minimisation as `Program`s: a lean descent, Newton's test, and the rest for who needs it."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import PyTree, norm, promoting, select
from jaxvq._solvers import certificate
from jaxvq._solvers.certificate import Point, Precision
from jaxvq._solvers.certificate.hessian import Krylov, Regular, Shifted, Whole
from jaxvq._solvers.certificate.record import Record, runs_away
from jaxvq._solvers.endings import Ending, Status, status_of
from jaxvq._solvers.program import Evaluator, Footprint, Handover, Placement, Problem, Program
from jaxvq._solvers.quasi_newton import descent as descents
from jaxvq._solvers.quasi_newton import rounds
from jaxvq._solvers.quasi_newton.descent import ANCHORING, SEARCHING, Descent, Machine
from jaxvq._solvers.quasi_newton.inverse_hessian import InverseHessian
from jaxvq._solvers.quasi_newton.options import first_descent, machine_for
from jaxvq._solvers.quasi_newton.rounds import Solve
from jaxvq._solvers.result import Deferred, History, Result
from jaxvq._solvers.wider import InFloat64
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

    objective: Evaluator
    hess_inv: Form | None
    history: int
    stops: EarlyStops | None = None

    def passes(self, problem: Problem, is_traced: bool) -> list[Program]:
        """Where only its own H can precondition the certificate, the descent keeps it at hand."""
        if self._is_told:
            return [self]
        fields, n = (self.objective, self.hess_inv, self.history, self.stops), self.layout.size
        passes: list[Program] = [self]
        if n <= LIMITED_FROM and not isinstance(problem.solver.storage, LimitedMemory):
            shortcuts = [NewtonTest, SymmetryTest][: 1 + (n <= certificate.WHOLE_UP_TO)]
            if is_traced:
                # Each pass is then compiled, so one must do. Few small problems have symmetries.
                shortcuts = [shortcuts[-1 if n > 8 else 0]]
            shortcuts *= self.objective.has_products and problem.solver.gtol is None
            passes = [*(each(*fields) for each in (FirstDescent, *shortcuts)), self]
        if self._precision.eps > 1e-10:
            passes += [InFloat64(self, Refinement(self.objective.widened, *fields[1:]))]
        return passes

    def takes_up(self, so_far: Result) -> Array:
        return rounds.is_pending(so_far.ending)

    def start(self, problem: Problem) -> State:
        machine, layout = self._machine(problem), self.layout
        descent = first_descent(
            problem.solver, problem.x0, problem.bounds, problem.hess_inv0, problem.x_scale
        )
        aux = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), self.objective.outputs[2])
        trials, history = None if self.stops is None else jnp.int32(0), None
        if self.history:
            blank = jnp.full((self.history, layout.size), jnp.nan, layout.dtype)
            history = History(blank, blank[:, 0], blank[:, 0])
        record = Record.first(descent.x, problem.earlier is None)
        if problem.earlier is not None:
            so_far, notes = problem.earlier
            descent, aux = (
                self._resumed(descent, so_far, notes),
                aux if so_far.aux is None else so_far.aux,
            )
            history = history and so_far.history._replace(
                x=jax.vmap(layout.flatten)(so_far.history.x)
            )
            spread = (
                notes.unit * lax.rsqrt(jnp.abs(notes.first_fun) + _TINY)
                if notes.spread is None
                else notes.spread
            )
            descent = descent._replace(curvature=machine.curvature(spread**2))
            record = record._replace(slack=notes.slack)
            if self._is_told:
                # It must be told the gradient at x, and is then examined at once.
                descent, record = (
                    descent.in_phase(ANCHORING, rounds.is_pending(descent.phase)),
                    record._replace(due=0 * record.due),
                )
        solve = Solve(descent, record, aux)
        solve = rounds.for_telling(machine, self._precision, solve) if self._is_told else solve
        return State(solve, history, trials)

    def ask(self, problem: Problem, state: State) -> Array:
        if self._is_told:
            return rounds.ask(self._machine(problem), self._precision, state.solve)
        return descents.ask(self._machine(problem), state.solve.descent)

    def trip(self, problem: Problem, state: State) -> State:
        machine, point = self._machine(problem), self.ask(problem, state)
        solve = self._advance(
            machine, state.solve, Point(point, *self.objective.evaluate(point, problem.inputs))
        )
        if self.stops is not None:
            descent, trials = self.stops.apply(state.solve.descent, solve.descent, state.trials)
            solve, state = solve._replace(descent=descent), state._replace(trials=trials)
        return self._recorded(machine, state, solve)

    def review(self, problem: Problem, state: State) -> State:
        if self._is_told:
            return state
        machine, descent = self._machine(problem), state.solve.descent
        here, visit, times = self._probed(problem, descent)
        # A variable that has had no effect so far may have underflowed, or may be of no use at all.
        is_idle = (here.gradient == 0) & (here.x == state.solve.record.origin)
        depends = functools.partial(self.objective.depends_on, is_idle, here.x, problem.inputs)
        is_hidden = lax.cond(jnp.any(is_idle), depends, lambda: jnp.bool_(False))
        record = state.solve.record._replace(
            origin=jnp.where(is_hidden, jnp.nan, state.solve.record.origin)
        )
        state = state._replace(solve=state.solve._replace(record=record))
        solve = rounds.review(
            machine, self._precision, state.solve, here, visit, times, self.hess_inv is not None
        )
        return self._recorded(machine, state, solve)

    def result(self, problem: Problem, state: State) -> Any:
        machine, (descent, _, aux, _), history = self._machine(problem), state.solve, state.history
        result = result_of(machine, descent, self.hess_inv)._replace(
            aux=aux,
            history=history and history._replace(x=jax.vmap(self.layout.unflatten)(history.x)),
        )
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

    def in_review(self, state: State) -> Array:
        return state.solve.in_review

    def footprint(self, problem: Problem) -> Footprint:
        layout, storage = self.objective.layout, problem.solver.storage
        rows = 2 * getattr(storage, "size", layout.size / 2) + self.history
        state_bytes = int(rows * layout.size) * layout.dtype.itemsize
        return Footprint(layout.size, state_bytes, self.objective.largest_array)

    @property
    def compiled(self) -> dict[Hashable, Any]:
        key = type(self), self.hess_inv, self.history, self.stops
        return self.objective.programs.setdefault(key, {})

    def placed(self, problem: Problem, placement: Placement) -> Problem:
        storage = placed_storage(problem.solver.storage, self.objective.layout.size, placement)
        return problem._replace(solver=problem.solver._replace(storage=storage))

    @property
    def _is_told(self) -> bool:
        return self.objective.slope_eps is not None

    @property
    def _precision(self) -> Precision:
        dtypes = *self.layout.dtypes, self.layout.dtype, self.objective.outputs[0].dtype
        eps = max(float(jnp.finfo(dtype).eps) for dtype in dtypes)
        return Precision(eps, max(eps, self.objective.slope_eps or 0), self.objective.has_products)

    def _machine(self, problem: Problem) -> Machine:
        return machine_for(problem.solver, self.layout)

    def _advance(self, machine: Machine, solve: Solve, seen: Point) -> Solve:
        return (rounds.tell if self._is_told else rounds.trip)(
            machine, self._precision, solve, seen
        )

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

    def _recorded(self, machine: Machine, state: State, solve: Solve) -> State:
        history, steps, descent = state.history, state.solve.descent.nit, solve.descent
        if history is not None:
            history = _with_row(
                machine, history, jnp.where(descent.nit > steps, steps, self.history), descent
            )
        return State(solve, history, state.trials)


class FirstDescent(Minimization):
    """It ends where the certificate would begin, and carries nothing of that."""

    def passes(self, problem: Problem, is_traced: bool) -> list[Program]:
        return [self]

    def start(self, problem: Problem) -> State:
        state = super().start(problem)
        return state._replace(solve=state.solve._replace(record=None))  # type: ignore[arg-type]

    def review(self, problem: Problem, state: State) -> State:
        return state

    def done(self, state: State) -> Array:
        return state.solve.descent.done

    def in_review(self, state: State) -> Array:
        return jnp.zeros_like(state.solve.descent.done)


class NewtonTest(Minimization):
    """It settles the regular minima in one trip, all lanes in step, and leaves the others alone."""

    is_shortcut = True
    kind: ClassVar[type[Regular]] = Regular

    def start(self, problem: Problem) -> Any:
        return jnp.bool_(False), problem.earlier.result

    @promoting
    def trip(self, problem: Problem, state: Any) -> Any:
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
            hessian = Krylov.begin(
                site := site._replace(spread=notes.spread, precondition=diagonal)
            )
        most = (machine.maxfev - so_far.nfev) * self.takes_up(so_far)
        # Far out along a ray, rounding makes any slope look level.
        most *= ~(runs_away(site, notes.unit) & (self.kind is Shifted))
        holds, hessian, best, count = certificate.examine_quickly(site, hessian, visit, times, most)

        (x, value, gradient, aux, _), history = best, so_far.history
        descent = descent._replace(
            x=x,
            fun=value,
            jac=gradient,
            phase=jnp.int32(Ending.SETTLED),
            nit=descent.nit + jnp.any(x != descent.x),
            nfev=descent.nfev + count,
        )
        result = result_of(machine, descent, None)._replace(hess_inv=so_far.hess_inv, aux=aux)
        if self.hess_inv is not None and isinstance(hessian, Whole):
            result = result._replace(
                hess_inv=_in_form(machine, hessian.inverse(site), self.hess_inv)
            )
        if history is not None:
            row = jnp.where(descent.nit > so_far.nit, so_far.nit, self.history)
            history = _with_row(
                machine, history._replace(x=jax.vmap(layout.flatten)(history.x)), row, descent
            )
            result = result._replace(
                history=history._replace(x=jax.vmap(layout.unflatten)(history.x))
            )
        result = select(holds & self.takes_up(so_far), result, so_far)
        return jnp.bool_(True), result

    def review(self, problem: Problem, state: Any) -> Any:
        return state

    def result(self, problem: Problem, state: Any) -> Result:
        return state[1]

    def done(self, state: Any) -> Array:
        return state[0]

    def in_review(self, state: Any) -> Array:
        return jnp.zeros_like(state[0])

    def footprint(self, problem: Problem) -> Footprint:
        n, held, evaluation = super().footprint(problem)
        return Footprint(n, 2 * held, 2 * evaluation)


class SymmetryTest(NewtonTest):
    """The same for minima that lie in a valley of them, as a molecule's do."""

    kind = Shifted


class Refinement(Minimization):
    """In float64, for what a narrower dtype has left in doubt."""

    def takes_up(self, so_far: Result) -> Array:
        status = so_far.status
        return (status == Status.LINE_SEARCH_FAILED.value) | (
            status == Status.PRECISION_LIMIT.value
        )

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
        return result._replace(
            **dict(zip(("fun", "jac", "aux"), self.evidence(problem, result)[1], strict=True))
        )


def result_of(machine: Machine, descent: Descent, form: Form | None) -> Result:
    """The result so far. A descent that has not ended reports `MAX_STEPS`."""
    inverse: Any = None
    if form is not None and isinstance(machine.storage, LimitedMemory):
        shape = 2 * (machine.layout.size,)
        inverse = InverseHessian(
            machine.storage, descent.curvature, None, shape, machine.layout.dtype
        )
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


def _with_row(machine: Machine, history: History, row: Array, descent: Descent) -> History:
    size = norm(descent.region.feasible(descent.x, -descent.jac), machine.norm)
    entries = History(descent.x, descent.fun, size)
    return jax.tree.map(lambda rows, entry: rows.at[row].set(entry, mode="drop"), history, entries)
