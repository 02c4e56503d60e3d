"""The options of a minimisation, under our names or SciPy's, and its callback."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvq._common import checks
from jaxvq._common.checks import warn
from jaxvq._common.layout import Layout
from jaxvq._engines.stepwise import Callback
from jaxvq._inputs.points import as_point
from jaxvq._solvers.quasi_newton.descent import (
    OPTION_NAMES,
    Options,
    check_scale,
    check_values,
    has_room_for_a_matrix,
)
from jaxvq._solvers.quasi_newton.program import EarlyStops
from jaxvq._updates.line_searches import StrongWolfe, Wolfe
from jaxvq._updates.rules import as_rule
from jaxvq._updates.storages import AUTOMATIC_MEMORY, LIMITED_FROM, LimitedMemory

OPTIONS = {
    *OPTION_NAMES,
    *("hess_inv0", "x_scale", "ftol", "xrtol", "maxls", "maxfun", "maxcor", "c1", "c2"),
    *("disp", "iprint", "return_all", "eps", "finite_diff_rel_step", "workers"),
    # Those of trust-constr that tune its own workings.
    *("xtol", "barrier_tol", "verbose", "sparse_jacobian", "factorization_method"),
    *("initial_tr_radius", "initial_constr_penalty"),
    *("initial_barrier_parameter", "initial_barrier_tolerance"),
}


def wants_operator(options: Mapping[str, Any]) -> bool:
    """Whether this is a call of L-BFGS-B, whose `hess_inv` has `todense`."""
    return _is_lbfgsb(options.get("method")) or options.get("maxcor") is not None


def _is_lbfgsb(method: Any) -> bool:
    return isinstance(method, str) and method.lower() == "l-bfgs-b"


def solver_from(options: Mapping[str, Any]) -> Options:
    """The solver for a mixture of its own options and SciPy's. None stands for the default."""
    given = {name: value for name, value in options.items() if value is not None}
    own = {name: given[name] for name in OPTION_NAMES if name in given}
    if str(own.get("method")).lower() in ("slsqp", "trust-constr"):
        del own["method"]
    if _is_lbfgsb(own.get("method")):
        own["method"] = "bfgs"
        own.setdefault("storage", LimitedMemory())
    if "maxcor" in given:
        own["storage"] = LimitedMemory(checks.count("maxcor", given["maxcor"], 1))
    if conditions := {name: given[name] for name in ("c1", "c2") if name in given}:
        own["line_search"] = StrongWolfe(**conditions)
    return Options(**own)


def early_stops(options: Mapping[str, Any]) -> EarlyStops | None:
    def tolerance(name: str) -> float | None:
        if (value := options.get(name)) is None:
            return None
        if not checks.is_known(value):
            raise TypeError(f"`{name}` must be a plain number, but is traced. Use `gtol` instead.")
        message = "`{}` must be at least 0, but got {}."
        checks.require(checks.number(name, value) >= 0, message, name, value)
        return float(value) or None

    maxls = None if options.get("maxls") is None else checks.count("maxls", options["maxls"], 1)
    stops = EarlyStops(tolerance("ftol"), tolerance("xrtol"), maxls)
    return stops if any(stops) else None


def for_size(solver: Options, n: int, hess_inv0: Any) -> Options:
    """With limited memory, if that pays and nothing needs the matrix.

    Other searches than Wolfe's are there to study the paper's updates, which are dense.
    """
    if n < LIMITED_FROM or not as_rule(solver.method).bfgs_form:
        return solver
    is_plain = isinstance(solver.line_search, Wolfe) and np.ndim(hess_inv0) == 0
    return solver._replace(storage=AUTOMATIC_MEMORY) if is_plain else solver


def prepare(
    solver: Options, layout: Layout, hess_inv0: Any, x_scale: Any, count: int | None = None
) -> tuple[Any, Any]:
    """Refuse what is known to be wrong, and give `hess_inv0` and `x_scale` as arrays.

    With a `count` of problems, `hess_inv0` may have one matrix for each.
    """
    n = layout.size
    if n == 0:
        raise ValueError(f"`x0` must hold at least one number, but has shapes {layout.shapes}.")
    if any(getattr(leaf, "ndim", 0) for leaf in jax.tree.leaves(solver)):
        raise ValueError(
            f"Each number in the options must be a scalar, but got {solver}. "
            "To sweep one, use `jax.vmap` over `minimize`."
        )
    limited = isinstance(solver.storage, LimitedMemory)
    if not (limited or has_room_for_a_matrix(solver, layout)):
        size = n * n * layout.dtype.itemsize
        raise ValueError(
            f"A dense {n} x {n} matrix of {layout.dtype} takes {size / 2**30:.3g} GiB "
            f"({size} bytes), more than `max_dense_bytes` = {solver.max_dense_bytes:.0f}. Raise "
            "that, or use limited memory: `memory_size=10` with optax, and otherwise "
            "`storage=jaxvq.LimitedMemory(10)`."
        )
    if hess_inv0 is not None:
        hess_inv0 = as_point(hess_inv0, "hess_inv0")
        shapes: list[tuple[int, ...]] = [()] if limited else [(), (n, n)]
        shapes += [] if limited or count is None else [(count, n, n)]
        if getattr(hess_inv0, "shape", None) not in shapes or jnp.iscomplexobj(hess_inv0):
            raise ValueError(
                f"`hess_inv0` must be real and have one of the shapes {shapes}"
                f"{' with limited memory' * limited}, but is {jax.tree.map(jax.typeof, hess_inv0)}."
            )
    check_values(solver, n, None, hess_inv0)
    return hess_inv0, None if x_scale is None else _as_scale(x_scale, layout)


def _as_scale(x_scale: Any, layout: Layout) -> Array:
    """One size for each entry of the flat vector. Both parts of a complex entry share theirs."""
    try:
        scalar = jax.tree_util.all_leaves([x_scale]) and np.ndim(x_scale) == 0
        given = [x_scale] * len(layout.sizes) if scalar else layout.treedef.flatten_up_to(x_scale)
        xp: Any = np if all(map(checks.is_known, jax.tree.leaves(given))) else jnp
        parts = [
            xp.repeat(
                xp.broadcast_to(xp.asarray(leaf, layout.dtype), shape), 1 + (kind.kind == "c")
            )
            for leaf, shape, kind in zip(given, layout.shapes, layout.dtypes, strict=True)
        ]
    except (TypeError, ValueError):
        raise ValueError(
            f"`x_scale` must be a number or match `x0`, {layout.treedef} with shapes "
            f"{layout.shapes}, but got {x_scale!r}. Leave it out to have it found."
        ) from None
    check_scale(flat := xp.concatenate(parts))
    return flat


def scipy_options(options: Mapping[str, Any] | None) -> dict[str, Any]:
    if options is None:
        return {}
    checks.instance("options", options, Mapping, "a dict such as {'maxiter': 100}")
    if unknown := sorted(set(options) - OPTIONS):
        raise ValueError(f"Unknown `options` {unknown}. Use any of {sorted(OPTIONS)}.")
    return dict(options)


def warn_of_hessians(hess: Any, hessp: Any) -> None:
    if hess is not None or hessp is not None:
        warn("jaxvq does not use Hessian information (`hess` or `hessp`).", RuntimeWarning)


def as_callback(callback: Any, takes_x: bool = False) -> Callback | None:
    """The forms go by the names and the number of their parameters.

    `takes_x` says that one of no known form gets x, as from SciPy, and not the result so far.
    """
    if callback is None:
        return None
    if not callable(callback):
        raise TypeError(
            f"`callback` must be a function of the result so far, but got {callback!r}."
        )
    names, takes_state = _signature(callback)

    def wants_stop(so_far: Any) -> bool:
        try:
            if names == ["intermediate_result"]:
                answer = callback(intermediate_result=so_far)
            elif takes_state:
                answer = callback(so_far.x, so_far)
            else:
                answer = callback(so_far.x if takes_x or names[:1] == ["xk"] else so_far)
        except StopIteration:
            return True
        # Only a boolean counts: `file.write` and its like return other true things.
        return bool(np.ndim(answer) == 0 and np.asarray(answer).dtype == bool and answer)

    return wants_stop


def _signature(callback: Callable[..., Any]) -> tuple[list[str], bool]:
    """Their names, and whether it is trust-constr's `callback(xk, state)`, which needs both."""
    try:
        signature = inspect.signature(callback)
    except ValueError:
        return [], False
    names = list(signature.parameters)
    try:
        signature.bind(None)
    except TypeError:
        return names, len(names) > 1
    return names, False
