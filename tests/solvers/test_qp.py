"""The elastic quadratic program, judged by its optimality conditions."""

import jax
import numpy as np
import pytest

from jaxvq._solvers.sqp import qp

COUNT, M, N = 400, 12, 5


def draws():
    """Rows that repeat, contradict and depend on each other, with zero rows and equalities."""
    rng = np.random.default_rng(0)
    normals = rng.integers(-1, 2, (COUNT, M, N)) * (rng.random((COUNT, M, N)) < 0.6) * 1.0
    normals[::2] *= rng.random((COUNT // 2, M, N))
    lengths = np.maximum(np.linalg.norm(normals, axis=-1), 1e-300)
    through_a_point = (normals @ rng.normal(size=(COUNT, N, 1)))[..., 0] / lengths
    lower = through_a_point + rng.normal(size=(COUNT, M)) * (rng.random((COUNT, 1)) < 0.5)
    upper = lower + rng.choice([0, 1, np.inf], (COUNT, M), p=[0.15, 0.25, 0.6])
    cap = 10 ** rng.uniform(0, 4, (COUNT, M))
    slack, is_favoured = np.full((COUNT, M), 1e-14), rng.random((COUNT, M)) < 0.3
    rows = qp.Rows(normals / lengths[..., None], lower, upper, cap, slack, is_favoured)
    return rows, 3 * rng.normal(size=(COUNT, N))


advance = jax.jit(jax.vmap(lambda *given: qp.advance(*given, 1e-11), (0, 0, None)))


@pytest.fixture(scope="module")
def solved():
    rows, gradient = draws()
    first = jax.vmap(lambda gradient: qp.blank(gradient, M))(gradient)
    return rows, gradient, first, jax.tree.map(np.asarray, advance(rows, first, np.int32(100)))


def test_the_solution_meets_the_optimality_conditions(solved):
    rows, gradient, _, state = solved
    assert np.all(state.is_solved) and 0 < np.mean(np.any(state.pull, axis=1)) < 1
    places = np.asarray(jax.vmap(qp.places)(state))
    forces = state.pull * rows.cap + (places * state.slots.multiplier[:, None]).sum(axis=-1)
    values = np.einsum("kij,kj->ki", rows.normals, state.point)
    balance = state.point + gradient - np.einsum("ki,kij->kj", forces, rows.normals)
    assert np.abs(balance).max() < 1e-8 and np.all(np.abs(forces) <= rows.cap + 1e-8)
    below, above = values < rows.lower - 1e-8, values > rows.upper + 1e-8
    assert np.array_equal(forces[below], rows.cap[below])
    assert np.array_equal(forces[above], -rows.cap[above])
    assert np.all((values - rows.lower)[forces > 1e-8] < 1e-8)
    assert np.all((rows.upper - values)[forces < -1e-8] < 1e-8)


def test_pivots_may_be_spread_over_many_calls(solved):
    rows, _, state, whole = solved
    for _ in range(whole.pivots.max() // 3 + 1):
        before, state = state.pivots, advance(rows, state, np.int32(3))
        assert np.max(state.pivots - before) <= 3
    assert np.array_equal(state.point, whole.point)
