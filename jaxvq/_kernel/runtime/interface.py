"""What the C header in jaxlib's wheel says of XLA's foreign function interface."""

import functools
import re
from pathlib import Path

import jax

# How the records that the handler uses begin, after their size and their extensions.
_RECORDS = {
    "CallFrame": "api ctx stage args rets attrs future",
    "Args": "size types args",
    "Rets": "size types rets",
    "Attrs": "size types names attrs",
    "Buffer": "dtype data",
    "Api_Version": "major_version minor_version",
    "Error_Create_Args": "message errc",
    "Future_Create_Args": "future",
    "Future_SetError_Args": "future error",
    "ThreadPool_Schedule_Args": "ctx task data",
    "ThreadPool_NumThreads_Args": "ctx num_threads",
}
_WHOLE = "Args", "Rets", "Attrs", "Api_Version"
"""These lie inside other records, so they must not grow either."""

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
    """Whether XLA's C header lays its records out as `codegen/handler.py` expects."""
    if len(version(header)) != 2:
        return False
    header = re.sub(r"//.*", "", header)
    bodies = dict(re.findall(r"struct XLA_FFI_(\w+) \{([^}]*)\}", header))
    for name, expected in _RECORDS.items():
        fields, wanted = re.findall(r"(\w+);", bodies.get(name, ""))[2:], expected.split()
        if (fields if name in _WHOLE else fields[: len(wanted)]) != wanted:
            return False
    table = bodies.get("Api", "")
    functions = dict(enumerate(re.findall(r"FIELD\(XLA_FFI_(\w+)\)", table)))
    before = re.findall(r"(\w+);", table)[2:4]
    return before == ["api_version", "internal_api"] and _FUNCTIONS.items() <= functions.items()
