"""When lanes take their slow steps. Each lane counts those that it sees, wanted or not."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvq._compiler import Automaton, trace
from jaxvq._compiler.cpu import CpuSource


class State(NamedTuple):
    steps_left: jax.Array
    slow_steps_left: jax.Array
    steps_seen: jax.Array
    slow_steps_seen: jax.Array


def is_waiting(state):
    return (state.steps_left <= 0) & (state.slow_steps_left > 0)


def step(_, state):
    return state._replace(steps_left=state.steps_left - 1, steps_seen=state.steps_seen + 1)


def slow_step(_, state):
    left = state.slow_steps_left - is_waiting(state).astype(jnp.int32)
    return state._replace(slow_steps_left=left, slow_steps_seen=state.slow_steps_seen + 1)


def run(steps, slow_steps):
    """Each problem takes so many steps, and then so many slow steps."""
    automaton = Automaton(
        start=lambda problem: State(*problem, jnp.int32(0), jnp.int32(0)),
        step=step,
        slow_step=slow_step,
        result=lambda _, state: state,
        done=lambda state: (state.steps_left <= 0) & (state.slow_steps_left == 0),
        is_waiting=is_waiting,
    )
    one = [jax.ShapeDtypeStruct((), np.int32)] * 2
    kernel = CpuSource(trace(automaton, one), [(0,), (0,)], 1).compile(len(steps), 8)
    return kernel([np.int32(steps), np.int32(slow_steps)], np.int32(0), (len(steps),))


def test_lanes_share_their_runs_of_slow_steps():
    steps = np.random.default_rng(0).integers(40, 60, 4000)
    found = run(steps, np.full(4000, 20))
    assert np.all(found.slow_steps_left == 0)
    # Taken as soon as any lane wanted them, most of a problem's 70 steps would have one.
    assert found.slow_steps_seen.mean() < 30


def test_a_lane_does_not_wait_for_lanes_that_never_come():
    rare = np.arange(400) % 50 == 0
    found = run(np.where(rare, 5, 2000), np.where(rare, 3, 0))
    assert np.all(found.slow_steps_left == 0)
    assert found.steps_seen[rare].max() < 100
