import jax
import numpy as np
import pytest
from numpy.linalg import inv

from jaxvq import VBFGS, VDFP, Power
from jaxvq.robustness import influence
from tests.support import CASES, RULES, assert_close, build, random_problem


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_influences_match_the_reference(case):
    rule, B, vectors = (
        build(case["rule"]),
        np.array(case["B"]),
        (case["s"], case["y"], case["y_bar"]),
    )
    assert_close(influence(rule, B, *vectors), np.array(case["B_influence"]), 1e-7)
    assert_close(
        influence(rule, inv(B), *vectors, inverse=True), np.array(case["H_influence"]), 1e-7
    )


def delta(gamma, B, s, s_bar, y, y_bar):
    """The paper's Δ for the power potential, and the updated matrix."""
    sy, Bs, Bs_bar, sBs = s @ y, B @ s, B @ s_bar, s @ B @ s
    rho = gamma / (1 - (len(s) - 1) * gamma)
    theta, yy = (sy / sBs) ** rho, np.outer(y, y) / sy
    new = theta * (B - np.outer(Bs, Bs) / sBs) + yy
    through = 2 * (s_bar @ Bs) * (Bs @ inv(new) @ Bs) / sBs**2 - 2 * (Bs_bar @ inv(new) @ Bs) / sBs
    from_scale = ((s @ y_bar - s_bar @ y) / sy + theta * through) * rho * (new - yy)
    from_y = (np.outer(y, y_bar) + np.outer(y_bar, y) - (s @ y_bar + s_bar @ y) * yy) / sy
    from_s = 2 * (s_bar @ Bs) * np.outer(Bs, Bs) / sBs - np.outer(Bs, Bs_bar) - np.outer(Bs_bar, Bs)
    return from_scale + from_y + theta * from_s / sBs, new


@pytest.mark.parametrize("gamma", [-1.0, 0.0, 0.15])
def test_all_four_forms_equal_the_papers_closed_forms(gamma):
    (B, s, y), y_bar = random_problem(0, 5), random_problem(1, 5)[1]
    H, bfgs, dfp = inv(B), VBFGS(Power(gamma)), VDFP(Power(gamma))
    of_b, new_b = delta(gamma, B, s, s, y, y_bar)
    of_h, new_h = delta(gamma, H, y, y_bar, s, s)
    assert_close(influence(bfgs, B, s, y, y_bar), of_b, 1e-10)
    assert_close(influence(dfp, H, s, y, y_bar, inverse=True), of_h, 1e-10)
    assert_close(
        influence(bfgs, H, s, y, y_bar, inverse=True), -inv(new_b) @ of_b @ inv(new_b), 1e-10
    )
    assert_close(influence(dfp, B, s, y, y_bar), -inv(new_h) @ of_h @ inv(new_h), 1e-10)


@pytest.mark.parametrize("name", ["vbfgs", "vbroyden", "ssbroyden"])
def test_zero_on_a_quadratic_and_the_limit_of_the_quotient(name):
    (B, s, y), y_bar, rule = random_problem(0, 5), random_problem(1, 5)[1], RULES[name]
    assert_close(influence(rule, B, s, y, y), 0, 1e-10)
    exact = influence(rule, B, s, y, y_bar)
    coarse, fine = (
        np.abs(influence(rule, B, s, y, y_bar, eps=e) - exact).max() for e in (1e-3, 1e-5)
    )
    assert 90 < coarse / fine < 110


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (dict(matrix=np.ones((2, 3))), "square"),
        (dict(matrix=[[1, 1], [0, 1]]), "symmetric"),
        (dict(matrix=-np.eye(2)), "positive definite"),
        (dict(y=[-1, 0]), "s.y > 0"),
        (dict(y_bar=[1]), "y_bar"),
        (dict(eps=0.0), "eps"),
        (dict(eps=-2.0), "at eps"),
    ],
)
def test_bad_input_is_refused(change, words):
    with pytest.raises(ValueError, match=words):
        influence("vbfgs", **dict(matrix=np.eye(2), s=[1, 0], y=[1, 1], y_bar=[0, 1]) | change)


def test_a_traced_bad_pair_gives_nan():
    ys = np.array([[1.0, 1], [-1, 1]])
    found = jax.vmap(lambda y: influence("vbfgs", np.eye(2), [1, 0], y, [0, 1]))(ys)
    assert np.isfinite(found[0]).all() and np.isnan(found[1]).all()
