"""Chosen curves, each fitted from a chosen start, and which of their fits is the answer."""

import functools
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxvq._common.arrays import PyTree
from jaxvq._engines import Batch, run, solve
from jaxvq._solvers.endings import Ending, Status, is_success
from jaxvq._solvers.least_squares.fit import Fit
from jaxvq._solvers.program import final

if TYPE_CHECKING:
    from jaxvq._api.fitting import Posed

Ends = np.ndarray
"""A record for each solve: the fields of its `Fit`, with those that are like `x` as vectors."""

_LIKE_X = "x", "stderr", "active_mask"
_FIELDS = *_LIKE_X, "covariance", "cost", "dof", "nit", "nfev", "status", "ending"

# The most numbers of the data that are copied for one call.
_MOST_COPIED = 2**24

_NO_LIMIT = 2**30

# The χ² that rounding may gain, where it moves a parameter by a standard error.
_LUCK = 100


class Trials:
    def __init__(self, posed: "Posed") -> None:
        self._posed, self._layout = posed, posed.program.objective.layout
        self._problem = jax.tree.map(np.asarray, posed.batch.problem._replace(solver=None))
        self._varies = posed.batch.map(lambda _, axes: bool(axes))
        self.count, self.dtype = posed.batch.count, self._layout.dtype
        self.plain = self._vectors(self._problem.x0, self._varies.x0)
        sides = self._problem.bounds and map(
            self._vectors, self._problem.bounds, self._varies.bounds
        )
        self.lower, self.upper = sides or (
            np.broadcast_to(a, self.plain.shape) for a in (-np.inf, np.inf)
        )
        limit = posed.batch.problem.solver.maxfev
        self._limit = _NO_LIMIT if limit is None else int(limit)
        pairs = zip(*map(jax.tree.leaves, (self._problem.inputs, self._varies.inputs)), strict=True)
        copied = sum(leaf[0].size for leaf, varies in pairs if varies)
        self._most = _padded(max(_MOST_COPIED // max(copied, 256), 1))

    def solve(
        self, curves: np.ndarray | None, starts: np.ndarray, limit: int | None = _NO_LIMIT
    ) -> Ends:
        """Each with at most `limit` evaluations. None stands for all curves, in their order.

        Only without a limit is an end certified. Otherwise a seeming minimum is taken for one.
        """
        if curves is None and self.count > _padded(1):
            return self._run(slice(None), starts, limit)
        curves, found = np.arange(self.count) if curves is None else curves, []
        for first in range(0, len(curves), self._most):
            part, some = (a[first : first + self._most] for a in (curves, starts))
            # A few sizes serve all calls. A start that is NaN ends at once.
            padding = _padded(len(part)) - len(part)
            some = np.concatenate([some, np.full((padding, some.shape[1]), np.nan)])
            found.append(
                self._run(np.append(part, [0] * padding).astype(int), some, limit)[: len(part)]
            )
        return np.concatenate(found)

    def from_the_plain_start(self) -> Ends:
        """For one curve, to the last bit what a fit without a search gives."""
        if self._posed.batch.shape:
            return self.solve(None, self.plain)
        return _as_ends(jax.tree.map(lambda a: np.asarray(a)[None], self._posed.solve()))

    def go_on(self, curves: np.ndarray, ends: Ends, limit: int = _NO_LIMIT) -> Ends:
        """The same, with those that a limit has cut short solved further."""
        if not (chosen := np.flatnonzero(is_cut_short(ends))).size:
            return ends
        further, ends = self.solve(curves[chosen], ends["x"][chosen], limit), ends.copy()
        ends[chosen] = _continued(ends[chosen], further)
        return ends

    def fit(self, ends: Ends) -> Fit:
        """From an end for each curve."""
        if (curves := np.flatnonzero(_is_unchecked(ends))).size:
            ends[curves] = _continued(ends[curves], self.solve(curves, ends["x"][curves], None))
        fields: dict[str, Any] = {name: np.ascontiguousarray(ends[name]) for name in _FIELDS}
        fields |= {name: self._tree(fields[name]) for name in _LIKE_X}
        shape = self._posed.batch.shape
        return jax.device_put(jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), Fit(**fields)))

    def _run(self, curves: Any, starts: np.ndarray, limit: int | None) -> Ends:
        is_batch, given = self._posed.batch.shape != (), self._posed.batch.problem
        varies = self._varies._replace(solver=None)
        problem = jax.tree.map(lambda a, own: a[curves] if own else a, self._problem, varies)
        with np.errstate(over="ignore"):
            x0 = jax.tree.map(lambda a, like: a.astype(like.dtype), self._tree(starts), given.x0)
        solver = given.solver._replace(maxfev=np.int32(min(limit or _NO_LIMIT, self._limit)))
        varies = varies._replace(
            x0=jax.tree.map(lambda _: True, x0), solver=jax.tree.map(lambda _: False, solver)
        )
        axes = tuple((0,) * flag for flag in jax.tree.leaves(varies))
        batch = Batch(problem._replace(x0=x0, solver=solver), (len(starts),), axes)
        progress = self._posed.progress and is_batch and isinstance(curves, slice)
        found = (run if limit else solve)(self._posed.program, batch, self._posed.engine, progress)
        return _as_ends(final(found))

    def _tree(self, vectors: np.ndarray) -> PyTree:
        parts = np.split(vectors, np.cumsum(self._layout.sizes)[:-1], axis=1)
        pairs = zip(parts, self._layout.shapes, strict=True)
        return self._layout.treedef.unflatten(a.reshape(len(a), *shape) for a, shape in pairs)

    def _vectors(self, tree: PyTree, varies: PyTree) -> np.ndarray:
        """A row for each curve."""
        flags = jax.tree.leaves(varies)
        rows = self.count if any(flags) else 1
        pairs = zip(jax.tree.leaves(tree), self._layout.shapes, strict=True)
        vectors = _joined([np.broadcast_to(leaf, (rows, *shape)) for leaf, shape in pairs])
        return np.broadcast_to(vectors, (self.count, self._layout.size))


def _as_ends(fit: Fit) -> Ends:
    fields = jax.tree.map(np.asarray, {name: getattr(fit, name) for name in _FIELDS})
    fields |= {name: _joined(jax.tree.leaves(fields[name])) for name in _LIKE_X}
    fields["misfit"] = _misfit(fields)
    ends = np.empty(len(fit.cost), [(name, a.dtype, a.shape[1:]) for name, a in fields.items()])
    for name, array in fields.items():
        ends[name] = array
    return ends


def _joined(leaves: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], axis=1)


def _padded(count: int) -> int:
    bits = max(count - 1, 15).bit_length()
    return 2 ** (bits + bits % 2 if bits < 12 else bits)


def _continued(ends: Ends, further: Ends) -> Ends:
    for count in "nit", "nfev":
        further[count] += ends[count]
    return further


def _is_unchecked(ends: Ends) -> np.ndarray:
    return (ends["ending"] == Ending.UNCHECKED) | (ends["ending"] == Ending.STALLED)


def is_cut_short(ends: Ends) -> np.ndarray:
    return ends["ending"] == Ending.MAX_STEPS


def succeeded(ends: Ends) -> np.ndarray:
    return np.asarray(is_success(ends["status"])) | (ends["ending"] == Ending.UNCHECKED)  # type: ignore[arg-type]


def misfits(ends: Ends) -> np.ndarray:
    return ends["misfit"]


def _misfit(fields: dict[str, np.ndarray]) -> np.ndarray:
    """√(2·cost), or infinity, and more by what the rounding of x may have gained by luck.

    Otherwise one of a wave's many huge aliases would fit best.
    """
    cost, x, stderr = fields["cost"].astype(float), fields["x"], fields["stderr"]
    # NumPy reduces a short last axis slowly.
    sharpness = functools.reduce(np.maximum, (np.abs(x) / np.where(stderr > 0, stderr, np.inf)).T)
    luck = _LUCK * np.finfo(fields["cost"].dtype).eps * sharpness / np.maximum(fields["dof"], 1)
    is_void = np.isnan(cost) | (fields["status"] == Status.NOT_FINITE.value)
    return np.where(is_void, np.inf, np.sqrt(2 * cost * (1 + np.fmin(luck, 1))))


# A failure is the answer only if it fits better than any success by this much χ².
_SIGNIFICANT = 10

# Fits within this much χ² are the same but for a symmetry, which rounded inputs may blur.
_SAME = 1e-3

# A negative number counts as so many times its size. So a phase is near 0, and a height positive.
_NEGATIVE_WEIGHT = 3


def misfit_rounding(ends: Ends, length: np.ndarray | float) -> np.ndarray:
    """What rounding may do to the misfit, for weighted data of this length."""
    return float(np.finfo(ends["cost"].dtype).eps) ** 0.8 * (length + misfits(ends))


def is_as_good(ends: Ends, others: Ends, length: np.ndarray | float, chi2: float = 0) -> np.ndarray:
    """Whether `others` fit no better by more than rounding, and by more than so much χ²."""
    slack = np.sqrt(1 + chi2 / np.maximum(others["dof"], 1))
    return misfits(ends) <= misfits(others) * slack + misfit_rounding(others, length)


def stands(ends: Ends, others: Ends, length: np.ndarray | float) -> np.ndarray:
    """Whether each of `ends` is the answer, against its rival."""
    ours, theirs = succeeded(ends), succeeded(others)
    holds_out = is_as_good(ends, others, length, _SIGNIFICANT)
    prevails = ~is_as_good(others, ends, length, _SIGNIFICANT)
    return np.where(
        ours == theirs, is_as_good(ends, others, length), np.where(ours, holds_out, prevails)
    )


def equals(ends: Ends, best: Ends, length: np.ndarray | float) -> np.ndarray:
    return succeeded(ends) & is_as_good(ends, best, length, _SAME)


def best_of(ends: Ends, length: float) -> Ends:
    """The best of one curve's ends, and of equal ones the plainest. It keeps its first axis."""
    ends = ends[np.argsort(misfits(ends), kind="stable")]
    best = ends[succeeded(ends)][:1]
    if not (len(best) and stands(best, ends[:1], length)[0]):
        return ends[:1]
    same = ends[equals(ends, best, length)]
    unknown = np.isinf(same["stderr"]).sum(axis=1)
    same = same[unknown == unknown.min()]
    return same[[np.argmin(implausibility(same))]]


def implausibility(ends: Ends) -> np.ndarray:
    """The parameters' sizes in units of their effects, for fits that are equally good.

    An alias has the same effect as its frequency and is larger. As a period it is smaller, and has
    a far greater effect. So either way the slowest wave is the least odd.
    """
    errors = ends["stderr"] / np.sqrt(ends["cost"])[:, None]
    is_known = np.isfinite(errors) & (errors > 0)
    # Data that are met to the last bit give no errors. Another of the fits then lends its own.
    lent = np.where(is_known, errors, 0).max(axis=0)
    lent = np.where(lent > 0, lent, np.abs(ends["x"]).min(axis=0) + np.finfo(errors.dtype).tiny)
    sizes = (
        np.where(ends["x"] < 0, -_NEGATIVE_WEIGHT, 1) * ends["x"] / np.where(is_known, errors, lent)
    )
    return np.sum(np.where(np.isinf(ends["stderr"]).all(axis=0), 0, sizes), axis=1)
