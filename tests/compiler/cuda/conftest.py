"""With PTXAS set to the path of NVIDIA's assembler, it must take every kernel that a test ran."""

import os

import pytest

from benchmarks.gpu_compiler import assemble
from tests.compiler.cuda.simulated import Gpu

ARCHITECTURES = "sm_75", "sm_80", "sm_90"

_ASSEMBLED = set()


@pytest.fixture(autouse=True)
def every_kernel_assembles(monkeypatch):
    monkeypatch.delenv("JAXVQ_ENGINE", raising=False)
    Gpu.launches.clear()
    yield
    for text in {launch.ptx for launch in Gpu.launches} if os.environ.get("PTXAS") else ():
        for architecture in ARCHITECTURES if hash(text) not in _ASSEMBLED else ():
            assemble(text, architecture)
        _ASSEMBLED.add(hash(text))
