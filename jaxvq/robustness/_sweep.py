"""Sweeps: influence norms over the paper's random setups, and solves under line-search noise."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec
from jax.typing import ArrayLike

from jaxvq._api.minimize import minimize_batch
from jaxvq._common import checks
from jaxvq._common.arrays import PyTree, Scalar, dot, norm, select
from jaxvq._common.precision import follows_the_data
from jaxvq._engines import tuning
from jaxvq._engines.mesh import mesh_sharding, place
from jaxvq._solvers.result import Result
from jaxvq._updates.line_searches import Exact, LineSearch, Perturbed, as_key
from jaxvq._updates.rules import Rule, as_rule
from jaxvq.robustness._influence import influence_norm

SETUPS = ("unit-det", "diagonal", "spike")


def influence_sweep(
    key: Array, rule: str | Rule, *, n: int, setup: str, draws: int, inverse: bool = False
) -> Array:
    """Frobenius norms of the paper's approximate influence function, for random pairs.

    Each draw takes s ~ N(0, 10·I) and the difference quotient at ε ~ U[−0.2, 0.2]. No n × n matrix
    is formed, and memory does not grow with `draws` beyond the result.

    Args:
        key: A JAX random key. Draw i depends on it and on i alone. If the key lies on a mesh, the
            draws are shared among its devices.
        rule: A rule or its name.
        n: The number of variables.
        setup: `"diagonal"` is the matrix diag(1, …, n) with y ~ N(0, 10·I) and ȳ ~ N(0, I).
            `"unit-det"` scales that matrix to determinant 1. `"spike"` is I + n³ppᵀ with y = s
            and ȳ = p, a unit vector orthogonal to s.
        draws: How many norms to compute.
        inverse: Whether the matrix, and the update, is H instead of B.

    Returns:
        An array of shape (draws,).
    """
    key, rule = as_key(key), as_rule(rule, "rule")
    if setup not in SETUPS:
        raise ValueError(f"Unknown `setup` {setup!r}. Use one of {', '.join(map(repr, SETUPS))}.")
    n, draws = checks.count("n", n, 2 if setup == "spike" else 1), checks.count("draws", draws, 0)
    valid = rule.check(n)
    norms = _sweep(key, rule, SETUPS.index(setup), n, bool(inverse), draws, _mesh(key))
    return jnp.where(valid, norms, jnp.nan)


def draw_pair(key: Array, n: int, setup: Array | int) -> tuple[Array, Array, Array, Array, Array]:
    """(the matrix's eigenvalues, s, y, ȳ, ε) in the matrix's eigenbasis.

    `setup` is a place in `SETUPS`. It may be traced, so that the three share one compilation.
    """
    unit_det, _, spike = (jnp.equal(setup, index) for index in range(len(SETUPS)))
    vectors, key = jax.random.split(key)
    s, y, y_bar = jax.random.normal(vectors, (3, n))
    s, y = math.sqrt(10) * s, math.sqrt(10) * y
    y, size = jnp.where(dot(s, y) > 0, y, -y), norm(s, 2)

    # ȳ matters to sᵀ(y + εȳ) > 0 only through its part along s, so only that part is drawn again.
    def again(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        first, second = jax.random.uniform(jax.random.fold_in(key, carry[0]), (2,), minval=-1)
        return carry[0] + 1, math.sqrt(2) * lax.erf_inv(first), 0.2 * second

    def refused(carry: tuple[Array, Array, Array]) -> Array:
        _, along, eps = carry
        return (eps == 0) | jnp.isinf(along) | (~spike & (dot(s, y) + eps * along * size <= 0))

    zero = jnp.zeros_like(size)
    _, along, eps = lax.while_loop(refused, again, (jnp.int32(0), zero, zero))
    y_bar += (along - dot(s, y_bar) / size) * (s / size)
    ramp = jnp.arange(1, n + 1, dtype=s.dtype)
    diagonal = jnp.where(unit_det, ramp / math.exp(math.lgamma(n + 1) / n), ramp)

    p, across = (ramp == 1).astype(s.dtype), jnp.where(ramp == 2, size, 0)
    spiked = 1 + float(n) ** 3 * p, across, across, p, eps
    return select(spike, spiked, (diagonal, s, y, y_bar, eps))


def _mesh(key: Array) -> Any:
    if (sharding := mesh_sharding(key)) is not None:
        return sharding.mesh
    if not checks.is_known(key) or key.committed:
        return None
    devices = tuning.accelerators(next(iter(key.devices())))
    return Mesh(devices, ("draws",)) if len(devices) > 1 else None


@functools.partial(jax.jit, static_argnums=(3, 4, 5, 6))
def _sweep(
    key: Array, rule: Rule, setup: Array, n: int, inverse: bool, draws: int, mesh: Mesh | None
) -> Array:
    def run(key: Array, rule: Rule, setup: Array, first: Array | int, count: int) -> Array:
        def one(index: Array) -> Array:
            return influence_norm(
                rule, inverse, *draw_pair(jax.random.fold_in(key, index), n, setup)
            )

        width = max(1, min(count, tuning.sweep_width(n)))
        indices = first + jnp.arange(-(-count // width) * width, dtype=jnp.int32).reshape(-1, width)
        return lax.map(jax.vmap(one), indices).reshape(-1)[:count]

    if mesh is None:
        return run(key, rule, setup, 0, draws)
    share = -(-draws // mesh.size)
    norms = jax.shard_map(
        lambda key, rule, setup: run(
            key, rule, setup, share * lax.axis_index(mesh.axis_names), share
        ),
        mesh=mesh,
        in_specs=PartitionSpec(),
        out_specs=PartitionSpec(mesh.axis_names),
        check_vma=False,
    )(key, rule, setup)
    return norms if len(norms) == draws else place(norms, mesh, PartitionSpec())[:draws]


_EXACT = Exact()


@follows_the_data
def line_search_sweep(
    key: Array,
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    noise: ArrayLike,
    line_search: LineSearch = _EXACT,
    **options: Any,
) -> Result:
    """Solve from every start at every noise level, as in the paper's Table 3.

    Row i is `minimize_batch(fun, x0, args, line_search=Perturbed(line_search, noise[i], key))`. So
    the levels share their random numbers, and differ by the noise alone.

    Args:
        key: A JAX random key.
        fun: The objective, as for `minimize`.
        x0: The starts, batch axis first.
        args: More arguments for `fun`.
        noise: The levels, each in [0, 1).
        line_search: The search whose steps are perturbed. The default is the paper's.
        **options: Any other arguments of `minimize_batch`.

    Returns:
        A `Result` whose fields have the shape (len(noise), len(x0), ...).
    """
    levels = (
        jnp.asarray(noise) if any(map(_is_tracer, jax.tree.leaves(noise))) else np.asarray(noise)
    )
    if levels.ndim != 1 or levels.dtype.kind not in "fiu":
        raise ValueError(f"`noise` must be a list of levels such as [0, 0.1], but got {noise!r}.")
    Perturbed(line_search, levels, key)

    def sweep(level: Scalar) -> Result:
        search = Perturbed(line_search, level, key)
        return minimize_batch(fun, x0, args, line_search=search, **options)

    return jax.vmap(sweep)(levels.astype(jnp.result_type(float)))


def _is_tracer(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)
