"""Each primitive against XLA. A new primitive gets a line in one of these functions."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxvq._common import triangle
from jaxvq._compiler import Unsupported
from tests.compiler.support import SSE2, assert_like_xla, natively, on_x86

pytestmark = pytest.mark.usefixtures("standard_promotion")

LANES = 11
RNG = np.random.default_rng(0)


def all_pairs(values, dtype):
    return np.array(list(itertools.product(values, repeat=2)), dtype).T


def on_floats(x, y):
    unary = ["neg", "abs", "sign", "floor", "ceil", "sqrt", "rsqrt", "is_finite", "square", "round"]
    binary = ["add", "sub", "mul", "div", "rem", "max", "min", "eq", "ne", "lt", "le", "gt", "ge"]
    casts = ["bool", "int8", "uint8", "int32", "uint32", "int64", "float32", "float64"]
    return {
        **{name: getattr(lax, name)(x) for name in unary},
        **{name: getattr(lax, name)(x, y) for name in binary},
        **{name: x.astype(name) for name in casts},
        **{f"power {k}": x**k for k in (-3, -1, 0, 2, 5, 2.0)},
        "round to even": jnp.round(x),
        "clamp": lax.clamp(-jnp.ones_like(x), x, jnp.abs(y)),
        "max with a constant": (jnp.maximum(x, 0), jnp.minimum(1, x), jnp.maximum(x, np.nan)),
        "nextafter": jnp.nextafter(*map(jnp.nan_to_num, (x, y))).view(f"i{x.itemsize}"),
        "reduce_precision": lax.reduce_precision(x, 5, 10),
        "over constants": (x / 4, x / 3, 1 * x),
        "in a total order": jnp.searchsorted(jnp.array([-np.inf, -1, 0, 2.5, np.nan], x.dtype), x),
    }


def on_integers(a, b):
    binary = [
        "add",
        "sub",
        "mul",
        "div",
        "rem",
        "max",
        "min",
        "eq",
        "lt",
        "ge",
        "bitwise_and",
        "bitwise_or",
        "bitwise_xor",
    ]
    binary += ["shift_left", "shift_right_logical", "shift_right_arithmetic"]
    casts = ["bool", "int8", "uint16", "int32", "uint32", "int64", "float32", "float64"]
    return {
        **{name: getattr(lax, name)(a, b) for name in binary},
        **{name: a.astype(name) for name in casts},
        "unary": (-a, ~a, jnp.abs(a), jnp.sign(a), lax.population_count(a), a**3),
        "floored": (a // b, a % b),
        "select_n": lax.select_n((a % 3).astype(np.int32), a, b, a + b),
        "flags": ((a > 0) ^ (b > 0), jnp.maximum(a > 0, b > 1), (a > 0) < (b > 0), ~(a > b)),
    }


def on_shapes(cube, matrix, vector):
    return {
        "transpose": cube.transpose(2, 0, 1) * 2,
        "reshape": (cube.reshape(6, 10), cube.T.reshape(-1) + 1, (vector * 2).reshape(2, 3)),
        "tiny reshape": (cube[:2, :2, 0] + 1).reshape(4)[::-1],
        "slice": (cube[1:, ::2, 1:4], cube[::-1, 2, ::-2], vector[3:3]),
        "concatenate": jnp.concatenate([matrix, 2 * matrix[:1], jnp.zeros((0, 6))]),
        "stack": (jnp.stack([vector, -vector], 1), jnp.stack([vector, vector**2])[1]),
        "split": (jnp.split(vector, [1, 4]), jnp.unstack(cube)),
        "tile": jnp.tile(matrix, (2, 3)),
        "pad": lax.pad(matrix, vector[0], [(1, -2, 1), (-1, 3, 0)]),
        "iota": jnp.eye(5, 6) * matrix + jnp.arange(6),
        "sums": [jnp.sum(cube, axes) for axes in (None, 0, 1, 2, (0, 2), (1, 2))],
        "reductions": (
            cube.prod(1),
            cube.max(2),
            cube.min((0, 1)),
            (cube > 0).all(0),
            (cube > 1).any(),
        ),
        "empty sum": vector[:0].sum(),
        "products": (matrix @ vector, matrix.T @ matrix, vector @ vector, cube @ matrix),
        "batched product": jnp.einsum("abc,adc->dab", cube, cube),
        "running": (jnp.cumsum(cube, 1), lax.cumprod(vector, reverse=True), lax.cummax(matrix, 1)),
        "running more": (lax.cummin(vector), lax.cumlogsumexp(vector)),
        "arg": (jnp.argmax(cube, 1), jnp.argmin(jnp.round(vector)), jnp.argmax(jnp.log(vector))),
        "sort": (jnp.sort(matrix, 0), jnp.argsort(jnp.round(vector)), jnp.sort(jnp.log(vector))),
        "convolve": jax.grad(lambda v: jnp.convolve(v, v[:3], "same") @ vector)(vector),
        "convolve in steps": lax.conv_general_dilated(
            cube[None],
            cube[:2, None, :3, :2].repeat(3, 1),
            (2, 1),
            [(1, 2), (0, -1)],
            (1, 2),
            (1, 3),
        ),
        "polyval": jax.value_and_grad(lambda c: jnp.polyval(c, vector).sum())(matrix[0]),
        "interp": jax.grad(lambda v: jnp.interp(v, jnp.linspace(-1, 1, 6), matrix[0]).sum())(
            vector
        ),
        "slopes": jax.grad(
            lambda v: (jnp.tanh(v) + jnp.arcsin(v / 9) + jnp.log2(v * v) + jnp.sinc(v)).sum()
        )(vector),
        "softmax": jax.grad(lambda m: jax.nn.logsumexp(jax.nn.relu(m) @ vector))(matrix),
    }


def on_indices(matrix, places, shared):
    """The places run from far below the array to far above it."""
    i, j = places[:2]
    row = matrix[0]
    modes = "clip", "fill"
    return {
        "dynamic_slice": (
            lax.dynamic_slice(matrix, (i, j), (2, 3)),
            lax.dynamic_slice(shared, (i,), (2,)),
        ),
        "of a tiny array": (row[:3] * 2)[i],
        "dynamic_update_slice": lax.dynamic_update_slice(matrix, matrix[:2, :3] + 1, (i, j)),
        "gather": [matrix.at[places].get(mode=mode) for mode in modes],
        "gather pairs": [matrix.at[places, places[::-1]].get(mode=mode) for mode in modes],
        "gather shared": (shared[places], (shared > 0)[places], jnp.arange(9)[places]),
        "gather by a table": row[np.array([[4, 0], [1, 1], [5, 2]])],
        "along an axis": jnp.take_along_axis(matrix, places[:5, None], 1),
        "set": (
            matrix.at[i].set(row, mode="drop"),
            matrix.at[:, j].set(1, mode="clip"),
            shared.at[i].set(0),
        ),
        "add": [row.at[places].add(shared[:7], mode=mode) for mode in modes],
        "combine": (row.at[places].mul(2), row.at[places].min(0), row.at[places].max(shared[:7])),
        "set or keep": jnp.where(i > j, matrix.at[i].set(0).at[1, j].add(1), matrix),
        "read after a write": (lambda m: m.at[i].set(m[j]) + m[i])(matrix * 2),
        "gradient": jax.grad(lambda m: jnp.sum(m[places] ** 2) + jnp.trace(m))(matrix),
    }


def on_control(x, count, shared):
    def halve(carry):
        return carry[0] / 2, carry[1] + 1

    def swap(i, carry):
        return carry[1] + i, carry[0][::-1]

    def never_ends_unless_chosen(x):
        return lax.while_loop(lambda y: y < 100, lambda y: y * 2, x[0]) * x

    def recur(x):
        return lax.scan(
            lambda c, a: (jnp.tanh(c * a[0] + a[1]), c), x[0], (x, shared), reverse=True
        )

    @jax.custom_vjp
    def doubled_gradient(x):
        return x

    doubled_gradient.defvjp(lambda x: (x, None), lambda _, g: (2 * g,))
    return {
        "while": lax.while_loop(lambda c: jnp.abs(c[0]).max() > 0.1, halve, (x, 0)),
        "shared while": lax.while_loop(lambda c: jnp.abs(c[0]).max() > 0.1, halve, (shared, 0)),
        "comes to vary": lax.while_loop(lambda c: c < 9, lambda c: c + 1 + x[0] ** 2, 0.0),
        "batched while": jax.vmap(lambda a: lax.while_loop(lambda c: c[0] > 0.1, halve, (a, 0)))(x),
        "fori": (lax.fori_loop(0, count, swap, (x, shared)), lax.fori_loop(0, 3, swap, (x, 2 * x))),
        "in place": lax.fori_loop(0, count, lambda i, y: y.at[i].add(y[i - 1]), x),
        "nested": lax.fori_loop(
            0, 4, lambda i, y: lax.fori_loop(0, i, lambda j, z: z.at[j].mul(y[i]), y), x
        ),
        "scan": (recur(x), jax.grad(lambda x: jax.checkpoint(recur)(x)[1].sum())(x)),
        "empty scan": lax.scan(lambda c, a: (c + a, c), 1.0, x[:0]),
        "cond": lax.cond(x[0] > 0, never_ends_unless_chosen, lambda x: x, x),
        "cond in place": lax.cond(x[1] > 0, lambda y: y.at[count].set(y[0]), lambda y: y, x + 1),
        "shared cond": lax.cond(shared[0] > 0, jnp.sin, lambda y: y * shared, x),
        "cheap cond": lax.cond(x[0] > 0, lambda a: a + a, lambda a: -a, x[1]),
        "switch": lax.switch(count - 1, [jnp.exp, jnp.cumsum, lambda y: shared], x),
        "custom_vjp": jax.grad(lambda x: doubled_gradient(x) @ x)(x),
        "platform": lax.platform_dependent(x, cpu=jnp.sin, default=jnp.cos),
    }


def on_matrices(square, sides):
    positive = square @ square.T + 5 * jnp.eye(5)
    packed, vector = triangle.pack(positive), sides[:, 0]
    forms = itertools.product([False, True], repeat=3)
    return {
        "cholesky": (
            jnp.linalg.cholesky(positive),
            jnp.linalg.cholesky(positive - 6 * jnp.eye(5)) > 0,
        ),
        "cho_solve": cho_solve((jnp.linalg.cholesky(positive), True), vector),
        "triangular_solve": [
            lax.linalg.triangular_solve(
                positive, sides if left else sides.T, left_side=left, lower=low, transpose_a=t
            )
            for left, low, t in forms
        ],
        "unit diagonal": solve_triangular(square, sides, unit_diagonal=True),
        "lu": (
            lax.linalg.lu(square),
            jnp.linalg.solve(positive, sides),
            jnp.linalg.slogdet(square),
        ),
        "triangle_times": triangle.triangle_times(packed, vector),
        "sweep_triangle": triangle.sweep_triangle(
            packed, vector, [(vector[1] * sides[:, 1], sides[:, 1])]
        ),
    }


def on_long_arrays(matrix, vector):
    """Long enough for blocks and for vectors of entries, and a multiple of neither."""
    places = jnp.argsort(vector) // 2
    packed = triangle.pack(matrix[:21] @ matrix[:21].T)
    return {
        "products": (matrix @ vector, matrix.T @ matrix[:, 0], matrix @ matrix.T),
        "reductions": (
            jnp.exp(matrix).sum(0),
            matrix.max(1),
            jnp.log(vector).min(),
            (matrix > 2).any(0),
        ),
        "few totals": matrix[:3] @ jnp.sin(vector * 1e6),
        "views": (vector[::-1] * jnp.arange(21), vector[::2] + vector[10:], jnp.pad(matrix, 1)),
        "indexed": (
            vector[places],
            vector.at[places].add(vector),
            matrix.at[places[0]].mul(vector),
        ),
        "in place": lax.fori_loop(
            0, 3, lambda _, c: (2 * c[0] + 1, c[1] + c[0]), (vector, -vector)
        ),
        "triangle": triangle.sweep_triangle(packed, vector, [(vector[1] * matrix[0], matrix[0])]),
    }


def on_keys(key, number):
    first, second = jax.random.split(jax.random.fold_in(key, number))
    return {
        "uniform": jax.random.uniform(first, (3,), np.float32),
        "chosen key": jax.random.key_data(jnp.where(number > 3, first, second)),
        "seed": jax.random.bits(jax.random.key(number)),
    }


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_floats(dtype):
    info = np.finfo(dtype)
    sizes = [0.0, 0.5, 1.0, 1.5, 2.5, 7.3, 300.7, 3e9, 1e19, info.max, np.inf]
    assert_like_xla(
        on_floats, *all_pairs([*sizes, *np.negative(sizes), np.nan], dtype), roundings=4
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_division_by_one_number_is_exact(dtype):
    info = np.finfo(dtype)
    edges = [0.0, -0.0, 1.0, 3.0, 49.0, -1e-3, info.max, info.max / 7, np.inf, -np.inf, np.nan]
    bottoms = np.array([*edges, *RNG.lognormal(0, 3, 200)], dtype)
    tops = np.tile(bottoms, (len(bottoms), 1))
    found = natively(lambda top, bottom: (top / bottom, top / 49), tops, bottoms)
    with np.errstate(all="ignore"):
        for got, want in zip(found, (tops / bottoms[:, None], tops / dtype(49)), strict=True):
            want = np.where(np.abs(want) < info.tiny, 0 * want, want)
            np.testing.assert_array_equal(got, want)
            np.testing.assert_array_equal(np.signbit(got[want == 0]), np.signbit(want[want == 0]))


@pytest.mark.parametrize("dtype", [np.int32, np.uint8, np.int64])
def test_integers(dtype):
    info = np.iinfo(dtype)
    values = [0, 1, 2, 7, 8, 31, 32, 64, info.max, *([-1, -7, info.min] if info.min else [])]
    assert_like_xla(on_integers, *all_pairs(values, dtype))


def normal(*shapes):
    return [RNG.normal(size=(LANES, *shape)) for shape in shapes]


CASES = {
    "shapes": (on_shapes, normal((3, 4, 5), (5, 6), (6,)), ()),
    "indices": (
        on_indices,
        [
            *normal((5, 6)),
            RNG.choice([-(2**31), *range(-8, 9), 2**31 - 1], (LANES, 7)),
            RNG.normal(size=9),
        ],
        (2,),
    ),
    "control": (on_control, [*normal((6,)), RNG.integers(0, 6, LANES), RNG.normal(size=6)], (2,)),
    "matrices": (on_matrices, normal((5, 5), (5, 2)), ()),
}


@pytest.mark.parametrize("case", CASES)
def test_arrays(case):
    function, arrays, shared = CASES[case]
    assert_like_xla(function, *arrays, shared=shared)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("width", "target"), [(1, None), pytest.param(2, SSE2, marks=on_x86)])
def test_arrays_with_one_lane_or_old_instructions(case, width, target):
    function, arrays, shared = CASES[case]
    assert_like_xla(function, *arrays, shared=shared, widths=[width], target=target)


def test_long_arrays():
    assert_like_xla(on_long_arrays, *normal((37, 21), (21,)), widths=(1, 4))


@pytest.mark.parametrize("n", [1, 2, 3000])
def test_a_packed_triangle_holds_the_lower_rows(n):
    matrix = np.arange(n * n, dtype=np.int32).reshape(n, n)
    packed = jax.jit(triangle.pack)(matrix)
    np.testing.assert_array_equal(packed, matrix[np.tril_indices(n)])
    np.testing.assert_array_equal(
        triangle.unpack(packed, n), np.tril(matrix) + np.tril(matrix, -1).T
    )


def test_random_numbers():
    assert_like_xla(on_keys, jax.random.split(jax.random.key(0), LANES), np.arange(LANES))


def test_a_function_of_the_users_with_a_routines_name_is_left_alone():
    @jax.jit
    def triangle_times(a, b):
        return a + b

    assert_like_xla(triangle_times, *normal((3,), (3,)))


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: jnp.linalg.eigvalsh(jnp.outer(x, x)), "`eigh`"),
        (lambda x: x.astype(jnp.bfloat16).astype(x.dtype), "bfloat16"),
        (lambda x: (jax.debug.print("{}", x), x)[1], "side effect"),
        (lambda x: x.at[x.argmax()].apply(jnp.sin), "applies a function"),
        (lambda x: jnp.cumsum(jnp.arange(2.0**24) * x[0])[-1], "scratch memory"),
    ],
)
def test_what_is_refused_is_named(function, reason):
    with pytest.raises(Unsupported, match=reason):
        natively(function, *normal((3,)))
