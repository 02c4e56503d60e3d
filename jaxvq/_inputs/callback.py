"""Solves that call back to the host after each accepted step, one problem at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvq._common.arrays import when
from jaxvq._engines import Batch
from jaxvq._engines.single import advance
from jaxvq._solvers.program import Problem, Program
from jaxvq._solvers.result import Result, Status

Callback = Callable[[Result], Any]

State = Any
"""A minimisation's, with or without constraints. Its `lane` has `nit`, `done` and `in_phase`."""


def run_with_callback(program: Program, callback: Callback, batch: Batch) -> Result:
    indices = jnp.arange(batch.count)
    if batch.is_traced or batch.count == 0:
        return batch.unflatten(
            lax.map(lambda index: _in_the_program(program, callback, batch.take(index)), indices)
        )
    results = [_on_the_host(program, callback, batch.take(index)) for index in indices]
    return batch.unflatten(jax.tree.map(lambda *leaves: jnp.stack(leaves), *results))


def _in_the_program(program: Program, callback: Callback, problem: Problem) -> Result:
    def step(state: State) -> State:
        stepped = advance(program, problem, state)
        return when(stepped.lane.nit > state.lane.nit, call_back, stepped)

    def call_back(state: State) -> State:
        stop = jax.pure_callback(
            lambda so_far: _wants_stop(callback, so_far),
            jax.ShapeDtypeStruct((), bool),
            program.result(problem, state),
        )
        return state._replace(lane=state.lane.in_phase(Status.STOPPED, stop & ~state.lane.done))

    state = lax.while_loop(lambda state: ~state.lane.done, step, program.start(problem))
    return program.result(problem, state)


def _on_the_host(program: Program, callback: Callback, problem: Problem) -> Result:
    """Plain Python runs the callback, so that its exceptions stay themselves."""
    state, steps = program.jit(type(program).start)(problem), 0
    while True:
        state, result = program.jit(_next_step)(problem, state)
        stop = int(result.nit) > steps and _wants_stop(callback, result)
        if state.lane.done:
            return result
        if stop:
            return result._replace(status=jnp.int32(Status.STOPPED.value))
        steps += 1


def _next_step(program: Program, problem: Problem, first: State) -> tuple[State, Result]:
    state = lax.while_loop(
        lambda state: ~state.lane.done & (state.lane.nit == first.lane.nit),
        lambda state: advance(program, problem, state),
        first,
    )
    return state, program.result(problem, state)


def _wants_stop(callback: Callback, result: Result) -> np.bool_:
    try:
        answer = callback(result)
    except StopIteration:
        return np.True_
    # Only a boolean counts: `file.write` and its like return other true things.
    return np.bool_(np.ndim(answer) == 0 and np.asarray(answer).dtype == bool and answer)
