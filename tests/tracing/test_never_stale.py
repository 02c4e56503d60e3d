"""A solve answers today's question, and compiles only when the question's structure is new."""

import dataclasses
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxvq
from jaxvq._common.arrays import x64
from jaxvq._tracing import function
from jaxvq._tracing import objective as objectives
from jaxvq._tracing.snapshot import snapshot
from jaxvq._tracing.structure import has_custom_rules
from tests.support import Compilations, assert_close, posed, starts

GLOBAL, TABLE = 0, {}


class Model:
    def attribute(self, x):
        return (x - self.c) ** 2

    def __call__(self, x):
        return (x - GLOBAL) ** 2


@dataclasses.dataclass
class Settings:
    c: float


def test_state_that_changes_is_seen():
    global GLOBAL
    model, settings, array = Model(), Settings(0), np.zeros(())
    calls = [
        (model.attribute, ()),
        (model, ()),
        (lambda x: (x - GLOBAL) ** 2, ()),
        (lambda x: (x - TABLE["c"]) ** 2, ()),
        (lambda x, settings: (x - settings.c) ** 2, (settings,)),
        (lambda x: (x - array) ** 2, ()),
        (lambda x: next((x - GLOBAL) ** 2 for _ in "a"), ()),
        (lambda x: (lambda: (x - GLOBAL) ** 2)(), ()),
    ]
    for c in 1, 5:
        GLOBAL = model.c = TABLE["c"] = settings.c = array[...] = c
        with Compilations() as compilations:
            found = [np.asarray(jaxvq.minimize(fun, 0.0, args).x) for fun, args in calls]
        assert_close(np.array(found), c, 1e-5)
    assert compilations.count == 0


def with_jvp(c, array):
    fun = jax.custom_jvp(jnp.sin)
    fun.defjvps(lambda t, _, x: t * c * array)
    return lambda x: fun(x)


def with_vjp(c, array):
    fun = jax.custom_vjp(jnp.sin)
    fun.defvjp(lambda x: (jnp.sin(x), x), lambda x, t: (t * c * array * x,))
    return lambda x: fun(x)


def with_while(c, array):
    return lambda x: lax.while_loop(lambda y: y.sum() < 9 * c, lambda y: y * c + array, x**2)


NESTINGS = {
    "plain": lambda c, a: lambda x: c * x**2.0 * a + x ** (c + 0.1),
    "jit": lambda c, a: jax.jit(lambda x: c * x * a),
    "scan": lambda c, a: lambda x: sum(lax.scan(lambda k, e: (k * c + e, k * a[0]), c, x)),
    "cond": lambda c, a: lambda x: x * lax.cond(x[0] > 0, lambda: x @ a * c, lambda: c),
    "checkpoint": lambda c, a: jax.checkpoint(lambda x: jnp.sin(c * x) * a),
    "library rules": lambda c, a: lambda x: jax.nn.relu(x * c) + jnp.logaddexp(x, a),
    "logaddexp": lambda c, a: lambda x: jnp.logaddexp(x * c, a),
    "custom_jvp": with_jvp,
    "custom_vjp": with_vjp,
    "while": with_while,
    "linear solve": lambda c, a: lambda x: jnp.linalg.solve(c * jnp.diag(x) + 1, a),
}


def shared(fun):
    """The cached objective, and its value and gradient at (1, 2)."""
    x = jnp.array([1.0, 2.0])
    objective, _, inputs = posed(lambda x: fun(x).sum(), x)
    return objective, objective.evaluate(x, inputs)[:2]


@pytest.mark.parametrize("name", NESTINGS)
def test_new_constants_at_any_depth_find_the_same_objective_and_pin_nothing(name):
    found = []
    for c in 2.0, 3.0:
        array = jnp.array([c, 1 / c])
        fun, x = NESTINGS[name](c, array), jnp.array([1.0, 2.0])
        objective, (value, gradient) = shared(fun)
        derivative = jax.jacfwd if name == "while" else jax.jacrev
        assert_close((value, gradient), (fun(x).sum(), derivative(fun)(x).sum(0)), 1e-12)
        found.append((objective, weakref.ref(array)))
    del array, fun
    jax.clear_caches()
    gc.collect()
    assert found[0][0] is found[1][0] and [alive() for _, alive in found] == [None, None]


def test_what_sets_the_structure_is_not_mistaken_for_a_constant():
    for power, place in (2.0, 0), (3.0, 0), (3.0, 1):
        value, _ = shared(lambda x: (x + 1)[place] ** power)[1]  # noqa: B023
        assert value == (place + 2) ** power


def test_only_rules_that_the_user_may_have_written_need_a_second_trace():
    def has_rules(fun):
        return has_custom_rules(jax.make_jaxpr(fun)(1.0))

    assert has_rules(with_jvp(1.0, 1.0)) and has_rules(with_vjp(1.0, 1.0))
    assert not has_rules(jax.nn.softplus)


def test_an_index_table_is_compiled_in_until_it_changes():
    tables = [np.array(table) for table in ([0, 0, 1], [0, 0, 1], [1, 1, 0], [1, 1, 1])]
    found = [shared(lambda x, table=table: x[table]) for table in tables]
    assert [float(value) for _, (value, _) in found] == [4, 4, 5, 6]
    first, again, general, last = (objective for objective, _ in found)
    assert first is again and first.tables and general is last and not general.tables


def test_a_host_callback_is_shared_only_if_it_does_the_same():
    def logging_to(log):
        def fun(x):
            jax.debug.callback(lambda x: log.append(x), x)
            return x

        return fun

    mine, yours = [], []
    first, second = (shared(logging_to(mine))[0] for _ in range(2))
    jax.effects_barrier()
    before, other = len(mine), shared(logging_to(yours))[0]
    jax.effects_barrier()
    assert first is second and first is not other and len(mine) == before > 0 and yours


def test_a_callback_keeps_its_own_counter():
    def count_evaluations():
        calls = 0

        def count(_):
            nonlocal calls
            calls += 1

        shared(lambda x: (jax.debug.callback(count, x), x)[1])
        jax.effects_barrier()
        return calls

    assert count_evaluations() == count_evaluations() > 0


@pytest.mark.parametrize("solve", [jaxvq.minimize, jaxvq.minimize_batch])
def test_a_new_lambda_compiles_nothing_and_dropped_data_is_freed(solve):
    alive = []
    for seed in range(3):
        data = jnp.asarray(starts(1000, 2, seed))
        alive.append(weakref.ref(data))
        with Compilations() as compilations:
            result = solve(lambda x, data=data: jnp.mean((data - x.sum()) ** 2), np.zeros(2)[:1])
        assert_close(result.x, data.mean(), 1e-5)
    del data
    gc.collect()
    assert compilations.count == 0 and not any(ref() is not None for ref in alive)


def test_a_jitted_objective_is_traced_when_jit_would_trace_it():
    traces = []

    @jax.jit
    def fun(x, shift):
        traces.append(None)
        return (x - TABLE["c"] - shift) ** 2

    TABLE["c"] = 1.0
    assert_close([jaxvq.minimize(fun, 0.0, (k,)).x for k in (1.0, 2.0)], [2, 3], 1e-5)
    assert len(traces) == 1
    TABLE["c"] = 5.0
    fun.clear_cache()
    assert_close(jaxvq.minimize(fun, 0.0, (1.0,)).x, 6, 1e-5)


PLAIN = """
import functools, math, types, jax, numpy as np, jax.numpy as jnp
from jax.numpy import square

c, array, table, config = 1.0, np.ones(2), {"c": [1.0]}, types.ModuleType("config")
config.c = 1.0
def helper(xp=jnp): return xp.asarray(c)
def by_default(x, c=1.0): return square(x - c)
def by_attribute(x): return square(x - by_attribute.c)
by_attribute.c = 1.0
"""


def namespace(source):
    exec(PLAIN + source, scope := {})
    return scope


@pytest.mark.parametrize(
    "fun, change",
    [
        ("lambda x: square(x - math.sqrt(c * c))", "c = 5.0"),
        ("lambda x: square(x - helper())", "c = 5.0"),
        ("lambda x: square(x - helper())", "helper = lambda: 5.0"),
        ("lambda x: np.sum(np.square(x - array))", "array[:] = 5"),
        ("lambda x: square(x - float(array.mean()))", "array[0] = 9"),
        ("lambda x: square(x - sum(k for k in table['c']))", "table['c'].append(4.0)"),
        ("lambda x: square(x - (lambda module: module.c)(config))", "config.c = 5.0"),
        ("(lambda c: lambda x: square(x - c))(1.0)", "fun.__closure__[0].cell_contents = 5.0"),
        ("by_default", "by_default.__defaults__ = (5.0,)"),
        ("by_attribute", "by_attribute.c = 5.0"),
        ("functools.partial(by_default, c=1.0)", "fun.keywords['c'] = 5.0"),
    ],
)
def test_a_plain_function_is_traced_again_only_when_something_that_it_reads_changes(fun, change):
    scope = namespace(f"fun = {fun}")

    def traced():
        return posed(scope["fun"], 0.5)[1].function

    assert traced() is traced()
    assert_close(jaxvq.minimize(scope["fun"], 0.0).x, 1, 1e-5)
    exec(change, scope)
    assert_close(jaxvq.minimize(scope["fun"], 0.0).x, 5, 1e-5)


@pytest.mark.parametrize(
    "read",
    [
        "np.random.rand()",
        "rand()",
        "np.loadtxt('file')",
        "loadtxt('file')",
        "float(open('file').read())",
        "time.time()",
        "os.environ['C']",
        "globals()['c']",
        "getattr(config, 'c')",
        "helper.__globals__['c']",
        "np.empty(1)",
        "array.base",
        "next(counter)",
        "holder.c",
        "jitted()",
        "wrapped(0)",
        "jax.config.jax_enable_x64",
    ],
)
def test_what_may_hide_state_has_no_snapshot(read):
    scope = namespace(
        "import itertools, os, time\nfrom numpy import loadtxt\nfrom numpy.random import rand\n"
        "counter, holder, jitted = itertools.count(), types.SimpleNamespace(c=1), jax.jit(helper)\n"
        f"wrapped = np.frompyfunc(lambda _: c, 1, 1)\nfun = lambda x: x - {read}"
    )
    assert snapshot(scope["helper"]) is not None and snapshot(scope["fun"]) is None


def test_a_kept_trace_follows_the_settings_and_leaves_no_float32_behind():
    data = np.array([1 / 3, 1e3 + 1 / 3])
    first, second = lambda x: jnp.sum((x - data) ** 2), lambda x: jnp.sum((data - x) ** 2)
    with x64(False):
        assert jaxvq.minimize(first, np.zeros(2, "f4")).x.dtype == np.float32
    for fun in second, first:
        assert_close(jaxvq.minimize(fun, np.zeros(2)).x, data, 1e-10)


def test_the_cache_is_bounded(monkeypatch):
    monkeypatch.setattr(objectives, "_OBJECTIVES", objectives.Recent())
    monkeypatch.setattr(objectives.Recent, "size", 2)
    alive = [weakref.ref(shared(lambda x, k=k: x**k)[0]) for k in range(2, 6)]
    gc.collect()
    assert [ref() is not None for ref in alive] == [False, False, True, True]


WRAPPED = {
    "curve_fit": "jaxvq.curve_fit(fun, t, 5 * t, [1.0]).x[0]",
    "least_squares": "jaxvq.least_squares(residuals, 1.0).x",
    "constraints": "jaxvq.minimize(square, 1.0, constraints=jaxvq.Constraint(row, 5, 5)).x",
}


@pytest.mark.usefixtures("x64_off", "standard_promotion")
@pytest.mark.parametrize("module", ["np", "jnp"])
@pytest.mark.parametrize("call", WRAPPED)
def test_fits_and_constraints_keep_their_traces_until_something_changes(call, module, monkeypatch):
    scope = namespace(
        "import jaxvq\nt = np.arange(1.0, 9)\nsquare = lambda x: x * x\n"
        f"fun = lambda t, a: {module}.abs(a * array[0]) * t\n"
        "residuals, row = lambda a: fun(t, a) - 5 * t, lambda a: fun(1.0, a)"
    )
    assert_close(eval(WRAPPED[call], scope), 5, 1e-4)
    with monkeypatch.context() as patch:
        patch.setattr(function, "function_of", None)
        assert_close(eval(WRAPPED[call], scope), 5, 1e-4)
    scope["array"][0] = 2
    assert_close(eval(WRAPPED[call], scope), 2.5, 1e-4)


def test_a_kept_fit_holds_no_array_that_the_user_may_change():
    t, offsets = np.arange(1.0, 9), [np.ones(8)]
    model = lambda t, a: a * t + offsets[0]
    y = model(t, 3.0)
    assert_close(jaxvq.curve_fit(model, t, y, [1.0]).x, 3, 1e-9)
    same_t, old, offsets[0] = t.copy(), offsets[0], np.ones(8)
    t *= 2
    old *= 7
    assert_close(jaxvq.curve_fit(model, same_t, y, [1.0]).x, 3, 1e-9)
    assert_close(jaxvq.curve_fit(model, t, y, [1.0]).x, 1.5, 1e-9)
