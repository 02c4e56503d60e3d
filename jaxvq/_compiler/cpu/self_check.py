"""A small kernel that uses threads, refills, gathers and the C library, compared with NumPy."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvq._compiler import Automaton, trace
from jaxvq._compiler.cpu.kernel import CpuSource
from jaxvq._compiler.runtime.trial import PASSED


def main() -> None:
    jax.config.update("jax_platforms", "cpu")
    angles = np.geomspace(0.1, 1e9, 700, dtype=np.float32).reshape(100, 7)
    counts = np.arange(100, dtype=np.int32) % 7 + 1
    terms = np.sin(np.float64(angles)) + np.floor(np.fmod(angles, 3))
    expected = np.cumsum(terms, 1)[np.arange(100), counts - 1]

    def step(problem: Any, state: Any) -> Any:
        angle, (left, total) = problem[0][state[0] - 1], state
        term = jnp.sin(angle) + jnp.floor(jnp.fmod(angle, 3))
        return jnp.maximum(left - 1, 0), jnp.where(left > 0, total + term, total)

    automaton = Automaton(
        start=lambda problem: (problem[1], jnp.float32(0)),
        step=step,
        slow_step=lambda problem, state: state,
        result=lambda problem, state: state[1],
        done=lambda state: state[0] == 0,
        is_waiting=lambda state: jnp.bool_(False),
    )
    source = CpuSource(trace(automaton, (angles[0], counts[0])), [(0,), (0,)], 1)
    for width in 1, 8:
        found = source.compile(100, width)([angles, counts], np.int32(0), (100,))
        np.testing.assert_allclose(found, expected, atol=1e-5)
    print(PASSED)


if __name__ == "__main__":
    main()
