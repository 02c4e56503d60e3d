"""When lanes take their reviews. Each lane counts those that it sees, wanted or not."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvq._compiler import Automaton, trace
from jaxvq._compiler.cpu import Source


class State(NamedTuple):
    trips_left: jax.Array
    reviews_left: jax.Array
    trips_seen: jax.Array
    reviews_seen: jax.Array


def in_review(state):
    return (state.trips_left <= 0) & (state.reviews_left > 0)


def trip(_, state):
    return state._replace(trips_left=state.trips_left - 1, trips_seen=state.trips_seen + 1)


def review(_, state):
    left = state.reviews_left - in_review(state).astype(jnp.int32)
    return state._replace(reviews_left=left, reviews_seen=state.reviews_seen + 1)


def run(trips, reviews):
    """Each problem takes so many trips, and then so many reviews."""
    automaton = Automaton(
        start=lambda problem: State(*problem, jnp.int32(0), jnp.int32(0)),
        trip=trip,
        review=review,
        result=lambda _, state: state,
        done=lambda state: (state.trips_left <= 0) & (state.reviews_left == 0),
        in_review=in_review,
    )
    one = [jax.ShapeDtypeStruct((), np.int32)] * 2
    kernel = Source(trace(automaton, one), [(0,), (0,)], 1).compile(len(trips), 8)
    return kernel([np.int32(trips), np.int32(reviews)], np.int32(0), (len(trips),))


def test_lanes_share_their_runs_of_reviews():
    trips = np.random.default_rng(0).integers(40, 60, 4000)
    found = run(trips, np.full(4000, 20))
    assert np.all(found.reviews_left == 0)
    # Taken as soon as any lane wanted them, most of a problem's 70 trips would have one.
    assert found.reviews_seen.mean() < 30


def test_a_lane_does_not_wait_for_lanes_that_never_come():
    rare = np.arange(400) % 50 == 0
    found = run(np.where(rare, 5, 2000), np.where(rare, 3, 0))
    assert np.all(found.reviews_left == 0)
    assert found.trips_seen[rare].max() < 100
