"""Running searches: each round of them all is one batched solve."""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvq._common.arrays import over, select, zeros_like
from jaxvq._engines import Batch, Engine, solve
from jaxvq._engines.batch import transformable
from jaxvq._engines.progress import next_slice, progress_bar
from jaxvq._search import rounds
from jaxvq._search.minima import Minima
from jaxvq._search.pruning import Cutoffs
from jaxvq._search.region import derive
from jaxvq._search.rounds import FEWEST_ROUNDS, MOST, Limits, Search, SearchPlan
from jaxvq._search.walkers import Hops
from jaxvq._solvers.program import Program, final


def find(
    program: Program,
    plan: SearchPlan,
    engine: Engine,
    batch: Batch,
    limits: Limits,
    seed: Array,
    progress: bool,
) -> Minima:
    """A search for each problem of the batch, which has one dimension or none."""
    search = program.jit(_start, plan)(batch, seed)
    advance = functools.partial(_round_on_the_host, program, plan, engine, batch, limits)
    if isinstance(engine, str):
        advance = functools.partial(program.jit(_advance, plan, engine), batch, limits)
        if batch._replace(problem=(batch.problem, limits, seed)).is_traced:
            return advance(search, np.int32(MOST))[1]
        _check_kernel(program, plan, engine, batch, limits, search)
    total = None if limits.solves == MOST else int(limits.solves) * batch.count
    count = FEWEST_ROUNDS
    with progress_bar(total, progress, "solves") as show:
        while True:
            began = time.perf_counter()
            search, minima = advance(search, np.int32(count))
            show(int(np.asarray(search.tally.solves, np.int64).sum()))
            if np.all(search.done):
                return minima
            count = next_slice(count, began)


def _check_kernel(
    program: Program, plan: SearchPlan, engine: str, batch: Batch, limits: Limits, search: Any
) -> None:
    """A kernel is compared with JAX only in an eager call, so a new search makes one."""
    key = "checked", plan, engine, jax.tree.structure(batch)
    if key not in program.compiled and engine != "xla" and batch.count:
        solve(program, program.jit(_ask, plan)(batch, limits, search)[1], engine)
        program.compiled[key] = True


def _start(program: Program, plan: SearchPlan, batch: Batch, seed: Array) -> Search:
    def one(index: Array) -> Search:
        problem, inner = batch.take(index), getattr(program, "inner", program)
        shapes = jax.eval_shape(lambda p: final(inner.result(p, inner.start(p))), problem)
        own = derive(derive(jnp.uint32(0), seed), index)
        return rounds.first_search(plan, problem.x0, problem.bounds, own, zeros_like(shapes))

    with jax.numpy_rank_promotion("allow"):
        return over(one, len(batch.shape))(
            jnp.arange(batch.count, dtype=jnp.int32).reshape(batch.shape)
        )


def _advance(
    program: Program,
    plan: SearchPlan,
    engine: str,
    batch: Batch,
    limits: Limits,
    search: Search,
    count: Array,
) -> tuple[Search, Minima]:
    """At most `count` rounds."""
    run = functools.partial(solve, program, engine=engine)

    def one_round(carry: tuple[Array, Search]) -> tuple[Array, Search]:
        made, search = carry
        hops, lanes = _ask(program, plan, batch, limits, search)
        results = transformable(run, lambda run: run, lanes)
        return made + 1, _tell(program, plan, batch, limits, search, hops, results)

    _, search = lax.while_loop(
        lambda carry: (carry[0] < count) & ~jnp.all(carry[1].done),
        one_round,
        (jnp.int32(0), search),
    )
    return search, _minima_of_each(program, plan, batch, search)


def _round_on_the_host(
    program: Program,
    plan: SearchPlan,
    engine: Engine,
    batch: Batch,
    limits: Limits,
    search: Search,
    _: Any,
) -> tuple[Search, Minima]:
    hops, lanes = program.jit(_ask, plan)(batch, limits, search)
    search = program.jit(_tell, plan)(batch, limits, search, hops, solve(program, lanes, engine))
    return search, program.jit(_minima_of_each, plan)(batch, search)


def _tell(_: Program, plan: SearchPlan, batch: Batch, limits: Limits, *round: Any) -> Search:
    with jax.numpy_rank_promotion("allow"):
        return over(functools.partial(rounds.finish_round, plan, limits), len(batch.shape))(*round)


def _minima_of_each(_: Program, plan: SearchPlan, batch: Batch, search: Search) -> Minima:
    return over(functools.partial(_minima, plan), len(batch.shape))(search)


def _ask(
    program: Program, plan: SearchPlan, batch: Batch, limits: Limits, search: Search
) -> tuple[Hops, Batch]:
    """The batch with one more dimension, along which the walkers lie."""

    def ask(search: Search) -> tuple[Hops, Cutoffs, Any]:
        hops, cutoffs = rounds.propose_round(plan, limits, search)
        return hops, cutoffs, jax.vmap(plan.layout.unflatten)(hops.x)

    with jax.numpy_rank_promotion("allow"):
        hops, cutoffs, starts = over(ask, len(batch.shape))(search)
    own = {"x0": starts} | ({"x_scale": hops.scale} if batch.problem.x_scale is None else {})
    every = functools.partial(jax.tree.map, lambda _: range(len(batch.shape) + 1))
    axes = batch.map(lambda _, axes: range(len(axes)))._replace(**every(own))
    return hops, Batch(
        batch.problem._replace(**own, cutoffs=cutoffs),
        (*batch.shape, plan.width),
        tuple(map(tuple, jax.tree.leaves((axes, every(cutoffs))))),
    )


def _minima(plan: SearchPlan, search: Search) -> Minima:
    kept, tally = search.kept, search.tally
    count = jnp.sum(jnp.isfinite(kept.value), dtype=jnp.int32)
    return Minima(
        x=jax.vmap(plan.layout.unflatten)(kept.x),
        fun=kept.value,
        count=count,
        hits=kept.hits,
        solves=tally.solves,
        nfev=tally.nfev,
        confirmations=tally.confirmations,
        lowest=select(count > 0, search.lowest, search.lowest_failure),
        lowest_failure=search.lowest_failure,
    )
