"""Regressions with a term, on features in raw units, against SciPy on standardised ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import jaxmanifold as jm

SIZE = 70


def deviance(w, features, counts):
    return jnp.mean(jnp.exp(features @ w) - counts * (features @ w))


def regression(seed):
    rng = np.random.default_rng(seed)
    features = rng.standard_normal((400, SIZE)) + 0.5 * rng.standard_normal((400, 1))
    truth = rng.standard_normal(SIZE) * (rng.random(SIZE) < 0.3) / SIZE**0.5
    return features, rng.poisson(np.exp(features @ truth)) * 1.0, 10 ** rng.uniform(-4, 4, SIZE)


def by_scipy(features, counts, weight, low, high):
    """Over the positive and the negative parts of w."""

    def with_gradient(parts):
        logs = features @ (parts[:SIZE] - parts[SIZE:])
        slope = (np.exp(logs) - counts) @ features / len(counts)
        value = np.mean(np.exp(logs) - counts * logs) + weight * parts.sum()
        return value, np.r_[slope, -slope] + weight

    bounds = [(0, high)] * SIZE + [(0, -low)] * SIZE
    options = {"ftol": 0, "gtol": 1e-12}
    parts = minimize(with_gradient, np.zeros(2 * SIZE), jac=True, bounds=bounds, options=options).x
    return parts[:SIZE] - parts[SIZE:]


@pytest.mark.parametrize(
    ("dtype", "weight", "low", "high"),
    [
        (np.float32, 0.02, -0.1, 0.05),
        pytest.param(np.float64, 0.02, -0.1, 0.05, marks=pytest.mark.slow),
        pytest.param(np.float32, 0.02, -np.inf, np.inf, marks=pytest.mark.slow),
        pytest.param(np.float32, 0, -0.1, 0.05, marks=pytest.mark.slow),
    ],
)
def test_the_units_do_not_matter(dtype, weight, low, high):
    for seed in range(4):
        features, counts, units = regression(seed)
        term = jm.Box(low / units, high / units)
        term = term + jm.L1(weight * units) if weight else term
        problem = jm.Problem(
            jm.Euclidean(SIZE), deviance, (features * units, counts), regularizer=term
        )
        result = jm.solve(problem, np.zeros(SIZE, dtype), max_steps=100)
        assert result.converged
        expected = by_scipy(features, counts, weight, low, high)
        np.testing.assert_allclose(np.asarray(result.x) * units, expected, atol=1e-4)


@pytest.mark.slow
def test_the_derivative_in_a_bound_beside_a_far_stiffer_entry():
    units = np.float32([1e-4, 1e4])

    def value(high):
        problem = jm.Problem(
            jm.Euclidean(2),
            lambda x: jnp.sum((x / units - 2) ** 2),
            regularizer=jm.Box(None, jnp.stack([3 * units[0], high * units[1]])),
        )
        return jm.solve(problem, np.zeros(2, np.float32)).value

    assert jax.grad(value)(np.float32(0.5)) == pytest.approx(2 * (0.5 - 2), rel=1e-4)
