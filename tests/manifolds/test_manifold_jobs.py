"""Jobs with known answers, through `solve` with no options."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from scipy.spatial.transform import Rotation
from scipy.stats import unitary_group

import jaxmanifold as jm
from tests.manifold_table import definite

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)


def close(found, expected, tolerance=1e-7):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance, equal_nan=False)


def solved(problem, x0=None, **options):
    result = jm.solve(problem, x0, **options)
    assert result.converged, result
    return result


def misalignment(q, target):
    return -jnp.vdot(target, q).real


def test_alignment_over_rotations_and_over_both_components():
    target, keys = np.diag([3.0, 2, -1]), jax.random.split(KEY, 8)
    rotations = jm.Problem(jm.SpecialOrthogonal(3), misalignment, (target,))
    close([solved(rotations, key=key).value for key in keys], -4)
    # A reflection is no start on SO(3) until it is projected.
    close(solved(rotations, target + 0.1).x, np.eye(3))
    orthogonal = jm.Problem(jm.Stiefel(3, 3), misalignment, (target,))
    results = [solved(orthogonal, key=key) for key in keys]
    assert {round(np.linalg.det(result.x)) for result in results} == {-1, 1}
    best = min(results, key=lambda result: result.value)
    close(best.value, -6)
    close(best.x, np.diag([1, 1, -1]))


def test_special_unitary_alignment():
    target = unitary_group.rvs(3, 1, 0)
    result = solved(jm.Problem(jm.SpecialOrthogonal(3), misalignment, (target,)), target)
    close(result.x, target / np.linalg.det(target) ** (1 / 3))


def test_synchronisation_on_a_cycle():
    truth = Rotation.random(5, 0).as_matrix()
    measured = np.swapaxes(truth, 1, 2) @ np.roll(truth, -1, 0)
    measured[-1] = measured[-1] @ Rotation.from_rotvec([0, 0.6, 0.8]).as_matrix()

    def cost(r, measured):
        return jnp.sum((r @ measured - jnp.roll(r, -1, 0)) ** 2)

    problem = jm.Problem(jm.Power(jm.SpecialOrthogonal(3), 5), cost, (measured,))
    close(solved(problem, truth.tolist()).value, 20 * (1 - np.cos(0.2)), 1e-13)


def test_joint_diagonalisation():
    q0, diagonals = unitary_group.rvs(4, 1, 0), np.random.default_rng(0).normal(size=(3, 1, 4))

    def off_diagonal(q, matrices):
        rotated = jnp.einsum("ia,kij,jb->kab", q.conj(), matrices, q) * (1 - jnp.eye(4))[None]
        return jnp.vdot(rotated, rotated).real

    problem = jm.Problem(jm.Stiefel(4, 4), off_diagonal, (q0 * diagonals @ q0.conj().T,))
    result = solved(problem, key=KEY)
    close(result.value, 0, 1e-15)
    close(np.sort(np.abs(q0.conj().T @ result.x)), [[0, 0, 0, 1]] * 4)


def spread(x, points):
    return jnp.sum(jax.vmap(jm.SPD(3).distance, (None, 0))(x, points) ** 2)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-4), (np.complex128, 1e-8)])
def test_karcher_mean_in_any_units(dtype, tolerance):
    a, b = definite(3, complex if dtype is np.complex128 else float), np.diag([0.3, 1, 4])
    expected = a @ scipy.linalg.sqrtm(np.linalg.solve(a, b))
    for units in (1e-12, 1.0, 1e12):
        problem = jm.Problem(jm.SPD(3), spread, (dtype([units * a, units * b]),))
        for start in (np.eye(3), units * a):
            close(solved(problem, dtype(start)).x / units, expected, tolerance)
    for start in (np.diag([1, 1, -1]), np.zeros((3, 3))):
        assert jm.solve(problem, dtype(start)).status == jm.Status.BAD_START


def test_covariance_in_any_units_and_badly_scaled():
    def likelihood(x, sample):
        return jnp.linalg.slogdet(x)[1] + jnp.trace(jnp.linalg.solve(x, sample))

    for scales in ([1e-6] * 3, [1e6] * 3, [1e-3, 1, 1e3]):
        units = np.outer(scales, scales)
        result = solved(jm.Problem(jm.SPD(3), likelihood, (units * definite(3),)), np.eye(3))
        close(result.x / units, definite(3))


def test_a_gradient_that_underflows_certifies_nothing():
    # At X = 1e-20·I the Riemannian gradient XGX is about 1e-52, and float32 ends at 1e-38.
    identity = np.eye(2, dtype=np.float32)
    problem = jm.Problem(jm.SPD(2), lambda x: jnp.sum((x - 1e-12 * identity) ** 2))
    assert jm.solve(problem, 1e-20 * identity).status == jm.Status.NONFINITE


def rayleigh(x, a):
    return jnp.vdot(x, a @ x).real


@pytest.mark.parametrize("dtype", [float, complex])
def test_generalised_eigenproblem_in_any_units(dtype):
    a, b = np.diag(np.arange(6.0)) + 0.1, definite(6, dtype)
    expected = np.sum(scipy.linalg.eigvalsh(a, b)[:2])
    # Changing the basis keeps the eigenvalues, and makes b as ill-conditioned as it likes.
    skewed = np.geomspace(1, 1e-3, 6)[:, None] * np.linalg.qr(definite(6))[0]
    for basis in (1e-6 * np.eye(6), 1e6 * np.eye(6), skewed):
        manifold = jm.GeneralizedStiefel(6, 2, basis.T @ b @ basis)
        result = solved(jm.Problem(manifold, rayleigh, (basis.T @ a @ basis,)), key=KEY)
        close(result.value, expected, 1e-9)
        x = basis @ np.asarray(result.x)
        close(x.conj().T @ b @ x, np.eye(2), 1e-9)


def test_traced_b_that_is_not_definite_is_a_bad_start():
    def status(b):
        problem = jm.Problem(jm.GeneralizedStiefel(2, 1, b), jnp.sum)
        return jm.solve(problem, [[1], [2]], tol=1e-9).status

    found = jax.vmap(status)(np.array([np.eye(2), np.diag([1, -1])]))
    assert found.tolist() == [jm.Status.CONVERGED, jm.Status.BAD_START]


def test_grassmann_of_dimension_zero_returns_its_start():
    start = np.linalg.qr(definite(3))[0]
    result = solved(jm.Problem(jm.Grassmann(3, 3), rayleigh, (definite(3),)), start)
    assert (result.steps, result.stationarity) == (0, 0)
    close(result.x, start, 0)


def test_row_sparse_subspace():
    # With tr(XᴴAX) for a rank-one A = −vvᵀ the third row is not worth its penalty.
    v = np.array([1.0, 1, 0.1, 0])
    a = -np.outer(v, v) - np.diag([0, 0, 0, 3])
    problem = jm.Problem(jm.Grassmann(4, 2), rayleigh, (a,), regularizer=jm.L21(0.5))
    x = solved(problem, np.linalg.eigh(a)[1][:, :2] @ np.array([[0.6, 0.8], [-0.8, 0.6]])).x
    close(x[2], 0, 0)
    close(x @ x.T, scipy.linalg.block_diag(np.full((2, 2), 0.5), 0, 1))


def test_product_with_real_and_complex_factors():
    def cost(p, z):
        residual = p["length"] * p["unit"] - z
        return jnp.vdot(residual, residual).real

    manifold = jm.Product({"length": jm.Euclidean(), "unit": jm.Sphere(2)})
    problem = jm.Problem(manifold, cost, (np.array([3j, 4]),))
    x = solved(problem, {"length": 1, "unit": [1j, 1]}).x
    assert x["length"].dtype == np.float64
    close([x["length"], *x["unit"]], [5, 0.6j, 0.8])
