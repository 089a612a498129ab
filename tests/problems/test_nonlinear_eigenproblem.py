import jax
import numpy as np
import pytest

import jaxmanifold as jm
from jaxmanifold.problems import nonlinear_eigenproblem
from tests import problem_checks as shared

pytestmark = pytest.mark.slow


def laplacian(n):
    return 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)


@pytest.mark.parametrize(
    ("n", "p", "alpha", "value"),
    [
        (200, 5, 1, 7.642904068935),
        (200, 5, 10, 48.199053633441),
        (2000, 30, 1, 648.20857051646),
        (2000, 30, 10, 6229.2937734665),
    ],
)
def test_reaches_the_value_of_an_independent_solver(n, p, alpha, value):
    result = jm.solve(nonlinear_eigenproblem(n, p, alpha))
    assert result.converged
    assert result.value == pytest.approx(value, rel=1e-10)


@pytest.mark.parametrize("alpha", [0, 1, 100])
def test_a_solution_holds_the_lowest_levels_of_its_own_hamiltonian(alpha):
    result = jm.solve(nonlinear_eigenproblem(200, 5, alpha), key=jax.random.key(0))
    x = np.asarray(result.x)
    potential = alpha * np.linalg.solve(laplacian(200), np.sum(x**2, axis=1))
    hamiltonian = laplacian(200) + np.diag(potential)
    # The levels are compared and not the vectors, since the two ends make them come in pairs.
    lowest = np.linalg.eigvalsh(hamiltonian)[:5]
    np.testing.assert_allclose(np.linalg.eigvalsh(x.T @ hamiltonian @ x), lowest, rtol=1e-6)


def test_the_preconditioner_cuts_the_steps():
    auto = jm.solve(nonlinear_eigenproblem(2000, 30, 10))
    plain = nonlinear_eigenproblem(2000, 30, 10, preconditioner=None)
    assert jm.solve(plain, max_steps=3 * auto.steps).status == jm.Status.MAX_STEPS


def test_float32_follows_alpha():
    result = jm.solve(nonlinear_eigenproblem(200, 5, np.float32(10)))
    assert result.converged
    assert result.x.dtype == np.float32
    assert result.value == pytest.approx(48.199053633441, rel=1e-5)


def test_one_grid_point():
    assert jm.solve(nonlinear_eigenproblem(1, 1, 8)).value == pytest.approx(2)


@pytest.mark.parametrize("dtype", [float, complex])
def test_gradient_and_preconditioner(dtype):
    problem = nonlinear_eigenproblem(20, 3, 2.5)
    shared.assert_gradient_matches_autodiff(problem, dtype)
    shared.assert_preconditioner_is_positive_definite(problem, dtype)


def test_one_portable_program_serves_every_alpha():
    shared.assert_one_program(*(nonlinear_eigenproblem(20, 3, a) for a in (1, 2.5, np.float64(3))))
    shared.assert_lowers_for_accelerators(nonlinear_eigenproblem(20, 3, 1))


def test_the_value_is_differentiable_in_alpha():
    shared.assert_value_derivative_matches_differences(
        lambda a: nonlinear_eigenproblem(20, 4, a), 2.0
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((3, 4, 1), "p <= n"), ((3, 2, -1), "alpha is -1"), ((0, 1, 1), "n must be at least 1")],
)
def test_bad_data_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        nonlinear_eigenproblem(*arguments)
