"""A target's self-check, in a process of its own, since a wrong kernel can crash or never end."""

import datetime
import os
import subprocess
import sys

from jaxvq._compiler.runtime import cache

SECONDS = 120

PASSED = "The native engine works here."
"""What a self-check prints at its end."""

# This process may hold most of a GPU's memory already.
_MODESTLY = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}


def obstacle(module: str, key: str) -> str | None:
    """How `module.main()` failed, if it did.

    The cache on disk remembers a pass. It remembers a failure for the day, as a busy device or a
    busy machine may be to blame.
    """
    if cache.read(key) is not None:
        return None
    today = f"{key}-{datetime.date.today()}"
    if (failure := (cache.read(today) or b"").decode() or _attempt(module)) is None:
        cache.write(key, b"passed")
        return None
    cache.write(today, failure.encode())
    return f"it failed its self-check ({failure}), which `python -m {module}` repeats"


def _attempt(module: str) -> str | None:
    if getattr(sys, "frozen", False) or not sys.executable:
        return "there is no interpreter to start"
    script = f"import sys; sys.path[:] = {sys.path!r}\nfrom {module} import main; main()"
    try:
        ended = subprocess.run(
            [sys.executable, "-c", script],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=SECONDS,
            env=os.environ | _MODESTLY,
        )
    except subprocess.TimeoutExpired:
        return f"it did not end within {SECONDS} s"
    except OSError as error:
        return f"it could not start: {error}"
    if ended.returncode == 0 and PASSED.encode() in ended.stdout:
        return None
    errors = [x for x in ended.stderr.decode(errors="replace").splitlines() if "Error: " in x]
    return errors[-1][:300] if errors else f"it ended with status {ended.returncode}"
