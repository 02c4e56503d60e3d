import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.linalg import cholesky, inv

from jaxvq import SSBFGS, VBFGS, VDFP, Bounded, NegLog, Power, SSBroyden, VBroyden
from tests.support import CASES, RULES, assert_close, assert_identical, build, random_problem

every_rule = pytest.mark.parametrize("rule", RULES.values(), ids=RULES)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_every_form_matches_the_reference(case):
    rule, B, s, y = build(case["rule"]), np.array(case["B"]), case["s"], case["y"]
    assert_close(rule.update_hessian(B, s, y), np.array(case["B_next"]), 1e-10)
    assert_close(rule.update_inverse(inv(B), s, y), inv(case["B_next"]), 1e-10)
    assert_close(rule.update_cholesky(cholesky(B), s, y), cholesky(case["B_next"]), 1e-10)


@every_rule
@pytest.mark.parametrize("n", [1, 6])
@pytest.mark.slow
def test_updates_are_secant_symmetric_and_positive_definite(rule, n):
    for seed in range(20):
        B, s, y = random_problem(seed, n)
        updated, H = rule.update_hessian(B, s, y), (inv(B) + inv(B).T) / 2
        assert_close(updated @ s, y, 1e-11)
        assert_identical(updated, updated.T)
        assert_identical(rule.update_inverse(H, s, y), rule.update_inverse(H, s, y).T)
        assert_close(rule.update_inverse(H, s, y), inv(updated), 1e-9)
        assert_close(rule.update_cholesky(cholesky(B), s, y), cholesky(updated), 1e-9)


def textbook(B, s, y, tau=1, phi=0):
    Bs = B @ s
    w = y / (s @ y) - Bs / (s @ Bs)
    kept = B - np.outer(Bs, Bs) / (s @ Bs) + phi * (s @ Bs) * np.outer(w, w)
    return tau * kept + np.outer(y, y) / (s @ y)


@pytest.mark.parametrize("seed", range(12))
def test_rules_equal_their_textbook_formulas(seed):
    B, s, y = random_problem(seed, n := 5)
    assert_close(VBFGS(NegLog()).update_hessian(B, s, y), textbook(B, s, y), 1e-12)
    assert_close(VDFP(NegLog()).update_inverse(B, s, y), textbook(B, y, s), 1e-12)

    b, h = s @ B @ s / (s @ y), y @ inv(B) @ y / (s @ y)
    a, high = b * h - 1, min(1, 1 / b)
    assert_close(SSBFGS().update_hessian(B, s, y), textbook(B, s, y, high), 1e-12)
    low = min(1, h * (1 - np.sqrt(a / (1 + a))))
    phi = max((low - 1) / a, min(1 / low, (1 - b) / b))
    p = abs(1 + a * phi) ** (1 / (1 - n))
    tau = min(high * p, 1 + a * phi) if phi <= 0 else high * min(p, 1 / phi)
    assert_close(SSBroyden().update_hessian(B, s, y), textbook(B, s, y, tau, phi), 1e-11)


@every_rule
def test_a_pair_that_already_holds_changes_nothing(rule):
    B, s, _ = random_problem(0, 6)
    assert_close(rule.update_hessian(B, s, B @ s), B, 1e-12)


@every_rule
def test_a_bad_pair_leaves_the_matrix_unchanged(rule):
    B, s, y = random_problem(0, 6)
    for bad in -y, 0 * y, y * np.nan, np.sign(s) * np.inf:
        assert_identical(rule.update_hessian(B, s, bad), B)
        assert_identical(rule.update_inverse(B, s, bad), B)
        assert_identical(rule.update_cholesky(cholesky(B), s, bad), cholesky(B))


@pytest.mark.parametrize("rule", [RULES["vbfgs"], RULES["bounded"], RULES["vdfp"]])
def test_a_determinant_that_overflows_float32_is_no_trouble(rule):
    diagonal, s = np.arange(1.0, 1001), np.random.default_rng(0).normal(size=1000)
    problem = np.diag(1 / diagonal), s, (diagonal + 300) * s
    single = rule.update_inverse(*(a.astype(np.float32) for a in problem))
    assert single.dtype == np.float32
    assert_close(single, rule.update_inverse(*problem), 1e-4)


def test_the_cholesky_update_never_factorises():
    B, s, y = random_problem(0, 4)
    program = jax.jit(RULES["vbroyden"].update_cholesky).lower(cholesky(B), s, y).as_text()
    assert "potrf" not in program
    assert "potrf" in jax.jit(RULES["vbroyden"].update_hessian).lower(B, s, y).as_text()


@pytest.mark.parametrize("form", ["update_hessian", "update_inverse", "update_cholesky"])
@pytest.mark.slow
def test_updates_are_differentiable(form):
    B, s, y = random_problem(0, 3)

    @jax.jit
    def update(scale, a, s, y):
        rule = VBroyden(Bounded(a, 2.0), Power(rho=a / 3), 0.4)
        return getattr(rule, form)(scale * (cholesky(B) if "cholesky" in form else B), s, y)

    check_grads(update, (0.7, 1.2, s, y), order=1, eps=1e-6)


def test_vmap_sweeps_gamma_and_marks_one_out_of_range():
    problem = random_problem(0, 3)
    swept = jax.vmap(lambda g: VBFGS(Power(g)).update_inverse(*problem))(jnp.array([-1, 0.2, 0.5]))
    assert_close(swept[1], VBFGS(Power(0.2)).update_inverse(*problem), 1e-13)
    assert np.isnan(swept[2]).all()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda r: r.update_hessian(np.ones((2, 3)), [1, 1], [1, 1]), "square"),
        (lambda r: r.update_hessian(np.eye(2), [1, 1, 1], [1, 1]), "`s` must have shape"),
        (lambda r: r.update_inverse([[1, 0.5], [0, 1]], [1, 1], [1, 1]), "symmetric"),
        (lambda r: r.update_inverse([[1, 2], [2, 1]], [1, 1], [1, 1]), "positive definite"),
        (lambda r: r.update_cholesky([[1, 0.5], [0, 1]], [1, 1], [1, 1]), "lower triangular"),
        (lambda r: VBroyden(NegLog(), NegLog(), 1.5), "mix"),
    ],
)
def test_bad_arguments_are_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call(VBFGS())
