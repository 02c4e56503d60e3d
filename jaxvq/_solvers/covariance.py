"""The inverse of the true Hessian at a minimum, as a `Program`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import PyTree, dot, matmul, matvec, max_norm, promoting, select
from jaxvq._solvers import certificate
from jaxvq._solvers.box import Box, Everywhere, Region
from jaxvq._solvers.certificate import Point, Site
from jaxvq._solvers.certificate.hessian import Whole
from jaxvq._solvers.endings import Status
from jaxvq._solvers.program import Handover, InFloat64, Problem, Program
from jaxvq._solvers.quasi_newton.program import Minimization
from jaxvq._solvers.result import Result

# Beside a curved valley of minima the curvature along it is small but not zero. It vanishes once
# Newton's steps have reached the floor, so a Hessian with a soft direction is measured again.
_MOST_ROUNDS = 3


class Measuring(NamedTuple):
    here: Point
    hessian: Whole
    scale: Array
    """Of each variable, for differences. The first round finds it."""
    rounds: Array
    is_anchored: Array
    """Whether `here` has been evaluated."""
    done: Array


class Covariance(Minimization):
    """It gives a `Result` whose `hess_inv` is the covariance, with infinity for what is flat."""

    def passes(self, problem: Problem, is_traced: bool) -> list[Program]:
        if self._precision.eps < 1e-10 or self.is_on_the_host:
            return [self]
        return [self, InFloat64(self, Covariance(self.objective.widened, "matrix", 0))]

    def takes_up(self, so_far: Result) -> Array:
        return so_far.status == Status.PRECISION_LIMIT.value

    @promoting
    def start(self, problem: Problem) -> Any:
        x, no = self.layout.flatten(problem.x0), jnp.bool_(False)
        here, scale = Point(x, 0 * x[0], 0 * x), jnp.where(x != 0, jnp.abs(x), 1)
        done = no if problem.earlier is None else ~self.takes_up(problem.earlier.result)
        hessian = Whole.begin(self._site(problem, here, scale))
        return Measuring(here, hessian, scale, jnp.int32(0), no, done)

    @promoting
    def ask(self, problem: Problem, state: Any) -> Array:
        v, x = state.hessian.direction(self._site(problem, state.here, state.scale)), state.here.x
        # The first round only finds the scale, and x may have an offset far larger than that.
        spacing = self._precision.spacing ** jnp.where(state.rounds == 0, 2.0, 1.0)
        step = jnp.nan_to_num(v * (spacing.astype(v.dtype) / max_norm(v / state.scale)))
        region = self._region(problem)
        return self.layout.snap(region.project(x + state.is_anchored * region.inward(x, step)))

    @promoting
    def step(self, problem: Problem, state: Any) -> Any:
        def at(x: Array) -> Point:
            value, gradient, _ = self.objective.evaluate(x, problem.inputs)
            return Point(x, value.astype(x.dtype), gradient)

        if self.objective.has_products:
            _, times, here = jax.linearize(
                lambda x: ((a := at(x)).gradient, a), state.here.x, has_aux=True
            )
            site = self._site(problem, here, state.scale)
            hessian = certificate.measured(site, Whole.begin(site), times)
        else:
            seen = at(self.ask(problem, state))
            here = select(state.is_anchored, state.here, seen)
            site = self._site(problem, here, state.scale)
            v = state.hessian.direction(site)
            image = certificate.difference(site._replace(point=here), v, seen)
            taken = state.hessian.take(site, v, image)
            hessian = select(state.is_anchored, taken, Whole.begin(site))

        is_soft, rounds = jnp.any(hessian.is_soft), state.rounds + 1
        width = jnp.sqrt((jnp.abs(here.value) + 1) / jnp.abs(hessian.diagonal))
        scale = jnp.where((width > 0) & (width < jnp.inf), width, jnp.maximum(state.scale, 1))
        is_rough = (rounds == 1) | jnp.any(jnp.abs(jnp.log10(scale / state.scale)) > 1)
        is_rough &= not self.objective.has_products
        step = hessian.newton_step(site, hessian.whiten(site, site.gradient))
        floor = self._region(problem).project(jnp.where(is_soft & ~is_rough, here.x + step, here.x))
        again = (is_soft | is_rough) & (rounds < _MOST_ROUNDS * (2 - self.objective.has_products))
        yes, no = jnp.bool_(True), jnp.bool_(False)
        after = select(
            again,
            Measuring(here._replace(x=floor), hessian, scale, rounds, no, no),
            Measuring(here, hessian, scale, rounds, yes, yes),
        )
        after = select(
            hessian.goes_on, Measuring(here, hessian, state.scale, state.rounds, yes, no), after
        )
        return select(state.done, state, after)

    @promoting
    def result(self, problem: Problem, state: Any) -> Any:
        (x, value, gradient, *_), hessian, region = state.here, state.hessian, self._region(problem)
        rows = jnp.where(hessian.is_firm[:, None], hessian.rows, 0)
        # A variable that a bound holds need have no curvature, and then has no say in the rest.
        is_free = hessian.is_soft & ~region.holds(x, gradient)
        parts = jnp.abs(hessian.rows) * jnp.sqrt(jnp.abs(hessian.diagonal))[None, :]
        least = self._precision.flat**0.4 * jnp.max(parts, axis=1, keepdims=True)
        is_unknown = hessian.is_soft | jnp.any(is_free[:, None] & (parts > least), axis=0)
        matrix = marked(matmul(rows.T, rows), is_unknown, ~(hessian.is_firm | hessian.is_soft))
        is_saddle = jnp.any(is_free & hessian.curves_down)
        is_saddle |= ~jnp.isfinite(value + jnp.sum(0 * gradient))
        # Rounding leaves a variance the share eps/pivot wrong, and may have hidden a pivot whole.
        inflation = jnp.max(jnp.sum(rows**2, axis=0) * jnp.abs(hessian.diagonal))
        is_doubtful = jnp.any(hessian.is_soft) | (inflation * self._precision.eps > 1e-4)
        status = jnp.where(is_doubtful, jnp.int32(Status.PRECISION_LIMIT), Status.CONVERGED.value)
        point, jac = self.layout.unflatten(x), self.layout.unflatten_gradient(gradient)
        matrix = jnp.where(is_saddle, jnp.nan, matrix)
        result = Result(
            point, value, jac, matrix, state.rounds, state.rounds, status, ending=status
        )
        return Handover(result, None) if problem.earlier is None else result

    def evidence(self, problem: Problem, result: Result) -> tuple[PyTree, PyTree]:
        """For any w, and u = Cw, uᵀAu is wᵀu."""
        claimed, found = super().evidence(problem, result)
        if not self.objective.has_products:
            return claimed, found
        matrix, x = jnp.nan_to_num(result.hess_inv, posinf=0), self.layout.flatten(result.x)
        w = jnp.where(jnp.diagonal(matrix) > 0, jnp.diagonal(matrix) ** -0.5, 0)
        u = jnp.where(jnp.all(jnp.isfinite(result.hess_inv)), matvec(matrix, w), 0)
        image = jax.jvp(lambda x: self.objective.evaluate(x, problem.inputs)[1], (x,), (u,))[1]
        return (claimed, x.size + dot(w, u)), (found, x.size + dot(u, jnp.where(u == 0, 0, image)))

    def done(self, state: Any) -> Array:
        return state.done

    slow_step, is_waiting = Program.slow_step, Program.is_waiting

    def _region(self, problem: Problem) -> Region:
        return Everywhere() if problem.bounds is None else Box.of(problem.bounds, self.layout)

    def _site(self, problem: Problem, here: Point, scale: Array) -> Site:
        """In it only a fixed variable is held, and one that a bound holds has no slope."""
        region, no = self._region(problem), jnp.bool_(False)
        gradient = jnp.where(region.holds(here.x, here.gradient), 0, here.gradient)
        region = region.only_fixed(here.x) if isinstance(region, Box) else region
        here, peak = here._replace(gradient=gradient), jnp.maximum(jnp.abs(here.x), scale)
        return Site(here, region, self._precision, peak, 0 * here.value, no, no)


def marked(covariance: Array, unknown: Array, fixed: Array) -> Array:
    """With infinite rows and columns for `unknown` variables, and zeros for `fixed` ones."""
    covariance = jnp.where(unknown[:, None] | unknown[None, :], jnp.inf, covariance)
    return jnp.where(fixed[:, None] | fixed[None, :], 0, covariance)
