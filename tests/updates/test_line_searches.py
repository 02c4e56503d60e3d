import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvq
from jaxvq import Exact, Perturbed, Wolfe
from jaxvq._engines import tuning
from tests.support import assert_close, assert_identical, rosenbrock, starts

KEY = jax.random.key(0)


def steps(fun, x0, search, **options):
    """Each accepted step's (fall in value, slope before, slope after)."""
    result = jaxvq.minimize(fun, x0, line_search=search, history=15, maxiter=15, **options)
    points = np.vstack([x0, result.history.x[: result.nit]])
    values, gradients = jax.vmap(jax.value_and_grad(fun))(points)
    s = np.diff(points, axis=0)
    return np.diff(values), (gradients[:-1] * s).sum(1), (gradients[1:] * s).sum(1)


def test_wolfe_steps_meet_both_conditions():
    rise, before, after = steps(rosenbrock, starts(1, 4)[0], Wolfe(0.3, 0.4))
    assert np.all(rise <= 0.3 * before) and np.all(after >= 0.4 * before)


@pytest.mark.slow
def test_exact_steps_end_at_a_zero_slope():
    rise, before, after = steps(rosenbrock, starts(1, 4)[0], Exact(np.inf))
    assert np.all(rise < 0) and np.all(np.abs(after) <= -1e-8 * before)


def test_exact_bfgs_ends_a_quadratic_in_n_steps_of_two_evaluations():
    weights = np.arange(1.0, 7)
    result = jaxvq.minimize(
        lambda x: jnp.sum(weights * x**2),
        np.ones(6),
        method="bfgs",
        line_search=Exact(),
        gtol=1e-10,
    )
    assert (result.nit, result.nfev) == (6, 13)
    assert_close(result.hess_inv, np.diag(0.5 / weights), 1e-9)


def test_exact_steps_stop_at_max_step():
    result = jaxvq.minimize(lambda x: 1e-3 * x**2, 1.0, line_search=Exact(4.0), maxiter=1)
    assert_close(result.x, 1 - 4 * 2e-3, 1e-15)


def test_perturbed_steps_are_uniform_about_the_exact_one():
    search = Perturbed(Exact(), 0.3, KEY)
    result = jaxvq.minimize_batch(lambda x: x**2, np.ones(4000), line_search=search, maxiter=1)
    assert_close(np.sort(result.x), np.linspace(-0.3, 0.3, 4000), 0.015)


def test_a_perturbed_step_is_taken_though_the_value_rises_but_not_into_nan():
    def cliff(x):
        return jnp.where(x > 0.3, jnp.nan, jnp.exp(40 * x) - 40 * x)

    search = Perturbed(Exact(), 0.9, KEY)
    result = jaxvq.minimize_batch(cliff, np.full(200, -1.0), line_search=search, maxiter=1)
    assert np.all(result.nit == 1) and np.all(np.isfinite(result.fun))
    assert np.any(result.fun > cliff(-1.0))


def test_draws_do_not_depend_on_the_tiling_or_the_cores(monkeypatch):
    def solve(count):
        search = Perturbed(Wolfe(), 0.3, jax.random.PRNGKey(0))
        return jaxvq.minimize_batch(rosenbrock, np.zeros((count, 2)), line_search=search, maxiter=5)

    usual = solve(30)
    assert len(np.unique(usual.fun)) == 30
    monkeypatch.setattr(tuning, "tiling", lambda *_: tuning.Tiling(3, 0, 2))
    monkeypatch.setattr(tuning, "workers", lambda device, *_: [device] * 3)
    assert_close(solve(20).x, usual.x[:20], 1e-9)


@pytest.mark.slow
def test_no_noise_is_the_search_itself():
    plain = jaxvq.minimize(rosenbrock, [0, 0], maxiter=8)
    same = jaxvq.minimize(rosenbrock, [0, 0], maxiter=8, line_search=Perturbed(Wolfe(), 0.0, KEY))
    assert_identical(same.nfev, plain.nfev)
    assert_close(same.x, plain.x, 1e-10)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Wolfe(0.9, 0.1), "c1 < c2"),
        (lambda: Exact(0.0), "max_step"),
        (lambda: Perturbed(Exact(), 1.0, KEY), "noise"),
        (lambda: Perturbed(Exact(), -0.1, KEY), "noise"),
        (lambda: Perturbed(Exact(), 0.1, 7), "key"),
        (lambda: Perturbed("exact", 0.1, KEY), "search"),
    ],
)
def test_bad_parameters_are_refused(make, words):
    with pytest.raises((ValueError, TypeError), match=words):
        make()
