"""The cost of the objective alone: seconds for one value and gradient, with every core at work."""

import dataclasses
import functools
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
from jax import lax

import jaxvq
from benchmarks.measure import CORES, fastest, seconds
from jaxvq._engines import run
from jaxvq._inputs.points import as_objective
from jaxvq._inputs.problems import Problems
from jaxvq._solvers.program import Footprint, Program
from jaxvq._tracing.choose import callee_for
from jaxvq._tracing.derivatives import value_and_gradient
from jaxvq._tracing.objective import Objective


def nudged(x, gradient):
    """x as good as unchanged, but no compiler can tell."""
    return x - 1e-30 * jnp.sign(gradient)


def on_xla(work, in_turn, budget):
    """At the best of a few widths and layouts."""
    on_cpu = jax.default_backend() == "cpu"
    threads = CORES if on_cpu and not in_turn else 1
    widths = [1] if in_turn else (32, 256) if on_cpu else (2**12, 2**16)
    layouts = {(min(w, len(work.x0)), axis) for w in widths for axis in (0, -1)[: 1 + (w > 1)]}

    @functools.partial(jax.jit, static_argnums=0)
    def repeat(axis, count, x, *data):
        both = jax.vmap(jax.value_and_grad(work.fun), axis, (0, axis))

        def step(_, carry):
            value, gradient = both(carry[0], *data)
            return nudged(carry[0], gradient), value

        return lax.fori_loop(0, count, step, (x, jnp.zeros(x.shape[axis], x.dtype)))

    def each(width, axis):
        arrays = [jnp.moveaxis(array[:width], 0, axis) for array in (work.x0, *work.data)]

        def on_every_core(count):
            jobs = [(axis, count, *arrays)] * threads
            return list(pool.map(lambda job: jax.block_until_ready(repeat(*job)), jobs))

        return _per_pass(on_every_core, budget / len(layouts)) / (width * threads)

    with ThreadPoolExecutor(threads) as pool:
        return min(each(*layout) for layout in layouts)


@dataclasses.dataclass(frozen=True)
class Evaluations(Program):
    """A program that evaluates the objective `maxfev` times, and does nothing else."""

    objective: Objective

    def start(self, problem):
        return problem.x0, jnp.zeros((), problem.x0.dtype), jnp.int32(problem.solver.maxfev)

    def step(self, problem, state):
        value, gradient, _ = self.objective.evaluate(state[0], problem.inputs)
        return nudged(state[0], gradient), value, state[2] - 1

    def slow_step(self, problem, state):
        return state

    def result(self, problem, state):
        return state[:2]

    def done(self, state):
        return state[2] <= 0

    def is_waiting(self, state):
        return jnp.zeros_like(self.done(state))

    def footprint(self, problem):
        return Footprint(self.objective.layout.size, 0, self.objective.largest_array)

    @property
    def compiled(self):
        return self.objective.programs.setdefault(Evaluations, {})


def on_the_default_engine(work, in_turn, budget):
    """The native one, where there is one."""
    work = work.first(1 if in_turn else 1024)
    problems = Problems.read(
        [as_objective(work.fun)], work.x0, work.data, 0, jaxvq.Solver(maxfev=1)
    )
    objective, batch = problems.pose(callee_for(problems.calls, None), value_and_gradient, "auto")

    def passes(count):
        problem = batch.problem._replace(solver=jaxvq.Solver(maxfev=count))
        return run(Evaluations(objective), batch._replace(problem=problem))

    return _per_pass(passes, budget) / len(work.x0)


def _per_pass(passes, budget):
    """The seconds of one pass, from runs that are long beside the cost of a call."""
    count = 8
    jax.block_until_ready(passes(count))
    while seconds(lambda count=count: passes(count)) < budget / 12:
        count *= 4
    return fastest(lambda: passes(count), budget=budget / 2)[0] / count
