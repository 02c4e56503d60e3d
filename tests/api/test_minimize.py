import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvq
from jaxvq import Status
from jaxvq._common.arrays import x64
from tests.support import (
    Compilations,
    assert_close,
    assert_identical,
    bowl,
    rosenbrock,
    slow,
    starts,
)


@pytest.mark.parametrize("method", ["vbfgs", "VDFP", "BFGS", "dfp", "SSBFGS", "ssbroyden"])
@pytest.mark.slow
def test_every_name_solves(method):
    result = jaxvq.minimize(bowl, np.zeros(4), (np.arange(4.0),), method=method, gtol=1e-9)
    assert_close(result.x, np.arange(4.0), 1e-8)


def test_the_default_rule_is_the_same_by_name_and_by_object():
    by_object = jaxvq.minimize(rosenbrock, [0, 0], method=jaxvq.VBFGS(jaxvq.Power(rho=0.5)))
    assert_identical(by_object, jaxvq.minimize(rosenbrock, [0, 0]))


@pytest.mark.parametrize("solve", [jaxvq.minimize, jaxvq.minimize_batch])
def test_no_compilation_for_new_data(solve):
    def fun(x, centre, weight):
        return weight * bowl(x, centre)

    x0 = starts(9, 2) if solve is jaxvq.minimize_batch else np.zeros(2)
    with Compilations() as first:
        solve(fun, x0, (np.ones(2), 1.0), gtol=1e-3)
    with Compilations() as second:
        result = solve(fun, x0 + 1, (np.full(2, 2.0), 3.0), gtol=1e-7)
    assert first.count > 0 and second.count == 0
    assert_close(result.x, 2, 1e-6)


def test_a_rebound_closure_is_not_solved_with_its_old_value():
    def fun(x):
        return jnp.sum((x - target) ** 2)

    for target in np.ones(2), np.full(2, 5.0):
        assert_close(jaxvq.minimize(fun, np.zeros(2)).x, target, 1e-6)


def test_arguments_that_are_not_arrays_stay_python_values():
    def fun(x, kind, count, options):
        return jnp.sum((x[:count] - options[kind]) ** 2) + options["rest"](x[count:]) ** 2

    result = jaxvq.minimize(fun, np.ones(3), ("a", 2, {"a": 4.0, "rest": jnp.sum}))
    assert_close(result.x, np.array([4, 4, 0]), 1e-5)


def test_aux_belongs_to_the_accepted_point():
    def fun(x):
        return rosenbrock(x), {"x": x, "count": jnp.sum(x > 0)}

    for maxfev in range(1, 12):
        result = jaxvq.minimize(fun, [-1.2, 1], has_aux=True, maxfev=maxfev)
        assert_identical(result.aux, fun(result.x)[1])


def test_history_keeps_the_first_steps():
    result = jaxvq.minimize(rosenbrock, [0, 0], history=60)
    x, fun, grad_norm = (np.asarray(field) for field in result.history)
    nit = int(result.nit)
    assert_identical(x[nit - 1], result.x)
    assert_close(fun[:nit], jax.vmap(rosenbrock)(x[:nit]), 1e-13)
    assert grad_norm[nit - 1] <= 1e-5 < grad_norm[nit - 2] and np.isnan(fun[nit:]).all()
    assert_close(jaxvq.minimize(rosenbrock, [0, 0], history=3).history.x, x[:3], 1e-12)


@pytest.mark.parametrize("wrap", [lambda f: f, slow(jax.jit)])
def test_the_callback_sees_each_step_and_can_stop(wrap):
    seen = []

    def callback(so_far):
        seen.append(int(so_far.nit))
        return so_far.nit == 4

    result = wrap(lambda x: jaxvq.minimize(rosenbrock, x, callback=callback))(np.zeros(2))
    assert result.status == Status.STOPPED.value and result.nit == 4 and not result.success
    assert seen == [1, 2, 3, 4]


@pytest.mark.slow
def test_under_vmap_the_callback_sees_one_solve_at_a_time():
    seen = []

    def solve(x):
        return jaxvq.minimize(rosenbrock, x, maxiter=2, callback=lambda r: seen.append(int(r.nit)))

    jax.block_until_ready(jax.vmap(solve)(starts(2, 2)))
    assert seen == [1, 2, 1, 2]


def test_exceptions_reach_the_caller_as_themselves():
    def fail(_):
        raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        jaxvq.minimize(rosenbrock, [0, 0], callback=fail)
    with pytest.raises(KeyError, match="mine"):
        jaxvq.minimize_batch(fail, starts(4, 2))


def test_code_for_jax_scipy_runs_unchanged():
    options = {"maxiter": 200, "gtol": 1e-9, "norm": 2}
    result = jaxvq.minimize(rosenbrock, jnp.zeros(2), (), method="BFGS", tol=1.0, options=options)
    assert result.status == 0 and result.njev == result.nfev and np.linalg.norm(result.jac) <= 1e-9
    assert jaxvq.minimize(rosenbrock, jnp.zeros(2), tol=3.0).nit == 0


def test_worker_threads_follow_the_callers_precision(x64_off):
    with x64(True):
        result = jaxvq.minimize_batch(rosenbrock, starts(9, 2), gtol=1e-10)
    assert_close(np.asarray(result.x), 1, 1e-9)


def test_it_works_with_x64_off(x64_off):
    assert jaxvq.minimize(rosenbrock, jnp.zeros(2)).x.dtype == np.float32
    assert_close(jaxvq.minimize_batch(rosenbrock, np.float32(starts(9, 2))).x, 1, 1e-3)
