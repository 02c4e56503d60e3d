"""All that an engine knows of the work: the state machine of one problem."""

import abc
import functools
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, Literal, NamedTuple, Protocol

import jax
from jax import Array

from jaxvq._common.arrays import PyTree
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
    stakes: Any = None
    """In a search, the values that decide whether this solve can matter."""
    earlier: Any = None
    """In a later pass, the `Handover` of the one before."""


class Handover(NamedTuple):
    """What the first pass gives, if others may follow. They give only a new `result`."""

    result: Any
    notes: PyTree


class Evaluator(Protocol):
    """A function with its derivatives, as the tracer gives it."""

    @property
    def layout(self) -> Layout: ...

    @property
    def outputs(self) -> PyTree:
        """The shapes of what `evaluate` gives."""

    @property
    def largest_array(self) -> int:
        """The bytes of the largest array that one evaluation derives from x."""

    @property
    def closed(self) -> Any:
        """The jaxpr of one evaluation."""

    @property
    def has_products(self) -> bool:
        """Whether JAX can differentiate it once more, at a fair cost."""

    @property
    def has_constant_slope(self) -> bool:
        """Whether its second output, the gradient, is not computed from x."""

    @property
    def widened(self) -> "Evaluator":
        """The same with all its arithmetic in float64."""

    @property
    def slope_eps(self) -> float | None:
        """For a function on the host, the relative precision of its derivatives."""

    @property
    def programs(self) -> dict[Hashable, Any]:
        """What engines have compiled for it."""

    def depends_on(self, variables: Array, x: Array, inputs: list[Any]) -> Array:
        """Whether its first output depends on those of this mask anywhere, if perhaps not at x."""

    def evaluate(self, x: Array, inputs: list[Any]) -> PyTree: ...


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

    An engine calls `start`, then `trip` until the lane is `done`, then `result`. A lane that is
    `in_review` after a trip waits for `review`. Lanes run side by side, so `trip` and `review` may
    be called on a lane that does not need them, and must then leave its course as it is.
    """

    objective: Evaluator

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

    @abc.abstractmethod
    def start(self, problem: PyTree) -> PyTree:
        """The first state. It evaluates nothing, so that the objective is compiled once."""

    def ask(self, problem: PyTree, state: PyTree) -> Array:
        """The flat point that the next `trip` evaluates, for a function on the host."""
        raise NotImplementedError

    @abc.abstractmethod
    def trip(self, problem: PyTree, state: PyTree) -> PyTree:
        """Evaluate once, and take that in."""

    @abc.abstractmethod
    def review(self, problem: PyTree, state: PyTree) -> PyTree:
        """The work that is rare and dear, which an engine skips unless some lane needs it."""

    @abc.abstractmethod
    def result(self, problem: PyTree, state: PyTree) -> PyTree:
        """The result so far."""

    @abc.abstractmethod
    def done(self, state: PyTree) -> Array:
        """Whether the lane has ended. Like `in_review`, it is elementwise in scalars of `state`."""

    @abc.abstractmethod
    def in_review(self, state: PyTree) -> Array:
        """Whether the lane waits for `review`."""

    @abc.abstractmethod
    def footprint(self, problem: PyTree) -> Footprint:
        """`problem` may have batch dimensions."""

    @property
    @abc.abstractmethod
    def compiled(self) -> dict[Hashable, Any]:
        """Where engines keep what they compile for this program, so that it is freed with it."""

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


def final(outcome: PyTree) -> PyTree:
    """The result in what a program gives."""
    return outcome.result if isinstance(outcome, Handover) else outcome
