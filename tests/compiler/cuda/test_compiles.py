"""XLA's CUDA compiler takes the main programs. Nothing runs, and no GPU is needed.

These are skipped without the packages that `benchmarks.gpu_compiler` names.
"""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvq
from benchmarks import gpu_counts, gpu_kernel
from benchmarks.gpu_compiler import GPUS, assemble, compile_for, has_plugin, read_loops
from jaxvq import robustness
from jaxvq._cli import clusters
from jaxvq._common.arrays import x64
from jaxvq._compiler import cuda
from jaxvq._engines import tuning
from tests.compiler.cuda.conftest import ARCHITECTURES
from tests.compiler.cuda.simulated import settings_of
from tests.support import bowl, rosenbrock

pytestmark = [
    pytest.mark.skipif(not has_plugin(), reason="no CUDA plugin"),
    pytest.mark.usefixtures("x64_off"),
]
TIMES = np.linspace(0, 4, 32, dtype=np.float32)


def decay(t, height, rate):
    return height * jnp.exp(-rate * t)


def centres_of(data):
    return jaxvq.minimize_batch(bowl, jnp.zeros(2), (data,), in_axes=(None, 0)).x


def update(x):
    optimiser = jaxvq.vbfgs()
    return optimiser.update(x[1], optimiser.init(x[0]), x[0], value=x[2, 0])


def sweeps(x):
    key = jax.random.key(0)
    noisy = robustness.line_search_sweep(key, rosenbrock, x, noise=[0, 0.1], gtol=1e-4)
    return noisy.x, robustness.influence_sweep(key, "vdfp", n=9, setup="diagonal", draws=999)


# The function, its argument's shape, and the waits for the host inside one step. Bounds have one:
# conjugate gradients on the variables that they hold.
PROGRAMS = {
    "small problems": (lambda x: jaxvq.minimize_batch(rosenbrock, x), (2**24, 2), 0),
    "large problems": (lambda x: jaxvq.minimize_batch(rosenbrock, x), (2**20, 100), 0),
    "bounds": (lambda x: jaxvq.minimize_batch(rosenbrock, x, bounds=(-1, x + 1)), (4096, 3), 1),
    "fits": (lambda y: jaxvq.curve_fit(decay, TIMES, y), (4096, 32), 0),
    "derivatives": (jax.grad(lambda data: centres_of(data).sum()), (4096, 2), 0),
    "sweeps": (sweeps, (1024, 2), 0),
}


def compiled_loops(gpu, function, shape):
    compiled = compile_for(gpu, function, jax.ShapeDtypeStruct(shape, np.float32))
    memory = compiled.memory_analysis()
    needed = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    assert needed < GPUS[gpu].memory / 2
    return read_loops(compiled)


@pytest.mark.parametrize("name, gpu", list(zip(PROGRAMS, itertools.cycle(["H100", "H100", "T4"]))))
def test_steps_run_in_bursts_without_the_host(gpu, name):
    function, shape, waits = PROGRAMS[name]
    (burst,) = (loop for loop in compiled_loops(gpu, function, shape).all() if loop.is_step)
    waits_in_a_step = burst.waits / tuning.UNROLL
    assert burst.count > 1 and waits_in_a_step <= waits


def noisy_searches(x):
    return robustness.line_search_sweep(jax.random.key(0), rosenbrock, x, noise=[0, 0.1]).x


def in_a_ball(x):
    ball = jaxvq.Constraint(lambda x: x @ x, upper=1.0)
    return jaxvq.minimize_batch(rosenbrock, x, constraints=ball).x


def relax(x):
    return jaxvq.minimize_batch(clusters.energy, x)


KERNELS = {
    **{name: PROGRAMS[name][:2] for name in ("small problems", "bounds", "fits", "derivatives")},
    "constraints": (in_a_ball, (1024, 2)),
    "sweeps": (noisy_searches, (1024, 2)),
    "python -m jaxvq --float32": (relax, (1024, clusters.ATOMS, 3)),
    "python -m jaxvq": (relax, (1024, clusters.ATOMS, 3)),
}


@pytest.mark.parametrize("name", KERNELS)
def test_a_descent_is_one_kernel(name, monkeypatch):
    """With `"auto"`, as on a GPU that has passed its self-check."""
    monkeypatch.setattr(cuda, "doubt", lambda: None)
    function, shape = KERNELS[name]
    for gpu in GPUS:
        with x64(name == "python -m jaxvq"):
            argument = jax.ShapeDtypeStruct(shape, jnp.result_type(float))
            compiled = compile_for(gpu, function, argument, engine="auto")
        program, (share, solve) = read_loops(compiled), kernels_in(compiled)
        assert (share["name"], solve["name"]) == ("jaxvq_share", "jaxvq_solve")
        # The derivative's linear solve follows the kernel.
        assert program.launches <= (20 if name == "derivatives" else 10)
        assert not program.inner and not program.waits
    for architecture in ARCHITECTURES:
        for kernel in share, solve:
            spilled = assemble(kernel["kernel_data"], architecture).spilled_bytes
            assert name == "python -m jaxvq" or not (spilled or ".f64" in kernel["kernel_data"])


def kernels_in(compiled):
    configs = re.findall(
        r'xla\.gpu\.ptx".*?backend_config=(\{name.*?block_z = 1\})', compiled.as_text()
    )
    return list(map(settings_of, configs))


@pytest.mark.parametrize("by_hand", [False, True])
def test_the_gpus_of_a_mesh_do_not_communicate(by_hand):
    def solve(x):
        each, lanes = lambda x: jaxvq.minimize_batch(rosenbrock, x).x, jax.P("lanes")
        mesh = jax.typeof(x).sharding.mesh
        return (
            jax.shard_map(each, mesh=mesh, in_specs=lanes, out_specs=lanes) if by_hand else each
        )(x)

    x = np.zeros((8192, 2), "f4")
    compiled = compile_for("H100", solve, x, engine="native", devices=2, is_whole=not by_hand)
    assert {kernel["grid_x"] for kernel in kernels_in(compiled)} == {1, 4096 // 32}
    for kernel in kernels_in(compiled):
        assemble(kernel["kernel_data"], "sm_90")
    assert not re.search("all-(gather|reduce|to-all)|collective", compiled.as_text())


@pytest.mark.parametrize(("n", "count"), [(2, 256)])
def test_the_kernel_moves_a_twentieth_of_the_bytes_of_xla(n, count):
    xla = gpu_counts.loop_counts("H100", n)["device bytes a solve"]
    assert 20 * gpu_kernel.rosenbrocks(n, count).device_bytes <= xla


def test_the_optax_update():
    """The host decides whether there is noise, whether to inspect the gradient, and the like."""
    assert compiled_loops("H100", update, (3, 1000)).waits <= 12


def test_a_callback_and_a_loop_of_unknown_count_would_be_seen():
    def searches(x):
        return jax.lax.while_loop(lambda y: y.sum() < 9, lambda y: 2 * y + 1, x).sum() ** 2

    def prints(x):
        jax.debug.callback(print, x)
        return x

    assert compiled_loops("T4", searches, (4,)).waits == 1
    # A host callback needs a device at hand, so a program that has one does not compile here.
    with pytest.raises(RuntimeError, match="backend"):
        compiled_loops("T4", prints, (4,))
