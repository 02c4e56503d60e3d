"""`constraints` as users pass them: their forms, their errors, and JAX's transformations."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize as so
import scipy.sparse

import jaxvq
from jaxvq import Constraint, Status
from tests.support import assert_close, assert_identical, lane


def distance(x, target):
    return jnp.sum((x - target) ** 2)


def square(x, target):
    return jnp.sum(x**2)


def in_a_ball(target, limit, **options):
    ball = Constraint(square, upper=limit)
    return jaxvq.minimize(distance, np.full(3, 0.1), (target,), constraints=ball, **options)


def nearest(target, limit):
    return target * jnp.minimum(1, jnp.sqrt(limit / jnp.sum(target**2, -1)))[..., None]


TARGETS = np.random.default_rng(0).normal(size=(8, 3))
LIMITS = np.linspace(0.5, 4, 8)


def in_balls(targets, limits, **options):
    options |= dict(in_axes=(None, 0), constraints=[Constraint(square, upper=limits)])
    return jaxvq.minimize_batch(distance, np.full(3, 0.1), (targets,), **options)


@pytest.mark.slow
def test_each_problem_has_its_own_data_and_sides():
    result = in_balls(TARGETS, LIMITS)
    assert_close(result.x, nearest(TARGETS, LIMITS), 1e-7)
    lengths = np.linalg.norm(TARGETS, axis=1)
    assert_close(result.multipliers, [np.minimum(1 - lengths / np.sqrt(LIMITS), 0)], 1e-7)
    assert np.any(result.multipliers[0] == 0) and np.all(result.maxcv < 1e-11)
    assert_close(result.jac, 2 * (result.x - TARGETS), 1e-12)
    assert "maxcv" in str(result.best()) and isinstance(result, jaxvq.Result)
    assert_identical(pickle.loads(pickle.dumps(result)), result)
    assert_close(jax.jit(jax.vmap(in_a_ball))(TARGETS, LIMITS).x, result.x, 1e-12)


def test_a_batch_is_not_held_to_the_limit_on_one_problem():
    assert np.all(in_balls(np.tile(TARGETS, (100, 1)), np.tile(LIMITS, 100)).success)


@pytest.mark.slow
def test_limits_and_traced_sides_that_cross_are_statuses():
    crossed = jax.jit(in_balls)(TARGETS, np.where(np.arange(8) == 2, -np.inf, LIMITS))
    assert crossed.status.tolist() == [0, 0, Status.NOT_FINITE, 0, 0, 0, 0, 0]
    few = jax.vmap(lambda most: in_balls(3 * TARGETS, LIMITS, maxfev=most))(np.array([1, 2]))
    assert np.all(few.status == Status.MAX_STEPS) and few.nfev[:, 0].tolist() == [1, 2]


def test_without_constraints_their_fields_are_none():
    result = jaxvq.minimize(distance, np.zeros(3), (TARGETS[0],), constraints=[], method="SLSQP")
    assert result.success and result.multipliers is None and result.maxcv is None


@pytest.mark.slow
def test_on_a_mesh():
    mesh, rows = jax.make_mesh((4,), ("rows",)), jax.sharding.PartitionSpec("rows")
    given = jax.device_put((TARGETS, LIMITS), jax.NamedSharding(mesh, rows))
    solve = jax.shard_map(
        lambda *given: in_balls(*given).x,
        mesh=mesh,
        in_specs=rows,
        out_specs=rows,
        check_vma=False,
    )
    for x in jax.jit(solve)(*given), in_balls(*given).x:
        assert_close(np.asarray(x), nearest(TARGETS, LIMITS), 1e-7)


@pytest.mark.slow
def test_pytrees_aux_history_callback_and_a_warm_start():
    def fun(x):
        return jnp.sum((x["table"] - 2) ** 2) + jnp.cosh(x["bias"]), x["bias"]

    cap = np.array([[1, 3], [0.5, np.inf]])
    constraints = [Constraint(lambda x: x["table"], upper=cap), Constraint(lambda x: x["bias"], 1)]
    x0, seen = {"table": np.zeros((2, 2)), "bias": 3.0}, []
    options = dict(has_aux=True, constraints=constraints)
    result = jaxvq.minimize(fun, x0, history=2, callback=seen.append, **options)
    assert_close(result.multipliers, [np.array([[-2, 0], [-3, 0]]), np.sinh(1)], 1e-7)
    assert seen[-1].nit == result.nit and result.aux == result.x["bias"]
    assert_identical(lane(result.history.x, 1), seen[1].x)
    stopped = jaxvq.minimize(fun, x0, history=2, callback=lambda _: True, **options)
    assert stopped.status == Status.STOPPED and "callback" in stopped.message
    again = jaxvq.minimize(fun, result.x, hess_inv0=result.hess_inv, gtol=1e-6, **options)
    assert again.success and again.nfev == 1


@pytest.mark.slow
def test_the_promised_size():
    rng = np.random.default_rng(0)
    normals, target = rng.normal(size=(1000, 200)), rng.normal(size=200)
    walls = so.LinearConstraint(normals, ub=1)
    result = jaxvq.minimize(distance, np.zeros(200), (target,), constraints=walls)
    (forces,), slack = result.multipliers, 1 - normals @ result.x
    assert (
        result.success and slack.min() > -1e-9 and np.all(forces <= 0) and np.sum(forces < 0) > 100
    )
    assert_close([result.jac, forces * slack], [forces @ normals, 0], 1e-7)


@pytest.mark.slow
def test_derivatives_by_the_data_and_the_sides():
    def ours(target, limit):
        result = in_a_ball(target, limit)
        return result.x, result.fun, result.multipliers[0]

    def exact(target, limit):
        x = nearest(target, limit)
        return x, distance(x, target), jnp.minimum(1 - jnp.sqrt(jnp.sum(target**2) / limit), 0)

    found, wanted = (jax.jit(jax.vmap(jax.jacrev(f, (0, 1)))) for f in (ours, exact))
    assert_close(found(TARGETS, LIMITS), wanted(TARGETS, LIMITS), 1e-6)
    infeasible = found(TARGETS, -LIMITS)
    assert all(np.all(leaf == 0) for leaf in jax.tree.leaves(infeasible))


@pytest.mark.slow
def test_second_derivatives_with_repeated_rows_bounds_and_far_units():
    units = np.array([1e-6, 1, 1e7, 1])

    def ours(given):
        total, floor, pull = given
        rows = Constraint(
            lambda x: jnp.sum(x / units) * np.array([1e-8, 1e5]),
            *[total * np.array([1e-8, 1e5])] * 2,
        )
        result = jaxvq.minimize(
            lambda x: jnp.sum((x / units) ** 2) + pull**2 * x[0] / units[0],
            units,
            bounds=(jnp.array([-9.0, -9.0, -9.0, floor]) * units, None),
            constraints=rows,
        )
        return jnp.append(result.x / units, result.fun)

    def exact(given):
        total, floor, pull = given
        level = (total - floor + pull**2 / 2) / 3
        x = jnp.array([level - pull**2 / 2, level, level, floor])
        return jnp.append(x, jnp.sum(x**2) + pull**2 * x[0])

    given = jnp.array([3.0, 2.0, 0.7])
    found, wanted = (
        jax.jit(jax.jacfwd(lambda a, f=f: (jax.jacrev(f)(a),) * 2, has_aux=True))(given)
        for f in (ours, exact)
    )
    assert_close(found, wanted, 1e-6)


def scipys_forms():
    """Every form at once, with each kind of side active."""
    return [
        so.NonlinearConstraint(lambda x: [x[0] * x[1], x[2]], [1, 0.5], [1, 0.8]),
        {
            "type": "ineq",
            "fun": lambda x, a: a - x[0],
            "args": (1.5,),
            "jac": lambda x, a: -np.eye(4)[0],
        },
        so.LinearConstraint(scipy.sparse.csr_array(np.eye(4)[[3, 1]]), [4, -9], [5, 9]),
    ]


@pytest.mark.filterwarnings("ignore:Equality and inequality")
@pytest.mark.slow
def test_scipys_calls_work_as_written():
    def fun(x, shift):
        assert type(x) is not np.ndarray or np.all(x >= 0.1)
        return np.sum((x - np.array([shift, 0, 2, 1])) ** 2)

    call = dict(args=(3.0,), bounds=[(0.1, None)] * 4, constraints=scipys_forms())
    theirs = so.minimize(fun, np.ones(4), method="SLSQP", tol=1e-13, **call)
    through = so.minimize(fun, np.ones(4), method=jaxvq.scipy_method, **call)
    direct = jaxvq.minimize(fun, np.ones(4), method="SLSQP", options={"ftol": 1e-3}, **call)
    assert through.success and direct.success and through.maxcv < 1e-10
    assert_close([through.x, direct.x], [np.array([1.5, 2 / 3, 0.8, 4])] * 2, 1e-8)
    assert [each.shape for each in direct.multipliers] == [(2,), (), (2,)]
    assert_close(through.multipliers, np.array([8 / 9, 97 / 27, 6, 0, 0, 0, 0, 2.4]), 1e-6)
    # Older versions of SciPy give none.
    assert_close(through.multipliers, theirs.get("multipliers", through.multipliers), 1e-4)


@pytest.mark.slow
def test_differences_in_far_units_and_the_callback_of_trust_constr():
    units, seen = np.array([1e-7, 1e6]), []
    result = so.minimize(
        lambda x: np.sum(x / units),
        units * [3e3, 1],
        method=jaxvq.scipy_method,
        bounds=[(0, None)] * 2,
        constraints={"type": "ineq", "fun": lambda x: 1e-9 * (np.prod(np.sqrt(x / units)) - 2)},
        callback=lambda xk, state: seen.append(state.fun),
    )
    assert result.success and len(seen) == result.nit
    assert_close(result.x / units, 2, 1e-6)


@pytest.mark.parametrize(
    ("wrong", "error", "words"),
    [
        (Constraint(square, 2, 1), ValueError, "lower = 2.0 and upper = 1.0"),
        (Constraint(square, np.nan), ValueError, "no NaN"),
        (Constraint(square, LIMITS, 3), ValueError, "in problem 6"),
        (Constraint(lambda x, _: x, [0, 2, 0], 1), ValueError, "at entry 1"),
        (Constraint(lambda x, _: x, [0, 0]), ValueError, r"lower side.*\(3,\).*\(8,\) in front"),
        (Constraint(square, None, "one"), TypeError, "upper side"),
        (Constraint(lambda x, _: x[0] < 1, 0), TypeError, "give its limit as a side"),
        (Constraint(lambda x: x, 0), TypeError, "raised in"),
        (square, TypeError, "must be a `jaxvq.Constraint"),
        ({"type": "eq"}, ValueError, '"fun"'),
        ({"type": "eq", "fun": jnp.sum, "jac": lambda x: x[:2]}, ValueError, r"\(1, 3\)"),
        (so.LinearConstraint(np.eye(2), 0), ValueError, "column for each of 3"),
    ],
)
def test_an_error_names_the_constraint(wrong, error, words):
    options = dict(in_axes=(None, 0), constraints=[Constraint(square, 0), wrong])
    with pytest.raises(error, match=words) as caught:
        jaxvq.minimize_batch(distance, np.zeros(3), (TARGETS,), **options)
    assert caught.match(r"constraints\[1\]")


@pytest.mark.parametrize(
    ("n", "options", "words"),
    [
        (100_000, {}, "500 variables.*has 100000 variables"),
        (3, dict(constraints=Constraint(lambda x: jnp.tile(x, 667), 0)), "has 2001 constraints"),
        (3, dict(storage=jaxvq.LimitedMemory()), "dense"),
        (3, dict(line_search=jaxvq.Exact()), "line_search"),
    ],
)
def test_what_is_beyond_it_is_refused(n, options, words):
    with pytest.raises(ValueError, match=words):
        jaxvq.minimize(jnp.sum, np.zeros(n), **dict(constraints=Constraint(jnp.sum, 0)) | options)


def test_a_constraint_without_sides_is_a_likely_mistake():
    with pytest.warns(UserWarning, match="demands nothing"):
        Constraint(square)


@pytest.mark.slow
def test_a_projection_has_a_gradient_though_no_constraint_moves():
    def project(c):
        whole = jaxvq.Constraint(jnp.sum, 1, 1)
        return jaxvq.minimize(lambda x: jnp.sum((x - c) ** 2), jnp.zeros(3), constraints=whole).x

    slopes = jax.jit(jax.grad(lambda c: project(c)[0]))(jnp.arange(3.0))
    np.testing.assert_allclose(slopes, np.array([2, -1, -1]) / 3)
