"""A solve, a sweep and a gradient under JAX's checking modes, and inside `shard_map`."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmanifold as jm

TARGETS = np.array([[3.0, 2, 0.2, -1], [1, -4, 2, 0.1]])
WEIGHTS = [None, pytest.param(0.5, marks=pytest.mark.slow)]


def problem(target, start, weight):
    term = None if weight is None else jm.L1(weight)
    return jm.Problem(jm.Sphere(4), lambda x: -target @ x, regularizer=term, start=start)


def closed_form(target, weight):
    shrunk = jnp.sign(target) * jnp.maximum(jnp.abs(target) - (weight or 0), 0)
    return shrunk / jnp.linalg.norm(shrunk)


def three_jobs(make, target, targets, cotangent):
    # None enlarges the programs in the same way with and without a term.
    tol = None if make.keywords["weight"] is None else 1e-9
    x, pull = jax.vjp(lambda target: jm.solve(make(target), tol=tol).x, target)
    alone, many = jm.solve(make(target), tol=tol), jm.solve_many(make, targets, tol=tol)
    return alone.x, many.x, x, *pull(cotangent)


@functools.partial(jax.jit, static_argnames="weight")
def expected(target, targets, cotangent, weight):
    exact = functools.partial(closed_form, weight=weight)
    x, pull = jax.vjp(exact, target)
    return x, jax.vmap(exact)(targets), x, *pull(cotangent)


@pytest.mark.parametrize("weight", WEIGHTS)
def test_under_the_leak_checker_strict_promotion_and_the_transfer_guard(weight):
    start, *inputs = map(jnp.asarray, (np.ones(4), TARGETS[0], TARGETS, np.eye(4)[0]))
    make = functools.partial(problem, start=start, weight=weight)
    with contextlib.ExitStack() as settings:
        settings.enter_context(jax.checking_leaks())
        settings.enter_context(jax.numpy_dtype_promotion("strict"))
        settings.enter_context(jax.transfer_guard("disallow"))
        found = three_jobs(make, *inputs)
    for answer, exact in zip(found, expected(*inputs, weight), strict=True):
        np.testing.assert_allclose(answer, exact, atol=1e-7)


def on_two_devices(function, out_specs):
    """Or on one, unless the process asked for more: `sharded.py` does."""
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:2]), ("rows",))
    return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=jax.P("rows"), out_specs=out_specs))


@pytest.mark.parametrize("weight", WEIGHTS)
def test_inside_shard_map(weight):
    def shard(targets, cotangents):
        make = functools.partial(problem, start=np.ones(4), weight=weight)
        return [job[None] for job in three_jobs(make, targets[0], targets, cotangents[0])]

    count, cotangents = len(jax.devices()[:2]), np.eye(4)
    found = on_two_devices(shard, jax.P("rows"))(TARGETS[:count], cotangents[:count])
    for row in range(count):
        exact = expected(TARGETS[row], TARGETS[row : row + 1], cotangents[row], weight)
        for answer, wanted in zip(found, exact, strict=True):
            np.testing.assert_allclose(answer[row], wanted, atol=1e-7)


@pytest.mark.slow
def test_a_cost_that_is_summed_over_the_devices():
    def shard(rows):
        def cost(x):
            return jax.lax.psum(-jnp.sum(rows @ x), "rows")

        return jm.solve(jm.Problem(jm.Sphere(4), cost), np.ones(4)).x

    found = on_two_devices(shard, jax.P())(TARGETS)
    np.testing.assert_allclose(found, closed_form(TARGETS.sum(axis=0), None), atol=1e-7)
