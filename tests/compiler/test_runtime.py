"""The disk cache, loading and unloading, other CPUs, and the checks on a platform."""

import gc
import os
import struct

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from llvmlite import binding

from jaxvq._compiler.cpu import platform, registry
from jaxvq._compiler.cpu.handler import write_handler
from jaxvq._compiler.runtime import cache, llvm, trial
from tests.compiler.support import SSE2, natively, on_x86, source_of

X = np.arange(24.0).reshape(4, 6)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    natively(jnp.negative, X)
    monkeypatch.setenv("JAXVQ_CACHE", str(tmp_path / "kernels"))
    return tmp_path / "kernels"


@pytest.fixture
def compilations(monkeypatch):
    calls, compile_module = [], llvm.compile_module
    counted = lambda *args, **kwargs: calls.append(1) or compile_module(*args, **kwargs)
    monkeypatch.setattr(llvm, "compile_module", counted)
    return calls


def afresh(function, x=X, **options):
    """As in a new process, where no kernel is in memory."""
    registry._LOADED.clear()
    return natively(function, x, **options)


def test_a_kernel_comes_back_from_disk(folder, compilations):
    for _ in range(2):
        np.testing.assert_array_equal(afresh(lambda x: 3 * x), 3 * X)
    assert len(compilations) == len(list(folder.iterdir())) == 1


@on_x86
def test_all_that_shapes_the_code_is_in_the_key(folder):
    afresh(lambda x: 3 * x)
    np.testing.assert_array_equal(afresh(lambda x: 5 * x), 5 * X)
    afresh(lambda x: 3 + x)
    afresh(lambda x: 3 * x[::-1])
    afresh(lambda x: 3 * x, np.float32(X))
    afresh(lambda x: 3 * x, width=2)
    afresh(lambda x: 3 * x, target=SSE2)
    for passes in 2, 3:
        repeated = lambda x, k=passes: jax.lax.fori_loop(0, k, lambda _, y: 2 * y, x)
        np.testing.assert_array_equal(afresh(repeated), 2**passes * X)
    assert len(list(folder.iterdir())) == 9


def test_other_tables_share_the_code(folder, compilations):
    for table in np.arange(6.0), np.arange(6.0) ** 2:
        np.testing.assert_array_equal(afresh(lambda x, t=table: x * t), X * table)
    assert len(compilations) == 1


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + b"?" + b[100:]]
)
def test_a_damaged_file_is_replaced(folder, damage):
    afresh(jnp.square)
    (path,) = folder.iterdir()
    good = path.read_bytes()
    path.write_bytes(damage(good))
    np.testing.assert_array_equal(afresh(jnp.square), X**2)
    assert path.read_bytes() == good


def test_an_unusable_folder_costs_only_time(folder):
    folder.write_text("a file in the folder's place")
    assert cache.cached("key", lambda: b"made") == b"made"


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="POSIX permissions")
@pytest.mark.parametrize("mode", [0o707, 0o770])
def test_a_folder_that_others_can_write_to_is_not_read(folder, mode):
    cache.cached("key", lambda: b"planted")
    folder.chmod(mode)
    assert cache.cached("key", lambda: b"made") == b"made"


def test_the_cache_drops_what_was_used_longest_ago(folder, monkeypatch):
    monkeypatch.setattr(cache, "_LARGEST_BYTES", 3500)
    for age, key in enumerate("abc"):
        cache.cached(key, lambda: bytes(1000))
        os.utime(folder / f"{key}.kernel", (age, age))
    cache.cached("a", pytest.fail)
    cache.cached("d", lambda: bytes(1000))
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c", "d"]


def test_the_setting_turns_the_cache_off(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("JAXVQ_CACHE", "off")
    cache.cached("key", lambda: b"made")
    assert not list(tmp_path.iterdir())
    monkeypatch.delenv("JAXVQ_CACHE")
    cache.cached("key", lambda: b"made")
    assert list(tmp_path.glob("jaxvq/key.*"))


def test_a_program_whose_kernel_is_gone_gets_an_error_and_not_another_kernel():
    kernel = source_of(lambda x: x - 11, [X]).compile(4)
    program = jax.jit(kernel, static_argnums=2).lower([X], np.int32(0), (4,)).compile()
    np.testing.assert_array_equal(program([X], np.int32(0)), X - 11)
    kernel.loaded._unload()
    gc.collect()
    successor = source_of(lambda x: x - 12, [X]).compile(4)
    with pytest.raises(Exception, match="has not loaded"):
        jax.block_until_ready(program([X], np.int32(0)))
    np.testing.assert_array_equal(successor([X], np.int32(0), (4,)), X - 12)


def test_every_thread_flushes_subnormals_as_xla_does():
    tiny = np.full((50_000, 8), np.finfo(float).tiny)
    assert not natively(lambda x: x * 0.3 > 0, tiny).any()
    assert (tiny * 0.3 > 0).all()


@pytest.mark.parametrize("triple", ["aarch64-unknown-linux-gnu", "arm64-apple-darwin"])
def test_it_compiles_for_arm64(triple):
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    target = llvm.Target(triple, "generic", "+neon")
    try:
        binding.Target.from_triple(triple)
    except RuntimeError:
        pytest.skip("this build of llvmlite has no arm64 back end")

    def function(x):
        place = jnp.argmax(jnp.sin(x) ** x)
        return jax.lax.while_loop(lambda y: y[place] < 9, lambda y: jnp.exp(y).at[place].add(1), x)

    kernel, _ = source_of(function, [X]).machine_code(4, target)
    for code in kernel, llvm.compile_module(write_handler(triple), target):
        is_elf = code[:4] == b"\x7fELF"
        assert struct.unpack_from("<H", code, 18 if is_elf else 4) == (183 if is_elf else 12,)


def test_a_changed_interface_is_noticed():
    header = platform.installed_header()
    assert platform.is_known(header)
    for old, new in [
        ("XLA_FFI_Rets rets;", "int more; XLA_FFI_Rets rets;"),
        ("void** args;", "void** args; int more;"),
        ("_XLA_FFI_API_STRUCT_FIELD(XLA_FFI_Stream_Get);", ""),
        ("XLA_FFI_API_MAJOR 0", "XLA_FFI_API_MAJOR 1"),
        ("struct XLA_FFI_Metadata {", "struct XLA_FFI_Metadata { int more;"),
        ("XLA_FFI_Metadata* metadata;", "int more; XLA_FFI_Metadata* metadata;"),
        ("Extension_Type type;", "Extension_Type type; int64_t more;"),
        ("XLA_FFI_Extension_Metadata = 1", "XLA_FFI_Extension_Metadata = 2"),
        ("int major_version;", "int64_t major_version;"),
    ]:
        assert not platform.is_known(header.replace(old, new))


@pytest.mark.slow
def test_an_untested_platform_checks_itself_once(folder, monkeypatch):
    monkeypatch.setattr(platform, "_TESTED", ("another", "platform"))
    obstacle = platform.obstacle.__wrapped__
    with monkeypatch.context() as broken:
        broken.setenv("JAXVQ_CACHE", "off")
        broken.setattr(trial.sys, "executable", "false")
        assert "self-check" in obstacle()
    assert obstacle() is None
    monkeypatch.setattr(trial.subprocess, "run", pytest.fail)
    assert obstacle() is None
