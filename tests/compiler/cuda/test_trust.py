"""When a GPU gets a kernel: its self-check, the rule of `"auto"`, and the comparison with JAX."""

import datetime
import logging
import types
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvq
from jaxvq._cli import clusters, main
from jaxvq._compiler import Unsupported, cuda
from jaxvq._compiler.codegen.operations import OPERATIONS
from jaxvq._compiler.cuda import limits, platform
from jaxvq._compiler.runtime import trial
from jaxvq._engines import choose, xla
from tests.compiler.cuda.simulated import DEVICE, simulated_gpu
from tests.compiler.levers import forget_kernels
from tests.support import ROOT, starts

STARTS = starts(9, 2)


@pytest.fixture
def gpu(monkeypatch, tmp_path, caplog):
    """A fresh process on a GPU whose self-check is `rehearsal.py`. XLA's engine only says so."""
    monkeypatch.setenv("JAXVQ_CACHE", str(tmp_path))
    monkeypatch.setenv("FAULT", "none")
    monkeypatch.syspath_prepend(ROOT)
    monkeypatch.setattr(platform, "SELF_CHECK", "tests.compiler.cuda.rehearsal")
    monkeypatch.setattr(cuda, "doubt", platform.doubt.__wrapped__)
    monkeypatch.setattr(xla, "run", mock.Mock(side_effect=OnXla))
    caplog.set_level(logging.INFO, "jaxvq")
    forget_kernels()
    with simulated_gpu() as gpu:
        yield gpu
    forget_kernels()


@pytest.fixture
def trusted(gpu, monkeypatch):
    monkeypatch.setattr(cuda, "doubt", lambda: None)
    return gpu


class OnXla(Exception):
    pass


def solve(x0=STARTS, fun=lambda x: jnp.sum((jnp.arctan(x) - 0.5) ** 2 + x**2), **options):
    return jaxvq.minimize_batch(fun, x0, gtol=1e-6, **options)


@pytest.mark.slow
def test_auto_takes_the_kernel_once_the_self_check_has_passed(gpu, monkeypatch):
    assert solve().success.all() and gpu.solves()
    monkeypatch.setattr(trial, "_attempt", lambda _: "ran again")
    assert cuda.doubt() is None
    monkeypatch.setattr(DEVICE, "device_kind", "another")
    assert "ran again" in cuda.doubt()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("wrong arithmetic", "results are wrong"),
        ("counter not set again", "results are wrong"),
        ("bad address", "Error"),
        ("refused by the driver", "Error"),
        ("other order of arguments", "Error"),
        ("no custom call", "xla.gpu.ptx"),
        ("crash", "status -9"),
        ("quiet exit", "status 0"),
        ("hang", "did not end within 20 s"),
    ],
)
def test_each_way_of_failing_the_self_check(gpu, monkeypatch, fault, words):
    monkeypatch.setenv("FAULT", fault)
    if fault == "hang":
        monkeypatch.setattr(trial, "SECONDS", 20)
    assert words in cuda.doubt()


def test_a_failure_means_xla_for_the_day_unless_the_user_insists(gpu, monkeypatch, caplog):
    with monkeypatch.context() as broken:
        broken.setattr(trial.sys, "executable", str(ROOT / "no such python"))
        with pytest.raises(OnXla):
            solve()
    assert "self-check (it could not start" in caplog.text and not gpu.launches
    monkeypatch.setattr(trial, "_attempt", lambda _: None)
    assert "could not start" in cuda.doubt()
    assert solve(engine="native").success.all() and gpu.solves()
    later = types.SimpleNamespace(today=lambda: datetime.date.max)
    monkeypatch.setattr(trial, "datetime", types.SimpleNamespace(date=later))
    assert cuda.doubt() is None


@pytest.mark.parametrize(
    ("thing", "name", "value", "words"),
    [
        (platform.jaxlib, "__version__", "0.7.2", "jaxlib 0.8"),
        (DEVICE, "compute_capability", "6.0", "compute capability"),
        (DEVICE.client, "platform_version", "PJRT C API\nrocm 60342", "not on ROCM"),
        (DEVICE, "platform", "tpu", "not on TPU"),
        (platform, "TARGET", platform.TARGET._replace(triple="none"), "llvmlite"),
    ],
)
def test_other_devices_and_releases_get_xla(
    trusted, monkeypatch, caplog, thing, name, value, words
):
    monkeypatch.setattr(cuda, "obstacle", platform.obstacle.__wrapped__)
    monkeypatch.setattr(platform.jaxlib, "__version__", "0.8.0")
    monkeypatch.setattr(thing, name, value)
    with pytest.raises(OnXla):
        solve()
    assert words in caplog.text and words in choose.distrust()
    with pytest.raises(ValueError, match=words):
        solve(engine="native")
    with pytest.raises(SystemExit, match=words):
        main(["engines", "--float64"])


DATA = np.linspace(0, 1, 2**21)


@pytest.mark.parametrize(
    ("x0", "fun", "words"),
    [
        (STARTS, lambda x: jnp.sum((x[0] * DATA - x[1]) ** 2), "one evaluation is too much"),
        (STARTS, lambda x: jnp.sum((x - jnp.sin(DATA).sum()) ** 2), "share is too much"),
        (starts(1024, 70), lambda x: x @ x, "local memory, and the limit is 33 KiB"),
    ],
)
def test_the_rule_of_auto(trusted, caplog, x0, fun, words):
    with pytest.raises(OnXla):
        solve(x0, fun, history=100)
    assert words in caplog.text


@pytest.mark.parametrize(
    ("capability", "cores", "gigabytes"), [("7.5", 40, 15), ("8.9", 128, 24), ("9.0", 132, 80)]
)
@pytest.mark.parametrize("share", [None, 0.9])
def test_local_memory_fits_beside_the_pool_of_jax(monkeypatch, capability, cores, gigabytes, share):
    if share:
        monkeypatch.setenv("XLA_PYTHON_CLIENT_MEM_FRACTION", str(share))
    pool = int(gigabytes * 2**30 * (share or 0.75))
    card = mock.Mock(compute_capability=capability, core_count=cores)
    card.memory_stats.return_value = {"bytes_limit": pool}
    threads = cores * {"7.5": 1024, "8.9": 1536, "9.0": 2048}[capability]
    all_that_is_free = (gigabytes * 2**30 - pool) // threads
    limits.check_local_memory(all_that_is_free // 4, [card])
    with pytest.raises(Unsupported, match="local memory"):
        limits.check_local_memory(all_that_is_free, [card])


def test_the_main_job_suits_the_device_and_survives_a_failed_launch(trusted, monkeypatch, capsys):
    monkeypatch.setattr(trusted, "edit", lambda text: "")
    monkeypatch.setattr(clusters, "ATOMS", 2)
    monkeypatch.setattr(jax, "devices", lambda *_: [DEVICE])
    with pytest.raises(OnXla):
        main([])
    assert xla.run.call_args.args[1].count == 1024 * DEVICE.core_count
    assert "Using XLA" in capsys.readouterr().err


def test_a_wrong_kernel_is_caught_by_jax(trusted, monkeypatch):
    monkeypatch.setitem(OPERATIONS, "atan", OPERATIONS["tanh"])
    with pytest.warns(RuntimeWarning, match="where JAX gives"), pytest.raises(OnXla):
        solve()
    assert trusted.solves()


def test_a_kernel_that_cannot_be_launched_is_tried_once(trusted, monkeypatch, caplog):
    tries = []
    monkeypatch.setattr(trusted, "edit", lambda text: tries.append(1) or "")
    for _ in range(2):
        with pytest.raises(OnXla):
            solve()
    assert len(tries) == 1 and "could not run" in caplog.text


def test_a_program_for_a_gpu_that_is_not_here_gets_a_kernel_only_if_asked():
    def lowered(engine):
        traced = jax.jit(lambda x: solve(x, engine=engine)).trace(starts(2000, 2))
        return traced.lower(lowering_platforms=("cuda",)).as_text()

    if reason := cuda.obstacle():
        pytest.skip(reason)
    assert "xla.gpu.ptx" not in lowered("auto")
    assert "xla.gpu.ptx" in (text := lowered("native")) and "stablehlo.while" not in text
