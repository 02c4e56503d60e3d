"""The derivatives that each solver needs of the user's functions. Each is a `Derive`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal
from jax.scipy.linalg import solve_triangular

from jaxvq._common.arrays import PyTree
from jaxvq._common.jaxprs import bind, equations
from jaxvq._solvers.least_squares.losses import Points
from jaxvq._tracing.calls import Output

Outputs = Callable[[Array], list[Output]]


def value_and_gradient(
    function: Outputs, mode: str, x: Array, _: PyTree = None
) -> tuple[Array, Array, PyTree]:
    """The first function's value, flat gradient and aux."""

    def with_aux(x: Array) -> tuple[Array, PyTree]:
        value, _, aux = function(x)[0]
        return value, (value, aux)

    differentiate = jax.grad if mode == "reverse" else jax.jacfwd
    gradient, (value, aux) = differentiate(with_aux, has_aux=True)(x)
    return value, gradient.astype(x.dtype), aux


def given_gradient(
    function: Outputs, mode: str, x: Array, _: PyTree = None
) -> tuple[Array, Array, PyTree]:
    """Stands for `value_and_gradient` where the function gives the gradient itself."""
    value, gradient, aux = function(x)[0]
    return value, gradient.astype(x.dtype), aux


def with_constraints(
    function: Outputs, mode: str, x: Array, *_: Any
) -> tuple[Array, Array, Array, Array, PyTree]:
    """The value, its gradient, the other functions' rows, their Jacobian, and aux."""
    objective, *constraints = function(x)
    derive = value_and_gradient if objective.derivative is None else given_gradient
    value, gradient, aux = derive(function, mode, x)

    def without_jac(x: Array) -> list[Array]:
        return [a.value.ravel().astype(x.dtype) for a in function(x)[1:] if a.derivative is None]

    found = iter(_jacobians(without_jac, mode, x))
    blocks = [
        next(found)
        if each.derivative is None
        else each.derivative.reshape(x.size, each.value.size).T
        for each in constraints
    ]
    rows = jnp.concatenate([each.value.ravel().astype(x.dtype) for each in constraints])
    jacobian = jnp.concatenate([block.astype(x.dtype) for block in blocks])
    if rows.size == 0:
        rows, jacobian = jnp.zeros_like(x, shape=1), jnp.zeros_like(x)[None]
    return value.astype(x.dtype), gradient, rows, jacobian, aux


def _jacobians(function: Callable[[Array], list[Array]], mode: str, x: Array) -> list[Array]:
    """Reverse mode takes a pass for each row, and forward mode one for each variable."""
    m = sum(part.size for part in jax.eval_shape(function, x))
    if m == 0:
        return [jnp.zeros_like(x, shape=(0, x.size)) for _ in function(x)]
    if mode == "forward":
        return jax.jacfwd(function)(x)
    if m > x.size:
        # A `custom_vjp` refuses forward mode.
        traced = jax.make_jaxpr(function)(x)
        if not any(each.primitive.name == "custom_vjp_call" for each in equations(traced.eqns)):
            return jax.jacfwd(function)(x)
    return jax.jacrev(function)(x)


_OTHER_MODE = {"forward": "reverse", "reverse": "forward"}

# Up to this many scalar parameters, each has a derivative of its own in the trace.
_MOST_APART = 12

# A loop would then be compiled once for each parameter, and a reverse-only rule cannot be used.
_NOT_APART = "while", "scan", "custom_vjp_call"


class Observed(NamedTuple):
    """One problem's data. A gap is a NaN, in `y` or in `deviation`."""

    y: Any = None
    """None where the function gives residuals."""
    deviation: Any = None
    """Broadcasts against `y`."""
    factor: Any = None
    """The Cholesky factor of the covariance of `y`."""
    f_scale: Any = None

    def points(self, prediction: PyTree, dtype: Any) -> Points:
        """A scale that was traced and is not positive gives NaN."""
        y, scale = self.y, self.f_scale
        scale = None if scale is None else jnp.where(scale > 0, scale.astype(dtype), jnp.nan)
        if y is None:
            return Points(_real_vector(prediction, dtype), f_scale=scale)
        prediction = jnp.broadcast_to(prediction, y.shape)
        if jnp.iscomplexobj(prediction) != jnp.iscomplexobj(y):
            if not jnp.iscomplexobj(y):
                raise TypeError(
                    "`model` returns complex numbers, but `ydata` is real. Return the real part or "
                    "the modulus, or make `ydata` complex."
                )
            prediction = prediction.astype(y.dtype)
        used, weight = ~jnp.isnan(y), jnp.ones(y.shape, dtype)
        if self.deviation is not None:
            deviation = jnp.broadcast_to(self.deviation, y.shape).astype(dtype)
            used &= ~jnp.isnan(deviation)
            deviation = jnp.where(used, deviation, 1)
            weight = jnp.where(deviation > 0, 1 / deviation, jnp.nan)
        y = jnp.where(used, y, 0)
        weight = used if self.deviation is None else jnp.where(used, weight, 0)
        if self.factor is not None:
            prediction, y = (
                solve_triangular(self.factor.astype(a.dtype), jnp.where(used, a, 0), lower=True)
                for a in (prediction, y)
            )
        weights = [weight] * (1 + jnp.iscomplexobj(y))
        prediction, y = (_real_vector(values, dtype) for values in (prediction, y))
        kind = bool if self.deviation is None else dtype
        return Points(prediction, y, _real_vector(weights, kind), scale)


def _real_vector(values: PyTree, dtype: Any) -> Array:
    """The entries of every leaf in one vector. A complex entry gives two."""
    parts = []
    for leaf in map(jnp.asarray, jax.tree.leaves(values)):
        parts += [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]
    return jnp.concatenate([part.astype(dtype).ravel() for part in parts])


@dataclasses.dataclass(frozen=True)
class Jacobian:
    """Gives the `Points` and their Jacobian, as blocks with a row for each variable in all."""

    is_auto: bool
    is_told: bool
    """Whether the function gives its derivative, as one on the host does."""

    def real_mode(self, offered: str) -> str:
        """`diff="auto"` offers reverse mode first, but a tall Jacobian suits forward mode."""
        return _OTHER_MODE[offered] if self.is_auto else offered

    def __call__(
        self, function: Outputs, mode: str, x: Array, observed: Observed
    ) -> tuple[Points, list[Array]]:
        def seen(value: PyTree) -> tuple[Array, Points]:
            points = observed.points(value, x.dtype)
            return points.prediction, points

        def predict(x: Array) -> tuple[Array, Points]:
            return seen(function(x)[0].value)

        if self.is_told:
            value, slopes, _ = function(x)[0]
            _, linear, points = jax.linearize(seen, value, has_aux=True)
            return points, [
                jax.vmap(linear)(jax.tree.map(lambda a, b: a.astype(b.dtype), slopes, value))
            ]
        is_forward = self.real_mode(mode) == "forward"
        if is_forward and x.size <= _MOST_APART and (apart := _of_scalars(predict, x)):
            return _by_parameter(apart, x)
        jacobian, points = (jax.jacfwd if is_forward else jax.jacrev)(predict, has_aux=True)(x)
        return points, [jacobian.T]


def _of_scalars(predict: Callable[..., Any], x: Array) -> Callable[..., Any] | None:
    """`predict` as a function of the entries of x, if it begins by splitting x into them."""
    closed, outputs = jax.make_jaxpr(predict, return_shape=True)(x)
    if not closed.eqns or any(e.primitive.name in _NOT_APART for e in equations(closed.eqns)):
        return None
    first, *rest = closed.eqns
    splits_x = first.primitive.name == "split" and first.invars[0] is closed.jaxpr.invars[0]
    if not splits_x or len(first.outvars) != x.size:
        return None
    invars = [*closed.jaxpr.constvars, *first.outvars]
    jaxpr = closed.jaxpr.replace(constvars=[], invars=invars, eqns=rest)

    def apart(parts: list[Array]) -> Any:
        flat = jax.core.eval_jaxpr(jaxpr, (), *closed.consts, *parts)
        return jax.tree.unflatten(jax.tree.structure(outputs), flat)

    return apart


def _by_parameter(predict: Callable[..., Any], x: Array) -> tuple[Points, list[Array]]:
    """Each row visits only the terms that its parameter reaches, where `jacfwd` multiplies by 0."""
    parts, zero = jnp.split(x, x.size), jnp.zeros_like(x, shape=1)
    _, linear, points = jax.linearize(predict, parts, has_aux=True)

    def row(j: int) -> Array:
        def along(tangent: Array) -> Array:
            return linear([tangent if k == j else zero for k in range(x.size)])

        return jax.jvp(along, (zero,), (zero + 1,))[1][None, :]

    return points, [row(j) for j in range(x.size)]


# The size of the terms that a value is made of. Times eps, that bounds its rounding error.
#
# It is Wilkinson's running error bound (Higham, Accuracy and Stability of Numerical Algorithms,
# section 3.3): each operation passes on the errors of its operands, and adds one of its own.

# These round nothing.
_EXACT = {"slice", "squeeze", "reshape", "broadcast_in_dim", "concatenate", "split", "transpose"}
_EXACT |= {"gather", "dynamic_slice", "select_n", "neg", "abs", "pad", "stack", "unstack", "copy"}


@dataclasses.dataclass(frozen=True)
class WithTerms(Jacobian):
    """The `data` of its `Points` are the size of each residual's terms."""

    def __call__(
        self, function: Outputs, mode: str, x: Array, observed: Observed
    ) -> tuple[Points, list[Array]]:
        points, rows = super().__call__(function, mode, x, observed)
        visible = jnp.sum(jnp.abs(jnp.concatenate(rows) * x[:, None]), axis=0)
        if not self.is_told and self.real_mode(mode) == "forward":
            residuals = functools.partial(_residuals, function, observed)
            visible = jnp.fmax(visible, terms_of(residuals, x))
        return points._replace(data=jnp.nan_to_num(visible, posinf=0)), rows


def _residuals(function: Outputs, observed: Observed, x: Array) -> Array:
    return observed.points(function(x)[0].value, x.dtype).prediction


def terms_of(function: Callable[[Array], Array], x: Array) -> Array:
    closed = jax.make_jaxpr(function)(x)
    ((value, terms),) = _walk(closed, [(x, jnp.abs(x))])
    return jnp.zeros_like(value) if terms is None else terms


def _walk(closed: Any, inputs: list[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
    """Each value comes with its terms, or with None if it does not vary with x."""
    jaxpr, given = closed.jaxpr, [*((a, None) for a in closed.consts), *inputs]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(atom: Any) -> tuple[Any, Any]:
        return (atom.val, None) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        if equation.primitive.name == "jit":
            results = _walk(equation.params["jaxpr"], operands)
        else:
            results = _through(equation, operands)
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _through(equation: Any, operands: list[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
    values, name = [value for value, _ in operands], equation.primitive.name
    results = bind(equation, *values)
    moving = [k for k, a in enumerate(operands) if a[1] is not None]
    if name == "dot_general":
        values = [jnp.abs(a).astype(a.dtype) for a in map(jnp.asarray, values)]

    def passed(places: list[int]) -> list[Any]:
        def apply(*parts: Any) -> list[Any]:
            chosen = dict(zip(places, parts, strict=True))
            return bind(equation, *(chosen.get(k, a) for k, a in enumerate(values)))

        errors = [operands[k][1].astype(values[k].dtype) for k in places]
        return jax.jvp(apply, [values[k] for k in places], errors)[1]

    groups = [moving] if name in _EXACT and moving else [[k] for k in moving]
    shares = list(map(passed, groups))

    def terms(k: int, result: Any) -> Any:
        if not (shares and jnp.issubdtype(result.dtype, jnp.inexact)):
            return None
        parts = [each[k] for each in shares] + [result] * (name not in _EXACT)
        total = functools.reduce(jnp.add, map(jnp.abs, parts))
        return total * (1 + 1j) if jnp.iscomplexobj(result) else total

    return [(result, terms(k, result)) for k, result in enumerate(results)]
