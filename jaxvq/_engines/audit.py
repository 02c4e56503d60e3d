"""Whether a kernel's results are what plain JAX finds at the same points.

Two right programs round differently, and on a kink or a jump they may differ by any amount. Both
show when JAX's own inputs are shaken by a few roundings, so that is the measure of agreement.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxvq._common.arrays import PyTree, is_key
from jaxvq._common.jaxprs import equations, in_haste
from jaxvq._engines.batch import Batch
from jaxvq._engines.kernels import settings
from jaxvq._solvers.endings import Ending, is_any, is_success
from jaxvq._solvers.program import Handover, Problem, Program, final

# So many problems are checked, and so many successes, spread from the first to the last.
_SAMPLE = 8

# The first shakes move x alone, which is enough for most objectives. The rest move the data too.
_SHAKES, _SHAKES_OF_X = 64, 8

# A shake, in roundings. The kernel's functions may be off by four.
_ROUNDINGS = 8

# A few shakes do not show the whole spread, and errors that are independent partly cancel.
_MARGIN = 16


def audit(program: Program, batch: Batch, results: PyTree) -> str | None:
    """How the results differ from JAX's by more than rounding explains, if they do."""
    count = len(jax.tree.leaves(problem := batch.problem._replace(earlier=None)))
    batch, claims = Batch(problem, batch.shape, batch.axes[:count]), successes(results)
    results = final(results)
    rows = np.union1d(_spread(np.arange(batch.count)), _spread(claims))
    cases = [_case(batch, results, np.unravel_index(row, batch.shape or 1)) for row in rows]
    # The passes of one solve have the same evidence.
    leaves, structure = jax.tree.flatten(cases[0])
    loss = getattr(program, "loss", None)
    key = "evidence", structure, *map(jax.typeof, leaves), loss, settings()
    if key not in (kept := program.objective.programs):
        traced = jax.jit(lambda *case: program.evidence(*case)).trace(*cases[0])
        kept[key] = in_haste(traced.lower()), list(equations(traced.jaxpr.eqns))
    evidence, inside = kept[key]
    dtypes = {v.aval.dtype for e in inside for v in e.outvars if hasattr(v.aval, "dtype")}
    has_singles = not dtypes.isdisjoint(map(np.dtype, (np.float32, np.complex64)))
    eps = np.finfo(np.float32 if has_singles else np.float64).eps
    # With other constants, a loop such as `while t != 1: t += 0.25` would never end.
    all_end = not any(equation.primitive.name == "while" for equation in inside)
    for row, case in zip(rows, cases, strict=True):
        compare = functools.partial(_compare, *case, float(eps), all_end)
        # XLA's optimiser has faults too, so JAX's operations, run one by one, have the last word.
        with np.errstate(all="ignore"):
            if compare(evidence) and (difference := compare(program.evidence)):
                return f"for problem {row} it gave {difference}"
    return None


def successes(results: PyTree) -> np.ndarray:
    """Their rows. Results that have no status count as successes."""
    if isinstance(results, Handover):
        # A pass leaves what it has found to be judged by the next.
        ending: Any = np.asarray(results.result.ending)
        waits = is_any(ending, Ending.STALLED, Ending.UNCHECKED)
        return np.flatnonzero(is_success(ending) | waits)
    status: Any = np.asarray(getattr(results, "status", 0))
    return np.flatnonzero(is_success(status))


def _spread(rows: np.ndarray) -> np.ndarray:
    return rows[np.linspace(0, rows.size - 1, min(rows.size, _SAMPLE)).astype(int)]


def _case(batch: Batch, results: PyTree, place: tuple[Any, ...]) -> tuple[PyTree, PyTree]:
    def pick(leaf: Any, axes: Any) -> Any:
        where = tuple(place[axis] for axis in axes)
        return (leaf if is_key(leaf) else np.asarray(leaf))[where] if axes else leaf

    return batch.map(pick), jax.tree.map(lambda a: pick(a, range(len(batch.shape))), results)


def _compare(
    problem: Problem, result: Any, eps: float, all_end: bool, evidence: Callable[..., Any]
) -> str | None:
    numbers = evidence(problem, result)
    claimed, found = map(_flat, numbers)
    # Below the root of the least number, products underflow.
    least = np.finfo(np.float32 if eps > 1e-10 else np.float64).tiny ** 0.5
    rng = np.random.default_rng(0)
    low = high = np.where(np.isfinite(found), found, np.nan)
    may_overflow = ~np.isfinite(found)
    for count in range(_SHAKES):
        slack = _MARGIN * (high - low) + eps**0.4 * np.abs(claimed) + least
        inside = (low - slack <= claimed) & (claimed <= high + slack)
        if np.all(agrees := np.where(np.isfinite(claimed), inside, may_overflow)):
            return None
        is_early, shake = count < _SHAKES_OF_X, functools.partial(_shaken, rng, _ROUNDINGS * eps)
        # A small x must go further, until it changes how 1 + x or exp(x) rounds.
        further = functools.partial(_shaken, rng, eps ** (2 / 3))
        # One that has shrunk by many powers of ten may bear no shake of its first size.
        sizes = problem.x0 if count % 2 else result.x
        x = jax.tree.map(shake if is_early else further, result.x, sizes)
        shaken = problem if is_early or not all_end else jax.tree.map(shake, problem)
        try:
            again = _flat(evidence(shaken, result._replace(x=x))[1])
        except Exception:
            continue  # The function checks its inputs, and these are no longer valid.
        may_overflow |= ~np.isfinite(again)
        again[~np.isfinite(again)] = np.nan
        low, high = np.fmin(low, again), np.fmax(high, again)
    first = np.argmin(agrees)
    return f"{claimed[first]:.7g} where JAX gives {found[first]:.7g}"


def _shaken(rng: np.random.Generator, share: float, leaf: Any, start: Any = 0) -> Any:
    """A variable that has come near zero is as uncertain as its start."""
    if is_key(leaf) or (array := np.asarray(leaf)).dtype.kind not in "fc":
        return leaf
    size = np.nan_to_num(np.abs(array) + np.abs(np.asarray(start)), posinf=0)
    moved = (array + share * size * rng.uniform(-1, 1, array.shape)).astype(array.dtype)
    return moved.item() if type(leaf) in (float, complex) else moved


def _flat(tree: PyTree) -> np.ndarray:
    leaves = [np.asarray(leaf).ravel() for leaf in jax.tree.leaves(tree) if not is_key(leaf)]
    numbers = np.concatenate([[], *leaves])
    return numbers.view(float)
