"""A batch on CPU is shared among the cores, unless that could hang."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmanifold as jm
from jaxmanifold.api import sweep
from jaxmanifold.backend import cores
from jaxmanifold.pytree import replace
from tests import scripts

MATRICES = np.eye(3) + 0.1 * np.random.default_rng(0).standard_normal((4, 3, 3))


@pytest.fixture(autouse=True)
def _three_cores(monkeypatch):
    monkeypatch.setattr(cores, "core_count", lambda: 3)
    monkeypatch.setattr(sweep, "core_count", lambda: 3)


@pytest.mark.parametrize(
    ("function", "pools"),
    [
        (jnp.sin, [3]),
        (lambda a: jnp.linalg.inv(a[0]), [3]),
        (jnp.linalg.inv, []),
        (jnp.fft.fft, []),
        (lambda a: jax.pure_callback(np.sin, a, a), []),
    ],
)
def test_programs_that_can_block_run_one_at_a_time(monkeypatch, function, pools):
    sizes, pool = [], cores.ThreadPoolExecutor
    monkeypatch.setattr(cores, "ThreadPoolExecutor", lambda size: sizes.append(size) or pool(size))
    program = jax.jit(lambda a, factor: function(factor * a))
    found = list(cores.map_over_cores(program, (MATRICES,), [1.0, 2.0]))
    np.testing.assert_allclose(found, [program(MATRICES, 1.0), program(MATRICES, 2.0)])
    assert sizes == pools


def test_members_keep_their_order_and_the_callers_settings():
    tracers = []

    def make(target):
        tracers.append(threading.current_thread())
        return jm.Problem(jm.Sphere(3), lambda x: -target @ x, start=np.ones(3))

    # 41 members leave the last block short.
    targets = np.random.default_rng(0).standard_normal((2, 41, 3))
    with jax.enable_x64(False):
        for data in targets:
            results = jm.solve_many(make, data, tol=1e-5)
            expected = data / np.linalg.norm(data, axis=1, keepdims=True)
            np.testing.assert_allclose(results.x, expected, atol=1e-4)
            assert results.x.dtype == np.float32
    assert tracers == [threading.current_thread()] * 2


def towards(target):
    return jm.Problem(jm.Sphere(3), lambda x: -target @ x, start=np.ones(3))


@pytest.mark.parametrize("transform", [jax.grad, jax.vmap])
def test_a_transformed_value_that_is_only_closed_over(transform):
    def total(scale):
        results = jm.solve_many(lambda target: towards(scale * target), MATRICES[0], tol=1e-9)
        return results.value.sum()

    # The total is linear in the scale.
    found = transform(total)(1.0 if transform is jax.grad else np.ones(1))
    np.testing.assert_allclose(found, -np.linalg.norm(MATRICES[0], axis=1).sum())


def test_a_solver_may_keep_a_random_key():
    class Keyed(jm.GBB):
        def _init(self, *arguments):
            return replace(super()._init(*arguments), metric=jax.random.key(7))

        def _turn(self, objective, state, end):
            turned, *ratios = super()._turn(objective, replace(state, metric=None), end)
            return replace(turned, metric=state.metric), *ratios

    results = jm.solve_many(towards, MATRICES[0], solver=Keyed(), tol=1e-9)
    assert results.converged.all()
    assert (results.state.remainder.solver_state.metric == jax.random.key(7)).tolist() == [True] * 3


def test_callbacks_run_under_the_callers_settings():
    def setting(item):
        return np.bool_(jax.config.jax_enable_x64)

    program = jax.jit(lambda item: jax.pure_callback(setting, jax.ShapeDtypeStruct((), bool), item))
    with jax.enable_x64(False):
        assert list(cores.map_over_cores(program, (), [1, 2])) == [False, False]


@pytest.mark.slow
def test_a_thread_that_outlives_the_main_one():
    output = scripts.run(
        "-c",
        "import threading, jax\n"
        "from jaxmanifold.backend.cores import map_over_cores\n"
        "def work():\n"
        "    threading.main_thread().join()\n"
        "    print(*map_over_cores(jax.jit(lambda a, b: a * b), (2,), [3, 4]))\n"
        "threading.Thread(target=work).start()",
    )
    assert output == "6 8\n"
