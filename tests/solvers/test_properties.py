"""What holds for any objective at all."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvq
from jaxvq import Status

COUNT, MAXFEV = 300, 400


def treacherous(x, p):
    """A bumpy bowl of any scale, with a ball of NaN somewhere in it."""
    z = jnp.concatenate([x["u"][0].ravel(), x["v"][None]]) / p["x_scale"]
    value = jnp.sum((p["matrix"] @ z - p["target"]) ** 2 + p["bumps"] * jnp.sin(3 * z)) + p["shift"]
    inside = jnp.sum((z - p["hole"]) ** 2) < p["radius"] ** 2
    return jnp.where(inside, jnp.nan, p["f_scale"] * value)


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        (np.float64, {}),
        (np.float32, {}),
        (np.float64, dict(method="ssbroyden", storage="cholesky", line_search=jaxvq.Exact())),
        (np.float32, dict(storage=jaxvq.LimitedMemory(2), bounds=(-np.inf, 0.0))),
    ],
)
@pytest.mark.slow
def test_any_solve_ends_honestly(dtype, options):
    rng, double = np.random.default_rng(0), dtype == np.float64
    p = dict(
        f_scale=10 ** rng.uniform(-30, 30, COUNT),
        x_scale=10 ** (rng.uniform(-30, 30, COUNT) if double else rng.uniform(-1, 1, COUNT)),
        matrix=rng.normal(size=(COUNT, 3, 3)),
        target=rng.normal(size=(COUNT, 3)),
        hole=rng.normal(size=(COUNT, 3)),
        radius=np.ones(COUNT),
        bumps=rng.uniform(0, 1, COUNT),
        shift=rng.normal(size=COUNT) * 10 ** rng.uniform(-2, 4, COUNT),
    )
    z = -np.abs(3 * rng.normal(size=(COUNT, 3))) * p["x_scale"][:, None]
    x0, p = jax.tree.map(
        lambda a: a.astype(dtype), ({"u": (z[:, :2, None], None), "v": z[:, 2]}, p)
    )
    result = jaxvq.minimize_batch(
        treacherous, x0, (p,), in_axes=0, gtol=0, maxfev=MAXFEV, **options
    )

    evaluate = jax.jit(jax.vmap(jax.value_and_grad(treacherous)))
    first = np.asarray(evaluate(x0, p)[0])
    # Some solves end on the hole's rim, and another program may round such a point into it.
    value, gradient = evaluate(result.x, p | {"radius": np.full(COUNT, 0.9999, dtype)})
    ok, eps = np.isfinite(first), np.finfo(dtype).eps
    rounding = 200 * eps * (np.abs(first) + p["f_scale"])
    assert np.all(result.nfev <= MAXFEV)
    assert np.array_equal(result.status == Status.NOT_FINITE.value, ~ok)
    assert np.all((np.asarray(result.fun) <= first + rounding)[ok])
    assert np.all((np.abs(result.fun - value) <= rounding)[ok])
    unit = np.float64(p["f_scale"]) / p["x_scale"]
    assert np.all((np.abs(result.jac["v"] - gradient["v"]) <= 1e4 * eps * unit)[ok])

    success = np.asarray(result.success)
    pull = np.where(np.asarray(result.x["v"]) == 0, np.maximum(gradient["v"], 0), gradient["v"])
    assert np.all((np.abs(pull) <= 100 * np.sqrt(eps) * unit)[success])
    if "line_search" not in options:
        assert success.mean() > 0.6
