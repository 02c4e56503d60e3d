"""One problem."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvq._arrays import when
from jaxvq._drivers.objective import Objective
from jaxvq._drivers.problem import Problem, Wishes
from jaxvq._drivers.track import Runner, Track
from jaxvq._solver.result import Result, Status


def solve_one(objective: Objective, wishes: Wishes, problem: Problem) -> Result:
    """The whole solve as one traced loop."""
    runner = Runner(objective, wishes)

    def step(track: Track) -> Track:
        stepped = _trip(runner, problem, track)
        if wishes.callback is None:
            return stepped
        return when(stepped.lane.nit > track.lane.nit, call_back, stepped)

    def call_back(track: Track) -> Track:
        answer = jax.ShapeDtypeStruct((), bool)
        stop = jax.pure_callback(
            lambda r: _wants_stop(wishes, r), answer, runner.result(problem, track)
        )
        return _stop_if(stop, track)

    track = lax.while_loop(lambda track: ~track.lane.done, step, runner.start(problem))
    return runner.result(problem, track)


def solve_one_on_host(objective: Objective, wishes: Wishes, problem: Problem) -> Result:
    """The solve with its callback run by plain Python, so that its exceptions stay themselves."""
    quiet = wishes._replace(callback=None)
    track = objective.jit(_start, quiet)(problem)
    steps = 0
    while True:
        track, result = objective.jit(_next_step, quiet)(problem, track)
        stop = int(result.nit) > steps and _wants_stop(wishes, result)
        if track.lane.done:
            return result
        if stop:
            return result._replace(status=jnp.int32(Status.STOPPED.value))
        steps += 1


def _trip(runner: Runner, problem: Problem, track: Track) -> Track:
    point = runner.ask(problem, track)
    track = runner.tell(problem, track, point, *runner.evaluate(problem, point))
    return when(track.lane.in_review, lambda track: runner.review(problem, track), track)


def _start(objective: Objective, wishes: Wishes, problem: Problem) -> Track:
    return Runner(objective, wishes).start(problem)


def _next_step(
    objective: Objective, wishes: Wishes, problem: Problem, first: Track
) -> tuple[Track, Result]:
    runner = Runner(objective, wishes)
    track = lax.while_loop(
        lambda track: ~track.lane.done & (track.lane.nit == first.lane.nit),
        lambda track: _trip(runner, problem, track),
        first,
    )
    return track, runner.result(problem, track)


def _wants_stop(wishes: Wishes, result: Result) -> np.bool_:
    assert wishes.callback is not None
    try:
        answer = wishes.callback(result)
    except StopIteration:
        return np.True_
    # Only a boolean counts: `file.write` and its like return other true things.
    return np.bool_(np.ndim(answer) == 0 and np.asarray(answer).dtype == bool and answer)


def _stop_if(stop: Array, track: Track) -> Track:
    return track._replace(lane=track.lane.in_phase(Status.STOPPED, stop & ~track.lane.done))
