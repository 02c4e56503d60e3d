"""When lanes take their detours. Each lane counts those that it sees, wanted or not."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvq._kernel import Automaton, Source, trace


class State(NamedTuple):
    steps_left: jax.Array
    detours_left: jax.Array
    steps_seen: jax.Array
    detours_seen: jax.Array


def wants_detour(state):
    return (state.steps_left <= 0) & (state.detours_left > 0)


def step(_, state):
    return state._replace(steps_left=state.steps_left - 1, steps_seen=state.steps_seen + 1)


def detour(_, state):
    left = state.detours_left - wants_detour(state).astype(jnp.int32)
    return state._replace(detours_left=left, detours_seen=state.detours_seen + 1)


def run(steps, detours):
    """Each problem takes so many steps, and then so many detours."""
    automaton = Automaton(
        start=lambda problem: State(*problem, jnp.int32(0), jnp.int32(0)),
        step=step,
        detour=detour,
        result=lambda _, state: state,
        done=lambda state: (state.steps_left <= 0) & (state.detours_left == 0),
        wants_detour=wants_detour,
    )
    one = [jax.ShapeDtypeStruct((), np.int32)] * 2
    kernel = Source(trace(automaton, one), [(0,), (0,)], 1).compile(len(steps), 8)
    return kernel([np.int32(steps), np.int32(detours)], np.int32(0), (len(steps),))


def test_lanes_share_their_runs_of_detours():
    steps = np.random.default_rng(0).integers(40, 60, 4000)
    found = run(steps, np.full(4000, 20))
    assert np.all(found.detours_left == 0)
    # Taken as soon as any lane wanted them, most of a problem's 70 steps would have one.
    assert found.detours_seen.mean() < 30


def test_a_lane_does_not_wait_for_lanes_that_never_come():
    rare = np.arange(400) % 50 == 0
    found = run(np.where(rare, 5, 2000), np.where(rare, 3, 0))
    assert np.all(found.detours_left == 0)
    assert found.steps_seen[rare].max() < 100
