"""A batch on CPU is shared among the cores, unless that could hang."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmanifold as jm
from jaxmanifold.driver import cores, many

MATRICES = np.eye(3) + 0.1 * np.random.default_rng(0).standard_normal((4, 3, 3))


@pytest.fixture(autouse=True)
def _three_cores(monkeypatch):
    monkeypatch.setattr(cores, "core_count", lambda: 3)
    monkeypatch.setattr(many, "core_count", lambda: 3)


@pytest.mark.parametrize(
    ("function", "threads"),
    [
        (jnp.sin, 3),
        (lambda a: jnp.linalg.inv(a[0]), 3),
        (jnp.linalg.inv, 1),
        (jnp.fft.fft, 1),
        (lambda a: jax.pure_callback(np.sin, a, a), 1),
    ],
)
def test_programs_that_can_block_run_one_at_a_time(monkeypatch, function, threads):
    sizes, pool = [], cores.ThreadPoolExecutor
    monkeypatch.setattr(cores, "ThreadPoolExecutor", lambda size: sizes.append(size) or pool(size))
    program = jax.jit(lambda a, factor: function(factor * a))
    found = list(cores.map_over_cores(program, (MATRICES,), [1.0, 2.0]))
    np.testing.assert_allclose(found, [program(MATRICES, 1.0), program(MATRICES, 2.0)])
    assert sizes == [threads]


def test_members_keep_their_order_and_the_callers_settings():
    tracers = []

    def make(target):
        tracers.append(threading.current_thread())
        return jm.Problem(jm.Sphere(3), lambda x: -target @ x, start=np.ones(3))

    # 41 members leave the last block short.
    targets = np.random.default_rng(0).standard_normal((2, 41, 3))
    with jax.enable_x64(False):
        for data in targets:
            results = jm.solve_many(make, data)
            expected = data / np.linalg.norm(data, axis=1, keepdims=True)
            np.testing.assert_allclose(results.x, expected, atol=1e-4)
            assert results.x.dtype == np.float32
    assert tracers == [threading.current_thread()]
