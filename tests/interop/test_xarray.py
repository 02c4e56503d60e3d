"""xarray's cubes, in memory and under Dask."""

import numpy as np
import pytest

import jaxvq
from tests.support import Compilations, assert_close

xr = pytest.importorskip("xarray")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

T = xr.DataArray(np.linspace(0, 4, 6), dims="t")
RATES = xr.DataArray(np.linspace(0.5, 2, 30).reshape(5, 6), {"y": list("abcde"), "x": range(6)})


def decay(t, height, rate):
    return height * np.exp(-rate * t)


def cube(noise=0.0):
    """Of (t, y, x), where x is as long as t."""
    exact = decay(T, 3, RATES).transpose("t", "y", "x").assign_coords(t=T)
    return exact + noise * np.random.default_rng(0).normal(size=exact.shape)


def test_curve_fit_matches_dimensions_by_name():
    data = cube(0.01)
    sigma, start = 0.01 * (1 + data.t + RATES.T), [3, 1.1 * RATES.T]
    fit = jaxvq.curve_fit(decay, data.t, data, start, sigma)
    plain = (each.transpose("y", "x", "t").values for each in (data, sigma))
    expected = jaxvq.curve_fit(decay, T.values, next(plain), [3, 1.1 * RATES.values], next(plain))
    assert_close((fit.x, fit.stderr), (expected.x, expected.stderr), 1e-12)
    with pytest.raises(ValueError, match="'x'.*coordinates"):
        jaxvq.curve_fit(decay, data.t, data, [3, RATES[:, ::-1]])


def test_maps_with_their_own_starts_bounds_and_noise():
    data, most = cube(0.01), RATES.isel(x=3, drop=True)
    data[:, 0, 0] = np.nan
    maps = jaxvq.fit_along(
        decay, data, "t", [3, RATES], 0.01 + 0 * most, bounds=(0, {"rate": most})
    )
    names = {"height", "rate", "height_stderr", "rate_stderr", "cost", "dof", "status", "success"}
    assert set(maps) == names and maps.rate.dims == ("y", "x") and maps.y.equals(data.y)
    assert int(maps.success.sum()) == 29 and maps.status[0, 0] == jaxvq.Status.NOT_FINITE
    assert_close(maps.rate[1:], np.minimum(RATES, most)[1:].values, 0.03)
    assert (maps.rate[:, 4:] == most).all() and (maps.rate_stderr > 0).all()


def test_two_dimensions_at_once_and_an_array_as_a_parameter():
    def plane(grid, slopes, level):
        return slopes[0] * grid[0] + slopes[1] * grid[1] + level

    data = (2 * T - RATES.x + RATES.isel(x=0, drop=True)).assign_coords(t=T)
    maps = jaxvq.fit_along(plane, data, ["x", "t"], {"slopes": np.zeros(2), "level": 0})
    assert maps.slopes.dims == ("y", "slopes_dim_0")
    assert_close((maps.slopes - np.array([-1, 2]), maps.level - RATES[:, 0].values), (0, 0), 1e-9)


def test_chunks_are_lazy_compile_once_and_keep_float64(x64_off):
    pytest.importorskip("dask.array")
    data = cube(0.01).assign_coords(t=T + 59000)

    def late(t, height, rate):
        return decay(t - 59000, height, rate)

    with Compilations() as compilations:
        lazy = jaxvq.fit_along(late, data.chunk(t=2, y=2, x=4), "t", [3, RATES])
    # Only the model's trace is compiled, to be checked, and no solve.
    assert lazy.rate.chunks == ((2, 2, 1), (4, 2)) and compilations.count <= 2
    lazy.isel(y=0, x=0).compute()
    with Compilations() as compilations:
        found = lazy.compute()
    assert compilations.count == 0 and found.rate.dtype == lazy.rate.dtype == np.float64
    xr.testing.assert_allclose(found, jaxvq.fit_along(late, data, "t", [3, RATES]), rtol=1e-12)


@pytest.mark.slow
def test_a_cube_on_disk_through_a_cluster(tmp_path):
    distributed, _ = map(pytest.importorskip, ["distributed", "zarr"])
    data = cube(0.01).drop_vars("y")
    data.chunk(y=2).to_dataset(name="cube").to_zarr(tmp_path / "cube", consolidated=False)
    stored = xr.open_zarr(tmp_path / "cube", consolidated=False).cube
    local = dict(host="127.0.0.1", dashboard_address=None, scheduler_kwargs={"dashboard": False})
    with distributed.LocalCluster(n_workers=2, **local) as cluster, distributed.Client(cluster):
        found = jaxvq.fit_along(decay, stored, "t", [1, 1]).compute()
    xr.testing.assert_allclose(found, jaxvq.fit_along(decay, data, "t", [1, 1]), rtol=1e-12)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        (dict(data=np.ones((3, 6))), TypeError, "`xarray.DataArray`"),
        (dict(dim="time"), ValueError, "`dim` must name"),
        (dict(model=lambda t, cost, x: t), ValueError, r"\['cost', 'x'\] have the names"),
        (dict(p0=[1, T]), ValueError, "`p0` may vary along"),
        (dict(bounds=({"tau": 0}, None)), ValueError, r"names \['tau'\]"),
        (dict(batch_axes=1), TypeError, "Unknown options"),
        (dict(p0=[1, RATES[1:]]), ValueError, "align"),
    ],
)
def test_a_wrong_argument_is_named(change, error, words):
    with pytest.raises(error, match=words):
        jaxvq.fit_along(**{"model": decay, "data": cube(), "dim": "t", **change})
