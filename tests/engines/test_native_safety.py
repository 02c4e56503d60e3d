"""The native engine under threads, signals, exit and very many objectives."""

import concurrent.futures
import gc
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvq

registry = pytest.importorskip("jaxvq._compiler.cpu.registry", exc_type=ImportError)

# `solve(passes)` is quick, or takes hours, with the same compiled code.
PRELUDE = """
import atexit, signal, threading, time
import jax, jax.numpy as jnp, numpy as np, jaxvq

def fun(x, passes):
    wait = jax.lax.fori_loop(0, passes, lambda _, y: jnp.sin(y), jax.lax.stop_gradient(x[0]))
    return jnp.sum((x - 1) ** 4) + 0 * wait

def solve(passes):
    starts = np.linspace(2, 3, 400_000, dtype=np.float32).reshape(-1, 2)
    return jaxvq.minimize_batch(fun, starts, (np.array(passes),), engine="native")

assert solve(0).success.all()
"""


def run_script(script):
    command = [sys.executable, "-c", PRELUDE + textwrap.dedent(script)]
    root = Path(jaxvq.__file__).parents[1]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, cwd=root)


@pytest.mark.slow
def test_ctrl_c_stops_a_solve_and_exit_during_one_is_clean():
    ended = run_script(
        """
        signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
        threading.Timer(0.5, signal.raise_signal, [signal.SIGINT]).start()
        try:
            solve(1_000_000)
        except KeyboardInterrupt:
            before = time.process_time()
            time.sleep(0.5)
            print("stopped", time.process_time() - before < 0.25, solve(0).success.all())
        atexit.register(lambda: print("at exit", solve(0).success.all()))
        threading.Thread(target=solve, args=[1_000_000], daemon=True).start()
        time.sleep(0.3)
        """
    )
    assert (ended.returncode, ended.stdout) == (0, "stopped True True\nat exit True\n"), (
        ended.stderr
    )


@pytest.mark.slow
def test_calls_from_several_threads():
    starts = np.random.default_rng(0).normal(size=(300, 3))
    funs = [lambda x, c, k=k: jnp.sum((x - c) ** 2 + (x - c) ** k) for k in (4, 6)]

    def solve(number):
        found = jaxvq.minimize_batch(funs[number % 2], starts, (float(number),), engine="native")
        return np.abs(np.asarray(found.x) - number).max()

    with concurrent.futures.ThreadPoolExecutor(6) as pool:
        assert max(pool.map(solve, [k % 4 for k in range(60)])) < 1e-4


def test_a_kernel_in_a_callers_program_outlives_its_objective():
    def solve(x):
        return jaxvq.minimize_batch(lambda x: jnp.sum(jnp.cosh(x - 2)), x, engine="native").x

    program = jax.jit(solve).lower(np.zeros((5, 2))).compile()
    from jaxvq._tracing import objective

    objective._OBJECTIVES.entries.clear()
    jax.clear_caches()
    gc.collect()
    np.testing.assert_allclose(program(np.zeros((5, 2))), 2, atol=1e-4)


@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists("/proc/self/statm"), reason="reads Linux's accounts")
def test_a_thousand_kernels_leave_nothing_behind():
    from jaxvq._compiler.runtime import llvm
    from tests.compiler.support import source_of

    def footprint():
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        return np.array(
            [
                pages * os.sysconf("SC_PAGESIZE"),
                len(Path("/proc/self/maps").read_text().splitlines()),
            ]
        )

    code = source_of(jnp.exp, [np.zeros((2, 9))]).machine_code(8, llvm.host())
    before = footprint()
    for number in range(1000):
        registry.load(number, llvm.host(), lambda: code)
    assert np.all(footprint() - before < [2**24, 100])
