"""`root`: a success is a root to rounding, in any units, and nothing else is one."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxvq
from benchmarks.roots import bracketed
from jaxvq import Status
from tests.support import assert_close, slow

pytestmark = pytest.mark.usefixtures("standard_promotion")

DTYPES = [np.float64, slow(np.float32)]


def power_flow(x, load):
    """One line of reactance 0.5 from a slack bus. It collapses at a load of 1."""
    angle, voltage = x
    return [2 * voltage * np.sin(angle) + load, 2 * voltage * (voltage - np.cos(angle))]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("engine", ["auto", slow("xla")])
def test_loads_beyond_collapse_are_infeasible(dtype, engine):
    loads = np.append(np.linspace(0, 2, 400), np.nan).astype(dtype)
    found = jaxvq.root(
        power_flow, np.array([0, 1], dtype), (loads,), in_axes=(None, 0), engine=engine
    )
    expected = [Status.CONVERGED] * 200 + [Status.INFEASIBLE] * 200 + [Status.NOT_FINITE]
    assert found.status.tolist() == expected and found.fun.shape == (401, 2)
    assert_close(found.x[:200, 0], -np.arcsin(loads[:200]) / 2, 300 * np.finfo(dtype).eps)
    assert "200 INFEASIBLE: The equations do not hold" in found.message and "401" in str(found)


@pytest.mark.slow
def test_trace_species_in_any_units():
    def carbonate(x, sodium, units):
        h, oh, a, b, d = x * units[0]
        balances = a + b + d - 0.01, h + sodium - oh - b - 2 * d
        laws = h * oh - 1e-14, h * b - 4.45e-7 * a, h * d - 4.69e-11 * b
        return jnp.stack([*laws, *balances]) * units[1]

    units = 10 ** np.random.default_rng(0).uniform(-8, 8, (2000, 2, 5))
    starts, sodium = (
        np.array([1e-7, 1e-7, 3e-3, 3e-3, 3e-3]) / units[:, 0],
        np.linspace(0, 0.025, 2000),
    )
    found = jaxvq.root(carbonate, starts, (sodium, units), in_axes=0, bounds=(0, np.inf))
    h, oh, a, b, _ = np.transpose(found.x * units[:, 0])
    assert found.success.all()
    np.testing.assert_allclose([h * oh / 1e-14, h * b / a / 4.45e-7], 1, rtol=1e-13)


ROOTS = {
    "triple, at zero": (lambda x: x**3, 1, 0),
    "double": (lambda x: (x - 1) ** 2, 3, 1),
    "cancellation": (lambda x: jnp.exp(x) - 1 - 1e-3, 1, math.log1p(1e-3)),
    "from a hilltop": (lambda x: x**2 - 1, 0, 1),
    "far below the start": (lambda x: x - 1e-20, 1, 1e-20),
    "logarithm": (lambda x: jnp.log(x) + 9, 1, math.exp(-9)),
    "overshooting": (jnp.arctan, 30, 0),
}
NONE = {
    "above the axis": (lambda x: x**2 + 1e-9, 1),
    "tail": (lambda x: jnp.exp(-x), 1),
    "slow tail": (lambda x: 1 / x, 1),
    "bell": (lambda x: jnp.exp(-(x**2)), 0.01),
    "jump": (lambda x: x - 1 + jnp.where(x > 1, 0.5, -0.5), 3),
    "pole": (lambda x: 1 / (x - 1), 1 + 1e-6),
}


@pytest.mark.parametrize("dtype", DTYPES)
def test_awkward_roots_and_their_imitations(dtype):
    functions, starts = zip(*(case[:2] for case in (ROOTS | NONE).values()), strict=True)
    fun = lambda x, k: jnp.stack([each(x) for each in functions])[k]
    found = jaxvq.root(fun, np.array(starts, dtype), (np.arange(len(starts)),), in_axes=0)
    assert dict(zip(ROOTS | NONE, found.success.tolist(), strict=True)) == {
        name: name in ROOTS for name in ROOTS | NONE
    }
    expected = [case[2] for case in ROOTS.values()]
    np.testing.assert_allclose(abs(found.x[: len(ROOTS)]), expected, 1e4 * np.finfo(dtype).eps)


@pytest.mark.slow
def test_a_singular_root_at_the_origin():
    def powell(x):
        a, b, c, d = x
        return [a + 10 * b, c - d, (b - 2 * c) ** 2, (a - d) ** 2]

    found = jaxvq.root(powell, [3, -1, 0, 1])
    assert found.success and not found.x.any()


@pytest.mark.slow
def test_alefeld_potra_and_shi():
    solved, ours, theirs = bracketed()
    assert solved.sum() == 154 and ours.sum() <= theirs.sum()


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_pole_or_a_jump_in_a_bracket_is_no_root(dtype):
    def fun(x, k):
        return jnp.stack([jnp.tan(x), jnp.sign(x - 1.3) + x / 9, x, jnp.cbrt(x - 1.3), x - 1])[k]

    found = jaxvq.root(fun, args=(np.arange(5),), bracket=np.array([2, 1], dtype), in_axes=0)
    assert found.success.tolist() == [False, False, False, True, True]
    assert "2 LINE_SEARCH_FAILED: The sign changes at x by a pole" in found.message
    assert "same sign" in found.message and found.x.dtype == dtype
    assert_close(found.x[3:], np.array([1.3, 1]), 8 * np.finfo(dtype).eps)


@pytest.mark.parametrize("given", [dict(x0=1.0), slow(dict(bracket=(0.0, 9.0)))])
def test_derivatives_under_jit_and_vmap(given):
    cube_root = lambda c: jaxvq.root(lambda x, c: x**3 - c, args=(c,), **given).x
    c = np.array([2.0, 8.0])
    both = jax.jit(jax.vmap(jax.value_and_grad(jax.grad(cube_root))))(c)
    assert_close(both, (c ** (-2 / 3) / 3, -2 / 9 * c ** (-5 / 3)), 1e-12)


@pytest.mark.slow
def test_scipys_call_and_a_function_on_the_host(x64_off):
    def fun(x, shift):
        return [x[0] + 0.5 * (x[0] - x[1]) ** 3 - shift, 0.5 * (x[1] - x[0]) ** 3 + x[1]]

    expected = scipy.optimize.root(fun, [0, 0], args=(1,), tol=1e-14).x
    found = jaxvq.root(fun, [0, 0], args=(1,), method="hybr", options={"xtol": 1e-9})
    assert found.success and found.x.dtype == np.float64 and found.fun.shape == (2,)
    assert_close(found.x, expected, 1e-13)
    for given in dict(x0=1.0), dict(bracket=(0, 1)):
        with pytest.warns(UserWarning, match="host"):
            found = jaxvq.root(lambda x: math.cos(x) - x, **given)
        assert found.success and found.x == pytest.approx(0.7390851332151607, 1e-9)


@pytest.mark.parametrize(
    "given, words",
    [
        ({}, "needs a start"),
        (dict(bracket=(1, 1)), "two different"),
        (dict(bracket=(0, np.inf)), "finite"),
        (dict(bracket=3), r"\(a, b\)"),
        (dict(bracket=(0, 1), bounds=(0, 1)), "its own bounds"),
        (dict(bracket=(3, 4)), "same sign"),
    ],
)
def test_a_wrong_call_says_what_is_wrong(given, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxvq.root(lambda x: x - 2, **given)
