"""The ready-made problems of the ProxSSN and SLPG papers, against their definitions."""

import jax
import numpy as np
import pytest

import jaxmanifold as jm
from jaxmanifold.objective import Objective
from tests import oracle

RNG = np.random.default_rng(0)


def objective(problem, x):
    return problem.cost(x, *problem.args) + problem.regularizer.value(x)


def variance_misfit(a, x):
    variances = np.pad(np.linalg.svd(a, compute_uv=False), (0, 9))[: x.shape[1]] ** 2
    return np.linalg.norm((a @ x).conj().T @ (a @ x) - np.diag(variances)) ** 2


@pytest.mark.parametrize(("m", "complex_"), [(12, False), (4, True), (2, False)])
def test_oblique_cost_gradient_and_start(m, complex_):
    a, (x, d) = oracle.gaussian(RNG, (m, 9), complex_), oracle.gaussian(RNG, (2, 9, 3), complex_)
    problem = jm.problems.oblique_sparse_pca(a, 3, 0.2)
    assert objective(problem, x) == pytest.approx(variance_misfit(a, x) + 0.2 * np.abs(x).sum())
    slope = (variance_misfit(a, x + 1e-6 * d) - variance_misfit(a, x - 1e-6 * d)) / 2e-6
    assert np.vdot(Objective.of(problem).evaluate(x).gradient, d).real == pytest.approx(
        slope, rel=1e-7
    )
    assert variance_misfit(a, np.asarray(problem.start)) < 1e-20


def test_oblique_cost_has_derivatives_in_the_data():
    (a, d), x = RNG.standard_normal((2, 12, 9)), RNG.standard_normal((9, 3))
    found = jax.jvp(lambda a: objective(jm.problems.oblique_sparse_pca(a, 3, 0), x), (a,), (d,))[1]
    slope = (variance_misfit(a + 1e-6 * d, x) - variance_misfit(a - 1e-6 * d, x)) / 2e-6
    assert found == pytest.approx(slope, rel=1e-7)


def test_nonnegative_pca_of_nonnegative_data_is_the_perron_vector():
    data = RNG.uniform(size=(2, 12, 9))
    starts = jax.jit(jax.vmap(lambda a: jm.problems.nonnegative_pca(a, 3).start))(data)
    assert starts.min() == 0
    np.testing.assert_allclose(np.linalg.norm(starts, axis=1), 1)
    np.testing.assert_allclose(starts[:, :, 0], np.abs(np.linalg.svd(data)[2][:, 0]))
    problem, x = jm.problems.nonnegative_pca(data[0], 3), np.asarray(starts[0])
    assert objective(problem, x) == pytest.approx(variance_misfit(data[0], x))
    assert objective(problem, -x) == np.inf


def test_row_sparse_pca_drops_whole_features():
    a = oracle.standardised_gaussian(0, 15, 60)
    result = jm.solve(jm.problems.row_sparse_pca(a, 3, 1.5), tol=1e-8)
    x = np.asarray(result.x)
    norms = np.linalg.norm(x, axis=1)
    assert result.converged
    assert result.value == pytest.approx(1.5 * norms.sum() - np.linalg.norm(a @ x) ** 2)
    assert oracle.least_residual(x, -2 * a.T @ a @ x, 1.5, rows=True) <= 1e-8
    assert 0 < 3 * np.sum(norms == 0) == np.sum(x == 0)


def test_simplex_regression_recovers_a_mixture():
    a, shares = RNG.standard_normal((12, 4)), np.array([0.1, 0.2, 0.3, 0.4])
    result = jm.solve(jm.problems.simplex_regression(a, a @ shares, 0))
    assert result.converged
    np.testing.assert_allclose(result.x**2, shares, atol=1e-7)
    problem = jm.problems.simplex_regression([[1, 2], [3, 5]], [1, 0], 2)
    assert objective(problem, np.array([0.6, -0.8])) == pytest.approx(9.364 + 2.8)


def test_bad_data_is_named():
    a = np.ones((3, 4))
    with pytest.raises(ValueError, match=r"b must have shape \(3,\)"):
        jm.problems.simplex_regression(a, np.ones(4), 0.1)
    with pytest.raises(ValueError, match=r"b\[1\] is nan"):
        jm.problems.simplex_regression(a, [0, np.nan, 0], 0.1)
    with pytest.raises(TypeError, match="nonnegative_pca needs a real a"):
        jm.problems.nonnegative_pca(1j * a, 2)
    with pytest.raises(ValueError, match="p is 5"):
        jm.problems.oblique_sparse_pca(a, 5, 0.1)
    with pytest.raises(ValueError, match="one weight per row"):
        jm.problems.row_sparse_pca(a, 2, np.ones(3))
