"""The kernel is written for the device. These are counts, from `ptxas` and the interpreter."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxvq
from benchmarks import gpu_kernel
from benchmarks.gpu_compiler import find_ptxas
from jaxvq._common.arrays import x64
from tests.compiler.cuda.conftest import ARCHITECTURES
from tests.compiler.cuda.simulated import simulated_gpu

pytestmark = pytest.mark.usefixtures("x64_off")


@pytest.fixture(scope="module")
def ten_variables():
    with x64(False):
        return gpu_kernel.rosenbrocks(10, 160)


@pytest.mark.slow
@pytest.mark.skipif(not find_ptxas(), reason="no ptxas")
@pytest.mark.parametrize("n", [2, 4, 10, 16])
def test_float32_spills_nothing_and_small_problems_stay_in_registers(n):
    run = gpu_kernel.rosenbrocks(n, 1, maxiter=1)
    for architecture in ARCHITECTURES:
        _, local, spilled = run.needs(architecture)
        assert spilled == 0 and (local == 0) == (n <= 4)


@pytest.mark.slow
def test_threads_share_their_exchanges(ten_variables):
    """With an exchange for each thread that ends, barely half are active."""
    assert ten_variables.counts.active >= 0.58


def test_the_reads_of_each_problems_data_coalesce():
    run = gpu_kernel.decays(64, 70)
    (data,) = (x for x in run.counts.buffers if x.size == 70 * 64 * 4)
    assert data.used_bytes == data.size == 32 * data.sectors
    assert data.used_bytes / data.requests > 0.9 * 32 * 4
    assert ".f64" not in run.ptx


def test_shared_work_is_done_once_and_float32_stays_float32():
    def fun(x, table):
        centre = jnp.mean(jnp.sin(table[:, None] * table) * table**1.5)
        return jnp.sum(jnp.abs(jnp.tan((x - centre) / 9)) ** 2.5 + jnp.fmod(x, 1e3) ** 2)

    table, x0 = np.linspace(1, 2, 40, dtype=np.float32), np.ones((33, 2), np.float32)
    with simulated_gpu() as gpu:
        jaxvq.minimize_batch(fun, x0, (table,), maxiter=1, engine="native")
    share, solve = gpu.launches[:2]
    assert share.counts.instructions > 10 * table.size**2 > solve.counts.instructions
    assert not any(x.requests for x in solve.counts.buffers if x.size == table.nbytes)
    assert ".f64" not in share.ptx + solve.ptx


@pytest.mark.slow
@pytest.mark.parametrize("name", gpu_kernel.MIDDLING)
def test_a_warp_needs_an_eighth_of_a_threads_instructions_and_no_local_memory(name):
    with x64(name == "the main job"):
        thread, warp = map(gpu_kernel.MIDDLING[name], ("thread", "warp"))
    assert 8 * warp.instructions <= thread.instructions
    assert ".local" not in warp.ptx
    # An H100 then holds eight warps on each of 132 multiprocessors, whatever their registers.
    assert 8 * (warp.shared_bytes + 1024) <= 228 * 1024


@pytest.mark.slow
@pytest.mark.skipif(not find_ptxas(), reason="no ptxas")
def test_the_descent_is_lean():
    small, larger = (gpu_kernel.rosenbrocks(n, 1, maxiter=1).needs("sm_90") for n in (2, 10))
    assert small.registers <= 96 and larger.local_bytes <= 512
