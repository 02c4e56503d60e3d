"""Complex numbers in a kernel, against XLA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxvq
from tests.compiler.support import by_xla, natively
from tests.support import assert_close

pytestmark = pytest.mark.usefixtures("standard_promotion")

RNG = np.random.default_rng(0)


def draw(*shape):
    return RNG.normal(size=shape) + 1j * RNG.normal(size=shape)


def assert_like_xla(function, *arrays, width=4):
    found, expected = natively(function, *arrays, width=width), by_xla(function, *arrays)
    for name, want in expected.items():
        eps = np.finfo(arrays[0].dtype).eps
        atol = 0 if want.dtype == bool else 4 * eps * np.abs(want).min()
        np.testing.assert_allclose(found[name], want, 300 * eps, atol, err_msg=name, strict=True)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_functions_of_each_entry(dtype):
    names = (
        "abs sign sqrt square exp expm1 log log1p sin cos tan sinh cosh tanh conj real imag angle"
    )

    def functions(z, w):
        found = {name: getattr(jnp, name)(z) for name in names.split()}
        found |= {"product": z * w, "quotient": z / w, "power": z**w, "root": lax.rsqrt(z)}
        found |= {
            "whole powers": z**5 * w**-2,
            "real power": (1j * z.real) ** 0.7,
            "0": (0 * z) ** 0.5,
        }
        found |= {"by reals": 2j * z.real / w.imag, "tiny": jnp.expm1(z / 1e6) + jnp.log1p(z / 1e6)}
        found |= {"huge": jnp.abs(z * 1e30), "far": z * 1e30 / (w * 1e30), "flat": jnp.tanh(z + 99)}
        return found | {"equal": (z == z.real) | (z != w), "cut": jnp.sqrt(-abs(z) + 0j)}

    assert_like_xla(functions, draw(5, 6).astype(dtype), draw(5, 6).astype(dtype))


@pytest.mark.parametrize("width", [1, 4])
def test_arrays_loops_and_solves(width):
    table = draw(3)

    def functions(m, v):
        place, definite = jnp.argmax(jnp.abs(v)), m @ m.conj().T + jnp.eye(3)
        return {
            "moved": jnp.concatenate([m.T[::-1].ravel()[2:], jnp.pad(v, 1, constant_values=1j)]),
            "indexed": m.at[place].add(v * table).at[0, 0].set(2j)[jnp.argsort(v.real)],
            "filled": v.at[place + 1].get(mode="fill", fill_value=2 + 3j),
            "sums": jnp.cumsum(v)
            + jnp.prod(m, 1)
            + m.sum(0)
            + m.real @ v
            + jnp.convolve(v, v, "same"),
            "loop": lax.fori_loop(0, place, lambda _, u: m @ u, v) + jnp.polyval(table, v),
            "branch": lax.cond(place > 0, jnp.exp, jnp.conj, v) + jnp.where(v.real > 0, v, 1j),
            "solves": jnp.linalg.solve(m, v) + jnp.linalg.det(m),
            "factor": jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(definite), True), v),
            "gradient": jax.grad(lambda v: jnp.linalg.norm(jnp.linalg.solve(m, v**2)))(v),
        }

    assert_like_xla(functions, draw(5, 3, 3), draw(5, 3), width=width)


def test_a_complex_variable_and_complex_data():
    roots = draw(9, 2)
    fun = lambda z, c: jnp.sum(jnp.abs(z - c) ** 2 + jnp.abs(z - c) ** 4)
    found = jaxvq.minimize_batch(fun, draw(2), (roots,), in_axes=(None, 0), engine="native")
    assert found.success.all()
    assert_close(found.x, roots, 1e-5)


def test_what_is_missing_is_named():
    with pytest.raises(ValueError, match="`asin` is not supported for complex"):
        jaxvq.minimize(lambda x: jnp.abs(jnp.arcsin(x + 1j)), 1.0, engine="native")
