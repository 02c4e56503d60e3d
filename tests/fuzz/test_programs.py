"""A seeded few of the fuzzer's programs, and the everyday ones that a release got wrong."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

import jaxvq
from tests.compiler.levers import poisoned
from tests.fuzz import oracle
from tests.fuzz.__main__ import as_test
from tests.fuzz.programs import Case, Function, Statement, random_case
from tests.support import assert_close, slow

pytestmark = pytest.mark.usefixtures("standard_promotion")

DATA = np.arange(1.0, 9.0)


@pytest.mark.parametrize("seed", [*range(2), *(slow(seed) for seed in range(2, 24))])
def test_a_random_program(seed):
    assert oracle.disagreement(random_case(seed)) is None


@pytest.mark.slow
def test_a_small_variable_beside_a_loop_raises_no_alarm():
    assert oracle.disagreement(random_case(528)) is None


def test_a_failure_shrinks_to_a_test_of_what_causes_it(monkeypatch):
    fault = lambda case: "cumsum" in case.source
    monkeypatch.setattr(oracle, "disagreement", fault)
    large = next(c for c in map(random_case, range(99)) if fault(c) and len(c.statements) > 6)
    small = oracle.shrink(large)
    assert fault(small) and sum("(" in s.expression for s in small.statements) == 1
    seen, names = [], {"Case": Case, "Statement": Statement, "Function": Function}
    exec(as_test(small), names := names | {"disagreement": seen.append})
    names[f"test_program_{small.seed}"]()
    assert dataclasses.asdict(seen[0]) == dataclasses.asdict(small)


@pytest.mark.slow
@pytest.mark.parametrize("count", [None, 100])
def test_loops_and_scatters_over_shared_data_alone(count):
    def targets(d):
        groups = np.arange(8) // 2
        return jnp.cumsum(d) + jnp.sort(jnp.sin(d)) + jax.ops.segment_sum(d, groups, 8)

    fun = lambda x, d: jnp.sum((x - targets(d)) ** 2)
    solve = jaxvq.minimize if count is None else jaxvq.minimize_batch
    with poisoned():
        found = solve(fun, np.zeros(8 if count is None else (count, 8)), (DATA,), engine="native")
    assert found.success.all()
    assert_close(found.x, np.broadcast_to(targets(DATA), found.x.shape), 1e-6)


@pytest.mark.slow
def test_one_curve_with_a_covariance_matrix():
    t = np.linspace(0, 4, 20)
    y, model = 3 * np.exp(-t) + 0.1 * np.cos(9 * t), lambda t, a, k: a * jnp.exp(-k * t)
    whole, each = (
        jaxvq.curve_fit(model, t, y, [1, 2], sigma, engine="native")
        for sigma in (0.01 * np.eye(20), 0.1)
    )
    assert_close((whole.x, whole.stderr), (each.x, each.stderr), 1e-7)


@pytest.mark.parametrize("engine", ["auto", slow("xla")])
def test_a_mapped_loop_of_unknown_length(engine):
    def fun(rate):
        decay = lambda first: odeint(lambda y, _, rate: -rate * y, first, np.arange(2.0), rate)[1]
        return jnp.sum((jax.vmap(decay)(DATA[:2]) - DATA[:2] * np.exp(-0.7)) ** 2)

    found = jaxvq.minimize(fun, 0.3, gtol=1e-6, engine=engine)
    assert found.success
    assert_close(found.x, 0.7, 1e-5)
