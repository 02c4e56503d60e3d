import jax
import numpy as np
import pytest

import jaxvq
from jaxvq import VBFGS, VDFP, Power, robustness
from jaxvq._cli import iterations, paper
from jaxvq.robustness._sweep import SETUPS, draw_pair
from tests.support import RULES, assert_close, rosenbrock, starts

KEY = jax.random.key(0)


@pytest.mark.parametrize("setup", SETUPS)
@pytest.mark.parametrize(("name", "inverse"), [("vbfgs", True), ("vbroyden", False)])
@pytest.mark.slow
def test_the_low_rank_norm_is_the_dense_one(setup, name, inverse):
    norms = robustness.influence_sweep(
        KEY, RULES[name], n=12, setup=setup, draws=5, inverse=inverse
    )
    draw = jax.jit(draw_pair, static_argnums=1)
    for index, norm in enumerate(norms):
        diagonal, *vectors, eps = draw(jax.random.fold_in(KEY, index), 12, SETUPS.index(setup))
        dense = robustness.influence(
            RULES[name], np.diag(diagonal), *vectors, inverse=inverse, eps=eps
        )
        assert_close(norm, np.linalg.norm(dense), 1e-9)


def test_draws_follow_the_papers_distributions():
    keys = jax.random.split(KEY, 4000)
    diagonal, s, y, y_bar, eps = map(
        np.asarray, jax.vmap(lambda k: draw_pair(k, 10, SETUPS.index("unit-det")))(keys)
    )
    assert_close(diagonal.prod(axis=1), 1, 1e-12)
    assert_close(np.array([s.var(), y.var(), 10 * y_bar.var(), 50 * np.abs(eps).max()]), 10, 0.03)
    assert np.all((s * y).sum(1) > 0) and np.all((s * (y + eps[:, None] * y_bar)).sum(1) > 0)


def test_the_spike_matches_the_paper_where_its_formulas_allow():
    norms = robustness.influence_sweep(KEY, VBFGS(Power(-1.0)), n=100, setup="spike", draws=200)
    assert_close(norms.mean(), paper.influence("V-BFGS-B", "spike", -1.0, 100), 0.1)


def test_a_sweep_forms_no_matrix_and_holds_no_more_for_more_draws():
    sweep = jax.jit(
        lambda k: robustness.influence_sweep(k, "vdfp", n=2000, setup="diagonal", draws=20_000)
    )
    assert sweep.lower(KEY).compile().memory_analysis().temp_size_in_bytes < 8 * 2000**2


@pytest.mark.parametrize("rule, inverse", [(VBFGS, False), (VDFP, True)])
@pytest.mark.slow
def test_only_bfgs_on_b_is_flat_in_the_condition_number(rule, inverse):
    s, y = np.array([1.0, 0.5, -0.3, 0.2]), np.array([0.8, 1.0, 0.1, -0.4])
    for gamma in -1.0, 0.0, 0.1:
        chosen = rule(Power(gamma))
        mild, wild = (
            robustness.sensitivity(KEY, chosen, s, y, condition=k, inverse=inverse)
            for k in (1e2, 1e6)
        )
        if (rule, inverse, gamma) == (VBFGS, False, 0):
            assert_close(wild.norm, mild.norm, 1e-6)
        else:
            assert wild.norm > 10 * mild.norm
        attained = robustness.influence(chosen, mild.matrix, s, y, mild.y_bar, inverse=inverse)
        assert_close(np.linalg.norm(attained), mild.norm, 1e-8)
        assert np.abs(np.log10(np.linalg.eigvalsh(mild.matrix))).max() <= 1 + 1e-9
        assert np.linalg.norm(mild.y_bar) <= 1 + 1e-12


@pytest.mark.slow
def test_a_row_of_the_line_search_sweep_is_a_perturbed_batch():
    swept = robustness.line_search_sweep(KEY, rosenbrock, starts(3, 2), noise=[0, 0.3], maxiter=4)
    search = jaxvq.Perturbed(jaxvq.Exact(), 0.3, KEY)
    assert swept.x.shape == (2, 3, 2)
    assert_close(
        swept.x[1],
        jaxvq.minimize_batch(rosenbrock, starts(3, 2), line_search=search, maxiter=4).x,
        1e-8,
    )


@pytest.mark.parametrize(("method", "tolerance"), [("BFGS", 0.1), ("DFP", 0.15)])
@pytest.mark.parametrize("problem", [1, 2])
@pytest.mark.slow
def test_table_3_at_n_100(problem, method, tolerance):
    x0 = np.random.default_rng(0).normal(0, 10, (20, 100))
    options = dict(noise=paper.NOISES, method=method, gtol=1e-3, norm=2)
    result = robustness.line_search_sweep(KEY, iterations.objective, x0, (problem == 2,), **options)
    expected = [paper.iterations(problem, method, 100, noise) for noise in paper.NOISES]
    np.testing.assert_allclose(np.mean(np.asarray(result.nit), axis=1), expected, rtol=tolerance)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: robustness.influence_sweep(KEY, "bfgs", n=5, setup="flat", draws=3), "setup"),
        (lambda: robustness.influence_sweep(KEY, "bfgs", n=1, setup="spike", draws=3), "`n`"),
        (lambda: robustness.sensitivity(KEY, "bfgs", [1, 0], [-1, 0], condition=9), "s.y > 0"),
        (lambda: robustness.sensitivity(KEY, "bfgs", [1, 0], [1, 0], condition=0.5), "condition"),
        (
            lambda: robustness.line_search_sweep(KEY, rosenbrock, starts(2, 2), noise=[0, 1]),
            "noise",
        ),
        (lambda: robustness.line_search_sweep(KEY, rosenbrock, starts(2, 2), noise=0.1), "noise"),
    ],
)
def test_bad_input_is_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call()
