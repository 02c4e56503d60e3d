"""Each case stands for a kind of failure that quasi-Newton solvers are known for."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvq
from jaxvq import Status
from tests.support import assert_close, assert_identical, lane, rosenbrock, slow


class Case(NamedTuple):
    fun: object
    start: object
    answer: object
    gtol: float = 1e-5
    single: bool = True


SOLVABLE = {
    "valley": Case(rosenbrock, [0, 0], [1, 1]),
    "valley from afar": Case(rosenbrock, [-1.2, 1], [1, 1]),
    "rounding near the end": Case(
        lambda x: (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2, [1, 1], [3, 2]
    ),
    "steep first step": Case(lambda x: jnp.mean((1e4 * x) ** 2), [1, 1], [0, 0]),
    "tiny f": Case(lambda x: 1e-50 * (x - 1) ** 2, -1, 1, 1e-58, False),
    "huge f": Case(lambda x: 1e50 * (x - 1) ** 2, -1, 1, 1e42, False),
    "tiny x": Case(lambda x: rosenbrock(1e9 * x), [-1.2e-9, 1e-9], [1e-9, 1e-9], 1e3),
    "negative values": Case(lambda x: jnp.sum(x**2) - 2, [1, 1], [0, 0]),
    "large constant": Case(lambda x: 1e6 + jnp.sum((x - 1) ** 2), [0, 0], [1, 1]),
    "valley under a constant": Case(lambda x: 1e6 + rosenbrock(x), [-1.2, 1], [1, 1]),
    "nan at a trial": Case(lambda x: jnp.sum(x * jnp.log(x) - 0.3 * x), [5, 0.01], [0.496585] * 2),
    "overflow at a trial": Case(lambda x: jnp.exp(50 * x) - 5 * x, -20, -0.0460517),
    "one stiff variable": Case(
        lambda x: 1e20 * (x[0] - 1.1) ** 2 + (x[1] - 5) ** 2 + x[0] * x[1], [0, 0], [1.1, 4.45]
    ),
}


def alone_and_in_a_batch(fun, start, dtype=np.float64, **options):
    start = np.asarray(start, dtype)
    batch = jaxvq.minimize_batch(
        fun, np.stack([start + 1, start, start * np.nan, start]), **options
    )
    return jaxvq.minimize(fun, start, **options), lane(batch, 1)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [(name, np.float64) for name in SOLVABLE]
    + [slow(n, np.float32) for n in SOLVABLE if SOLVABLE[n].single],
)
def test_solvable(name, dtype):
    case = SOLVABLE[name]
    for result in alone_and_in_a_batch(case.fun, case.start, dtype, gtol=case.gtol):
        assert result.success and result.nit < 100 and result.x.dtype == dtype
        size = np.max(np.abs(case.answer)) or 1
        assert_close(result.x / float(size), np.divide(case.answer, size), 1e-4)


def test_gtol_is_honoured():
    for result in alone_and_in_a_batch(lambda x: (x - 0.1) ** 4, 3, gtol=1e-12):
        assert result.status == Status.CONVERGED.value and abs(4 * (result.x - 0.1) ** 3) <= 1e-12


def test_already_there():
    for result in alone_and_in_a_batch(lambda x: jnp.sum(x**2), [0, 0], keep_hess_inv=True):
        assert result.success and (result.nit, result.nfev) == (0, 1)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))


@jax.custom_jvp
def wrong_gradient(x):
    return jnp.sum(x**2)


wrong_gradient.defjvp(lambda x, dx: (wrong_gradient(*x), -2 * jnp.sum(x[0] * dx[0])))

FAILING = {
    "nan everywhere": (lambda x: np.nan * jnp.sum(x), [1, 1], Status.NOT_FINITE, 1),
    "infinite start": (lambda x: jnp.sum(x**2), [np.inf, 0], Status.NOT_FINITE, 1),
    "flat at infinity": (lambda x: jnp.sum(jnp.tanh(x)), [np.inf, 0], Status.NOT_FINITE, 1),
    "no minimum": (lambda x: -x[0] + x[1] ** 2, [0, 1], Status.UNBOUNDED, 999),
    "no minimum, turned": (lambda x: (x[0] - x[1]) ** 2 - x.sum(), [0, 1], Status.UNBOUNDED, 999),
    "wrong gradient": (wrong_gradient, [1, 1], Status.LINE_SEARCH_FAILED, 200),
    "wall of nan": (
        lambda x: jnp.where(x[0] > 1, jnp.nan, jnp.sum((x - 2) ** 2)),
        [0, 0],
        Status.LINE_SEARCH_FAILED,
        999,
    ),
    "kinked valley": (
        lambda x: 10 * jnp.abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2,
        [-1.2, 1],
        Status.LINE_SEARCH_FAILED,
        9999,
    ),
}


@pytest.mark.parametrize("name", FAILING)
@pytest.mark.slow
def test_failing(name):
    fun, start, status, most = FAILING[name]
    for result in alone_and_in_a_batch(fun, start):
        assert result.status == status.value and not result.success and result.nfev <= most
        if name == "wrong gradient":
            assert_identical(result.x, np.array(start))


@pytest.mark.slow
def test_a_kink_ends_at_its_bottom():
    for result in alone_and_in_a_batch(lambda x: jnp.sum(jnp.abs(x - 0.3)), [2, -1]):
        assert result.fun <= 1e-6 and result.status != Status.MAX_STEPS.value


def test_bad_lanes_disturb_no_other(capfd):
    def fun(x, c):
        return c * jnp.sum((x - 1) ** 2)

    weights = np.array([1, np.nan, -1, 2])
    result = jaxvq.minimize_batch(fun, np.zeros(2), (weights,), in_axes=(None, 0))
    assert result.status.tolist() == [0, Status.NOT_FINITE, Status.UNBOUNDED, 0]
    for index in 0, 3:
        alone = jaxvq.minimize(fun, np.zeros(2), (weights[index],), keep_hess_inv=False)
        assert_close(lane(result, index), alone, 1e-14)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_gtol_zero_ends_in_success_at_the_last_digits(dtype):
    t = np.linspace(0, 4, 30, dtype=dtype)
    data = (3 * np.exp(-0.7 * t) + 0.01 * np.sin(40 * t)).astype(dtype)

    def misfit(p):
        return jnp.sum((p[0] * jnp.exp(-p[1] * t) - data) ** 2)

    x0 = np.random.default_rng(0).uniform(0.5, 4, (200, 2)).astype(dtype)
    result = jaxvq.minimize_batch(misfit, x0, gtol=0)
    assert np.all(result.success) and np.any(result.status == Status.PRECISION_LIMIT.value)
    assert np.ptp(result.x, axis=0).max() < 1000 * np.finfo(dtype).eps


def test_the_rounding_of_a_stiff_direction_does_not_end_a_float32_solve():
    def valley(x):
        across = jnp.sum(jnp.arange(1, 201, dtype=x.dtype) * (x - 1))
        return jnp.sum((x - 1) ** 2) + across**2 + across**4

    starts = np.random.default_rng(0).uniform(0, 1, (16, 200)).astype(np.float32)
    result = jaxvq.minimize_batch(valley, starts)
    assert np.mean(result.success) > 0.5
    assert np.all(result.fun[result.success] < 1e-2)


def test_precise_float32_fits_are_not_taken_for_valleys():
    t = np.linspace(0, 4, 30, dtype=np.float32)
    noise = np.geomspace(1e-7, 1e-1, 500)[:, None] * np.random.default_rng(0).normal(size=(500, 30))
    data = (3 * np.exp(-0.7 * t) + noise).astype(np.float32)

    def misfit(p, observed):
        return jnp.sum((p[0] * jnp.exp(-p[1] * t) - observed) ** 2)

    result = jaxvq.minimize_batch(
        misfit, np.ones(2, np.float32), (data,), in_axes=(None, 0), gtol=0
    )
    assert np.all(result.success)
