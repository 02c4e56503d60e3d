"""The package as a whole: its layers, its exports and its import."""

import ast

import jaxvq
from tests.support import ROOT, python

# Each room imports only those before it.
ROOMS = [
    "_common",
    "_compiler",
    "_updates",
    "_solvers",
    "_engines",
    "_tracing",
    "_inputs",
    "_search",
    "_stored",
    "_api",
    "_interop",
    "robustness",
    "_cli",
    "__main__",
    "__init__",
]


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for parts in ((prefix + alias.name).split(".") for alias in node.names):
                assert "_src" not in parts, f"{path} uses a private API"
                if parts[0] == "jaxvq" and node.col_offset == 0:
                    yield parts[1]


def test_imports_follow_the_layers():
    paths = list((ROOT / "jaxvq").rglob("*.py"))
    assert len(paths) > len(ROOMS)
    for path in paths:
        layer = path.relative_to(ROOT / "jaxvq").parts[0].removesuffix(".py")
        assert set(imported_layers(path)) <= set(ROOMS[: ROOMS.index(layer) + 1]), path


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text("utf-8")) for path in (ROOT / "jaxvq").rglob("*.py"))
    names = [node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    assert len(names) > 100 and sorted(names) == sorted(set(names))


def test_the_exports_are_those_of_the_reference():
    lines = (ROOT / "docs" / "api.md").read_text("utf-8").splitlines()
    documented = {line.removeprefix("::: jaxvq.") for line in lines if line.startswith(":::")}
    exported = set(jaxvq.__all__) | {f"robustness.{name}" for name in jaxvq.robustness.__all__}
    assert documented == exported - {"robustness"}
    for module in jaxvq, jaxvq.robustness:
        assert {name for name in vars(module) if not name.startswith("_")} == set(module.__all__)


IMPORT = """
import sys, threading, jax, optax
settings, threads = dict(jax.config.values), threading.active_count()
import jaxvq
assert dict(jax.config.values) == settings and threading.active_count() == threads
assert "matplotlib" not in sys.modules and jaxvq.__version__
jax.config.update("jax_num_cpu_devices", 3)  # refused once a device has been touched
assert jax.device_count("cpu") == 3
"""


def test_importing_changes_nothing():
    run = python("-c", IMPORT)
    assert run.returncode == 0, run.stderr
