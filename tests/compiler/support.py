"""Running a plain function as a kernel, to compare it with XLA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxvq._compiler import Automaton, cpu, cuda, trace
from jaxvq._compiler.runtime import llvm
from tests.compiler.cuda.simulated import simulated_gpu

SSE2 = llvm.Target(llvm.host().triple, "x86-64", "+sse2")
GPU = cuda.kernel.TARGET
on_x86 = pytest.mark.skipif(not llvm.host().is_x86, reason="runs x86-64 code")


def source_of(function, arrays, shared=(), target=cpu):
    """An automaton that applies `function` once. Arguments numbered in `shared` have no batch."""

    def start(problem):
        shapes = jax.eval_shape(function, *problem)
        return jnp.bool_(False), jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)

    automaton = Automaton(
        start=start,
        step=lambda problem, state: (jnp.bool_(True), function(*problem)),
        slow_step=lambda problem, state: state,
        result=lambda problem, state: state[1],
        done=lambda state: state[0],
        is_waiting=lambda state: jnp.bool_(False),
    )
    axes = [() if k in shared else (0,) for k in range(len(arrays))]
    one = [
        jax.ShapeDtypeStruct(a.shape[len(d) :], a.dtype) for a, d in zip(arrays, axes, strict=True)
    ]
    return (cpu.CpuSource if target is cpu else cuda.GpuSource)(trace(automaton, one), axes, 1)


def natively(function, *arrays, shared=(), width=4, target=None):
    count = next(len(a) for k, a in enumerate(arrays) if k not in shared)
    if target == GPU:
        kernel = source_of(function, arrays, shared, cuda).compile(count)
        with simulated_gpu():
            return jax.device_get(jax.jit(lambda *a: kernel(a, (count,)))(*arrays))
    kernel = source_of(function, arrays, shared).compile(count, width, target)
    return jax.device_get(jax.jit(lambda *a: kernel(a, np.int32(0), (count,)))(*arrays))


def by_xla(function, *arrays, shared=()):
    """One lane after another, since `vmap` would run both sides of a branch."""

    def lane(arrays, i):
        return function(*(a if k in shared else a[i] for k, a in enumerate(arrays)))

    count = next(len(a) for k, a in enumerate(arrays) if k not in shared)
    return jax.device_get(
        jax.jit(lambda *a: jax.lax.map(lambda i: lane(a, i), jnp.arange(count)))(*arrays)
    )


def assert_like_xla(function, *arrays, shared=(), widths=(4,), target=None, roundings=64):
    """`function` gives a dict, so that a failure names its case."""
    expected, faults = by_xla(function, *arrays, shared=shared), []
    for width in widths:
        found = natively(function, *arrays, shared=shared, width=width, target=target)
        for (path, want), got in zip(
            jax.tree.leaves_with_path(expected), jax.tree.leaves(found), strict=True
        ):
            assert (got.shape, got.dtype) == (want.shape, want.dtype)
            if (wrong := ~_agree(got, want, roundings)).any():
                faults.append(
                    f"{jax.tree_util.keystr(path)}, width {width}: "
                    f"{got[wrong][:3]} for {want[wrong][:3]}"
                )
    assert not faults, "\n".join(faults)


def _agree(got, want, roundings):
    if want.dtype.kind != "f":
        return got == want
    rtol, sizes = roundings * np.finfo(want.dtype).eps, np.abs(want[np.isfinite(want)])
    typical = np.sort(sizes)[sizes.size // 2] if sizes.size else 0
    with np.errstate(all="ignore"):
        return np.isclose(got, want, rtol, rtol * min(typical, 100), equal_nan=True)
