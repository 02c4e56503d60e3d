"""One problem on its own, under XLA."""

from jax import lax

from jaxvq._common.arrays import PyTree, when
from jaxvq._solvers.program import Program


def solve_one(program: Program, problem: PyTree) -> PyTree:
    """The whole solve as one traced loop."""
    problem = program.placed(problem, "alone")
    state = lax.while_loop(
        lambda state: ~program.done(state),
        lambda state: advance(program, problem, state),
        program.start(problem),
    )
    return program.result(problem, state)


def advance(program: Program, problem: PyTree, state: PyTree) -> PyTree:
    """A trip, and then the review if one is due."""
    state = program.trip(problem, state)
    return when(program.in_review(state), lambda state: program.review(problem, state), state)
