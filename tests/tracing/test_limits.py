"""A finite function has the right derivative where the chain rule gives 0·∞."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxvq
from jaxvq._tracing.limits import with_limits
from tests.support import assert_close

pytestmark = pytest.mark.usefixtures("standard_promotion")
DOSE = np.array([0, 0.1, 0.5, 1, 3, 10.0])
DAYS = np.arange(0, 2000.0, 0.5)
POINT = np.array([1.3, 0.7, 2.1])


def distances(p):
    squares = (p[:, None] - p[None, :]) ** 2
    return jnp.where(np.eye(3), 0, 1 / jnp.sqrt(squares)) + jnp.sqrt(squares)


MODELS = {
    "Hill": lambda p: p[2] / (1 + (DOSE / p[0]) ** p[1]),
    "Hill, inverted": lambda p: p[2] / (1 + (p[0] / DOSE) ** p[1]),
    "Hill, by logarithms": lambda p: p[2] / (1 + jnp.exp(p[1] * (jnp.log(DOSE) - jnp.log(p[0])))),
    "stretched": lambda p: p[2] * jnp.exp(-((DOSE / p[0]) ** 0.6)),
    "diffusion": lambda p: (
        jax.scipy.special.erfc(p[0] / jnp.sqrt(p[1] * DOSE)) + jnp.cbrt(p[2] * DOSE)
    ),
    "log-normal": lambda p: p[2] * jnp.exp(-(jnp.log(DOSE / p[0]) ** 2) / p[1]),
    "onset": lambda p: jnp.maximum(DOSE - p[0], 0) ** p[1] + jnp.sqrt(1 - jnp.exp(-p[2] * DOSE)),
    "masked": lambda p: jnp.where(p[0] < DOSE, p[2] * jnp.sin(jnp.sqrt(DOSE - p[0])), 0),
    "logistic": lambda p: p[2] / (1 + p[0] * jnp.exp(-p[1] * (DAYS - 1500))),
    "Gompertz": lambda p: p[2] * jnp.exp(-p[0] * jnp.exp(-p[1] * (DAYS - 1500))),
    "Richards": lambda p: (1 + jnp.exp(-p[0] * (DAYS - 1500))) ** -p[1],
    "soliton": lambda p: p[2] / jnp.cosh((DAYS - p[0]) / p[1]) ** 2,
    "angle": lambda p: jnp.arccos(jnp.clip(p[0] * DOSE, -1, 1)),
    "distances": distances,
    "in a loop": lambda p: lax.map(lambda dose: (dose / p[0]) ** p[1], DOSE),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_both_modes_and_second_derivatives_agree_with_differences(name):
    model, step = MODELS[name], 1e-7 * np.array([1, -2, 3])

    @jax.jit
    def at(p):
        def total(p):
            return jnp.sum(with_limits(model, p))

        plain = [mode(lambda p: jnp.sum(model(p)))(p) for mode in (jax.jacfwd, jax.grad)]
        curvature = jax.grad(lambda p: jax.grad(total)(p) @ step)(p)
        return total(p), jax.jacfwd(total)(p), jax.grad(total)(p), curvature, jnp.stack(plain)

    (_, forward, reverse, curvature, plain), above, below = (
        at(POINT + k * step) for k in (0, 1, -1)
    )
    assert np.isnan(plain).any()
    assert_close(forward, reverse, 1e-12)
    assert_close(1e7 * reverse @ step, 1e7 * (above[0] - below[0]) / 2, 1e-5)
    # JAX drops custom rules from a loop's first derivative, and flat tails overflow in the second.
    if {"DAYS", "map"}.isdisjoint(model.__code__.co_names):
        assert_close(1e7 * curvature, 1e7 * (above[2] - below[2]) / 2, 1e-5)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.grad])
def test_a_zero_that_moves_is_never_given_a_slope_of_zero(mode):
    for model in [
        lambda x: -jnp.sqrt(x),
        lambda x: jnp.cos(jnp.sqrt(2 * x)),
        lambda x: jnp.maximum(x, 0) ** 0.3,
        lambda x: 1 / (1 + 1 / x),
        lambda x: 1 / (1 + jnp.exp(-jnp.log(x))),
    ]:
        assert not np.isfinite(jax.jit(mode(lambda x, f=model: with_limits(f, x)))(0.0))


def test_an_onset_on_the_grid_takes_its_flat_side():
    def total(p):
        return jnp.sum(with_limits(lambda p: jnp.maximum((DOSE - p) / 2, 0) ** 0.5, p))

    assert_close(jax.jit(jax.grad(total))(3.0), -0.25 / 3.5**0.5, 1e-12)


def test_a_quotient_in_si_units_or_of_huge_numbers_in_float32():
    for model, slope in (lambda x: 1e-20 / (x * 1e-21), -10), (lambda x: 1e25 / (x * 1e25), -1):
        assert_close(jax.grad(lambda x, f=model: with_limits(f, x))(np.float32(1)), slope, 1e-6)


@pytest.mark.slow
def test_minimize_in_a_batch_under_jit(x64_off, engine="auto"):
    dose, days, truth = DOSE.copy(), np.arange(200.0), np.array([0.8, 1.5, 0.5])

    def model(p):
        return jnp.append(1 / (1 + (dose / p[1]) ** p[0]), 1 / (1 + jnp.exp(-p[2] * (days - 190))))

    def solve(starts):
        misfit = lambda p, y: jnp.sum((model(p) - y) ** 2)
        return jaxvq.minimize_batch(misfit, starts, (model(truth),), engine=engine)

    result = jax.jit(solve)(np.array([[0.6, 1, 0.7], [0.9, 2, 1]]))
    assert result.success.all()
    assert_close(result.x - truth, 0, 1e-4)
