"""A `vmap` for tiles. The solver's maths knows nothing of how XLA fuses: that is all here.

The function is traced for one lane, and mapped one equation at a time. That allows three things
which `jax.vmap` does not do:

- The lane axis stays where the tiling wants it. `jax.vmap` moves it to the front at the first
  broadcast, and then pays for a transposition of the state on every step.
- A branch that no lane takes is skipped, where the host does not have to wait for the answer.
- A value that many kernels read is computed once, where XLA would copy its arithmetic into each.
"""

import collections
import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Literal

from jaxvq._common import jaxprs
from jaxvq._common.arrays import PyTree
from jaxvq._engines import tuning
from jaxvq._engines.tuning import Tiling

# The elementwise operations that often mix scalars, vectors and shared values.
_BROADCASTING = {"add", "add_any", "sub", "mul", "div", "max", "min", "pow", "select_n"}
_BROADCASTING |= {"and", "or", "eq", "ne", "lt", "le", "gt", "ge"}

# XLA does not copy these into the kernels that read their results.
_NEVER_COPIED = ("reduce", "div", "sqrt", "rsqrt", "exp", "log", "dot_general", "cond", "while")


def side_by_side(function: Callable[..., Any], tiling: Tiling, mapped: PyTree, *args: Any) -> Any:
    """`function(*args)` in every lane. `mapped` says of each leaf whether it has a lane axis."""
    leaves, treedef = jax.tree.flatten(args)
    lanes = _Lanes(tiling)
    one_lane = [
        jax.ShapeDtypeStruct(
            lanes.without(a.shape) if has else a.shape, a.dtype, weak_type=a.weak_type
        )
        for a, has in zip(map(jax.typeof, leaves), jax.tree.leaves(mapped), strict=True)
    ]
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(
        *jax.tree.unflatten(treedef, one_lane)
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), lanes.run_for_all(closed, *leaves))


class _Lanes:
    """Evaluates jaxprs. A value has lanes if it has one axis more than its variable."""

    def __init__(self, tiling: Tiling) -> None:
        self.width, self.axis, self.on_cpu = tiling.width, tiling.axis, tiling.burst == 1
        self.copied: dict[int, tuple[Any, frozenset[int]]] = {}
        """By a value's `id`: the value, and the equations that XLA would repeat for each reader."""

    def without(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape[:-1] if self.axis else shape[1:]

    def run_for_all(self, closed: Any, *values: Any) -> list[Array]:
        """The results, each with lanes whether or not it depends on them."""
        results = zip(self.run(closed, values), closed.out_avals, strict=True)
        return [self.spread(value, range(aval.ndim), aval.shape) for value, aval in results]

    def run(self, closed: Any, values: Sequence[Any]) -> list[Any]:
        jaxpr = closed.jaxpr
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *values], strict=True))
        readers = collections.Counter(id(atom) for e in jaxpr.eqns for atom in e.invars)
        readers.update(map(id, jaxpr.outvars))

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, Literal) else known[atom]

        for equation in jaxpr.eqns:
            operands = list(map(read, equation.invars))
            with equation.ctx.manager:
                results = self.apply(equation, operands)
            copied = self.behind(equation, operands)
            for variable, value in zip(equation.outvars, results, strict=True):
                much_read = readers[id(variable)] > 1 and jnp.ndim(value) > variable.aval.ndim
                if self.on_cpu and much_read and len(copied) >= tuning.LONGEST_COPIED:
                    value = _once(value)
                else:
                    self.copied[id(value)] = value, copied
                known[variable] = value
        return list(map(read, jaxpr.outvars))

    def behind(self, equation: Any, operands: list[Any]) -> frozenset[int]:
        if equation.primitive.name.startswith(_NEVER_COPIED):
            return frozenset()
        earlier = (self.copied[id(a)][1] for a in operands if id(a) in self.copied)
        return frozenset([id(equation)]).union(*earlier)

    def apply(self, equation: Any, values: list[Any]) -> Sequence[Any]:
        name, params = equation.primitive.name, equation.params
        ranks = [atom.aval.ndim for atom in equation.invars]
        axes = [self.axis if jnp.ndim(a) > r else None for a, r in zip(values, ranks, strict=True)]
        bind = functools.partial(jaxprs.bind, equation)
        if all(axis is None for axis in axes):
            return bind(*values)
        if name == "jit":
            return self.run(params["jaxpr"], values)
        two_ways = name == "cond" and len(params["branches"]) == 2 and not equation.effects
        if two_ways and axes[0] is not None:
            return self.branch(params["branches"], values[0] > 0, values[1:])
        shape = equation.outvars[0].aval.shape if equation.outvars else ()
        if name == "broadcast_in_dim":
            return [self.spread(values[0], params["broadcast_dimensions"], shape)]
        if name == "squeeze" or (name == "reshape" and not params["dimensions"]):
            return [lax.reshape(values[0], self.with_lanes(shape))]
        if name in _BROADCASTING:
            return bind(
                *(self.spread(a, range(r), shape) for a, r in zip(values, ranks, strict=True))
            )
        if not equation.primitive.multiple_results and hasattr(lax, f"{name}_p"):
            return jax.vmap(bind, tuple(axes), self.axis)(*values)
        return self.keeping_shared(bind, tuple(axes), values)

    def branch(self, branches: Sequence[Any], taken: Array, values: Sequence[Any]) -> list[Array]:
        def both(results: list[Array]) -> list[Array]:
            # The branch's tracers must not outlive it.
            inner = copy.copy(self)
            inner.copied = dict(self.copied)
            pairs = zip(inner.run_for_all(branches[1], *values), results, strict=True)
            return [
                lax.select(self.spread(taken, (), self.without(a.shape)), a, b) for a, b in pairs
            ]

        results = self.run_for_all(branches[0], *values)
        return lax.cond(jnp.any(taken), both, list, results) if self.on_cpu else both(results)

    def keeping_shared(self, bind: Any, axes: tuple[Any, ...], values: list[Any]) -> list[Any]:
        """A result that no lane affects stays shared: diffrax's counters and checks need that."""
        varies: list[bool] = []

        @custom_vmap
        def watch(*results: Any) -> Any:
            return results[0]

        @watch.def_vmap
        def _(_size: int, mapped: Sequence[bool], *results: Any) -> Any:
            varies[:] = mapped[1:]
            return results[0], mapped[0]

        def watched(*values: Any) -> list[Any]:
            results = bind(*values)
            watch(
                next(a for a, axis in zip(values, axes, strict=True) if axis is not None), *results
            )
            return results

        results = jax.vmap(watched, axes, self.axis)(*values)
        return [
            a if has else lax.index_in_dim(a, 0, self.axis % a.ndim, keepdims=False)
            for a, has in zip(results, varies, strict=True)
        ]

    def with_lanes(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape, self.width) if self.axis else (self.width, *shape)

    def spread(self, value: Any, places: Sequence[int], shape: tuple[int, ...]) -> Array:
        """Broadcast to `shape` in every lane. `places` are where the value's own axes go."""
        has_lanes = jnp.ndim(value) > len(places)
        if self.axis:
            places = (*places, *[len(shape)] * has_lanes)
        else:
            places = (*[0] * has_lanes, *(place + 1 for place in places))
        return lax.broadcast_in_dim(value, self.with_lanes(shape), places)


def _once(value: Array) -> Array:
    """The same value, behind an exact operation that XLA finds too costly to copy.

    A barrier alone does not do: on a CPU, XLA drops it after simplifying and before fusing.
    """
    if value.dtype == bool:
        return jnp.sqrt(value.astype(jnp.float32)) > 0
    if value.dtype in (jnp.float32, jnp.float64):
        return value / lax.optimization_barrier(jnp.ones_like(value))
    return value
