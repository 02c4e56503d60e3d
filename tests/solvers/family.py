"""One compiled program for many problems: all that tells them apart is data."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxvq

N, M = 3, 3


def values(x, terms):
    """The objective and the rows: constant + linear + quadratic + cubic + roots, in given units."""
    constant, linear, quadratic, triple, roots, of_x, of_value = terms
    x = x / of_x
    safe = jnp.where(jnp.any(roots != 0, axis=0), x, 1)
    smooth = constant + linear @ x + quadratic @ x @ x + triple * x[0] * x[1] * x[2]
    return of_value * (smooth + roots @ jnp.sqrt(safe))


def term(constant=0, linear=(), quadratic=(), triple=0, roots=()):
    """`quadratic` is a matrix, or its diagonal."""
    square = np.diag(quadratic) if np.ndim(quadratic) == 1 else np.array(quadratic)
    linear, roots = (np.pad(np.array(a, float), (0, N - len(a))) for a in (linear, roots))
    return constant, linear, np.pad(square, (0, N - len(square))), triple, roots


def problem(objective, rows, x0, lower=-np.inf, upper=np.inf):
    """`rows` are (term, lower, upper). Variables beyond those of `x0` are fixed at 0."""
    rows = [*rows, *[(term(), -np.inf, np.inf)] * (M - len(rows))]
    terms = [
        np.array(each, float) for each in zip(objective, *(row[0] for row in rows), strict=True)
    ]
    sides = np.array([row[1:] for row in rows], float).T
    x0, *box = (np.pad(np.zeros(len(x0)) + a, (0, N - len(x0))) for a in (x0, lower, upper))
    return terms, *sides, x0, *box


def solve(problems, dtype, of_x=1.0, of_value=1.0, **options):
    """Each problem in its own units. The result is in the plain ones."""
    count = len(problems)
    terms, lower, upper, x0, *box = jax.tree.map(lambda *each: np.stack(each), *problems)
    of_x, of_value = np.broadcast_to(of_x, (count, N)), np.broadcast_to(of_value, (count, M + 1))
    given = [*terms, of_x, of_value], x0 * of_x, tuple(side * of_x for side in box)
    terms, x0, box = jax.tree.map(lambda a: a.astype(dtype), given)
    result = jaxvq.minimize_batch(
        lambda x, terms: values(x, terms)[0],
        x0,
        (terms,),
        in_axes=(0, 0),
        bounds=box,
        constraints=jaxvq.Constraint(
            lambda x, terms: values(x, terms)[1:], lower * of_value[:, 1:], upper * of_value[:, 1:]
        ),
        **options,
    )
    result = jax.tree.map(np.asarray, result)
    multipliers = [result.multipliers[0] * of_value[:, 1:] / of_value[:, :1]]
    return result._replace(x=result.x / of_x, multipliers=multipliers)
