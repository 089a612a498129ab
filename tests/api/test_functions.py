"""A call solves the problem as it stands, and compiles only what is new."""

import gc
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmanifold as jm
from jaxmanifold.backend import programs
from jaxmanifold.backend.tracing import traced

pytestmark = pytest.mark.xdist_group("functions")

SPHERE, ONES = jm.Sphere(3), np.ones(3)
TARGETS = np.random.default_rng(0).standard_normal((6, 3))
UNITS = TARGETS / np.linalg.norm(TARGETS, axis=1, keepdims=True)
NOW = {}


def towards_now(x):
    return -NOW["scale"] * (NOW["target"] @ x)


def solve(cost, **options):
    return jm.solve(jm.Problem(SPHERE, cost, **options), ONES, tol=1e-9)


def test_a_cost_reads_what_it_closes_over_at_each_call(compilations):
    for index, scale in enumerate([2.0, -3.0, 0.5]):
        NOW.update(target=TARGETS[index], scale=scale)
        np.testing.assert_allclose(solve(towards_now).x, np.sign(scale) * UNITS[index], atol=1e-8)
        assert index == 0 or not compilations
        compilations.clear()


def test_new_lambdas_share_a_program_and_leave_memory_level(compilations):
    def run(count):
        for scale in np.linspace(1, 2, count).tolist():
            target = scale * TARGETS[0]
            result = solve(lambda x: -scale * (target @ x))  # noqa: B023
        np.testing.assert_allclose(result.value, -4 * np.linalg.norm(TARGETS[0]))
        gc.collect()
        maps = Path("/proc/self/maps")
        return sys.getallocatedblocks(), maps.read_text().count("\n") if maps.exists() else 0

    before = run(50)
    compilations.clear()
    blocks, maps = np.subtract(run(1000), before)
    assert not compilations
    assert blocks < 5000
    assert maps < 50


def test_only_the_latest_programs_are_kept():
    def count():
        gc.collect()
        return sum(type(item) is programs.Program for item in gc.get_objects())

    for size in range(200):
        programs.program_for(jnp.sin, np.ones(size))
    assert count() <= 128


def scaled_by_rule(factor):
    identity = jax.custom_jvp(lambda y: y)
    identity.defjvp(lambda primals, tangents: (identity(*primals), factor * tangents[0]))
    return identity


def with_rule_in_place(factor):
    return lambda x: scaled_by_rule(factor * jnp.sign(x @ x))(x)


def in_a_loop(factor):
    return lambda x: jax.lax.fori_loop(0, 1, lambda _, y: factor * y, x)


def in_its_own_jit(factor):
    return jax.jit(lambda x: np.full(3, factor) * x)


@pytest.mark.parametrize("make", [scaled_by_rule, with_rule_in_place, in_a_loop, in_its_own_jit])
def test_a_value_deep_inside_a_function_is_part_of_its_key(make):
    two, again, three = (traced(make(factor), ONES) for factor in (2.0, 2.0, 3.0))
    assert two.reusable
    assert two.program == again.program != three.program
    np.testing.assert_allclose(jax.grad(lambda x: three(x).sum())(jnp.ones(3)), 3)


def test_a_rule_that_only_second_derivatives_use_is_part_of_the_key():
    def square(factor):
        function = jax.custom_jvp(lambda y: y**2)
        function.defjvps(lambda tangent, _, y: 2 * scaled_by_rule(factor)(y) * tangent)
        return function

    two, again, three = (traced(square(factor), ONES) for factor in (2.0, 2.0, 3.0))
    assert two.program == again.program != three.program


def test_a_library_rule_does_not_tie_a_program_to_its_data():
    first, second = (traced(lambda x, t=t: jax.nn.softplus(t @ x), ONES) for t in TARGETS[:2])
    assert first.program == second.program
    assert second(ONES) == pytest.approx(np.logaddexp(0, TARGETS[1].sum()))


def test_gradient_stop_and_stationarity_read_afresh():
    def gradient(x):
        return -NOW["target"]

    problem = jm.Problem(SPHERE, towards_now, gradient=gradient)
    for index, status in [(0, jm.Status.STOPPED), (1, jm.Status.CONVERGED)]:
        NOW.update(target=TARGETS[index], scale=1.0, stop=index == 0)
        result = jm.solve(problem, ONES, tol=1e-9, stop=lambda *_: NOW["stop"])
        assert result.status == status
        assert jm.stationarity(problem, UNITS[index]) < 1e-14
    np.testing.assert_allclose(result.x, UNITS[1], atol=1e-8)


def test_a_function_that_no_solver_calls_need_not_be_traceable():
    NOW.update(target=TARGETS[0], scale=1.0)
    assert solve(towards_now, hessian=lambda x, v: np.asarray(v)).converged


def test_a_callers_own_term_reads_afresh():
    class Ceiling(jm.Regularizer):
        def value(self, x):
            return jnp.where(jnp.all(x <= NOW["ceiling"]), 0.0, jnp.inf)

        def prox(self, v, step):
            return jnp.minimum(v, NOW["ceiling"])

    problem = jm.Problem(jm.Euclidean(3), lambda x: jnp.sum((x - 5) ** 2), regularizer=Ceiling())
    for NOW["ceiling"] in (2.0, 3.0):
        np.testing.assert_allclose(jm.solve(problem, ONES, tol=1e-9).x, NOW["ceiling"])


def test_a_refilled_array_is_seen_by_a_rule_and_a_term_in_32_bit_mode():
    ceiling, centre = np.empty(3), np.empty(3)

    class Ceiling(jm.Regularizer):
        def value(self, x):
            return jnp.where(jnp.all(x <= ceiling), 0.0, jnp.inf)

        def prox(self, v, step):
            return jnp.minimum(v, ceiling)

    cost = jax.custom_jvp(lambda x: jnp.sum((x - centre) ** 2))
    cost.defjvps(lambda tangent, _, x: 2 * (x - centre) @ tangent)
    smooth = jm.Problem(jm.Euclidean(3), cost)
    capped = jm.Problem(jm.Euclidean(3), lambda x: jnp.sum((x - 5) ** 2), regularizer=Ceiling())
    with jax.enable_x64(False):
        for problem, buffer in [(smooth, centre), (capped, ceiling)]:
            for buffer[:] in (2.0, 3.0):
                np.testing.assert_allclose(jm.solve(problem, ONES, tol=1e-4).x, buffer, atol=1e-3)


def test_a_callers_own_manifold_may_leave_out_what_its_solver_does_not_use():
    class Plain(jm.Stiefel):
        def riemannian_hessian(self, x, gradient, hessian_product, v):
            raise NotImplementedError

    problem = jm.Problem(Plain(3, 1), lambda x: -TARGETS[0] @ x[:, 0])
    result = jm.solve(problem, ONES[:, None], tol=1e-9)
    np.testing.assert_allclose(result.x[:, 0], UNITS[0], atol=1e-8)


@pytest.mark.parametrize("sweep", [jm.solve_many, jm.solve_path])
def test_a_sweep_reads_afresh(sweep, compilations):
    for index in (0, 1):
        NOW.update(target=TARGETS[index], scale=1.0 + index)
        compilations.clear()
        results = sweep(
            lambda k: jm.Problem(SPHERE, lambda x: k * towards_now(x), start=ONES),
            np.array([1.0, 2.0]),
            tol=1e-9,
        )
        lowest = -(1 + index) * np.linalg.norm(TARGETS[index])
        np.testing.assert_allclose(results.value, [lowest, 2 * lowest])
    assert not compilations


def aligned_buffer(n):
    """JAX reads such an array in place."""
    spare = np.empty(n * n + 8)
    skip = -spare.ctypes.data % 64 // 8
    return spare[skip : skip + n * n].reshape(n, n)


def rayleigh(x, a):
    return x @ a @ x


@pytest.mark.parametrize("transform", [lambda f: f, jax.vmap], ids=["plain", "vmap"])
def test_a_buffer_may_be_refilled_once_a_call_returns(transform):
    buffer, rng = aligned_buffer(300), np.random.default_rng(0)
    matrices = [a + a.T for a in rng.standard_normal((6, 300, 300))]
    starts = np.ones(300) if transform is not jax.vmap else np.ones((1, 300))

    def lowest(x0):
        return jm.solve(jm.Problem(jm.Sphere(300), rayleigh, (buffer,)), x0, tol=1e-6).value

    values = []
    for buffer[:] in matrices:
        values.append(transform(lowest)(starts))
    buffer[:] = 0
    np.testing.assert_allclose(np.ravel(values), np.linalg.eigvalsh(matrices)[:, 0], atol=1e-9)
