"""A solve in passes. The first is lean, and each later one takes up the problems that are left.

An eager call compiles a pass only once some problem needs it.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.dtypes import canonicalize_dtype

from jaxvq._common.arrays import PyTree, setting, x64
from jaxvq._common.checks import is_known
from jaxvq._common.layout import Layout
from jaxvq._common.precision import has_float64
from jaxvq._engines.batch import Axes, Batch, transformable
from jaxvq._engines.choose import Engine, run, unavailable
from jaxvq._engines.mesh import find_spread
from jaxvq._solvers.box import Box
from jaxvq._solvers.program import Handover, Program

# Problems are picked out if no more than one in so many is left, into a batch this large or more.
_FEW, _LEAST = 8, 256

# A shortcut is judged on no fewer problems than this.
_TELLING = 16


def solve(
    program: Program, batch: Batch, engine: Engine = "auto", progress: bool = False
) -> PyTree:
    """The result of each problem, with the batch's dimensions in front."""
    first, *later = program.passes(batch.problem, batch.is_traced)
    return finish(later, batch, run(first, batch, engine, progress), engine)


def finish(passes: list[Program], batch: Batch, first: Any, engine: Engine) -> PyTree:
    """The result, from what the `first` pass gave."""
    if not isinstance(first, Handover):
        return first
    so_far, notes = first
    for program in passes if batch.count else ():
        take_up = functools.partial(_take_up, program, batch, engine, notes)
        if program.needs_float64 and not has_float64():
            continue
        if batch.is_traced and find_spread(batch) is not None:
            # To ask whether any problem is left, the devices would have to communicate.
            so_far = take_up(so_far)
            continue
        if batch.is_traced:
            so_far = lax.cond(jnp.any(program.takes_up(so_far)), take_up, lambda a: a, so_far)
            continue
        left = int((pending := _pending(program, so_far)).sum())
        if left == 0 or program.compiled.get("is_useless"):
            continue
        if _FEW * max(left, _LEAST) <= batch.count and find_spread(batch) is None:
            few, earlier = _picked(batch, Handover(so_far, notes), rows := _rows(pending))
            so_far = _put_back(so_far, _take_up(program, few, engine, *earlier[::-1]), rows)
        else:
            so_far = take_up(so_far)
        # A shortcut that has served no problem, as with a symmetry, is not tried again.
        if program.is_shortcut and _TELLING <= left == _pending(program, so_far).sum():
            program.compiled["is_useless"] = True
    return so_far


def _pending(program: Program, so_far: Any) -> Any:
    codes = {name: getattr(so_far, name) for name in ("status", "ending")}
    if all(map(is_known, codes.values())):
        codes = {name: np.asarray(code) for name, code in codes.items()}
    return program.takes_up(so_far._replace(**codes))


def _rows(pending: np.ndarray) -> np.ndarray:
    """Made up to one of a few sizes, since each is compiled, with a problem that has ended."""
    rows = np.flatnonzero(pending).astype(np.int32)
    size = _LEAST * 4 ** math.ceil(math.log(max(rows.size / _LEAST, 1), 4))
    return np.pad(rows, (0, size - rows.size), constant_values=np.argmin(pending))


@jax.jit
def _picked(batch: Batch, earlier: Handover, rows: jax.Array) -> tuple[Batch, Handover]:
    problem = jax.vmap(batch.take, out_axes=batch.map(lambda _, axes: 0 if axes else None))(rows)
    few = Batch(problem, rows.shape, tuple((0,) * bool(axes) for axes in batch.axes))
    return few, jax.tree.map(lambda a: a[jnp.unravel_index(rows, batch.shape)], earlier)


@functools.partial(jax.jit, donate_argnums=0)
def _put_back(so_far: Any, found: Any, rows: jax.Array) -> Any:
    places = jnp.unravel_index(rows, so_far.status.shape)
    return jax.tree.map(lambda every, these: every.at[places].set(these), so_far, found)


def _take_up(program: Program, batch: Batch, engine: Engine, notes: PyTree, so_far: Any) -> Any:
    earlier = Handover(so_far, notes)
    every = (tuple(range(len(batch.shape))),) * len(jax.tree.leaves(earlier))
    batch = Batch(batch.problem._replace(earlier=earlier), batch.shape, batch.axes + every)
    if not program.needs_float64:
        return run(program, batch, engine)
    if not batch.is_traced or setting("jax_enable_x64"):
        # Arrays take the dtypes that the earlier passes saw.
        batch = jax.tree.map(_canonical, batch)
        with x64(True):
            return run(program, batch, engine)
    # JAX would round a float64 that it meets while it lowers a program that was traced without.
    if unavailable():
        return so_far
    from jaxvq._engines.at_lowering import in_float64

    return in_float64(lambda batch: run(program, batch, engine), batch, so_far)


def _canonical(leaf: Any) -> Any:
    is_numpy = isinstance(leaf, np.ndarray | np.generic)
    return leaf.astype(canonicalize_dtype(leaf.dtype), copy=False) if is_numpy else leaf


def iterate(step: Callable[[Any], Any], state: Any, is_traced: bool) -> Any:
    """While `state.goes_on`. An eager loop compiles each pass of a solve only if it is needed."""
    if is_traced:
        return lax.while_loop(lambda state: state.goes_on, step, state)
    while state.goes_on:
        state = step(state)
    return state


def inner_solve(program: Program, batch: Batch, engine: Engine) -> PyTree:
    return transformable(lambda batch: solve(program, batch, engine), lambda run: run, batch)


def with_fields(
    batch: Batch, shape: tuple[int, ...], **fields: tuple[PyTree, tuple[int, ...]]
) -> Batch:
    """The batch with more dimensions at its end. Each new field comes with those that it has."""
    new = {name: jax.tree.map(lambda _, a=a: Axes(a), tree) for name, (tree, a) in fields.items()}
    marks = batch.map(lambda _, axes: Axes(axes))._replace(**new)
    problem = batch.problem._replace(**{name: tree for name, (tree, _) in fields.items()})
    return Batch(problem, shape, tuple(mark.axes for mark in jax.tree.leaves(marks)))


def starts_and_boxes(layout: Layout, batch: Batch) -> tuple[Array, Box]:
    """Flat, for each problem of the batch."""

    def one(index: Array) -> tuple[Array, Box]:
        problem = batch.take(index)
        x = layout.flatten(problem.x0)
        return x, Box.open(x) if problem.bounds is None else Box.of(problem.bounds, layout)

    return batch.unflatten(jax.vmap(one)(jnp.arange(batch.count, dtype=jnp.int32)))
