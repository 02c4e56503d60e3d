"""Results and fits that a release pickled open in every later one.

`data/results-<version>.pkl.gz` was written by that release. Never write a released file again.
`python -m tests.stored.test_results` writes that of a new version.
"""

import gzip
import pickle

import jax
import numpy as np
import pytest
import scipy.optimize

import jaxvq
from tests.support import ROOT, assert_close, bowl, python

FILES = sorted((ROOT / "tests" / "data").glob("results-*.pkl.gz"))


@pytest.fixture(params=FILES, ids=lambda path: path.name)
def stored(request):
    return pickle.loads(gzip.decompress(request.param.read_bytes()))


def test_results_open_whole(stored):
    result, batch = stored["result"], stored["batch"]
    assert_close(result.x, 0.5, 1e-6)
    assert result.success and "CONVERGED" in str(result) and result.history.x.shape == (3, 3)
    assert batch.success.tolist() == [True, False] and "NOT_FINITE" in batch.message
    assert_close(jax.jit(lambda result: result.best().x)(batch), 0.5, 1e-6)
    for name in "operator", "scipy":
        assert np.all(np.linalg.eigvalsh(stored[name].hess_inv.todense()) > 0)


def test_fits_open_whole(stored):
    (popt, pcov), fits = stored["fit"], stored["fits"]
    assert_close(popt, np.array([3, 1.3]), 0.02)
    assert pcov.shape == (2, 2) and "rate" in str(stored["fit"]) and stored["fit"].message
    assert fits.success.tolist() == [True, False] and "height" in str(fits)


def test_options_and_statuses_open(stored):
    assert stored["solver"] == jaxvq.Solver("bfgs", gtol=1e-7)
    assert stored["status"] is jaxvq.Status.UNBOUNDED


@pytest.mark.parametrize("stored", FILES[1:], ids=lambda path: path.name, indirect=True)
def test_what_is_new_in_0_3_opens_whole(stored):
    constrained, minima = stored["constrained"], stored["minima"]
    assert_close(constrained.x, 1.0, 1e-6)
    assert constrained.success and constrained.maxcv < 1e-9 and constrained.message
    assert_close(np.abs(constrained.multipliers[0]), 2.0, 1e-6)
    assert_close(np.sort(minima.x[: minima.count, 0]), np.array([-1.0, 1.0]), 1e-6)
    assert minima.best().success and "2" in str(minima)
    assert np.all(np.linalg.eigvalsh(stored["large"].hess_inv) > 0)


@pytest.mark.parametrize("stored", FILES[2:], ids=lambda path: path.name, indirect=True)
def test_what_is_new_in_0_4_opens_whole(stored):
    root, profiled, shared = stored["root"], stored["profiled"], stored["shared"]
    assert_close(root.x, 2.0, 1e-12)
    assert root.success and root.message
    assert np.all((profiled.lower < profiled.x) & (profiled.x < profiled.upper))
    assert_close(shared.x, np.array([[3, 1.3], [6, 1.3]]), 0.03)
    assert shared.success.all() and "rate" in str(shared)


@pytest.mark.slow
def test_a_pickle_may_be_the_first_to_import_the_package():
    script = "import gzip, pickle, sys; print(pickle.load(gzip.open(sys.argv[1]))['fit'].success)"
    run = python("-c", script, str(FILES[0]))
    assert run.stdout.strip() == "True", run.stderr


def one_of_each_kind():
    def decay(t, height, rate):
        return height * np.exp(-rate * t)

    x0, t = np.linspace(1, 3, 3), np.linspace(0, 4, 20)
    curve = np.random.default_rng(0).normal(decay(t, 3, 1.3), 0.01)
    return {
        "result": jaxvq.minimize(bowl, x0, (0.5,), history=3),
        "batch": jaxvq.minimize_batch(bowl, np.stack([x0, x0 * np.nan]), (0.5,)),
        "operator": jaxvq.minimize(bowl, x0, (0.5,), method="L-BFGS-B"),
        "scipy": scipy.optimize.minimize(
            bowl, x0, (0.5,), method=jaxvq.scipy_method, options={"maxcor": 2}
        ),
        "fit": jaxvq.curve_fit(decay, t, curve, p0=[1, 1]),
        "fits": jaxvq.curve_fit(decay, t, np.stack([curve, curve * np.nan]), p0=[1, 1]),
        "solver": jaxvq.Solver("bfgs", gtol=1e-7),
        "status": jaxvq.Status.UNBOUNDED,
        "constrained": jaxvq.minimize(
            lambda x: x @ x, x0, constraints=[jaxvq.Constraint(np.sum, 3, 3)]
        ),
        "minima": jaxvq.find_minima(lambda x: (x @ x - 1) ** 2, bounds=(np.array([-2.0]), 2)),
        "large": jaxvq.minimize(bowl, np.linspace(1, 3, 400), (0.5,)),
        "root": jaxvq.root(lambda x: x**2 - 4, 1.0),
        "profiled": jaxvq.curve_fit(decay, t, curve, p0=[1, 1], level=0.95),
        "shared": jaxvq.curve_fit(decay, t, np.stack([curve, 2 * curve]), [1, 1], shared=["rate"]),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    contents = pickle.dumps(one_of_each_kind())
    with gzip.open(FILES[0].with_name(f"results-{jaxvq.__version__}.pkl.gz"), "xb") as file:
        file.write(contents)
