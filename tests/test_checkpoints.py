"""States that were stored by a release open in every later one.

`data/checkpoints-<version>.npz` holds each state's leaves by path after a few steps. Never write a
released file again. `python -m tests.test_checkpoints` writes the one of a new version.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxvq
from tests.support import ROOT, assert_close, bowl

FOLDER, CENTRE = ROOT / "tests" / "data", 0.5


def solver_run(n=3, bounds=None, **options):
    solver = jaxvq.Solver(**options)

    def step(state):
        return solver.tell(state, *jax.value_and_grad(bowl)(solver.ask(state), CENTRE))

    return solver.init(jnp.linspace(1, 3, n), bounds=bounds), step, lambda s: solver.result(s).x


def optax_run(**options):
    optimiser, params = jaxvq.vbfgs(**options), jnp.linspace(1, 3, 3)

    def step(run):
        value, grad = jax.value_and_grad(bowl)(run[0], CENTRE)
        updates, state = optimiser.update(grad, run[1], run[0], value=value)
        return optax.apply_updates(run[0], updates), state

    return (params, optimiser.init(params)), step, lambda run: jaxvq.best_params(run[1])


RUNS = {
    "inverse": solver_run,
    "delayed": lambda: solver_run(256),
    "cholesky": lambda: solver_run(
        method=jaxvq.VDFP(jaxvq.Bounded(1, 2)), storage="cholesky", line_search=jaxvq.Exact()
    ),
    "bounded": lambda: solver_run(bounds=(0, 2), storage=jaxvq.LimitedMemory(2)),
    "optax": optax_run,
    "optax with a rate": lambda: optax_run(learning_rate=0.5, memory_size=2),
}


def by_path(state):
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(state)}


def advance(step, state, count):
    return jax.lax.fori_loop(0, count, lambda _, state: step(state), state)


@pytest.mark.parametrize("file", [path.name for path in sorted(FOLDER.glob("checkpoints-*.npz"))])
@pytest.mark.parametrize("name", RUNS)
def test_a_stored_state_opens_whole_and_goes_on(file, name):
    blank, step, answer = RUNS[name]()
    with np.load(FOLDER / file) as arrays:
        stored = {key.split("/")[1]: arrays[key] for key in arrays if key.split("/")[0] == name}
    kinds = [{k: (a.shape, a.dtype) for k, a in part.items()} for part in (stored, by_path(blank))]
    assert kinds[0] == kinds[1]
    state = jax.tree.structure(blank).unflatten(stored[path] for path in by_path(blank))
    assert_close(answer(advance(step, state, 200)), CENTRE, 1e-5)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    leaves = {}
    for name, run in RUNS.items():
        blank, step, _ = run()
        leaves |= {f"{name}/{path}": a for path, a in by_path(advance(step, blank, 4)).items()}
    with (FOLDER / f"checkpoints-{jaxvq.__version__}.npz").open("xb") as file:
        np.savez_compressed(file, **leaves)
