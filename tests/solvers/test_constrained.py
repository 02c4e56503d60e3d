"""Each case stands for a kind of problem on which solvers with constraints are known to fail."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvq
from jaxvq import Constraint, Status
from tests.solvers.family import M, N, problem, solve, term
from tests.support import assert_close, slow

INF = np.inf
SUM, SQUARE = term(linear=[1, 1]), term(quadratic=[1, 1])
FIRST, SECOND, PRODUCT = term(linear=[1]), term(linear=[0, 1]), term(quadratic=[[0, 1], [0, 0]])
SUM3, SQUARE3 = term(linear=[1, 1, 1]), term(quadratic=[1, 1, 1])

# With the answer up to its signs, or with the status.
CASES = {
    "contradiction": (problem(SQUARE, [(SUM, 3, INF), (SUM, -INF, 1)], [0, 0]), Status.INFEASIBLE),
    "repetition": (
        problem(
            term(14, [-2, -4, -6], [1, 1, 1]),
            [(SUM3, 3, 3), (SUM3, 3, 3), (term(linear=[2, 2, 2]), 6, 6)],
            [0, 0, 0],
        ),
        [0, 1, 2],
    ),
    "more equalities than variables": (
        problem(SQUARE, [(FIRST, 1, 1), (SECOND, 2, 2), (SUM, 3, 3)], [0, 0]),
        [1, 2],
    ),
    "flat in the user's units": (
        problem(term(roots=[-0.02, -0.06]), [(SUM, 8000, 8000)], [4000, 4000], lower=0),
        [800, 7200],
    ),
    "no gradient at the start": (problem(SUM, [(SQUARE, 2, 2)], [0, 0]), [1, 1]),
    "Maratos": (
        problem(term(-2, [-1], [2, 2]), [(SQUARE, 1, 1)], [np.cos(0.5), np.sin(0.5)]),
        [1, 0],
    ),
    "a degenerate vertex": (
        problem(
            term(linear=[-3, -2]),
            [(SUM, -INF, 4), (term(linear=[1, 3]), -INF, 6), (FIRST, -INF, 3)],
            [0, 0],
            lower=0,
        ),
        [3, 1],
    ),
    "no objective": (
        problem(term(1), [(SQUARE, 4, 4), (term(linear=[1, -1]), 0, 0)], [1, 0.5]),
        [2**0.5, 2**0.5],
    ),
    "a start on the maximum": (
        problem(term(quadratic=[1, 3]), [(SQUARE, 1, 1)], [0, 1]),
        [1, 0],
    ),
    "a saddle beside a bound": (
        problem(term(quadratic=[1, 3]), [(SQUARE, 1, 1)], [0, 1], lower=0),
        [1, 0],
    ),
    "a start on the saddle of a violation": (problem(SQUARE, [(PRODUCT, 1, INF)], [0, 0]), [1, 1]),
    "no first or second derivative of a violation": (
        problem(SQUARE3, [(term(triple=1), 1, INF)], [0, 0, 0]),
        [1, 1, 1],
    ),
    "bounds that only touch": (
        problem(
            term(9, [0, 0, -6], [1, 1, 1]), [(term(linear=[1, 1, 0]), 0, 0)], [0, 0, 1], lower=0
        ),
        [0, 0, 3],
    ),
    "a linearisation without a solution": (
        problem(SQUARE, [(SUM, 2, 2), (term(quadratic=[1]), 1, INF)], [0, 1], lower=0),
        [1, 1],
    ),
    "a large constant": (
        problem(term(1e5, [-2, -4], [1, 1]), [(SUM, -INF, 1)], [5, -3]),
        [0, 1],
    ),
    "a ball that misses a plane": (
        problem(FIRST, [(SQUARE, -INF, 1), (SUM, 3, INF)], [0.3, 0.1]),
        Status.INFEASIBLE,
    ),
    "a row that the bounds forbid": (
        problem(SQUARE, [(SUM, 3, INF)], [0.5, 0.2], lower=0, upper=1),
        Status.INFEASIBLE,
    ),
    "no bottom": (
        problem(term(linear=[-1, -2]), [(term(linear=[1, -1]), 1, INF)], [3, 1]),
        Status.UNBOUNDED,
    ),
    "a NaN side": (problem(SQUARE, [(SUM, np.nan, INF)], [1, 1]), Status.NOT_FINITE),
    "an infinite slope": (
        problem(term(roots=[1]), [(SUM, 1, 1)], [0, 1], lower=0),
        Status.NOT_FINITE,
    ),
}
DTYPES = np.float64, np.float32
DRAWS = 8


@functools.cache
def solved(dtype, **options):
    """Each case in its own units, and then in random ones."""
    problems = [case for case, _ in CASES.values()] * DRAWS
    powers = np.random.default_rng(0).uniform(-1, 1, (len(problems), N + M + 1))
    powers[: len(CASES)] = 0
    units = 10 ** (powers * (10 if dtype == np.float64 else 4))
    result = solve(problems, dtype, units[:, :N], units[:, N:], **options)
    return {
        name: jax.tree.map(lambda field, k=k: field[k :: len(CASES)], result)
        for k, name in enumerate(CASES)
    }


def check(result, answer, dtype):
    if isinstance(answer, Status):
        assert np.all(result.status == answer) and np.all(np.isfinite(result.x))
        return
    assert np.all(result.success), result.message
    error = np.abs(np.abs(result.x[:, : len(answer)]) - np.array([answer])).max()
    assert error <= max(answer) * (3e-7 if dtype == np.float64 else 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", CASES)
def test_in_any_units(name, dtype):
    check(solved(dtype)[name], CASES[name][1], dtype)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.slow
def test_multipliers_counts_and_messages(dtype):
    results = solved(dtype)
    assert_close(results["no gradient at the start"].x[:, :2], -1, 1e-3)
    assert_close(results["no gradient at the start"].multipliers[0][:, 0], -0.5, 1e-3)
    assert np.all(results["no gradient at the start"].multipliers[0][:, 1:] == 0)
    assert results["Maratos"].nfev.max() <= 15
    assert "constraints[0] at [0] and [1]" in results["contradiction"].message
    assert_close(results["contradiction"].maxcv[0], 2, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        dict(engine="xla"),
        dict(method="ssbroyden"),
    ],
    ids=str,
)
def test_on_the_other_engine_and_with_other_rules(options):
    for name, (_, answer) in CASES.items():
        check(solved(np.float64, **options)[name], answer, np.float64)


@pytest.mark.parametrize("dtype", [np.float32, slow(np.float64)])
@pytest.mark.slow
def test_dice_whose_entropy_is_nan_on_the_bounds(dtype):
    faces, means = np.arange(1, 7, dtype=dtype), np.array([4.5, 7, np.nan])
    result = jaxvq.minimize_batch(
        lambda p: jnp.sum(p * jnp.log(p)),
        np.full((3, 6), 1 / 6, dtype),
        bounds=(0, None),
        constraints=[Constraint(jnp.sum, 1, 1), Constraint(lambda p: p @ faces, means, means)],
    )
    assert result.success[0] and result.status[1:].tolist() == [
        Status.INFEASIBLE,
        Status.NOT_FINITE,
    ]
    assert_close(np.diff(np.log(result.x[0])), 0.37105, 5e-4 if dtype == np.float32 else 1e-5)
    assert "constraints[0] and constraints[1] together" in result.message


def _solve(fun, starts, dtype, *constraints, **options):
    starts = np.atleast_2d(np.asarray(starts, dtype))
    return jaxvq.minimize_batch(fun, starts, constraints=constraints, **options)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["f", "d"])
@pytest.mark.usefixtures("standard_promotion")
class TestEarnedEnds:
    def test_a_disc_far_from_zero(self, dtype):
        disc = jaxvq.Constraint(lambda x: jnp.sum((x - 3000) ** 2), upper=1)
        result = _solve(lambda x: x[0] + x[1], [0, 0], dtype, disc)
        assert result.success.all()
        np.testing.assert_allclose(result.x, 3000 - 0.5**0.5, atol=2e-3)

    def test_a_small_ball(self, dtype):
        ball = jaxvq.Constraint(lambda x: x @ x, upper=0.01)
        result = _solve(lambda x: x[0] + 2 * x[1], [0, 0], dtype, ball)
        assert result.success.all()
        np.testing.assert_allclose(result.x[0], -np.array([1, 2]) / 500**0.5, rtol=1e-4)

    def test_unbounded_along_a_valley(self, dtype):
        fun = lambda x: -3 * x[0] + (3 * x[0] - 2 * x[1]) ** 2 / 2
        result = _solve(fun, [0, 0], dtype, jaxvq.Constraint(jnp.sum, lower=1))
        assert result.status[0] == jaxvq.Status.UNBOUNDED

    def test_a_feasible_start_is_never_infeasible(self, dtype):
        starts = np.random.default_rng(0).integers(2, 8, (300, 5))
        result = _solve(jnp.sum, starts, dtype, jaxvq.Constraint(jnp.prod, 1), bounds=(0, np.inf))
        assert np.mean(result.success) > 0.98 and not np.any(
            result.status == jaxvq.Status.INFEASIBLE
        )
        np.testing.assert_allclose(result.x[result.success], 1, rtol=1e-3)

    def test_a_saddle_on_the_sphere(self, dtype):
        sphere, weights = jaxvq.Constraint(lambda x: x @ x, 1, 1), np.arange(1, 5, dtype=dtype)
        result = _solve(lambda x: x @ (weights * x), np.eye(4)[1:], dtype, sphere)
        assert result.success.all()
        np.testing.assert_allclose(result.fun, 1, rtol=1e-5)
