"""States that were stored by a release open in every later one.

`data/checkpoints-<version>.npz` holds each state's leaves by path after a few steps, and
`data/pickles-<version>.pkl.gz` the same states whole. Never write a released file again.
`python -m tests.stored.test_checkpoints` writes those of a new version.
"""

import gzip
import pickle
import re

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxvq
from jaxvq._solvers.quasi_newton.descent import SEARCHING
from jaxvq._updates.storages import as_storage
from tests.support import ROOT, assert_close, assert_identical, bowl

FOLDER, CENTRE = ROOT / "tests" / "data", 0.5

# What a state goes on from, under today's name.
KEPT = r"(.*?)\.(?:lane|solve\.descent|descent)\.(x|fun|jac|nit|nfev)$|(\[0\]|.*\.best)$"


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


VERSIONS = [path.stem.split("-")[1] for path in sorted(FOLDER.glob("checkpoints-*.npz"))]


def as_nested_dicts(leaves):
    """What Flax and Orbax give when they restore without a target."""
    tree = {}
    for path, leaf in leaves.items():
        *parents, name = re.findall(r"\w+", path)
        node = tree
        for parent in parents:
            node = node.setdefault(parent, {})
        node[name] = leaf
    return tree


def stored_leaves(version, name):
    with np.load(FOLDER / f"checkpoints-{version}.npz") as arrays:
        return {key.split("/")[1]: arrays[key] for key in arrays if key.split("/")[0] == name}


def unpickle(version):
    return pickle.loads(gzip.decompress((FOLDER / f"pickles-{version}.pkl.gz").read_bytes()))


def what_is_kept(leaves):
    found = {m.groups(""): leaf for path, leaf in leaves.items() if (m := re.match(KEPT, path))}
    assert found
    return found


def kinds(state):
    return jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype), by_path(state))


@pytest.mark.parametrize("name", RUNS)
def test_stored_states_open_whole_and_go_on(name):
    blank, step, answer = RUNS[name]()
    finish = jax.jit(lambda state: answer(advance(step, state, 200)))
    for version in VERSIONS:
        stored = stored_leaves(version, name)
        pickled = unpickle(version)[name]
        state = jaxvq.upgrade_state(as_nested_dicts(stored), blank)
        assert kinds(state) == kinds(blank)
        assert_identical(what_is_kept(by_path(state)), what_is_kept(stored))
        for opened in state, jaxvq.upgrade_state(pickled, blank):
            assert_close(finish(opened), CENTRE, 1e-5)


@pytest.mark.parametrize("name", ["inverse", "optax"])
@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.slow
def test_an_old_pickle_goes_on_as_it_is(name, version):
    _, step, answer = RUNS[name]()
    state = step(unpickle(version)[name])
    assert_close(answer(advance(step, state, 200)), CENTRE, 1e-5)


@pytest.mark.parametrize("name", ["inverse", "delayed", "cholesky", "bounded"])
@pytest.mark.parametrize("version", VERSIONS)
def test_the_stored_curvature_gives_the_stored_direction(name, version):
    options = dict(cholesky="cholesky", bounded=jaxvq.LimitedMemory(2))
    blank, stored = RUNS[name]()[0], as_nested_dicts(stored_leaves(version, name))
    state = jaxvq.upgrade_state(stored, blank)
    descent = state.solve.descent
    assert descent.phase == SEARCHING
    times = as_storage(options.get(name, "inverse"), descent.x.size).operator(descent.curvature)
    assert_close(descent.direction, -times(descent.jac), 1e-9)
    assert_close(
        np.clip(descent.x + descent.step * descent.direction, *descent.box or (None, None)),
        state.point,
        1e-9,
    )


def test_old_options_and_results_unpickle():
    solver, result = unpickle("0.1.0")["objects"]
    assert solver == jaxvq.Solver(jaxvq.VDFP(jaxvq.Bounded(1, 2)), gtol=1e-5)
    assert result.success and "gtol" in result.message


def test_flax_bytes_open_and_a_wrong_model_is_named():
    blank = jaxvq.Solver().init(np.zeros(3))
    stored = flax.serialization.msgpack_restore(flax.serialization.to_bytes(blank))
    assert_identical(jaxvq.upgrade_state(stored, blank), blank)
    with pytest.raises(ValueError, match=r"shape \(3,\) at .point"):
        jaxvq.upgrade_state(stored, jaxvq.Solver().init(np.zeros(2)))
    with pytest.raises(ValueError, match="float64"):
        jaxvq.upgrade_state(stored, jaxvq.Solver().init(np.zeros(3, np.float32)))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    states, leaves = {}, {}
    for name, run in RUNS.items():
        blank, step, _ = run()
        states[name] = jax.tree.map(np.asarray, advance(step, blank, 4))
        leaves |= {f"{name}/{path}": leaf for path, leaf in by_path(states[name]).items()}
    with (FOLDER / f"checkpoints-{jaxvq.__version__}.npz").open("xb") as file:
        np.savez_compressed(file, **leaves)
    with gzip.open(FOLDER / f"pickles-{jaxvq.__version__}.pkl.gz", "xb") as file:
        pickle.dump(states, file)
