"""A saddle on a bound, where the gradient and so the bound's force are 0."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmanifold as jm

slow = pytest.mark.slow
BOUNDS = [
    pytest.param({"regularizer": jm.NonNegative()}, id="term"),
    pytest.param({"inequalities": lambda x, _: -x}, id="constraint", marks=slow),
]


def factorisation(x, table):
    return jnp.sum((x[:8] @ x[8:].T - table) ** 2)


@pytest.mark.parametrize("alive", [(0, 0), (1, 0)])
@pytest.mark.parametrize("bounds", BOUNDS)
def test_dead_factors_revive(bounds, alive):
    planted, start = np.random.default_rng(0).random((2, 14, 2))
    table = planted[:8] @ planted[8:].T
    problem = jm.Problem(jm.Euclidean(14, 2), factorisation, (table,), **bounds)
    x = jm.solve(problem, start * alive).x
    np.testing.assert_allclose(x[:8] @ x[8:].T, table, atol=1e-5)


@slow
def test_an_upper_bound():
    def wells(x):
        return jnp.sum(((x - 5) ** 2 - 1) ** 2)

    problem = jm.Problem(jm.Euclidean(3), wells, regularizer=jm.Box(0, 5))
    result = jm.solve(problem, np.float32([5, 4, 5]))
    assert result.converged
    np.testing.assert_allclose(result.x, 4, rtol=1e-4)


@slow
def test_the_highest_axis_of_a_sphere():
    levels = jnp.arange(1.0, 5)
    problem = jm.Problem(jm.Sphere(4), lambda x: levels @ x**2, regularizer=jm.NonNegative())
    result = jm.solve(problem, np.eye(4)[3])
    assert result.converged
    np.testing.assert_allclose(result.x, np.eye(4)[0], atol=1e-5)


@slow
@pytest.mark.parametrize("bounds", BOUNDS)
def test_a_corner_whose_negative_curvature_leads_out_of_bounds_is_a_minimiser(bounds):
    def cost(x, coupling):
        return x @ x + coupling * x[0] * x[1]

    result = jm.solve(jm.Problem(jm.Euclidean(2), cost, (3.0,), **bounds), np.zeros(2))
    assert result.converged
    np.testing.assert_allclose(result.x, 0, atol=1e-9)


@slow
def test_a_run_converges_in_float32_after_leaving_a_saddle_inside_a_constraint():
    problem = jm.Problem(jm.Euclidean(3), lambda x: -(x[0] ** 2), inequalities=lambda x: x @ x - 1)
    result = jm.solve(problem, np.float32([0, 1, 0]))
    assert result.converged
    np.testing.assert_allclose(abs(result.x), [1, 0, 0], atol=1e-4)
