"""A symmetry converges, also where it turns the duals and so makes the penalty's model sag."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.optimize import lsq_linear

import jaxmanifold as jm

ACCURACY = {"float32": 1e-3, "float64": 1e-7}
BOTH = ["float32", pytest.param("float64", marks=pytest.mark.slow)]


def energy(x, a, _):
    return jnp.vdot(x, a @ x).real


def image(x, _, b):
    return b @ x


@pytest.mark.parametrize("dtype", BOTH)
@pytest.mark.parametrize(
    ("manifold", "unit"),
    [(jm.Stiefel(10, 3), 0), pytest.param(jm.Sphere(10), 1j, marks=pytest.mark.slow)],
)
def test_eigenvectors_under_equalities(manifold, unit, dtype):
    p = (*manifold.shape, 1)[1]
    for seed in range(8):
        real, imaginary = np.random.default_rng(seed).standard_normal((2, 12 + p, 10))
        noise = (real + unit * imaginary).astype(np.result_type(dtype, unit))
        a, b, start = noise[:10] + noise[:10].conj().T, noise[10:12], noise[12:].T
        problem = jm.Problem(manifold, energy, (a, b), equalities=image)
        result = jm.solve(problem, start.reshape(manifold.shape), max_steps=300)
        basis = null_space(b)
        best = basis @ np.linalg.eigh(basis.conj().T @ a @ basis)[1][:, :p]
        x = np.reshape(result.x, best.shape)
        assert result.converged
        assert np.linalg.norm(x - best @ (best.conj().T @ x)) < ACCURACY[dtype]


@pytest.mark.slow
@pytest.mark.parametrize("dtype", BOTH)
def test_row_norms_of_a_map_end_at_a_minimiser_of_the_direct_term(dtype):
    """Reversing the rows changes no row norm, and the direct term takes another method."""
    for seed in range(8):
        noise = np.random.default_rng(seed).standard_normal((14, 12)).astype(dtype)
        args, start = (-noise[2:] @ noise[2:].T / 12, np.eye(12, dtype=dtype)[::-1]), noise[:2].T
        mapped, direct = (
            jm.Problem(jm.Stiefel(12, 2), energy, args, regularizer=term)
            for term in (jm.Composed(jm.L21(0.8), image), jm.L21(0.8))
        )
        result = jm.solve(mapped, start, max_steps=300)
        assert result.converged
        assert jm.estimate_error(direct, result.x) < ACCURACY[dtype]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [47, 61, 67, 93])
def test_total_variation_up_to_a_constant(seed):
    """Rounding under the penalty must not make the constant pass for a flat direction."""
    rng, differences = np.random.default_rng(seed), np.diff(np.eye(10), axis=0)
    y = np.repeat(rng.standard_normal(3), [3, 3, 4]) + 0.1 * rng.standard_normal(10)
    weight = rng.uniform(0.05, 0.5)
    problem = jm.Problem(
        jm.Euclidean(10),
        lambda x: jnp.sum((x - y - jnp.mean(x - y)) ** 2) / 2,
        regularizer=jm.Composed(jm.L1(weight), jnp.diff),
    )
    result = jm.solve(problem, rng.standard_normal(10))
    dual = lsq_linear(differences.T, y, (-weight, weight), method="bvls").x
    assert result.converged
    np.testing.assert_allclose(np.diff(result.x), np.diff(y - dual @ differences), atol=1e-9)
