import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as Spec

import jaxvq
from jaxvq import robustness
from jaxvq._engines import tuning
from tests.support import ROOT, assert_close, bowl, rosenbrock, starts

pytestmark = pytest.mark.usefixtures("xla_engine")
COLLECTIVE = re.compile("all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter")
both_kinds = pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])


def on_mesh(array, kind, *spec):
    return jax.device_put(
        array, NamedSharding(jax.make_mesh((4,), ("lanes",), (kind,)), Spec(*spec))
    )


def solve(x0, centre):
    return jaxvq.minimize_batch(bowl, x0, (centre,), gtol=1e-4)


@both_kinds
@pytest.mark.slow
def test_each_device_solves_its_own_problems(kind):
    x0, centre = on_mesh(starts(40, 3), kind, "lanes"), np.ones(3)
    program = jax.jit(solve).lower(x0, centre).compile()
    assert not COLLECTIVE.search(program.as_text())
    for result in solve(x0, centre), program(x0, centre):
        assert result.x.sharding.is_equivalent_to(x0.sharding, 2)
        assert_close(result, solve(starts(40, 3), centre), 1e-8)
    assert_close(result.best().x, centre, 1e-4)


@both_kinds
@pytest.mark.slow
def test_a_batch_that_does_not_divide(kind):
    result = solve(starts(7, 3), on_mesh(np.ones(3), kind))
    assert_close(result, solve(starts(7, 3), np.ones(3)), 1e-8)


@pytest.mark.slow
def test_vmap_and_grad_over_sharded_data(kind=AxisType.Explicit):
    centres = on_mesh(starts(8, 2), kind, "lanes")
    minimisers = jax.vmap(lambda c: jaxvq.minimize(bowl, np.zeros(2), (c,)).x)
    with jax.set_mesh(centres.sharding.mesh):
        assert_close(jax.jit(minimisers)(centres), starts(8, 2), 1e-5)
        assert_close(jax.jit(jax.grad(lambda c: minimisers(c).sum()))(centres), 1, 1e-8)


@both_kinds
@pytest.mark.slow
def test_eager_calls_under_set_mesh(kind):
    x0, centre = on_mesh(starts(8, 3), kind, "lanes"), np.ones(3)
    with jax.set_mesh(x0.sharding.mesh):
        assert_close(solve(x0, centre).x, 1, 1e-4)
        assert_close(solve(starts(8, 3), centre).x[0], 1, 1e-4)
        assert_close(jaxvq.minimize(bowl, np.zeros(3), (centre,)).x, 1, 1e-4)
    with jax.set_mesh(jax.make_mesh((1,), ("lanes",), (kind,))):
        assert_close(solve(starts(8, 3), centre).x, 1, 1e-4)


@both_kinds
@pytest.mark.slow
def test_one_problem_may_shard_its_own_data(kind):
    constrain = jax.lax.with_sharding_constraint if kind == AxisType.Auto else jax.sharding.reshard

    def spread(x, data):
        return (constrain(data - x[None], Spec("lanes")) ** 2).sum()

    data = on_mesh(starts(8, 3), kind, "lanes")
    with jax.set_mesh(data.sharding.mesh):
        result = jaxvq.minimize(spread, np.zeros(3), (data,))
    assert_close(result.x, starts(8, 3).mean(axis=0), 1e-6)


@both_kinds
@pytest.mark.slow
def test_sharded_parameters_train(kind):
    params, optimiser = on_mesh(np.zeros(8), kind, "lanes"), jaxvq.vbfgs(memory_size=3)

    def step(_, carry):
        params, state = carry
        updates, state = optimiser.update(2 * (params - 1), state, params)
        return params + updates, state

    with jax.set_mesh(params.sharding.mesh):
        trained, _ = jax.lax.fori_loop(0, 20, step, (params, optimiser.init(params)))
    assert_close(trained, 1, 1e-8)


@pytest.mark.slow
def test_inside_a_shard_map_each_device_solves_its_share():
    x0 = on_mesh(starts(8, 3), AxisType.Auto, "lanes")
    mapped = jax.shard_map(
        lambda x: solve(x, np.ones(3)).x,
        mesh=x0.sharding.mesh,
        in_specs=Spec("lanes"),
        out_specs=Spec("lanes"),
        check_vma=False,
    )
    assert_close(jax.jit(mapped)(x0), 1, 1e-4)


@pytest.mark.slow
def test_an_eager_call_uses_every_accelerator(monkeypatch):
    key, sweep = jax.random.key(0), dict(n=5, setup="diagonal", draws=10)
    expected = solve(starts(601, 3), np.ones(3)), robustness.influence_sweep(key, "vbfgs", **sweep)
    used, put = set(), jax.device_put
    monkeypatch.setattr(tuning, "accelerators", lambda _: jax.devices())
    monkeypatch.setattr(jax, "device_put", lambda x, where=None: used.add(where) or put(x, where))
    assert_close(solve(starts(601, 3), np.ones(3)), expected[0], 1e-8)
    assert used >= set(jax.devices())
    norms = robustness.influence_sweep(key, "vbfgs", **sweep)
    assert len(norms.sharding.device_set) == 4
    assert_close(norms, expected[1], 1e-12)


@both_kinds
@pytest.mark.slow
def test_sweeps_follow_a_mesh(kind):
    def sweeps(key, x0):
        return (
            robustness.influence_sweep(key, "vbfgs", n=5, setup="diagonal", draws=10),
            robustness.line_search_sweep(key, rosenbrock, x0, noise=[0, 0.2], maxiter=3).x,
        )

    key = jax.random.key(0)
    sharded = sweeps(on_mesh(key, kind), on_mesh(starts(8, 2), kind, "lanes"))
    assert all(len(part.sharding.device_set) == 4 for part in sharded)
    assert_close(sharded, sweeps(key, starts(8, 2)), 1e-9)


@pytest.mark.slow
def test_a_result_stays_on_the_device_of_its_input():
    device = jax.devices()[2]
    assert solve(jax.device_put(starts(5, 3), device), np.ones(3)).x.devices() == {device}


@pytest.mark.slow
def test_two_processes_match_one(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command = [sys.executable, "-m", "tests.engines.host", address, str(tmp_path)]
    hosts = [subprocess.Popen([*command, str(index)], cwd=ROOT) for index in range(2)]
    try:
        assert [host.wait(300) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
    found = np.concatenate([np.load(tmp_path / f"{index}.npy") for index in range(2)])
    assert_close(found, solve(starts(12, 3), np.ones(3)).x, 1e-8)
    assert not COLLECTIVE.search((tmp_path / "0.hlo").read_text())
