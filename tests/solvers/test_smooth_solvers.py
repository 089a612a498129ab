"""The smooth solvers on problems with known answers. What all solvers promise is tested apart."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxmanifold as jm
from tests import oracle

pytestmark = pytest.mark.slow

SOLVERS = {
    "GBB": jm.GBB(),
    "AdaGBB": jm.AdaGBB(),
    "ConjugateGradient": jm.ConjugateGradient(),
    "LBFGS": jm.LBFGS(),
    "TrustRegion": jm.TrustRegion(),
    "ARNT": jm.ARNT(warm_steps=0),
    "TRQH": jm.ARNT(warm_steps=0, subproblem="gbb"),
}
KEY = jax.random.key(0)


@pytest.fixture(params=SOLVERS)
def solver(request):
    return SOLVERS[request.param]


def hermitian(rng, n, complex_=False):
    a = oracle.gaussian(rng, (n, n), complex_)
    return (a + a.conj().T) / 2


def trace(x, a, weights):
    return jnp.real(jnp.vdot(x, a @ x))


def diagonal(x, v, a, weights):
    return weights[:, None] * v


def eigenproblem(a, weights):
    return jm.Problem(jm.Stiefel(40, 3), trace, (a, weights), preconditioner=diagonal)


def test_hermitian_eigenproblem(solver):
    a = hermitian(np.random.default_rng(0), 40, True)
    problem = jm.Problem(jm.Stiefel(40, 3), trace, (a, None))
    result = jm.solve(problem, solver=type(solver)(), key=KEY, tol=1e-7)
    x = np.asarray(result.x)
    assert result.converged
    assert oracle.least_residual(x, 2 * a @ x) <= 1e-7
    assert result.value == pytest.approx(np.linalg.eigvalsh(a)[:3].sum(), abs=1e-12)


def stiff():
    levels = np.geomspace(1, 1e4, 40)
    return np.diag(levels) + 0.05 * hermitian(np.random.default_rng(1), 40), levels


def work(result):
    return result.stats.evaluations + result.stats.inner_iterations


def test_preconditioner_saves_work_and_leaves_the_certificate(solver):
    a, levels = stiff()
    results = [
        jm.solve(eigenproblem(a, weights), solver=solver, key=KEY, tol=1e-6)
        for weights in (levels**0, 1 / levels, 1e-9 / levels, 1e9 / levels)
    ]
    for result in results:
        x = np.asarray(result.x)
        assert result.converged
        assert result.value == pytest.approx(np.linalg.eigvalsh(a)[:3].sum(), abs=1e-9)
        assert result.stationarity == pytest.approx(oracle.least_residual(x, 2 * a @ x), abs=1e-10)
    assert 2 * max(map(work, results[1:])) < work(results[0])


@pytest.mark.parametrize("weight", [-1.0, 0.0, np.nan])
def test_useless_preconditioner_is_passed_over(solver, weight):
    a = hermitian(np.random.default_rng(2), 40)
    result = jm.solve(eigenproblem(a, np.full(40, weight)), solver=solver, key=KEY)
    assert result.converged
    assert result.value == pytest.approx(np.linalg.eigvalsh(a)[:3].sum(), abs=1e-10)


@pytest.mark.parametrize(
    ("method", "option", "value"),
    [
        (jm.GBB, "decrease", 0.9),
        (jm.GBB, "shrink", 0.7),
        (jm.GBB, "memory", 0.0),
        (jm.AdaGBB, "memory", 0.0),
        (jm.AdaGBB, "floor", 1.0),
        (jm.ConjugateGradient, "flatness", 0.01),
        (jm.LBFGS, "memory", 1),
        (jm.TrustRegion, "radius", 1e-3),
        (jm.TrustRegion, "max_inner_steps", 2),
        (jm.ARNT, "regularization", 1e6),
        (jm.ARNT, "warm_steps", 3),
        (jm.ARNT, "max_inner_steps", 2),
        (jm.ARNT, "subproblem", "gbb"),
    ],
)
def test_option_changes_the_route_but_not_the_answer(method, option, value):
    a, levels = stiff()
    usual, other = (
        jm.solve(eigenproblem(a, levels**-0.5), solver=solver, key=KEY)
        for solver in (method(), method(**{option: value}))
    )
    assert usual.converged
    assert other.converged
    assert (usual.steps, work(usual)) != (other.steps, work(other))
    assert other.value == pytest.approx(float(usual.value), abs=1e-9)


def ring_energy(u, k):
    kinetic = jnp.sum((k - 1.3) ** 2 * jnp.abs(jnp.fft.fft(u, norm="ortho")) ** 2) / 2
    return kinetic + 2.5 * len(u) / (2 * np.pi) * jnp.sum(jnp.real(u * u.conj()) ** 2)


def test_complex_ring_in_single_precision(solver):
    angles = np.arange(16) * np.pi / 8
    start = (np.exp(1j * angles) + 0.4 + 0.2 * np.exp(2j * angles)).astype(np.complex64)
    problem = jm.Problem(jm.Sphere(16), ring_energy, (np.fft.fftfreq(16, 1 / 16),))
    result = jm.solve(problem, start, solver)
    assert result.converged
    assert result.value == pytest.approx(0.3**2 / 2 + 5 / (4 * np.pi), abs=1e-6)


def embedded_cost(x, a, b, c):
    return trace(x["span"], a, None) - jnp.vdot(b, x["turn"]) - jnp.vdot(c, x["units"])


def test_product_of_embedded_manifolds(solver):
    rng = np.random.default_rng(3)
    a, b, c = hermitian(rng, 6, True), np.diag([3.0, 2, -1]), rng.standard_normal((2, 4))
    factors = {
        "span": jm.Grassmann(6, 2),
        "turn": jm.SpecialOrthogonal(3),
        "units": jm.Power(jm.Sphere(4), 2),
    }
    start = {name: manifold.random_point(KEY) for name, manifold in factors.items()}
    start["span"] = oracle.gaussian(rng, (6, 2), True)
    result = jm.solve(jm.Problem(jm.Product(factors), embedded_cost, (a, b, c)), start, solver)
    assert result.converged
    least = np.linalg.eigvalsh(a)[:2].sum() - 4 - np.linalg.norm(c, axis=1).sum()
    assert result.value == pytest.approx(least, abs=1e-12)


def curved_cost(x, a, b, c):
    covariance, frame, low_rank = x
    likelihood = jnp.vdot(b, covariance) - jnp.linalg.slogdet(covariance)[1]
    return likelihood + trace(frame, a, None) + jnp.sum((low_rank.dense() - c) ** 2)


def test_product_of_other_metrics_and_factored_points(solver):
    rng = np.random.default_rng(4)
    a, root, c = hermitian(rng, 5), rng.standard_normal((5, 8)), rng.standard_normal((6, 4))
    b = root @ root.T
    manifold = jm.Product((jm.SPD(5), jm.GeneralizedStiefel(5, 2, b), jm.FixedRank(6, 4, 2)))
    problem = jm.Problem(manifold, curved_cost, (a, b, c))
    if solver is SOLVERS["TRQH"]:
        with pytest.raises(ValueError, match="not defined on Product"):
            jm.solve(problem, solver=solver, key=KEY)
        return
    result = jm.solve(problem, solver=solver, key=KEY)
    (covariance, frame, low_rank), (u, s, vh) = result.x, np.linalg.svd(c)
    assert result.converged
    np.testing.assert_allclose(covariance, np.linalg.inv(b), atol=1e-7)
    np.testing.assert_allclose(low_rank.dense(), u[:, :2] * s[:2] @ vh[:2], atol=1e-7)
    assert trace(frame, a, None) == pytest.approx(scipy.linalg.eigvalsh(a, b)[:2].sum(), abs=1e-10)
