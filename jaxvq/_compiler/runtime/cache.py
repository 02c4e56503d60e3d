"""Compiled kernels on disk. Whatever goes wrong here costs only the time to compile again."""

import contextlib
import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from jaxvq._compiler.runtime import llvm

# Some thousands of kernels.
_LARGEST_BYTES = 2**28

_SUFFIX = ".kernel"
_DIGEST_BYTES = 32


def name(description: object, target: llvm.Target) -> str:
    """A key for all that shapes a kernel."""
    everything = description, target, llvm.version(), compiler_digest()
    return hashlib.sha256(repr(everything).encode()).hexdigest()


def cached(key: str, make: Callable[[], bytes]) -> bytes:
    """What `make()` gave for this key in any process, or else what it gives now."""
    if (content := read(key)) is None:
        write(key, content := make())
    return content


def read(key: str) -> bytes | None:
    with contextlib.suppress(OSError, RuntimeError):
        path = _own_folder() / f"{key}{_SUFFIX}"
        stored = path.read_bytes()
        if stored[:_DIGEST_BYTES] == _digest(key, content := stored[_DIGEST_BYTES:]):
            with contextlib.suppress(OSError):
                path.touch()
            return content
    return None


def write(key: str, content: bytes) -> None:
    with contextlib.suppress(OSError, RuntimeError):
        path = _own_folder() / f"{key}{_SUFFIX}"
        _write(path, _digest(key, content) + content)
        _trim(path.parent)


class AuditRecord:
    """What a comparison with JAX found of one kernel, in any process."""

    def __init__(self, digest: str) -> None:
        self._key = f"{digest}-verdict"
        stored = read(self._key)
        self.is_known = self.is_tried = stored is not None
        self.fault = stored.decode() if stored else None

    def record(self, fault: str | None, is_final: bool = True) -> None:
        """A pass that is not final is forgotten with this process."""
        self.is_tried, self.is_known, self.fault = True, is_final or fault is not None, fault
        if self.is_known:
            write(self._key, (fault or "").encode())


def folder() -> Path | None:
    """`JAXVQ_CACHE` names the folder, or is "off". The default is in the user's cache folder."""
    if setting := os.environ.get("JAXVQ_CACHE"):
        return None if setting.lower() in ("off", "0", "false") else Path(setting).expanduser()
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home()) / "jaxvq" / "cache"
    usual = "Library/Caches" if sys.platform == "darwin" else ".cache"
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / usual) / "jaxvq"


@functools.cache
def compiler_digest() -> str:
    """The compiler's own source shapes the code too."""
    digest = hashlib.sha256()
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    for source in sources:
        digest.update(source.read_bytes())
    # With no source to tell releases apart, no two processes share a kernel.
    return digest.hexdigest() if sources else os.urandom(16).hex()


def _own_folder() -> Path:
    """The files are run as code, so a folder that others can write to is not used."""
    if (path := folder()) is None:
        raise PermissionError
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = path.stat()
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise PermissionError
    return path


def _digest(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _write(path: Path, content: bytes) -> None:
    """A reader sees all of the file or none. What a killed writer leaves is trimmed in time."""
    handle, name = tempfile.mkstemp(_SUFFIX, dir=path.parent)
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(content)
        os.replace(name, path)
    finally:
        Path(name).unlink(missing_ok=True)


def _trim(folder: Path) -> None:
    """Remove the files that were used longest ago."""
    files = [
        (entry.stat(), entry.path) for entry in os.scandir(folder) if entry.name.endswith(_SUFFIX)
    ]
    total = 0
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        total += status.st_size
        if total > _LARGEST_BYTES:
            Path(path).unlink(missing_ok=True)
