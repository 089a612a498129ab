"""ProxSSN and ProxGD, against their paper and independent solvers."""

import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import Lasso

import jaxmanifold as jm
from tests import oracle

pytestmark = pytest.mark.slow

both = pytest.mark.parametrize(
    "solver", [jm.ProxSSN(), jm.ProxGD()], ids=lambda s: type(s).__name__
)


def spectral_gaussian(seed, n=500):
    a = np.random.default_rng(seed).standard_normal((100, n))
    a -= a.mean(axis=0)
    return a / np.linalg.norm(a, 2)


def variance_gradient(a, x):
    variances = np.linalg.svd(a, compute_uv=False)[: x.shape[1]] ** 2
    return 4 * a.T @ a @ x @ (x.T @ a.T @ a @ x - np.diag(variances))


def quadratic(x, a, v):
    return x @ a @ x - v @ x


def on_sphere(a, v, weight):
    return jm.Problem(
        jm.Sphere(10), quadratic, (a, v), regularizer=jm.L1(weight), start=np.ones(10)
    )


def generic(seed):
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((10, 10))
    return on_sphere(root @ root.T, rng.standard_normal(10), 0.3)


@both
def test_closed_form_on_the_sphere(solver):
    v = np.array([3, 2, 1, 0.2, 0.1, 0.1, 0, 0, -0.1, -0.3])
    result = jm.solve(on_sphere(np.zeros((10, 10)), v, 0.5), solver=solver, tol=1e-9)
    assert result.converged
    assert result.value == pytest.approx(-2.95803989, abs=1e-8)
    np.testing.assert_allclose(result.x[:3], np.array([2.5, 1.5, 0.5]) / 8.75**0.5, atol=1e-9)
    assert not result.x[3:].any()


@both
def test_a_huge_weight_leaves_one_entry(solver):
    result = jm.solve(on_sphere(np.eye(10), -np.arange(10.0), 1e6), solver=solver)
    assert result.converged
    np.testing.assert_array_equal(np.abs(result.x), np.eye(10)[np.argmax(np.abs(result.x))])


def solved_oblique(solver, a, p):
    result = jm.solve(jm.problems.oblique_sparse_pca(a, p, 0.01), solver=solver, tol=1e-6)
    x = np.asarray(result.x)
    assert result.converged
    assert oracle.least_residual(x, variance_gradient(a, x), 0.01, orthogonal=False) <= 1e-6
    assert np.any(x == 0)
    return result.value


def test_oblique_sparse_pca():
    # The value is that of a separate NumPy solver.
    assert solved_oblique(jm.ProxSSN(), spectral_gaussian(0), 10) == pytest.approx(
        1.2619547, abs=1e-6
    )
    # ProxGD takes ten thousand steps at that size.
    solved_oblique(jm.ProxGD(), spectral_gaussian(0, 120), 3)


@both
def test_nonnegative_pca(solver):
    for seed in range(2):
        a = spectral_gaussian(seed)
        result = jm.solve(jm.problems.nonnegative_pca(a, 5), solver=solver, tol=1e-8)
        x = np.asarray(result.x)
        gradient = variance_gradient(a, x)
        reduced = gradient - x * np.sum(x * gradient, axis=0)
        assert result.converged
        assert 0.539 <= result.value <= 0.626  # the paper prints 0.592
        assert x.min() == 0
        assert np.linalg.norm(np.where(x > 0, reduced, np.minimum(reduced, 0))) <= 1e-8


@both
def test_simplex_regression(solver):
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((20, 3000)), rng.standard_normal(20)
    b /= np.linalg.norm(b)
    result = jm.solve(jm.problems.simplex_regression(a, b, 0.01), solver=solver, tol=1e-8)
    x = np.asarray(result.x)
    assert result.converged
    assert result.value <= 0.042  # local minima of a separate NumPy solver reach 0.041
    assert oracle.least_residual(x, 2 * x * (a.T @ (a @ x**2 - b)), 0.01) <= 1e-8


def quartic_trap(x, y):
    return -0.1 * (x**2 + y**2) + 0.3 * ((x**2 + y**2) / 2) ** 2


@pytest.mark.parametrize(
    ("solver", "beta", "omega", "half_width", "energy"),
    [
        (jm.ProxSSN(), 500, 0.0, 10, 9.38492745),
        (jm.ProxSSN(), 900, 0.0, 10, 13.91448057),
        (jm.ProxSSN(), 1000, 0.25, 12, 14.93511986),
        (jm.ProxGD(), 500, 0.0, 10, 9.38492745),
    ],
)
def test_condensate_energies_of_table_4(solver, beta, omega, half_width, energy):
    problem = jm.problems.bose_einstein(quartic_trap, beta, omega, 64, half_width)
    result = jm.solve(problem, solver=solver, tol=1e-7)
    assert result.converged
    assert result.value == pytest.approx(energy, abs=1e-8)


def squares(x, a, b):
    return jnp.mean((a @ x - b) ** 2) / 2


def regression(seed, m, n):
    rng = np.random.default_rng(seed)
    a = rng.standard_normal((m, n))
    a += 0.3 * np.roll(a, 1, axis=1)
    return a, a[:, :8] @ np.linspace(-2, 1.5, 8) + 0.3 * rng.standard_normal(m)


def flat(a, b, term):
    n = a.shape[1]
    return jm.Problem(jm.Euclidean(n), squares, (a, b), regularizer=term, start=np.zeros(n))


@pytest.mark.parametrize(("m", "n"), [(200, 20), (40, 150)])
def test_lasso_matches_scikit_learn(m, n):
    for seed, weight in enumerate([0.3, 0.05, 0.01]):
        a, b = regression(seed, m, n)
        peer = Lasso(weight, fit_intercept=False, tol=1e-14, max_iter=10**6).fit(a, b)
        result = jm.solve(flat(a, b, jm.L1(weight)), solver=jm.ProxSSN(), tol=1e-10)
        assert result.converged
        np.testing.assert_allclose(result.x, peer.coef_, rtol=0, atol=1e-7)
        np.testing.assert_array_equal(result.x == 0, peer.coef_ == 0)


def coordinate_descent(a, b, slope):
    """Each coordinate by bisection on its own optimality condition."""
    gram, target, x = a.T @ a / len(a), a.T @ b / len(a), np.zeros(a.shape[1])
    for _ in range(40):
        for j in range(len(x)):
            pull = target[j] - gram[j] @ x + gram[j, j] * x[j]
            low, high = 0.0, abs(pull) / gram[j, j]
            for _ in range(50):
                middle = (low + high) / 2
                short = gram[j, j] * middle + slope(middle) < abs(pull)
                low, high = (middle, high) if short else (low, middle)
            x[j] = np.sign(pull) * low
    return x


@pytest.mark.parametrize(
    "solver", [jm.ProxSSN(), jm.ProxGD(), None], ids=lambda s: type(s).__name__
)
@pytest.mark.parametrize(
    ("term", "slope"),
    [
        (jm.MCP(0.3, 4), lambda r: max(0.3 - r / 4, 0)),
        (jm.SCAD(0.3, 5), lambda r: min(max((1.5 - r) / 4, 0), 0.3)),
    ],
    ids=["MCP", "SCAD"],
)
def test_concave_penalties_match_coordinate_descent(term, slope, solver):
    a, b = regression(0, 200, 20)
    assert np.linalg.eigvalsh(a.T @ a / 200)[0] > 1 / 4  # so the sum is convex
    expected = coordinate_descent(a, b, slope)
    assert np.any((np.abs(expected) > 0.3) & (np.abs(expected) < 1.2))
    result = jm.solve(flat(a, b, term), solver=solver, tol=1e-10)
    assert result.converged
    np.testing.assert_allclose(result.x, expected, rtol=0, atol=1e-8)
    np.testing.assert_array_equal(result.x == 0, expected == 0)


def test_rate_is_superlinear():
    """A nonsingular minimum, at which first-order steps gain a steady factor close to 1."""
    problem = jm.problems.nonnegative_pca(spectral_gaussian(1), 5)
    result, residuals = jm.solve(problem, solver=jm.ProxSSN(), tol=1e-13, max_steps=0), []
    while not result.converged and len(residuals) < 60:
        result = jm.solve(problem, state=result.state, tol=1e-13, max_steps=1)
        residuals.append(float(result.stationarity))
    assert result.converged
    last = np.array([r for r in residuals if r > 1e-13][-4:])
    factors = last[1:] / last[:-1]
    assert np.all(factors[1:] < factors[:-1] / 2)
    assert factors[-1] < 1e-2


@pytest.mark.parametrize(
    ("base", "changed"),
    [
        (jm.ProxGD(), jm.ProxGD(decrease=0.99)),
        (jm.ProxGD(), jm.ProxGD(shrink=0.1)),
        (jm.ProxGD(), jm.ProxGD(memory=0.0)),
        (jm.ProxSSN(), jm.ProxSSN(damping=100.0)),
        (jm.ProxSSN(), jm.ProxSSN(slack=0.1)),
        (jm.ProxSSN(slack=0.1), jm.ProxSSN(slack=0.1, contraction=0.01)),
        (jm.ProxSSN(slack=0.1), jm.ProxSSN(slack=0.1, slack_power=500)),
    ],
)
def test_each_option_changes_the_path(base, changed):
    def work(solver):
        results = [jm.solve(generic(seed), solver=solver, tol=1e-9) for seed in range(10)]
        assert all(result.converged for result in results)
        return [int(r.stats.evaluations + r.stats.inner_iterations) for r in results]

    assert work(base) != work(changed)


@both
@pytest.mark.parametrize(
    ("manifold", "term", "pair"),
    [
        (jm.Stiefel(5, 2), jm.L1(1), "L1 on Stiefel"),
        (jm.Grassmann(5, 2), jm.L21(1), "L21 on Grassmann"),
        (jm.Sphere(5), jm.MCP(1, 3), r"MCP on Sphere\(5\)"),
        (jm.Oblique(5, 2), jm.L21(1), "L21 on Oblique"),
    ],
)
def test_pairs_without_a_closed_form_are_refused(solver, manifold, term, pair):
    problem = jm.Problem(manifold, jnp.sum, regularizer=term)
    with pytest.raises(ValueError, match=f"{type(solver).__name__} .*{pair}.*solver=None"):
        jm.solve(problem, np.ones(manifold.shape), solver)
