import jax.numpy as jnp
import numpy as np
import pytest

from jaxvq import Result, Status


def result(fun, status):
    fun, status = jnp.array(fun), jnp.array(status, jnp.int32)
    return Result(
        x=fun * 2, fun=fun, jac=fun, hess_inv=None, nit=status, nfev=status, status=status
    )


def test_best_prefers_a_success_to_a_lower_failure():
    assert result([3.0, -9.0, 2.0, np.nan], [0, 4, 5, 3]).best().x == 4
    assert result([[np.nan, 5.0], [4.0, 7.0]], [[3, 1], [2, 1]]).best().x == 8
    with pytest.raises(ValueError, match="empty"):
        result([], []).best()


@pytest.mark.parametrize("status", Status)
def test_every_status_has_a_message_and_a_verdict(status):
    one = result(1.0, status.value)
    assert status.name in str(one) and one.message in str(one)
    assert one.success == (status in (Status.CONVERGED, Status.PRECISION_LIMIT))


def test_a_batch_prints_counts_by_status():
    many = result([1.0, 2.0, 3.0], [0, 0, 1])
    assert "CONVERGED: 2" in str(many) and "MAX_STEPS: 1" in str(many)
    assert "1 MAX_STEPS: maxiter" in many.message
