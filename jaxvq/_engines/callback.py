"""A solve inside a traced program, which calls back to the host after each accepted step."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvq._common.arrays import PyTree, when
from jaxvq._engines import stepwise
from jaxvq._engines.batch import Batch
from jaxvq._engines.single import advance
from jaxvq._engines.stepwise import Callback, Teller
from jaxvq._solvers.endings import Status
from jaxvq._solvers.program import Problem, Program, final


def run_with_callback(
    program: Program, callback: Callback, host: Teller | None, batch: Batch
) -> PyTree:
    """One problem at a time. In an eager call, the callback's exceptions stay themselves."""
    if not (batch.is_traced or batch.count == 0):
        return final(stepwise.run(program, batch, host, callback=callback))
    indices = jnp.arange(batch.count)
    return batch.unflatten(lax.map(lambda i: _solve(program, callback, batch.take(i)), indices))


def _solve(program: Program, callback: Callback, problem: Problem) -> PyTree:
    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state = advance(program, problem, carry[0])
        so_far = final(program.result(problem, state))

        def call_back(_: Any) -> Any:
            flag = jax.ShapeDtypeStruct((), bool)
            return jax.pure_callback(lambda so_far: np.bool_(callback(so_far)), flag, so_far)

        return state, so_far.nit, when(so_far.nit > carry[1], call_back, jnp.bool_(False))

    first = program.start(problem), jnp.int32(0), jnp.bool_(False)
    state, *_ = lax.while_loop(lambda carry: ~program.done(carry[0]) & ~carry[2], step, first)
    result = final(program.result(problem, state))
    stopped = jnp.int32(Status.STOPPED.value)
    return result._replace(status=jnp.where(program.done(state), result.status, stopped))
