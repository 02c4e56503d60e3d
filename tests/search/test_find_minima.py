"""What a search finds, and how it can be called."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxvq
from jaxvq._inputs.bounds import point_like as _like
from jaxvq._search import driver, region
from tests.support import Compilations, assert_close, assert_identical

HIMMELBLAU = np.array(
    [[-3.779310, -3.283186], [-2.805118, 3.131312], [3, 2], [3.584428, -1.848126]]
)
BOX = np.full(2, -5.0), np.full(2, 5.0)
ONES = np.ones(2)


def himmelblau(x, units=ONES, worth=1.0):
    a, b = x / units
    return worth * ((a**2 + b - 11) ** 2 + (a + b**2 - 7) ** 2)


def search(units=ONES, worth=1.0, box=BOX, **options):
    bounds = tuple(side * units for side in box)
    return jaxvq.find_minima(himmelblau, args=(units, worth), bounds=bounds, **options)


def assert_all_four(found, units=ONES, tolerance=1e-5):
    x = np.asarray(found.x)[:4] / units
    assert found.count == 4
    assert_close(x[np.argsort(x[:, 0])], HIMMELBLAU, tolerance)


def test_all_four_minima_and_nothing_else():
    found = search()
    assert_all_four(found)
    assert np.isnan(found.x[4:]).all() and np.all(found.fun[4:] == np.inf)
    assert (
        np.all(np.diff(found.fun[:4]) >= 0)
        and sum(found.hits.tolist()) == found.solves < found.nfev
    )
    assert found.best().success and found.best().fun == found.fun[0]
    assert "4 minima" in str(found) and "No search can rule out" in str(found)
    assert_identical(pickle.loads(pickle.dumps(found)), found)


def test_any_units_any_box_and_any_seed_compile_nothing():
    search()
    with Compilations() as compilations:
        for seed in range(20):
            rng = np.random.default_rng(seed)
            units, box = (
                10 ** rng.uniform(-6, 6, 2),
                (-5 - 99 * rng.random(2), 5 + 9 * rng.random(2)),
            )
            assert_all_four(search(units, 10 ** rng.uniform(-9, 9), box, seed=seed), units)
    assert compilations.count == 0


def test_the_same_seed_gives_the_same_answer():
    for seed in 7, jax.random.key(7):
        assert_identical(search(seed=seed), search(seed=seed))
    assert not np.array_equal(search(seed=1).hits, search(seed=2).hits)


def test_solves_and_target_end_a_search():
    assert [int(search(solves=count).solves) for count in (1, 130, 3000)] == [1, 130, 3000]
    assert search(target=0).solves < search().solves < search(target=-1).solves


def test_a_search_that_finds_nothing_says_why():
    found = search(worth=np.nan)
    assert found.count == 0 and found.best().status == jaxvq.Status.NOT_FINITE
    assert "No minimum" in str(found) and "NaN" in str(found)


def test_progress_and_an_interruption(capsys, monkeypatch):
    search(solves=1000, progress=True)
    assert "1000/1000" in capsys.readouterr().err
    monkeypatch.setattr(driver, "next_slice", signal_interrupt)
    with pytest.raises(KeyboardInterrupt):
        search(solves=10**9)


def signal_interrupt(*_):
    raise KeyboardInterrupt


@pytest.mark.slow
def test_a_pytree_in_float32_from_a_start_on_a_saddle(x64_off):
    def fun(p):
        return (p["a"] ** 2 - 1) ** 2 + jnp.sum(p["b"] ** 4) + p["shape"](p["a"]) / 10

    found = jaxvq.find_minima(fun, {"a": 0.0, "b": np.zeros(2), "shape": jnp.cos}, keep=3)
    assert found.count == 2 and found.x["shape"] is jnp.cos and found.x["b"].shape == (3, 2)
    assert_close(np.sort(found.x["a"][:2]), np.array([-1.0104, 1.0104]), 1e-3)


@pytest.mark.slow
def test_decades_and_equal_values():
    def fun(x):
        """Its minima are rings, at radii that are decades apart. The smallest is the lowest."""
        exponent = jnp.log10(jnp.linalg.norm(x))
        return exponent / 10 - jnp.cos(2 * np.pi * exponent / 3)

    found = jaxvq.find_minima(fun, bounds=(np.full(2, 1e-7), 1e4), distinct="value")
    assert_close(found.fun[: found.count], np.array([-1.6, -1.3, -1, -0.7]) - 0.00114, 1e-4)


@pytest.mark.slow
def test_a_rugged_funnel_and_a_kink_at_its_bottom():
    fun = lambda x, tip: jnp.sum(x**2 - 10 * jnp.cos(2 * np.pi * x)) + tip * jnp.sum(jnp.abs(x))
    smooth, kinked = (jaxvq.find_minima(fun, np.ones(8), tip, bounds=(-4, 6)) for tip in (0.0, 1.0))
    assert_close(smooth.fun[:2], np.array([-80, -79.00504]), 1e-6)
    assert smooth.count == 16 and "no room" in str(smooth)
    assert kinked.lowest_failure.fun < kinked.fun[0] and "failed went lower" in str(kinked)


@pytest.mark.slow
def test_a_batch_under_jit_and_vmap():
    units = np.array([[1, 1], [1e-3, 50], [7, 1e4]])
    bounds = -5 * units, 5 * units
    batch = jaxvq.find_minima(himmelblau, ONES, (units,), bounds=bounds, in_axes=(None, 0))
    one = lambda u, seed: search(u, solves=256, seed=seed)
    mapped = jax.jit(jax.vmap(one))(units, jax.random.split(jax.random.key(0), 3))
    for found in batch, mapped:
        assert found.best().x.shape == (3, 2) and "3 searches" in str(found)
        for k in range(3):
            assert_all_four(jax.tree.map(lambda field, k=k: field[k], found), units[k])


@pytest.mark.slow
def test_on_xla_and_on_a_mesh():
    assert_all_four(search(engine="xla"))
    with jax.set_mesh(jax.make_mesh((4,), ("lanes",), axis_types=(jax.sharding.AxisType.Auto,))):
        assert_all_four(search())


@pytest.mark.slow
def test_minima_on_a_circle():
    circle = jaxvq.Constraint(lambda x: x @ x, 1, 1)
    found = jaxvq.find_minima(lambda x: x[0] * x[1] + x[0] / 10, bounds=BOX, constraints=circle)
    angles = np.linspace(0, 2 * np.pi, 10**5)
    values = np.cos(angles) * (np.sin(angles) + 0.1)
    assert found.count == 2 and found.best().maxcv < 1e-8
    assert_close(found.fun[:2], np.array([values[:50_000].min(), values[50_000:].min()]), 1e-7)


@pytest.mark.parametrize(
    ("bounds", "shapes"),
    [
        ((-1, 1), ()),
        ([(0, 1)], (1,)),
        ([(0, 1), (2, 3)], (2,)),
        ([(0, 1)] * 3, (3,)),
        (([0, 0, 0], 1), (3,)),
        ((0, np.ones((2, 4))), (2, 4)),
        (scipy.optimize.Bounds([0, 0, 0], 1), (3,)),
        ((0, {"a": 1, "b": np.ones(2)}), {"a": (), "b": (2,)}),
    ],
)
def test_bounds_give_x_its_form(bounds, shapes):
    assert jax.tree.map(np.shape, _like(bounds)) == shapes


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bounds": None}, "`x0` or finite `bounds`"),
        ({"bounds": (np.zeros(2), np.inf)}, "must be finite"),
        ({"distinct": "y"}, "`distinct`"),
        ({"keep": 0}, "`keep`"),
        ({"solves": 1.5}, "`solves`"),
        ({"seed": "a"}, "`seed`"),
        ({"target": np.nan}, "`target`"),
        ({"niter": 5}, "'niter'"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxvq.find_minima(himmelblau, **{"bounds": BOX, **options})


def test_starts_are_more_even_than_random_ones():
    def unevenness(points):
        return np.histogram2d(*np.asarray(points)[:, -2:].T, 8, [(0, 1)] * 2)[0].std()

    even = region.evenly(jnp.uint32(1), jnp.arange(1000, 5096), 5, np.dtype(float))
    random = region.at_random(jnp.uint32(1), (4096, 5), np.dtype(float))
    assert 3 * unevenness(even) < 6 < unevenness(random) < 10


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["f", "d"])
def test_minima_far_from_zero_are_told_apart(dtype):
    def shifted(p):
        x, y = p - 10_000
        return (x**2 + y - 11) ** 2 + (x + y**2 - 7) ** 2

    box = np.full(2, 9995, dtype), np.full(2, 10_005, dtype)
    assert np.isfinite(jaxvq.find_minima(shifted, bounds=box).fun).sum() == 4


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["f", "d"])
def test_a_plain_has_no_minima(dtype):
    box = np.full(2, -30, dtype), np.full(2, 40, dtype)
    found = jaxvq.find_minima(lambda x: -jnp.exp(-(x @ x)), bounds=box)
    np.testing.assert_allclose(found.fun[:2], [-1, np.inf], rtol=1e-5)
