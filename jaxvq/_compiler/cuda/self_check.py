"""A small kernel that uses all that the target has, compared with NumPy on each kind of GPU.

It has shared work, a grid of two dimensions, rows that go through shared memory, local memory, a
sum, a scatter, waits, refills, a table of constants and both dtypes. It runs in both layouts, in
pieces, and in a loop of XLA's, where a launch may be replayed and must find its counter set afresh.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvq._compiler import Automaton, trace
from jaxvq._compiler.cuda import platform
from jaxvq._compiler.cuda.kernel import GpuSource
from jaxvq._compiler.cuda.limits import LAYOUTS
from jaxvq._compiler.runtime.trial import PASSED

_ENTRIES = 21

# 301 × 1001 problems are more than a launch has threads, so that some must refill.
GRID = 301, 1001


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    if not (kinds := {device.device_kind: device for device in platform.devices()}):
        raise RuntimeError("JAX finds no GPU of NVIDIA's")
    for device in kinds.values():
        with jax.default_device(device):
            for layout in LAYOUTS:
                _check(layout)
    print(PASSED)


def _check(layout: str) -> None:
    """Problem (i, j) adds the first `counts[j]` terms of row i. Each third sum is then halved."""
    rows, columns = GRID
    angles = np.geomspace(0.1, 1e12, rows * _ENTRIES, dtype=np.float32).reshape(rows, _ENTRIES)
    counts = np.arange(columns, dtype=np.int32) * 5 % _ENTRIES + 1
    rates = np.linspace(0, 1, _ENTRIES)
    leaves = [angles, counts, rates]
    sums = np.sin(np.float64(angles)) * np.exp(rates)
    for k in range(_ENTRIES):
        sums[:, k] = (sums[:, k] + (sums[:, k - 1] if k else 0)) / (2 if k % 3 == 2 else 1)
    expected = sums[:, counts - 1]

    jaxprs = trace(_AUTOMATON, (angles[0], counts[0], rates))
    kernel = GpuSource(jaxprs, [(0,), (1,), ()], 2).compile(expected.size, layout)

    def add_scaled(k: Any, total: Any) -> Any:
        return total + kernel([angles, counts, rates + k], GRID) * jnp.exp(-1.0 * k)

    _compare(jax.jit(lambda: lax.fori_loop(0, 3, add_scaled, jnp.zeros(GRID)))() / 3, expected)
    first, stop = span = np.array([5, expected.size - 3], np.int32)
    piece = jax.jit(kernel.solve, static_argnums=3)(leaves, kernel.share(leaves), span, GRID)
    _compare(np.ravel(piece)[first:stop], expected.ravel()[first:stop])


def _compare(found: Any, expected: np.ndarray) -> None:
    if wrong := np.sum(~(np.abs(np.asarray(found) - expected) < 1e-5)):
        raise ArithmeticError(f"{wrong} of {expected.size} results are wrong")


def _step(problem: Any, state: Any) -> Any:
    (angles, _, rates), (place, left, total, waits) = problem, state
    # All but one of these updates are zero, and three go to each place.
    places = jnp.arange(_ENTRIES, dtype=jnp.int32)
    picked = jnp.where(places == place, jnp.sin(angles), 0).astype(total.dtype)
    bins = jnp.zeros(_ENTRIES // 3, total.dtype).at[places // 3].add(picked)
    term = jnp.sum(bins) * jnp.exp(rates)[place]
    after = place + 1, left - 1, total + term, place % 3 == 2
    return tuple(jnp.where(waits, old, new) for old, new in zip(state, after, strict=True))


_AUTOMATON = Automaton(
    start=lambda problem: (jnp.int32(0), problem[1], jnp.float64(0), jnp.bool_(False)),
    step=_step,
    slow_step=lambda _, state: (*state[:2], state[2] / jnp.where(state[3], 2, 1), jnp.bool_(False)),
    result=lambda _, state: state[2],
    done=lambda state: (state[1] == 0) & ~state[3],
    is_waiting=lambda state: state[3],
)

if __name__ == "__main__":
    main()
