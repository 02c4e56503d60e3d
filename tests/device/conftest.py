"""These tests run on JAX's default device, with its default settings."""

import jax
import numpy as np
import pytest

from jaxvq._common.arrays import x64
from jaxvq._compiler.cuda.limits import LAYOUTS


def pytest_report_header():
    return f"device: {jax.devices()[0].device_kind}, jax {jax.__version__}"


@pytest.fixture(params=["native", "xla"] if jax.default_backend() == "cpu" else [*LAYOUTS, "xla"])
def engine(request, monkeypatch):
    if request.param not in LAYOUTS:
        return request.param
    monkeypatch.setenv("JAXVQ_LAYOUT", request.param)
    return "native"


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    with x64(request.param == np.float64):
        yield request.param
