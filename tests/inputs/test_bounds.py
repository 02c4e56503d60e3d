"""Every form of `bounds`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds

import jaxvq
from jaxvq._common.layout import Layout
from jaxvq._inputs.bounds import as_bounds
from tests.support import assert_close, assert_identical

INF = np.inf
pytestmark = pytest.mark.filterwarnings("error")


def sides(bounds, shape=(2,), batch=()):
    found = as_bounds(bounds, Layout.of(np.zeros(shape)), batch)
    return [np.broadcast_to(side, batch + shape).tolist() for side in found]


@pytest.mark.parametrize(
    ("bounds", "lower", "upper"),
    [
        ([(0, 10), (0, 10)], [0, 0], [10, 10]),
        (((0, None), (0, None)), [0, 0], [INF, INF]),
        ([(0, 1), (-5, 5)], [0, -5], [1, 5]),
        (((0, 0), (1, 1)), [0, 0], [1, 1]),
        ([(0, 1), (2, 3)], [0, 2], [1, 3]),
        (([0, 1], [2, 3]), [0, 1], [2, 3]),
        (([-1, -2], [1, 2]), [-1, -2], [1, 2]),
        ([(0, 1), (1, 2)], [0, 1], [1, 2]),
        ((np.array([0, 1]), np.array([2, 3])), [0, 1], [2, 3]),
        (np.array([[0, 5], [1, 2]]), [0, 1], [5, 2]),
        (zip([0, 1], [5, 2], strict=True), [0, 1], [5, 2]),
        ([(None, 1), (2, 2), (0, None)], [-INF, 2, 0], [1, 2, INF]),
        (np.array([[0, 1], [2, 3], [4, 5]]), [0, 2, 4], [1, 3, 5]),
        ([(0, 1)], [0], [1]),
        (Bounds([0, 1], [2, 3]), [0, 1], [2, 3]),
        (Bounds(0), [0, 0, 0], [INF, INF, INF]),
    ],
)
def test_a_clear_form_is_read_in_silence(bounds, lower, upper):
    assert sides(bounds, (len(lower),)) == [lower, upper]


@pytest.mark.parametrize("bounds", [((0, 1), (2, 3)), [[0, 1], [2, 3]], np.arange(4).reshape(2, 2)])
def test_an_unclear_form_is_refused_with_both_readings(bounds):
    with pytest.raises(ValueError, match=r"lower = \[0. 2.\].*lower = \[0. 1.\].*arrays"):
        sides(bounds)


def test_traced_pairs_are_not_taken_for_sides():
    layout = Layout.of(np.zeros(2))
    with pytest.raises(ValueError, match="two ways"):
        jax.jit(lambda top: as_bounds(((0.0, top), (0.0, top)), layout))(3.0)
    found = jax.jit(lambda top: as_bounds([(0.0, top), (0.0, top)], layout))(3.0)
    assert_identical(found, (np.zeros(2), np.full(2, 3.0)))


def test_a_side_may_be_one_number_for_each_problem():
    assert sides((np.arange(3), [7, 8]), batch=(3,)) == [[[0, 0], [1, 1], [2, 2]], [[7, 8]] * 3]
    assert sides((np.arange(2), 5), batch=(2,))[0] == [[0, 1], [0, 1]]
    with pytest.raises(ValueError, match=r"lower side.*\(3,\) in front"):
        sides((np.zeros((4, 2)), 1), batch=(3,))


@pytest.mark.slow
def test_a_box_for_each_problem_and_its_derivative():
    def solve(upper):
        bounds = np.array([[0, 0], [4, 0], [0, -1]]), upper
        return jaxvq.minimize_batch(lambda x: jnp.sum((x - 3) ** 2), np.ones((3, 2)), bounds=bounds)

    upper = np.array([[1.0, 2], [5, 5], [9, 0]])
    x, slope = jax.jvp(lambda upper: solve(upper).x, (upper,), (np.ones((3, 2)),))
    assert_close(x, np.array([[1, 2], [4, 3], [3, 0]]), 1e-6)
    assert_close(slope, np.array([[1, 1], [0, 0], [0, 1]]), 1e-9)
