"""Ends with default options: no success where there is no minimum, and one wherever there is."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvq
from benchmarks.workloads import cluster_energy
from tests.solvers.ends import MINIMA, NO_MINIMUM, ROWS, TRAPS, draws
from tests.support import slow

pytestmark = pytest.mark.usefixtures("standard_promotion")

ENDS = NO_MINIMUM | TRAPS | MINIMA
QUICK = "inflection", "valley that falls for ever", "saddle"
TOLD = "inflection", "tail", "flat origin", "hilltop", "corner of a root"


def in_a_batch(end, starts, **options):
    fun = lambda x: end.objective(x, jnp)
    result = jaxvq.minimize_batch(fun, starts, bounds=end.bounds, **options)
    return result.success, result.fun


def with_limited_memory(end, starts):
    return in_a_batch(end, starts, storage=jaxvq.LimitedMemory(10))


def with_an_idle_constraint(end, starts):
    return in_a_batch(end, starts, constraints=jaxvq.Constraint(lambda x: jnp.sin(x[0]), upper=2))


def as_a_fit(end, starts):
    fun = lambda x, _: end.fun(x, jnp)
    fit = jaxvq.least_squares(fun, starts, (starts,), in_axes=0, bounds=end.bounds)
    return fit.success, 2 * fit.cost


def on_the_host(end, starts):
    fun = lambda x: float(end.objective(x, np))
    with warnings.catch_warnings(action="ignore"):
        result = jaxvq.minimize_batch(fun, starts[:16], bounds=end.bounds)
    return result.success, result.fun


def cases():
    """The ways and the dtypes take turns, since each case is compiled anew."""
    for k, (name, end) in enumerate(ENDS.items()):
        one, other = ("float32", "float64")[:: (-1) ** k]
        ways = [(in_a_batch, other)] + [(with_an_idle_constraint, one)] * (
            k % 3 == 0 or name in TRAPS
        )
        with np.errstate(all="ignore"):
            ways += [(as_a_fit, one)] * np.ndim(end.fun(np.asarray(end.starts[0], float), np))
        ways += [(with_limited_memory, other), (on_the_host, "float64")] * (name in TOLD)
        for way, dtype in ways:
            marks = [] if name in QUICK and (way, dtype) == ways[0] else pytest.mark.slow
            yield pytest.param(name, way, dtype, marks=marks)


@pytest.mark.parametrize("name, way, dtype", list(cases()))
def test_ends(name, way, dtype):
    end = ENDS[name]
    success, value = map(np.asarray, way(end, np.asarray(end.starts, dtype)))
    if end.least is None:
        assert not success.any()
        return
    assert success.mean() >= end.share or name in TRAPS
    # Six digits of x leave twelve of the value.
    slack = max(1e-12, 10 * np.finfo(dtype).eps, end.slack)
    np.testing.assert_allclose(value[success], end.least, rtol=1e-5, atol=slack)


@pytest.mark.parametrize("dtype", ["float64", slow("float32")])
def test_kinks_end_soon_and_are_named(dtype):
    fun = lambda x: jnp.sum(jnp.abs(ROWS[:, 1:] @ x - ROWS[:, 0]))
    result = jaxvq.minimize_batch(fun, draws(10).astype(dtype))
    assert result.nfev.max() <= 1000 * 10
    assert not result.success.any()
    assert all("kink" in line for line in result.message.splitlines())


@pytest.mark.slow
@pytest.mark.parametrize("on_host", [False, True], ids=["traced", "on the host"])
@pytest.mark.parametrize("constraints", [(), jaxvq.Constraint(lambda p: p[1], upper=500)])
@pytest.mark.filterwarnings("ignore")
def test_an_effect_that_has_underflowed_from_the_start_is_a_plateau(on_host, constraints):
    t = np.linspace(0, 4, 40)
    fun = lambda p: np.sum((np.exp(-((t - p[0]) ** 2)) + p[1] - np.exp(-((t - 2) ** 2))) ** 2)
    result = jaxvq.minimize_batch(
        (lambda p: float(fun(p))) if on_host else fun,
        np.array([[70.0, 1], [2.3, 1]]),
        constraints=constraints,
    )
    assert result.success.tolist() == [False, True] and "plateau" in result.message
    np.testing.assert_allclose(result.x[1], [2, 0], atol=1e-6)


def test_an_inflection_is_passed():
    result = jaxvq.minimize_batch(
        lambda x, c: (x - c) ** 3, 2.0, (np.arange(2.0),), in_axes=(None, 0)
    )
    assert result.status.tolist() == 2 * [jaxvq.Status.UNBOUNDED]


@pytest.mark.slow
def test_a_far_start_does_not_pass_for_the_origin():
    result = jaxvq.minimize_batch(lambda x: 1e-9 * jnp.sum((x - 1) ** 4), 1e5 * draws(2))
    assert result.success.all()
    # The Hessian is singular, which leaves x half its digits.
    np.testing.assert_allclose(result.x, 1, rtol=1e-3)


@pytest.mark.parametrize("dtype", ["float32", slow("float64")])
@pytest.mark.slow
def test_a_peak_that_has_left_the_data_is_no_success(dtype):
    t = np.linspace(0, 4, 40, dtype=dtype)
    peak = lambda p: p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2)) + p[3]
    truth = np.array([2, 2, 0.8, 0.3], dtype)
    fun = lambda p: jnp.sum((peak(p) - peak(truth)) ** 2)
    starts = (truth * np.exp(np.random.default_rng(0).normal(size=(2000, 4)))).astype(dtype)
    result = jaxvq.minimize_batch(fun, starts)
    is_flat = np.isclose(result.fun, t.size * np.var(peak(truth)), rtol=1e-5)
    had_an_effect = jax.vmap(jax.grad(fun))(starts)[:, 0] != 0
    assert np.sum(is_flat & had_an_effect) > 30
    assert not np.any(result.success & is_flat) and np.mean(result.success) > 0.5


@pytest.mark.parametrize("dtype", ["float32", slow("float64")])
@pytest.mark.slow
def test_a_tail_is_a_plateau_but_a_level_bottom_is_a_minimum(dtype):
    """The classes can be separated, so the logistic loss has no minimum, and the hinge many."""
    signed = ROWS[:, :5] * np.sign(ROWS[:, :5] @ ROWS[0, 5:10])[:, None]

    def fun(x, is_logistic):
        hinge = jnp.maximum(1 - signed @ x, 0) ** 2
        return jnp.sum(jnp.where(is_logistic, jax.nn.softplus(-signed @ x), hinge))

    solve = lambda kind: jaxvq.minimize_batch(fun, draws(5).astype(dtype), (np.array(kind),))
    tails, bottoms = solve(True), solve(False)
    assert not tails.success.any() and "at infinity" in tails.message
    assert bottoms.success.all() and bottoms.fun.max() < 1e-6


@pytest.mark.parametrize(
    "dtype, first",
    [("float32", 1990), slow("float64", 2_460_000)],
    ids=["years", "Julian dates"],
)
def test_the_floor_of_a_line_against_dates_is_not_its_minimum(dtype, first):
    """Two steps land on the floor of this valley, where the gradient is slight beside x."""
    rng, days = np.random.default_rng(0), np.arange(31)
    t, y = (first + days).astype(dtype), (0.3 * days + rng.normal(size=31)).astype(dtype)
    fun = lambda p: jnp.sum((p[0] + p[1] * t - y) ** 2)
    result = jaxvq.minimize_batch(fun, rng.normal(size=(256, 2)).astype(dtype))
    assert np.mean(result.success) > 0.9
    np.testing.assert_allclose(result.x[result.success, 1], np.polyfit(days, y, 1)[0], rtol=0.01)


@pytest.mark.slow
def test_a_value_near_zero_does_not_excuse_a_floor_that_leads_far_away():
    """The residuals are some ten roundings of the intercept."""
    rng = np.random.default_rng(0)
    t = rng.normal(30_000, 1, (512, 30)).astype("f")
    y = rng.normal(2 * (t - 30_000), 0.1).astype("f")
    fun = lambda p, t, y: jnp.sum((p[0] + p[1] * t - y) ** 2)
    result = jaxvq.minimize_batch(fun, np.ones((512, 2), "f"), (t, y), in_axes=0)
    slopes = np.array([np.polyfit(a - 30_000, b, 1)[0] for a, b in zip(t, y, strict=True)])
    assert result.success.all()
    np.testing.assert_allclose(result.x[:, 1], slopes, rtol=0.02)


@pytest.mark.slow
def test_the_bend_of_a_valley_is_not_taken_for_rounding():
    """Over so short a range of t, float32 cannot tell the three parameters apart."""
    rng, t = np.random.default_rng(0), np.linspace(7, 12, 150, dtype="f")
    model = lambda p: p[0] * (p[1] + t) ** (-1 / p[2])
    truth = np.float32([-2500, 47, 0.93])
    y = model(truth) + rng.normal(0, 0.002, 150).astype("f")
    fun = lambda p: jnp.sum((model(p) - y) ** 2)
    result = jaxvq.minimize_batch(fun, np.float32(truth * rng.normal(1, 0.15, (512, 3))))
    assert result.success.all() and result.fun.max() <= 1.01 * fun(truth)


@pytest.mark.slow
def test_a_valley_that_leads_through_many_decades_is_followed_to_its_end():
    """The factor shrinks to 1e-20, and float32 cannot follow the floor from there."""
    rng, t = np.random.default_rng(0), np.linspace(50, 125, 16, dtype="f")
    model = lambda p: p[0] * jnp.exp(p[1] / (t + p[2]))
    y = model(np.float32([0.0056, 6181, 345])) + rng.normal(0, 2.5, 16).astype("f")
    starts = np.float32([2, 4e5, 2.5e4] * np.exp(rng.normal(0, 0.01, (512, 3))))
    result = jaxvq.minimize_batch(lambda p: jnp.sum((model(p) - y) ** 2), starts)
    assert result.success.all() and result.fun.max() < 1e3


@pytest.mark.slow
@pytest.mark.parametrize("atoms", [7, 13])
def test_a_start_far_up_a_wall_leaves_no_false_noise(atoms):
    """Atoms that overlap start at up to 1e15, whose rounding dwarfs the minimum in float32."""
    starts = np.random.default_rng(0).uniform(-1.1, 1.1, (2048, 3 * atoms)).astype("f")
    result = jaxvq.minimize_batch(cluster_energy, starts)
    assert np.mean(result.success) >= 0.98
    places = np.reshape(result.x, (-1, atoms, 3))[result.success]
    gaps = np.linalg.norm(places[:, :, None] - places[:, None], axis=-1)
    assert np.sort(gaps, axis=-1)[..., 1].max() < 1.5
