"""Faults are put into the compiler on purpose. The fuzzer finds each, and no user would see one."""

import contextlib
import inspect
import textwrap
from unittest import mock

import pytest

from jaxvq._compiler.graph import build, schedule
from jaxvq._compiler.primitives import control, indexing
from tests.compiler.levers import forget_kernels, unguarded
from tests.fuzz.oracle import disagreement
from tests.fuzz.programs import random_case

# Each is a function, a piece of its source, what replaces that, and a seed that shows it.
FAULTS = {
    "hoisted memory is freed": (schedule.schedule, "set(map(plan.home, kept))", "set(kept)", 7),
    "an array is changed in place too soon": (
        schedule._Scheduler.work_in_place,
        "others = [reader for reader in readers[source] if reader is not task]",
        "others = [reader for reader in readers[source] if reader.order < task.order]",
        4,
    ),
    "a scan always runs forward": (control._scan, 'call.params["reverse"]', "False", 10),
    "a scatter forgets to add": (indexing._scatter, "inside, combine)", "inside, None)", 10),
    "a lane that has ended goes on": (
        build.repeat_while,
        "where(graph, going, new, old)",
        "(new if len(new) < 4 else where(graph, going, new, old))",
        61,
    ),
}


@contextlib.contextmanager
def injected(function, old, new):
    source = textwrap.dedent(inspect.getsource(function))
    assert source.count(old) == 1
    source = source[source.index("def ") :].replace(old, new)
    exec(source, dict(function.__globals__), names := {})
    code, function.__code__ = function.__code__, names[function.__name__].__code__
    forget_kernels()
    try:
        with mock.patch.dict("os.environ", JAXVQ_CACHE="off", JAXVQ_ENGINE="auto"):
            yield
    finally:
        function.__code__ = code
        forget_kernels()


@pytest.mark.slow
@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_found_and_harmless(name):
    *change, seed = FAULTS[name]
    case = random_case(seed)
    with injected(*change), unguarded():
        assert "where JAX gives" in disagreement(case)
    with injected(*change), pytest.warns(RuntimeWarning, match="wrong kernel"):
        assert disagreement(case, engine="auto") is None
