"""Batches of solves inside an outer iteration, as for profiles and shared parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvq._common.arrays import PyTree
from jaxvq._common.layout import Layout
from jaxvq._engines.batch import Batch
from jaxvq._engines.choose import Engine
from jaxvq._engines.passes import solve
from jaxvq._engines.transformations import transformable
from jaxvq._solvers.box import Box
from jaxvq._solvers.program import Program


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
    marks = batch.map(lambda _, axes: _Marked(axes))._replace(
        **{
            name: jax.tree.map(lambda _, a=a: _Marked(a), tree)
            for name, (tree, a) in fields.items()
        }
    )
    problem = batch.problem._replace(**{name: tree for name, (tree, _) in fields.items()})
    return Batch(problem, shape, tuple(mark.axes for mark in jax.tree.leaves(marks)))


class _Marked:
    def __init__(self, axes: tuple[int, ...]) -> None:
        self.axes = axes


def over(function: Callable[..., Any], rank: int) -> Callable[..., Any]:
    """`function`, mapped over so many axes in front."""
    return function if rank == 0 else jax.vmap(over(function, rank - 1))


def starts_and_boxes(layout: Layout, batch: Batch) -> tuple[Array, Box]:
    """Flat, for each problem of the batch."""

    def one(index: Array) -> tuple[Array, Box]:
        problem = batch.take(index)
        x = layout.flatten(problem.x0)
        far = jnp.full_like(x, jnp.inf)
        return x, Box(-far, far) if problem.bounds is None else Box.of(problem.bounds, layout)

    return batch.unflatten(jax.vmap(one)(jnp.arange(batch.count, dtype=jnp.int32)))
