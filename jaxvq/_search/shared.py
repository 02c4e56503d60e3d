"""A fit whose curves have some parameters in common, in time and memory that are linear.

For given shared values each curve is an ordinary fit. Its own parameters are then eliminated from
its Gauss–Newton model, which leaves a small one for the shared values: variable projection, in
Kaufman's form (BIT 15, 1975, 49–57).
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvq._common.arrays import PyTree, matmul, matvec, promoting, select
from jaxvq._common.layout import Layout
from jaxvq._engines import Batch, Engine
from jaxvq._engines.passes import inner_solve, iterate, starts_and_boxes, with_fields
from jaxvq._solvers.box import Box
from jaxvq._solvers.covariance import marked
from jaxvq._solvers.endings import Ending, first_ending, status_of
from jaxvq._solvers.least_squares.descent import RUNNING
from jaxvq._solvers.least_squares.fit import Fit
from jaxvq._solvers.least_squares.linearization import (
    Linearization,
    linearize,
    rank_cutoff,
    sizes_of,
)
from jaxvq._solvers.least_squares.program import Fitting
from jaxvq._solvers.least_squares.triangle import reciprocal, solve_upper, triangle
from jaxvq._solvers.least_squares.uncertainty import uncertainty
from jaxvq._solvers.program import Problem, Program

# The step that may remain, in standard errors.
_NEGLIGIBLE = 1e-5

_MOST_ROUNDS, _MOST_DAMPING = 300, 1e12


class Models(NamedTuple):
    """One curve's, with the shared parameters free."""

    x: PyTree
    for_steps: Linearization
    for_errors: Linearization
    deviation: Array


class Linearizing(Fitting):
    """One evaluation, which gives the `Models` at the start."""

    def passes(self, problem: Problem, is_traced: bool) -> list[Program]:
        return [self]

    def start(self, problem: Problem) -> Any:
        blank = Linearization.blank(self.layout.flatten(problem.x0))
        return jnp.bool_(False), Models(problem.x0, blank, blank, blank.misfit)

    def ask(self, problem: Problem, state: Any) -> Array:
        return self.layout.flatten(problem.x0)

    def step(self, problem: Problem, state: Any) -> Any:
        x = self.ask(problem, state)
        points, rows = self.objective.evaluate(x, problem.inputs)
        model = linearize(
            x, points, rows, self.loss, self.box(problem), self.eps, False, sizes_of(points)
        )
        free, deviation, _ = self.for_errors(problem, x, points, rows)
        deviation = jnp.zeros_like(model.misfit) if deviation is None else deviation
        return jnp.bool_(True), Models(problem.x0, model, free, deviation)

    def result(self, problem: Problem, state: Any) -> Any:
        return state[1]

    def evidence(self, problem: Problem, result: Any) -> tuple[PyTree, PyTree]:
        found = self.step(problem._replace(x0=result.x), None)[1].for_steps
        return (result.for_steps.misfit, result.for_steps.scale), (found.misfit, found.scale)

    def done(self, state: Any) -> Array:
        return state[0]


@dataclasses.dataclass(frozen=True)
class Split:
    """Which entries of a curve's vector are its own, and which are shared."""

    layout: Layout
    own: tuple[int, ...]
    shared: tuple[int, ...]
    cutoff: float
    eps: float

    @property
    def mask(self) -> np.ndarray:
        return np.isin(np.arange(self.layout.size), self.shared)[None]

    def parts(self, array: Array) -> tuple[Array, Array]:
        return array[..., np.array(self.own, int)], array[..., np.array(self.shared)]

    def joined(self, own: Array, shared: Array) -> Array:
        return jnp.concatenate([own, shared], -1)[..., np.argsort(self.own + self.shared)]


class Reduced(NamedTuple):
    """One curve's model without its own parameters, in units of its columns."""

    own: Array
    """The triangular factor of its own."""
    response: Array
    """How they move against the shared ones."""
    rows: Array
    """What is left of the shared columns."""
    pull: Array


class Outer(NamedTuple):
    fit: Fit
    """At the accepted shared values."""
    models: Models
    trial: Array
    predicted: Array
    damping: Array
    rounds: Array
    nit: Array
    nfev: Array
    ending: Array
    goes_on: Array


def fit_shared(
    program: Fitting, batch: Batch, engine: Engine, places: list[int], guess: Fit | None
) -> Fit:
    """`places` are those of the shared entries. A `guess` has a fit of each curve alone."""
    layout, points = program.layout, program.objective.outputs[0].prediction.size
    own = tuple(k for k in range(layout.size) if k not in places)
    split = Split(layout, own, tuple(places), rank_cutoff(program.eps, points), program.eps)
    linearizing = Linearizing(*(getattr(program, a.name) for a in dataclasses.fields(program)))
    first, box = _first(split, batch, guess)

    def at(x: Array) -> tuple[Fit, Models]:
        x0, fixed, freed = _posed(split, x, box)
        inner = with_fields(batch, batch.shape, x0=(x0, (0,)), bounds=(fixed, (0,)))
        fit = inner_solve(program, inner, engine)
        there = with_fields(batch, batch.shape, x0=(fit.x, (0,)), bounds=(freed, (0,)))
        return fit, inner_solve(linearizing, there, engine)

    def step(outer: Outer) -> Outer:
        return _advanced(split, outer, *at(outer.trial), first, box)

    fit, models = at(first)
    outer = iterate(step, _advanced(split, None, fit, models, first, box), batch.is_traced)
    return _with_errors(split, outer, box)


def _compiled(function: Any) -> Any:
    @functools.wraps(function)
    def with_broadcasting(*arguments: Any) -> Any:
        with jax.numpy_rank_promotion("allow"):
            return promoting(function)(*arguments)

    return jax.jit(with_broadcasting, static_argnums=0)


@_compiled
def _first(split: Split, batch: Batch, guess: Fit | None) -> tuple[Array, Box]:
    """A shared value starts at the median of the curves', inside the bounds of them all."""
    # Without the barrier, XLA would fold the reductions of open bounds for seconds.
    x, box = lax.optimization_barrier(starts_and_boxes(split.layout, batch))
    values = x
    if guess is not None:
        found, errors = map(jax.vmap(split.layout.flatten), (guess.x, guess.stderr))
        is_sound = guess.success & jnp.all(errors < jnp.inf, axis=1)
        x, values = (jnp.where(is_sound[:, None], found, a) for a in (x, jnp.nan))
    middle = jnp.nanmedian(values, axis=0)
    middle = jnp.where(jnp.isnan(middle), jnp.nanmedian(x, axis=0), middle)
    common = box.lower.max(axis=0), box.upper.min(axis=0)
    box = Box(*(jnp.where(split.mask, a, b) for a, b in zip(common, box, strict=True)))
    return box.project(jnp.where(split.mask, middle, x)), box


@_compiled
def _posed(split: Split, x: Array, box: Box) -> tuple[PyTree, PyTree, PyTree]:
    """The starts, bounds that fix the shared values, and bounds that leave them free."""
    unflatten, is_free = jax.vmap(split.layout.unflatten), split.mask & (box.lower < box.upper)
    fixed = (jnp.where(split.mask, x, side) for side in box)
    freed = (jnp.where(is_free, far, a) for far, a in zip((-np.inf, np.inf), box, strict=True))
    return unflatten(x), tuple(map(unflatten, fixed)), tuple(map(unflatten, freed))


def _reduced(split: Split, model: Linearization) -> Reduced:
    (own, shared), k = split.parts(model.factor), len(split.own)
    pulls = split.parts(model.gradient * model.misfit)
    if k == 0:
        return Reduced(own[:0], shared[:0], shared, pulls[1])
    top = triangle(jnp.concatenate([own, shared], 1).T, jnp.full(k, split.cutoff, own.dtype))
    is_firm = jnp.diagonal(top) > 0
    upper = jnp.where(is_firm[:, None], top[:, :k], jnp.eye(k, dtype=own.dtype))
    response = solve_upper(upper, top[:, k:])
    rows, pull = shared - matmul(own, response), pulls[1] - matvec(response.T, pulls[0])
    return Reduced(top[:, :k], response, rows, pull)


def _pooled(
    split: Split, models: Linearization, used: Array
) -> tuple[Reduced, Array, Array, Array]:
    """Each curve's model, the shared columns' lengths, and in those units their matrix and pull."""
    reduced = jax.vmap(functools.partial(_reduced, split))(models)
    scales = jnp.where(used[:, None], split.parts(models.scale)[1], 0)
    shares = scales * reciprocal(scales.max(axis=0))
    unit = scales.max(axis=0) * jnp.sqrt(jnp.sum(shares**2, axis=0))
    shares = scales * reciprocal(unit)
    rows = jnp.where(used[:, None, None], reduced.rows * shares[:, None, :], 0)
    rows = rows.reshape(-1, unit.size)
    pull = jnp.sum(jnp.where(used[:, None], reduced.pull * shares, 0), axis=0)
    return reduced, unit, matmul(rows.T, rows), pull


def _inverse(split: Split, matrix: Array, free: Array, damping: Any) -> tuple[Array, Array]:
    """On the free variables, without what is rounding, and which variables that leaves open."""
    both = free[:, None] & free[None, :]
    values, vectors = jnp.linalg.eigh(
        jnp.where(both, matrix, jnp.eye(free.size, dtype=matrix.dtype))
    )
    is_firm = values > jnp.maximum(
        16 * split.cutoff**2, 8 * split.eps * jnp.max(jnp.where(both, matrix, 0))
    )
    inverse = matmul(vectors * jnp.where(is_firm, 1 / (values + damping), 0), vectors.T)
    return jnp.where(both, inverse, 0), jnp.sum(vectors**2 * ~is_firm, axis=1) > 1e-4


@_compiled
def _advanced(
    split: Split, last: Outer | None, fit: Fit, models: Models, first: Array, box: Box
) -> Outer:
    """Judge the trial by the curves that were in the fit, and name the next."""
    damping, rounds, nit = jnp.asarray(1e-6, first.dtype), jnp.int32(0), jnp.int32(0)
    nfev = fit.nfev + 1
    if last is not None:
        before = last.models.for_steps
        changes = jnp.where(last.fit.success, last.fit.cost - fit.cost, 0)
        noise = jnp.where(
            last.fit.success, jax.vmap(lambda a: a.noise)(before) * before.misfit**2, 0
        )
        fall, noise = jnp.sum(changes), 4 * jnp.sum(noise)
        below_rounding = (last.predicted <= noise) & (fall >= -noise)
        is_accepted = ((fall > 1e-4 * last.predicted) | below_rounding) & jnp.any(fit.success)
        is_good = below_rounding | (fall > last.predicted / 2)
        damping = jnp.where(is_good, last.damping / 10, last.damping)
        damping = jnp.where(is_accepted, damping, 10 * last.damping + 1e-4)
        fit, models = select(is_accepted, (fit, models), (last.fit, last.models))
        rounds, nit, nfev = last.rounds + 1, last.nit + is_accepted, last.nfev + nfev

    model, used = models.for_steps, fit.success
    reduced, unit, matrix, pull = _pooled(split, model, used)
    theta, inner = split.parts(model.x[0])[1], Box(*(split.parts(a[0])[1] for a in box))
    free = ~inner.blocks(theta, -pull) | (pull == 0) & (inner.lower < inner.upper)
    sizes = jnp.diag(damping * jnp.diagonal(matrix))
    newton, damped = (
        matvec(_inverse(split, a, free, 0)[0], pull) for a in (matrix, matrix + sizes)
    )
    target = inner.project(theta - damped * reciprocal(unit))
    step = (target - theta) * unit

    own, scales = split.parts(model.x)[0], split.parts(model.scale)
    moves = jnp.sum(reduced.response * (scales[1] * (target - theta))[:, None, :], axis=2)
    own = jnp.where(used[:, None], own - moves * reciprocal(scales[0]), split.parts(first)[0])
    trial = box.project(split.joined(own, jnp.broadcast_to(target, (len(own), target.size))))

    squares = jnp.where(used, model.misfit**2, 0)
    variance = jnp.sum(squares) / jnp.maximum(jnp.sum(fit.dof * used), 1)
    left, tolerance = jnp.sum(newton * pull), max(_NEGLIGIBLE, 4 * split.eps**0.5)
    rounding = jnp.sum(jnp.where(used, model.rounding * model.misfit, 0) ** 2)
    has_converged = left <= jnp.maximum(tolerance**2 * variance, 4 * rounding)
    # A parameter that could not change the fit by an error, were it doubled, has lost its effect.
    effect = unit * jnp.maximum(jnp.abs(theta), jnp.abs(split.parts(first[0])[1]))
    is_idle = jnp.any(free & ~(effect > 1e-6 * jnp.sqrt(variance)) & ((theta != 0) | (unit == 0)))
    outcomes = [
        (~jnp.any(used), Ending.BAD_START),
        (has_converged & is_idle, Ending.PLATEAU),
        (has_converged, Ending.SETTLED),
        (damping > _MOST_DAMPING, Ending.NO_DESCENT),
        (rounds >= _MOST_ROUNDS, Ending.MAX_STEPS),
    ]
    ending = first_ending(outcomes, RUNNING)
    predicted = jnp.abs(jnp.sum(step * (pull + matvec(matrix, step) / 2)))
    counts = rounds, nit, nfev
    return Outer(fit, models, trial, predicted, damping, *counts, ending, ending == RUNNING)


@functools.partial(jax.jit, static_argnums=0)
@promoting
def _with_errors(split: Split, outer: Outer, box: Box) -> Fit:
    """Those of the dense fit: the noise is pooled, and all include the shared values' doubt."""
    with jax.numpy_rank_promotion("allow"):
        fit, model, used = outer.fit, outer.models.for_errors, outer.fit.success
        reduced, unit, matrix, _ = _pooled(split, model, used)
        is_fixed = split.parts(box.lower[0] == box.upper[0])[1]
        inverse, is_open = _inverse(split, matrix, ~is_fixed, 0)
        dof = jnp.sum(fit.dof * used)
        squares, robust = jnp.sum(jnp.where(used, model.misfit**2, 0)), outer.models.deviation
        deviation = jnp.sqrt(squares / (dof - jnp.sum(~is_fixed)))
        # Where each curve has an estimate of its own, or the noise is known, their mean serves.
        is_known = used & (robust > 0) & (robust < jnp.inf)
        mean = jnp.sum(jnp.where(is_known, robust, 0)) / jnp.sum(is_known)
        deviation = jnp.where(jnp.any(is_known), mean, deviation)
        ending = jnp.where(used, outer.ending, fit.ending)

    def one(model: Linearization, reduced: Reduced, ending: Array) -> tuple[Array, Array]:
        k, (scale, scales) = len(split.own), split.parts(model.scale)
        success, held = ending == Ending.SETTLED.value, split.parts(model.held)[0]
        alone, errors = jnp.zeros((0, 0), scale.dtype), scale
        if k:
            own = model._replace(x=scale, scale=scale, held=held, factor=reduced.own)
            alone, errors, _ = uncertainty(own, split.cutoff, deviation, success)
        lift = reduced.response * reciprocal(scale)[:, None] * (scales * reciprocal(unit))[None, :]
        lift = deviation * jnp.concatenate([-lift, jnp.diag(reciprocal(unit))])
        total = jnp.pad(alone, (0, unit.size)) + matmul(matmul(lift, inverse), lift.T)
        is_linked = jnp.any((jnp.abs(reduced.response) > 1e-4) & is_open[None, :], axis=1)
        unknown = jnp.concatenate([jnp.isinf(errors) | is_linked, is_open]) | ~success
        total = marked(
            total, unknown | ~(deviation < jnp.inf), jnp.append(held, is_fixed) & success
        )
        order = np.argsort(split.own + split.shared)
        return total[order][:, order], jnp.sqrt(jnp.diagonal(total))[order]

    covariance, stderr = jax.vmap(one)(model, reduced, ending)
    x, unflatten = outer.models.for_steps.x, jax.vmap(split.layout.unflatten)
    sides = jnp.where(x <= box.lower, -1, x >= box.upper).astype(x.dtype)
    return fit._replace(
        covariance=covariance,
        stderr=unflatten(stderr),
        active_mask=jax.tree.map(lambda a: a.astype(jnp.int32), unflatten(sides)),
        nit=jnp.full_like(fit.nit, outer.nit),
        nfev=outer.nfev,
        ending=ending,
        status=status_of(ending),
    )
