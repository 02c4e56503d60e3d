"""The comparison of a new kernel with JAX: it catches wrong kernels, and only those."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvq
from jaxvq._compiler.codegen.operations import OPERATIONS
from jaxvq._engines import native
from tests.compiler.levers import forget_kernels

pytestmark = pytest.mark.filterwarnings("error:jaxvq's compiler")

STARTS = np.random.default_rng(0).normal(size=(17, 2))


@pytest.fixture(autouse=True)
def fresh(monkeypatch, tmp_path):
    monkeypatch.delenv("JAXVQ_ENGINE", raising=False)
    monkeypatch.setenv("JAXVQ_CACHE", str(tmp_path / "kernels"))
    forget_kernels()
    yield
    forget_kernels()


def solve(starts=STARTS, **options):
    fun = lambda x: jnp.sum((jnp.arctan(x) - 0.5) ** 2 + (x - 1) ** 2)
    return jaxvq.minimize_batch(fun, starts, gtol=1e-8, **options)


def test_a_kernel_is_checked_once_in_all_processes(monkeypatch):
    audits, audit = [], native.audit
    monkeypatch.setattr(native, "audit", lambda *args: audits.append(1) or audit(*args))
    for _ in range(2):
        assert solve().success.all() and solve(STARTS + 1).success.all()
        forget_kernels()
    assert len(audits) == 1


@pytest.mark.slow
def test_a_wrong_kernel_is_refused_for_good(monkeypatch):
    with monkeypatch.context() as broken:
        broken.setitem(OPERATIONS, "atan", OPERATIONS["tanh"])
        with pytest.warns(RuntimeWarning, match="where JAX gives.*report"):
            found = solve()
    expected = solve(engine="xla")
    np.testing.assert_array_equal(found.x, expected.x)
    forget_kernels()
    with pytest.warns(RuntimeWarning, match="wrong kernel"):
        assert "@jaxvq_kernel" not in jax.jit(solve).lower(STARTS).as_text()
        with pytest.raises(ValueError, match="its kernel is wrong"):
            solve(engine="native")


@pytest.mark.slow
def test_a_fit_whose_jacobian_alone_is_wrong_is_refused(monkeypatch):
    t = np.linspace(0, 3, 20)
    model = lambda t, height, rate: height * jnp.sinh(rate * t)
    y = model(t, 2, 0.7) + 0.01 * np.cos(9 * t)
    monkeypatch.setitem(OPERATIONS, "cosh", lambda x: OPERATIONS["sinh"](x) + 1)
    with pytest.warns(RuntimeWarning, match="wrong kernel"):
        np.testing.assert_allclose(jaxvq.curve_fit(model, t, y, [1, 1]).x, [2, 0.7], rtol=0.01)


@pytest.mark.slow
def test_kinks_jumps_and_cancellation_raise_no_alarm():
    def fun(x, kind):
        near = 3 * x - 0.9
        kinds = [
            lambda: jnp.abs(near),
            lambda: near**2 + jnp.floor(near) ** 2,
            lambda: jnp.exp(x) - 1 - x,
            lambda: (1e4 + near**2) - 1e4,
            lambda: near**2 + jnp.sqrt(near),
            lambda: 1e-30 * jnp.cosh(near),
            lambda: x * jnp.nan,
            lambda: -(x**2),
        ]
        return jnp.sum(jax.lax.switch(kind, kinds))

    for seed in range(10):
        starts = np.random.default_rng(seed).uniform(0.4, 2, (8, 2)).astype(np.float32)
        forget_kernels(verdicts_only=True)
        found = jaxvq.minimize_batch(fun, starts, (np.arange(8),), in_axes=0, engine="native")
        assert found.success[5] and not found.success[6]


def test_a_fault_of_xlas_optimiser_does_not_condemn_a_right_kernel():
    """XLA can merge the two slices, and forget that the first is clamped."""

    def fun(x, table, first, second):
        window = jax.lax.dynamic_slice(table, (first,), (5,))
        return jnp.sum((x - window[second]) ** 2)

    args = np.arange(10.0), np.full(17, 8), np.ones(17, int)
    found = jaxvq.minimize_batch(fun, STARTS, args, in_axes=(0, None, 0, 0), engine="native")
    np.testing.assert_allclose(found.x, 6, rtol=1e-5)
