"""Any objective that JAX can differentiate and vmap, from the libraries that people use."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from flax import linen
from jax import lax
from numpyro.infer.util import log_density

import jaxvq
from jaxvq._tracing import objective
from tests.support import Compilations, assert_close, bowl, starts

pytestmark = pytest.mark.usefixtures("standard_promotion", "x64_off")
INPUTS = np.linspace(-1, 1, 16, dtype=np.float32)[:, None]


def root(a):
    """Heron's iteration, for as long as it takes."""
    return lax.while_loop(lambda r: jnp.abs(r * r - a) > 1e-6 * a, lambda r: (r + a / r) / 2, a)


@pytest.mark.slow
def test_a_loop_of_unknown_length_and_the_solutions_derivative():
    def solve(c, **options):
        return jaxvq.minimize(lambda x: (root(x * c) - 6) ** 2, 5.0, **options).x

    assert_close(jax.jit(jax.value_and_grad(solve))(4.0), (9, -9 / 4), 1e-3)
    with pytest.raises(ValueError, match='diff="auto"'):
        solve(4.0, diff="reverse")


@pytest.mark.parametrize(("name", "value"), [("diff", "backward"), ("engine", "gpu")])
def test_an_unknown_choice_is_refused(name, value):
    with pytest.raises(ValueError, match=f'`{name}` must be "auto".*{value}'):
        jaxvq.minimize_batch(bowl, starts(2, 2), (0.0,), **{name: value})


@pytest.mark.slow
def test_an_equinox_model_with_functions_among_its_leaves():
    def loss(model):
        return jnp.mean((jax.vmap(model)(INPUTS) - INPUTS**2) ** 2)

    model = eqx.nn.MLP(1, 1, 4, 1, jnp.tanh, key=jax.random.key(0))
    result = jaxvq.minimize(loss, model, maxiter=200, history=1)
    assert result.x.activation is result.history.x.activation is jnp.tanh
    assert jax.tree.structure(result.jac) == jax.tree.structure(model) and loss(result.x) < 1e-4


class Polynomial(eqx.Module):
    weight: float
    degree: int = 2
    even: bool = True


def test_an_integer_field_is_refused():
    with pytest.raises(TypeError, match=r"fields \.degree, .*static=True"):
        jaxvq.Solver().init(Polynomial(1.0))


def assert_fits_a_line(model, apply):
    result = jaxvq.minimize(lambda m, f: jnp.mean((f(m) - 2 * INPUTS - 1) ** 2), model, (apply,))
    assert_close(apply(result.x), 2 * INPUTS + 1, 1e-4)


@pytest.mark.slow
def test_a_linen_model():
    dense = linen.Dense(1)
    assert_fits_a_line(dense.init(jax.random.key(0), INPUTS), lambda p: dense.apply(p, INPUTS))


@pytest.mark.slow
def test_an_nnx_model(nnx):
    assert_fits_a_line(nnx.Linear(1, 1, rngs=nnx.Rngs(0)), lambda model: model(INPUTS))


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", [diffrax.RecursiveCheckpointAdjoint(), diffrax.ForwardMode()])
def test_batches_of_adaptive_ode_solves(adjoint):
    times = np.linspace(0, 2, 8)

    @jax.jit
    def misfit(p, rate):
        path = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, k: -k * y),
            diffrax.Tsit5(),
            *(0.0, 2.0, 0.1, p[0], p[1]),
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol=1e-5, atol=1e-6),
            adjoint=adjoint,
        )
        return jnp.sum((path.ys - 2 * jnp.exp(-rate * times)) ** 2)

    rates = np.array([0.5, 1.0, 1.5], np.float32)
    for _ in range(2):
        with Compilations() as compilations:
            result = jaxvq.minimize_batch(misfit, [1, 1], (rates,), in_axes=(None, 0))
    assert_close(result.x, np.stack([np.full(3, 2), rates], 1), 1e-3)
    assert compilations.count == 0
    if isinstance(adjoint, diffrax.ForwardMode):
        return  # Derivatives through a plain loop have their own test.
    slopes = jax.jit(jax.vmap(jax.grad(lambda k: jaxvq.minimize(misfit, [1, 1], (k,)).x[1])))(rates)
    assert_close(slopes, 1, 1e-2)


@pytest.mark.slow
def test_a_numpyro_log_density():
    def model(y):
        mean = numpyro.sample("mean", numpyro.distributions.Normal(0, 1e3))
        spread = numpyro.sample("spread", numpyro.distributions.HalfNormal(1e3))
        numpyro.sample("y", numpyro.distributions.Normal(mean, spread), obs=y)

    def energy(params, y):
        return -log_density(model, (y,), {}, params)[0]

    y, start = starts(4, 30), {"mean": 0.5, "spread": 1.0}
    bounds = {"mean": None, "spread": 0.01}, None
    result = jaxvq.minimize_batch(energy, start, (y,), in_axes=(None, 0), bounds=bounds)
    assert_close(result.x, {"mean": y.mean(1), "spread": y.std(1)}, 1e-3)
    assert_close(jaxvq.minimize(energy, start, (y[0],)).x["spread"], y[0].std(), 1e-3)


@pytest.mark.slow
def test_a_gaussian_process_with_a_cholesky_factor():
    shape = np.exp(-((INPUTS - INPUTS.T) ** 2)) + 0.1 * np.eye(16)

    def energy(log_variance, y):
        factor = jnp.linalg.cholesky(jnp.exp(log_variance) * shape)
        return (
            y @ jax.scipy.linalg.cho_solve((factor, True), y) / 2 + jnp.log(factor.diagonal()).sum()
        )

    y = starts(4, 16)
    expected = np.log(np.mean(y.T * np.linalg.solve(shape, y.T), 0))
    assert_close(jaxvq.minimize_batch(energy, 1.0, (y,), in_axes=(None, 0)).x, expected, 1e-3)
    assert_close(jaxvq.minimize(energy, 1.0, (y[0],)).x, expected[0], 1e-3)


def test_a_long_function_is_certified_without_products(monkeypatch):
    monkeypatch.setattr(objective, "_LONGEST_WITH_PRODUCTS", 5)
    monkeypatch.setattr(objective._OBJECTIVES, "entries", {})
    saddle_at_zero = lambda x: (x[0] ** 2 - 1) ** 2 + jnp.cosh(x[1])
    result = jaxvq.minimize_batch(saddle_at_zero, jnp.array([[0.0, 0], [2, 1]]))
    assert [each.has_products for each in objective._OBJECTIVES.entries.values()] == [False]
    assert result.success.all()
    np.testing.assert_allclose(np.abs(result.x), [[1, 0], [1, 0]], atol=1e-4)
