"""All that an engine knows of the work: the state machine of one problem."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvq._common.arrays import PyTree, select, x64
from jaxvq._common.jaxprs import promoted
from jaxvq._common.layout import Layout

Placement = Literal["alone", "tile", "kernel"]
"""Where a lane runs: on its own under XLA, beside others under XLA, or in a native kernel."""


class Problem(NamedTuple):
    """Everything that a solve depends on and that may be batched or differentiated."""

    x0: PyTree
    inputs: list[Any]
    solver: Any
    bounds: Any
    hess_inv0: Any
    x_scale: Any
    sides: Any = None
    """With constraints, the range of each of their rows."""
    cutoffs: Any = None
    """In a search, the values that decide whether this solve can matter."""
    earlier: Any = None
    """In a later pass, the `Handover` of the one before."""


class Handover(NamedTuple):
    """What the first pass gives, if others may follow. They give only a new `result`."""

    result: Any
    notes: PyTree


class Footprint(NamedTuple):
    """The sizes from which an engine chooses how many lanes run together."""

    n: int
    """The number of variables."""
    state_bytes: int
    """What a lane holds beside its vectors of n numbers."""
    evaluation_bytes: int
    """The largest array that one evaluation makes."""


class Program(abc.ABC):
    """Pure functions of one `problem` and its `state`, both pytrees of arrays.

    An engine calls `start`, then `step` until the lane is `done`, then `result`. A lane that
    `is_waiting` after a step needs `slow_step`. Lanes run side by side, so either may be called on
    a lane that does not need it, and must then leave its course as it is.
    """

    objective: Any
    """The user's function with its derivatives, from `_tracing`."""

    is_shortcut: ClassVar[bool] = False
    """Whether this is a pass whose work the next would do too, only more slowly."""
    needs_float64: ClassVar[bool] = False

    def passes(self, problem: Problem, is_traced: bool) -> list["Program"]:
        """The programs that together do the work of this one, and more of it for some problems."""
        return [self]

    def takes_up(self, so_far: Any) -> Array:
        """Whether this pass has work to do on a problem. It reads only `status` and `ending`."""
        raise NotImplementedError

    def at(self, problem: Problem, result: PyTree) -> PyTree:
        """`result`, after its x has been rounded."""
        return result

    def doubted(self, problem: Problem, result: PyTree) -> PyTree:
        """A `result` of float64, as a failure if this program's own rounding would spoil it."""
        return result

    @property
    def layout(self) -> Layout:
        return self.objective.layout

    @property
    def is_on_the_host(self) -> bool:
        """Whether each evaluation comes from Python, so that a certificate takes them in turn."""
        return self.objective.slope_eps is not None

    @abc.abstractmethod
    def start(self, problem: PyTree) -> PyTree:
        """The first state. It evaluates nothing, so that the objective is compiled once."""

    def ask(self, problem: PyTree, state: PyTree) -> Array:
        """The flat point that the next `step` evaluates, for a function on the host."""
        raise NotImplementedError

    @abc.abstractmethod
    def step(self, problem: PyTree, state: PyTree) -> PyTree:
        """Evaluate once, and take that in."""

    def slow_step(self, problem: PyTree, state: PyTree) -> PyTree:
        """Rare and costly work, such as a certificate. Engines skip it unless a lane needs it."""
        return state

    @abc.abstractmethod
    def result(self, problem: PyTree, state: PyTree) -> PyTree:
        """The result so far."""

    @abc.abstractmethod
    def done(self, state: PyTree) -> Array:
        """Whether the lane has ended. It and `is_waiting` are elementwise in scalars of `state`."""

    def is_waiting(self, state: PyTree) -> Array:
        return jnp.zeros_like(self.done(state))

    @abc.abstractmethod
    def footprint(self, problem: PyTree) -> Footprint:
        """`problem` may have batch dimensions."""

    @property
    def compiled(self) -> dict[Hashable, Any]:
        """Where engines keep what they compile for it, so that it is freed with the objective."""
        options = (value for name, value in vars(self).items() if name != "objective")
        return self.objective.programs.setdefault((type(self), *options), {})

    def evidence(self, problem: PyTree, result: PyTree) -> tuple[PyTree, PyTree]:
        """The numbers in `result` that follow from its x alone, and the same from one evaluation.

        An engine runs this in plain JAX to check a kernel, so it should be quick to compile.
        """
        return (), ()

    def placed(self, problem: PyTree, placement: Placement) -> PyTree:
        """`problem` with the same leaves, and the static choices that suit the placement."""
        return problem

    def jit(self, loop: Callable[..., Any], *static: Hashable) -> Any:
        """`loop(self, *static, ...)`, compiled once."""
        if (key := (loop, *static)) not in self.compiled:
            bound = functools.partial(loop, self, *static)
            self.compiled[key] = jax.jit(functools.wraps(loop)(lambda *arrays: bound(*arrays)))
        return self.compiled[key]


class Wrapper(Program):
    """A program that runs `inner`, and differs from it only in what it overrides."""

    inner: Program

    @property
    def objective(self) -> Any:  # type: ignore[override]
        return self.inner.objective

    def call(self, method: Callable[..., Any], problem: Problem, *state: PyTree) -> Any:
        """How each of the inner program's stages is run."""
        return method(problem, *state)

    def start(self, problem: Problem) -> PyTree:
        return self.call(self.inner.start, problem)

    def ask(self, problem: Problem, state: PyTree) -> Array:
        return self.call(self.inner.ask, problem, state)

    def step(self, problem: Problem, state: PyTree) -> PyTree:
        return self.call(self.inner.step, problem, state)

    def slow_step(self, problem: Problem, state: PyTree) -> PyTree:
        return self.call(self.inner.slow_step, problem, state)

    def result(self, problem: Problem, state: PyTree) -> PyTree:
        return self.call(self.inner.result, problem, state)

    def done(self, state: PyTree) -> Array:
        return self.inner.done(state)

    def is_waiting(self, state: PyTree) -> Array:
        return self.inner.is_waiting(state)

    def evidence(self, problem: Problem, result: PyTree) -> tuple[PyTree, PyTree]:
        return self.inner.evidence(problem, result)

    def footprint(self, problem: Problem) -> Footprint:
        return self.inner.footprint(problem)

    def placed(self, problem: Problem, placement: Placement) -> Problem:
        return self.inner.placed(problem, placement)

    @property
    def compiled(self) -> dict[Hashable, Any]:
        return self.inner.compiled.setdefault(type(self), {})


def final(outcome: PyTree) -> PyTree:
    """The result in what a program gives."""
    return outcome.result if isinstance(outcome, Handover) else outcome


@dataclasses.dataclass(frozen=True)
class InFloat64(Wrapper):
    """A last pass, for the problems whose end a narrower dtype has left in doubt.

    It takes and gives the dtypes of `narrow`. Engines must run it with float64 enabled.
    """

    narrow: Program
    inner: Program
    needs_float64 = True

    @property
    def objective(self) -> Any:  # type: ignore[override]
        return self.narrow.objective

    def takes_up(self, so_far: Any) -> Array:
        return self.inner.takes_up(so_far)

    def call(self, method: Callable[..., Any], problem: Problem, *state: PyTree) -> Any:
        with x64(True):
            return method(promoted(problem), *state)

    def result(self, problem: Problem, state: PyTree) -> PyTree:
        old = problem.earlier.result

        def finish(wide: Problem) -> PyTree:
            result = self.inner.result(wide, state)
            x = self.layout.snap(self.inner.layout.flatten(result.x), is_wider=True)
            result = self.inner.at(wide, result._replace(x=self.inner.layout.unflatten(x)))
            result = self.narrow.doubted(problem, result)
            pairs = zip(jax.tree.leaves(result), jax.tree.leaves(old), strict=True)
            rounded = jax.tree.unflatten(
                jax.tree.structure(old), (a.astype(b.dtype) for a, b in pairs)
            )
            # Rounding may take x out of the function's domain, or out of its dtype's range.
            is_finite = jnp.isfinite(rounded.cost if hasattr(rounded, "cost") else rounded.fun)
            failed = old._replace(status=rounded.status, ending=rounded.ending)
            found = select(is_finite, rounded, select(rounded.success, old, failed))
            return select(self.takes_up(old), found, old)

        return self.call(finish, problem)

    def evidence(self, problem: Problem, result: Any) -> tuple[PyTree, PyTree]:
        return self.narrow.evidence(problem, result)
