"""Data as people hold it."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxvq
from tests.support import assert_close, posed

pytestmark = pytest.mark.usefixtures("standard_promotion")
Y = [1.0, 2.0, 6.0]
TABLE = pd.DataFrame({"t": [0, 1, 2], "y": Y, "label": list("abc")}, index=[2, 1, 0])


class Foreign:
    def __array__(self, dtype=None, copy=None):
        return np.array(Y)


def misfit(x, y):
    return jnp.sum((y - x) ** 2)


def value_at_two(fun, *args):
    objective, _, inputs = posed(fun, 0.0, args)
    return objective.evaluate(jnp.array([2.0]), inputs)[0]


@pytest.mark.parametrize("y", [Y, tuple(Y), [1, 2, 6], [Y], TABLE.y, xr.DataArray(Y), Foreign()])
@pytest.mark.parametrize("fun", [misfit, lambda x, y: ((x - y) ** 2).sum(), jax.jit(misfit)])
def test_it_is_computed_with_as_an_array(fun, y):
    assert value_at_two(fun, y) == 17


@pytest.mark.parametrize("table", [TABLE, TABLE.to_xarray()])
def test_a_table_gives_its_columns(table):
    assert value_at_two(lambda x, table: misfit(x * table.t, table["y"]), table) == 5


def test_what_worked_on_the_objects_themselves_keeps_its_meaning():
    assert value_at_two(lambda x, y: x * y.std() * y[0], TABLE.y) == 2 * np.std(Y, ddof=1) * 6
    assert value_at_two(lambda x, a, b: x * sum(2 * a + b), [1.0], [3.0, 4.0]) == 18


def test_a_list_of_integers_still_sets_a_shape():
    assert value_at_two(lambda x, shape, y: misfit(x * jnp.ones(shape), y), [2, 3], Y) == 34


def test_an_error_in_the_objective_is_reported_as_itself():
    with pytest.raises(KeyError, match="mine"):
        value_at_two(lambda x, y: misfit(x, y) + {}["mine"], Y)


def test_rows_are_the_batch():
    rows = np.array([Y, [0, 0, 3]])
    for data in pd.DataFrame(rows), xr.DataArray(rows), rows.tolist():
        assert_close(
            jaxvq.minimize_batch(misfit, 0, (data,), in_axes=(None, 0)).x, rows.mean(1), 1e-6
        )
    with pytest.raises(TypeError, match=r"args\[0\].*array of numbers"):
        jaxvq.minimize_batch(misfit, 0, (TABLE.label,), in_axes=(None, 0))
