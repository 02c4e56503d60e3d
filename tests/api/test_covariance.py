"""`covariance`, against the closed forms of generalised linear models."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvq

RNG = np.random.default_rng(0)
X = np.hstack([np.ones((300, 1)), RNG.normal(size=(300, 3)) * [1e-3, 1, 1e4]])
BETA = np.array([0.3, 500, -0.7, 4e-5])
LINKS = {
    "logit": (jax.nn.softplus, lambda z: 1 / (2 + 2 * np.cosh(z))),
    "poisson": (jnp.exp, np.exp),
}


@pytest.mark.parametrize("link", LINKS)
def test_a_batch_of_regressions_in_float32(link, x64_off):
    cumulant, variance = LINKS[link]
    betas = BETA * np.linspace(0.5, 1.5, 5)[:, None]
    y = np.random.default_rng(1).integers(0, 2, (5, 300)).astype(float)

    def loss(beta, y):
        return jnp.sum(cumulant(X @ beta) - y * (X @ beta))

    for beta, found in zip(betas, jaxvq.covariance(loss, betas, (y,), in_axes=(0, 0)), strict=True):
        expected = np.linalg.inv(X.T * variance(X @ beta) @ X)
        stderr = np.sqrt(np.diagonal(expected))
        np.testing.assert_allclose((found - expected) / np.outer(stderr, stderr), 0, atol=1e-4)


@pytest.mark.slow
def test_the_standard_errors_of_statsmodels_in_float32(x64_off, standard_promotion):
    sm = pytest.importorskip("statsmodels.api")
    votes, visits = sm.datasets.anes96.load_pandas().data, sm.datasets.randhie.load_pandas()
    cases = [
        (sm.Logit, jax.nn.softplus, votes.vote, votes[["TVnews", "selfLR", "age", "income"]]),
        (sm.Poisson, jnp.exp, visits.endog, visits.exog),
    ]
    for kind, cumulant, y, features in cases:
        y, features = y.to_numpy(), sm.add_constant(features).to_numpy()
        expected = kind(y, features).fit(disp=0)

        def loss(beta, y=y, features=features, cumulant=cumulant):
            return jnp.sum(cumulant(features @ beta) - y * (features @ beta))

        found = jaxvq.covariance(loss, expected.params)
        np.testing.assert_allclose(np.sqrt(np.diagonal(found)), expected.bse, rtol=1e-3)
    fit = jaxvq.curve_fit(
        lambda x, beta: jnp.exp(x @ beta), features, y, {"beta": np.zeros(10)}, loss="poisson"
    )
    np.testing.assert_allclose((fit.x["beta"] - expected.params) / expected.bse, 0, atol=1e-2)
    np.testing.assert_allclose(fit.stderr["beta"], expected.bse, rtol=1e-3)


def test_flat_held_and_downward_directions(x64_off):
    def fun(x, sign):
        return (x[0] * x[1] - 2) ** 2 + sign * (x[2] - x[3]) ** 2 + (x[3] + 1) ** 2

    x = np.array([[1, 2, 0, 0, 7], [1.0001, 2, 0, 0, 7], [0.9999, 2, 0, 0, 7], [1, 2, 0, 0, 7]])
    lower, signs = np.array([-9, -9, -9, 0, -9]), np.array([1.0, 1, 1, -1])
    found = jaxvq.covariance(fun, x, (signs,), in_axes=(0, 0), bounds=(lower, None))
    for matrix in found[:3]:
        np.testing.assert_allclose(np.diagonal(matrix), [np.inf, np.inf, 1, 0.5, np.inf], rtol=1e-5)
    assert np.isnan(found[3]).all()


@pytest.mark.slow
def test_it_is_differentiable():
    def variance(width):
        return jaxvq.covariance(lambda x: jnp.sum((x / width) ** 2) / 2, np.zeros(2))[0, 0]

    np.testing.assert_allclose(jax.jit(jax.grad(variance))(3.0), 6)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_columns_that_are_nearly_dependent(dtype, x64_off, standard_promotion):
    sm = pytest.importorskip("statsmodels.api")
    longley, years = sm.datasets.longley.load_pandas(), np.tile(np.arange(2015.0, 2021), 40)
    votes = (np.random.default_rng(0).logistic(size=years.size) < (years - 2017) / 3).astype(dtype)
    design, y = (np.array(a, dtype) for a in (sm.add_constant(longley.exog), longley.endog))
    line = sm.OLS(y.astype(float), design.astype(float)).fit()
    misfit = lambda b: np.sum((design @ b - y) ** 2) / (2 * float(line.scale))
    found = jaxvq.covariance(misfit, line.params.astype(dtype))
    np.testing.assert_allclose(np.sqrt(np.diagonal(found)), line.bse, rtol=1e-4)

    dated = sm.add_constant(years).astype(dtype)
    logit = sm.Logit(votes, dated.astype(float)).fit(disp=0)
    loss = lambda b: np.sum(np.logaddexp(0, dated @ b) - votes * (dated @ b))
    found = jaxvq.covariance(loss, logit.params.astype(dtype))
    np.testing.assert_allclose(np.sqrt(np.diagonal(found)), logit.bse, rtol=1e-3)


def test_only_a_fixed_variable_has_no_error():
    fun = lambda x: (x[0] + 1) ** 2 / 2 + x[1] + (x[2] - x[0]) ** 2 / 2 + x[3] ** 2
    found = jaxvq.covariance(fun, [0, 0, 0, 1], bounds=([0, 0, -9, 1], [9, 9, 9, 1]))
    np.testing.assert_allclose(np.diagonal(found), [1, np.inf, 2, 0])


def test_a_function_on_the_host():
    import math

    events = np.random.default_rng(0).normal(1.7e9, 200, 500)

    def loss(p):
        return events.size * math.log(p[1]) + np.sum((events - p[0]) ** 2) / (2 * p[1] ** 2)

    with pytest.warns(UserWarning, match="host"):
        found = jaxvq.covariance(loss, [events.mean(), events.std()])
    np.testing.assert_allclose(np.diagonal(found), events.var() / np.array([500, 1000]), rtol=5e-3)
