"""Solves on several devices, which a process must ask for before JAX starts.

`python -m tests.sharded CHECK` runs one check; `processes` also takes a port and a rank.
"""

import functools
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxmanifold as jm
from tests import oracle

jax.config.update("jax_enable_x64", True)

N = 404
A = oracle.standardised_gaussian(0, 12, N)
START = np.linalg.qr(np.random.default_rng(1).standard_normal((N, 3)))[0]


def variance(x, features):
    return -jnp.sum((features.T @ x) ** 2 * np.array([[3, 2, 1]]))


def by_rows(array):
    sharding = NamedSharding(Mesh(np.array(jax.devices()), ("rows",)), PartitionSpec("rows"))
    return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])


def compare(solver, term, tol):
    @jax.jit
    def run(features, x0):
        problem = jm.Problem(jm.Stiefel(N, 3), variance, (features,), regularizer=term)
        return jm.solve(problem, x0, solver, tol=tol)

    inputs = by_rows(A.T), by_rows(START)
    program = run.lower(*inputs).compile()
    alone, together = run(A.T, START), program(*inputs)
    assert alone.converged
    assert together.converged
    for shard in together.x.addressable_shards:
        assert shard.data.shape == (N // jax.device_count(), 3)
        np.testing.assert_allclose(shard.data, alone.x[shard.index], atol=1e-6)
    assert_never_gathers(program)


def assert_never_gathers(program):
    text = program.as_text()
    assert "all-reduce" in text
    assert "all-gather" not in text
    # No device holds an array with all the rows, however it might have been put together.
    lengths = map(int, re.findall(r"(?<=[\[,])\d+(?=[,\]])", text.split("\n", 1)[1]))
    assert not {length for length in lengths if length in (N, 3 * N, 10 * N, 30 * N)}


def rows():
    for solver in (None, jm.SLPG()):
        for term in (None, jm.L1(1.0)):
            compare(solver, term, None if solver is None else 1e-8)


def samples():
    """A cost whose small products and short sums are written out, over sharded data."""

    @jax.jit
    def run(points, images):
        def misfit(r):
            return jnp.sum(jnp.sum((points @ r - images) ** 2, axis=-1))

        return jm.solve(jm.Problem(jm.SpecialOrthogonal(3), misfit), np.eye(3), tol=1e-6)

    points, noise = np.random.default_rng(0).standard_normal((2, N, 10, 3))
    left, _, right = np.linalg.svd(np.einsum("nki,nkj->ij", points, points + noise))
    for turn in (lambda a: a, lambda a: a.swapaxes(0, 1)):
        inputs = [jax.jit(turn)(by_rows(a)) for a in (points, points + noise)]
        program = run.lower(*inputs).compile()
        np.testing.assert_allclose(program(*inputs).x, left @ right, atol=1e-8)
        assert_never_gathers(program)


def batch():
    def make(scale):
        return jm.Problem(jm.Stiefel(N, 3), variance, (scale * A.T,), start=START)

    sweep = functools.partial(jm.solve_many, make, tol=1e-7)
    scales, spectrum = np.arange(1.0, 9), np.linalg.svd(A, compute_uv=False)[:3] ** 2
    for data in (scales, by_rows(scales), scales[:7]):
        results = sweep(data)
        np.testing.assert_allclose(results.value, -(np.asarray(data) ** 2) * (spectrum @ [3, 2, 1]))
        assert len(results.x.devices()) == 4
    assert len(sweep(scales, devices=jax.devices()[:2]).x.devices()) == 2
    total = jax.grad(lambda s: sweep(s, devices=jax.devices()).value.sum())(scales)
    np.testing.assert_allclose(total, -2 * scales * (spectrum @ [3, 2, 1]))


def manual_axes():
    from tests.api import test_settings

    test_settings.test_inside_shard_map(0.5)
    test_settings.test_a_cost_that_is_summed_over_the_devices()


def explicit_axes():
    mesh = jax.make_mesh((4,), ("rows",))
    features, start, scales = (
        jax.device_put(array, NamedSharding(mesh, PartitionSpec("rows")))
        for array in (A.T, START, np.ones(4))
    )
    problem = jm.Problem(jm.Stiefel(N, 3), variance, (features,))
    expected = -(np.linalg.svd(A, compute_uv=False)[:3] ** 2) @ [3, 2, 1]
    np.testing.assert_allclose(jm.solve(problem, start).value, expected)

    def make(scale):
        return jm.Problem(jm.Stiefel(N, 3), variance, (scale * A.T,), start=START)

    np.testing.assert_allclose(jm.solve_many(make, scales).value, expected)
    by_samples = jax.device_put(A.T, NamedSharding(mesh, PartitionSpec(None, "rows")))
    with jax.set_mesh(mesh):
        np.testing.assert_allclose(jm.solve_many(make, np.ones(4)).value, expected)
        closed = jm.Problem(jm.Stiefel(N, 3), lambda x: variance(x, by_samples))
        np.testing.assert_allclose(jm.solve(closed, START).value, expected)
    with pytest.raises(ValueError, match=r"AxisType\.Auto"):
        jax.jit(jm.solve)(make(1.0), start)


def processes(port, rank):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, int(rank), coordinator_bind_address=address, initialization_timeout=120
    )
    assert jax.device_count() == 2
    compare(None, jm.L1(1.0), 1e-8)
    problem = jm.Problem(jm.Stiefel(N, 3), variance, (by_rows(A.T),))
    part = jm.solve(problem, by_rows(START), tol=0.0, max_steps=3)
    stored = part.state.to_arrays()
    assert (stored["x"].shape, stored["steps"]) == ((N, 3), 3)
    for shard in part.x.addressable_shards:
        np.testing.assert_array_equal(shard.data, stored["x"][shard.index])


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
    print("passed")
