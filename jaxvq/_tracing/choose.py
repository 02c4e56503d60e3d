"""How the user's functions are evaluated: by a trace that agrees with them, or else on the host."""

import contextlib
import dataclasses
import inspect
import itertools
import sysconfig
import traceback
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxvq._common.arrays import PyTree
from jaxvq._common.checks import canary, is_known
from jaxvq._common.jaxprs import equations
from jaxvq._tracing.calls import Arguments, Calls, Output, Plain, row_of
from jaxvq._tracing.check import Check, near_the_start
from jaxvq._tracing.copies import private
from jaxvq._tracing.from_numpy import Untraceable, dispatched
from jaxvq._tracing.function import Function, trace
from jaxvq._tracing.host import Host

# JAX unrolls a Python loop, and each operation then takes about 20 ms to compile with its
# derivatives. A few problems are solved sooner on the host, and no kernel holds the second number.
_LONG_FOR_A_FEW, _FEW, _TOO_LONG = 800, 16, 4000
_LONGEST = 10_000

# So many answers of a batch are checked.
_ANSWERS = 3

# A failed attempt costs as much as a trace, so it is made once for each function.
_NEED_DISPATCH: weakref.WeakSet[Any] = weakref.WeakSet()

_CURES: dict[type, str] = {
    jax.errors.TracerBoolConversionError: (
        "Python cannot branch on a parameter. In place of `if`, `and`, `or`, `max` and `min`, "
        "write `np.where(test, a, b)`, `&`, `|`, `np.maximum` and `np.minimum`."
    ),
    jax.errors.ConcretizationTypeError: (
        "A parameter cannot become a Python number. Write `np.exp` for `math.exp` and so on, leave "
        "out `float()` and `.item()`, and let no shape depend on a parameter."
    ),
    jax.errors.TracerIntegerConversionError: (
        "A parameter cannot count a loop or index a list. Index an array, or use `np.where`."
    ),
    jax.errors.NonConcreteBooleanIndexError: (
        "A mask that depends on a parameter cannot select entries. Write `np.where(mask, a, b)`."
    ),
    jax.errors.TracerArrayConversionError: (
        "This call needs the parameters' numbers, which a trace does not have. Write it with "
        "`jax.numpy` or `jax.scipy`: `jnp.array([a, b])`, `A @ x`, `jnp.interp` for a spline, or "
        "diffrax for an ODE. An array that was made elsewhere cannot be written into."
    ),
}
_ANY_CURE = "Write it with plain arrays and the functions of `numpy` or `jax.numpy`."
_FOR_A_DIFFERENCE = (
    "Look for a change in place, labels of pandas or xarray, a `try`, random numbers, or numbers "
    "that float32 or int32 cannot hold. If the trace is what you mean, pass `jax.jit(fun)`."
)
_FOR_A_LOOP = "JAX unrolls a Python loop. Use whole arrays, `jax.vmap` or `jax.lax.scan`."


@dataclasses.dataclass(frozen=True)
class Callee:
    """A `Function` with the inputs of its problems."""

    calls: Calls
    function: Function
    captured: list[Any]
    reading: Arguments
    """The one that the functions take."""
    check: Check | None = None
    host: Host | None = None
    why: str = ""
    """Why it is on the host, with the cure."""

    @property
    def arguments(self) -> Arguments:
        return self.reading if self.host is None else self.host.arguments

    @property
    def inputs(self) -> list[Any]:
        return [*self.captured, *self.arguments.only_traced(self.arguments.leaves)]

    @property
    def varies(self) -> list[bool]:
        return [False] * len(self.captured) + self.arguments.only_traced(self.arguments.batched)

    def after_checking(self, answers: PyTree, success: Any) -> "Callee":
        """Itself, or its like on the host if it disagrees with the function at some answer."""
        if self.check is None or not all(map(is_known, jax.tree.leaves((answers, success)))):
            return self
        rows = np.flatnonzero(success)
        for row in rows[:: max(-(-rows.size // _ANSWERS), 1)].tolist():
            leaves = [row_of(a, row) if np.ndim(success) else a for a in jax.tree.leaves(answers)]
            x = self.calls.layout.to_vector(leaves)
            with np.errstate(all="ignore"):
                try:
                    difference = self.check.difference(row, x, self.check.plain(x, row))
                except (ArithmeticError, ValueError) as error:
                    difference = f"it raises {error!r}"
            if difference:
                return on_the_host(self.calls, _differs(self.calls, f"at an answer {difference}"))
        return self


def callee_for(calls: Calls, count: int | None) -> Callee:
    """The first trace that agrees with the functions near the start, or else the host."""
    errors: list[Exception] = []
    samples, why, is_traced = None, None, _is_traced(calls)
    try:
        for callee in _traces(calls, errors):
            if calls.is_trusted or count == 0 or not _can_be_checked(callee, is_traced):
                return callee
            length = len(callee.function.jaxpr.eqns)
            is_long = length > (_LONG_FOR_A_FEW if (count or 1) <= _FEW else _TOO_LONG)
            eagerly = jax.ensure_compile_time_eval() if is_traced else contextlib.nullcontext()
            with eagerly, np.errstate(all="ignore"):
                samples = _samples(calls, must_work=False) if samples is None else samples
                if not samples:
                    return callee
                # One that is written in JAX would be slower still on the host.
                is_in_jax = isinstance(jax.tree.leaves(samples[0][3])[0], jax.Array)
                if is_long and not is_traced and not (is_in_jax and length <= _LONGEST):
                    why = f"{_place(calls)} has {length} operations, too many to compile. "
                    why += _FOR_A_LOOP
                    break
                check = Check(
                    callee.function, callee.captured, callee.reading, samples[0][0], is_traced
                )
                found = (check.difference(*sample[1:]) for sample in samples)
                if (difference := next(filter(None, found), None)) is None:
                    return dataclasses.replace(callee, check=check)
            why = why or _differs(calls, difference)
        furthest = max(reversed(errors), key=_progress, default=None)
        why = why or f"JAX cannot trace this line:\n{_line(furthest)}{_cure(furthest) or _ANY_CURE}"
        if not (is_traced or calls.is_trusted or count == 0):
            with contextlib.suppress(*_CURES):
                return on_the_host(calls, why)
        if furthest is None or samples:
            raise ValueError(why)
        # Programs may catch JAX's error, so it keeps its type.
        furthest.args = (why,) if _cure(furthest) else furthest.args
        raise furthest
    finally:
        # A traceback holds its trace, and JAX would reuse that trace's copies of NumPy's arrays.
        errors.clear()
        furthest = None


def on_the_host(calls: Calls, why: str, **options: Any) -> Callee:
    """It raises what the functions raise at the start."""
    with np.errstate(all="ignore"):
        plain, _, _, outputs = _samples(calls, must_work=True)[0]
    if not all(map(is_known, jax.tree.leaves(outputs))):
        raise ValueError(why)
    host = Host(plain, outputs, **options)
    reading = calls.readings[0] if plain.arguments is calls.own else plain.arguments
    return Callee(calls, host.function, [], reading, host=host, why=why)


def _traces(calls: Calls, errors: list[Exception]) -> Iterator[Callee]:
    """Each reading as the function is written, and then each with NumPy's calls sent to JAX."""
    fun, changes = calls.parts[0].fun, [private, dispatched]
    with contextlib.suppress(TypeError):
        changes.reverse() if fun in _NEED_DISPATCH else None
    for change, arguments in itertools.product(changes, calls.readings):
        try:
            function, captured = trace(calls, arguments, change)
        except Exception as error:
            errors.append(error)
            continue
        if change is dispatched and len(errors) >= len(calls.readings):
            with contextlib.suppress(TypeError):
                _NEED_DISPATCH.add(fun)
        yield Callee(calls, function, captured, arguments)


def _is_traced(calls: Calls) -> bool:
    leaves = jax.tree.leaves((calls.x0, calls.bounds, calls.readings[0].leaves, canary()))
    return not all(map(is_known, leaves))


def _can_be_checked(callee: Callee, is_traced: bool) -> bool:
    """Under a transformation numbers are made up, with which a loop might never end."""
    inside = equations(callee.function.jaxpr.eqns) if is_traced else ()
    may_not_end = any(each.primitive.name == "while" for each in inside)
    return all(map(is_known, callee.captured)) and not may_not_end


def _samples(calls: Calls, must_work: bool) -> list[tuple[Plain, int, np.ndarray, list[Output]]]:
    """Outputs of the first and the last problem, by the first way of calling that works.

    They are from near each start if the function allows that. One that `must_work` is called once.
    """
    readings = [calls.own, *calls.readings] if calls.own else calls.readings
    errors: list[Exception] = []
    starts = {row: calls.start(row) for row in ((0, -1) if any(readings[0].batched) else (0,))}
    try:
        for kind, arguments in itertools.product(("views", "copies", "jax"), readings):
            # JAX would take the nearest entry for one that is not there.
            if kind == "jax" and any(isinstance(error, IndexError) for error in errors):
                raise next(error for error in errors if isinstance(error, IndexError))
            plain, found = Plain(calls, arguments, kind), []
            for row, start in starts.items():
                for x in (start[0], near_the_start(*start))[:: 1 if must_work else -1]:
                    try:
                        found.append((plain, row, x, plain(x, row)))
                        break
                    except Exception as error:
                        errors.append(error)
            if found:
                return found
        if must_work:
            raise max(errors, key=_progress)
        return []
    finally:
        errors.clear()


def _differs(calls: Calls, difference: str) -> str:
    return f"{_place(calls)} differs from its trace: {difference}. {_FOR_A_DIFFERENCE}"


def _place(calls: Calls) -> str:
    functions: list[Callable[..., Any]] = [f for part in calls.parts for f in part.functions]
    codes = filter(None, (getattr(inspect.unwrap(f), "__code__", None) for f in functions))
    places = [f'`{c.co_name}` (file "{c.co_filename}", line {c.co_firstlineno})' for c in codes]
    return " or ".join(places[:4]) or "The function"


def _cure(error: BaseException | None) -> str | None:
    """NumPy raises an error of its own from JAX's when it fills an array."""
    if error is None or isinstance(error, Untraceable):
        return None if error is None else str(error)
    cures = (cure for kind, cure in _CURES.items() if isinstance(error, kind))
    return next(cures, None) or _cure(error.__cause__)


def _frames(error: BaseException | None) -> list[traceback.FrameSummary]:
    """Those outside this package, and if there are any, outside every library."""
    ours, paths = __file__.rpartition("_tracing")[0], sysconfig.get_paths()
    every = traceback.extract_tb(error.__traceback__ if error else None)
    frames = [frame for frame in every if ours not in frame.filename]
    libraries = paths["purelib"], paths["stdlib"], *jax.__path__
    return [frame for frame in frames if not frame.filename.startswith(libraries)] or frames


def _line(error: BaseException | None) -> str:
    return "".join(traceback.format_list(_frames(error)[-1:]))


def _progress(error: Exception) -> tuple[Any, ...]:
    """The attempt that got furthest has met the real obstacle. If none failed inside the user's
    function, that is what it returned."""
    lines = [(frame.lineno or 0, frame.colno or 0) for frame in _frames(error)]
    return not lines, lines, isinstance(error, Untraceable)
