"""Whether kernels can be trusted here. Nothing that could crash is tried in this process."""

import functools
import platform
import re
import sys
from pathlib import Path

import jax
import jaxlib

from jaxvq._compiler.runtime import cache, llvm, trial

_TESTED = ("Linux", "x86_64")

_SELF_CHECK = "jaxvq._compiler.cpu.self_check"


@functools.cache
def obstacle() -> str | None:
    """Why no kernel can run here, if none can."""
    if not llvm.host().triple.startswith(("x86_64", "aarch64", "arm64")) or sys.maxsize < 2**32:
        return f"it supports x86-64 and arm64, and this is {platform.machine()}"
    if not is_known(installed_header()):
        return f"it does not know the foreign function interface of jaxlib {jaxlib.__version__}"
    if (platform.system(), platform.machine()) == _TESTED:
        return None
    return trial.obstacle(_SELF_CHECK, cache.name(("self-check", jaxlib.__version__), llvm.host()))


_MAJOR_VERSION = 0

_HEAD = "size_t struct_size; Extension_Base* extension_start; "

# How the records that the handler uses begin. Those that lie inside others end with "}", since
# they must not grow either.
_RECORDS = {
    "Extension_Base": "size_t struct_size; Extension_Type type; Extension_Base* next; }",
    "Metadata_Extension": "Extension_Base extension_base; Metadata* metadata;",
    "Metadata": "size_t struct_size; Api_Version api_version;",
    "Api_Version": _HEAD + "int major_version; int minor_version; }",
    "Api": _HEAD + "Api_Version api_version; InternalApi* internal_api; _API_STRUCT_FIELD",
    "CallFrame": _HEAD + "Api* api; ExecutionContext* ctx; ExecutionStage stage; "
    "Args args; Rets rets; Attrs attrs; Future* future;",
    "Args": _HEAD + "int64_t size; ArgType* types; void** args; }",
    "Rets": _HEAD + "int64_t size; RetType* types; void** rets; }",
    "Attrs": _HEAD + "int64_t size; AttrType* types; ByteSpan** names; void** attrs; }",
    "Buffer": _HEAD + "DataType dtype; void* data;",
    "Error_Create_Args": _HEAD + "char* message; Error_Code errc;",
    "Error_Destroy_Args": _HEAD + "Error* error;",
    "Future_Create_Args": _HEAD + "Future* future;",
    "Future_SetAvailable_Args": _HEAD + "Future* future;",
    "Future_SetError_Args": _HEAD + "Future* future; Error* error;",
    "ThreadPool_Schedule_Args": _HEAD + "ExecutionContext* ctx; Task* task; void* data;",
    "ThreadPool_NumThreads_Args": _HEAD + "ExecutionContext* ctx; int64_t* num_threads;",
}

_FUNCTIONS = {
    0: "Error_Create",
    2: "Error_Destroy",
    11: "ThreadPool_Schedule",
    12: "ThreadPool_NumThreads",
    13: "Future_Create",
    14: "Future_SetAvailable",
    15: "Future_SetError",
}


@functools.cache
def installed_header() -> str:
    try:
        return Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text("utf-8")
    except OSError:
        return ""


def version(header: str) -> list[int]:
    """The major and the minor number."""
    return list(map(int, re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", header)))


def is_known(header: str) -> bool:
    """Whether XLA's C header lays its records out as `handler.py` expects."""
    if len(numbers := version(header)) != 2 or numbers[0] != _MAJOR_VERSION:
        return False
    header = re.sub(r"//.*|/\*(?s:.*?)\*/|XLA_FFI_|\bconst\b", "", header)
    header = header.replace("InternalExtension_", "Extension_")  # The names from version 0.4 on.
    header = header.replace("InternalExtension", "Extension_Base")
    bodies = dict(re.findall(r"struct (\w+) \{([^}]*\})", header))
    for name, expected in _RECORDS.items():
        if not _layout(bodies.get(name, "")).startswith(_layout(expected)):
            return False
    functions = dict(enumerate(re.findall(r"FIELD\((\w+)\)", bodies["Api"])))
    asks_for_version = re.search(r"Extension_Metadata = 1\b", header) is not None
    return asks_for_version and _FUNCTIONS.items() <= functions.items()


def _layout(fields: str) -> str:
    """What a pointer points to does not change where anything lies."""
    return re.sub(r"\s", "", re.sub(r"(struct\s+)?\w+\s*\*+", "*", fields))
