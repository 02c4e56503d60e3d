"""Random linear and quadratic programs of every kind, against SciPy."""

import numpy as np
import pytest
from scipy.optimize import linprog, nnls

import jaxvq
from jaxvq import Status

N, M, COUNT = 4, 6, 1500


def programs(rng):
    """Small integers make many of them degenerate. A third are linear, and a third singular."""
    a, b, c = (rng.integers(-3, 4, (COUNT, *shape)).astype(float) for shape in [(M, N), (M,), (N,)])
    roots = (
        rng.integers(-2, 3, (COUNT, N, N))
        * (np.arange(N) < rng.choice([0, 2, N], (COUNT, 1)))[..., None]
    )
    return a, b, c, roots.astype(float)


def kind(a, b, c, root):
    if linprog(0 * c, a, b, bounds=(None, None)).status == 2:
        return "infeasible"
    return "unbounded" if has_a_ray(a, b, c, root) else "solvable"


def has_a_ray(a, b, c, root):
    return linprog(c, a, 0 * b, root, 0 * c, bounds=(-1, 1)).fun < -1e-9


def is_optimal(x, a, b, c, root, tolerance):
    """Karush, Kuhn and Tucker's conditions, which suffice since the program is convex."""
    slack, size = b - a @ x, 1 + np.abs(x).max()
    gradient, active = c + root.T @ (root @ x), a[slack < tolerance * size]
    miss = nnls(np.vstack([active, 0 * c]).T, -gradient)[1]
    return slack.min() > -tolerance * size and miss < 30 * tolerance * size


@pytest.mark.slow
@pytest.mark.parametrize("dtype, tolerance", [(np.float64, 1e-6), (np.float32, 1e-4)])
def test_no_false_success_and_no_false_infeasibility(dtype, tolerance):
    rng = np.random.default_rng(np.dtype(dtype).itemsize)
    data, starts = programs(rng), rng.normal(size=(COUNT, N)) * rng.integers(0, 2, (COUNT, 1))
    result = jaxvq.minimize_batch(
        lambda x, a, b, c, root: c @ x + ((root @ x) ** 2).sum() / 2,
        starts.astype(dtype),
        tuple(each.astype(dtype) for each in data),
        in_axes=0,
        constraints=jaxvq.Constraint(lambda x, a, b, *_: a @ x - b, upper=0),
    )
    kinds, (success, status) = (
        np.array(list(map(kind, *data))),
        map(np.asarray, (result.success, result.status)),
    )
    assert min(np.sum(kinds == name) for name in ("solvable", "infeasible", "unbounded")) > 100
    assert (kinds[success] == "solvable").all()
    assert (kinds[status == Status.INFEASIBLE] == "infeasible").all()
    # Far out along a ray, the violation of an infeasible program is lost in rounding.
    assert all(map(has_a_ray, *(each[status == Status.UNBOUNDED] for each in data)))
    rows = zip(np.asarray(result.x, float), *data, strict=True)
    assert all(is_optimal(*row, tolerance) for row, ok in zip(rows, success, strict=True) if ok)
    assert np.mean(success[kinds == "solvable"]) > 0.98
    assert np.mean(status[kinds == "infeasible"] == Status.INFEASIBLE) > 0.9
    assert np.mean(status[kinds == "unbounded"] == Status.UNBOUNDED) > 0.9
