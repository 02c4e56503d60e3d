"""Other JAX solvers, all stopped by the same test: the gradient's max-norm is at most `gtol`.

Each is `solve(fun, x0, gtol, limit) -> (x, evaluations, steps)`, where `limit` caps `steps`.
"""

import jax
import jax.numpy as jnp
import jax.scipy.optimize
import optax
from jax import lax


def optimistix_bfgs(fun, x0, gtol, limit):
    import optimistix

    solver = optimistix.BFGS(rtol=0, atol=0)
    value = jax.eval_shape(fun, x0)

    def with_aux(x, _):
        return fun(x), None

    def unfinished(carry):
        _, state, count = carry
        return ((count == 0) | (jnp.abs(state.f_info.grad).max() > gtol)) & (count < limit)

    def step(carry):
        x, state, _ = solver.step(with_aux, carry[0], None, {}, carry[1], frozenset())
        return x, state, carry[2] + 1

    state = solver.init(with_aux, x0, None, {}, value, None, frozenset())
    x, _, count = lax.while_loop(unfinished, step, (x0, state, 0))
    return x, count, count


def optax_lbfgs(fun, x0, gtol, limit):
    optimiser, evaluate = optax.lbfgs(), optax.value_and_grad_from_state(fun)

    def unfinished(carry):
        count, grad = carry[1][0].count, carry[1][-1].grad
        return ((count == 0) | (jnp.abs(grad).max() > gtol)) & (count < limit)

    def step(carry):
        x, state, evaluations = carry
        value, grad = evaluate(x, state=state)
        updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return x + updates, state, evaluations + state[-1].info.num_linesearch_steps

    x, state, evaluations = lax.while_loop(unfinished, step, (x0, optimiser.init(x0), 1))
    return x, evaluations, state[0].count


def jax_scipy_bfgs(fun, x0, gtol, limit):
    options = {"gtol": gtol, "maxiter": limit, "line_search_maxiter": 30}
    result = jax.scipy.optimize.minimize(fun, x0, method="BFGS", options=options)
    return result.x, result.nfev, result.nit


def tfp_bfgs(fun, x0, gtol, limit):
    from tensorflow_probability.substrates import jax as tfp

    # With a negative tolerance, a value that stops changing does not end the solve.
    result = tfp.optimizer.bfgs_minimize(
        jax.value_and_grad(fun),
        x0,
        tolerance=gtol,
        f_relative_tolerance=-1.0,
        f_absolute_tolerance=-1.0,
        max_iterations=limit,
    )
    return result.position, result.num_objective_evaluations, result.num_iterations


PEERS = {
    "optimistix BFGS": optimistix_bfgs,
    "optax.lbfgs": optax_lbfgs,
    "jax.scipy BFGS": jax_scipy_bfgs,
    "TFP BFGS": tfp_bfgs,
}
