"""Problems and helpers that several test files use."""

import json
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvq
from jaxvq._inputs.points import as_objective
from jaxvq._inputs.problems import SINGLE, Problems
from jaxvq._tracing.choose import callee_for
from jaxvq._tracing.derivatives import value_and_gradient

ROOT = Path(__file__).parent.parent
CASES = json.loads((ROOT / "tests" / "data" / "updates.json").read_text())

RULES = {
    "bfgs": jaxvq.VBFGS(jaxvq.NegLog()),
    "vbfgs": jaxvq.VBFGS(jaxvq.Power(rho=0.5)),
    "bounded": jaxvq.VBFGS(jaxvq.Bounded(1.5, 2.0)),
    "vdfp": jaxvq.VDFP(jaxvq.Saturating(rho=0.5, limit=100.0)),
    "vbroyden": jaxvq.VBroyden(jaxvq.Power(rho=0.3), jaxvq.Bounded(1.0, 3.0), 0.7),
    "ssbfgs": jaxvq.SSBFGS(),
    "ssbroyden": jaxvq.SSBroyden(),
}


def build(description):
    """The rule or potential that a case describes."""
    if not isinstance(description, dict):
        return description
    arguments = {name: build(value) for name, value in description.items() if name != "kind"}
    return getattr(jaxvq, description["kind"])(**arguments)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def bowl(x, centre):
    """Smooth, strictly convex and not quadratic, with its minimum at `centre`."""
    offset = x - centre
    return jnp.sum(offset**2 + jnp.cosh(offset)) + jnp.sum(offset) ** 2


def any_of(functions):
    """One objective for all, so that lanes side by side take different branches."""
    return lambda x, kind: jax.lax.switch(kind, functions, x)


def starts(count, n, seed=0):
    return np.random.default_rng(seed).uniform(-2, 2, (count, n))


def random_problem(seed, n):
    """(B, s, y) with B positive definite and sᵀy > 0."""
    rng = np.random.default_rng(seed)
    B, A = (m @ m.T + 0.5 * np.eye(n) for m in rng.normal(size=(2, n, n)))
    s = rng.normal(size=n)
    return B, s, 10 ** rng.uniform(-1, 1) * A @ s


def assert_close(actual, expected, tolerance):
    """Every leaf is within `tolerance` of its expected leaf, relative to that leaf's size or 1."""

    def check(got, wanted):
        wanted = np.asarray(wanted)
        size = max(1, np.abs(wanted).max(initial=0))
        np.testing.assert_allclose(got, wanted, rtol=0, atol=tolerance * size, equal_nan=False)

    jax.tree.map(check, actual, expected)


def assert_identical(actual, expected):
    jax.tree.map(np.testing.assert_array_equal, actual, expected)


def lane(result, index):
    return jax.tree.map(lambda field: field[index], result)


def posed(fun, x0, args=()):
    """The objective that `minimize` would compile, what it was made from, and its inputs."""
    problems = Problems.read([as_objective(fun)], x0, args, SINGLE, jaxvq.Solver())
    callee = callee_for(problems.calls, None)
    objective, batch = problems.pose(callee, value_and_gradient, "auto")
    return objective, callee, batch.problem.inputs


def python(*arguments, **options):
    """Run this interpreter in a new process."""
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=900, cwd=ROOT, **options)


def examples(page):
    """The Python blocks of a Markdown file, as one program."""
    return "\n".join(re.findall(r"(?ms)^```python\n(.*?)^```", page.read_text("utf-8")))


class Compilations:
    """Counts the programs that XLA compiles inside a `with` block."""

    total = 0

    def __enter__(self):
        self._before = Compilations.total
        return self

    def __exit__(self, *_):
        self.count = Compilations.total - self._before


def _on_event(name, _seconds, **_):
    Compilations.total += name.endswith("backend_compile_duration")


jax.monitoring.register_event_duration_secs_listener(_on_event)


def slow(*values):
    """One case of a parametrised test, left to the slow run."""
    return pytest.param(*values, marks=pytest.mark.slow)
