"""The smooth default on a product, where it learns a step length for each factor."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmanifold as jm

MANIFOLD = jm.Product((jm.Sphere(30), jm.Sphere(30)))
START = tuple(np.random.default_rng(0).standard_normal((2, 30)))
HEIGHTS = np.linspace(0, 1, 30)


def weighted(x, weight):
    """Each factor is lowest on the first axis."""
    return HEIGHTS @ x[0] ** 2 + weight * HEIGHTS @ x[1] ** 2


def steps(weight):
    result = jm.solve(jm.Problem(MANIFOLD, weighted, (weight,)), START, tol=1e-9)
    assert result.converged
    np.testing.assert_allclose(jnp.abs(jnp.stack(result.x)[:, 0]), 1, atol=1e-9)
    return int(result.steps)


@pytest.mark.parametrize("weight", [1e-3, 1e3])
def test_a_factor_in_another_unit_costs_few_more_steps(weight):
    assert steps(weight) < 3 * steps(1.0)


def test_a_run_that_was_stored_with_one_length_resumes():
    """The sample is of three steps with tol=0."""
    problem = jm.Problem(MANIFOLD, weighted, (10.0,))
    with np.load(Path(__file__).parents[1] / "stored/format-1/product/default.npz") as stored:
        result = jm.solve(problem, state=dict(stored), tol=1e-9)
    assert result.converged
    np.testing.assert_allclose(jnp.abs(jnp.stack(result.x)[:, 0]), 1, atol=1e-9)
