"""Real launches on the default device, against known answers and against the CPU's kernel."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxvq
from jaxvq import robustness
from jaxvq._cli import clusters
from jaxvq._engines.choose import distrust
from tests.fuzz import oracle
from tests.fuzz.programs import random_case
from tests.solvers.test_hard_cases import FAILING, SOLVABLE
from tests.support import any_of, assert_close, assert_identical, bowl, rosenbrock, starts

# On a GPU, more problems than a launch has threads, so that they refill. It fills no warp evenly.
MANY = 1001 if jax.default_backend() == "cpu" else 300_001


def on_both(run, engine):
    """`run(engine)` on the default device, and the same by the CPU's kernel."""
    found = run(engine)
    assert all(a.devices() == {jax.devices()[0]} for a in jax.tree.leaves(found))
    with jax.default_device(jax.devices("cpu")[0]):
        return jax.device_get((found, run("native")))


def near(dtype):
    return 2 * np.finfo(dtype).eps ** 0.4


def test_auto_trusts_the_kernel():
    assert distrust() is None


def test_the_hard_cases(engine, dtype):
    """One objective holds them all, so that the threads of a warp take different branches."""
    cases = [c for c in SOLVABLE.values() if np.shape(c.start) == (2,)]
    failing = list(FAILING.values())
    fun = any_of([c.fun for c in cases] + [f[0] for f in failing])
    x0 = np.array([c.start for c in cases] + [f[1] for f in failing], dtype)
    kinds = np.arange(len(x0), dtype=np.int32)

    def run(engine):
        return jaxvq.minimize_batch(fun, x0, (kinds,), in_axes=0, engine=engine)

    for result in on_both(run, engine):
        assert result.success.tolist() == [True] * len(cases) + [False] * len(failing)
        for case, x in zip(cases, result.x, strict=False):
            size = np.max(np.abs(case.answer)) or 1
            assert_close(x / size, np.divide(case.answer, size), near(dtype))


def test_many_problems_and_a_jitted_solve_called_twice(engine, dtype):
    def solve(centres):
        x0 = np.zeros(3, dtype)
        return jaxvq.minimize_batch(bowl, x0, (centres,), in_axes=(None, 0), engine=engine)

    jitted, (first, second) = jax.jit(solve), starts(2 * MANY, 3).astype(dtype).reshape(2, MANY, 3)
    results = [jitted(first), jitted(second), jitted(first), solve(second)]
    for result, centres in zip(results, [first, second] * 2, strict=True):
        assert result.success.all()
        assert_close(result.x, centres, near(dtype))
    assert_identical(results[0], results[2])


def test_logistic_regressions_keep_their_digits(engine, dtype):
    """With the factors of each product rounded to ten bits, none of these would succeed."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(200, 20)).astype(dtype)
    labels = (features @ rng.normal(0, 0.2, 20) + rng.logistic(size=(256, 200)) > 0).astype(dtype)
    logits = jax.jit(lambda weights, features: features @ weights)

    def loss(weights, labels):
        return jnp.sum(optax.sigmoid_binary_cross_entropy(logits(weights, features), labels))

    def run(engine):
        x0 = np.zeros(20, dtype)
        return jaxvq.minimize_batch(loss, x0, (labels,), in_axes=(None, 0), engine=engine)

    found, expected = on_both(run, engine)
    assert found.success.all()
    assert_close(found.x, expected.x, near(dtype) / 10)


def test_the_main_job(engine, dtype):
    x0 = jnp.asarray(clusters.random_clusters(0, 1024), dtype)
    result = jaxvq.minimize_batch(clusters.energy, x0, engine=engine)
    assert result.success.mean() > 0.97
    assert abs(result.best().fun - clusters.KNOWN_MINIMUM) < 1e-4


@pytest.mark.parametrize("loss", ["linear", "poisson"])
def test_fits_with_their_errors(engine, dtype, loss):
    rng, t = np.random.default_rng(0), np.linspace(0, 4, 41, dtype=dtype)
    height, rate, floor = rng.uniform([200, 0.8, 10], [400, 2, 30], (1001, 3)).T[..., None]
    y = rng.poisson(height * np.exp(-rate * t) + floor).astype(dtype)
    y[5, 7], y[6] = np.nan, np.nan

    def run(engine):
        model, p0 = lambda t, a, k, c: a * jnp.exp(-k * t) + c, np.array([300, 1, 20], dtype)
        return jaxvq.curve_fit(model, t, y, p0, bounds=(0, np.inf), loss=loss, engine=engine)

    found, expected = on_both(run, engine)
    assert np.flatnonzero(~found.success).tolist() == [6]
    errors, solved = expected.stderr[found.success], found.success
    assert np.all(np.abs(found.x - expected.x)[solved] <= 0.02 * errors)
    np.testing.assert_allclose(found.stderr[solved], errors, 1e-2)


def test_constraints_with_their_multipliers(engine, dtype):
    targets = (3 + starts(1001, 3)).astype(dtype)
    ball = jaxvq.Constraint(lambda x, _: x @ x, upper=1.0)

    def run(engine):
        fun, x0 = lambda x, target: jnp.sum((x - target) ** 2), np.full(3, 0.1, dtype)
        options = {"in_axes": (None, 0), "constraints": ball, "engine": engine}
        return jaxvq.minimize_batch(fun, x0, (targets,), **options)

    distances = np.linalg.norm(targets, axis=1)
    for result in on_both(run, engine):
        assert result.success.all()
        assert_close(result.x, targets / distances[:, None], near(dtype))
        assert_close(np.abs(result.multipliers[0]), distances - 1, near(dtype))


def test_a_search(engine, dtype):
    def himmelblau(x):
        return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2

    side = np.full(2, 5, dtype)
    found = jaxvq.find_minima(himmelblau, bounds=(-side, side), engine=engine)
    assert_close(np.sort(found.x[: found.count, 0]), [-3.779310, -2.805118, 3, 3.584428], 1e-4)


@pytest.mark.parametrize("rate", [None, 0.1])
def test_a_training_loop(dtype, rate):
    inputs = np.linspace(-1, 1, 64, dtype=dtype)[:, None]
    inner, outer = np.random.default_rng(0).normal(size=(2, 8)).astype(dtype)
    optimiser = optax.chain(jaxvq.vbfgs(rate))

    def loss(params):
        guess = jnp.tanh(inputs @ params["inner"]) @ params["outer"]
        return jnp.mean((guess - jnp.sin(3 * inputs[:, 0])) ** 2)

    def step(carry, _):
        value, grads = jax.value_and_grad(loss)(carry[0])
        updates, state = optimiser.update(grads, carry[1], carry[0], value=value)
        return (optax.apply_updates(carry[0], updates), state), value

    def run(_):
        params = {"inner": inner[None], "outer": outer}
        with jax.default_matmul_precision("highest"):
            return jax.lax.scan(step, (params, optimiser.init(params)), length=500)[1]

    found, expected = on_both(run, None)
    np.testing.assert_allclose(found[:4], expected[:4], 1e-2)
    assert found.min() < 1e-3


def test_a_sweep_of_inexact_searches(engine, dtype):
    def run(engine):
        x0 = (1 + starts(1001, 2) / 4).astype(dtype)
        options = {"noise": [0, 0.3], "gtol": 1e-3, "engine": engine}
        return robustness.line_search_sweep(jax.random.key(0), rosenbrock, x0, **options)

    found, expected = on_both(run, engine)
    assert found.success.mean() > 0.99 and found.nit[0].mean() < found.nit[1].mean()
    np.testing.assert_allclose(found.nit.mean(1), expected.nit.mean(1), 0.05)


def test_a_sweep_of_influences(dtype):
    def run(_):
        key = jax.random.key(0)
        return robustness.influence_sweep(key, "vdfp", n=9, setup="diagonal", draws=999)

    found, expected = on_both(run, None)
    for got, wanted in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(np.median(got), np.median(wanted), 1e-2)


@pytest.mark.parametrize("seed", range(4))
def test_a_random_program(engine, seed):
    case = random_case(seed)
    options = tuple(option for option in case.options if option[0] != "engine")
    with jax.default_matmul_precision("highest"):
        assert oracle.disagreement(dataclasses.replace(case, options=options), engine) is None
