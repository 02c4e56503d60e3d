import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

import jaxvq
from jaxvq import Solver, Status
from tests.support import assert_close, assert_identical, rosenbrock, starts


def drive(solver, state, steps=10_000):
    while steps and not solver.done(state):
        x, steps = np.asarray(solver.ask(state)), steps - 1
        state = solver.tell(state, rosen(x), rosen_der(x))
    return state


def test_ask_and_tell_is_minimize():
    solver = Solver(maxiter=12)
    result = solver.result(drive(solver, solver.init([-1.2, 1])))
    assert_close(result, jaxvq.minimize(rosenbrock, [-1.2, 1], maxiter=12), 1e-9)


@pytest.mark.slow
def test_telling_an_ended_solve_changes_nothing():
    solver = Solver()
    state = drive(solver, solver.init([0, 0]))
    assert_identical(solver.result(solver.tell(state, -1.0, [1, np.nan])), solver.result(state))


@pytest.mark.slow
def test_a_stored_state_continues_bit_for_bit():
    solver = Solver()
    state = drive(solver, solver.init([0, 0]), 9)
    restored = flax.serialization.from_bytes(
        solver.init([0, 0]), flax.serialization.to_bytes(state)
    )
    assert_identical(drive(solver, restored), drive(solver, state))


@pytest.mark.slow
def test_the_solver_works_under_vmap_and_scan():
    solver = Solver()

    def solve(x0):
        def step(state, _):
            return solver.tell(state, *jax.value_and_grad(rosenbrock)(solver.ask(state))), None

        return solver.result(jax.lax.scan(step, solver.init(x0), length=150)[0])

    assert_close(jax.vmap(solve)(starts(3, 2)).x, np.ones((3, 2)), 1e-4)


@pytest.mark.parametrize("limit", [0, 1, 7])
def test_limits_are_exact(limit):
    by_steps = jaxvq.minimize(rosenbrock, [-1.2, 1], maxiter=limit)
    by_calls = jaxvq.minimize(rosenbrock, [-1.2, 1], maxfev=limit + 1)
    assert (by_steps.nit, by_calls.nfev) == (limit, limit + 1)
    assert by_steps.status == by_calls.status == Status.MAX_STEPS.value


@pytest.mark.parametrize("norm", [1, 2])
@pytest.mark.slow
def test_the_norm_is_honoured_without_underflow(norm):
    def fun(x):
        return 1e-30 * jnp.sum(x**4)

    result = jaxvq.minimize(fun, np.full(50, 9, np.float32), gtol=1e-30, norm=norm)
    assert result.nit > 0 and np.linalg.norm(np.float64(result.jac), norm) <= 1e-30


def test_a_gradient_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match="gradient"):
        Solver().tell(Solver().init([0, 0]), 1.0, np.ones(3))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (dict(method="newton"), "Unknown `method` 'newton'.*'vbfgs'"),
        (dict(method=jaxvq.Power(0.1)), "method"),
        (dict(storage="sparse"), "storage"),
        (dict(line_search="wolfe"), "line_search"),
        (dict(gtol=-1), "gtol"),
        (dict(gtol=np.nan), "gtol"),
        (dict(gtol=np.ones(2)), "scalar"),
        (dict(norm=0), "norm"),
        (dict(maxiter=-1), "maxiter"),
        (dict(maxfev=0), "maxfev"),
        (dict(history=-1), "history"),
        (dict(callback=3), "callback"),
        (dict(options={"ftoll": 1}), "ftoll"),
        (dict(hess_inv0=np.eye(3)), "shape"),
        (dict(hess_inv0=-1.0), "positive"),
        (dict(hess_inv0=np.ones((2, 2))), "positive definite"),
        (dict(hess_inv0=np.eye(2), storage=jaxvq.LimitedMemory()), "limited memory"),
    ],
)
def test_bad_options_are_refused_before_anything_is_traced(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        jaxvq.minimize(lambda x: pytest.fail("traced"), [0, 0], **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        lambda v: dict(method=jaxvq.VBFGS(jaxvq.Power(rho=0.5 - v))),
        lambda v: dict(hess_inv0=jnp.diag(jnp.array([1, 1 + v]))),
        lambda v: dict(bounds=(0.0, 2 + 2 * v)),
    ],
)
def test_a_traced_option_out_of_range_fails_its_lane(options):
    result = jax.vmap(lambda v: jaxvq.minimize(rosenbrock, [0, 0], **options(v)))(
        jnp.array([0, -2.0])
    )
    assert result.status.tolist() == [Status.CONVERGED, Status.NOT_FINITE]
