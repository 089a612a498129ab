"""`GeneralizedStiefel` with a sparse B, or with a function in its place."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from jax.extend.core import subjaxprs

import jaxmanifold as jm
from tests.manifold_table import definite

N, P = 12, 2


def banded(n, side, middle):
    return scipy.sparse.diags_array([side, middle, side], offsets=[-1, 0, 1], shape=(n, n)).tocsr()


STIFFNESS, MASS = banded(N, -1.0, 2.0), banded(N, 1 / 6, 4 / 6)
ANGLES = np.pi * np.arange(1, P + 1) / (N + 1)
LOWEST = np.sum(6 * (1 - np.cos(ANGLES)) / (2 + np.cos(ANGLES)))
START = np.random.default_rng(0).normal(size=(N, P))


def energy(x, stiffness):
    return jnp.sum(x * (stiffness @ x))


def stencil(v):
    return jnp.convolve(v, jnp.array([1, 4, 1], v.dtype) / 6, "same")


def lowest_modes(b, stiffness=STIFFNESS):
    return jm.Problem(jm.GeneralizedStiefel(stiffness.shape[0], P, b), energy, (stiffness,))


@pytest.mark.parametrize("spread", [0, 8])
def test_modes_are_found_in_any_units(spread):
    units = scipy.sparse.diags_array(np.logspace(-spread, spread, N))
    result = jm.solve(
        lowest_modes(units @ MASS @ units, units @ STIFFNESS @ units),
        START / units.diagonal()[:, None],
    )
    x = units @ np.asarray(result.x)
    modes = scipy.linalg.eigh(STIFFNESS.toarray(), MASS.toarray())[1][:, :P]
    assert result.converged
    np.testing.assert_allclose(result.value, LOWEST, rtol=1e-12)
    np.testing.assert_allclose(x @ x.T, modes @ modes.T, atol=1e-7)


@pytest.mark.slow
def test_a_function_serves_in_single_precision_and_new_entries_compile_nothing(compilations):
    for weight in (1e-6, 1e6):
        compilations.clear()
        problem = lowest_modes(lambda v, weight=weight: weight * stencil(v))
        result = jm.solve(problem, START.astype(np.float32))
        assert result.converged
        assert result.x.dtype == np.float32
        np.testing.assert_allclose(weight * float(result.value), LOWEST, rtol=1e-5)
    assert not compilations


@pytest.mark.slow
def test_the_minimum_has_a_derivative_in_the_entries():
    """Each eigenvalue moves by −λ·xᵀΔx."""
    b = BCOO.from_scipy_sparse(MASS)

    def minimum(data):
        return jm.solve(
            lowest_modes(BCOO((data, b.indices), shape=b.shape)), START, tol=1e-10
        ).value

    values, modes = scipy.linalg.eigh(STIFFNESS.toarray(), MASS.toarray(), subset_by_index=(0, 1))
    expected = -(modes * values @ modes.T)[*np.transpose(b.indices)]
    np.testing.assert_allclose(jax.jit(jax.grad(minimum))(b.data), expected, atol=1e-9)


def test_every_form_projects_to_the_nearest_point_in_the_metric_of_b():
    b = definite(N, complex)
    root = scipy.linalg.sqrtm(b)
    # Its Gram matrix is singular in float64.
    y = START @ np.array([[1, 1], [0, 1e-9]])
    expected = np.linalg.solve(root, scipy.linalg.polar(root @ y)[0])
    padded = BCOO.fromdense(b, nse=N * N + 3)
    for form in scipy.sparse.csc_matrix(b), padded, BCSR.fromdense(b), lambda v: b @ (v + 0j):
        with jax.numpy_dtype_promotion("standard"):
            manifold = jm.GeneralizedStiefel(N, P, form)
        np.testing.assert_allclose(x := manifold.project(y), expected, atol=1e-5)
        np.testing.assert_allclose(np.conj(x).T @ b @ np.asarray(x), np.eye(P), atol=1e-13)
    assert np.isnan(manifold.project(np.ones((N, P)))).all()


def largest_array(jaxpr):
    sizes = [getattr(var.aval, "size", 0) for equation in jaxpr.eqns for var in equation.outvars]
    return max([0, *sizes, *map(largest_array, subjaxprs(jaxpr))])


@pytest.mark.parametrize("form", ["sparse", pytest.param("function", marks=pytest.mark.slow)])
def test_no_array_of_a_solve_is_square(form):
    n = 200_000  # at which one would take 320 GB
    b = banded(n, 1 / 6, 4 / 6) if form == "sparse" else stencil
    program = jax.make_jaxpr(jm.solve)(lowest_modes(b, banded(n, -1.0, 2.0)), np.ones((n, P)))
    assert n * P <= largest_array(program.jaxpr) <= 3 * n * P


@pytest.mark.parametrize(
    ("b", "error", "message"),
    [
        (np.eye(3), ValueError, r"shape \(2, 2\), got \(3, 3\)"),
        ([[2, 1], [0, 2]], ValueError, r"b\[0, 1\] is 1, but b must equal its conjugate"),
        ([[1, 2], [2, 1]], ValueError, r"b\[0, 1\] is 2, but b must be positive definite"),
        ([[1, 0], [0, 0]], ValueError, r"diagonal of .*\[1\] is 0"),
        ([[1, 0], [0, np.nan]], ValueError, r"b\[1, 1\] is nan"),
        (lambda v: -v, ValueError, "positive definite"),
        (jnp.cumsum, ValueError, "Hermitian"),
        (jnp.sum, ValueError, r"vector of shape \(2,\) to another, got \(\)"),
        (np.fft.fft, TypeError, "JAX can trace"),
    ],
)
def test_a_bad_b_is_named(b, error, message):
    with pytest.raises(error, match=message):
        jm.GeneralizedStiefel(2, 1, b if callable(b) else scipy.sparse.csr_array(b))
