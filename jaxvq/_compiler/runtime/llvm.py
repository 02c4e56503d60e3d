"""Compiling IR, and loading machine code. The releases of llvmlite differ only here."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import llvmlite
from llvmlite import binding, ir

# From 0.45, llvmlite has only LLVM's new pass manager, and initialises itself.
_OLD = tuple(map(int, llvmlite.__version__.split(".")[:2])) < (0, 45)


class Target(NamedTuple):
    triple: str
    cpu: str
    features: str

    def has(self, feature: str) -> bool:
        return f"+{feature}" in self.features.split(",")

    @property
    def is_x86(self) -> bool:
        return self.triple.startswith("x86_64")

    @property
    def vector_bytes(self) -> int:
        return 64 if self.has("avx512f") else 32 if self.has("avx2") else 16

    @property
    def has_fma(self) -> bool:
        return self.has("fma") or not self.is_x86


@functools.cache
def host() -> Target:
    _initialise()
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return Target(binding.get_process_triple(), binding.get_host_cpu_name(), features)


def version() -> str:
    return f"{llvmlite.__version__} {binding.llvm_version_info}"


def compile_module(module: ir.Module, target: Target) -> bytes:
    """An object file."""
    with _optimised(module, target) as (parsed, machine):
        return machine.emit_object(parsed)


def assembly(module: ir.Module, target: Target) -> str:
    with _optimised(module, target) as (parsed, machine):
        return machine.emit_assembly(parsed)


def can_compile_for(target: Target) -> bool:
    try:
        return bool(_machine(target))
    except RuntimeError:
        return False


class Library:
    """Machine code in memory. It stays there until `close`, even while Python shuts down."""

    def __init__(self, object_file: bytes) -> None:
        self._engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _machine(host()))
        self._engine.add_object_file(binding.ObjectFileRef.from_data(object_file))
        self._engine.finalize_object()
        self._engine._owned = True

    def function(self, name: str) -> int:
        return self._engine.get_function_address(name)

    def variable(self, name: str) -> int:
        return self._engine.get_global_value_address(name)

    def close(self) -> None:
        self._engine._owned = False
        self._engine.close()


@contextlib.contextmanager
def _optimised(module: ir.Module, target: Target) -> Iterator[tuple[Any, Any]]:
    """The IR is fused and vectorised already, so two passes are enough."""
    machine = _machine(target)
    # In a context of its own, the module's types and constants are freed with it.
    with (
        binding.create_context() as context,
        binding.parse_assembly(str(module), context) as parsed,
    ):
        parsed.triple, parsed.data_layout = target.triple, str(machine.target_data)
        parsed.verify()
        (_optimise_old if _OLD else _optimise)(parsed, machine)
        yield parsed, machine


def _optimise(module: Any, machine: Any) -> None:
    passes = binding.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.run(
        module, binding.create_pass_builder(machine, binding.create_pipeline_tuning_options())
    )


def _optimise_old(module: Any, machine: Any) -> None:
    passes = binding.create_module_pass_manager()
    machine.add_analysis_passes(passes)
    passes.add_sroa_pass()
    passes.add_instruction_combining_pass()
    passes.run(module)


def _machine(target: Target) -> Any:
    if target.triple != host().triple:
        binding.initialize_all_targets()
        binding.initialize_all_asmprinters()
    return binding.Target.from_triple(target.triple).create_target_machine(
        cpu=target.cpu, features=target.features, opt=2, jit=True
    )


@functools.cache
def _initialise() -> None:
    if _OLD:
        binding.initialize()
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
