import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvq
from jaxvq import VBFGS, VDFP, Bounded, Custom, NegLog, Power, Saturating, divergence
from tests.support import CASES, assert_close, build, random_problem


@pytest.mark.parametrize("case", [case for case in CASES if "divergence" in case])
def test_divergence_matches_the_reference(case):
    value = divergence(build(case["rule"]["potential"]), *compared(case))
    assert_close(value, case["divergence"], 1e-10)


def compared(case):
    return np.array(case["B_next"]), np.array(case["B"])


@pytest.mark.parametrize(
    "potential", [NegLog(), Power(-1.0), Power(0.0), Bounded(0.0, 1.0), Saturating(rho=0.5)]
)
def test_divergence_is_zero_only_between_equal_matrices(potential):
    P, Q = random_problem(0, 4)[0], random_problem(1, 4)[0]
    assert_close(divergence(potential, P, P), 0, 1e-12)
    assert divergence(potential, P, Q) > 0


def test_divergence_never_forms_a_determinant():
    Q = np.diag(np.arange(1.0, 1001))
    assert_close(divergence(NegLog(), 2 * Q, Q), 1000 * (1 - np.log(2)), 1e-12)


@pytest.mark.parametrize("t", [-3000.0, -40.0, 0.5, 40.0, 3000.0])
def test_saturating_is_minus_the_integral_of_nu(t):
    potential = Saturating(0.2)
    grid = np.linspace(0, t, 2_000_001)
    expected = -np.trapezoid(np.exp(np.log(1e8) * np.tanh(0.2 * grid / np.log(1e8))), grid)
    assert_close(potential.value(jnp.array(t), 3), expected, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("rule", [VBFGS, VDFP])
@pytest.mark.parametrize("gamma", [-2.0, 0.19])
def test_newton_equals_the_closed_form(rule, gamma):
    custom = rule(Custom(lambda z: (1 - z**gamma) / gamma))
    in_log = rule(Custom(lambda t: (1 - jnp.exp(gamma * t)) / gamma, log_domain=True))
    for seed in range(10):
        B, s, y = random_problem(seed, 5)
        expected = rule(Power(gamma)).update_hessian(B, s, y)
        assert_close(custom.update_hessian(B, s, y), expected, 1e-11)
        assert_close(in_log.update_hessian(B, s, y), expected, 1e-11)


@pytest.mark.parametrize("potential", [Saturating(rho=0.99, limit=10.0), Bounded(0.999, 1.0)])
def test_newton_solves_the_determinant_equation_everywhere(potential):
    n = 50
    t, log_r = (
        a.ravel() for a in np.meshgrid(np.linspace(-300, 300, 61), np.linspace(-30, 30, 41))
    )
    log_ratio = jnp.log(jax.vmap(lambda t, r: potential.ratio(t, r, n))(t, np.exp(log_r)))
    delta = log_r + (n - 1) * log_ratio
    assert_close(potential.log_nu(t + delta, n) - potential.log_nu(t, n), log_ratio, 1e-10)


def test_only_a_potential_without_a_closed_form_traces_a_loop():
    def program(potential):
        return str(jax.make_jaxpr(VBFGS(potential).update_inverse)(*random_problem(0, 3)))

    assert "while" not in program(Power(0.1))
    assert "while" in program(Bounded(1.0, 2.0))


def test_rho_is_gamma_in_another_form():
    problem = random_problem(0, 4)
    by_rho = VBFGS(Power(rho=0.3)).update_inverse(*problem)
    assert_close(by_rho, VBFGS(Power(gamma=0.3 / 1.9)).update_inverse(*problem), 1e-13)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Power(), "exactly one"),
        (lambda: Power(gamma=0.1, rho=0.1), "exactly one"),
        (lambda: Power(rho=1.0), "rho"),
        (lambda: Power(rho=-0.5), "rho"),
        (lambda: Power(1 / 3), "gamma"),
        (lambda: Power(np.nan), "gamma"),
        (lambda: Power("0.1"), "gamma"),
        (lambda: Saturating(0.1, limit=1.0), "limit"),
        (lambda: Bounded(2.0, 2.0), "a < b"),
        (lambda: Bounded(-1.0, 2.0), "a < b"),
        (lambda: Custom(jnp.log), "not a potential"),
        (lambda: Custom(lambda z: -z), "not a potential"),
        (lambda: Custom(3), "function"),
        (lambda: "power", "potential"),
    ],
)
def test_a_bad_potential_is_refused(make, words):
    with pytest.raises((ValueError, TypeError), match=words):
        jaxvq.minimize(jnp.sum, np.ones(3), method=VBFGS(make()))
