"""Batched LAPACK calls must not deadlock on two cores.

`python -m tests.backend.test_hangs NAME` runs one job, and with `unguarded` after it shows the
deadlock.
"""

import math
import os
import re
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmanifold as jm
from jaxmanifold.backend import lapack
from tests import scripts

affected = pytest.mark.skipif(not lapack.SPLITS_BATCHES, reason="this jaxlib splits no batch")
# jaxlib's estimate of the work for a real n×n matrix, over n³.
WORK = {"potrf": 1 / 3, "trsm": 1, "getrf": 1, "geqrf": 4 / 3, "orgqr": 4 / 3, "ungqr": 4 / 3}
WORK |= {"syevd": 5, "heevd": 5, "gesdd": 10}


def close(found, expected, tolerance=1e-10):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance, equal_nan=False)


def definite(*shape, dtype=float):
    real, imaginary = np.random.default_rng(0).normal(size=(2, *shape, shape[-1]))
    a = real + 1j * imaginary if dtype is complex else real
    return a @ a.conj().mT / shape[-1] + np.eye(shape[-1])


def split_calls(function, *args):
    """The LAPACK calls that jaxlib would split."""
    text = jax.jit(function).lower(*args).as_text()
    calls = re.findall(r"@lapack_([sdcz])(\w+)_ffi.* -> \(?tensor<([\dx]+)x", text)
    assert calls
    found = []
    for field, name, sizes in calls:
        *batch, m, n = map(int, sizes.split("x"))
        work = math.prod(batch) * WORK[name] * m * m * n * (3 if field in "cz" else 1)
        found += [name] if math.prod(batch) > 1 and work >= 200_000 else []
    return found


@jax.custom_vjp
def log_det(a):
    return jnp.linalg.slogdet(a)[1]


log_det.defvjp(lambda a: (log_det(a), a), lambda a, g: (g * jnp.linalg.inv(a).T,))


def callers_cost(a):
    def in_a_loop(total, _):
        return total + jnp.sum(jnp.linalg.eigvalsh(a)), None

    trace = jax.lax.scan(in_a_loop, 0.0, length=1)[0]
    square = jnp.sum(jax.checkpoint(jnp.linalg.cholesky)(a) ** 2)
    return trace + square + jnp.linalg.slogdet(a)[1] + log_det(a) + jnp.linalg.solve(a, a)[0, 0]


@affected
def test_a_guarded_function_splits_nothing_under_later_transformations():
    def transformed(cost):
        return jax.vmap(jax.vmap(jax.grad(cost)))

    a = definite(7, 11, 20)
    assert split_calls(transformed(callers_cost), a)
    assert not split_calls(transformed(lapack.guarded(callers_cost)), a)
    assert not split_calls(lapack.guarded(transformed(callers_cost)), a)
    found = jax.jit(transformed(lapack.guarded(callers_cost)))(a)
    close(found, 2 * np.eye(20) + 2 * np.linalg.inv(a))


@affected
def test_small_calls_single_calls_and_other_platforms_are_lowered_as_before():
    def operations(function, a, platform):
        text = jax.jit(function).trace(a).lower(lowering_platforms=(platform,)).as_text()
        return sorted(re.findall(r"stablehlo\.\w+", text))

    for shape, platform in [((300,), "cpu"), ((5, 4), "cpu"), ((500, 20), "tpu")]:
        a, plain = definite(*shape), jnp.linalg.cholesky
        assert operations(lapack.guarded(plain), a, platform) == operations(plain, a, platform)


def test_a_guarded_function_runs_outside_jit_and_passes_other_results_through():
    safe = lapack.guarded(lambda a, label: (jax.lax.linalg.cholesky(a), label))
    root, label = safe(np.diag([4.0, 9.0]), "root")
    close(root, np.diag([2, 3]))
    assert label == "root"


@affected
@pytest.mark.slow
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    ("function", "arity"),
    [
        (jm.polar, 1),
        (jm.sym_log, 1),
        (jm.SPD(6).transport, 3),
        (jm.SpecialOrthogonal(6).project, 1),
        (jm.SpecialOrthogonal(6).log, 2),
        (jm.Grassmann(6, 6).log, 2),
        (jm.Stiefel(6, 6, retraction="qr").retract, 2),
        (jm.Stiefel(6, 6, retraction="cayley").retract, 2),
        (jm.Stiefel(6, 6).inverse_retract, 2),
        (jm.GeneralizedStiefel(6, 6, np.eye(6)).project, 1),
        (lambda y: jm.FixedRank(6, 6, 2).project(y).u, 1),
    ],
)
def test_geometry_splits_nothing_in_either_pass(function, arity, dtype):
    def both_passes(a):
        value, pull = jax.vjp(lambda a: function(*[a] * arity), a)
        return value, pull(value)

    assert not split_calls(jax.vmap(both_passes), jax.ShapeDtypeStruct((6000, 6, 6), dtype))


# Jobs, each for a process of its own.


def gradients_in_two_threads():
    gradients = jax.jit(jax.vmap(jax.vmap(jax.grad(lambda a: jm.polar(a)[0, 1].real))))
    identities = np.broadcast_to(np.eye(30), (5, 4, 30, 30))
    expected = np.pad([[0, 0.5], [-0.5, 0]], (0, 28)) + 0 * identities
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda a: close(gradients(a), expected), [identities, identities + 0j] * 20))


def likelihood(x, covariance):
    fit = jnp.trace(jnp.linalg.solve(x, covariance), axis1=-2, axis2=-1)
    return jnp.sum(fit + jnp.linalg.slogdet(x)[1])


def estimate(a):
    problem = jm.Problem(jm.Power(jm.SPD(4), 6000), likelihood, (a,))
    return jm.solve(problem, np.tile(np.eye(4), (6000, 1, 1)), tol=1e-5).x


def solve_on_a_power():
    a = definite(6000, 4)
    close(jax.jit(estimate)(a), a, 1e-4)


def plain_solves_in_two_threads():
    a = definite(6000, 4)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda a: close(estimate(a), a, 1e-4), [a, a[::-1]] * 2))


def mapped_solves_in_both_passes():
    def spread(x, a):
        return jm.SPD(30).distance(x, a) ** 2 + jm.SPD(30).distance(x, 4 * a) ** 2

    def mean(a):
        x = jm.solve(jm.Problem(jm.SPD(30), spread, (a,)), np.eye(30), tol=1e-5).x
        return jnp.trace(x), x

    a = definite(50, 30)
    slopes, means = jax.jit(jax.vmap(jax.grad(mean, has_aux=True)))(a)
    close(means, 2 * a, 1e-4)
    close(slopes + slopes.mT, 4 * np.eye(30) + 0 * a, 1e-4)


JOBS = {
    job.__name__: job
    for job in (
        gradients_in_two_threads,
        solve_on_a_power,
        plain_solves_in_two_threads,
        mapped_solves_in_both_passes,
    )
}


@pytest.mark.slow
@pytest.mark.parametrize("job", JOBS)
def test_it_ends_on_two_cores(job):
    scripts.finish(scripts.start("-m", "tests.backend.test_hangs", job), seconds=180)


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    jax.config.update("jax_enable_x64", True)
    if "unguarded" in sys.argv:
        lapack._WORK.clear()
    JOBS[sys.argv[1]]()
