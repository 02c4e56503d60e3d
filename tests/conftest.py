"""The suite runs in float64, on four virtual CPUs, and under JAX's strictest promotion rules.

`tests/device` has settings of its own.
"""

import gc
import os

import jax
import pytest

# Compiling is most of the suite's time. CI also runs part of it with the optimisations on.
if "JAX_DISABLE_MOST_OPTIMIZATIONS" not in os.environ:
    jax.config.update("jax_disable_most_optimizations", True)
os.environ.setdefault("JAXVQ_CACHE", "off")
# The variable reaches the processes that tests start.
os.environ["JAX_PLATFORMS"] = "cpu"
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing makes millions of objects: at Python's default, collecting them is a tenth of the time.
gc.set_threshold(100_000, 20, 100)


@pytest.fixture
def standard_promotion():
    """For tests whose objectives, or other libraries, rely on JAX's default rules."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture
def x64_off():
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True, scope="module")
def forget_programs():
    """Thousands of live compiled programs would exhaust the process's memory maps."""
    yield
    jax.clear_caches()


@pytest.fixture
def xla_engine(monkeypatch):
    """For tests of the XLA engine's own workings."""
    monkeypatch.setenv("JAXVQ_ENGINE", "xla")


@pytest.fixture
def nnx():
    """NNX reads JAX's private names, so a new JAX can break its import until Flax follows."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)
