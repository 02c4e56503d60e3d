"""A stand-in for a GPU. jaxvq takes the CPU for one, and each launch goes to the interpreter."""

import concurrent.futures
import contextlib
import os
import re
import types
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.interpreters import mlir

from jaxvq._compiler import cuda
from jaxvq._compiler.cuda import kernel, platform, threads
from jaxvq._engines import at_lowering, choose
from tests.compiler.cuda import ptx

# XLA's threads flush subnormal numbers, and so would any thread that they started.
_INTERPRETER = concurrent.futures.ThreadPoolExecutor(1)
_INTERPRETER.submit(int).result()

DEVICE = types.SimpleNamespace(
    platform="gpu",
    device_kind="interpreter",
    compute_capability="7.5",
    core_count=40,
    memory_stats=lambda: {"bytes_limit": 7 * 2**30},
    client=types.SimpleNamespace(platform_version="PJRT C API\ncuda 12090"),
)


class Launch(NamedTuple):
    name: str
    ptx: str
    counts: ptx.Counts


class Gpu:
    resident = 1
    """Warps that run at a time. With few, small batches refill too."""
    launches = []
    """Those of the present test."""

    @staticmethod
    def edit(text):
        """A test may put a fault into the PTX here."""
        return text

    @classmethod
    def solves(cls):
        return [launch for launch in cls.launches if launch.name == threads.NAME]


@contextlib.contextmanager
def simulated_gpu(layout="thread"):
    """With None for a `layout`, the rule chooses."""

    def lower_cpu_as(name):
        mlir.register_lowering(at_lowering._solve_p, at_lowering._lowering(name), platform="cpu")

    def ffi_call(target, *arguments, real=jax.ffi.ffi_call, **options):
        is_ours = target == kernel.CUSTOM_CALL
        return _call(*arguments, **options) if is_ours else real(target, *arguments, **options)

    with (
        mock.patch.dict(os.environ, JAXVQ_LAYOUT=layout or ""),
        mock.patch.object(jax.ffi, "ffi_call", ffi_call),
        mock.patch.object(choose, "device_of", lambda _: DEVICE),
        mock.patch.object(platform, "devices", lambda: [DEVICE]),
        mock.patch.object(cuda, "obstacle", lambda: None),
    ):
        lower_cpu_as("cuda")
        try:
            yield Gpu
        finally:
            lower_cpu_as("cpu")


def settings_of(config):
    return {
        name: re.sub(r"\\(\w\w)", lambda code: chr(int(code[1], 16)), text) or int(number)
        for name, text, number in re.findall(r'(\w+) = (?:"([^"]*)"|(\d+))', config)
    }


def _call(results, custom_call_api_version, legacy_backend_config, input_output_aliases=()):
    """What XLA's source says of the custom call: the operands, then the results, as addresses."""
    settings = settings_of(legacy_backend_config)
    assert all(settings[f"{what}_{axis}"] == 1 for what in ("grid", "block") for axis in "yz")
    shapes, structure = jax.tree.flatten(results)

    def run(*operands):
        inputs = [np.array(x, order="C") for x in operands]
        outputs = [np.empty(x.shape, x.dtype) for x in shapes]
        for x in outputs:
            x.reshape(-1).view(np.uint8)[:] = 0xFF
        for operand, result in dict(input_output_aliases).items():
            outputs[result] = inputs[operand]
        name, text = settings["name"], Gpu.edit(settings["kernel_data"])
        arguments = settings["grid_x"], settings["block_x"], inputs, outputs, Gpu.resident
        counts = _INTERPRETER.submit(ptx.launch, text, name, *arguments).result()
        Gpu.launches.append(Launch(name, text, counts))
        return outputs

    return lambda *operands: structure.unflatten(jax.pure_callback(run, shapes, *operands))
