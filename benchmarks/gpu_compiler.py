"""XLA's real CUDA compiler on a machine with no GPU, and what its programs show. Nothing runs.

It needs `jax-cuda13-plugin` at jax's version and `nvidia-cuda-nvcc`, or their likes for CUDA 12.
"""

import contextlib
import importlib.util
import math
import os
import re
import shutil
import subprocess
import tempfile
from typing import NamedTuple
from unittest import mock

import jax
from jax.experimental import topologies

from jaxvq._engines import passes, tuning
from jaxvq._solvers.program import final


class Gpu(NamedTuple):
    """What the compiler needs to know of a device. Memory is in bytes."""

    capability: tuple[int, int]
    cores: int
    threads_per_core: int
    shared_memory: int
    clock_ghz: float
    bandwidth: int
    l2_cache: int
    memory: int


GPUS = {
    "T4": Gpu((7, 5), 40, 1024, 64 * 2**10, 1.59, 320 * 10**9, 4 * 2**20, 16 * 10**9),
    "H100": Gpu((9, 0), 132, 2048, 227 * 2**10, 1.98, 3350 * 10**9, 50 * 2**20, 80 * 10**9),
}

_LAUNCHES = {"fusion", "custom-call", "copy", "sort", "triangular-solve", "cholesky"}
_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%(\S+) = (.+?) ([a-z][\w-]*)\((.*)$", re.M)


class Loop(NamedTuple):
    """A loop, or the whole program. The counts are for one pass, without the loops inside."""

    count: int | None
    """None if XLA does not know it. The host then waits for the device at each pass."""
    launches: int
    bytes: int
    """The sizes of every launch's operands and results."""
    branches: int
    """Conditionals, at each of which the host waits too."""
    inner: list["Loop"]
    is_step: bool

    def all(self):
        yield self
        for loop in self.inner:
            yield from loop.all()

    @property
    def waits(self):
        """The places, at any depth, where the host waits for the device."""
        return self.branches + sum(loop.waits + (loop.count is None) for loop in self.inner)


class Assembled(NamedTuple):
    registers: int
    local_bytes: int
    spilled_bytes: int


def has_plugin():
    return any(importlib.util.find_spec(f"jax_cuda{version}_plugin") for version in (12, 13))


def find_ptxas():
    """The assembler that PTXAS names, or NVIDIA's package's, or one on the path."""
    nvidia = importlib.util.find_spec("nvidia")
    homes = nvidia.submodule_search_locations if nvidia else ()
    folders = [f"{home}/{package}/bin" for home in homes for package in ("cu13", "cuda_nvcc")]
    path = os.pathsep.join([*folders, os.environ.get("PATH", "")])
    return os.environ.get("PTXAS") or shutil.which("ptxas", path=path)


def assemble(ptx, architecture):
    """What a thread needs. XLA passes PTX on unread, so only this shows that it is valid."""
    with tempfile.TemporaryDirectory() as folder:
        command = [find_ptxas(), "-v", f"-arch={architecture}", "-o", f"{folder}/out", "-"]
        ended = subprocess.run(command, input=ptx, capture_output=True, text=True)
    if ended.returncode:
        raise RuntimeError(f"ptxas refuses the kernel for {architecture}:\n{ended.stderr}")
    patterns = "registers", "bytes stack frame", "bytes spill stores"
    return Assembled(*(int(re.search(rf"(\d+) {x}", ended.stderr)[1]) for x in patterns))


def only_the_descent():
    """The later passes of a solve are left out."""
    return mock.patch.object(passes, "finish", lambda _, __, first, ___: final(first))


def compile_for(name, function, *arguments, engine="xla", devices=1, is_whole=False):
    """`function` compiled for the named GPU, at the shapes of `arguments`.

    Several devices share the first axis of each argument.
    """
    found = topologies.get_topology_desc(
        name, "cuda", target_config=_description(name), topology=f"1x1x{devices}"
    ).devices
    there = jax.sharding.SingleDeviceSharding(found[0])
    if devices > 1:
        mesh = jax.sharding.Mesh(found, ("lanes",))
        there = jax.NamedSharding(mesh, jax.sharding.PartitionSpec("lanes"))
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=there), arguments
    )
    # On a machine with this GPU, jaxvq would find it as the default device, and tune for it.
    stand_in = mock.Mock(platform="gpu")
    stand_in.memory_stats.return_value = {"bytes_limit": GPUS[name].memory * 3 // 4}
    jax.clear_caches()
    with (
        mock.patch.object(tuning, "default_device", return_value=stand_in),
        mock.patch.dict(os.environ, JAXVQ_ENGINE=engine),
        contextlib.nullcontext() if is_whole else only_the_descent(),
    ):
        traced = jax.jit(function).trace(*shapes)
    return traced.lower(lowering_platforms=("cuda",)).compile()


def _description(name):
    gpu = GPUS[name]
    fields = dict(
        threads_per_block_limit=1024,
        threads_per_warp=32,
        threads_per_core_limit=gpu.threads_per_core,
        shared_memory_per_block=48 * 2**10,
        shared_memory_per_block_optin=gpu.shared_memory,
        shared_memory_per_core=gpu.shared_memory,
        core_count=gpu.cores,
        fpus_per_core=64,
        clock_rate_ghz=gpu.clock_ghz,
        block_dim_limit_x=2**31 - 1,
        block_dim_limit_y=2**16 - 1,
        block_dim_limit_z=2**16 - 1,
        memory_bandwidth=gpu.bandwidth,
        l2_cache_size=gpu.l2_cache,
        device_memory_size=gpu.memory,
        registers_per_core_limit=2**16,
        registers_per_block_limit=2**16,
    )
    info = " ".join(f"{field}: {value}" for field, value in fields.items())
    capability = "cuda_compute_capability {{ major: {} minor: {} }}".format(*gpu.capability)
    return (
        f'gpu_device_info {{ {capability} {info} }} platform_name: "CUDA" '
        f'device_description_str: "{name}"'
    )


def read_loops(compiled):
    """The program as a tree of loops."""
    blocks = re.findall(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", compiled.as_text(), re.M | re.S)
    computations = {name: _INSTRUCTION.findall(text) for _, name, text in blocks}

    def flat(name):
        """A computation's instructions with their bytes, and those of what it calls."""
        sizes = {result: _bytes(shape) for result, shape, *_ in computations[name]}
        for result, _, operation, rest in computations[name]:
            operands = set(re.findall(r"%([\w.-]+)", rest.split(")")[0]))
            yield operation, rest, sizes[result] + sum(sizes[operand] for operand in operands)
            if operation in ("call", "conditional", "async-start"):
                for callee in re.findall(r"%([\w.-]+)", rest.split(")", 1)[1]):
                    yield from flat(callee) if callee in computations else ()

    def loop(count, *names):
        steps = [step for name in names for step in flat(name)]
        moved = [size for operation, _, size in steps if operation in _LAUNCHES]
        branches = sum(operation == "conditional" for operation, *_ in steps)
        inner = [inner_loop(rest) for operation, rest, _ in steps if operation == "while"]
        return Loop(count, len(moved), sum(moved), branches, inner, False)

    def inner_loop(rest):
        body, condition = (
            re.search(rf"{key}=%([\w.-]+)", rest)[1] for key in ("body", "condition")
        )
        known = re.search(r'known_trip_count":\{"n":"(\d+)', rest)
        found = loop(int(known[1]), body) if known else loop(None, body, condition)
        return found._replace(is_step=bool(re.search(r'op_name="[^"]*steps/while"', rest)))

    return loop(1, next(name for entry, name, _ in blocks if entry))


def _bytes(shape):
    arrays = re.findall(r"(pred|[a-z]+(\d+))\[([\d,]*)\]", shape)
    return sum(
        int(bits or 8) // 8 * math.prod(int(size) for size in sizes.split(",") if size)
        for _, bits, sizes in arrays
    )
